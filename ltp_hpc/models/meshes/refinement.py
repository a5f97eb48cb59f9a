"""Uniform refinement of a mesh of mixed shapes, which keeps its groups."""

from __future__ import annotations

from dataclasses import replace
from functools import cache

import numpy as np

from ltp_hpc.linalg.layout import Array
from ltp_hpc.models.meshes.mesh import Mesh, distinct
from ltp_hpc.models.meshes.shapes import TETRAHEDRON, Shape, by_shape, children, joined, padded

_DIAGONAL_ORDERS = np.array([[0, 1, 2, 3], [0, 2, 1, 3], [0, 1, 3, 2]])
_Block = tuple[Shape, Array, Array]


@cache
def _splitting(shape: Shape) -> tuple[list[list[int]], Array]:
    """The corners that each node of the split shape is the centre of, and the pieces as rows of those nodes."""
    centres: dict[tuple[int, ...], int] = {}
    pieces = [
        np.array(
            [[centres.setdefault(tuple(np.flatnonzero(x)), len(centres)) for x in piece] for piece in some]
        )
        for _, some in children(shape)
    ]
    rings = {tuple(sorted(face)): face for face in shape.faces}
    return [rings.get(corners, list(corners)) for corners in centres], joined(pieces)


def _blocks(points: Array, elements: Array, dimension: int) -> list[_Block]:
    blocks = []
    for shape, indices, nodes in by_shape(elements, dimension):
        if shape is TETRAHEDRON:
            # The inner octahedron is cut along 02-13: make that the shortest of its three diagonals.
            signs = np.array([1, -1, 1, -1])[_DIAGONAL_ORDERS]
            shortest = np.linalg.norm(signs @ points[nodes], axis=2).argmin(axis=1)
            nodes = np.take_along_axis(nodes, _DIAGONAL_ORDERS[shortest], axis=1)
        blocks.append((shape, indices, nodes))
    return blocks


def _centres(points: Array, parents: list[Array]) -> tuple[Array, list[Array]]:
    """The different centres of corners, edges, quadrilaterals and hexahedra, and which each of these has."""
    n = len(points)

    def keys(ends: Array) -> Array:
        return ends.min(axis=1) * n + ends.max(axis=1)

    def of_size(*sizes: int) -> list[Array]:
        return [nodes for nodes in parents if nodes.shape[1] in sizes]

    edges, on_edges = np.unique(np.concatenate([keys(ends) for ends in of_size(1, 2)]), return_inverse=True)
    quadrilaterals, on_faces = distinct(padded(joined(of_size(4)), 4), 2)
    numbers = np.full(len(quadrilaterals), -1)
    for diagonal in (keys(quadrilaterals[:, ::2]), keys(quadrilaterals[:, 1::2])):
        # A face that lies against two triangles shares the midpoint of their edge.
        place = np.searchsorted(edges, diagonal).clip(max=len(edges) - 1)
        numbers = np.where(edges[place] == diagonal, place, numbers)
    whole, hexahedra = numbers < 0, joined(of_size(8))
    numbers[whole] = len(edges) + np.arange(whole.sum())
    middles = (points[edges // n] + points[edges % n]) / 2
    centres = np.vstack([middles, points[quadrilaterals[whole]].mean(axis=1), points[hexahedra].mean(axis=1)])
    left = {2: on_edges, 4: numbers[on_faces], 8: np.arange(len(centres) - len(hexahedra), len(centres))}
    which = []
    for nodes in parents:
        size = max(nodes.shape[1], 2)
        own, left[size] = np.split(left[size], [len(nodes)])
        which.append(own)
    return centres, which


def _pieces(blocks: list[_Block], numbers: list[Array]) -> tuple[Array, Array]:
    """The pieces in the order of their parents, and where those of each start. It uses up `numbers`."""
    counts = np.zeros(sum(len(indices) for _, indices, _ in blocks), np.int64)
    for shape, indices, _ in blocks:
        counts[indices] = len(_splitting(shape)[1])
    starts = np.append(0, np.cumsum(counts))
    pieces = np.empty((starts[-1], max(shape.size for shape, _, _ in blocks)), np.int64)
    for shape, indices, _ in blocks:
        centres, rows = _splitting(shape)
        nodes = np.column_stack([numbers.pop(0) for _ in centres])
        pieces[starts[indices, None] + np.arange(len(rows))] = nodes[:, padded(rows, pieces.shape[1])]
    return pieces, starts


def _inherited(groups: dict[str, Array], starts: Array) -> dict[str, Array]:
    def pieces_of(group: Array) -> Array:
        counts = starts[group + 1] - starts[group]
        return np.repeat(starts[group + 1] - np.cumsum(counts), counts) + np.arange(counts.sum())

    return {name: pieces_of(group) for name, group in groups.items()}


def refined(mesh: Mesh) -> Mesh:
    """The mesh with every edge halved. A pyramid gives six pyramids and four tetrahedra."""
    solids = _blocks(mesh.points, mesh.cells, mesh.dimension)
    faces = _blocks(mesh.points, mesh.facets, mesh.dimension - 1)
    parents = [nodes[:, corners] for shape, _, nodes in solids + faces for corners in _splitting(shape)[0]]
    points, numbers = _centres(mesh.points, parents)
    cells, cell_starts = _pieces(solids, numbers)
    facets, facet_starts = _pieces(faces, numbers)
    return replace(
        mesh,
        points=points,
        cells=cells,
        facets=facets,
        outer=np.repeat(mesh.outer, np.diff(facet_starts)),
        regions=_inherited(mesh.regions, cell_starts),
        surfaces=_inherited(mesh.surfaces, facet_starts),
    )
