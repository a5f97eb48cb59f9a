"""Where a source or a sensor is. Time is the fraction of the period, so a path does not depend on T."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from ltp_hpc.linalg.layout import Array
from ltp_hpc.models.toml_keys import Table

PATH_KEYS = ("at", "line", "circle", "waypoints")


@dataclass(frozen=True, eq=False)
class Ellipse:
    """center + a cos θ + b sin θ, with θ = turns·ωt + phase: a circle, a line or a fixed point."""

    center: Array
    a: Array
    b: Array
    turns: int = 0
    phase: float = 0.0

    def __call__(self, fractions: Array) -> Array:
        return self._at(2 * np.pi * self.turns * fractions + self.phase)

    def _at(self, angles: Array) -> Array:
        return self.center + np.outer(np.cos(angles), self.a) + np.outer(np.sin(angles), self.b)

    @property
    def peak_speed(self) -> float:
        """In lengths per period."""
        return 2 * np.pi * abs(self.turns) * float(max(np.linalg.norm(self.a), np.linalg.norm(self.b)))

    def trace(self, count: int) -> Array:
        """About `count` points in order along the path, its extremes on each axis among them."""
        if not self.peak_speed:
            return self(np.zeros(1))
        extremes = np.arctan2(self.b, self.a) % np.pi
        return self._at(np.union1d(np.linspace(0, 2 * np.pi, count), [extremes, extremes + np.pi]))


@dataclass(frozen=True, eq=False)
class Waypoints:
    """Straight moves from each point, reached at its time, to the next, and from the last to the first."""

    points: Array
    times: Array

    def __call__(self, fractions: Array) -> Array:
        return np.column_stack([np.interp(fractions, self.times, x, period=1) for x in self.points.T])

    @property
    def peak_speed(self) -> float:
        return float((_legs(self.points) / np.diff(self.times, append=self.times[0] + 1)).max())

    def trace(self, count: int) -> Array:
        knots = np.append(self.times, self.times[0] + 1)
        steps = np.linspace(0, len(self.times), len(self.times) * -(-count // len(self.times)) + 1)
        return self(np.interp(steps, np.arange(len(knots)), knots))


Path: TypeAlias = Ellipse | Waypoints


def _legs(points: Array) -> Array:
    return np.linalg.norm(np.roll(points, -1, axis=0) - points, axis=1)


def _fixed(point: Array) -> Ellipse:
    return Ellipse(point, np.zeros_like(point), np.zeros_like(point))


def _line(table: Table, dimension: int) -> Ellipse:
    table.only("from", "to", "turns", "phase")
    start, end = table.array("from", (dimension,)), table.array("to", (dimension,))
    motion = table.integer("turns", 1), table.number("phase", 0.0)
    return Ellipse((start + end) / 2, np.zeros(dimension), (end - start) / 2, *motion)


def _circle(table: Table, dimension: int) -> Ellipse:
    if dimension == 1:
        raise table.error("", "needs two or three dimensions: use a line")
    table.only("center", "radius", "turns", "phase", *(["normal"] if dimension == 3 else []))
    normal = table.array("normal", (3,), np.array([0.0, 0.0, 1.0]))
    if not normal.any():
        raise table.wrong("normal", "a direction")
    normal = normal / np.linalg.norm(normal)
    axis = np.eye(3)[np.argmin(np.abs(normal))]
    first = axis - (axis @ normal) * normal
    first *= table.number("radius", positive=True) / np.linalg.norm(first)
    a, b = first[:dimension], np.cross(normal, first)[:dimension]
    motion = table.integer("turns", 1), table.number("phase", 0.0)
    return Ellipse(table.array("center", (dimension,)), a, b, *motion)


def _waypoints(table: Table, dimension: int) -> Path:
    points = table.array("waypoints", (None, dimension))
    if "times" not in table:
        legs = _legs(points)
        if not legs.any():
            return _fixed(points[0])
        moves = legs > 1e-12 * legs.sum()
        return Waypoints(points[moves], (np.cumsum(legs) - legs)[moves] / legs.sum())
    times = table.array("times", (len(points),))
    if len(times) > 1 and (times[0], times[-1]) == (0, 1) and np.array_equal(points[0], points[-1]):
        points, times = points[:-1], times[:-1]  # the return to the start, written out
    if times[0] < 0 or times[-1] >= 1 or (np.diff(times) <= 0).any():
        raise table.wrong("times", "rising fractions of the period, from 0 to below 1")
    return Waypoints(points, times)


def read_path(table: Table, dimension: int) -> Path:
    """The path in the table of a source or a sensor."""
    kind = table.one_of(*PATH_KEYS)
    if kind == "waypoints":
        return _waypoints(table, dimension)
    if "times" in table:
        raise table.error("times", "goes only with waypoints")
    if kind == "at":
        return _fixed(table.array("at", (dimension,)))
    return (_line if kind == "line" else _circle)(table.table(kind), dimension)
