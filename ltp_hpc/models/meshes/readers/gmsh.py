"""Gmsh's formats 2.2, 4.0 and 4.1, as text or binary.

meshio keeps one group for a name and one for an element, loses those of a partitioned mesh, and refuses
parametric nodes.
"""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ltp_hpc.errors import InputError
from ltp_hpc.linalg.layout import Array
from ltp_hpc.models.meshes.readers.gmsh_words import Encoding, Words, sections
from ltp_hpc.models.meshes.readers.listing import Block, Listing, Numbering, missing_nodes, shape_of
from ltp_hpc.text import encoding_of

_NOT_CELLS = {15: 1, 140: 4}  # the nodes of a point, and of the flat element between a face and two triangles
_BEYOND_MESHIO = {
    20: "triangle9",
    39: "quad12",
    99: "hexahedron32",
    111: "wedge24",
    118: "pyramid30",
    125: "pyramid21",
    137: "tetra16",
}
_SHARE_OF_A_GROUP = re.compile(r"_part\{.*\}_physical\{(\d+)\}_dim\{\d\}")


def is_gmsh(start: str) -> bool:
    return start.lstrip().startswith(("$MeshFormat", "$Comments"))


def _kind(type_: int) -> tuple[str, int]:
    """meshio's name for a type of element, and its number of nodes."""
    from meshio.gmsh import gmsh_to_meshio_type

    if type_ in _NOT_CELLS:
        return "", _NOT_CELLS[type_]
    if not (known := shape_of(name := gmsh_to_meshio_type.get(type_) or _BEYOND_MESHIO.get(type_, ""))):
        raise ValueError(f"it has elements of the unknown type {type_}")
    return name, known[1]


def _names(body: bytes) -> dict[tuple[int, int], str]:
    """The name of each (dimension, physical tag)."""
    count, _, rest = body.decode(errors="replace").strip().partition("\n")
    lines = re.findall(r'^\s*([0-3])\s+(-?\d+)\s+"?(.*?)"?[ \t\r]*$', rest, re.MULTILINE)
    if len(lines) != int(count):
        raise ValueError(f"it claims {count.strip()} names, and holds {len(lines)}")
    names = {(int(dimension), abs(int(tag))): name for dimension, tag, name in lines}
    for (dimension, tag), name in names.items():  # format 2 may split each group by partitions
        if share := _SHARE_OF_A_GROUP.fullmatch(name):
            whole = share[1] != "0" and "," not in name
            names[dimension, tag] = names.get((dimension, int(share[1])), share[1]) if whole else ""
    return names


class _Contents:
    """Takes in a file's sections one by one."""

    def __init__(self, version: float) -> None:
        self.version = version
        self.tags: list[Array] = []
        self.points: list[Array] = []
        self.physical: dict[tuple[int, int], Array] = {}  # of each (dimension, entity)
        self.elements: dict[tuple[int, tuple[int, ...]], list[Array]] = defaultdict(
            list
        )  # by type and groups
        self.partitions, self.held_partitions = 0, set[int]()

    def entities(self, words: Words, partitioned: bool) -> None:
        if partitioned:
            self.partitions = words.count()
            words.take("int", 2 * words.count())  # ghost entities
        for dimension, count in enumerate(words.take("size", 4)):
            for _ in range(count):
                entity, parent_dimension = words.integer(), dimension
                if partitioned:
                    parent_dimension = words.take("int", 2)[0]
                    owners = words.take("int", words.count()).tolist()
                    self.held_partitions.update(owners if len(owners) == 1 else ())
                words.take("float", 6 if dimension or self.version < 4.1 else 3)
                tags = np.abs(words.take("int", words.count()))
                # A cut between partitions has the tags of the body that it cuts, which name other groups here.
                self.physical[dimension, entity] = tags if parent_dimension == dimension else tags[:0]
                if dimension:
                    words.take("int", words.count())

    def _entity_blocks(self, words: Words) -> Iterator[tuple[int, int, int, int]]:
        """The dimension, entity, parameter and length of each block of format 4."""
        blocks, promised = words.take("size", 4 if self.version >= 4.1 else 2)[:2]
        for _ in range(blocks):
            first, second, parameter = words.take("int", 3).tolist()
            dimension, entity = (first, second) if self.version >= 4.1 else (second, first)
            count = words.count()
            promised -= count
            yield dimension, entity, parameter, count
        if promised:
            raise ValueError(f"its ${words.section} do not add up to their stated number")

    def nodes(self, words: Words) -> None:
        if self.version < 4:
            self._add_nodes(*words.tagged_points(words.leading_count(), 3))
            return
        for dimension, _, parametric, count in self._entity_blocks(words):
            width = 3 + dimension * bool(parametric)
            if self.version < 4.1:
                self._add_nodes(*words.tagged_points(count, width))
            else:
                self._add_nodes(
                    words.take("size", count), words.take("float", count * width).reshape(-1, width)
                )

    def parametric_nodes(self, words: Words) -> None:
        """Format 2 follows a node with its entity, and with its place on that if it is a curve or a surface."""
        tags, points = [], []
        for _ in range(words.leading_count()):
            tags.append(words.integer())
            points.append(words.take("float", 3))
            words.take("float", words.take("int", 2)[0] % 3)
        self._add_nodes(np.array(tags, np.int64), np.reshape(points, (-1, 3)))

    def _add_nodes(self, tags: Array, points: Array) -> None:
        self.tags.append(tags)
        self.points.append(points[:, :3])

    def elements_by_entity(self, words: Words) -> None:
        for dimension, entity, type_, count in self._entity_blocks(words):
            width = 1 + _kind(type_)[1]
            rows = words.take("size" if self.version >= 4.1 else "int", count * width).reshape(count, width)
            if self.physical and (dimension, entity) not in self.physical:
                raise ValueError(f"it has elements on entity {entity}, which it does not list")
            self.elements[type_, tuple(self.physical.get((dimension, entity), ()))].append(rows[:, 1:])

    def tagged_elements(self, words: Words) -> None:
        """Format 2: a type, a number of tags, the tags and the nodes. Binary files give the first two in headers."""
        left = words.leading_count()
        while left > 0:
            if words.binary:
                type_, count, tags = words.peek("int", 3).tolist()
                width = 1 + tags + _kind(type_)[1]
                rows = words.run(3 + count * width, slice(3), left)[:, 3:].reshape(-1, width)[:, 1:]
            else:
                _, type_, tags = words.peek("int", 3).tolist()
                rows = words.run(3 + tags + _kind(type_)[1], slice(1, 3), left)[:, 3:]
            if tags < 0 or not 0 < len(rows) <= left:
                raise ValueError("its $Elements do not add up to their stated number")
            physical = np.abs(rows[:, 0]) if tags else np.zeros(len(rows), np.int64)
            if tags > 3:
                self.held_partitions.update(np.unique(rows[:, 3]).tolist())
            for tag in np.unique(physical):
                self.elements[type_, (tag,) if tag else ()].append(rows[physical == tag, tags:])
            left -= len(rows)

    def listing(self, path: Path, names: dict[tuple[int, int], str]) -> Listing:
        if not self.tags:
            raise ValueError("it has no $Nodes")
        # Format 2 does not count the partitions, but Gmsh numbers their files.
        split = self.partitions > 1 or any(path.stem.endswith(f"_{j}") for j in self.held_partitions)
        if split and len(self.held_partitions) == 1:
            raise InputError(
                f"{path} holds only one partition of its mesh: "
                "save the mesh in one file, with Mesh.PartitionSplitMeshFiles = 0"
            )
        tags, points, blocks = np.concatenate(self.tags), np.concatenate(self.points), []
        numbering = Numbering(tags)
        if not np.array_equal(points[numbering.find(tags)], points, equal_nan=True):
            raise ValueError("it has two different nodes with one tag")
        for (type_, physical), parts in self.elements.items():
            if known := shape_of(kind := _kind(type_)[0]):
                shape, nodes = known[0], numbering.find(np.concatenate(parts))
                if (nodes < 0).any():
                    raise missing_nodes(path)
                groups = (names.get((shape.dimension, tag), str(tag)) for tag in physical)
                blocks.append(
                    Block(kind, shape, nodes, dict.fromkeys(filter(None, groups), np.arange(len(nodes))))
                )
        return Listing(points, blocks)


def read_gmsh(path: Path) -> Listing:
    """The groups are the physical ones. A group with no name goes by its number."""
    content = path.read_bytes()
    if (text_encoding := encoding_of(content)) != "utf-8-sig":
        content = content.decode(text_encoding).encode()
    found = list(sections(content.removeprefix(b"\xef\xbb\xbf")))
    bodies = dict(found)
    for name in ("MeshFormat", "Elements"):
        if name not in bodies:
            raise ValueError(f"it has no ${name}")
    encoding = Encoding.stated_in(bodies["MeshFormat"])
    contents = _Contents(encoding.version)
    steps = {
        "Entities": lambda words: contents.entities(words, False),
        "PartitionedEntities": lambda words: contents.entities(words, True),
        "Nodes": contents.nodes,
        "ParametricNodes": contents.parametric_nodes,
        "Elements": contents.tagged_elements if encoding.version < 4 else contents.elements_by_entity,
    }
    for section, step in steps.items():
        for body in (body for name, body in found if name == section):
            step(words := Words(section, body, encoding))
            words.finish()
    return contents.listing(path, _names(bodies["PhysicalNames"]) if "PhysicalNames" in bodies else {})
