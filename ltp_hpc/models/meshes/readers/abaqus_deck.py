"""What the keywords of an Abaqus or CalculiX deck mean for its mesh."""

from __future__ import annotations

from pathlib import Path

import numpy as np
from mpi4py import MPI

from ltp_hpc.errors import InputError
from ltp_hpc.linalg.layout import Array
from ltp_hpc.linalg.memory import require_memory
from ltp_hpc.models.meshes.readers.abaqus_cards import LARGEST_LABEL, Card, read_cards
from ltp_hpc.models.meshes.readers.abaqus_elements import element_type
from ltp_hpc.models.meshes.readers.abaqus_placement import Placement, instance_placement, local_system
from ltp_hpc.models.meshes.readers.abaqus_scope import (
    INSTANCE_STEP,
    Elements,
    Members,
    Named,
    Scope,
    Side,
    Span,
)
from ltp_hpc.progress import warn

_CHANGE_THE_GEOMETRY = (
    "NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "IMPERFECTION", "IMPORT", "ADJUST", "NODALTHICKNESS",
    "SYMMETRICMODELGENERATION", "SUBSTRUCTUREPROPERTY", "PARAMETERSHAPEVARIATION",
)  # fmt: skip
_JOIN_NODES = (
    "TIE", "CONTACT", "CONTACTPAIR", "EQUATION", "MPC", "EMBEDDEDELEMENT", "SHELLTOSOLIDCOUPLING",
    "CYCLICSYMMETRYMODEL",
)  # fmt: skip
_SECTIONS = ("SOLIDSECTION", "SHELLSECTION", "SHELLGENERALSECTION", "MEMBRANESECTION", "BEAMSECTION")
_BYTES_A_NODE_OF_AN_ELEMENT = 50


def _is_slip_for(word: str, keyword: str) -> bool:
    differences = sum(a != b for a, b in zip(word, keyword, strict=False))
    return keyword.startswith(word) or (len(word) == len(keyword) and differences == 1)


class Deck:
    """Goes through the cards. Each instance ends up in `model`, with its name and a dot before those of its sets."""

    def __init__(self, path: Path) -> None:
        self.model = self._scope = Scope()
        self.instances: dict[str, int] = {}  # the offset of each, by its name in capitals
        self.bodies = Named[Span]()  # the elements of each instance and of each part
        self.sections: list[tuple[Card, Members]] = []
        self.connectors = False
        self._parts: dict[str, Scope] = {}
        self._open: list[Card] = []
        self._system, self._size = Placement(), 0
        self._steps = {
            "NODE": self._nodes,
            "ELEMENT": self._elements,
            "NSET": self._set,
            "ELSET": self._set,
            "SYSTEM": self._set_system,
            **dict.fromkeys(("SURFACE", *_SECTIONS), lambda card: self._scope.waiting.append(card)),
            **dict.fromkeys(("PART", "ASSEMBLY", "INSTANCE"), self._begin),
            **dict.fromkeys(("ENDPART", "ENDASSEMBLY", "ENDINSTANCE"), self._end),
        }
        self._warned: set[str] = set()
        for card in read_cards(path):
            self._steps.get(card.keyword, self._other)(card)
        self._finish(path)

    def _finish(self, path: Path) -> None:
        if self._open:
            raise self._open[-1].error(f"has no *END {self._open[-1].keyword}: the deck is cut short")
        if self._parts and not self.instances:
            if len(self._parts) > 1:
                raise InputError(
                    f"{path} has several parts, and no *INSTANCE to place them: write its assembly too"
                )
            warn(f"{path} has a part but no *INSTANCE of it, so the part is taken where it is")
            ((name, part),) = self._parts.items()
            self._place(part, name, name)
        self._settle(self.model)

    def _other(self, card: Card) -> None:
        if card.keyword in _CHANGE_THE_GEOMETRY:
            raise card.error(
                "changes the geometry, and is not understood: write the deck with every node and element listed"
            )
        for keyword in (*self._steps, "INCLUDE"):
            if keyword not in _SECTIONS and _is_slip_for(card.keyword, keyword):
                raise card.error(f"is not understood: if it stands for *{keyword}, write that")
            if "=" in card.keyword and card.keyword.startswith(keyword):
                raise card.error("has no comma between its keyword and its parameters")
        if card.keyword == "MODELCHANGE":
            self._warn_once(card, "is not read: every element is there at all times")
        if card.keyword in _JOIN_NODES:
            self._warn_once(
                card, "is not read: only shared nodes pass heat, and `merge = true` joins coincident ones"
            )

    def _warn_once(self, card: Card, complaint: str) -> None:
        if card.keyword not in self._warned:
            self._warned.add(card.keyword)
            warn(f"{card.title} {complaint}")

    def _set_system(self, card: Card) -> None:
        self._system = local_system(card)

    def _begin(self, card: Card) -> None:
        if [outer.keyword for outer in self._open] != ["ASSEMBLY"] * (card.keyword == "INSTANCE"):
            raise card.error("is out of place: an *END or an *ASSEMBLY is missing before it")
        self._open.append(card)
        self._system = Placement()
        if card.keyword != "ASSEMBLY":
            self._scope = Scope()
        if card.keyword == "INSTANCE":
            card.only("NAME", "PART")
            if (part := self._parts.get(card.required("PART").upper())) is None:
                raise card.error(f"is of the part {card.required('PART')}, which the deck does not define")
            self._scope.take_in(part)

    def _end(self, card: Card) -> None:
        if not self._open or card.keyword != "END" + self._open[-1].keyword:
            raise card.error("ends nothing that is open")
        opening, scope, self._scope, self._system = self._open.pop(), self._scope, self.model, Placement()
        if opening.keyword == "ASSEMBLY":
            return
        name = opening.required("NAME")
        if name.upper() in (self._parts if opening.keyword == "PART" else self.instances):
            raise opening.error(f"repeats the name {name}")
        if opening.keyword == "PART":
            self._parts[name.upper()] = scope
        else:
            # The mesh of an instance may be its own, and the sets that a part's cards name with it.
            scope.waiting = self._parts[opening.required("PART").upper()].waiting + scope.waiting
            scope.points = list(map(instance_placement(opening), scope.points))
            self._place(scope, name, opening.required("PART"))

    def _place(self, scope: Scope, name: str, part: str) -> None:
        self._size += sum(block.nodes.size for block in scope.elements)
        require_memory(_BYTES_A_NODE_OF_AN_ELEMENT * self._size, f"the instances up to {name}", MPI.COMM_SELF)
        offset = self.instances[name.upper()] = (len(self.instances) + 1) * INSTANCE_STEP
        self._settle(scope, offset)
        self.model.take_in(scope, offset, f"{name}.")
        whole = [Span(range(INSTANCE_STEP), offset)]
        self.bodies.add(name, whole)
        self.bodies.add(part, whole)

    def _nodes(self, card: Card) -> None:
        card.only("NSET", "SYSTEM", "INPUT")
        table, system = card.numbers(4), (card.get("SYSTEM") or "R").upper()
        labels, points = card.labels(table[:, 0]), table[:, 1:]
        if system == "C":
            radii, angles = points[:, 0], np.radians(points[:, 1])
            points = np.column_stack([radii * np.cos(angles), radii * np.sin(angles), points[:, 2]])
        elif system != "R":
            raise card.error(f"has SYSTEM={system}, which is not understood: give rectangular coordinates")
        self._scope.labels.append(labels)
        self._scope.points.append(self._system(points))
        if name := card.get("NSET"):
            self._scope.node_sets.add(name, [Span(labels)])

    def _elements(self, card: Card) -> None:
        card.only("TYPE", "ELSET", "INPUT")
        members = []
        if known := element_type(card):
            table = card.records(1 + known[1])
            self._scope.elements.append(Elements(card, known[0], table[:, 0], table[:, 1:]))
            members.append(Span(table[:, 0]))
        else:
            self.connectors = True
            self._warn_once(card, f"has the type {card.required('TYPE')}, which is no cell, and is left out")
        if name := card.get("ELSET"):
            self._scope.element_sets.add(name, members)

    def _members(
        self, card: Card, words: list[str], sets: Named[Span], instance: str | None = None
    ) -> Members:
        """What these labels and names of sets stand for. Each may have the name of an instance before it."""
        labels, members = [], []
        for word in filter(None, words):
            word = f"{instance}.{word}" if instance else word
            owner, _, label = word.rpartition(".")
            if (
                label.isdecimal()
                and len(label) < 20
                and int(label) <= LARGEST_LABEL
                and (not owner or owner.upper() in self.instances)
            ):
                labels.append(self.instances.get(owner.upper(), 0) + int(label))
            elif (found := sets.get(word.replace('"', ""))) is not None:
                members += found
            else:
                raise card.error(f"names {word[:60]!r}, which is no set that the deck has defined")
        return [Span(np.array(labels, np.int64)), *members]

    def _set(self, card: Card) -> None:
        card.only("NSET", "ELSET", "GENERATE", "INSTANCE", "INTERNAL", "UNSORTED")
        scope, instance = self._scope, card.get("INSTANCE")
        sets = scope.node_sets if card.keyword == "NSET" else scope.element_sets
        if instance and instance.upper() not in self.instances:
            raise card.error(f"is of the instance {instance}, which the deck has not defined")
        if card.keyword == "NSET" and (source := card.get("ELSET")):
            spans = self._members(card, [source], scope.element_sets, instance)
            members = [Span(span.labels, span.offset, nodes_of=True) for span in spans]
        elif card.get("GENERATE") is not None:
            offset = self.instances[instance.upper()] if instance else 0
            members = [Span(_generated(card, row), offset) for row in card.labels(card.numbers(3))]
        else:
            members = self._members(card, [word for row in card.rows() for word in row], sets, instance)
        sets.add(card.required(card.keyword), members)

    def _settle(self, scope: Scope, offset: int = 0) -> None:
        """Read the surfaces and sections, now that all sets are known."""
        for card in scope.waiting:
            try:
                if card.keyword == "SURFACE":
                    self._surface(card, scope)
                else:
                    self._section(card, scope, offset)
            except InputError as error:  # the mesh stands without it
                warn(f"{error}, so it is left out")

    def _section(self, card: Card, scope: Scope, offset: int) -> None:
        members = self._members(card, [card.required("ELSET")], scope.element_sets)
        self.sections.append((card, [Span(span.labels, span.offset + offset) for span in members]))
        if material := card.get("MATERIAL"):
            scope.materials.add(material, members)

    def _surface(self, card: Card, scope: Scope) -> None:
        """A kind of surface that is not read has no sides, so that a case cannot use it."""
        kind, rows = (card.get("TYPE") or "ELEMENT").upper(), card.rows()
        if (combine := card.get("COMBINE")) is not None:
            parts = [scope.surfaces.get(word) for row in rows for word in row]
            sides = [side for part in parts for side in part or ()]
            if combine.upper() != "UNION" or not all(parts):
                sides = []
                self._warn_once(card, f"with COMBINE={combine} is not read, so no case can name it")
        elif card.get("CROP") is not None or kind not in ("ELEMENT", "NODE"):
            sides = []
        elif kind == "NODE":
            sides = [Side(card, self._members(card, [row[0] for row in rows], scope.node_sets), None)]
        else:
            faces: dict[str, list[str]] = {}
            for row in rows:
                faces.setdefault("".join(row[1:2]).upper(), []).append(row[0])
            sides = [
                Side(card, self._members(card, words, scope.element_sets), x) for x, words in faces.items()
            ]
        scope.surfaces.add(card.required("NAME"), sides)


def _generated(card: Card, row: Array) -> range:
    first, last, step = row.tolist()
    if last < first:
        raise card.error(f"generates from {first} to {last}: the deck is cut short, or damaged")
    return range(first, last + 1, step or 1)
