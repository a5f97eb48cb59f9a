"""The bases that project a full model to a reduced one."""

from __future__ import annotations

from ltp_hpc.linalg.layout import Array
from ltp_hpc.linalg.parallel import on_root
from ltp_hpc.linalg.schur import Schur, pseudo_inverse
from ltp_hpc.linalg.solvers.ksp import SolverStatistics
from ltp_hpc.linalg.solvers.pencil import Pencil, solve_sylvester
from ltp_hpc.systems.dense import DenseSystem
from ltp_hpc.systems.operators import mean_pencil
from ltp_hpc.systems.system import LTPSystem, as_sparse


def interpolation_bases(pencil: Pencil, small: Schur, driven: Array, sensed: Array) -> tuple[Array, Array]:
    """X and Y with A X + E X Qᵀ + B B_rᵀ = 0 and Aᵀ Y + Eᵀ Y Q + Cᵀ C_r = 0, given the last terms."""
    return solve_sylvester(pencil, small, driven), solve_sylvester(
        pencil, small.transposed, sensed, transposed=True
    )


def projection_bases(
    system: LTPSystem, model: DenseSystem, solver: str, statistics: SolverStatistics, V: Array | None = None
) -> tuple[Array, Array]:
    """This rank's rows of V and W with Wᵀ E V = I; for a given V, the Galerkin pair.

    V x_r is the best estimate of the state from the reduced one, in the mean square under white noise.
    For a converged IRKA model, V and W are the bases that project the full model to it.
    """
    data = as_sparse(system)
    layout = data.layout
    with mean_pencil(data, solver, statistics=statistics) as pencil:
        if V is None:
            schur = Schur(model.Q)
            X, W = interpolation_bases(pencil, schur, data.B.correlate(model.B), data.Ct.correlate(model.C.T))
            inverse = on_root(layout.comm, lambda: pseudo_inverse(schur.factor(model.B.lift())))
            V = X @ inverse.T @ inverse
        else:
            V = W = V[layout.rows] if isinstance(system.data, DenseSystem) else V
        return V, W @ on_root(layout.comm, pseudo_inverse, layout.inner(pencil.apply_E(V), W))
