"""Small systems held both dense and by rows, and references for them that share no code with the steppers."""

import numpy as np
import scipy.sparse as sp
from scipy.integrate import solve_ivp

from ltp_hpc.systems.basis import TermBasis
from ltp_hpc.systems.dense import DenseSystem
from ltp_hpc.systems.sparse import SparseSystem
from ltp_hpc.systems.system import wrap


def from_terms(terms, period):
    """X + X_cos1 cos ωt + X_sin1 sin ωt + ..."""
    terms = np.array([X.toarray() if sp.issparse(X) else X for X in terms], float)
    return TermBasis.complete(len(terms) // 2).expand(terms, period)


def by_rows(data, comm, E=None, D=None):
    """A DenseSystem as a distributed one, with its state equation multiplied by E."""
    if E is None:
        return wrap(SparseSystem.from_dense(data, comm), comm, D)
    rows = SparseSystem.from_dense(DenseSystem(E @ data.A, E @ data.B, data.C), comm)
    return wrap(
        SparseSystem(rows.layout, rows.A, rows.B, rows.Ct, sp.csr_matrix(E[rows.layout.rows])), comm, D
    )


def random_system(comm, kind, *, n=5, periodic=True, seed=0):
    """Two inputs, three outputs and a D, of the kind "dense", "rows" or "mass"; and its DenseSystem."""
    rng = np.random.default_rng(seed)
    A = 0.8 * rng.standard_normal((3 if periodic else 1, n, n)) / np.sqrt(n)
    A[0] -= np.diag(np.linspace(1.5, 4, n))
    B, C, D = (from_terms(rng.standard_normal((3, *shape)), 2.0) for shape in ((n, 2), (3, n), (3, 2)))
    data = DenseSystem(from_terms(A, 2.0), B, C)
    E = 2 * np.eye(n) + rng.standard_normal((n, n)) / n if kind == "mass" else None
    return (wrap(data, comm, D) if kind == "dense" else by_rows(data, comm, E, D)), data


def integrated(data, D, u, times):
    """The outputs and the last state, by SciPy."""
    run = solve_ivp(
        lambda t, x: data.A(t) @ x + data.B(t) @ u(t),
        (0, times[-1]),
        np.zeros(data.n),
        "DOP853",
        times,
        rtol=1e-10,
        atol=1e-12,
    )
    return np.array([data.C(t) @ x + D(t) @ u(t) for t, x in zip(times, run.y.T, strict=True)]), run.y[:, -1]
