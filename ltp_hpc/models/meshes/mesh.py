"""A mesh of triangles or tetrahedra with named groups, and its uniform refinement."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass

import numpy as np

from ltp_hpc.linalg.layout import Array

# A simplex with 2, 3 or 4 corners splits into these; "01" is the midpoint of corners 0 and 1.
_CHILDREN = {
    2: "00 01, 01 11",
    3: "00 01 02, 01 11 12, 02 12 22, 01 12 02",
    4: "00 01 02 03, 01 11 12 13, 02 12 22 23, 03 13 23 33,"
    "01 02 03 13, 01 02 12 13, 02 03 13 23, 02 12 13 23",
}
_DIAGONAL_ORDERS = np.array([[0, 1, 2, 3], [0, 2, 1, 3], [0, 1, 3, 2]])


def children(corners: int) -> Array:
    """For each child of a simplex and each of its corners, the two corners that it lies halfway between."""
    return np.array(
        [[list(map(int, pair)) for pair in child.split()] for child in _CHILDREN[corners].split(",")]
    )


def measures(corners: Array) -> Array:
    """The length, area or volume of each simplex, given as (simplex, corner, coordinate)."""
    edges = corners[:, 1:] - corners[:, :1]
    if edges.shape[1] == edges.shape[2]:
        return np.abs(np.linalg.det(edges)) / math.factorial(edges.shape[1])
    if edges.shape[1] == 2:
        return np.linalg.norm(np.cross(edges[:, 0], edges[:, 1]), axis=1) / 2
    return np.linalg.norm(edges[:, 0], axis=1)


def distinct(simplices: Array) -> tuple[Array, Array]:
    """The different simplices, whatever the order of their corners, and which of them each given one is."""
    simplices = np.sort(simplices, axis=1)
    order = np.lexsort(simplices.T[::-1])
    simplices = simplices[order]
    new = np.append(True, (simplices[1:] != simplices[:-1]).any(axis=1))[: len(order)]
    which = np.empty(len(order), np.int64)
    which[order] = np.cumsum(new) - 1
    return simplices[new], which


def faces_of(cells: Array) -> Array:
    """All facets of all cells. An inner one comes twice."""
    corners = cells.shape[1]
    return cells[:, list(itertools.combinations(range(corners), corners - 1))].reshape(-1, corners - 1)


@dataclass(frozen=True, eq=False)
class Mesh:
    """`facets` holds the boundary, marked by `outer`, and any inner facets that are in a group.

    `regions` maps a name to indices into `cells`, and `surfaces` to indices into `facets`.
    """

    points: Array
    cells: Array
    facets: Array
    outer: Array
    regions: dict[str, Array]
    surfaces: dict[str, Array]

    @property
    def dimension(self) -> int:
        return self.points.shape[1]

    @property
    def bounds(self) -> Array:
        return np.column_stack([self.points.min(axis=0), self.points.max(axis=0)])

    def refined(self) -> Mesh:
        """Every edge halved. scikit-fem's own refinement would lose the surfaces of a tetrahedral mesh."""
        n, cells = len(self.points), self.cells
        if self.dimension == 3:
            # The inner octahedron is cut along 02-13: make that the shortest of its three diagonals.
            signs = np.array([1, -1, 1, -1])[_DIAGONAL_ORDERS]
            shortest = np.linalg.norm(signs @ self.points[cells], axis=2).argmin(axis=1)
            cells = np.take_along_axis(cells, _DIAGONAL_ORDERS[shortest], axis=1)

        def child_keys(simplices: Array) -> Array:
            corners = simplices.shape[1]
            first, second = (simplices[:, end] for end in np.moveaxis(children(corners), 2, 0))
            return (np.minimum(first, second) * n + np.maximum(first, second)).reshape(-1, corners)

        def inherited(groups: dict[str, Array], count: int) -> dict[str, Array]:
            return {
                name: (count * group[:, None] + np.arange(count)).ravel() for name, group in groups.items()
            }

        keys, nodes = np.unique(child_keys(cells).ravel(), return_inverse=True)
        return Mesh(
            (self.points[keys // n] + self.points[keys % n]) / 2,
            nodes.reshape(-1, self.dimension + 1),
            np.searchsorted(keys, child_keys(self.facets)),
            np.repeat(self.outer, 2 ** (self.dimension - 1)),
            inherited(self.regions, 2**self.dimension),
            inherited(self.surfaces, 2 ** (self.dimension - 1)),
        )
