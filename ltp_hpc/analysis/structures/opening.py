"""Which models take the route of structures."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from ltp_hpc.analysis.structures.proportional import rayleigh_of
from ltp_hpc.linalg.eigen.symmetric import DENSE_MODES, NotDefinite, SymmetricPencil
from ltp_hpc.linalg.layout import Matrix
from ltp_hpc.linalg.petsc import Operator, diagonal_of, diagonal_rows, row_sizes, transposed_rows
from ltp_hpc.linalg.solvers.ksp import SolverStatistics
from ltp_hpc.progress import warn
from ltp_hpc.systems.route import DENSE_LIMIT, choose_route
from ltp_hpc.systems.sparse import SparseSystem
from ltp_hpc.systems.structure import Structure, structure_of, touches
from ltp_hpc.systems.system import LTPSystem

_SKEW = 0.01  # of K, up to which the modes of its symmetric part make a good basis


def _suits(structure: Structure) -> bool:
    layout, massless, K = structure.layout, structure.massless, structure.K.mean
    with Operator(structure.M, layout) as M:
        if not M.is_symmetric() or layout.any((diagonal_of(structure.M, layout)[~massless] <= 0).any()):
            return False
    skew = row_sizes(sp.csr_matrix(K - transposed_rows(K, layout))) > _SKEW * row_sizes(K)
    if 10 * layout.sum(skew.sum()) > layout.n:  # as where M has been divided out
        return False
    if not layout.any(massless.any()):
        return True
    # What has no mass may only follow the rest, as Rayleigh damping lets it.
    sensed = layout.any(abs(sp.csr_matrix(structure.Vt.parts)[massless]).sum() or skew[massless].any())
    return not (sensed or touches([*structure.D.parts, *structure.K.parts[1:]], massless, layout))


def symmetric_damping(structure: Structure) -> Matrix:
    D = structure.D.mean
    return sp.csr_matrix((D + transposed_rows(D, structure.layout)) / 2 + structure.proportional())


def _has_negative_damping(structure: Structure, pencil: SymmetricPencil) -> bool:
    """That can make any mode unstable, however high."""
    layout, damping = structure.layout, symmetric_damping(structure)
    if not layout.any(structure.D.mean.count_nonzero()) or rayleigh_of(structure):
        return False
    sizes = row_sizes(damping) + row_sizes(structure.D.mean)
    return pencil.negatives(damping + diagonal_rows(np.where(sizes, 1e-10 * sizes, 1.0), layout)) != 0


def open_pencil(
    system: LTPSystem, solver: str, statistics: SolverStatistics
) -> tuple[Structure, SymmetricPencil] | None:
    """For a model of second order, or a large one of first order with that form. The caller frees the pencil."""
    data = system.data
    if not isinstance(data, SparseSystem) or not (data.pairs or data.n > DENSE_LIMIT):
        return None
    if data.deflation and not data.deflation.rigid:
        return None
    if (structure := structure_of(data)) is None or not _suits(structure):
        return None
    K, layout = structure.K.mean, structure.layout
    with Operator(K, layout) as operator:
        K = K if operator.is_symmetric() else sp.csr_matrix((K + transposed_rows(K, layout)) / 2)
    try:
        pencil = SymmetricPencil(K, structure.M, layout, solver, statistics)
    except NotDefinite:
        return None
    if layout.n > DENSE_MODES and _has_negative_damping(structure, pencil):
        if choose_route(data, solver).may_go_dense:
            pencil.destroy()
            return None
        warn("some damping is negative, and only the lowest modes are checked for stability", layout.comm)
    return structure, pencil
