"""What the numerical range of a sparse A(t) shows with no time step: stability, and how fast modes can be."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ltp_hpc.errors import NumericalError
from ltp_hpc.linalg.layout import Array, Layout, Matrix
from ltp_hpc.linalg.pencil import SparsePencil
from ltp_hpc.linalg.petsc import Operator, diagonal_of, row_sizes
from ltp_hpc.linalg.rightmost import check_stability
from ltp_hpc.systems.sparse import SparseSystem

_ROUNDING = 1e-13
_CORNERS_PER_HARMONIC = 12
_MOST_SOLVED_CORNERS = 24
_MARGIN = 1.01  # corners pushed out by this need only be semidefinite
_TILTS = np.geomspace(1e-3, 1e3, 13)
_POWER_STEPS = 30


def _transposed(rows: Matrix, layout: Layout) -> Matrix:
    entries = sp.coo_matrix(rows)
    columns = entries.row.astype(np.int64) + layout.start
    return layout.assemble(entries.col.astype(np.int64), columns, entries.data, layout.n)


def _negligible(rows: Matrix, beside: Matrix, layout: Layout) -> bool:
    return not layout.any((row_sizes(rows) > _ROUNDING * row_sizes(beside)).any())


def _discs_lie_left(rows: Matrix, layout: Layout) -> bool:
    """Whether Gershgorin's discs prove a symmetric matrix negative semidefinite."""
    return not layout.any((row_sizes(rows) > -2 * (1 + _ROUNDING) * diagonal_of(rows, layout)).any())


class NumericalRange:
    """The symmetric and skew parts of a system's A(t)."""

    def __init__(self, system: SparseSystem, solver: str) -> None:
        self.system, self.layout, self._solver = system, system.layout, solver
        self._symmetric = [(X + _transposed(X, self.layout)) / 2 for X in system.A.parts]
        self._masses = np.ones(self.layout.local)
        if system.E is not None:
            # The diagonal stands for E where it has weight, as in finite elements.
            diagonal, sizes = np.abs(diagonal_of(system.E, self.layout)), row_sizes(system.E)
            self._masses = np.where(8 * diagonal > sizes, diagonal, sizes)

    def _corner_weights(self) -> Array:
        """Weights of the terms, a row for each corner of a polytope that holds A(t) for all t.

        Smoothing with a positive kernel is a convex combination of samples. So samples of the function that
        smoothing turns into A are such corners. Korovkin's kernel changes the low harmonics least.
        """
        basis = self.system.A.basis
        count = _CORNERS_PER_HARMONIC * basis.harmonics
        window = np.sin(np.linspace(0, np.pi, count - basis.harmonics + 2)[1:-1])
        kernel = np.correlate(window, window, "full")[len(window) - 1 :] / (window @ window)
        gains = np.array([_MARGIN / kernel[abs(term)] if term else 1.0 for term in basis.terms])
        return np.array([gains * basis.weights(2 * np.pi * j / count) for j in range(count)])

    def _corners(self, parts: list[Matrix]) -> Iterator[Matrix]:
        for weights in self._corner_weights():
            yield sum((w * X for w, X in zip(weights[1:], parts[1:], strict=True)), parts[0])

    def _is_negative_definite(self, rows: Matrix) -> bool:
        with SparsePencil(self.layout, rows, solver=self._solver, grid=self.system.grid) as pencil:
            try:
                check_stability(pencil)
            except NumericalError:
                return False
        return True

    def proves_decay(self) -> bool:
        """Whether E is positive definite and A(t) + A(t)ᵀ always negative definite, so that xᵀE x falls."""
        layout, E, (mean, *terms) = self.layout, self.system.E, self._symmetric
        if layout.any((diagonal_of(mean, layout) >= 0).any()):
            return False
        if E is not None and not (
            _negligible(E - _transposed(E, layout), E, layout)
            and (_discs_lie_left(-E, layout) or self._is_negative_definite(-E))
        ):
            return False
        if not all(_negligible(term, mean, layout) for term in terms):
            solved = 0
            for corner in self._corners(self._symmetric):
                if not _discs_lie_left(corner, layout):
                    solved += 1
                    if solved > _MOST_SOLVED_CORNERS or not self._is_negative_definite(corner):
                        return False
        return self._is_negative_definite(mean)

    @cached_property
    def _edges(self) -> tuple[Array, float]:
        """Gershgorin's bounds on Re z + θ |Im z| for θ = 0 and each tilt; and a bound on |λ|."""
        layout, parts = self.layout, self.system.A.parts
        skew = [X - S for X, S in zip(parts, self._symmetric, strict=True)]
        edges = np.full((1 + len(_TILTS), layout.local), -np.inf)
        for S, K in zip(self._corners(self._symmetric), self._corners(skew), strict=True):
            diagonal, both = diagonal_of(S, layout), sp.csr_matrix(S + 1j * K)
            real, imaginary = both.data.real**2, both.data.imag**2
            for edge, tilt in zip(edges, (0.0, *_TILTS), strict=True):
                both.data = np.sqrt(real + tilt**2 * imaginary)
                sizes = (1 - _ROUNDING) * row_sizes(both) + diagonal - np.abs(diagonal)
                np.maximum(edge, sizes / self._masses, out=edge)
        # The Perron root of |A| is blind to a bad scaling of the states, which inflates the discs.
        absolute = sum(abs(X) for X in parts)
        vector, logarithms = np.ones((layout.local, 1)), []
        with Operator(sp.csr_matrix(absolute), layout) as operator:
            for _ in range(_POWER_STEPS):
                vector = operator(vector) / self._masses[:, None] + self.system.omega * vector
                logarithms.append(np.log(size := layout.max(vector.max(initial=0.0))))
                vector /= size
        return layout.max(edges.max(axis=1, initial=-np.inf)), float(np.exp(np.mean(logarithms[-20:])))

    def reach(self, line: float) -> tuple[float, float]:
        """About the fastest growth beyond `line`, and the highest frequency, of any motion right of it."""
        edges, radius = self._edges
        growth = min(edges[0], radius) - line
        frequency = min(((edges[1:] - line) / _TILTS).min(), radius)
        return max(growth, 0.0), max(frequency, 0.0)
