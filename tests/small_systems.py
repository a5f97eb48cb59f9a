"""Small periodic systems with known exponents or norms, and ways to disguise a time-invariant one."""

import numpy as np
import scipy.linalg as la

from ltp_hpc.systems.system import LTPSystem


def zhou_hagiwara(beta=0.0, period=np.pi, comm=None):
    """Exponents -1 and -2. H2 norm 0.7322909258 for β = 0, and 0.5610767574 for β = 0.5.

    For β = 0 the period may be π/2, which makes both multipliers negative.
    """

    def A(t):
        s, c = np.sin(2 * t), np.cos(2 * t)
        return np.array([[-1 - s * s, 2 - s * c], [-2 - s * c, -1 - c * c]])

    # The series of max(sin 2t, 0) in closed form, as samples of its kinks converge slowly.
    rectified = {0: 1 / np.pi, 1: -0.25j} | {k: 1 / (np.pi * (1 - k * k)) for k in range(2, 1025, 2)}
    B = {k: np.array([[0], [(k == 0) - 2 * beta * g]]) for k, g in rectified.items() if beta or k == 0}
    return LTPSystem(A, B, np.array([[1.0, 1.0]]), period=period, comm=comm)


def _second_order(A, period, comm):
    return LTPSystem(A, np.array([[0.0], [1.0]]), np.array([[1.0, 0.0]]), period=period, comm=comm)


def lossy_mathieu(comm=None):
    """H2 norm 1.1533245077."""
    return _second_order(lambda t: np.array([[0, 1], [-1 - 0.2 * np.cos(2 * t), -0.4]]), np.pi, comm)


def stiff(comm=None):
    """Exponents 0 and -24."""
    return _second_order(
        lambda t: np.array([[0, 1], [-10 * np.cos(t), -24 - 10 * np.sin(t)]]), 2 * np.pi, comm
    )


def vinograd(comm=None):
    """Exponents 2 and -13, though A(t) always has the eigenvalues -1 and -10."""

    def A(t):
        s, c = np.sin(6 * t), np.cos(6 * t)
        return np.array(
            [
                [-1 - 9 * c * c + 12 * s * c, 12 * c * c + 9 * s * c],
                [-12 * s * s + 9 * s * c, -1 - 9 * s * s - 12 * s * c],
            ]
        )

    return _second_order(A, np.pi / 3, comm)


def turning(Q, B, C, period, *, shear=0.0, seed=0, comm=None):
    """The time-invariant (Q, B, C) in coordinates that turn once a period, and are not orthogonal if `shear`.

    It has the same H2 norm, and the eigenvalues of Q as its exponents.
    """
    n, omega, rng = len(Q), 2 * np.pi / period, np.random.default_rng(seed)
    axes = la.qr(rng.standard_normal((n, n)))[0]
    frame = la.expm(shear * rng.standard_normal((n, n)) / np.sqrt(n)) @ axes
    inverse = la.inv(frame)
    spin = la.block_diag(np.kron(np.eye(n // 2), [[0, -1], [1, 0]]), np.zeros((n % 2, n % 2)))
    Q, B, C = axes.T @ Q @ axes + omega * spin, axes.T @ B, C @ axes
    angles = 2 * np.pi * np.arange(5) / 5  # five samples determine the two harmonics of A
    turns = [np.eye(n) + np.sin(angle) * spin + (1 - np.cos(angle)) * spin @ spin for angle in angles]
    return LTPSystem(
        [frame @ R @ Q @ R.T @ inverse for R in turns],
        [frame @ R @ B for R in turns],
        [C @ R.T @ inverse for R in turns],
        period=period,
        comm=comm,
    )


def cart3(data, *, azimuth=False, comm=None):
    """The CART3 wind turbine: H2 norm 4677.83545 without its first state, the azimuth; unstable with it."""
    from scipy.io import loadmat

    file = loadmat(data / "windturbine" / "cart3.mat")
    kept = slice(0 if azimuth else 1, None)
    A, B, C = file["AMat"][kept, kept], file["BMat"][kept], file["CMat"][:, kept]
    return LTPSystem(A, B, C, period=file["Period"].item(), comm=comm)


def integrated_norm(system):
    """The H2 norm of a stable DenseSystem that is not stiff, from the Lyapunov differential equation."""
    from scipy.integrate import solve_ivp

    n = system.n

    def slope(t, state):
        (transition, X), A, B, C = state[:-1].reshape(2, n, n), system.A(t), system.B(t), system.C(t)
        return np.append([A @ transition, A @ X + X @ A.T + B @ B.T], np.trace(C @ X @ C.T))

    def after_a_period(X):
        start = np.append([np.eye(n), X], 0.0)
        end = solve_ivp(slope, (0, system.period), start, "DOP853", rtol=1e-12, atol=1e-13).y[:, -1]
        return *end[:-1].reshape(2, n, n), end[-1]

    monodromy, gained, _ = after_a_period(np.zeros((n, n)))
    return np.sqrt(after_a_period(la.solve_discrete_lyapunov(monodromy, gained))[2] / system.period)
