import independent
import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp

import ltp_hpc as ltp
from ltp_hpc.systems.system import as_dense

pytestmark = pytest.mark.serial


@pytest.mark.parametrize("seed", range(3))
def test_the_tangential_interpolation_conditions_hold(seed):
    system = independent.random_system(seed, inputs=2)
    result = ltp.reduce(system, 4, method="irka")
    assert result.report.converged
    (Q, B, C), (Qr, Br, Cr) = (
        (lift.Q, lift.B.mean, lift.C.mean)
        for lift in (as_dense(each).lifted() for each in (system, result.model))
    )
    poles, vectors = la.eig(Qr)
    for pole, b, c in zip(poles, la.solve(vectors, Br), (Cr @ vectors).T, strict=True):
        full, reduced = la.inv(-pole * np.eye(12) - Q), la.inv(-pole * np.eye(4) - Qr)
        for exact, found in [
            (C @ full @ B @ b, Cr @ reduced @ Br @ b),
            (c @ C @ full @ B, c @ Cr @ reduced @ Br),
            (c @ C @ full @ full @ B @ b, c @ Cr @ reduced @ reduced @ Br @ b),
        ]:
            assert np.linalg.norm(found - exact) < 2e-5 * np.linalg.norm(exact)


@pytest.mark.parametrize("seed", range(8))
def test_the_error_is_true_and_within_both_bounds(seed):
    rng = np.random.default_rng(seed)
    system = independent.random_system(seed, n=8, inputs=rng.integers(1, 3), harmonics=rng.integers(0, 4, 2))
    harmonics = None if seed % 2 else 1
    result = ltp.reduce(system, 1 + seed % 4, method=("irka", "bt")[seed % 3 == 2], harmonics=harmonics)
    report = result.report
    assert report.h2_error == pytest.approx(independent.distance(system, result.model), rel=1e-6)
    assert report.h2_error <= report.sharp_error_bound <= report.error_bound
    factor = np.sqrt(2 * report.harmonics + 1)
    assert report.error_bound == pytest.approx(report.truncation_error + factor * report.lifted_error)


@pytest.mark.parametrize("solver", ["auto", "direct"])
def test_truncation_is_measured_against_the_model_as_given(solver):
    Q, B, C = independent.random_matrices(1, harmonics=(3, 2))
    system = ltp.LTPSystem(Q, B, C, period=2.0)
    cut = ltp.LTPSystem(Q, system.data.B.truncated(1), system.data.C.truncated(1))
    report = ltp.reduce(system, 4, method="irka", harmonics=1, solver=solver).report
    assert report.harmonics == 1 and report.h2_norm == pytest.approx(independent.norm(system))
    assert report.truncation_error == pytest.approx(independent.distance(system, cut), rel=2e-3)


def test_the_sharp_bound_counts_only_the_harmonics_that_are_there():
    Q, B, C = independent.random_matrices(2, harmonics=(1, 4))
    report = ltp.reduce(
        ltp.LTPSystem(Q, ltp.Fourier(cos={3: B[:, :, 0]}), C, period=1.0), 3, method="irka"
    ).report
    assert report.sharp_error_bound == pytest.approx(np.sqrt(2) * report.lifted_error)
    assert report.error_bound == pytest.approx(3 * report.lifted_error)


def test_the_errors_of_the_papers_heat_model():
    results = ltp.sweep(ltp.models.heat1d(grid=100, samples=25), [4, 8, 12, 14], ["irka"])
    errors = [result.report.relative_error for result in results]
    np.testing.assert_allclose(errors, [4.79e-2, 1.43e-3, 2.82e-5, 2.94e-6], rtol=3e-3)


def test_the_modulated_space_station(data):
    results = ltp.sweep(ltp.load(data / "slicot/iss.mat", modulate=1.0), [10, 30, 50], ["irka"])
    np.testing.assert_allclose(
        [r.report.relative_error for r in results], [0.1366, 9.27e-3, 1.67e-3], rtol=3e-3
    )


@pytest.mark.parametrize("method", ["irka", "optimal"])
@pytest.mark.parametrize("order", [3, 6])
def test_a_jordan_block(method, order):
    Q = np.eye(6, k=1) - np.eye(6)
    system = ltp.LTPSystem(Q, ltp.Fourier(np.eye(6)[5], [np.eye(6)[3]]), np.eye(6)[0], period=3.0)
    result = ltp.reduce(system, order, method=method)
    run = ltp.simulate(system - result.model, "pulse:0.5", until=10.0, step=0.05)
    assert result.report.relative_error < (0.1 if order == 3 else 1e-10)
    assert np.abs(run.outputs).max() < 2 * result.report.h2_error + 1e-12


@pytest.mark.parametrize("order", [1, 2, 3])
def test_nearly_singular_projections_still_give_a_stable_model(order):
    # All-pass: its Hankel singular values are equal, and WᵀV of one interpolation is singular to 1e-9.
    g = np.sqrt(2 * np.array([1.0, 2.0, 3.0, 4.0]))
    Q = np.tril(-np.outer(g, g), -1) - np.diag(g**2 / 2)
    system = ltp.LTPSystem(Q, g, g + 1e-9)
    result = ltp.reduce(system, order, method="irka")
    assert result.report.relative_error <= 1 and result.report.stable
    assert result.report.h2_error == pytest.approx(independent.distance(system, result.model), rel=1e-6)


def test_the_feedthrough_passes_through():
    Q, B, C = independent.random_matrices(0)
    system = ltp.LTPSystem(Q, B, C, ltp.Fourier(2.0, [0.5]), period=2.0)
    assert ltp.reduce(system, 2, method="irka").model.D(0.3) == pytest.approx(system.D(0.3))


def test_a_sweep_goes_on_past_an_unstable_model(caplog):
    system = ltp.LTPSystem(sp.csr_matrix([[-1.0, 30.0], [0.0, -2.0]]), [0.0, 1.0], [1.0, 0.0])
    first, second = (result.report for result in ltp.sweep(system, [1, 2], ["pod"]))
    assert not first.stable and first.h2_error is None and first.error_bound is None
    assert second.stable and second.relative_error < 1e-10 and "is unstable" in caplog.text


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"order": 0}, "at least 1"),
        ({"order": 2.5}, "whole number"),
        ({"order": 2, "tolerance": 0.1}, "not both"),
        ({"tolerance": float("nan")}, "between 0 and 1"),
        ({"method": "irca"}, "did you mean 'irka'"),
        ({"solver": "iterativ"}, "did you mean 'iterative'"),
        ({"harmonics": -1}, "at least 0"),
        ({"bases": True}, "constant bases"),
    ],
)
def test_a_bad_request_is_refused(options, message):
    with pytest.raises(ltp.InputError, match=message):
        ltp.reduce(independent.random_system(0), **options)


def test_an_error_as_small_as_the_first_surrogates_uncertainty_is_still_minimised():
    irka, bt = ltp.sweep(ltp.models.heat3d(grid=24, samples=25), [10], ["irka", "bt"])
    assert irka.report.iterations and irka.report.relative_error < 8.4e-5 < bt.report.relative_error
