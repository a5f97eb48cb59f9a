"""Where the unknowns of a case are in space: all that a field needs for a file or a picture."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Self, TypeAlias

import numpy as np

from ltp_hpc.linalg.layout import Array, Layout
from ltp_hpc.linalg.parallel import Comm, on_root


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

    def whole(self) -> Self:
        return self

    def place(self, row: int, comm: Comm) -> Array:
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

    def whole(self) -> Self:
        return self

    def place(self, row: int, comm: Comm) -> Array:
        return on_root(comm, lambda: self.points[self.unknowns[row]])

    def nodal(self, unknowns: Array, walls: bool = True) -> Array:
        """A value for every node. Without `walls`, those that are held get zero."""
        nodal = self.values.copy() if walls else np.zeros(len(self.points))
        nodal[self.unknowns] = unknowns
        return nodal


@dataclass(frozen=True, eq=False)
class SplitMeshDomain:
    """This rank's part of a mesh. Each node has its number in the whole, its row or else -1, and its value if held."""

    held: float
    layout: Layout
    points: Array
    nodes: Array
    rows: Array
    values: Array
    cells: Array
    cell_numbers: Array

    def whole(self) -> MeshDomain:
        """For a file or a picture. Collective."""
        return self._gathered

    @cached_property
    def _gathered(self) -> MeshDomain:
        gather = self.layout.gather
        points, nodes, rows, values = map(gather, (self.points, self.nodes, self.rows, self.values))
        cells, cell_numbers = gather(self.nodes[self.cells]), gather(self.cell_numbers)
        if points is None:
            return MeshDomain(self.held)
        first = np.unique(nodes, return_index=True)[1]
        unknowns = np.argsort(rows[first])[len(first) - self.layout.n :]
        return MeshDomain(self.held, points[first], cells[np.argsort(cell_numbers)], unknowns, values[first])

    def place(self, row: int, comm: Comm) -> Array:
        return self.layout.max(self.points[self.rows == row].max(axis=0, initial=-np.inf))


Domain: TypeAlias = GridDomain | MeshDomain | SplitMeshDomain
