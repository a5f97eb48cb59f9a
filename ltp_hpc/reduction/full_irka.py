"""IRKA with all its shifted solves at full order, and the projection bases of a reduced model."""

from __future__ import annotations

import numpy as np

from ltp_hpc.linalg.ksp import SolverStatistics
from ltp_hpc.linalg.layout import Array
from ltp_hpc.linalg.parallel import on_root
from ltp_hpc.linalg.pencil import RTOL
from ltp_hpc.linalg.schur import Schur
from ltp_hpc.reduction.irka import SparseSide, interpolation_bases, irka
from ltp_hpc.reduction.outcome import Outcome
from ltp_hpc.systems.dense import DenseSystem
from ltp_hpc.systems.operators import mean_pencil
from ltp_hpc.systems.system import LTPSystem, as_sparse

_MOST_ITERATIONS = 200


def full_order_irka(
    system: LTPSystem, start: DenseSystem, harmonics: int | None, solver: str, statistics: SolverStatistics
) -> Outcome:
    if not start.B.coefficients.any():
        return Outcome(start)
    data = as_sparse(system)
    with mean_pencil(data, solver, statistics=statistics) as pencil:
        sides = SparseSide(data.B, harmonics), SparseSide(data.Ct, harmonics)
        return irka(pencil, *sides, start, 1e-13 if pencil.plan.direct else RTOL, _MOST_ITERATIONS)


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
            X, W = interpolation_bases(
                pencil, model.Q, data.B.correlate(model.B), data.Ct.correlate(model.C.T)
            )
            inverse = on_root(layout.comm, lambda: np.linalg.pinv(Schur(model.Q).factor(model.B.lift())))
            V = X @ inverse.T @ inverse
        else:
            V = W = V[layout.rows] if isinstance(system.data, DenseSystem) else V
        return V, W @ on_root(layout.comm, np.linalg.pinv, layout.inner(pencil.apply_E(V), W))
