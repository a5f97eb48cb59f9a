"""The formats that meshio reads: VTK, XDMF, MED, Medit, Nastran and more."""

from __future__ import annotations

import contextlib
import io
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from ltp_hpc.errors import InputError
from ltp_hpc.models.meshes.readers.listing import Block, Listing, missing_nodes, shape_of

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
    if path.suffix.lower() in (".bdf", ".nas") and "BEGIN BULK" not in (text := path.read_text("latin-1")):
        return meshio.read(io.StringIO("BEGIN BULK\n" + text), "nastran")  # as Gmsh writes it
    return meshio.read(path)


def _read_file(path: Path) -> Any:
    import meshio

    if not path.name.lower().endswith(tuple(meshio.extension_to_filetypes)):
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
            return _read_with_meshio(path)
    except ImportError as error:
        raise InputError(
            f"reading {path} needs the package {error.name}: install it, or convert to .msh"
        ) from error
    except MemoryError:
        raise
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


def read_other_format(path: Path) -> Listing:
    file = _read_file(path)
    groups, blocks = _groups(file), []
    dimension = max((block.dim for block in file.cells if len(block)), default=0)
    for index, block in enumerate(file.cells):
        if not (known := shape_of(block.type)):
            if block.dim == dimension > 1 and len(block):
                raise InputError(
                    f"{path} has {block.type} cells: mesh with triangles, quadrilaterals, tetrahedra, "
                    "hexahedra, wedges or pyramids"
                )
        elif len(block):
            shape, nodes = known[0], np.asarray(block.data)
            if (
                nodes.ndim != 2
                or nodes.shape[1] < shape.size
                or not 0 <= nodes.min() <= nodes.max() < len(file.points)
            ):
                raise missing_nodes(path)
            members = {
                name: np.asarray(sets[index], np.int64)
                for name, sets in groups.items()
                if index < len(sets) and sets[index] is not None
            }
            blocks.append(Block(block.type, shape, nodes.astype(np.int64), members))
    node_sets = {name: np.asarray(nodes, np.int64) for name, nodes in file.point_sets.items()}
    return Listing(np.asarray(file.points, float), blocks, node_sets)
