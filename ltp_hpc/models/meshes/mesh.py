"""A mesh of cells of any shapes, with named groups."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from ltp_hpc.linalg.layout import Array
from ltp_hpc.linalg.sharing import distinct_rows
from ltp_hpc.models.meshes.shapes import by_shape, corner_counts, joined


def distinct(elements: Array, dimension: int) -> tuple[Array, Array]:
    """The different elements, whatever the order of their corners, and which of them each given one is."""
    counts = corner_counts(elements)
    keys = np.sort(elements, axis=1)
    for size in range(2, elements.shape[1]):
        short = np.flatnonzero(counts == size)
        keys[short, :size] = np.sort(elements[short, :size], axis=1)
        keys[short, size:] = keys[short, size - 1 : size]
    first, which = distinct_rows(keys)
    found = keys[first]
    ordered = counts[first] > dimension + 1  # only a simplex is the same in any order
    found[ordered] = elements[first[ordered]]
    return found, which


def faces_of(cells: Array, dimension: int) -> Array:
    """All facets of all cells. An inner one comes twice."""
    return joined([nodes[:, face] for shape, _, nodes in by_shape(cells, dimension) for face in shape.faces])


@dataclass(frozen=True, eq=False)
class Mesh:
    """`facets` holds the boundary, marked by `outer`, and any inner facets that are in a group.

    `regions` maps a name to indices into `cells`, and `surfaces` to indices into `facets`. `materials` are the
    regions to which the mesh's file gives a material.
    """

    points: Array
    cells: Array
    facets: Array
    outer: Array
    regions: dict[str, Array]
    surfaces: dict[str, Array]
    materials: tuple[str, ...] = ()
    doubts: dict[str, str] = field(default_factory=dict)  # as in a `Listing`

    @property
    def dimension(self) -> int:
        return self.points.shape[1]

    @property
    def bounds(self) -> Array:
        return np.column_stack([self.points.min(axis=0), self.points.max(axis=0)])
