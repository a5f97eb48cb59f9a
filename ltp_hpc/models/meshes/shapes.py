"""The shapes of cells and facets, each with its lowest-order isoparametric element.

Elements of one dimension share an array, a row of corners for each. A short row repeats its last corner.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from ltp_hpc.linalg.layout import Array

_IMAGINARY_STEP = 1e-30  # gives derivatives that are exact to rounding
_APEX = 1e-12  # within this of a pyramid's apex, its rational term is rounded off


class Rule(NamedTuple):
    """A quadrature: weights, and the hat functions and their gradients as (point, corner, axis).

    On a simplex the gradients are constant, and are given at one point.
    """

    weights: Array
    values: Array
    gradients: Array


def _digits(text: str) -> list[list[int]]:
    return [list(map(int, word)) for word in text.split()]


@dataclass(frozen=True, eq=False)
class Shape:
    """Corners are numbered as by Gmsh, VTK and Abaqus, and faces as by Abaqus. `name` is meshio's."""

    name: str
    corner_text: str  # the coordinates of each corner
    product_text: (
        str  # the axes of each product of coordinates that the element holds beside linear functions
    )
    face_text: str
    mirror_text: str  # the order of the corners that turns it inside out

    @cached_property
    def corners(self) -> Array:
        return np.array(_digits(self.corner_text), float)

    @cached_property
    def faces(self) -> list[list[int]]:
        return _digits(self.face_text)

    @cached_property
    def edges(self) -> Array:
        rings = self.faces if self.dimension == 3 else [list(range(self.size))]
        return np.unique([sorted((ring[j - 1], end)) for ring in rings for j, end in enumerate(ring)], axis=0)

    @property
    def mirror(self) -> list[int]:
        return _digits(self.mirror_text)[0]

    @property
    def size(self) -> int:
        return len(self.corners)

    @property
    def dimension(self) -> int:
        return self.corners.shape[1]

    @property
    def is_simplex(self) -> bool:
        return not self.product_text

    def _terms(self, places: Array) -> Array:
        products = [places[..., axes].prod(axis=-1) for axes in _digits(self.product_text)]
        if self is PYRAMID:  # Bedrosian's term, which is linear on the four triangles
            height = 1 - places[..., 2]
            products = [products[0] * height / (height**2 + _APEX**2)]
        return np.stack([np.ones(places.shape[:-1]), *np.moveaxis(places, -1, 0), *products], axis=-1)

    @cached_property
    def _coefficients(self) -> Array:
        return np.linalg.inv(self._terms(self.corners)).round()

    def values(self, places: Array) -> Array:
        """The hat functions at places of the reference shape, as (place, corner)."""
        return self._terms(places) @ self._coefficients

    def gradients(self, places: Array) -> Array:
        steps = places[:, None] + 1j * _IMAGINARY_STEP * np.eye(self.dimension)
        return (self._terms(steps).imag / _IMAGINARY_STEP @ self._coefficients).transpose(0, 2, 1)

    @cached_property
    def _heights(self) -> Array:
        """For each face, the linear function that is 0 on it and 1 at the farthest corner."""
        lifted = np.column_stack([np.ones(self.size), self.corners])
        planes = np.hstack([la.null_space(lifted[face]) for face in self.faces])
        heights = lifted @ planes
        return planes / heights[np.abs(heights).argmax(axis=0), range(len(self.faces))]

    def depths(self, places: Array) -> Array:
        """How far inside the reference shape each place is, as a share of its size. Outside, it is negative."""
        return (self._heights[0] + places @ self._heights[1:]).min(axis=1)


LINE = Shape("line", "0 1", "", "0 1", "10")
TRIANGLE = Shape("triangle", "00 10 01", "", "01 12 20", "102")
QUADRILATERAL = Shape("quad", "00 10 11 01", "01", "01 12 23 30", "0321")
TETRAHEDRON = Shape("tetra", "000 100 010 001", "", "012 031 132 230", "1023")
PYRAMID = Shape("pyramid", "000 100 110 010 001", "01", "0123 041 142 243 340", "03214")
WEDGE = Shape("wedge", "000 100 010 001 101 011", "02 12", "012 354 0341 1452 2530", "345012")
HEXAHEDRON = Shape(
    "hexahedron",
    "000 100 110 010 001 101 111 011",
    "01 02 12 012",
    "0123 4765 0451 1562 2673 3740",
    "45670123",
)
SHAPES = {
    (shape.dimension, shape.size): shape
    for shape in (LINE, TRIANGLE, QUADRILATERAL, TETRAHEDRON, PYRAMID, WEDGE, HEXAHEDRON)
}


def _quadrature(shape: Shape, order: int) -> tuple[Array, Array]:
    """Places as columns, and weights. scikit-fem's own rule for wedges covers only half of one."""
    from skfem import refdom
    from skfem.quadrature import get_quadrature

    if shape is WEDGE:
        (base, base_weights), (levels, weights) = _quadrature(TRIANGLE, order), _quadrature(LINE, order)
        places = np.vstack([np.repeat(base, len(weights), axis=1), np.tile(levels, len(base_weights))])
        return places, np.kron(base_weights, weights)
    if shape is PYRAMID:  # a cube whose top shrinks to a point
        places, weights = _quadrature(HEXAHEDRON, order + 2)
        height = 1 - places[2]
        return np.vstack([places[:2] * height, places[2]]), weights * height**2
    names = {LINE: "Line", TRIANGLE: "Tri", QUADRILATERAL: "Quad", TETRAHEDRON: "Tet", HEXAHEDRON: "Hex"}
    return get_quadrature(getattr(refdom, "Ref" + names[shape]), order)


@cache
def rule(shape: Shape, order: int = 2) -> Rule:
    """A quadrature of this order. The default is exact for the mass matrix of an undistorted element."""
    places, weights = _quadrature(shape, order)
    return Rule(weights, shape.values(places.T), shape.gradients(places.T[: 1 if shape.is_simplex else None]))


@cache
def children(shape: Shape) -> list[tuple[Shape, Array]]:
    """The pieces that halving each edge leaves, as weights (piece, its corner, the parent's corner) by shape."""
    triangles = "00 01 02, 01 11 12, 02 12 22, 01 12 02"  # "01" is halfway between corners 0 and 1
    texts = {
        TRIANGLE: triangles,
        TETRAHEDRON: "00 01 02 03, 01 11 12 13, 02 12 22 23, 03 13 23 33,"
        "01 02 03 13, 01 02 12 13, 02 03 13 23, 02 12 13 23",
    }
    at_corners = [[[i, j] for j in range(shape.size)] for i in range(shape.size)]
    pieces = [_digits(text) for text in texts[shape].split(",")] if shape in texts else at_corners
    if shape is PYRAMID:
        between = "04 34 24 14 02, 01 04 14 02, 12 14 24 02, 23 24 34 02, 03 34 04 02"
        pieces += map(_digits, between.split(","))
    if shape is WEDGE:
        layers = [[0, 0], [0, 3]], [[0, 3], [3, 3]]
        bases = [np.array(_digits(text)) for text in triangles.split(",")]
        pieces = [[*(base + low), *(base + high)] for base in bases for low, high in layers]
    found = []
    for size in sorted({len(piece) for piece in pieces}):
        pairs = np.array([piece for piece in pieces if len(piece) == size])
        found.append(
            (SHAPES[shape.dimension, size], shape.values(shape.corners[pairs].mean(axis=2)).round(9))
        )
    return found


def corner_counts(elements: Array) -> Array:
    return 1 + np.count_nonzero(elements[:, 1:] != elements[:, :-1], axis=1)


def by_shape(elements: Array, dimension: int, most: int = 1 << 14) -> Iterator[tuple[Shape, Array, Array]]:
    """A shape, the indices of at most so many elements of it, and their corners."""
    counts = corner_counts(elements)
    for size in np.flatnonzero(np.bincount(counts)):
        indices = np.flatnonzero(counts == size)
        for first in range(0, len(indices), most):
            some = indices[first : first + most]
            yield SHAPES[dimension, size], some, elements[some, :size]


def padded(elements: Array, width: int) -> Array:
    return elements[:, np.minimum(np.arange(width), elements.shape[1] - 1)]


def joined(blocks: list[Array]) -> Array:
    """One array for elements of several shapes."""
    width = max((block.shape[1] for block in blocks if len(block)), default=1)
    return np.concatenate([np.zeros((0, width), np.int64), *(padded(block, width) for block in blocks)])


def jacobians(corners: Array, gradients: Array) -> Array:
    """Of elements (element, corner, coordinate), as (element, point, coordinate, axis of the reference shape)."""
    offsets = (corners - corners[:, :1]).transpose(0, 2, 1)
    return np.tensordot(offsets, gradients, (2, 1)).transpose(0, 2, 1, 3)


def determinants(J: Array) -> Array:
    """Signed for a cell. For a facet, the ratio of its length or area to that of the reference shape."""
    if J.shape[-1] == 1:
        return np.linalg.norm(J[..., 0], axis=-1)
    if J.shape[-2] == 2:
        return J[..., 0, 0] * J[..., 1, 1] - J[..., 0, 1] * J[..., 1, 0]
    normals = np.cross(J[..., 0], J[..., 1])
    return (
        np.linalg.norm(normals, axis=-1) if J.shape[-1] == 2 else np.einsum("...x,...x", normals, J[..., 2])
    )


def inverses(J: Array) -> Array:
    """By cofactors, so that a singular matrix gives infinities and spoils no other."""
    if J.shape[-1] == 2:
        adjugates = J[..., ::-1, ::-1].swapaxes(-1, -2) * [[1, -1], [-1, 1]]
    else:
        adjugates = np.stack([np.cross(J[..., j - 2], J[..., j - 1]) for j in range(3)], axis=-2)
    return adjugates / determinants(J)[..., None, None]


def volume_weights(corners: Array, quadrature: Rule) -> Array:
    """The length, area or volume that each point of the rule stands for in each element."""
    return np.abs(determinants(jacobians(corners, quadrature.gradients))) * quadrature.weights


def cell_sizes(points: Array, cells: Array) -> Array:
    """The edge of the reference shape that has each cell's volume."""
    sizes, dimension = np.empty(len(cells)), points.shape[1]
    for shape, indices, nodes in by_shape(cells, dimension):
        sizes[indices] = volume_weights(points[nodes], rule(shape)).sum(axis=1) / rule(shape).weights.sum()
    return sizes ** (1 / dimension)
