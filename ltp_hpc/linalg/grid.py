"""Tensor-product grids, and the interpolation between their multigrid levels."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ltp_hpc.linalg.layout import Array, Layout, Matrix


@dataclass(frozen=True, eq=False)
class Axis:
    """The coordinates of the unknowns on one axis, and of the walls that are held at zero, if any."""

    nodes: Array
    zero_below: float | None = None
    zero_above: float | None = None

    def coarse(self) -> Axis:
        nodes = self.nodes[1::2] if len(self.nodes) > 3 else self.nodes
        return Axis(nodes, self.zero_below, self.zero_above)

    def weights(self, points: Array) -> tuple[Array, Array]:
        """Two nodes and two linear weights for each point. Past a free end, the end's value holds."""
        below = [] if self.zero_below is None else [self.zero_below]
        above = [] if self.zero_above is None else [self.zero_above]
        knots = np.concatenate([below, self.nodes, above])
        position = np.interp(points, knots, np.arange(len(knots), dtype=float)) - len(below)
        left = np.floor(position).astype(np.int64)
        nodes = np.stack([left, left + 1], axis=1)
        weights = np.stack([left + 1 - position, position - left], axis=1)
        inside = (nodes >= 0) & (nodes < len(self.nodes))
        return np.clip(nodes, 0, len(self.nodes) - 1), weights * inside


@dataclass(frozen=True, eq=False)
class TensorGrid:
    """Unknowns on a product of axes, numbered with the last axis fastest."""

    axes: tuple[Axis, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(axis.nodes) for axis in self.axes)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def coarse(self) -> TensorGrid:
        return TensorGrid(tuple(axis.coarse() for axis in self.axes))

    def prolongation(self, layout: Layout) -> Matrix:
        """This rank's rows of the multilinear interpolation from the coarse grid."""
        factors = []
        for axis in self.axes:
            coarse = axis.coarse()
            nodes, weights = coarse.weights(axis.nodes)
            rows = np.repeat(np.arange(len(axis.nodes)), 2)
            shape = (len(axis.nodes), len(coarse.nodes))
            factors.append(sp.csr_matrix((weights.ravel(), (rows, nodes.ravel())), shape=shape))
            factors[-1].eliminate_zeros()
        # Only the planes that hold this rank's rows are built.
        plane = self.size // self.shape[0]
        first, last = layout.start // plane, -(-layout.stop // plane)
        rest = sp.identity(1, format="csr")
        for factor in factors[1:]:
            rest = sp.kron(rest, factor, format="coo")
        planes = sp.kron(factors[0][first:last], rest, format="coo").tocsr()
        return planes[layout.start - first * plane : layout.stop - first * plane]
