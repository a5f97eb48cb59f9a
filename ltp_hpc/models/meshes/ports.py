"""B(t) and C(t)ᵀ of a case on a mesh, with a row for every node, on one rank."""

from __future__ import annotations

import numpy as np
from mpi4py import MPI

from ltp_hpc.linalg.layout import Array, Layout, Matrix
from ltp_hpc.linalg.memory import require_memory
from ltp_hpc.models.case import Case
from ltp_hpc.models.meshes.mesh import Mesh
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


def _cells_along(
    case: Case, mesh: Mesh, locator: Locator, probe: Probe, points: Array
) -> tuple[Array, float]:
    """The cells that hold these points of a path, and by what part of a cell the worst is outside."""
    cells, depths, _ = locator.locate(points)
    if depths.min() < -_SLACK:
        raise probe.outside_error(case.origin, points[depths.argmin()], mesh.bounds)
    return cells, -depths.min()


def _cell_size(case: Case, mesh: Mesh, locator: Locator, probe: Probe) -> float:
    """The typical size of the cells on a path, after checking, a few times a cell, that it stays inside."""
    cells, excess = _cells_along(case, mesh, locator, probe, probe.path.trace(_FIRST_LOOK))
    sizes = cell_sizes(mesh.points, mesh.cells[cells])
    if (looks := int(min(2 * probe.path.peak_speed / sizes.min(), _MOST_LOOKS))) > _FIRST_LOOK:
        excess = _cells_along(case, mesh, locator, probe, probe.path.trace(looks))[1]
    if excess > _ROUNDING and not probe.width:
        warn(
            f"{case.origin}: {probe.key} is outside the mesh by {excess:.1%} of a cell, and is moved onto it"
        )
    return float(np.median(sizes))


def _check_resolution(case: Case, mesh: Mesh, locator: Locator, source: Probe, diffusivities: Array) -> None:
    """By the typical cell on the source's path."""
    from scipy.spatial import KDTree

    points = source.path.trace(_FIRST_LOOK)
    cells = locator.locate(points)[0]
    along = deep = cell_sizes(mesh.points, mesh.cells[cells])
    if source.wall:
        facets = mesh.points[mesh.facets[mesh.surfaces[source.wall]]]
        nearest = facets[KDTree(facets.mean(axis=1)).query(points)[1]]
        normals = np.linalg.svd(nearest - nearest[:, :1])[2][:, -1]
        deep = np.ptp(np.einsum("pcx,px->pc", mesh.points[mesh.cells[cells]], normals), axis=1)
        along = (along**mesh.dimension / deep) ** (1 / (mesh.dimension - 1))
    warn_of_coarse_source(case, source, *(float(np.median(x)) for x in (along, deep, diffusivities[cells])))


def mesh_ports(case: Case, mesh: Mesh, diffusivities: Array) -> tuple[Port, Port]:
    locator = Locator(mesh.points, mesh.cells)
    sizes = [_cell_size(case, mesh, locator, probe) for probe in case.probes]
    for source in case.sources:
        _check_resolution(case, mesh, locator, source, diffusivities)
    samples = case.samples or max(map(resolving_samples, case.probes, sizes))
    entries = sum(
        min(
            (GAUSSIAN_REACH * probe.width / size) ** (mesh.dimension - bool(probe.wall)) + 4, len(mesh.points)
        )
        for probe, size in zip(case.probes, sizes, strict=True)
        if probe.moves
    )
    require_memory(32.0 * entries * samples, f"{case.origin} with {samples} samples", MPI.COMM_SELF)

    def spread(probe: Probe, points: Array) -> Matrix:
        if not probe.width:
            _cells_along(case, mesh, locator, probe, points)
            return locator.point_columns(points)
        support = locator
        if probe.wall:
            support = Locator(mesh.points, mesh.facets[mesh.surfaces[probe.wall]], mesh.dimension - 1)
        columns = support.gaussian_columns(points, probe.width)
        if len(empty := np.flatnonzero(columns.sum(axis=0).T == 0)):
            if probe.wall:
                raise probe.off_wall_error(case.origin)
            raise probe.outside_error(case.origin, points[empty[0]], mesh.bounds)
        return columns

    layout = Layout.serial(len(mesh.points))
    B, Ct = (
        sampled_port(probes, spread, samples, layout, case.period) for probes in (case.sources, case.sensors)
    )
    return B, Ct
