"""Gmsh files. meshio reads their nodes and elements; their physical groups are read here.

meshio keeps one group for a name and one for an element, and fails on a file in which only some
elements have one.
"""

from __future__ import annotations

import re
import tempfile
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from ltp_hpc.linalg.layout import Array
from ltp_hpc.text import encoding_of


def is_gmsh(path: Path) -> bool:
    with path.open("rb") as file:
        start = file.read(4096)
    return (
        start.decode(encoding_of(start), errors="replace").lstrip().startswith(("$MeshFormat", "$Comments"))
    )


def _section(content: bytes, name: str) -> tuple[int, int, int, int]:
    """Where a section, its body, its closing line and what follows it begin. All are 0 if there is none."""
    opening = re.search(rb"\$%b[ \t\r]*\n" % name.encode(), content)
    if opening is None:
        return 0, 0, 0, 0
    closing = content.find(b"$End" + name.encode(), opening.end())
    if closing < 0:
        raise ValueError(f"it ends inside ${name}")
    return opening.start(), opening.end(), closing, content.find(b"\n", closing) + 1 or len(content)


def _names(content: bytes) -> dict[tuple[int, int], str]:
    """The name of each (dimension, physical tag)."""
    _, start, end, _ = _section(content, "PhysicalNames")
    lines = re.findall(
        r'(\d)\s+(\d+)\s+"?(.*?)"?\s*\n', content[start:end].decode(errors="replace").partition("\n")[2]
    )
    return {(int(dimension), int(tag)): name for dimension, tag, name in lines}


def _entity_tags(file: BinaryIO, binary: bool, size: str, boxed_points: bool) -> dict[tuple[int, int], Array]:
    """The physical tags of each (dimension, entity), from the $Entities of format 4."""

    def take(kind: str, count: int = 1) -> Array:
        values = np.fromfile(file, kind, int(count), sep="" if binary else " ")
        if len(values) < count:
            raise ValueError("its $Entities are incomplete")
        return values

    tags = {}
    for dimension, count in enumerate(take(size, 4)):
        for _ in range(count):
            entity = int(take("i4")[0])
            take("f8", 6 if dimension or boxed_points else 3)
            tags[dimension, entity] = np.abs(take("i4", take(size)[0]))
            if dimension:
                take("i4", take(size)[0])
    return tags


def _check_counts(content: bytes, in_words: bool, position: int) -> None:
    for name in ("Nodes", "Elements"):
        _, start, end, _ = _section(content, name)
        if not start:
            raise ValueError(f"it has no ${name}")
        if in_words and (count := int(content[start : start + 200].split()[position])) > end - start:
            raise ValueError(f"it claims {count} {name.lower()}, far more than it holds")


def read_gmsh(path: Path) -> Any:
    """A meshio mesh whose `cell_sets` are the physical groups. A group with no name goes by its number."""
    import meshio

    content = path.read_bytes()
    if (encoding := encoding_of(content)) != "utf-8-sig":
        content = content.decode(encoding).encode()
    content = content.removeprefix(b"\xef\xbb\xbf").lstrip()
    version, kind, size = content[slice(*_section(content, "MeshFormat")[1:3])].split()[:3]
    binary, old = kind != b"0", version.startswith(b"2")
    _check_counts(content, old or not binary, 0 if old else 1)
    names, entities = _names(content), {}
    start, body, _, end = _section(content, "Entities")
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "mesh.msh")
        if body:
            copy.write_bytes(content[body:end])
            with copy.open("rb") as file:
                entities = _entity_tags(file, binary, f"u{int(size)}", version != b"4.1")
        content = content[:start] + content[end:]
        start, _, _, end = _section(content, "PhysicalNames")
        content = content[:start] + content[end:]
        if version == b"4":  # how Gmsh spells 4.0, which meshio would take for 4.1
            content = re.sub(rb"(\$MeshFormat\s+4)", rb"\1.0", content, count=1)
        copy.write_bytes(content)
        mesh = meshio.gmsh.read(copy)
    mesh.cell_sets = {}
    labels = mesh.cell_data.get("gmsh:geometrical" if body else "gmsh:physical", [])
    for index, (block, values) in enumerate(zip(mesh.cells, labels, strict=False)):
        for value in np.unique(values):
            for tag in entities.get((block.dim, value), ()) if body else filter(None, [value]):
                name = names.get((block.dim, tag), str(tag))
                members = mesh.cell_sets.setdefault(name, [np.zeros(0, np.int64)] * len(mesh.cells))
                members[index] = np.append(members[index], np.flatnonzero(values == value))
    mesh.cell_data = {}
    return mesh
