"""Uniform refinement of a mesh of mixed shapes, which keeps its groups. Each rank refines its own part."""

from __future__ import annotations

from dataclasses import replace
from functools import cache

import numpy as np

from ltp_hpc.linalg.layout import Array
from ltp_hpc.linalg.sharing import Directory
from ltp_hpc.models.meshes.mesh import distinct
from ltp_hpc.models.meshes.partition import Part
from ltp_hpc.models.meshes.shapes import (
    HEXAHEDRON,
    TETRAHEDRON,
    Shape,
    by_shape,
    children,
    corner_counts,
    joined,
    padded,
)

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


def _centres(part: Part, parents: list[Array], in_hexahedra: Array) -> tuple[Array, Array, int, list[Array]]:
    """The centres of corners, edges, quadrilaterals and hexahedra, which are numbered in that order.

    It gives this rank's points and their numbers, the count on all ranks, and which point each of the parents has.
    """
    points, nodes, n = part.mesh.points, part.nodes, len(part.nodes)

    def of_size(*sizes: int) -> list[Array]:
        return [corners for corners in parents if corners.shape[1] in sizes]

    keys = np.concatenate([nodes[:0], *(ends.min(axis=1) * n + ends.max(axis=1) for ends in of_size(1, 2))])
    keys, on_edges = np.unique(keys, return_inverse=True)
    ends = np.column_stack(np.divmod(keys, n or 1))
    edges = Directory(nodes[ends], part.node_count, part.comm)
    quadrilaterals, on_faces = distinct(padded(joined(of_size(4)), 4), 2)
    middles, numbers = points[quadrilaterals].mean(axis=1), np.full(len(quadrilaterals), -1)
    for diagonal in (quadrilaterals[:, ::2], quadrilaterals[:, 1::2]):
        # A face that lies against two triangles shares the midpoint of their edge.
        shared = (found := edges.find(nodes[np.sort(diagonal, axis=1)])) >= 0
        numbers[shared], middles[shared] = found[shared], points[diagonal[shared]].mean(axis=1)
    faces = Directory(nodes[np.sort(quadrilaterals[numbers < 0], axis=1)], part.node_count, part.comm)
    numbers[numbers < 0] = edges.count + faces.numbers
    hexahedra = Directory(part.cells[in_hexahedra], part.cell_count, part.comm)
    numbers = np.concatenate([edges.numbers, numbers, edges.count + faces.count + hexahedra.numbers])
    numbers, first, places = np.unique(numbers, return_index=True, return_inverse=True)
    centres = np.vstack([points[ends].mean(axis=1), middles, points[joined(of_size(8))].mean(axis=1)])
    left = {2: places[on_edges], 4: places[len(ends) + on_faces], 8: places[len(ends) + len(middles) :]}
    which = []
    for corners in parents:
        size = max(corners.shape[1], 2)
        own, left[size] = np.split(left[size], [len(corners)])
        which.append(own)
    return centres[first], numbers, edges.count + faces.count + hexahedra.count, which


def _pieces(blocks: list[_Block], numbers: list[Array], width: int) -> tuple[Array, Array]:
    """The pieces in the order of their parents, and where those of each start. It uses up `numbers`."""
    counts = np.zeros(sum(len(indices) for _, indices, _ in blocks), np.int64)
    for shape, indices, _ in blocks:
        counts[indices] = len(_splitting(shape)[1])
    starts = np.append(0, np.cumsum(counts))
    pieces = np.empty((starts[-1], width), np.int64)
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


def refined(part: Part) -> Part:
    """The mesh with every edge halved. A pyramid gives six pyramids and four tetrahedra. Collective."""
    mesh = part.mesh
    solids = _blocks(mesh.points, mesh.cells, mesh.dimension)
    faces = _blocks(mesh.points, mesh.facets, mesh.dimension - 1)
    parents = [nodes[:, corners] for shape, _, nodes in solids + faces for corners in _splitting(shape)[0]]
    points, nodes, node_count, which = _centres(part, parents, corner_counts(mesh.cells) == HEXAHEDRON.size)
    cells, cell_starts = _pieces(solids, which, mesh.cells.shape[1])
    facets, facet_starts = _pieces(faces, which, mesh.facets.shape[1])
    finer = replace(
        mesh,
        points=points,
        cells=cells,
        facets=facets,
        outer=np.repeat(mesh.outer, np.diff(facet_starts)),
        regions=_inherited(mesh.regions, cell_starts),
        surfaces=_inherited(mesh.surfaces, facet_starts),
    )
    counts = np.diff(cell_starts)
    firsts, cell_count = Directory(part.cells, part.cell_count, part.comm).running_sums(counts)
    numbers = np.repeat(firsts - cell_starts[:-1], counts) + np.arange(len(cells))
    return Part(finer, nodes, numbers, node_count, cell_count, part.comm)
