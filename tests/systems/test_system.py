import numpy as np
import pytest
import scipy.sparse as sp
from petsc4py import PETSc

import ltp_hpc as ltp
from ltp_hpc.linalg.layout import Layout
from ltp_hpc.linalg.petsc import create_matrix
from ltp_hpc.systems.periodic import PeriodicMatrix
from ltp_hpc.systems.system import as_dense, as_sparse

RNG = np.random.default_rng(0)
A, (B0, B1, B2), C = RNG.standard_normal((5, 5)), RNG.standard_normal((3, 5, 1)), RNG.standard_normal((2, 5))


def load(t):
    return B0 + B1 * np.cos(np.pi * t) + B2 * np.sin(2 * np.pi * t)


SAMPLES = np.hstack([load(2 * j / 7) for j in range(7)])
FORMS = {
    "function": load,
    "terms": ltp.Fourier(B0, [B1], {2: sp.csr_matrix(B2)}),
    "coefficients": {0: B0, 1: B1 / 2, 2: B2 / 2j},
    "time last": SAMPLES[:, None, :],
    "list": [column[:, None] for column in SAMPLES.T],
    "n by K": ltp.Samples(SAMPLES),
    "sparse n by K": ltp.Samples(sp.csr_matrix(SAMPLES)),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("storage", [np.asarray, sp.csr_matrix])
def test_every_form_of_a_periodic_matrix_is_the_same_function(form, storage):
    system = ltp.LTPSystem(storage(A), FORMS[form], C, period=2.0)
    np.testing.assert_allclose(as_dense(system).B(0.37), load(0.37), atol=1e-12)
    port = as_sparse(system).B
    np.testing.assert_allclose(port(0.37), load(0.37)[port.layout.rows], atol=1e-12)


def test_the_nyquist_term_of_an_even_count_is_a_cosine():
    system = ltp.LTPSystem(sp.csr_matrix([[-1.0]]), np.array([[[1.0, -1.0]]]), [[1.0]], period=1.0)
    assert as_dense(system).B(0.1)[0, 0] == pytest.approx(np.cos(0.2 * np.pi))
    assert ltp.h2_norm(system) == pytest.approx(0.5) == ltp.h2_norm(system, solver="direct")


@pytest.mark.parametrize("count", [1, 6, 7])
def test_the_lift_keeps_the_mean_square_and_a_port_correlates_like_it(count):
    samples, other = (
        RNG.standard_normal((5, 2, count)),
        PeriodicMatrix.from_samples(RNG.standard_normal((9, 3, 2)), 2.0),
    )
    system = ltp.LTPSystem(sp.csr_matrix(A), samples, C, period=2.0)
    B, times = as_dense(system).B, np.arange(31) * 2 / 31
    np.testing.assert_allclose(
        B.lift() @ B.lift().T, np.einsum("tim,tjm->ij", B(times), B(times)) / 31, atol=1e-12
    )
    exact = np.einsum("tim,tjm->ij", B(times), other(times)) / 31
    np.testing.assert_allclose(system.B.correlate(other), exact[system.data.layout.rows], atol=1e-12)


def test_sparse_samples_of_a_state_matrix_keep_only_the_terms_that_matter():
    samples = [sp.csr_matrix(A + np.eye(5) * np.sin(4 * np.pi * j / 16)) for j in range(16)]
    system = ltp.LTPSystem(samples, B0, C, period=1.0)
    assert system.A.basis.terms == (0, -2)
    assert system.comm.allreduce(system.A.parts[1].nnz) == 5


def test_petsc_matrices_keep_their_layout_and_their_entries(comm):
    layout, outputs = Layout(comm, (0,) * comm.size + (5,)), Layout.even(2, comm)
    owned = (
        create_matrix(sp.csr_matrix(A[layout.rows]), layout),
        create_matrix(sp.csr_matrix(C[outputs.rows]), outputs, layout),
    )
    system = ltp.LTPSystem(owned[0], B0, owned[1])
    assert system.data.layout.offsets == layout.offsets
    np.testing.assert_array_equal(as_dense(system).C.mean, C)
    assert owned[0].norm(PETSc.NormType.FROBENIUS) == pytest.approx(np.linalg.norm(A))
    for matrix in owned:
        matrix.destroy()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"A": A[:4]}, "must be square"),
        ({"B": B0[:4]}, "B needs 5 rows"),
        ({"C": C.T}, "transpose it"),
        ({"A": A * 1j}, "A is complex"),
        ({"B": SAMPLES[:, None, :]}, "no period"),
        ({"B": PeriodicMatrix(np.ones((2, 5, 1)), 1.0), "period": 1.6}, "cannot be part of"),
        ({"period": -1.0}, "positive number"),
        ({"E": np.zeros((5, 5))}, "the mass matrix is zero"),
        ({"D": np.ones((3, 3))}, "must be 2 × 1"),
        ({"C": "text"}, "must hold numbers"),
    ],
)
def test_a_bad_model_is_refused_with_its_cause(changes, message):
    with pytest.raises(ltp.InputError, match=message):
        ltp.LTPSystem(**({"A": A, "B": B0, "C": C} | changes))


def test_a_nan_on_the_last_rank_alone_is_refused_on_all(comm):
    layout, spoilt = Layout.even(5, comm), A.copy()
    spoilt[-1, -1] = np.nan
    matrix = create_matrix(sp.csr_matrix(spoilt[layout.rows]), layout)
    with pytest.raises(ltp.InputError, match="A holds NaN"):
        ltp.LTPSystem(matrix, B0, C)
    matrix.destroy()


def test_systems_that_cannot_be_subtracted_are_refused():
    system = ltp.LTPSystem(A, load, C, period=2.0)
    with pytest.raises(ltp.InputError, match="no small common multiple"):
        system - ltp.LTPSystem(A, SAMPLES[:, None, :], C, period=np.pi)
    with pytest.raises(ltp.InputError, match="cannot be compared"):
        system - ltp.LTPSystem(A, B0, C[:1])


@pytest.mark.serial
def test_a_wrong_period_is_reported_with_the_true_miss(caplog):
    ltp.LTPSystem(-1.0, np.cos, 1.0, period=5)  # the interpolant passes halfway up the jump of 1 - cos 5
    assert "misses it by 3.6e-01" in caplog.text and "jumps by 7.2e-01" in caplog.text


@pytest.mark.serial
def test_a_pulse_between_the_first_samples_is_found():
    system = ltp.LTPSystem(-1.0, lambda t: np.exp(-(((t - 0.265) / 0.002) ** 2)), 1.0, period=1.0)
    assert system.B(0.265)[0, 0] == pytest.approx(1.0, abs=1e-9)
