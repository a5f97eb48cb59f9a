"""Reading a mesh of triangles or tetrahedra, with its named groups, from any format that meshio knows."""

from __future__ import annotations

import contextlib
import io
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from ltp_hpc.errors import InputError
from ltp_hpc.linalg.layout import Array
from ltp_hpc.models.meshes.gmsh import is_gmsh, read_gmsh
from ltp_hpc.models.meshes.mesh import Mesh, distinct, faces_of, measures
from ltp_hpc.progress import warn
from ltp_hpc.text import unreadable

_SIMPLICES = {1: "line", 2: "triangle", 3: "tetra"}
# At the end of a truncated file, meshio's readers of these formats would wait for ever for more.
_LOOPING_READERS = {".msh": "ansys", ".dat": "tecplot", ".tec": "tecplot"}
_LOOPING_READERS |= {f".{name}": name for name in ("mdpa", "ply", "off")}


class _FiniteFile(io.FileIO):
    """A file that fails when it is read again and again at its end."""

    empty_reads = 0

    def readinto(self, buffer: Any) -> int | None:
        count = super().readinto(buffer)
        self.empty_reads += not count
        if self.empty_reads > 100:
            raise EOFError("it ends too soon")
        return count


def _read_with_meshio(path: Path) -> Any:
    import meshio

    if kind := _LOOPING_READERS.get(path.suffix.lower()):
        with io.BufferedReader(_FiniteFile(path)) as file:
            return meshio.read(io.TextIOWrapper(file) if kind in ("off", "tecplot") else file, kind)
    if path.suffix in (".node", ".ele"):  # TetGen's reader loops too, and opens its two files itself
        for part in (path.with_suffix(".node"), path.with_suffix(".ele")):
            if not re.search(rb"^\s*\d", part.read_bytes(), re.MULTILINE):
                raise EOFError(f"{part.name} holds no numbers")
    return meshio.read(path)


def _read_file(path: Path) -> Any:
    import meshio

    try:
        gmsh = is_gmsh(path)
    except OSError as error:
        raise unreadable(path, error) from error
    if not gmsh and not path.name.lower().endswith(tuple(meshio.extension_to_filetypes)):
        raise InputError(
            f"{path} is in no known mesh format: save it as Gmsh .msh, .vtu, .xdmf or Abaqus .inp"
        )
    # On a bad file meshio prints, exits, or raises whatever its parser trips on.
    chatter = io.StringIO()
    try:
        with (
            contextlib.redirect_stdout(chatter),
            contextlib.redirect_stderr(chatter),
            warnings.catch_warnings(),
        ):
            warnings.simplefilter("ignore")
            return read_gmsh(path) if gmsh else _read_with_meshio(path)
    except ImportError as error:
        raise InputError(
            f"reading {path} needs the package {error.name}: install it, or convert to .msh"
        ) from error
    except (Exception, SystemExit) as error:
        detail = "" if isinstance(error, SystemExit) or not str(error) else f" ({str(error)[:200]})"
        raise InputError(
            f"{path} is truncated, damaged or in a dialect that meshio cannot read{detail}: "
            "export the mesh again, best in Gmsh's format"
        ) from error


def _groups(file: Any) -> dict[str, list[Any]]:
    """For each name, its members in each block. Whole-number cell data gives groups that go by number."""
    groups = {name: sets for name, sets in file.cell_sets.items() if not name.startswith("gmsh:")}
    tagged = [key for key, data in file.cell_data.items() if all(x.dtype.kind in "iu" for x in data)]
    if groups or not tagged:
        return groups
    tags = [np.ravel(x) for x in file.cell_data["gmsh:physical" if "gmsh:physical" in tagged else tagged[0]]]
    values = np.unique(np.concatenate(tags))
    if len(values) > 1000 or any(len(x) != len(block) for x, block in zip(tags, file.cells, strict=True)):
        return {}  # identifiers of single cells, or vectors
    named: dict[str, list[int]] = {}
    for value in values:
        for name in getattr(file, "cell_tags", {}).get(value, [str(value)]):  # MED files name their numbers
            named.setdefault(name.strip(), []).append(value)
    return {name: [np.flatnonzero(np.isin(x, members)) for x in tags] for name, members in named.items()}


def _elements(
    file: Any, groups: dict[str, list[Any]], dimension: int, path: Path
) -> tuple[Array, dict[str, Array]]:
    """The corners of the simplices of one dimension, and the groups among them."""
    blocks, count = [np.zeros((0, dimension + 1), np.int64)], 0
    members: dict[str, list[Array]] = {}
    for index, block in enumerate(file.cells):
        if block.type.startswith(_SIMPLICES[dimension]) and len(block):
            nodes = np.asarray(block.data)
            if (
                nodes.ndim != 2
                or nodes.shape[1] <= dimension
                or not 0 <= nodes.min() <= nodes.max() < len(file.points)
            ):
                raise InputError(f"{path} has cells on nodes that it does not hold: export the mesh again")
            for name, sets in groups.items():
                if index < len(sets) and sets[index] is not None and len(sets[index]):
                    members.setdefault(name, []).append(count + np.asarray(sets[index], np.int64))
            blocks.append(nodes[:, : dimension + 1].astype(np.int64))
            count += len(block)
    return np.concatenate(blocks), {name: np.concatenate(parts) for name, parts in members.items()}


def _dimension(file: Any, path: Path) -> int:
    dimension = max((block.dim for block in file.cells if len(block)), default=0)
    if dimension < 2:
        raise InputError(
            f"{path} has no triangles or tetrahedra: mesh the domain, and in Gmsh put it in a physical group"
        )
    kinds = {block.type for block in file.cells if block.dim == dimension and len(block)}
    if others := sorted(kind for kind in kinds if not kind.startswith(_SIMPLICES[dimension])):
        raise InputError(f"{path} has {' and '.join(others)} cells: mesh with triangles or tetrahedra only")
    if curved := sorted(kinds - {_SIMPLICES[dimension]}):
        warn(f"{path} has {curved[0]} cells, of which only the corners are used: the elements are linear")
    return dimension


def _coordinates(points: Array, dimension: int, path: Path) -> Array:
    """The points, without the constant coordinate of a plane mesh."""
    if not np.isfinite(points).all():
        raise InputError(f"{path} has NaN or infinity among its coordinates: export the mesh again")
    if points.shape[1] == dimension:
        return points
    extents = np.ptp(points, axis=0)
    if points.shape[1] < dimension or extents.min() > 1e-9 * extents.max():
        raise InputError(
            f"{path} is a surface mesh, with triangles in 3D and no tetrahedra: mesh its volume "
            "(gmsh -3, with the volume in a physical group), or lay a plane mesh in z = 0"
        )
    return np.delete(points, extents.argmin(), axis=1)


def _check_volumes(points: Array, cells: Array, path: Path) -> None:
    corners = points[cells]
    flat = measures(corners) <= 1e-14 * np.ptp(corners, axis=1).max(axis=1) ** points.shape[1]
    if flat.any():
        place = ", ".join(f"{x:.6g}" for x in corners[flat.argmax()].mean(axis=0))
        raise InputError(f"{path} has {flat.sum()} cells of no volume, the first at ({place}): mesh it again")


def _facets(file: Any, groups: dict[str, list[Any]], cells: Array, path: Path) -> tuple[Array, Array, Any]:
    """The facets on the boundary or in a group, which of them are on the boundary, and the groups."""
    listed, members = _elements(file, groups, cells.shape[1] - 2, path)
    faces = faces_of(cells)
    facets, which = distinct(np.concatenate([listed, faces]))
    neighbours = np.bincount(which[len(listed) :], minlength=len(facets))
    if neighbours.max() > 2:
        raise InputError(f"{path} has cells that overlap: mesh it again")
    surfaces = {name: np.unique(which[group]) for name, group in members.items()}
    outer = np.flatnonzero(neighbours == 1)
    for name, nodes in file.point_sets.items():
        surfaces.setdefault(name, outer[np.isin(facets[outer], nodes).all(axis=1)])
    surfaces = {name: group[neighbours[group] > 0] for name, group in surfaces.items()}
    kept = np.unique(np.concatenate([outer, *surfaces.values()]))
    surfaces = {name: np.searchsorted(kept, group) for name, group in surfaces.items() if len(group)}
    return facets[kept], neighbours[kept] == 1, surfaces


def read_mesh(path: str | Path) -> Mesh:
    """The mesh in a file, without the nodes that no cell uses. It runs on one rank."""
    path = Path(path)
    file = _read_file(path)
    dimension, groups = _dimension(file, path), _groups(file)
    listed, members = _elements(file, groups, dimension, path)
    cells, which = distinct(listed)  # Gmsh 2 repeats a cell for each group that it is in
    used = np.unique(cells)
    points = _coordinates(np.asarray(file.points, float)[used], dimension, path)
    _check_volumes(points, np.searchsorted(used, cells), path)
    facets, outer, surfaces = _facets(file, groups, cells, path)
    regions = {name: np.unique(which[group]) for name, group in members.items()}
    return Mesh(points, np.searchsorted(used, cells), np.searchsorted(used, facets), outer, regions, surfaces)
