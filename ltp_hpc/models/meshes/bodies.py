"""How a mesh hangs together: separate bodies, coincident nodes, and what can reach what."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import scipy.sparse as sp

from ltp_hpc.errors import InputError
from ltp_hpc.linalg.layout import Array, Matrix
from ltp_hpc.linalg.sharing import components
from ltp_hpc.models.case import Case, Wall, warn_of_insulation
from ltp_hpc.models.meshes.mesh import Mesh
from ltp_hpc.models.meshes.partition import Part
from ltp_hpc.models.meshes.probes import Locator
from ltp_hpc.models.meshes.shapes import by_shape
from ltp_hpc.progress import warn
from ltp_hpc.systems.sparse import Port
from ltp_hpc.text import listed

_WRITTEN_ROUNDING = 1e-5  # of the largest coordinate: files hold as few as six digits
_SHARE_OF_AN_EDGE = 0.01
_FACES_LOOKED_AT = 1000
_TOUCHING = 1e-3  # of a face's width
_NEGLIGIBLE = 1e-9  # of a cell, or of a source in it: what rounding may put beyond a face


def place_text(point: Array) -> str:
    return f"({', '.join(f'{x:.6g}' for x in point)})"


def _bodies(mesh: Mesh) -> Array:
    return components(len(mesh.points), mesh.cells[:, 1:], mesh.cells[:, :-1])


def _shortest_edge(points: Array, elements: Array, dimension: int) -> float:
    return min(
        np.linalg.norm(points[nodes[:, first]] - points[nodes[:, second]], axis=1).min()
        for shape, _, nodes in by_shape(elements, dimension)
        for first, second in shape.edges
    )


def _clusters(points: Array, distance: float) -> Array:
    """Numbers from 0, which points within this distance of each other share."""
    from scipy.spatial import KDTree

    return components(len(points), *KDTree(points).query_pairs(distance, output_type="ndarray").T)


def _coincidence(points: Array, shortest_edge: float) -> float:
    """The distance within which nodes coincide."""
    return min(_WRITTEN_ROUNDING * np.abs(points).max(), _SHARE_OF_AN_EDGE * shortest_edge)


def merged_nodes(points: Array, cells: Array, merge: bool | float, path: Path) -> tuple[Array, Array]:
    """The points that are left when near ones become the first of them, and the new number of each old one."""
    shortest = _shortest_edge(points, cells, points.shape[1])
    distance = _coincidence(points, shortest) if merge is True else merge
    if 2 * distance >= shortest > 0:
        raise InputError(
            f"merge is {distance / shortest:.3g} times the shortest edge of {path}, and could collapse cells: "
            "keep it below half of that, or write `merge = true`"
        )
    _, first, numbers = np.unique(_clusters(points, distance), return_index=True, return_inverse=True)
    return points[first], numbers


def _unmatched_face(mesh: Mesh, boundary: Array) -> Array | None:
    """The centre of a face of the boundary that has cells on both sides, if a sample of them has one."""
    on_boundary = np.zeros(len(mesh.points), bool)
    on_boundary[boundary] = True
    locator = Locator(mesh.points, mesh.cells[on_boundary[mesh.cells].any(axis=1)])
    corners = mesh.points[np.random.default_rng(0).permutation(boundary)[:_FACES_LOOKED_AT]]
    if mesh.dimension == 2:
        normals = (corners[:, 1] - corners[:, 0])[:, ::-1] * [1, -1]
    else:
        normals = np.cross(corners[:, -1] - corners[:, 1], corners[:, 2] - corners[:, 0])
        normals /= np.ptp(corners, axis=1).max(axis=1)[:, None]  # about as long as the face is narrow
    centers = corners.mean(axis=1)
    front, back = (locator.locate(centers + step * normals)[1] for step in (_TOUCHING, -_TOUCHING))
    return next(iter(centers[np.minimum(front, back) >= -_NEGLIGIBLE]), None)


def warn_of_gaps(origin: str, mesh: Mesh, merge: bool | float) -> None:
    """Warn where heat does not cross, though a drawing of the mesh suggests that it does."""
    boundary, count = mesh.facets[mesh.outer], _bodies(mesh).max() + 1
    points = mesh.points[np.unique(boundary)]
    clusters = _clusters(
        points, _coincidence(points, _shortest_edge(mesh.points, boundary, mesh.dimension - 1))
    )
    doubled = np.flatnonzero(np.bincount(clusters) > 1)
    faults = [f"has {count} separate bodies"] if count > 1 else []
    cure = "no heat passes between them"
    if len(doubled) and not merge:
        place = place_text(points[np.argmax(clusters == doubled[0])])
        faults.append(f"has coincident nodes at {len(doubled)} places, such as {place}")
        cure = "no heat passes there, unless `merge = true` joins them"
    elif (center := _unmatched_face(mesh, boundary)) is not None:
        faults.append(f"has cells that touch or overlap without sharing a face, as at {place_text(center)}")
        cure = "such faces count as outer walls, so mesh both sides with the same nodes"
    if faults:
        warn(f"{origin}: the mesh {' and '.join(faults)}: {cure}")


def warn_of_insulated_bodies(case: Case, mesh: Mesh, walls: list[tuple[Wall, Array]]) -> None:
    warn_of_insulation(case, [wall for wall, facets in walls if len(facets)])
    bodies = _bodies(mesh)
    cooled = np.zeros(bodies.max() + 1, bool)
    for wall, facets in walls:
        cooled[bodies[facets]] |= wall.kind != "Neumann"
    if cooled.any() and not cooled.all():
        place = place_text(mesh.points[bodies == cooled.argmin()].mean(axis=0))
        warn(
            f"{case.origin}: the body around {place} has only insulated walls, so the model is not stable: "
            "cool one of them, or join it to the rest"
        )


def warn_of_unreached_sensors(
    case: Case, part: Part, links: Matrix, free: Array, ports: tuple[Port, Port]
) -> None:
    """`links` and the ports have a row for each of this rank's nodes. Collective."""
    entries = links.tocoo()
    entries.data = free[entries.row] & free[entries.col]
    entries.eliminate_zeros()
    labels = part.directory.connected(entries)[free]
    bodies = np.unique(np.concatenate(part.comm.allgather(np.unique(labels))))
    places = np.searchsorted(bodies, labels), np.flatnonzero(free)
    members = sp.csr_matrix((np.ones(len(labels)), places), shape=(len(bodies), len(free)))

    def touched(port: Port) -> Array:
        """Whether each source or sensor is ever in each connected part."""
        sizes = abs(port.parts) @ sp.vstack([sp.identity(port.width)] * port.basis.count)
        own, whole = (
            part.layout.sum(X) for X in ((members @ sizes).toarray(), np.asarray(sizes.sum(axis=0)))
        )
        return own > _NEGLIGIBLE * whole

    reached = touched(ports[0]).T @ touched(ports[1])
    for source, row in zip(case.sources, reached, strict=True):
        if source.gain and (
            apart := [x.name for x, met in zip(case.sensors, row, strict=True) if x.gain and not met]
        ):
            warn(
                f"{case.origin}: no heat from {source.name!r} can reach {listed(map(repr, apart))}, so that "
                "response is zero: they are in separate bodies, or on or across a wall that is held at zero",
                part.comm,
            )
