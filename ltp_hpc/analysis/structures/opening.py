"""Which models take the route of structures."""

from __future__ import annotations

import scipy.sparse as sp

from ltp_hpc.linalg.eigen.symmetric import NotDefinite, SymmetricPencil
from ltp_hpc.linalg.petsc import Operator, diagonal_of, row_sizes, transposed_rows
from ltp_hpc.linalg.solvers.ksp import SolverStatistics
from ltp_hpc.systems.route import DENSE_LIMIT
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


def open_pencil(
    system: LTPSystem, solver: str, statistics: SolverStatistics
) -> tuple[Structure, SymmetricPencil] | None:
    """For a model of second order, or a large one of first order with that form. The caller frees the pencil."""
    data = system.data
    if not isinstance(data, SparseSystem) or not (data.pairs or data.n > DENSE_LIMIT):
        return None
    if (structure := structure_of(data)) is None or not _suits(structure):
        return None
    K, layout = structure.K.mean, structure.layout
    with Operator(K, layout) as operator:
        K = K if operator.is_symmetric() else sp.csr_matrix((K + transposed_rows(K, layout)) / 2)
    try:
        return structure, SymmetricPencil(K, structure.M, layout, solver, statistics)
    except NotDefinite:
        return None
