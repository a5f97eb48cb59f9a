import independent
import numpy as np
import pytest
import scipy.linalg as la

import ltp_hpc as ltp
from ltp_hpc.analysis.h2.schur_system import SchurSystem
from ltp_hpc.reduction.optimal.objective import Fit, Modes, Target
from ltp_hpc.systems.system import wrap

serial = pytest.mark.serial


def fit_of(seed):
    system = independent.random_system(seed, n=7, inputs=2, outputs=2)
    start = ltp.LTPSystem(
        [[-1.0, 2, 0], [-2, -1, 0], [0, 0, -3]],
        *independent.random_matrices(seed, 3, 2, 2, (1, 0))[1:],
        period=2.0,
    )
    return system, Fit(Target(SchurSystem(system.data)), Modes.of(start.data), 4)


def direction(modes, seed):
    rng, r = np.random.default_rng(seed), len(modes.poles)
    poles, b = (rng.standard_normal((*shape, 2)) @ [1, 1j] for shape in ((r,), modes.b.shape))
    return np.concatenate([poles + poles[modes.partner].conj(), (b + b[modes.partner, ::-1].conj()).ravel()])


@serial
@pytest.mark.parametrize("seed", range(3))
def test_the_cost_is_the_true_error_and_its_gradient_matches_finite_differences(seed):
    system, fit = fit_of(seed)
    assert fit.cost == pytest.approx(
        independent.distance(system, wrap(fit.system(), system.comm)) ** 2, rel=1e-9
    )
    step = 1e-5 * direction(fit.modes, seed)
    ahead, behind = (Fit(fit.target, fit.modes.moved(sign * step), 4).cost for sign in (1, -1))
    assert (ahead - behind) / 2 == pytest.approx(-2 * np.vdot(step, fit.normal_equations[1]).real, rel=1e-6)


@serial
def test_the_gauss_newton_matrix_is_the_hessian_where_the_fit_is_exact():
    _, fit = fit_of(0)
    target = Target(SchurSystem(fit.system()))
    step = 1e-4 * direction(fit.modes, 0)
    curvature = np.vdot(step, Fit(target, fit.modes, 4).normal_equations[0] @ step).real
    assert np.mean([Fit(target, fit.modes.moved(s * step), 4).cost for s in (1, -1)]) == pytest.approx(
        curvature, rel=1e-4
    )


@serial
@pytest.mark.parametrize("seed", range(4))
def test_it_is_never_worse_than_irka_and_the_error_never_rises(seed):
    system = independent.random_system(
        seed, n=8, inputs=1 + seed % 2, outputs=1 + seed // 2, harmonics=(seed % 3, 1)
    )
    irka, optimal = ltp.sweep(system, [2], ["irka", "optimal"], harmonics=3)
    report = optimal.report
    assert report.h2_error <= irka.report.h2_error and report.harmonics <= 3
    assert report.h2_error == pytest.approx(independent.distance(system, optimal.model), rel=1e-6)
    assert report.h2_error <= report.sharp_error_bound <= report.error_bound
    assert (np.diff(report.error_history) <= 0).all() and report.converged and report.gradient_norm < 1e-3


@serial
def test_a_moving_source_and_sensor_gain_three_digits_in_the_norm_and_in_time():
    system = ltp.models.scanner2d(grid=12, samples=25)
    irka, optimal = ltp.sweep(system, [10], ["irka", "optimal"])
    assert (
        irka.report.relative_error == pytest.approx(0.38, abs=0.01)
        and optimal.report.relative_error <= 3.3e-4
    )
    assert optimal.report.h2_error == pytest.approx(independent.distance(system, optimal.model), rel=2e-3)
    gaps = [
        np.abs(ltp.simulate(system - r.model, "sine:9", until=1.0, step=5e-4).outputs).max()
        for r in (irka, optimal)
    ]
    assert gaps[1] < gaps[0] / 200


@serial
def test_the_fast_modulated_space_station(data):
    assert ltp.reduce(ltp.load(data / "slicot/iss.mat", modulate=10.0), 30).report.relative_error <= 7.7e-3


@pytest.mark.parametrize("method", ["optimal", "irka", "bt"])
def test_a_tolerance_gives_the_least_order_and_few_harmonics(method):
    system = ltp.models.heat2d(grid=7, samples=41)
    result = ltp.reduce(system, tolerance=0.05, method=method, solver="direct")
    report = result.report
    assert independent.distance(system, result.model) <= 0.05 * report.h2_norm and report.harmonics < 12
    assert (
        ltp.reduce(
            system, report.order - 1, method="irka" if method == "optimal" else method
        ).report.relative_error
        > 0.05
    )


def test_the_default_is_a_tolerance_of_1e_minus_3():
    report = ltp.reduce(independent.random_system(0, harmonics=(0, 0))).report
    assert report.method == "optimal" and report.order < 12 and 1e-6 < report.relative_error <= 1e-3


def test_a_tolerance_out_of_reach_names_the_best():
    system = independent.random_system(0, n=5)
    best = ltp.reduce(system, 5, method="bt", harmonics=1).report.relative_error
    with pytest.raises(ltp.NumericalError, match="cannot be reached with 1 harmonics") as refusal:
        ltp.reduce(system, tolerance=1e-3, method="bt", harmonics=1)
    assert float(str(refusal.value).split(" is ")[1].split(",")[0]) == pytest.approx(best, rel=0.03)


@serial
def test_a_lucky_descent_at_a_lower_order_is_not_lost():
    rng = np.random.default_rng(7)
    ratios, rates = 10 ** rng.uniform(-2.5, -0.5, 8), 10 ** rng.uniform(0, 1.5, 8)
    A = la.block_diag(*(w * np.array([[-z, 1], [-1, -z]]) for z, w in zip(ratios, rates, strict=True)))
    mean, C = rng.normal(size=(16, 2)), rng.normal(size=(2, 16))
    B = {0: mean, 1: rng.normal(size=(16, 2)) + 1j * rng.normal(size=(16, 2))}
    system = ltp.LTPSystem(A, B, C, period=2.0)
    fifth, sixth = (ltp.reduce(system, order).report.relative_error for order in (5, 6))
    assert sixth < fifth and ltp.reduce(system, tolerance=1.01 * fifth).report.order <= 5


@serial
def test_orders_keep_their_promises_where_descents_gain_tenfold_or_end_near_rounding():
    normal = np.random.default_rng(9).normal
    A = normal(size=(30, 30))
    A -= (la.eigvals(A).real.max() + 0.3) * np.eye(30)
    B = {0: normal(size=(30, 1)), 1: normal(size=(30, 1)) / 2, 3: -0.15j * normal(size=(30, 1))}
    system = ltp.LTPSystem(A, B, {0: normal(size=(1, 30)), 1: -0.5j * normal(size=(1, 30))}, period=1.3)
    errors = {order: ltp.reduce(system, order).report.relative_error for order in (10, 15, 16)}
    assert errors[16] <= errors[15] and ltp.reduce(system, tolerance=1.15 * errors[10]).report.order <= 10
