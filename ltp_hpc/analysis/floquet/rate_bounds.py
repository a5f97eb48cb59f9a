"""How fast the modes of a sparse A(t) can be, from its numerical range."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ltp_hpc.linalg.layout import Array
from ltp_hpc.linalg.petsc import Operator, diagonal_of, row_sizes, transposed_rows
from ltp_hpc.systems.sparse import SparseSystem

_ROUNDING = 1e-13
_TILTS = np.geomspace(1e-3, 1e3, 13)
_POWER_STEPS = 30


class NumericalRange:
    """The symmetric and skew parts of a system's A(t)."""

    def __init__(self, system: SparseSystem) -> None:
        self.system, self.layout = system, system.layout
        self._symmetric = [(X + transposed_rows(X, self.layout)) / 2 for X in system.A.parts]
        self._masses = np.ones(self.layout.local)
        if system.E is not None:
            # The diagonal stands for E where it has weight, as in finite elements.
            diagonal, sizes = np.abs(diagonal_of(system.E, self.layout)), row_sizes(system.E)
            self._masses = np.where(8 * diagonal > sizes, diagonal, np.where(sizes, sizes, np.inf))

    @cached_property
    def _edges(self) -> tuple[Array, float]:
        """Gershgorin's bounds on Re z + θ |Im z| for θ = 0 and each tilt; and a bound on |λ|."""
        layout, parts = self.layout, self.system.A.parts
        skew = [X - S for X, S in zip(parts, self._symmetric, strict=True)]
        edges = np.full((1 + len(_TILTS), layout.local), -np.inf)
        for S, K in zip(*map(self.system.A.basis.at_corners, (self._symmetric, skew)), strict=True):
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
