"""From what a file lists to a checked mesh."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from itertools import permutations
from pathlib import Path

import numpy as np
from mpi4py import MPI

from ltp_hpc.errors import InputError
from ltp_hpc.linalg.layout import Array
from ltp_hpc.linalg.memory import require_memory
from ltp_hpc.models.meshes.bodies import merged_nodes, place_text
from ltp_hpc.models.meshes.mesh import Mesh, distinct, faces_of
from ltp_hpc.models.meshes.readers.listing import Block, Listing
from ltp_hpc.models.meshes.shapes import (
    SHAPES,
    Shape,
    by_shape,
    corner_counts,
    determinants,
    jacobians,
    joined,
    padded,
    rule,
)
from ltp_hpc.progress import warn

_FLATNESS = 1e-6  # of its size, for a plane mesh whose turn was written in single precision
_BYTES_A_CORNER = 100  # the least that finding the faces takes


def _true_shape(shape: Shape, pattern: list[int]) -> tuple[Shape, tuple[int, ...]] | None:
    """The shape that is left if each corner j is corner pattern[j], and the corners to take for it."""
    if not (smaller := SHAPES.get((shape.dimension, len(set(pattern))))):
        return None
    faces = {frozenset(pattern[j] for j in face) for face in shape.faces}
    faces = {face for face in faces if len(face) >= shape.dimension}
    for order in permutations(sorted(set(pattern))):
        if faces == {frozenset(order[j] for j in face) for face in smaller.faces}:
            return smaller, order
    return None


def _plain_blocks(block: Block, dimension: int, path: Path) -> Iterator[Block]:
    """Only the corners, and none twice: a hexahedron with repeated nodes is a wedge, a pyramid or a tetrahedron."""
    nodes = block.nodes[:, : block.shape.size]
    if np.diff(np.sort(nodes, axis=1), axis=1).all():
        yield replace(block, nodes=nodes)
        return
    patterns, which = np.unique(
        (nodes[:, :, None] == nodes[:, None]).argmax(axis=2), axis=0, return_inverse=True
    )
    for index, pattern in enumerate(patterns.tolist()):
        chosen = which.ravel() == index
        if found := _true_shape(block.shape, pattern):
            rows = np.cumsum(chosen) - 1
            groups = {name: rows[group[chosen[group]]] for name, group in block.groups.items()}
            yield replace(block, shape=found[0], nodes=nodes[chosen][:, found[1]], groups=groups)
        elif block.shape.dimension == dimension:
            raise InputError(
                f"{path} has {chosen.sum()} {block.kind} cells that repeat nodes, and are left with no volume "
                f"or no known shape ({len(set(pattern))} corners): mesh it again"
            )


def _elements(blocks: list[Block]) -> tuple[Array, dict[str, Array]]:
    """The elements of all these blocks in one array, and the groups among them."""
    members, count = defaultdict(list), 0
    for block in blocks:
        for name, group in block.groups.items():
            if len(group):
                members[name].append(count + group)
        count += len(block.nodes)
    return joined([block.nodes for block in blocks]), {name: np.concatenate(x) for name, x in members.items()}


def _coordinates(points: Array, dimension: int, path: Path) -> Array:
    """The points, without the constant coordinate of a plane mesh."""
    if not (np.abs(points) < 1e100).all():
        raise InputError(f"{path} has NaN or infinity among its coordinates: export the mesh again")
    if points.shape[1] == dimension:
        return points
    extents = np.ptp(points, axis=0)
    if points.shape[1] < dimension or extents.min() > _FLATNESS * extents.max():
        raise InputError(
            f"{path} is a surface mesh, with faces in 3D and no cells behind them: mesh its volume "
            "(gmsh -3, with the volume in a physical group), or lay a plane mesh in z = 0"
        )
    return np.delete(points, extents.argmin(), axis=1)


def _check_volumes(points: Array, cells: Array, path: Path) -> None:
    flat, twisted = np.zeros((2, len(cells)), bool)
    for shape, indices, nodes in by_shape(cells, points.shape[1]):
        corners, quadrature = points[nodes], rule(shape)
        volumes = determinants(jacobians(corners, quadrature.gradients)) * quadrature.weights.sum()
        least = 1e-14 * np.ptp(corners, axis=1).max(axis=1) ** shape.dimension
        flat[indices] = np.abs(volumes).min(axis=1) <= least
        twisted[indices] = (volumes.min(axis=1) < -least) & (volumes.max(axis=1) > least)
    faults = {"that are twisted, or have their nodes out of order": twisted, "of no volume": flat}
    for fault, found in faults.items():
        if found.any():
            place = place_text(points[cells[found.argmax()]].mean(axis=0))
            raise InputError(f"{path} has {found.sum()} cells {fault}, the first at {place}: mesh it again")


def _against_triangles(facets: Array) -> Array:
    """Which of these facets are a quadrilateral and two triangles that cover it, as where hexahedra meet tetrahedra."""
    counts, found = corner_counts(facets), np.zeros(len(facets), bool)
    triangles, quadrilaterals = np.flatnonzero(counts == 3), np.flatnonzero(counts == 4)
    if len(triangles) and len(quadrilaterals):
        halves = facets[quadrilaterals][:, [0, 1, 2, 0, 2, 3, 0, 1, 3, 1, 2, 3]].reshape(-1, 3)
        different, which = distinct(np.concatenate([facets[triangles, :3], halves]), 2)
        owners = np.full(len(different), -1)
        owners[which[: len(triangles)]] = triangles
        pairs = owners[which[len(triangles) :]].reshape(-1, 2, 2)
        covering = (pairs >= 0).all(axis=2)
        found[pairs[covering]] = found[quadrilaterals[covering.any(axis=1)]] = True
    return found


def _facets(
    blocks: list[Block], node_sets: dict[str, Array], cells: Array, dimension: int, path: Path
) -> tuple[Array, Array, dict[str, Array]]:
    """The facets on the boundary or in a group, which of them are on the boundary, and the groups."""
    listed, members = _elements(blocks)
    facets, which = distinct(joined([listed, faces_of(cells, dimension)]), dimension - 1)
    neighbours = np.bincount(which[len(listed) :], minlength=len(facets))
    if neighbours.max() > 2:
        raise InputError(f"{path} has cells that overlap: mesh it again")
    outer = neighbours == 1
    outer[outer] = ~_against_triangles(facets[outer])
    exposed = np.repeat([block.exposed for block in blocks], [len(block.nodes) for block in blocks])
    surfaces = {}
    for name, group in members.items():
        found = np.unique(which[group[outer[which[group]] | ~exposed[group]]])
        if astray := np.count_nonzero(neighbours[found] == 0):
            warn(
                f"{path}: {astray} elements of the group {name!r} are not faces of any cell, and are left out"
            )
        surfaces[name] = found[neighbours[found] > 0]
    boundary = np.flatnonzero(outer)
    for name, nodes in node_sets.items():
        surfaces.setdefault(name, boundary[np.isin(facets[boundary], nodes).all(axis=1)])
    kept = np.unique(np.concatenate([boundary, *surfaces.values()]))
    surfaces = {name: np.searchsorted(kept, group) for name, group in surfaces.items() if len(group)}
    return padded(facets[kept], corner_counts(facets[kept]).max()), outer[kept], surfaces


def _renumbered(block: Block, numbers: Array) -> Block:
    """With new numbers for its nodes. Elements on nodes that have none belong to no group."""
    nodes = numbers[block.nodes]
    kept = (nodes >= 0).all(axis=1)
    rows = np.cumsum(kept) - 1
    return replace(
        block, nodes=nodes[kept], groups={name: rows[x[kept[x]]] for name, x in block.groups.items()}
    )


def build_mesh(listing: Listing, path: Path, merge: bool | float = False) -> Mesh:
    """The mesh of the elements of the highest dimension, without the nodes that they do not use."""
    blocks = [block for block in listing.blocks if len(block.nodes)]
    if (dimension := max((block.shape.dimension for block in blocks), default=0)) < 2:
        raise InputError(
            f"{path} has no cells in 2D or 3D: mesh the domain, and in Gmsh put it in a physical group"
        )
    solids = [block for block in blocks if block.shape.dimension == dimension]
    corners = sum(len(block.nodes) * block.shape.size for block in solids)
    require_memory(_BYTES_A_CORNER * corners, f"the mesh in {path}", MPI.COMM_SELF)
    if curved := [block.kind for block in solids if block.nodes.shape[1] > block.shape.size]:
        warn(f"{path} has {curved[0]} cells, of which only the corners are used: the elements are linear")
    blocks = [plain for block in blocks for plain in _plain_blocks(block, dimension, path)]
    listed, members = _elements([block for block in blocks if block.shape.dimension == dimension])
    used = np.unique(listed)
    points, numbers = _coordinates(listing.points[used], dimension, path), np.full(len(listing.points), -1)
    numbers[used] = np.arange(len(used))
    if merge:
        points, numbers[used] = merged_nodes(points, numbers[listed], merge, path)
    cells, which = distinct(numbers[listed], dimension)  # Gmsh 2 repeats a cell for each group that it is in
    _check_volumes(points, cells, path)
    faces = [_renumbered(block, numbers) for block in blocks if block.shape.dimension == dimension - 1]
    node_sets = {name: numbers[nodes] for name, nodes in listing.node_sets.items()}
    facets, outer, surfaces = _facets(faces, node_sets, cells, dimension, path)
    regions = {name: np.unique(which[group]) for name, group in members.items()}
    return Mesh(points, cells, facets, outer, regions, surfaces, listing.materials, listing.doubts)
