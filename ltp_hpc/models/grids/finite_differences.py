"""A case on a box, by second-order central differences. Each rank builds only its own rows.

A Neumann or Robin wall carries unknowns. Their equations are those of half a cell, which keeps
diffusion symmetric and second order, and puts the fraction of a cell on the diagonal of E.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from ltp_hpc.errors import suggestion
from ltp_hpc.linalg.grid import Axis, TensorGrid
from ltp_hpc.linalg.layout import Array, Layout, Matrix
from ltp_hpc.linalg.memory import require_memory
from ltp_hpc.linalg.parallel import Comm
from ltp_hpc.models.case import (
    CASE_KEYS,
    SIDES,
    Case,
    Wall,
    over_a_period,
    read_case,
    warn_of_coarse_cells,
    warn_of_insulation,
)
from ltp_hpc.models.domains import GridDomain
from ltp_hpc.models.grids.probes import gaussian_columns, point_columns
from ltp_hpc.models.grids.stencil import kronecker_sum
from ltp_hpc.models.grids.temperatures import sensed_walls, wall_forcing
from ltp_hpc.models.probes import GAUSSIAN_REACH, Probe, resolving_samples, sampled_port
from ltp_hpc.models.resolution import warn_of_coarse_source
from ltp_hpc.models.toml_keys import Table
from ltp_hpc.systems.sparse import SparseSystem, StateMatrix
from ltp_hpc.systems.system import LTPSystem

GRID_KEYS = (*CASE_KEYS, "domain", "grid")


@dataclass(frozen=True, eq=False)
class Span:
    """One side of the box, with `interior` evenly spaced points between its two walls."""

    low: float
    high: float
    interior: int
    walls: tuple[Wall, Wall]

    @property
    def step(self) -> float:
        return (self.high - self.low) / (self.interior + 1)

    @property
    def size(self) -> int:
        return self.interior + sum(not wall.held for wall in self.walls)

    @property
    def unknowns(self) -> slice:
        """The unknowns among all `interior + 2` nodes."""
        return slice(int(self.walls[0].held), self.interior + 2 - self.walls[1].held)

    def nodes(self) -> Array:
        return np.linspace(self.low, self.high, self.interior + 2)

    def axis(self) -> Axis:
        below, above = self.walls
        zeros = self.low if below.held else None, self.high if above.held else None
        return Axis(self.nodes()[self.unknowns], *zeros)

    def weights(self) -> Array:
        """The fraction of a cell that belongs to each unknown."""
        return np.concatenate([[0.5], np.ones(self.interior), [0.5]])[self.unknowns]

    def bands(self, diffusivity: float, velocity: float, losses: list[float]) -> Array:
        """The three diagonals on this axis, for walls that lose `losses` times their value."""
        diffusion, advection = diffusivity / self.step**2, velocity / (2 * self.step)
        bands = np.repeat([[diffusion + advection], [-2 * diffusion], [diffusion - advection]], self.size, 1)
        for end, inward, wall, loss in zip((0, -1), (2, 0), self.walls, losses, strict=True):
            if not wall.held:
                bands[1, end] = -(diffusion + (1 - inward) * advection) - loss / self.step
        bands[0, 0] = bands[2, -1] = 0
        return bands


@dataclass(frozen=True, eq=False)
class GridGeometry:
    """The box and the case on it, for plots and fields. Its size does not depend on the grid."""

    case: Case
    spans: tuple[Span, ...]

    @property
    def bounds(self) -> Array:
        return np.array([(span.low, span.high) for span in self.spans])

    @property
    def domain(self) -> GridDomain:
        case, counts = self.case, tuple(span.interior + 2 for span in self.spans)
        walls = [
            [case.ambient + case.rise(x) if x.held else np.nan for x in span.walls] for span in self.spans
        ]
        return GridDomain(self.bounds, counts, np.array(walls))


def _read_geometry(table: Table) -> GridGeometry:
    table.only(*GRID_KEYS)
    bounds = table.array("domain", (None, 2))
    if len(bounds) > 3 or (bounds[:, 0] >= bounds[:, 1]).any():
        raise table.wrong("domain", "one to three pairs [low, high] with low < high")
    table.check_range("domain", 1.0, np.diff(bounds).min())
    if isinstance(table.get("grid"), list | tuple | np.ndarray):
        counts = table.array("grid", (len(bounds),))
        if (counts < 1).any() or (counts % 1).any():
            raise table.wrong("grid", "whole numbers of at least 1")
    else:
        counts = [table.integer("grid", least=1)] * len(bounds)
    sides = SIDES[: len(bounds)]
    names = [name for pair in sides for name in pair]
    table.table("walls").only("default", *names)
    case = read_case(table, len(bounds))
    for probe in case.probes:
        if probe.wall and probe.wall not in names:
            raise table.error(
                f"{probe.key}.wall", f"cannot be {probe.wall!r}: {suggestion(probe.wall, names)}"
            )
    default = case.walls.get("default", Wall(True, {}))
    spans = (
        Span(low, high, int(count), (case.walls.get(below, default), case.walls.get(above, default)))
        for (low, high), count, (below, above) in zip(bounds.tolist(), counts, sides, strict=True)
    )
    return GridGeometry(case, tuple(spans))


def _check_paths(geometry: GridGeometry) -> None:
    low, high = geometry.bounds.T
    for probe in geometry.case.probes:
        points = probe.path.trace(2)
        excess = (np.maximum(low - points, points - high) / (high - low)).max(axis=1)
        if excess.max() > 1e-12:
            raise probe.outside_error(geometry.case.origin, points[excess.argmax()], geometry.bounds)


def _gaussians(geometry: GridGeometry, probe: Probe, points: Array) -> tuple[Array, Array]:
    """The centers and the width on each axis. One on a wall has no width across it."""
    widths = np.full(len(geometry.spans), probe.width)
    if probe.wall:
        axis, end = divmod([name for pair in SIDES for name in pair].index(probe.wall), 2)
        if np.abs(points[:, axis] - geometry.bounds[axis, end]).max() > GAUSSIAN_REACH * probe.width:
            raise probe.off_wall_error(geometry.case.origin)
        points, widths[axis] = points.copy(), 0
        points[:, axis] = geometry.bounds[axis, end]
    return points, widths


def _check_memory(geometry: GridGeometry, samples: int, comm: Comm) -> None:
    """A lower estimate: the rows of A, and the sources and sensors while they are put together."""
    case, spans = geometry.case, geometry.spans
    rows = math.prod(float(span.size) for span in spans) / comm.size
    needed = rows * (12 * (2 * len(spans) + 1) + 4 * case.basis.count + 24 * len(case.velocity.keys() - {0}))
    for probe in case.probes:
        reach = [min(2 * GAUSSIAN_REACH * probe.width / span.step + 2, span.size) for span in spans]
        entries = math.prod(sorted(reach)[: -1 if probe.wall else None]) / (comm.size if probe.width else 1)
        needed += 32 * entries * (samples if probe.moves else 1)
    what = f"{case.origin} on a grid of {' × '.join(str(span.interior) for span in spans)} points"
    what += f" with {samples} samples" if any(probe.moves for probe in case.probes) else ""
    require_memory(needed, what, comm)


def _state_term(geometry: GridGeometry, term: int, layout: Layout) -> Matrix:
    case, spans = geometry.case, geometry.spans
    capacity = case.material.capacity
    diffusivity = 0.0 if term else case.material.conductivity / capacity
    bands = [
        span.bands(diffusivity, speed, [wall.coefficient.get(term, 0.0) / capacity for wall in span.walls])
        for span, speed in zip(spans, case.velocity.get(term, np.zeros(len(spans))), strict=True)
    ]
    return kronecker_sum(bands, [span.weights() for span in spans], layout)


def _mass_matrix(spans: tuple[Span, ...], layout: Layout) -> Matrix | None:
    if all(wall.held for span in spans for wall in span.walls):
        return None
    weights = [span.weights() for span in spans]
    bands = [np.zeros((3, span.size)) for span in spans]
    bands[0][1] = weights[0]
    return kronecker_sum(bands, weights, layout)


def grid_system(table: Table, comm: Comm) -> LTPSystem:
    """The system of a case that has a `domain` and a `grid`."""
    geometry = _read_geometry(table)
    case, spans = geometry.case, geometry.spans
    steps = [span.step for span in spans]
    _check_paths(geometry)
    samples = case.samples or max(resolving_samples(probe, min(steps)) for probe in case.probes)
    _check_memory(geometry, samples, comm)
    warn_of_insulation(case, [wall for span in spans for wall in span.walls], comm)
    if case.velocity:
        transport = (np.abs(over_a_period(case.velocity)) * steps).max()
        warn_of_coarse_cells(case, transport * case.material.capacity / case.material.conductivity, comm)
    for probe in case.sources:
        across = [step for step, names in zip(steps, SIDES, strict=False) if probe.wall in names]
        along = max(
            [step for step, names in zip(steps, SIDES, strict=False) if probe.wall not in names], default=0.0
        )
        diffusivity = case.material.conductivity / case.material.capacity
        warn_of_coarse_source(case, probe, along, across[0] if across else along, diffusivity, comm)
    grid = TensorGrid(tuple(span.axis() for span in spans))
    layout = Layout.even(grid.size, comm)

    def sensor(probe: Probe, points: Array) -> Matrix:
        if probe.width:
            return gaussian_columns(grid, *_gaussians(geometry, probe, points), layout)
        return point_columns(grid, points, layout)

    def source(probe: Probe, points: Array) -> Matrix:
        return sensor(probe, points) / (case.material.capacity * math.prod(steps))

    terms = tuple(_state_term(geometry, term, layout) for term in case.basis.terms)
    data = SparseSystem(
        layout,
        StateMatrix(terms, case.basis, case.period),
        sampled_port(case.sources, source, samples, layout, case.period),
        sampled_port(case.sensors, sensor, samples, layout, case.period),
        _mass_matrix(spans, layout),
        grid,
    )
    system = case.system(data, comm, geometry, geometry.domain)
    if case.has_temperatures:
        seen = sensed_walls(geometry, partial(_gaussians, geometry))
        offset = sampled_port(case.sensors, seen, samples, Layout.serial(1), case.period).local().T
        system.background = case.background(offset, wall_forcing(geometry, layout))
    return system
