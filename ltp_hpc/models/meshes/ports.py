"""B(t) and C(t)ᵀ of a case on a mesh, with a row for each of a rank's nodes. What several ranks have adds up."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ltp_hpc.linalg.layout import Array, Matrix
from ltp_hpc.linalg.memory import require_memory
from ltp_hpc.models.case import Case
from ltp_hpc.models.meshes.partition import Part
from ltp_hpc.models.meshes.probes import Locator
from ltp_hpc.models.meshes.shapes import cell_sizes
from ltp_hpc.models.probes import GAUSSIAN_REACH, Probe, resolving_samples, sampled_port
from ltp_hpc.models.resolution import warn_of_coarse_source
from ltp_hpc.progress import warn
from ltp_hpc.systems.sparse import Port

_SLACK = 0.05  # of a cell: a point on a curved wall lies a little outside the polygon that stands for it
_ROUNDING = 1e-5
_FIRST_LOOK = 129
_MOST_LOOKS = 20000


class _Found(NamedTuple):
    """Of some places, those that are in this rank's cells, with the cells and the hat functions there."""

    own: Array
    cells: Array
    hats: Array
    excess: float  # the part of a cell by which the worst of all is outside


class _Paths:
    """Follows the probes of a case through a mesh. Every call is collective."""

    def __init__(self, case: Case, part: Part) -> None:
        self._case, self._part, self._mesh, self._layout = case, part, part.mesh, part.layout
        self._locator = Locator(part.mesh.points, part.mesh.cells)

    def _find(self, probe: Probe, points: Array) -> _Found:
        cells, depths, hats = self._locator.locate(points)
        deepest = self._layout.max(depths)
        if deepest.min() < -_SLACK:
            raise probe.outside_error(self._case.origin, points[deepest.argmin()], self._part.bounds)
        numbers = np.full(len(points), self._part.cell_count)
        numbers[depths == deepest] = self._part.cells[cells[depths == deepest]]
        own = numbers == -self._layout.max(-numbers)
        return _Found(own, cells[own], hats[own], -deepest.min())

    def _everywhere(self, found: _Found, values: Array) -> Array:
        """For all the places, from what each rank knows of its own."""
        whole = np.zeros((len(found.own), *values.shape[1:]))
        whole[found.own] = values
        return self._layout.sum(whole)

    def _sizes(self, found: _Found) -> Array:
        return self._everywhere(found, cell_sizes(self._mesh.points, self._mesh.cells[found.cells]))

    def cell_size(self, probe: Probe) -> float:
        """The typical size of the cells on a path, after checking, a few times a cell, that it stays inside."""
        sizes = self._sizes(found := self._find(probe, probe.path.trace(_FIRST_LOOK)))
        if (looks := int(min(2 * probe.path.peak_speed / sizes.min(), _MOST_LOOKS))) > _FIRST_LOOK:
            found = self._find(probe, probe.path.trace(looks))
        if found.excess > _ROUNDING and not probe.width:
            fault = f"is outside the mesh by {found.excess:.1%} of a cell, and is moved onto it"
            warn(f"{self._case.origin}: {probe.key} {fault}", self._layout.comm)
        return float(np.median(sizes))

    def _normals(self, wall: str, points: Array) -> Array:
        """Of the facet of a wall that is nearest to each point."""
        from scipy.spatial import KDTree

        facets = self._mesh.points[self._mesh.facets[self._mesh.surfaces[wall]]]
        distances, normals = np.full(len(points), np.inf), np.zeros(points.shape)
        if len(facets):
            distances, nearest = KDTree(facets.mean(axis=1)).query(points)
            normals = np.linalg.svd(facets[nearest] - facets[nearest, :1])[2][:, -1]
        ranks = np.where(distances == -self._layout.max(-distances), self._layout.comm.rank, -1)
        return self._layout.sum(normals * (self._layout.max(ranks) == self._layout.comm.rank)[:, None])

    def check_resolution(self, source: Probe, diffusivities: Array) -> None:
        """By the typical cell on the source's path."""
        mesh, found = self._mesh, self._find(source, points := source.path.trace(_FIRST_LOOK))
        along = deep = self._sizes(found)
        if source.wall:
            normals = self._normals(source.wall, points)[found.own]
            heights = np.einsum("pcx,px->pc", mesh.points[mesh.cells[found.cells]], normals)
            deep = self._everywhere(found, np.ptp(heights, axis=1))
            along = (along**mesh.dimension / deep) ** (1 / (mesh.dimension - 1))
        figures = along, deep, self._everywhere(found, diffusivities[found.cells])
        size, depth, diffusivity = (float(np.median(x)) for x in figures)
        warn_of_coarse_source(self._case, source, size, depth, diffusivity, self._layout.comm)

    def spread(self, probe: Probe, points: Array) -> Matrix:
        """The share of each node in the probe at each point. One just outside the mesh moves onto its boundary."""
        mesh, support = self._mesh, self._locator
        if probe.width:
            if probe.wall:
                support = Locator(mesh.points, mesh.facets[mesh.surfaces[probe.wall]], mesh.dimension - 1)
            columns = support.gaussian_columns(points, probe.width)
        else:
            found = self._find(probe, points)
            places = (
                mesh.cells[found.cells].ravel(),
                np.repeat(np.flatnonzero(found.own), mesh.cells.shape[1]),
            )
            columns = sp.csc_matrix(
                (np.maximum(found.hats, 0).ravel(), places), (len(mesh.points), len(points))
            )
        if not (totals := self._layout.sum(columns.T @ np.ones(len(mesh.points)))).all():
            if probe.wall:
                raise probe.off_wall_error(self._case.origin)
            raise probe.outside_error(self._case.origin, points[totals.argmin()], self._part.bounds)
        columns.data /= np.repeat(totals, np.diff(columns.indptr))
        return columns


def mesh_ports(case: Case, part: Part, diffusivities: Array) -> tuple[Port, Port]:
    """Collective."""
    paths, dimension = _Paths(case, part), part.mesh.dimension
    sizes = [paths.cell_size(probe) for probe in case.probes]
    for source in case.sources:
        paths.check_resolution(source, diffusivities)
    samples = case.samples or max(map(resolving_samples, case.probes, sizes))
    entries = sum(
        min((GAUSSIAN_REACH * probe.width / size) ** (dimension - bool(probe.wall)) + 4, part.node_count)
        for probe, size in zip(case.probes, sizes, strict=True)
        if probe.moves
    )
    require_memory(
        32.0 * entries * samples / part.comm.size, f"{case.origin} with {samples} samples", part.comm
    )
    B, Ct = (
        sampled_port(probes, paths.spread, samples, part.layout, case.period)
        for probes in (case.sources, case.sensors)
    )
    return B, Ct
