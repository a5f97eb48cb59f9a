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


@pytest.mark.serial
@routes
@pytest.mark.parametrize("penalty", [1e13, 1e16])
def test_a_beam_clamped_by_a_penalty_is_stable(penalty, solver):
    h, states = 0.25, 10
    lengths = np.outer([1, h, 1, h], [1, h, 1, h])
    stiffness = np.array([[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]]) / h**3
    mass = np.array([[156, 22, 54, -13], [22, 4, 13, -3], [54, 13, 156, -22], [-13, -3, -22, 4]]) * h / 420
    K, M = (
        sum(np.pad(X * lengths, (first, states - 4 - first)) for first in range(0, states - 2, 2))
        for X in (stiffness, mass)
    )
    # With the damping M / 2, modes i and j share the Gramian entry below.
    squares, modes = la.eigh(K[2:, 2:], M[2:, 2:])
    gains, sums, gaps = modes[-2] ** 2, np.add.outer(squares, squares), np.subtract.outer(squares, squares)
    exact = np.sqrt(gains @ (1 / (gaps**2 + sums / 2)) @ gains)
    K[[0, 1], [0, 1]] += penalty
    A, tip = np.block([[0 * K, np.eye(states)], [-K, -M / 2]]), np.eye(2 * states)
    system = ltp.LTPSystem(A, tip[-2], tip[states - 2], E=la.block_diag(np.eye(states), M))
    assert ltp.h2_norm(system, solver=solver) == pytest.approx(exact, rel=1e-6)


@routes
def test_a_skew_coupling_counts_beside_a_tie_far_larger(solver):
    ties = np.zeros((N, 2))
    ties[[3, 4, 22, 23], [0, 0, 1, 1]] = 1, -1, 1, -1
    A, free = LINE.toarray(), la.null_space(ties.T)
    A[22, 3], A[3, 22] = 5, -5
    Q, B, C = free.T @ A @ free, free[2], free[30]
    exact = np.sqrt(C @ la.solve_continuous_lyapunov(Q, -np.outer(B, B)) @ C)
    found = ltp.measure_norm(ltp.LTPSystem(A - 1e14 * ties @ ties.T, np.eye(N)[2], np.eye(N)[30]), solver)
    assert abs(found.value - exact) <= found.uncertainty < 0.01 * exact


@routes
def test_dividing_out_an_ill_conditioned_mass_matrix_counts_in_the_uncertainty(solver):
    # Whole numbers, so that E A and E B are exact, and the model is (A, B, C) whatever E is.
    E, A = np.eye(N) + 2.0**30 * np.ones((N, N)), LINE.toarray() + 9 * np.eye(N)
    B, C = np.eye(N)[5], np.eye(N)[30]
    exact = np.sqrt(C @ la.solve_continuous_lyapunov(A, -np.outer(B, B)) @ C)
    found = ltp.measure_norm(ltp.LTPSystem(E @ A, E @ B, C, E=E), solver)
    assert abs(found.value - exact) <= found.uncertainty


@pytest.mark.parametrize("unit", [1e-80, 1e80])
def test_units_whose_squares_do_not_fit_are_refused(unit):
    with pytest.raises(ltp.InputError, match="other units"):
        ltp.h2_norm(ltp.LTPSystem(LINE, unit * np.ones(N), unit * np.ones(N)))


@pytest.mark.serial
@routes
def test_exponents_beside_a_floating_capacitor_are_within_their_uncertainties(solver):
    # Mirror symmetry: the capacitor joins two mirrored nodes, so even modes keep their closed form.
    link = np.eye(N)[9] - np.eye(N)[N - 10]
    found = ltp.spectrum(
        ltp.LTPSystem(LINE, np.ones(N), np.ones(N), E=np.eye(N) + 1e10 * np.outer(link, link)),
        2,
        solver=solver,
    )
    assert abs(found.exponents[1] + SLOWEST) <= found.uncertainties[1]
