"""Direct solves on a tensor grid where E⁻¹A is a sum of one tridiagonal matrix for each axis.

The eigenvectors of the axes make every sE - A diagonal (Lynch, Rice and Thomas, 1964). So a shift needs no set-up,
and a solve is two small dense products for each axis.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import reduce
from itertools import pairwise

import numpy as np
import scipy.linalg as la

from ltp_hpc.linalg.grid import TensorGrid
from ltp_hpc.linalg.layout import CACHED, Array, Layout, Matrix
from ltp_hpc.linalg.parallel import Comm, on_root
from ltp_hpc.linalg.petsc import Resource, SolveFailure, diagonal_of
from ltp_hpc.linalg.solvers.ksp import SolverStatistics

# A flow makes the eigenvectors skew, and errors grow by their condition. The most for a solver, and a preconditioner:
_EXACT, ROUGH_CONDITION = 30.0, 1e11
Diagonal = Callable[
    [Array, slice], Array
]  # of the modes [column, ...] of these columns, which it may overwrite


def _bands(rows: Matrix, masses: Array, layout: Layout, shape: tuple[int, ...]) -> list[Array]:
    """For each axis, the three diagonals of E⁻¹A on the line through the first node."""
    found = []
    for axis, size in enumerate(shape):
        stride, bands = math.prod(shape[axis + 1 :]), np.zeros((3, size))
        places = np.arange(size)
        places = places[(stride * places >= layout.start) & (stride * places < layout.stop)]
        for side in range(3):
            own = places[(places + side > 0) & (places + side <= size)]
            if len(own):
                local = stride * own - layout.start
                bands[side, own] = np.ravel(rows[local, stride * (own + side - 1)]) / masses[local]
        found.append(layout.sum(bands))
        found[-1][1] -= found[-1][1, 0] * (1 - 1 / len(shape))  # the axes share the first node's diagonal
    return found


def _diagonalised(axes: list[Array], worst: float) -> list[tuple[Array, Array, Array]] | None:
    """The eigenvalues of each axis, its eigenvectors V, and V⁻¹; or None unless they are well-conditioned."""
    found, condition = [], 0.0
    for below, diagonal, above in axes:
        if not ((below[1:] > 0) & (above[:-1] > 0)).all():
            return None
        logarithms = np.cumsum(np.log(np.r_[1.0, below[1:] / above[:-1]])) / 2
        if (condition := condition + np.ptp(logarithms)) > np.log(worst):
            return None
        values, vectors = la.eigh(
            np.diag(diagonal) + np.diag(np.sqrt(below[1:] * above[:-1]), -1), driver="evd"
        )
        scales = np.exp(logarithms)[:, None]
        found.append((values, scales * vectors, (vectors / scales).T))
    return found


def _exchanged(
    comm: Comm, X: Array, cuts: Sequence[int], axis: int, sizes: Sequence[int], joined: int
) -> Array:
    """Send rank r the part of X from cuts[r] to cuts[r + 1] on `axis`. What comes, of these sizes, is `joined`."""
    parts = np.split(X, cuts[1:-1], axis)
    shapes = [
        (*parts[comm.rank].shape[:joined], size, *parts[comm.rank].shape[joined + 1 :]) for size in sizes
    ]
    out, back = [part.size for part in parts], [math.prod(shape) for shape in shapes]
    sent, received = np.empty(sum(out), X.dtype), np.empty(sum(back), X.dtype)
    for part, room in zip(parts, np.split(sent, np.cumsum(out)[:-1]), strict=True):
        room.reshape(part.shape)[:] = part
    comm.Alltoallv([sent, out], [received, back])
    parts = np.split(received, np.cumsum(back)[:-1])
    return np.concatenate([part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)], joined)


def _moved(X: Array, before: Layout, after: Layout) -> Array:
    """Functions, one to a row, with their entries split over the ranks anew."""
    if before.offsets == after.offsets:
        return X
    cuts = np.clip(after.offsets, before.start, before.stop) - before.start
    return _exchanged(before.comm, X, cuts, 1, np.diff(np.clip(before.offsets, after.start, after.stop)), 1)


class SeparableSolver(Resource):
    """Ranks take whole planes to transform the later axes, and then whole lines along the first."""

    reuse_gain, serves_transpose, batch = 0.0, True, 1

    def __init__(
        self,
        axes: list[tuple[Array, Array, Array]],
        masses: Array | None,
        layout: Layout,
        statistics: SolverStatistics,
    ) -> None:
        super().__init__()
        values, self._vectors, self._inverses = zip(*axes, strict=True)
        self._masses, self._layout, self._statistics = masses, layout, statistics
        self._shape = tuple(map(len, values))
        plane = layout.n // self._shape[0]
        self._planes, self._lines = (Layout.even(count, layout.comm) for count in (self._shape[0], plane))
        self._slab = Layout(layout.comm, tuple(plane * offset for offset in self._planes.offsets))
        self._values = np.add.outer(values[0], reduce(np.add.outer, values[1:]).ravel()[self._lines.rows])
        self._slowest = sum(each[-1] for each in values)
        self._matrices: dict[tuple[bool, bool, type], list[Array]] = {}

    @classmethod
    def of(
        cls,
        A: Matrix,
        E: Matrix | None,
        layout: Layout,
        grid: TensorGrid,
        statistics: SolverStatistics,
        worst: float = _EXACT,
    ) -> SeparableSolver | None:
        """The solver, if the lines through the first node suit it. Only a solve can show that the others do."""
        masses = np.ones(layout.local) if E is None else diagonal_of(E, layout)
        if layout.any((masses <= 0).any()):
            return None
        axes = on_root(layout.comm, _diagonalised, _bands(A, masses, layout, grid.shape), worst)
        return None if axes is None else cls(axes, None if E is None else masses, layout, statistics)

    def set_up(self, shifts: list[complex], transposed: bool, width: int) -> list[SeparableSolve]:
        self._statistics.ksp, self._statistics.pc = "preonly", "fast diagonalisation"
        self._statistics.setups += len(shifts)
        return [SeparableSolve(self, shift) for shift in shifts]

    def resolvent(self, shift: complex) -> Array:
        """1 / (shift - λ) at this rank's eigenvalues."""
        with np.errstate(all="ignore"):
            factors = 1 / (shift - self._values)
        if self._layout.any(not np.isfinite(factors).all()):
            raise SolveFailure("the matrix is singular")
        return factors

    def _transforms(self, forward: bool, transposed: bool, kind: type) -> list[Array]:
        if (key := (forward, transposed, kind)) not in self._matrices:
            matrices = self._inverses if forward != transposed else self._vectors
            self._matrices[key] = [np.ascontiguousarray(V.T if transposed else V, kind) for V in matrices]
        return self._matrices[key]

    def _across(self, X: Array, matrices: list[Array]) -> Array:
        """Transform all axes but the first of X[function, plane, place]."""
        shape = X.shape
        for axis, V in enumerate(matrices[1:-1], 1):
            X = V @ X.reshape(-1, len(V), math.prod(self._shape[axis + 1 :]))
        return (X.reshape(-1, self._shape[-1]) @ matrices[-1].T).reshape(shape)

    def _regrouped(self, X: Array, to_lines: bool) -> Array:
        if self._layout.comm.size == 1:
            return X
        new, old = (self._lines, self._planes) if to_lines else (self._planes, self._lines)
        return _exchanged(self._layout.comm, X, new.offsets, 1 + to_lines, np.diff(old.offsets), 2 - to_lines)

    def apply(self, function: Diagonal, block: Array, transposed: bool, kind: type = np.float64) -> Array:
        """Take E⁻¹ block to modes, apply a function there that is complex only if the block is, and return."""
        into, back = (self._transforms(forward, transposed, kind) for forward in (True, False))
        parts = (np.real, np.imag) if np.iscomplexobj(block) else (np.real,)
        result = np.empty(block.shape, np.result_type(block, float), order="F")
        stride = 2 * max(CACHED * self._layout.comm.size // self._layout.n, 1)
        for columns in (slice(*pair) for pair in pairwise(range(0, block.shape[1] + stride, stride))):
            rows = block.T[columns] if transposed or self._masses is None else block.T[columns] / self._masses
            modes = [self._to_modes(np.ascontiguousarray(part(rows), kind), into) for part in parts]
            scaled = function(modes[0] if len(modes) == 1 else modes[0] + 1j * modes[1], columns)
            for part in parts:
                part(result.T[columns])[:] = self._from_modes(part(scaled), back)
        if transposed and self._masses is not None:
            result /= self._masses[:, None]
        return result

    def solve_pairs(self, shift: complex, rates: Array, block: Array, transposed: bool) -> Array:
        """In single precision: (shift E - A) [x, y] + rate E [y, -x] = [f, g], for each rate and pair of columns."""
        unit = abs(shift - self._slowest) + np.abs(rates).min()  # keeps the numbers near 1
        gaps = ((shift - self._values) / unit).astype(np.complex64 if shift.imag else np.float32)
        squares, rates = gaps * gaps, (rates / unit).astype(np.float32)

        def inverse(modes: Array, columns: slice) -> Array:
            for f, g, rate in zip(modes[0::2], modes[1::2], rates[columns.start // 2 :], strict=False):
                scale = 1 / (squares + rate * rate)
                f[:], g[:] = (gaps * f - rate * g) * scale, (gaps * g + rate * f) * scale
            return modes

        result = self.apply(inverse, block, transposed, np.float32)
        result /= unit
        return result

    def _to_modes(self, rows: Array, matrices: list[Array]) -> Array:
        X = _moved(rows, self._layout, self._slab).reshape(len(rows), self._planes.local, self._lines.n)
        return matrices[0] @ self._regrouped(self._across(X, matrices), True)

    def _from_modes(self, modes: Array, matrices: list[Array]) -> Array:
        X = self._across(self._regrouped(matrices[0] @ np.ascontiguousarray(modes), False), matrices)
        return _moved(X.reshape(len(X), self._slab.local), self._slab, self._layout)


class SeparableSolve(Resource):
    def __init__(self, solver: SeparableSolver, shift: complex) -> None:
        super().__init__()
        self._solver, self._factors = solver, solver.resolvent(shift)

    def solve(self, rhs: Array, transposed: bool, rtol: float = 0.0) -> Array:
        rhs = rhs.astype(np.result_type(rhs, self._factors), copy=False)
        return self._solver.apply(
            lambda modes, _: np.multiply(modes, self._factors, out=modes), rhs, transposed
        )

    precondition = solve
