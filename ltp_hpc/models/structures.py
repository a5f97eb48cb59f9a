"""Built-in structures, in SI units: a bridge, a plate and a rotor. Each rank builds only its own rows."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import scipy.sparse as sp

from ltp_hpc.errors import InputError
from ltp_hpc.linalg.grid import Axis, TensorGrid
from ltp_hpc.linalg.layout import Array, Layout, Matrix
from ltp_hpc.linalg.memory import require_memory
from ltp_hpc.linalg.parallel import Comm, communicator
from ltp_hpc.models.grids.probes import point_columns
from ltp_hpc.models.toml_keys import Table
from ltp_hpc.systems.forms import Fourier, LocalRows, Samples
from ltp_hpc.systems.system import LTPSystem

# Of a beam element of length 1, for the deflection and the slope at each end.
_BENDING = np.array([[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]], float)
_INERTIA = np.array([[156, 22, 54, -13], [22, 4, 13, -3], [54, 13, 156, -22], [-13, -3, -22, 4]]) / 420
_BYTES_AN_UNKNOWN = 2000


def _layout(n: int, comm: Comm) -> Layout:
    layout = Layout.even(n, communicator(comm))
    require_memory(_BYTES_AN_UNKNOWN * layout.local, f"a structure of {n:,} unknowns", layout.comm)
    return layout


def _rows(layout: Layout, rows: Array, columns: Array, values: Array, width: int | None = None) -> LocalRows:
    """From entries that include this rank's. A negative index is that of a held unknown."""
    rows, columns, values = (X.ravel() for X in np.broadcast_arrays(rows, columns, values))
    own = (rows >= layout.start) & (rows < layout.stop) & (columns >= 0)
    places = rows[own] - layout.start, columns[own]
    return LocalRows(layout, sp.csr_matrix((values[own], places), (layout.local, width or layout.n)))


def _from_elements(layout: Layout, unknowns: Array, matrices: Array) -> Matrix:
    return _rows(layout, unknowns[:, :, None], unknowns[:, None], matrices).rows


def _near(layout: Layout, each: int, count: int) -> Array:
    """The elements in a row that may touch this rank's unknowns, with so many at each node."""
    return np.arange(max(layout.start // each - 2, 0), min(layout.stop // each + 2, count))


def _rayleigh(ratio: float, low: float, high: float) -> tuple[float, float]:
    """That has this damping ratio at both angular frequencies."""
    return 2 * ratio * low * high / (low + high), 2 * ratio / (low + high)


def _positive(name: str, **values: Any) -> list[float]:
    table = Table(values, name)
    return [table.number(key, positive=True) for key in values]


def _whole(name: str, key: str, value: Any, least: int) -> int:
    return Table({key: value}, name).integer(key, least=least)


def _speed(name: str, speed: Any, usual: float, distance: float, period: Any) -> float:
    """The speed, or else the one that covers a distance in the period."""
    if speed is not None and period is not None:
        raise InputError(f"{name}: the speed sets the period, so give only one of them")
    if period is not None:
        return distance / _positive(name, period=period)[0]
    return _positive(name, speed=usual if speed is None else speed)[0]


def bridge(
    grid: int = 200,
    *,
    speed: float | None = None,
    length: float = 30.0,
    stiffness: float = 1.0e11,
    mass: float = 1.5e4,
    damping: float = 0.01,
    samples: int = 201,
    period: float | None = None,
    comm: Comm = None,
) -> LTPSystem:
    """A simply supported beam of `grid` elements. A force crosses it at `speed` (30), and the next enters as it leaves.

    `stiffness` is EI, `mass` that of a metre, and `damping` the ratio in modes 1 and 3. The output is at midspan.
    """
    count, samples = _whole("bridge", "grid", grid, 2), _whole("bridge", "samples", samples, 1)
    length, stiffness, mass, damping = _positive(
        "bridge", length=length, stiffness=stiffness, mass=mass, damping=damping
    )
    layout, step = _layout(2 * count, comm), length / count

    def unknowns(elements: Array) -> Array:
        places = 2 * elements[:, None] + np.arange(4)
        return np.where(places == 2 * count, -1, places - 1 - (places > 2 * count))

    def points(fractions: Array) -> LocalRows:
        elements = np.minimum((fractions * count).astype(np.int64), count - 1)
        x = fractions * count - elements
        shapes = np.column_stack(
            [1 - x**2 * (3 - 2 * x), x * (1 - x) ** 2, x**2 * (3 - 2 * x), x**2 * (x - 1)]
        )
        return _rows(layout, unknowns(elements), np.arange(len(x))[:, None], shapes, len(x))

    # Slopes are times the step, so that K is a multiple of whole numbers and loses nothing to rounding.
    own, spring = unknowns(_near(layout, 2, count)), _short(stiffness / step**3)
    M, K = (
        LocalRows(layout, _from_elements(layout, own, X)) for X in (mass * step * _INERTIA, spring * _BENDING)
    )
    first = (math.pi / length) ** 2 * math.sqrt(stiffness / mass)
    return LTPSystem.second_order(
        M, None, K, Samples(points(np.arange(samples) / samples)), points(np.array([0.5])),
        rayleigh=_rayleigh(damping, first, 9 * first), period=length / _speed("bridge", speed, 30.0, length, period),
        comm=layout.comm, input_names=["force"], output_names=["deflection"],
    )  # fmt: skip


def _short(value: float) -> float:
    """With a few bits less, so that its small whole multiples are exact."""
    fraction, exponent = math.frexp(value)
    return math.ldexp(round(fraction * 2**46), exponent - 46)


def plate(
    grid: int = 60,
    *,
    period: float = 0.5,
    stiffness: float = 2.0e4,
    mass: float = 80.0,
    damping: float = 0.01,
    samples: int = 101,
    comm: Comm = None,
) -> LTPSystem:
    """A simply supported plate of 1.3 by 1, by finite differences on `grid` by `grid` points, under a circling force.

    `stiffness` is the flexural rigidity, `mass` that of a square metre, and `damping` the ratio in modes 1 and 100.
    """
    count, samples = _whole("plate", "grid", grid, 2), _whole("plate", "samples", samples, 1)
    period, stiffness, mass, damping = _positive(
        "plate", period=period, stiffness=stiffness, mass=mass, damping=damping
    )
    layout, sides = _layout(count**2, comm), np.array([1.3, 1.0])
    steps = sides / (count + 1)
    lattice = TensorGrid(
        tuple(Axis(h * np.arange(1, count + 1), 0.0, L) for h, L in zip(steps, sides, strict=True))
    )
    line, same = (
        sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (count, count), "csr"),
        sp.identity(count, format="csr"),
    )
    lines = slice(layout.start // count, -(-layout.stop // count))
    own = slice(layout.start - lines.start * count, layout.stop - lines.start * count)
    terms = (
        (line @ line, same, steps[0] ** -4),
        (line, line, 2 / steps.prod() ** 2),
        (same, line @ line, steps[1] ** -4),
    )
    K = sum(stiffness * steps.prod() * factor * sp.kron(X[lines], Y, "csr")[own] for X, Y, factor in terms)
    M = mass * steps.prod() * sp.eye(layout.local, layout.n, layout.start, format="csr")
    angles = 2 * np.pi * np.arange(samples) / samples
    path = sides / 2 + 0.3 * np.column_stack([np.cos(angles), np.sin(angles)])
    B, C = (LocalRows(layout, point_columns(lattice, X, layout)) for X in (path, sides[None] * [0.55, 0.45]))
    first = math.pi**2 * (sides**-2).sum() * math.sqrt(stiffness / mass)
    return LTPSystem.second_order(
        LocalRows(layout, M), None, LocalRows(layout, K), Samples(B), C,
        rayleigh=_rayleigh(damping, first, 68 * first), period=period,
        comm=layout.comm, input_names=["force"], output_names=["deflection"],
    )  # fmt: skip


def rotor(
    grid: int = 50,
    *,
    speed: float | None = None,
    asymmetry: float = 0.2,
    damping: float = 0.01,
    period: float | None = None,
    comm: Comm = None,
) -> LTPSystem:
    """A steel shaft of `grid` elements on two bearings, with a disc, at the angular `speed` (100).

    The middle fifth is stiffer one way and softer the other by `asymmetry`, and turns with the shaft. So the period
    is half a turn. The inputs are forces on the disc, and the outputs its displacements, along x and y.
    """
    count, (damping,) = _whole("rotor", "grid", grid, 5), _positive("rotor", damping=damping)
    if not abs(asymmetry := Table({"asymmetry": asymmetry}, "rotor").number("asymmetry")) < 1:
        raise InputError("rotor: asymmetry must be between -1 and 1")
    speed, layout, step = (
        _speed("rotor", speed, 100.0, math.pi, period),
        _layout(4 * (count + 1), comm),
        1.0 / count,
    )
    elements, disc, area = _near(layout, 4, count), 4 * round(0.4 * count), math.pi * 0.015**2
    # Each node has x, its slope times the step, and the same for y.
    unknowns = 4 * elements[:, None] + np.array([0, 1, 4, 5, 2, 3, 6, 7])
    spring, middle = (
        _short(2.1e11 * area**2 / (4 * math.pi) / step**3),
        np.abs((elements + 0.5) * step - 0.5) < 0.1,
    )

    def planes(coupling: Any, element: Array, chosen: Array = slice(None)) -> Matrix:
        return _from_elements(layout, unknowns[chosen], np.kron(coupling, element))

    def at(rows: Any, columns: Any, values: Any) -> Matrix:
        return _rows(layout, np.array(rows), np.array(columns), np.array(values)).rows

    ends, own, tilt = [0, 2, 4 * count, 4 * count + 2], disc + np.arange(4), 0.05 / step**2
    M = planes(np.eye(2), 7850 * area * step * _INERTIA) + at(own, own, [12.0, tilt, 12.0, tilt])
    K = planes(np.eye(2), spring * _BENDING) + at(ends, ends, [4e6, 6e6] * 2)
    swing = _short(asymmetry * spring) * _BENDING
    cos, sin = (LocalRows(layout, planes(X, swing, middle)) for X in ([[1, 0], [0, -1]], [[0, 1], [1, 0]]))
    M, K, D, G = (
        LocalRows(layout, X)
        for X in (M, K, at(ends, ends, 500.0), at(own[[1, 3]], own[[3, 1]], [2 * tilt, -2 * tilt]))
    )
    B = _rows(layout, own[[0, 2]], np.arange(2), np.ones(2), 2)
    C = _rows(Layout.even(2, layout.comm), np.arange(2), own[[0, 2]], np.ones(2), layout.n)
    return LTPSystem.second_order(
        M, D, Fourier(K, [cos], [sin]), B, C, G=G, speed=speed, rayleigh=_rayleigh(damping, 150.0, 1500.0),
        period=math.pi / speed, comm=layout.comm, input_names=["force x", "force y"], output_names=["x", "y"],
    )  # fmt: skip
