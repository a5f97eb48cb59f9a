"""Large systems, of which each rank holds only its own rows."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from operator import itemgetter

import numpy as np
import scipy.sparse as sp

from ltp_hpc.linalg.grid import TensorGrid
from ltp_hpc.linalg.layout import Array, Layout, Matrix, to_dense
from ltp_hpc.linalg.parallel import Comm, on_root
from ltp_hpc.linalg.petsc import row_sizes
from ltp_hpc.systems.basis import Basis, TermBasis
from ltp_hpc.systems.deflation import Deflation
from ltp_hpc.systems.dense import DenseSystem
from ltp_hpc.systems.explicit import divided_by_mass, eliminated
from ltp_hpc.systems.periodic import PeriodicMatrix, Timed, frequency


@dataclass(frozen=True, eq=False)
class Port:
    """B(t) or C(t)ᵀ: n rows, and `width` columns for the inputs or outputs.

    `parts` holds this rank's rows, dense or CSC, with part j of the basis in columns j·width onwards.
    """

    layout: Layout
    parts: Matrix
    basis: Basis
    period: float | None = None

    @classmethod
    def from_dense(cls, matrix: PeriodicMatrix, layout: Layout) -> Port:
        basis = TermBasis.complete(matrix.harmonics)
        return cls(layout, np.hstack(list(basis.split(matrix)))[layout.rows], basis, matrix.period)

    @property
    def width(self) -> int:
        return self.parts.shape[1] // self.basis.count

    @property
    def harmonics(self) -> int:
        return self.basis.harmonics

    def __call__(self, t: float) -> Array:
        """This rank's rows at time t, dense."""
        weights = self.basis.weights(frequency(self.period) * t)
        return self.parts @ np.kron(weights[:, None], np.eye(self.width))

    def scales(self) -> Array:
        """For each column of `parts`, the factor that gives it its weight in the lift."""
        return np.repeat(self.basis.scales(), self.width)

    def expand(self, rows: Array) -> PeriodicMatrix:
        """The periodic matrix Vᵀ B(t), given the small product Vᵀ `parts`."""
        parts = rows.reshape(len(rows), self.basis.count, self.width).transpose(1, 0, 2)
        return self.basis.expand(parts, self.period)

    def project(self, V: Array) -> PeriodicMatrix:
        """Vᵀ B(t) for a real tall block V, on every rank."""
        rows, parts = self._support
        return self.expand(self.layout.inner(parts, V[rows]).T)

    @cached_property
    def _support(self) -> tuple[Array, Matrix]:
        """The rows that are not zero, and the parts in them, dense if that is the faster."""
        if not sp.issparse(self.parts):
            return slice(None), self.parts
        rows = np.unique(self.parts.indices)
        parts = self.parts[rows]
        return rows, parts.toarray() if parts.nnz > 0.15 * np.prod(parts.shape) else parts

    def correlate(self, other: PeriodicMatrix) -> Array:
        """This rank's rows of the mean of B(t) X(t)ᵀ, for a small X with as many columns."""
        return self.parts @ self.basis.correlate(other.T).reshape(self.parts.shape[1], -1)

    def local(self) -> PeriodicMatrix:
        """This rank's rows as dense Fourier coefficients. Its size is n times the number of parts."""
        return self.expand(to_dense(self.parts))


@dataclass(frozen=True, eq=False)
class StateMatrix:
    """A sparse A(t). `parts` holds this rank's CSR rows of each term; the first is the mean."""

    parts: tuple[Matrix, ...]
    basis: TermBasis
    period: float | None = None

    @property
    def harmonics(self) -> int:
        return self.basis.harmonics

    @property
    def mean(self) -> Matrix:
        return self.parts[0]

    def __call__(self, t: float) -> Matrix:
        """This rank's rows at time t."""
        weights = self.basis.weights(frequency(self.period) * t)
        return sum(
            (weight * part for weight, part in zip(weights[1:], self.parts[1:], strict=True)), self.mean
        )


@dataclass(frozen=True, eq=False)
class Minorants:
    """What the making of a model proves, as this rank's rows: that E - `mass` and `excess` are semidefinite.

    `mass` is diagonal, and A + `excess` is a simpler diffusion, whose decay is easier to prove.
    """

    excess: Matrix
    mass: Matrix


@dataclass(frozen=True)
class Pairs:
    """Says that the states are the displacement and the velocity of each unknown of a `Structure` in turn."""

    rayleigh: tuple[float, float]


@dataclass(frozen=True, eq=False)
class SparseSystem(Timed):
    """E x' = A(t) x + B(t) u, y = C(t) x, with C held transposed. `grid` allows geometric multigrid."""

    layout: Layout
    A: StateMatrix
    B: Port
    Ct: Port
    E: Matrix | None = None
    grid: TensorGrid | None = None
    minorants: Minorants | None = None
    pairs: Pairs | None = None
    deflation: Deflation | None = None

    @classmethod
    def from_dense(cls, system: DenseSystem, comm: Comm) -> SparseSystem:
        layout = Layout.even(system.n, comm)
        basis = TermBasis.complete(system.A.harmonics)
        parts = tuple(sp.csr_matrix(part[layout.rows]) for part in basis.split(system.A))
        A = StateMatrix(parts, basis, system.period)
        return cls(layout, A, Port.from_dense(system.B, layout), Port.from_dense(system.C.T, layout))

    @property
    def n(self) -> int:
        return self.layout.n

    @property
    def inputs(self) -> int:
        return self.B.width

    @property
    def outputs(self) -> int:
        return self.Ct.width

    @property
    def harmonics(self) -> int:
        return max(self.A.harmonics, self.B.harmonics, self.Ct.harmonics)

    @cached_property
    def algebraic(self) -> int:
        """The number of zero rows of E. Collective."""
        return 0 if self.E is None else int(self.layout.sum(np.count_nonzero(row_sizes(self.E) == 0)))

    def matrices(self) -> list[Matrix]:
        """This rank's rows of everything: the terms of A, then B, Cᵀ and any E and minorants."""
        known = [] if self.minorants is None else [self.minorants.excess, self.minorants.mass]
        return [*self.A.parts, self.B.parts, self.Ct.parts, *([] if self.E is None else [self.E]), *known]

    def mapped(self, layout: Layout, move: Callable[[Matrix], Matrix]) -> SparseSystem:
        """The system on another layout, with `move` applied to each matrix in turn."""
        return SparseSystem(
            layout,
            replace(self.A, parts=tuple(move(part) for part in self.A.parts)),
            replace(self.B, layout=layout, parts=move(self.B.parts)),
            replace(self.Ct, layout=layout, parts=move(self.Ct.parts)),
            None if self.E is None else move(self.E),
            self.grid,
            self.minorants and Minorants(move(self.minorants.excess), move(self.minorants.mass)),
            self.pairs,
            self.deflation and self.deflation.mapped(move),
        )

    def retimed(self, period: float | None) -> SparseSystem:
        return replace(
            self, **{name: replace(getattr(self, name), period=period) for name in ("A", "B", "Ct")}
        )

    def gathered(self) -> SparseSystem:
        """The whole system on rank 0; its matrices are None elsewhere. Not for the large-scale path."""
        return self.mapped(Layout.serial(self.n), self.layout.gather)

    def dense(self) -> DenseSystem:
        """The system on every rank, with E divided out, and any algebraic states eliminated. Only for small n."""
        return self.explicit(turn=False)[0]

    def explicit(self, turn: bool) -> tuple[DenseSystem, Array | None]:
        """The same, as `divided_by_mass` gives it."""
        return on_root(self.layout.comm, _explicit, self.gathered(), turn)


def _explicit(system: SparseSystem, turn: bool) -> tuple[DenseSystem, Array | None]:
    parts, B, Ct, E, noise = list(system.A.parts), system.B, system.Ct, system.E, 0.0
    if system.algebraic:
        parts, into, out_of, E, noise = eliminated(parts, B.parts, Ct.parts, E)
        B, Ct = replace(B, parts=into), replace(Ct, parts=out_of)
    A = system.A.basis.expand(np.array([to_dense(part) for part in parts]), system.period)
    if deflation := system.deflation:
        if system.algebraic:
            assert system.E is not None
            rows, columns = (np.ravel(abs(system.E).sum(axis=axis)) > 0 for axis in (1, 0))
            deflation = deflation.mapped(*(itemgetter(X) for X in (columns, rows, rows, columns)))
        A, noise = A + deflation.change(), noise + deflation.rounding()
    dense = DenseSystem(A, B.local(), Ct.local().T, noise)
    return (dense, None) if E is None else divided_by_mass(dense, E, turn and not system.algebraic)
