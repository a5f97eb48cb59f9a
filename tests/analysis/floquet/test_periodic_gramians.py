import numpy as np
import pytest
import scipy.linalg as la
import small_systems

import ltp_hpc as ltp
from ltp_hpc.analysis.floquet.gramians import periodic_gramians
from ltp_hpc.analysis.norms import measure_norm
from ltp_hpc.errors import NumericalError
from ltp_hpc.systems.system import as_dense

serial = pytest.mark.serial


def modes(rates, frequencies, seed):
    """(Q, B, C) with these pairs of poles, and its H2 norm from the closed form of a diagonal system."""
    rng = np.random.default_rng(seed)
    Q = la.block_diag(*([[-a, w], [-w, -a]] for a, w in zip(rates, frequencies, strict=True)))
    B, C = rng.standard_normal((len(Q), 2)), rng.standard_normal((3, len(Q)))
    vectors = np.kron(np.eye(len(rates)), [[1, 1], [1j, -1j]]) / np.sqrt(2)
    poles, b, c = np.diag(vectors.conj().T @ Q @ vectors), vectors.conj().T @ B, C @ vectors
    gramian = -(b @ b.conj().T) / (poles[:, None] + poles.conj())
    return Q, B, C, np.sqrt(np.trace(c @ gramian @ c.conj().T).real)


@serial
@pytest.mark.parametrize("period", [1e-3, 1.0, 300.0])
@pytest.mark.parametrize(
    ("rates", "frequencies"),
    [
        pytest.param(np.geomspace(0.3, 1e5, 6), np.zeros(6), id="stiff"),
        pytest.param(1e-3 * np.geomspace(1, 2000, 6), np.geomspace(1, 2000, 6), id="lightly damped"),
    ],
)
def test_the_norm_in_turning_coordinates_is_within_its_uncertainty(rates, frequencies, period):
    Q, B, C, norm = modes(rates, frequencies, seed=round(1000 * period))
    found = periodic_gramians(as_dense(small_systems.turning(Q, B, C, period, shear=0.7)))
    assert abs(found.norm - norm) <= found.uncertainty < 1e-6 * norm


@serial
@pytest.mark.parametrize(
    ("system", "norm"),
    [(small_systems.zhou_hagiwara, 0.7322909258), (small_systems.lossy_mathieu, 1.1533245077)],
)
def test_published_norms(system, norm):
    assert periodic_gramians(as_dense(system())).norm == pytest.approx(norm, abs=3e-10)


@serial
def test_the_factors_lie_above_the_mean_gramians():
    Q, B, C, _ = modes([0.5, 2.0, 30.0], [3.0, 0.0, 11.0], seed=1)
    system = as_dense(small_systems.turning(Q, B, C, 2.0))
    # Orthogonal coordinates keep the trace of each Gramian, and the factors are of twice the means.
    for factor, (X, load) in zip(periodic_gramians(system).factors, ((Q, B), (Q.T, C.T)), strict=True):
        trace = np.trace(la.solve_continuous_lyapunov(X, -load @ load.T))
        assert np.sum(factor**2) == pytest.approx(2 * trace, rel=0.05)


@serial
def test_a_growing_state_gives_no_number():
    with pytest.raises(NumericalError, match="periodic Gramians"):
        periodic_gramians(as_dense(small_systems.vinograd()))


def test_a_norm_takes_this_route_where_a_floquet_transform_costs_more(monkeypatch):
    monkeypatch.setattr("ltp_hpc.analysis.surrogate.dense_routes.floquet_seconds", lambda system: 1e3)
    frequencies = np.geomspace(5, 4000, 40)
    Q, B, C, norm = modes(0.005 * frequencies, frequencies, seed=2)
    found = measure_norm(small_systems.turning(Q, B, C, 0.7))
    assert (found.route, found.guarantee) == ("monodromy", "proved")
    assert abs(found.value - norm) <= found.uncertainty < 1e-6 * norm


@pytest.mark.parametrize("condition", [1e4, 1e8, 1e11])
def test_a_skew_basis_costs_no_more_digits_than_its_mass_matrix_has_lost(condition):
    Q, B, C, norm = modes(np.geomspace(1, 30, 8), np.linspace(0, 9, 8), seed=4)
    plain, rng = as_dense(small_systems.turning(Q, B, C, 2.0)), np.random.default_rng(5)
    left, right = (la.qr(rng.standard_normal((16, 16)))[0] for _ in range(2))
    S = left * np.geomspace(1, condition**-0.5, 16) @ right
    A, B, C = (X.samples(5) for X in (plain.A, plain.B, plain.C))
    system = ltp.LTPSystem(list(S.T @ A @ S), list(S.T @ B), list(C @ S), E=S.T @ S, period=2.0)
    found, spectrum = measure_norm(system), ltp.spectrum(system, 1)
    assert abs(found.value - norm) <= found.uncertainty < (1e-8 + 1e-13 * condition) * norm
    assert abs(spectrum.exponents[0].real + 1) <= spectrum.uncertainties[0] < 1e-8 + 1e-10 * condition


@serial
def test_a_beam_whose_floquet_form_is_rough_still_reduces():
    bend = 51**2 * (2 * np.eye(50) - np.eye(50, k=1) - np.eye(50, k=-1))
    A = np.block([[0 * bend, np.eye(50)], [-bend @ bend, -0.05 * np.eye(50) - 1e-3 * bend]])
    load = np.kron([[0, 0], [1, 0]], bend)
    system = ltp.LTPSystem({0: A, 1: load}, np.eye(100)[65], np.eye(100)[33], period=0.5)
    result = ltp.reduce(system, 6, method="bt")
    difference = periodic_gramians(as_dense(system) - as_dense(result.model))
    report = result.report
    assert abs(report.h2_error - difference.norm) <= report.error_uncertainty + difference.uncertainty
    assert report.error_uncertainty < 5e-3 * report.h2_error


def test_a_named_solver_that_is_going_badly_is_left_with_a_warning(comm, caplog, monkeypatch):
    monkeypatch.setattr("ltp_hpc.systems.route._NAMED_SOLVER", 0.0)
    frequencies = np.geomspace(5, 4000, 10)
    Q, B, C, norm = modes(0.005 * frequencies, frequencies, seed=3)
    found = ltp.h2_norm(small_systems.turning(Q, B, C, 0.7), solver="direct")
    assert found == pytest.approx(norm, rel=1e-6)
    assert ("slow on this model; going on with dense matrices" in caplog.text) == (comm.rank == 0)
