"""Choosing between direct and iterative solvers from a matrix's size and structure."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy.sparse.csgraph import reverse_cuthill_mckee

from ltp_hpc.errors import InputError, suggestion
from ltp_hpc.linalg.grid import TensorGrid
from ltp_hpc.linalg.layout import Layout, Matrix
from ltp_hpc.linalg.parallel import on_root
from ltp_hpc.linalg.petsc import diagonal_of, row_sizes

# What a pencil is for. Fast diagonalisation is accurate only beside a solution's largest entries.
Use = Literal["solves", "preconditioner", "small entries"]
SOLVERS = ("auto", "direct", "iterative")
_ALWAYS_DIRECT = 3000  # unknowns
_WIDEST_DIRECT = 700  # unknowns in a separator; the work of a factorisation grows as its cube
_WIDEST_DIRECT_GRID = 160  # the same where geometric multigrid is the rival
_SEQUENTIAL_NONZEROS = 4_000_000  # a larger matrix is never put whole on one rank
_BYTES_A_SECOND, _TRANSFORM_SECONDS = 1.5e10, 1e-10
_USUAL_ITERATIONS = 8  # of multigrid
_FEWEST_FOR_CYCLES = (
    5000  # unknowns, from which a multigrid cycle preconditions as well as a factorisation, for less
)


@dataclass(frozen=True)
class Plan:
    direct: bool
    sequential: bool  # whether one rank can hold the matrix, and factor it alone
    factor_bytes: float  # of one real factorisation, over all ranks
    matrix_bytes: float  # of the matrix, over all ranks
    separator: float  # about the unknowns in the widest one
    nonzeros: int
    setup_seconds: float  # of a solver for one shift, on one core
    transform_seconds: float = 0.0  # of a solve by fast diagonalisation, where that is in use

    @property
    def solve_seconds(self) -> float:
        """For one column: of a solve with the factors, or of one iteration."""
        moved = self.factor_bytes if self.direct else 8 * self.matrix_bytes
        return self.transform_seconds or moved / _BYTES_A_SECOND

    def with_transforms(self, grid: TensorGrid, ranks: int, width: int) -> Plan | None:
        """The plan for fast diagonalisation, if that would cost less than this one does."""
        seconds = grid.size * (_TRANSFORM_SECONDS * sum(grid.shape) + 5e-9)
        rival = self.solve_seconds * (1 if self.direct else _USUAL_ITERATIONS) + self.setup_seconds / (
            4 * width
        )
        if min(grid.shape) < 2 or len(grid.shape) < 2 or ranks > grid.shape[0] or seconds > rival:
            return None
        return replace(self, setup_seconds=3e-9 * grid.size, transform_seconds=seconds)

    @property
    def affords_one_rank(self) -> bool:
        return self.sequential and self.separator <= _WIDEST_DIRECT


def factor_seconds(n: int, separator: float, nonzeros: float) -> float:
    """About what a sparse factorisation takes: its ordering, then its dense fronts."""
    return 1.5e-3 + 1e-7 * nonzeros + 3e-7 * n * math.log2(separator + 2) + 2e-9 * min(separator, n / 3) ** 3


def check_solver(solver: str) -> None:
    if solver not in SOLVERS:
        raise InputError(f"there is no solver {solver!r}: {suggestion(str(solver), SOLVERS)}")


def _typical_bandwidth(matrix: Matrix) -> float:
    """The usual reach of a row after Cuthill-McKee ordering, which is about the size of a separator."""
    order = reverse_cuthill_mckee(abs(matrix))  # it adds the transpose, which would cancel skew entries
    position = np.empty(len(order), np.int64)
    position[order] = np.arange(len(order))
    entries = matrix.tocoo()
    reach = np.abs(position[entries.row] - position[entries.col])
    return float(np.percentile(reach, 75)) if len(reach) else 0.0


def _bandwidth_as_ordered(A: Matrix, layout: Layout) -> float:
    """The same with no reordering, and so with no rank holding more than its rows."""
    filled = np.flatnonzero(np.diff(A.indptr))
    starts = A.indptr[filled]
    last, first = (extreme.reduceat(A.indices, starts) for extreme in (np.maximum, np.minimum))
    return float(layout.max(np.median(last - first) if len(starts) else 0.0)) / 2


def _suits_multigrid(A: Matrix, layout: Layout) -> bool:
    """Whether every row has a negative diagonal of some weight, as a diffusion operator has."""
    return not layout.any((-8 * diagonal_of(A, layout) < row_sizes(A)).any())


def plan_solves(
    A: Matrix, layout: Layout, grid: TensorGrid | None, solver: str, width: int, use: Use = "solves"
) -> Plan:
    """`width` is the number of right-hand sides of a typical solve: many favour a factorisation."""
    check_solver(solver)
    n, nonzeros = layout.n, int(layout.sum(A.nnz))
    sequential = nonzeros <= _SEQUENTIAL_NONZEROS
    if grid:
        separator = n / max(grid.shape)
    elif n <= _ALWAYS_DIRECT:
        thin = on_root(layout.comm, _typical_bandwidth, layout.gather(A)) if sequential else n
        separator = max(min(math.sqrt(n), thin), nonzeros / n)
    elif solver == "iterative" or not sequential:
        separator = min(_bandwidth_as_ordered(A, layout), n ** (2 / 3))
    else:
        separator = on_root(layout.comm, _typical_bandwidth, layout.gather(A))
    entries = 3 * nonzeros + 8 * n * math.log2(separator + 2) + 10 * separator**2
    if solver != "auto":
        direct = solver == "direct"
    elif grid and use == "preconditioner":
        direct = n <= _FEWEST_FOR_CYCLES
    elif grid:
        direct = n <= _ALWAYS_DIRECT or separator <= _WIDEST_DIRECT_GRID * math.sqrt(min(width, 16))
    else:
        direct = separator <= _WIDEST_DIRECT or not _suits_multigrid(A, layout)
    sizes = 12.0 * entries, 12.0 * nonzeros + 8.0 * n
    setup = factor_seconds(n, separator, nonzeros) if direct else 3e-3 + 5e-8 * nonzeros
    return Plan(direct, sequential and entries < 1e8, *sizes, separator, nonzeros, setup)
