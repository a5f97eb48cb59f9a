import numpy as np
import pytest
import scipy.linalg as la
from stepping_systems import random_system

from ltp_hpc import models
from ltp_hpc.analysis.simulation.time_response import simulate
from ltp_hpc.errors import InputError, NumericalError
from ltp_hpc.reduction.ltv_bt import ltv_balanced_truncation
from ltp_hpc.systems.system import LTPSystem, as_dense, as_sparse, wrap


def dense_gramians(A, B, times, step):
    gramians = [np.zeros_like(A(0))]
    for t in times:
        damped = A(t) - np.eye(len(A(t))) / (2 * step)
        gramians.append(la.solve_continuous_lyapunov(damped, -B(t) @ B(t).T - gramians[-1] / step))
    return gramians[1:]


def assert_hankel_values(model, data, count, rel):
    times = model.times[1:]
    reachable = dense_gramians(data.A, data.B, times, model.step)
    observable = dense_gramians(data.A.T, data.C.T, times[::-1], model.step)[::-1]
    for P, Q, found in zip(reachable, observable, model.hankel_singular_values[1:], strict=True):
        expected = np.sqrt(np.sort(np.abs(la.eigvals(P @ Q)))[::-1])
        assert found[:count] == pytest.approx(expected[:count], rel=rel)


@pytest.mark.parametrize(("kind", "periodic"), [("dense", True), ("mass", True), ("mass", False)])
def test_hankel_values_are_those_of_dense_gramians_and_full_order_is_exact(comm, kind, periodic):
    system, data = random_system(comm, kind, n=4, periodic=periodic)
    model = ltv_balanced_truncation(system, tolerance=1e-7, until=1.2, step=0.4)
    assert_hankel_values(model, data, 3, 1e-6)
    assert np.abs(simulate(system - model, lambda t: [np.cos(t), 1]).outputs).max() < 1e-8


def test_heat_with_a_moving_source_over_several_periods(comm):
    full = wrap(as_sparse(models.heat1d(grid=24, samples=25)), comm)
    model = ltv_balanced_truncation(full, tolerance=1e-3, until=75, step=5)
    assert_hankel_values(model, as_dense(full), 2, 1e-3)
    kept = [np.count_nonzero(values > 1e-3 * values[0]) for values in model.hankel_singular_values[1:]]
    assert model.orders.tolist() == [0, *kept]
    assert np.abs(simulate(model - full).outputs).max() < 3e-3 * np.abs(simulate(model).outputs).max()


def test_the_order_follows_the_hankel_values_from_step_to_step(comm):
    system, _ = random_system(comm, "dense", n=8)
    model = ltv_balanced_truncation(system, tolerance=1e-2, until=2, step=0.1)
    assert model.orders[1:].min() < model.orders.max() < 8
    assert np.abs(simulate(system - model).outputs).max() < 3e-2 * np.abs(simulate(model).outputs).max()


def test_the_order_is_a_cap_and_another_grid_is_refused(comm):
    system, _ = random_system(comm, "dense")
    model = ltv_balanced_truncation(system, order=2, until=1, step=0.25)
    assert model.orders.tolist() == [0, 2, 2, 2, 2]
    assert simulate(model, until=0.5).outputs == pytest.approx(simulate(model).outputs[:3])
    for grid in ({"step": 0.1}, {"until": 2}):
        with pytest.raises(InputError, match=r"exists only for steps of 0\.25 up to t = 1"):
            simulate(model, **grid)
    with pytest.raises(InputError, match="tolerance"):
        ltv_balanced_truncation(system, tolerance=0)


def test_growth_is_allowed_as_far_as_the_step_resolves_it():
    growing = LTPSystem(np.diag([1.0, -1.0]), np.ones((2, 1)), np.ones((1, 2)))
    model = ltv_balanced_truncation(growing, tolerance=1e-8, until=1, step=0.25)
    assert np.abs(simulate(growing - model).outputs).max() < 1e-8
    with pytest.raises(NumericalError, match="shorter step"):
        ltv_balanced_truncation(growing, until=1.6, step=0.8)


def test_badly_scaled_states_are_not_lost():
    scales = np.array([1e-6, 1.0, 1e6])
    system = LTPSystem(-np.diag([1.0, 2, 3]), scales, 1 / scales)
    model = ltv_balanced_truncation(system, until=2, step=0.5)
    assert np.abs(simulate(system - model).outputs).max() < 1e-3


def test_a_zero_input_matrix_leaves_no_states():
    model = ltv_balanced_truncation(LTPSystem(-np.eye(2), np.zeros((2, 1)), np.ones((1, 2)), 3.0), step=2)
    assert model.n == 0
    assert simulate(model).outputs == pytest.approx(3)
