"""Ports that a case puts at nodes or states, or moves along them."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from ltp_hpc.io.csv_tables import read_table
from ltp_hpc.io.formats.common import Variable, check_size, reading
from ltp_hpc.io.formats.dofs import DOF_NUMBERS, DOF_STEP, dof_keys
from ltp_hpc.io.formats.triplets import Entries
from ltp_hpc.io.models.naming import SENSORS
from ltp_hpc.linalg.layout import Array
from ltp_hpc.models.toml_keys import Table
from ltp_hpc.systems.basis import SampleBasis
from ltp_hpc.systems.gains import Gain
from ltp_hpc.text import listed

MOTION = ("speed", "spacing", "positions", "gap")
_RANGE = re.compile(r"\s*(\d{1,9}):(\d{1,9})(?::([1-9]\d{0,8}))?\s*")
_MOST_PLACES = 10**6
_SAMPLES_A_NODE, _FEWEST_SAMPLES, _MOST_SAMPLES = 4, 101, 401


def _listing(entry: Table, folder: Path) -> tuple[str, Array, Array]:
    """The key, its numbers, and their coordinates if a table gives them."""
    key = entry.one_of("file", "variable", "nodes", "states")
    if not isinstance(value := entry.get(key), str):
        table = entry.array(key, (None,))[:, None]
    elif match := _RANGE.fullmatch(value):
        first, last, step = (int(x or 1) for x in match.groups())
        if (last - first) % step or abs(last - first) > _MOST_PLACES * step:
            raise entry.wrong(key, f"FIRST:LAST:STEP, with at most {_MOST_PLACES:,} steps that end at LAST")
        table = np.linspace(first, last, abs(last - first) // step + 1).round()[:, None]
    else:
        table = read_table(folder / Path(value).expanduser()).values
    return key, table[:, 0], table[:, 1:]


def moves(entry: Table) -> bool:
    return any(key in entry for key in MOTION)


def points(entry: Table, name: str, folder: Path) -> Variable:
    """An input or an output at each of some `states`, or at one `dof` of each of some `nodes`."""
    key, places, _ = _listing(entry, folder)
    if name[0] not in "B" + SENSORS or name[1:] == "t" or (name[1:] and moves(entry)):
        raise entry.error(key, "can only give the ports B and C")
    least = int(not moves(entry))  # on a path, the state 0 is a support
    if (places % 1).any() or np.abs(places).max() >= 2**31 or (key == "states" and places.min() < least):
        raise entry.wrong(key, "whole numbers" + f" from {least}" * (key == "states"))
    places, ports = places.astype(np.int64), np.arange(1, len(places) + 1)
    if key == "states":
        entry.only(key, "scale", *MOTION)
        indices = (places.clip(1), ports)[:: 1 if name[0] == "B" else -1]
        entries = Entries(*indices, 1.0 * (places > 0))  # type: ignore[call-arg]
    else:
        keys = dof_keys(places, _dofs(entry, len(places)))
        entries = Entries(keys, ports, np.ones(len(ports)), by_dofs=True, is_path=moves(entry))
    return Variable(f"{key} {listed(map(str, places))}", partial(replace, entries))


def _dofs(entry: Table, count: int) -> Array:
    """One for all nodes, or one for each; 0 where the case names none."""
    if isinstance(entry.get("dof", None), str):
        return DOF_NUMBERS[entry.text("dof", choices=map(str.lower, DOF_NUMBERS)).upper()]
    if "dof" not in entry:
        return 0
    dofs = entry.array("dof", (None,))
    if len(dofs) not in (1, count) or not np.isin(dofs, range(DOF_STEP)).all():
        raise entry.wrong("dof", f"a whole number below {DOF_STEP}, or a list with one for each node")
    return dofs.astype(np.int64)


@dataclass(frozen=True, eq=False)
class Track:
    """A port that passes its nodes, at these `distances`, and starts again after `length`."""

    entry: Table
    distances: Array
    length: float
    speed: float | None

    @classmethod
    def of(cls, entry: Table, speed: float | None, folder: Path) -> Track:
        key, places, coordinates = _listing(entry, folder)
        if len(places) < 2:
            raise entry.wrong(key, "at least two places, for a port that moves")
        if not coordinates.size and "spacing" not in entry and "positions" not in entry:
            raise entry.error("", "moves, so it needs the `spacing` of its nodes, or their `positions`")
        if "spacing" in entry and entry.one_of("spacing", "positions"):
            coordinates = entry.number("spacing", positive=True) * np.arange(len(places))[:, None]
        elif "positions" in entry:
            nested = (
                isinstance(given := entry.get("positions"), list) and given and isinstance(given[0], list)
            )
            coordinates = entry.array("positions", (len(places), None) if nested else (len(places),))
        steps = np.linalg.norm(np.diff(coordinates.reshape(len(places), -1), axis=0), axis=1)
        if not steps.all():
            raise entry.error("", f"has {places[steps.argmin()]:.0f} and the next place at one position")
        if (gap := entry.number("gap", 0.0)) < 0:
            raise entry.wrong("gap", "a distance of at least 0")
        distances = np.append(0.0, np.cumsum(steps))
        return cls(entry, distances, distances[-1] + gap, entry.number("speed", speed, positive=True))

    @property
    def period(self) -> float | None:
        return self.speed and self.length / self.speed

    def gain(self, period: float, samples: int | None) -> Gain:
        """Each sample is shared between the two nodes beside it."""
        passes, count = period / (self.period or period), len(self.distances)
        if round(passes) < 1 or abs(passes - round(passes)) > 1e-6 * passes:
            raise self.entry.error(
                "speed",
                f"makes one pass in {self.period:g}, which does not divide the period {period:g}: "
                "leave out one of them, or add a `gap`",
            )
        usual = (
            np.clip(_SAMPLES_A_NODE * count, _FEWEST_SAMPLES, _MOST_SAMPLES)
            * self.length
            / self.distances[-1]
        )
        samples = samples or int(usual * round(passes)) | 1
        with reading(f"{self.entry.prefix.rstrip('.')}, at {samples} samples,"):
            check_size((samples, count))
        at = np.arange(samples) * round(passes) % samples * (self.length / samples)
        on = np.flatnonzero(at <= self.distances[-1])
        before = np.searchsorted(self.distances, at[on], "right").clip(1, count - 1) - 1
        share = (at[on] - self.distances[before]) / np.diff(self.distances)[before]
        weights = np.zeros((samples, count, 1))
        weights[on, before, 0], weights[on, before + 1, 0] = 1 - share, share
        return Gain(SampleBasis(samples), weights)
