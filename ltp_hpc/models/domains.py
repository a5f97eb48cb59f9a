"""Where the unknowns of a case are in space: all that a field needs for a file or a picture."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from ltp_hpc.linalg.layout import Array


@dataclass(frozen=True, eq=False)
class GridDomain:
    """For each axis: its `bounds`, its number of nodes, and the value on each of its two walls.

    A wall with the value NaN is free, and its nodes are unknowns. Where held walls meet, the later axis holds.
    """

    bounds: Array
    counts: tuple[int, ...]
    walls: Array

    @property
    def axes(self) -> list[Array]:
        return [np.linspace(*ends, count) for ends, count in zip(self.bounds, self.counts, strict=True)]

    @property
    def padding(self) -> list[tuple[int, int]]:
        """The held nodes at each end of each axis."""
        return [(int(low), int(high)) for low, high in ~np.isnan(self.walls)]

    @property
    def shape(self) -> tuple[int, ...]:
        """Of the unknowns."""
        return tuple(count - sum(held) for count, held in zip(self.counts, self.padding, strict=True))

    @property
    def held(self) -> float:
        return float(np.nan_to_num(self.walls, nan=-np.inf).max())

    def place(self, row: int) -> Array:
        indices = np.unravel_index(row, self.shape)
        return np.array([x[j + low] for x, j, (low, _) in zip(self.axes, indices, self.padding, strict=True)])


@dataclass(frozen=True, eq=False)
class MeshDomain:
    """Only rank 0 has the arrays: the mesh, the node of each unknown, and the value of each node that is held."""

    held: float
    points: Array = None
    cells: Array = None
    unknowns: Array = None
    values: Array = None

    def place(self, row: int) -> Array:
        return self.points[self.unknowns[row]]

    def nodal(self, unknowns: Array, walls: bool = True) -> Array:
        """A value for every node. Without `walls`, those that are held get zero."""
        nodal = self.values.copy() if walls else np.zeros(len(self.points))
        nodal[self.unknowns] = unknowns
        return nodal


Domain: TypeAlias = GridDomain | MeshDomain
