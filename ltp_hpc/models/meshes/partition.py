"""A mesh that is split over ranks by PETSc's partitioner. Its numbers do not depend on how it was split."""

from __future__ import annotations

import ctypes
import os
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI
from petsc4py import PETSc

from ltp_hpc.linalg.layout import Array, Layout
from ltp_hpc.linalg.parallel import Comm, collectively, for_large_messages
from ltp_hpc.linalg.petsc import Resource, create_matrix, default_options, has_package
from ltp_hpc.linalg.sharing import Directory
from ltp_hpc.models.meshes.mesh import Mesh

PREFIX = "ltp_mesh_"


@dataclass(frozen=True, eq=False)
class Part:
    """This rank's cells and facets, which no other has, and their nodes, which others may have too.

    `nodes` and `cells` are their numbers in the whole mesh, which has `node_count` and `cell_count`. Both ascend.
    """

    mesh: Mesh
    nodes: Array
    cells: Array
    node_count: int
    cell_count: int
    comm: Comm

    @classmethod
    def whole(cls, mesh: Mesh) -> Part:
        counts = len(mesh.points), len(mesh.cells)
        return cls(mesh, np.arange(counts[0]), np.arange(counts[1]), *counts, MPI.COMM_SELF)

    @cached_property
    def directory(self) -> Directory:
        """Of the nodes. Collective."""
        return Directory(self.nodes, self.node_count, self.comm)

    @cached_property
    def layout(self) -> Layout:
        """All ranks' nodes one after another, for sums over the mesh. Collective."""
        return Layout.of_local_size(len(self.nodes), self.comm)

    @cached_property
    def bounds(self) -> Array:
        """Collective."""
        low, high = self.layout.max(
            [(sign * self.mesh.points).max(axis=0, initial=-np.inf) for sign in (-1, 1)]
        )
        return np.column_stack([-low, high])


def _partitioner() -> str | None:
    """PETSc's name for one that works, and repeats its parts, which ParMETIS does not: others round otherwise."""
    with suppress(OSError, AttributeError):
        # Debian's PETSc with 64-bit indices loads a Scotch with 32-bit ones, which then hangs.
        if (scotch := ctypes.CDLL(PETSc.__file__)).SCOTCH_numSizeof() == np.dtype(PETSc.IntType).itemsize:
            os.environ.setdefault("SCOTCH_PTHREAD_NUMBER", "1")
            scotch.SCOTCH_randomReset()
            return "ptscotch" if has_package("ptscotch") else None
    return None


def _node_ranks(mesh: Mesh, ranks: int) -> Array:
    """Equal parts with few edges between them. With no partitioner, they come from halving space again and again."""
    n = len(mesh.points)
    if (kind := _partitioner()) is None:
        from scipy.spatial import KDTree

        return np.argsort(KDTree(mesh.points).indices) * ranks // n
    graph = sp.csr_matrix((n, n), dtype=bool)
    for corner in range(1, mesh.cells.shape[1]):
        ends = mesh.cells[:, corner - 1], mesh.cells[:, corner]
        graph += sp.csr_matrix((ends[0] != ends[1], ends), shape=(n, n))
    settings = {"mat_partitioning_type": kind, "mat_partitioning_nparts": ranks}
    with Resource() as scope, default_options(PREFIX, settings):
        partitioner, parts = scope.own(PETSc.MatPartitioning().create(PETSc.COMM_SELF)), scope.own(PETSc.IS())
        partitioner.setOptionsPrefix(PREFIX)
        partitioner.setAdjacency(scope.own(create_matrix(graph + graph.T, Layout.serial(n))))
        partitioner.setFromOptions()
        partitioner.apply(parts)
        return parts.getIndices()


def _dealt(elements: Array, node_ranks: Array, ranks: int) -> list[Array]:
    """Each goes with one of its corners, and these take turns, as the first may tend to lie on one side."""
    turns = np.arange(len(elements))
    owners = node_ranks[elements[turns, turns % elements.shape[1]]]
    return np.split(np.argsort(owners, kind="stable"), np.cumsum(np.bincount(owners, minlength=ranks))[:-1])


def _hands(mesh: Mesh, ranks: int) -> list[tuple[Array, Array]]:
    node_ranks = _node_ranks(mesh, ranks)
    return list(zip(*(_dealt(X, node_ranks, ranks) for X in (mesh.cells, mesh.facets)), strict=True))


def _members(groups: dict[str, Array], count: int) -> dict[str, Array]:
    return {name: np.bincount(group, minlength=count) > 0 for name, group in groups.items()}


def split(mesh: Mesh | None, comm: Comm) -> Part:
    """This rank's part of a mesh that rank 0 has. Collective."""
    if comm.size == 1:
        assert mesh is not None
        return replace(Part.whole(mesh), comm=comm)
    channel = for_large_messages(comm)
    with collectively(comm):
        hands = _hands(mesh, comm.size) if mesh else []
    if mesh is None:
        return replace(channel.recv(source=0), comm=comm)
    regions, surfaces = _members(mesh.regions, len(mesh.cells)), _members(mesh.surfaces, len(mesh.facets))
    for rank in reversed(range(comm.size)):
        cells, facets = hands.pop()
        nodes = np.unique(np.append(mesh.cells[cells], mesh.facets[facets]))
        own = Mesh(
            mesh.points[nodes],
            np.searchsorted(nodes, mesh.cells[cells]),
            np.searchsorted(nodes, mesh.facets[facets]),
            mesh.outer[facets],
            {name: np.flatnonzero(inside[cells]) for name, inside in regions.items()},
            {name: np.flatnonzero(inside[facets]) for name, inside in surfaces.items()},
        )
        part = Part(own, nodes, cells, len(mesh.points), len(mesh.cells), None)
        if rank:
            channel.send(part, rank)
    return replace(part, comm=comm)
