"""Small structures, and dense references for them that share no code with the package."""

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.integrate import solve_ivp


def chain(n, held=True, seed=0):
    """M and K of uneven masses on springs."""
    rng = np.random.default_rng(seed)
    stretch = sp.diags([1.0, -1.0], [0, -1], (n + 1, n), format="csr")[slice(None) if held else slice(1, -1)]
    springs = sp.diags(n * rng.uniform(0.5, 1.5, stretch.shape[0]))
    return sp.diags(rng.uniform(0.5, 1.5, n) / n, format="csr"), sp.csr_matrix(stretch.T @ springs @ stretch)


def at(n, *places):
    return np.eye(n)[:, list(places)]


def dense(X):
    return X.toarray() if sp.issparse(X) else X


def first_order(M, D, K, B, C=None, Cv=None):
    M, D, K = map(dense, (M, D, K))
    A = np.block([[0 * M, np.eye(len(M))], [-la.solve(M, K), -la.solve(M, D)]])
    C, Cv = (0 * (C if Cv is None else Cv) if X is None else X for X in (C, Cv))
    return A, np.vstack([0 * B, la.solve(M, B)]), np.hstack([C, Cv])


def lyapunov_norm(A, B, C):
    A, scales = la.matrix_balance(A, permute=False)
    B, C = la.solve(scales, B), C @ scales
    return np.sqrt(np.trace(C @ la.solve_continuous_lyapunov(A, -B @ B.T) @ C.T))


def norm(*matrices):
    """With the samples of a periodic B, over the root of their number, as its columns."""
    return lyapunov_norm(*first_order(*matrices))


def distance(whole, model):
    """From (A, B, C), to a reduced model with constant ports."""
    A, B, C = whole
    return lyapunov_norm(
        la.block_diag(A, model.A(0)), np.vstack([B, model.B(0)]), np.hstack([C, -model.C(0)])
    )


def periodic_figures(A, B, C, period):
    """The norm and the largest real part of an exponent, by integration over a period. A is a function of t."""
    n = len(B)

    def over_a_period(gramian):
        def slope(t, x):
            transition, P = x[:-1].reshape(2, n, n)
            change = (now := A(t)) @ P
            return np.append([now @ transition, change + change.T + B @ B.T], np.vdot(C @ P, C))

        end = solve_ivp(
            slope, (0, period), np.append([np.eye(n), gramian], 0), "DOP853", rtol=1e-10, atol=1e-14
        ).y[:, -1]
        return *end[:-1].reshape(2, n, n), end[-1]

    monodromy, added, _ = over_a_period(np.zeros((n, n)))
    rate = np.log(np.abs(la.eigvals(monodromy)).max()) / period
    return np.sqrt(
        over_a_period(la.solve_discrete_lyapunov(monodromy, added))[2] / period
    ) if rate < 0 else np.inf, rate
