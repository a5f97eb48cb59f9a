"""Fields on a model's grid or mesh, in files that ParaView opens."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ltp_hpc.errors import InputError
from ltp_hpc.io.atomic import atomic_path
from ltp_hpc.io.vtk import escaped, image_stream, legacy_stream, xml_stream
from ltp_hpc.linalg.layout import Array, Layout
from ltp_hpc.linalg.parallel import collectively, on_root
from ltp_hpc.models.domains import GridDomain, MeshDomain
from ltp_hpc.models.meshes.shapes import by_shape, determinants, jacobians, rule
from ltp_hpc.systems.field import Field

_SLAB = 1 << 20  # values that rank 0 holds at a time, or one plane of the grid if that is more
_STREAMS = {".vtk": legacy_stream, ".vtu": xml_stream, ".vti": image_stream}


def located_field(path: str | Path, system: Any) -> Field:
    """The field of a model that knows where its rows are."""
    if not (field := getattr(system, "field", None)) or field.domain is None:
        raise InputError(f"cannot write {path}: fields need a model on a grid or a mesh, not only matrices")
    return field


def check_fields_path(path: str | Path, system: Any) -> None:
    """Refuse, before any work is done, what `write_fields` would."""
    located_field(path, system)
    if Path(path).suffix.lower() not in (".vtu", ".vtk"):
        raise InputError(f"cannot write fields to {path}: end the name in .vtu or .vtk")


def _slabs(grid: GridDomain, layout: Layout, values: Array, walls: bool) -> Iterator[Array]:
    """A field with its held walls, on rank 0, a few planes at a time. Collective.

    VTK wants the first axis fastest and the unknowns have the last, so every rank has part of a slab.
    """
    (*shape, last), padding = grid.shape, grid.padding
    held = np.nan_to_num(grid.walls) * walls
    starts = np.arange(layout.start - layout.start % last, layout.stop, last, dtype=np.int64)
    thickness = max(_SLAB // math.prod(shape), 1)
    for first in range(0, last, thickness):
        stop = min(first + thickness, last)
        rows = np.add.outer(starts - layout.start, np.arange(first, stop))
        slab = layout.gather(values[rows[(rows >= 0) & (rows < layout.local)]])
        if slab is None:
            yield np.empty(0)
        else:
            ends = padding[-1][0] * (first == 0), padding[-1][1] * (stop == last)
            yield np.pad(slab.reshape(*shape, -1), [*padding[:-1], ends], constant_values=held).ravel(
                order="F"
            )


def _write_grid(path: Path, grid: GridDomain, slabs: dict[str, Iterator[Array]], layout: Layout) -> None:
    with collectively(layout.comm):
        try:
            if layout.comm.rank == 0:
                with atomic_path(path) as temporary, temporary.open("wb") as file:
                    file.writelines(_STREAMS[path.suffix.lower()](grid.axes, slabs))
        finally:
            # Every rank goes through every slab, even after rank 0 fails, so that none is left waiting.
            for _ in itertools.chain(*slabs.values()):
                pass


def _write_mesh(path: Path, mesh: MeshDomain, fields: dict[str, Array], temperatures: set[str]) -> None:
    import meshio

    suffix, dimension, blocks = path.suffix.lower(), mesh.points.shape[1], []
    for shape, _, nodes in by_shape(mesh.cells, dimension, most=len(mesh.cells)):
        inverted = determinants(jacobians(mesh.points[nodes], rule(shape).gradients[:1]))[:, 0] < 0
        nodes[inverted] = nodes[inverted][:, shape.mirror]  # ParaView integrates with signed volumes
        blocks.append((shape.name, nodes))
    data = {
        escaped(name, suffix): mesh.nodal(values, name in temperatures) for name, values in fields.items()
    }
    file = meshio.Mesh(np.pad(mesh.points, ((0, 0), (0, 3 - dimension))), blocks, point_data=data)
    with atomic_path(path) as temporary:
        meshio.write(temporary, file, file_format=suffix[1:])


def write_fields(
    path: str | Path, system: Any, fields: Mapping[str, Array], temperatures: tuple[str, ...] = ()
) -> None:
    """Write a file of real vectors, each given as this rank's rows. Collective.

    On held walls, the `temperatures` have the wall's value, and the other fields are zero.
    """
    field, path = located_field(path, system), Path(path)
    layout, domain = field.layout, field.domain.whole()
    if not (isinstance(domain, GridDomain) and path.suffix.lower() in _STREAMS):
        check_fields_path(path, system)
    with collectively(layout.comm):
        vectors = {name: np.ravel(values) for name, values in fields.items()}
        if not vectors:
            raise InputError(f"there are no fields to write to {path}")
        for name, values in vectors.items():
            if len(values) != layout.local or np.iscomplexobj(values):
                raise InputError(
                    f"the field {name!r} must be a real vector of this rank's {layout.local} rows"
                )
    if isinstance(domain, GridDomain):
        slabs = {
            name: _slabs(domain, layout, values, name in temperatures) for name, values in vectors.items()
        }
        _write_grid(path, domain, slabs, layout)
    else:
        whole = {name: layout.gather(values) for name, values in vectors.items()}
        on_root(layout.comm, _write_mesh, path, domain, whole, set(temperatures))
