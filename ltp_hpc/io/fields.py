"""State vectors as fields on a model's grid or mesh, in a file that ParaView opens."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np

from ltp_hpc.errors import InputError
from ltp_hpc.io.atomic import atomic_path
from ltp_hpc.io.vtk import escaped, legacy_stream, xml_stream
from ltp_hpc.linalg.layout import Array, Layout
from ltp_hpc.linalg.parallel import collectively, on_root
from ltp_hpc.models.grids.finite_differences import GridGeometry
from ltp_hpc.models.meshes.finite_elements import MeshGeometry
from ltp_hpc.models.meshes.shapes import by_shape, determinants, jacobians, rule
from ltp_hpc.systems.system import LTPSystem, as_sparse

_SLAB = 1 << 20  # values that rank 0 holds at a time, or one plane of the grid if that is more


def check_fields_path(path: str | Path, system: LTPSystem) -> None:
    """Refuse, before any work is done, what `write_fields` would."""
    if system.geometry is None:
        raise InputError(f"cannot write {path}: fields need a model on a grid or a mesh, not only matrices")
    if Path(path).suffix.lower() not in (".vtu", ".vtk"):
        raise InputError(f"cannot write fields to {path}: end the name in .vtu or .vtk")


def _slabs(geometry: GridGeometry, layout: Layout, values: Array) -> Iterator[Array]:
    """A field with its zero walls, on rank 0, a few planes at a time. Collective.

    VTK wants the first axis fastest and the unknowns have the last, so every rank has part of a slab.
    """
    *others, last = geometry.spans
    shape = [span.size for span in others]
    padding = [(int(span.walls[0].held), int(span.walls[1].held)) for span in geometry.spans]
    starts = np.arange(layout.start - layout.start % last.size, layout.stop, last.size, dtype=np.int64)
    thickness = max(_SLAB // math.prod(shape), 1)
    for first in range(0, last.size, thickness):
        stop = min(first + thickness, last.size)
        rows = np.add.outer(starts - layout.start, np.arange(first, stop))
        slab = layout.gather(values[rows[(rows >= 0) & (rows < layout.local)]])
        if slab is None:
            yield np.empty(0)
        else:
            ends = padding[-1][0] * (first == 0), padding[-1][1] * (stop == last.size)
            yield np.pad(slab.reshape(*shape, -1), [*padding[:-1], ends]).ravel(order="F")


def _write_grid(path: Path, geometry: GridGeometry, layout: Layout, fields: dict[str, Array]) -> None:
    slabs = {name: _slabs(geometry, layout, values) for name, values in fields.items()}
    stream = legacy_stream if path.suffix.lower() == ".vtk" else xml_stream
    with collectively(layout.comm):
        try:
            if layout.comm.rank == 0:
                with atomic_path(path) as temporary, temporary.open("wb") as file:
                    file.writelines(stream([span.nodes() for span in geometry.spans], slabs))
        finally:
            # Every rank goes through every slab, even after rank 0 fails, so that none is left waiting.
            for _ in itertools.chain(*slabs.values()):
                pass


def _write_mesh(path: Path, geometry: MeshGeometry, fields: dict[str, Array]) -> None:
    import meshio

    mesh, suffix = geometry.mesh, path.suffix.lower()
    nodal = np.zeros((len(fields), len(mesh.points)))
    nodal[:, geometry.unknowns] = list(fields.values())
    blocks = []
    for shape, _, nodes in by_shape(mesh.cells, mesh.dimension, most=len(mesh.cells)):
        inverted = determinants(jacobians(mesh.points[nodes], rule(shape).gradients[:1]))[:, 0] < 0
        nodes[inverted] = nodes[inverted][:, shape.mirror]  # ParaView integrates with signed volumes
        blocks.append((shape.name, nodes))
    file = meshio.Mesh(
        np.pad(mesh.points, ((0, 0), (0, 3 - mesh.dimension))),
        blocks,
        point_data={escaped(name, suffix): values for name, values in zip(fields, nodal, strict=True)},
    )
    with atomic_path(path) as temporary:
        meshio.write(temporary, file, file_format=suffix[1:])


def write_fields(path: str | Path, system: LTPSystem, fields: Mapping[str, Array]) -> None:
    """Write a .vtu or .vtk file of real vectors, each given as this rank's rows. Collective."""
    check_fields_path(path, system)
    layout = as_sparse(system).layout
    with collectively(layout.comm):
        vectors = {name: np.ravel(values) for name, values in fields.items()}
        if not vectors:
            raise InputError(f"there are no fields to write to {path}")
        for name, values in vectors.items():
            if len(values) != layout.local or np.iscomplexobj(values):
                raise InputError(
                    f"the field {name!r} must be a real vector of this rank's {layout.local} rows"
                )
    if isinstance(system.geometry, GridGeometry):
        _write_grid(Path(path), system.geometry, layout, vectors)
    else:
        whole = {name: layout.gather(values) for name, values in vectors.items()}
        on_root(layout.comm, _write_mesh, Path(path), system.geometry, whole)
