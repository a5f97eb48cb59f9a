"""What a mesh file lists, in terms that no format has a part in."""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from ltp_hpc.errors import InputError
from ltp_hpc.linalg.layout import Array
from ltp_hpc.models.meshes.shapes import SHAPES, Shape

BYTES_A_FILE_BYTE = 4  # the least that reading a mesh holds at its peak


@dataclass(frozen=True)
class Block:
    """Elements of one shape, as rows of indices of points, and the rows that are in each group.

    `kind` is the file's name for them. Corners come first in a row. If `exposed`, they are facets that count only
    where they are on the boundary.
    """

    kind: str
    shape: Shape
    nodes: Array
    groups: dict[str, Array]
    exposed: bool = False


@dataclass(frozen=True)
class Listing:
    """`materials` names the groups to which the file gives a material. `doubts` warn of groups, if those are used."""

    points: Array
    blocks: list[Block]
    node_sets: dict[str, Array] = field(default_factory=dict)
    materials: tuple[str, ...] = ()
    doubts: dict[str, str] = field(default_factory=dict)


def shape_of(kind: str) -> tuple[Shape, int] | None:
    """The shape and the number of nodes that a name of meshio's, such as tetra10, stands for."""
    for shape in SHAPES.values():
        if match := re.fullmatch(rf"{shape.name}(\d*)", kind):
            return shape, int(match[1] or shape.size)
    return None


def missing_nodes(path: Path, detail: str = "") -> InputError:
    return InputError(f"{path} has cells on nodes that it does not hold{detail}: export the mesh again")


class Numbering:
    """Finds rows by the labels that a file gives them, however sparse those are."""

    def __init__(self, labels: Array) -> None:
        self.labels, self.rows = np.unique(labels, return_index=True)

    def find(self, labels: Array) -> Array:
        """The first row of each label, or -1 if there is none."""
        if not len(self.labels):
            return np.full(np.shape(labels), -1)
        if self.labels[-1] - self.labels[0] == len(self.labels) - 1:
            places = labels - self.labels[0]
        else:
            places = np.searchsorted(self.labels, labels)
        places = np.clip(places, 0, len(self.labels) - 1)
        return np.where(self.labels[places] == labels, self.rows[places], -1)
