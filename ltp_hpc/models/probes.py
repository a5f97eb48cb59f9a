"""Sources and sensors, and the matrices B(t) and C(t)ᵀ that they make on any discretisation."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ltp_hpc.errors import InputError
from ltp_hpc.linalg.layout import Array, Layout, Matrix
from ltp_hpc.models.paths import PATH_KEYS, Path, Waypoints, read_path
from ltp_hpc.models.toml_keys import Table
from ltp_hpc.systems.basis import SampleBasis, TermBasis
from ltp_hpc.systems.sparse import Port

GAUSSIAN_REACH = 6  # standard deviations; further out a Gaussian is below 2e-8 of its peak
_FEWEST_SAMPLES = 25


@dataclass(frozen=True, eq=False)
class Probe:
    """A source or a sensor: a point, or a Gaussian of standard deviation `width`, of integral `gain`.

    A Gaussian is spread over the domain, or over the `wall` of that name.
    """

    name: str
    key: str
    path: Path
    width: float
    gain: float
    wall: str | None
    channel: str  # the name of its input or output: its own, or else u1, y1, ...

    @property
    def moves(self) -> bool:
        return self.path.peak_speed > 0

    def outside_error(self, origin: str, point: Array, bounds: Array) -> InputError:
        place = ", ".join(f"{x:.6g}" for x in point)
        box = " × ".join(f"[{low:.6g}, {high:.6g}]" for low, high in bounds)
        fault = "leaves the domain" if self.moves else "is outside the domain"
        return InputError(
            f"{origin}: {self.key} {fault} at ({place}): move it inside; the domain spans {box}"
        )

    def off_wall_error(self, origin: str) -> InputError:
        return InputError(
            f"{origin}: {self.key} is out of reach of its wall {self.wall!r}: move it onto the wall"
        )


def read_probes(case: Table, key: str, dimension: int) -> tuple[Probe, ...]:
    probes = []
    for j, table in enumerate(case.tables(key)):
        table.only(*PATH_KEYS, "times", "width", "wall", "gain", "name")
        if "wall" in table and "width" not in table:
            raise table.error("wall", "goes only with a width: a point needs no more than its place")
        name = table.text("name", f"{key.removesuffix('s')} {j}")
        channel = table.text("name", "") or f"{'u' if key == 'sources' else 'y'}{j + 1}"
        shape = table.number("width", 0.0, positive=True), table.number("gain", 1.0), table.text("wall", None)
        probes.append(
            Probe(name, table.prefix.removesuffix("."), read_path(table, dimension), *shape, channel)
        )
    return tuple(probes)


def resolving_samples(probe: Probe, cell: float) -> int:
    """An odd count that moves the probe, between samples, by at most one cell or half its width.

    The interpolant cuts a path's corners, which changes the peak under a Gaussian. That gets half a cell.
    """
    reach = cell / 2 if probe.width and isinstance(probe.path, Waypoints) else cell
    return max(math.ceil(probe.path.peak_speed / max(reach, probe.width / 2)), _FEWEST_SAMPLES) | 1


def sampled_port(
    probes: Sequence[Probe],
    spread: Callable[[Probe, Array], Matrix],
    samples: int,
    layout: Layout,
    period: float | None,
) -> Port:
    """`spread(probe, points)` gives this rank's rows as CSC, a column for the probe at each point."""
    moves = any(probe.moves for probe in probes)
    count = samples if moves else 1
    blocks = [probe.gain * spread(probe, probe.path(np.arange(count) / count)) for probe in probes]
    parts = blocks[0]
    if len(blocks) > 1:
        by_time = np.arange(len(blocks) * count).reshape(len(blocks), count).T.ravel()
        parts = sp.hstack(blocks, format="csc")[:, by_time]
    parts.eliminate_zeros()
    return Port(layout, parts, SampleBasis(count) if moves else TermBasis(), period)
