"""The nodes, elements, sets and surfaces of one part, instance or assembly of a deck, by their labels.

In the assembly, a label also holds the number of its instance, times `INSTANCE_STEP`.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Generic, NamedTuple, TypeAlias, TypeVar

import numpy as np

from ltp_hpc.linalg.layout import Array
from ltp_hpc.models.meshes.readers.abaqus_cards import LARGEST_LABEL, Card
from ltp_hpc.models.meshes.shapes import Shape

INSTANCE_STEP = LARGEST_LABEL + 1
T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Span:
    """Labels that were listed, or a range that may have gaps. With `nodes_of`, the nodes of those elements."""

    labels: Array | range
    offset: int = 0
    nodes_of: bool = False


Members: TypeAlias = list[Span]


class Side(NamedTuple):
    """A line of a surface: a face, such as S2, of some elements; their free faces if blank; or nodes if None."""

    card: Card
    members: Members
    face: str | None


class Elements(NamedTuple):
    card: Card
    shape: Shape
    labels: Array
    nodes: Array


class Named(Generic[T]):
    """Lists by names in which capitals do not matter. A name that is defined again gains more."""

    def __init__(self) -> None:
        self._lists: dict[str, tuple[str, list[T]]] = {}

    def add(self, name: str, entries: list[T]) -> None:
        own = self._lists.setdefault(name.upper(), (name, []))[1]
        known = set(map(id, own))
        own += {id(entry): entry for entry in entries if id(entry) not in known}.values()

    def get(self, name: str) -> list[T] | None:
        return self._lists.get(name.upper(), ("", None))[1]

    def items(self) -> list[tuple[str, list[T]]]:
        return list(self._lists.values())


def _moved(members: Members, offset: int) -> Members:
    return [replace(span, offset=span.offset + offset) for span in members]


@dataclass
class Scope:
    labels: list[Array] = field(default_factory=list)
    points: list[Array] = field(default_factory=list)
    elements: list[Elements] = field(default_factory=list)
    node_sets: Named[Span] = field(default_factory=Named)
    element_sets: Named[Span] = field(default_factory=Named)
    surfaces: Named[Side] = field(default_factory=Named)
    materials: Named[Span] = field(default_factory=Named)
    waiting: list[Card] = field(default_factory=list)  # surfaces and sections, whose sets may come after them

    def take_in(self, other: Scope, offset: int = 0, prefix: str = "") -> None:
        """Add all of `other`, with this offset to its labels and this prefix to its names."""
        self.labels += [labels + offset for labels in other.labels]
        self.points += other.points
        self.elements += [
            x._replace(labels=x.labels + offset, nodes=x.nodes + offset) for x in other.elements
        ]
        for own, given in ((self.node_sets, other.node_sets), (self.element_sets, other.element_sets)):
            for name, members in given.items():
                own.add(prefix + name, _moved(members, offset))
        for name, sides in other.surfaces.items():
            self.surfaces.add(prefix + name, [x._replace(members=_moved(x.members, offset)) for x in sides])
        for name, members in other.materials.items():
            self.materials.add(name, _moved(members, offset))


def labels_in(span: Span, existing: Array) -> Array:
    """The labels of a span. A range gives those of the sorted `existing` ones that are in it."""
    if not isinstance(steps := span.labels, range):
        return steps + span.offset
    first, stop = np.searchsorted(existing, [steps.start + span.offset, steps.stop + span.offset])
    within = existing[first:stop]
    return within[(within - span.offset - steps.start) % steps.step == 0]
