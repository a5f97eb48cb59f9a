"""The mesh of an Abaqus or CalculiX deck, with its sets, surfaces, instances and sections as groups.

meshio lets one part overwrite another, does not move instances, and puts sets on the wrong cells.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from pathlib import Path
from typing import TypeVar

import numpy as np

from ltp_hpc.errors import InputError
from ltp_hpc.linalg.layout import Array
from ltp_hpc.models.meshes.readers.abaqus_deck import Deck
from ltp_hpc.models.meshes.readers.abaqus_scope import INSTANCE_STEP, Members, Named, Side, labels_in
from ltp_hpc.models.meshes.readers.listing import Block, Listing, Numbering, missing_nodes
from ltp_hpc.models.meshes.shapes import SHAPES
from ltp_hpc.progress import warn

T = TypeVar("T")


class _Assembly:
    """A deck's labels, resolved. Elements are counted through all blocks."""

    def __init__(self, deck: Deck, path: Path) -> None:
        self.deck, self.path, self.blocks = deck, path, deck.model.elements
        self.doubts: dict[str, str] = {}
        if not (deck.model.labels and self.blocks):
            lacking = "*ELEMENT of a plane or solid type" if deck.model.labels else "*NODE"
            raise InputError(f"{path} has no {lacking}: give the whole deck, with its mesh")
        self.labels, self.points = np.concatenate(deck.model.labels), np.concatenate(deck.model.points)
        self.nodes = Numbering(self.labels)
        self.first = self.nodes.find(self.labels)
        moved = (self.points != self.points[self.first]).any(axis=1) & np.isfinite(self.points).all(axis=1)
        self._refuse_repeats("node", self.labels[moved])
        labels = np.concatenate([block.labels for block in self.blocks])
        self.elements = Numbering(labels)
        self._refuse_repeats("element", labels[self.elements.find(labels) != np.arange(len(labels))])
        self.starts = np.cumsum([0, *(len(block.labels) for block in self.blocks)])
        self.corners = [self.nodes.find(block.nodes) for block in self.blocks]
        for block, corners in zip(self.blocks, self.corners, strict=True):
            if (lost := corners[:, : block.shape.size] < 0).any():
                raise missing_nodes(
                    path, f", such as {block.nodes[:, : block.shape.size][lost][0] % INSTANCE_STEP}"
                )
        self.dimension = max(block.shape.dimension for block in self.blocks)

    def _refuse_repeats(self, kind: str, labels: Array) -> None:
        if len(labels):
            raise InputError(
                f"{self.path} defines {kind} {labels[0] % INSTANCE_STEP} twice: "
                "give each its own number, or put each mesh in a *PART"
            )

    def by_block(self, members: Members, name: str) -> Iterator[tuple[int, Array]]:
        """Each block that has some of these elements, and their rows in it."""
        labels = [labels_in(span, self.elements.labels) for span in members]
        found = np.unique(self.elements.find(np.concatenate([np.zeros(0, np.int64), *labels])))
        if len(found) and found[0] < 0 and not self.deck.connectors:
            warn(f"{self.path}: {name} lists elements that the deck does not define: check that it is whole")
        bounds = np.searchsorted(found, self.starts)
        for index in np.flatnonzero(np.diff(bounds)):
            yield index, found[bounds[index] : bounds[index + 1]] - self.starts[index]

    def cells(self, members: Members, name: str) -> list[tuple[int, bytes]]:
        """Something that is equal for equal sets."""
        return [(index, rows.tobytes()) for index, rows in self.by_block(members, name)]

    def node_set(self, members: Members, name: str) -> Array:
        found = [self.nodes.find(labels_in(span, self.nodes.labels)) for span in members if not span.nodes_of]
        if any((rows < 0).any() for rows in found):
            warn(f"{self.path}: {name} lists nodes that the deck does not define: check that it is whole")
        owners = self.by_block([span for span in members if span.nodes_of], name)
        nodes = np.concatenate(
            [np.zeros(0, np.int64), *found, *(self.corners[j][x].ravel() for j, x in owners)]
        )
        return nodes[nodes >= 0]

    def faces(self, side: Side, name: str) -> Iterator[Block]:
        for index, rows in self.by_block(side.members, name):
            shape, nodes = self.blocks[index].shape, self.corners[index][rows]
            number = int(match[1]) if (match := re.fullmatch(r"[SE](\d)", side.face or "")) else 0
            if shape.dimension < self.dimension:  # a skin on the cells
                faces = (
                    [list(range(shape.size))] if shape.dimension == self.dimension - 1 and not number else []
                )
            elif side.face in ("SPOS", "SNEG", "INTERIOR", "EDGE") or shape.dimension == 1:
                faces = []
                if side.face in ("SPOS", "SNEG"):
                    self.doubts[name] = (
                        "has faces on the top or bottom of a plane mesh, and those are left out"
                    )
            elif side.face and not 1 <= number <= len(shape.faces):
                raise side.card.error(f"names the face {side.face}, which its elements do not have")
            else:
                faces = [shape.faces[number - 1]] if number else shape.faces
            for face in faces:
                kind = SHAPES[self.dimension - 1, len(face)]
                yield Block(
                    kind.name, kind, nodes[:, face], {name: np.arange(len(rows))}, exposed=not side.face
                )

    def last_materials(self) -> list[Array]:
        """For each block, the material of each element, in capitals. Of several sections, the last holds."""
        found = [np.full(len(block.labels), "", object) for block in self.blocks]
        for card, members in self.deck.sections:
            for index, rows in self.by_block(members, card.required("ELSET")):
                found[index][rows] = (card.get("MATERIAL") or "").upper()
        return found

    def warn_of_sections(self) -> None:
        """Of what a section gives that a mesh of solid or plane cells cannot hold."""
        complaints = {}
        for card, members in self.deck.sections:
            dimensions = {
                self.blocks[j].shape.dimension for j, _ in self.by_block(members, card.required("ELSET"))
            }
            thickness = card.rows()[0][0] if card.rows() else ""
            if dimensions - {self.dimension}:
                complaints["skin"] = (
                    f"{card.title} is of shells or bars among other cells, and those are left out"
                )
            elif dimensions == {2} and thickness and card.number(thickness) != 1:
                complaints["thickness"] = (
                    f"{card.title} has the thickness {thickness}, but a plane mesh has 1: "
                    "multiply its conductivity and capacity by that"
                )
        for complaint in complaints.values():
            warn(complaint)

    def warn_of_loose_nodes(self) -> None:
        """A deck states no counts, so nodes with no element are the one sign that elements were lost."""
        loose = self.first == np.arange(len(self.first))
        for corners in self.corners:
            loose[corners[corners >= 0]] = False
        if self.deck.instances:
            loose[self.labels < INSTANCE_STEP] = False  # reference points
        if loose.any() and not self.deck.connectors:
            warn(
                f"{self.path} has {loose.sum()} nodes that are in no element, such as "
                f"{self.labels[loose][0] % INSTANCE_STEP}: unless they are reference points, elements are missing"
            )


def _with_short_names(assembly: _Assembly, named: Named[T], *others: Named[T]) -> list[tuple[str, list[T]]]:
    """Also each set of the instances by its own name, for all of them together; and then the names of `others`."""
    short, found = Named[T](), Named[T]()
    for name, entries in named.items():
        instance, _, own = name.partition(".")
        if instance.upper() in assembly.deck.instances and own:
            short.add(own, entries)
            if named.get(own) is not None:
                assembly.doubts[own] = f"means that of the assembly, and not {name}"
    for source in (named, short, *others):
        for name, entries in source.items():
            if found.get(name) is None:
                found.add(name, entries)
    return found.items()


def read_abaqus(path: Path) -> Listing:
    deck = Deck(path)
    model, assembly = deck.model, _Assembly(deck, path)
    blocks = [
        Block(block.card.required("TYPE"), block.shape, corners, {})
        for block, corners in zip(assembly.blocks, assembly.corners, strict=True)
    ]
    surfaces = _with_short_names(assembly, model.surfaces)
    walls = {name.upper() for name, _ in surfaces}
    groups = _with_short_names(assembly, model.element_sets, model.materials, deck.bodies)
    owners = assembly.last_materials()
    for name, members in groups:
        is_material = members == model.materials.get(name)
        for index, rows in assembly.by_block(members, name):
            rows = rows[owners[index][rows] == name.upper()] if is_material else rows
            if blocks[index].shape.dimension == assembly.dimension or name.upper() not in walls:
                blocks[index].groups[name] = rows
    node_sets = {}
    for name, members in _with_short_names(assembly, model.node_sets):
        if name.upper() in walls:
            assembly.doubts[name] = "means the surface, and not the set of nodes that has the same name"
        else:
            node_sets[name] = assembly.node_set(members, name)
    for name, sides in surfaces:
        blocks += [block for side in sides if side.face is not None for block in assembly.faces(side, name)]
        if nodal := [span for side in sides if side.face is None for span in side.members]:
            node_sets[name] = assembly.node_set(nodal, name)
    for name, members in groups:
        if (section := model.materials.get(name)) and assembly.cells(section, name) != assembly.cells(
            members, name
        ):
            warn(
                f"{path}: {name} is both a set and a material, of different cells, and means the set: rename one"
            )
    assembly.warn_of_sections()
    assembly.warn_of_loose_nodes()
    materials = tuple(name for name, _ in groups if model.materials.get(name) is not None)
    return Listing(assembly.points, blocks, node_sets, materials, assembly.doubts)
