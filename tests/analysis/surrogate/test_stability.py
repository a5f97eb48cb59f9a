"""One verdict for `spectrum`, `h2_norm` and `reduce`, on every route."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp

import ltp_hpc as ltp

N = 40
LINE = sp.diags([1.0, -2.0, 1.0], [-1, 0, 1], (N, N)) * N**2
FLOW = sp.diags([1.0, -1.0], [-1, 1], (N, N)) * N**2
HELD = sp.diags(np.r_[1e28, np.zeros(N - 2), 1e28])
FREE = sp.diags(np.r_[N**2, np.zeros(N - 2), N**2])
SLOWEST = 2 * N**2 * (1 - np.cos(np.pi / (N + 1)))
routes = pytest.mark.parametrize("solver", ["auto", "direct"])


def system_of(A):
    return ltp.LTPSystem(A, np.ones(A.shape[0]), np.arange(1.0, A.shape[0] + 1))


def beside(*poles):
    return sp.block_diag([LINE, *poles])


@routes
@pytest.mark.parametrize(
    ("A", "exponent"),
    [
        (LINE + (SLOWEST + 1e-3) * sp.identity(N), 1e-3),
        (LINE - HELD + 20 * sp.identity(N), 20 - 2 * N**2 * (1 - np.cos(np.pi / (N - 1)))),
        (LINE + 0.8 * FLOW + 1290 * sp.identity(N), 1290 - 2 * N**2 * (1 - 0.6 * np.cos(np.pi / (N + 1)))),
        (beside([[2.0, 1.0], [0.0, 2.0]]), 2.0),
        (LINE + FREE, 0.0),
        (beside([[0.0, 50.0], [-50.0, 0.0]]), 50j),
        (beside([[0.0, 1.0], [0.0, 0.0]]), 0.0),
    ],
    ids=["barely", "held", "flow", "double", "insulated", "undamped", "double integrator"],
)
def test_an_unstable_model_is_refused_by_all_with_its_eigenvalue(A, exponent, solver):
    system = system_of(A)
    assert ltp.spectrum(system, 1, solver=solver).stable is False
    for command in (ltp.h2_norm, ltp.reduce):
        with pytest.raises(ltp.UnstableError) as refusal:
            command(system, solver=solver)
        assert refusal.value.exponent == pytest.approx(
            exponent, rel=1e-4, abs=1e-9
        )  # the flow's condition is 3²⁰


@routes
@pytest.mark.parametrize(
    "A",
    [
        LINE + (SLOWEST - 1e-3) * sp.identity(N),
        LINE - HELD,
        LINE + 0.8 * FLOW + 1000 * sp.identity(N),
        sp.csr_matrix(la.companion(np.poly(-1e3 * np.arange(1.0, 13)))),
    ],
    ids=["barely", "held", "flow", "companion"],
)
def test_a_stable_model_is_accepted_by_all(A, solver):
    system = system_of(A)
    assert ltp.spectrum(system, 1, solver=solver).stable is True
    assert ltp.reduce(system, 2, method="bt", solver=solver).report.h2_norm == pytest.approx(
        ltp.h2_norm(system, solver=solver), rel=2e-6
    )


@routes
def test_where_rounding_decides_the_side_there_is_no_verdict(solver):
    # A tie of 1e15 between two unit oscillators leaves their common mode uncertain by far more than its damping.
    K = np.eye(2) + 1e15 * np.array([[1.0, -1.0], [-1.0, 1.0]])
    system = system_of(sp.bmat([[None, sp.identity(2)], [-K, -1e-3 * sp.identity(2) - 1e-3 * K]]))
    assert ltp.spectrum(system, solver=solver).stable is None
    with pytest.raises(ltp.UndecidedError, match="cannot decide"):
        ltp.h2_norm(system, solver=solver)


@routes
@pytest.mark.parametrize("seed", range(3))
def test_scaling_the_states_changes_neither_the_verdict_nor_the_norm(seed, solver):
    rng = np.random.default_rng(seed)
    Q = rng.standard_normal((9, 9)) - 4 * np.eye(9)
    B, C, d = rng.standard_normal((9, 1)), rng.standard_normal((1, 9)), 10.0 ** rng.uniform(-12, 12, 9)
    exact = np.sqrt(C @ la.solve_continuous_lyapunov(Q, -B @ B.T) @ C.T).item()
    assert ltp.h2_norm(
        ltp.LTPSystem(Q * d / d[:, None], B / d[:, None], C * d), solver=solver
    ) == pytest.approx(exact, rel=1e-6)
