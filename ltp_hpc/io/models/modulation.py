"""The `[modulation]` table of a case, which makes a constant B or C periodic."""

from __future__ import annotations

import re
from pathlib import Path

import numpy as np

from ltp_hpc.errors import InputError
from ltp_hpc.io.csv_tables import read_table
from ltp_hpc.io.formats.common import check_size, reading
from ltp_hpc.io.models.stored_matrices import about
from ltp_hpc.io.models.time_axis import doubts
from ltp_hpc.linalg.layout import Array
from ltp_hpc.linalg.parallel import on_root
from ltp_hpc.models.toml_keys import Table
from ltp_hpc.progress import warn
from ltp_hpc.systems.basis import Basis, SampleBasis, TermBasis
from ltp_hpc.systems.forms import missing_period_error
from ltp_hpc.systems.gains import Gain, modulated, with_gains
from ltp_hpc.systems.system import LTPSystem

_TIME = re.compile(r"t(ime)?\s*($|[(\[/])|time_", re.IGNORECASE)
_ROUNDED_TIME = 1e-2  # of a step: a time column may show few digits
_SAMPLES_PER_STEP = 8
_MOST_SAMPLES = 4097


def with_modulation(system: LTPSystem, case: Table, folder: Path, has_tracks: bool) -> LTPSystem:
    """The system with the gains that a case asks for, if any."""
    modulation = case.table("modulation").only("frequency", "B", "C")
    samples = case.integer("samples", None, least=1)
    if samples and not has_tracks and not any("table" in modulation.table(name) for name in "BC"):
        raise case.error(
            "samples", "applies only to gains from a table and moving ports, and there are none: leave it out"
        )
    if "frequency" in modulation:
        if len(modulation.values) > 1:
            raise modulation.error("frequency", "modulates both B and C: leave out the one or the others")
        omega = modulation.number("frequency", positive=True)
        if system.period and not system.harmonics and not np.isclose(omega * system.period, 2 * np.pi):
            raise modulation.error("frequency", f"implies another period than {system.period:g}: give one")
        return modulated(system, omega)
    if not modulation.values:
        return system
    if system.period is None:
        raise missing_period_error(next(iter(modulation)))
    inputs, outputs = (
        on_root(system.comm, _gain, modulation.table(name), count, system.period, samples, folder)
        if name in modulation
        else None
        for name, count in (("B", system.inputs), ("C", system.outputs))
    )
    return with_gains(system, inputs, outputs, system.period)


def _gain(table: Table, count: int, period: float, samples: int | None, folder: Path) -> Gain:
    """A weight w_j(t) for each of `count` inputs or outputs, which stay apart or are summed to one."""
    basis: Basis
    if "table" in table:
        path = folder / Path(table.only("table", "sum").text("table")).expanduser()
        with about(path):
            weights = _tabulated(path, count, period, samples)
        basis = SampleBasis(len(weights))
    else:
        table.only("mean", "cos", "sin", "sum", "table")
        terms = {0: table.array("mean", (count,))} if "mean" in table else {}
        for sign, key in ((1, "cos"), (-1, "sin")):
            terms |= {sign * k: row for k, row in enumerate(table.array(key, (None, count), []), start=1)}
        if not terms:
            raise table.error("", "needs a `table`, or some of `mean`, `cos` and `sin`")
        basis, weights = TermBasis(tuple(terms)), np.array(list(terms.values()))
    return Gain(basis, weights[:, :, None] * (1 if table.boolean("sum", False) else np.eye(count)))


def _tabulated(path: Path, count: int, period: float, samples: int | None) -> Array:
    """The weights at uniform times over one period, a row for each time."""
    names, values = read_table(path)
    width = values.shape[1]
    named = [column for column, name in enumerate(names) if _TIME.match(name)]
    is_timed, column = width == count + 1 or bool(named), next(iter(named), 0)
    if width - is_timed != count:
        raise InputError(
            f"it has {width - is_timed} columns of gains, but needs {count}, after a column of times if any"
        )
    if not is_timed:
        for doubt in doubts([], list(values), "D", count):
            warn(f"{path} {doubt}")
        times = np.arange(len(values)) * period / len(values)
    else:
        times, values = _one_period(path, values[:, column], np.delete(values, column, axis=1), period)
    uniform = np.abs(times * len(times) / period - np.arange(len(times))).max() < _ROUNDED_TIME
    if uniform and samples is None:
        return values
    if samples is None:
        shortest = np.diff(times, append=times[0] + period).min()
        samples = int(min(_SAMPLES_PER_STEP * period / shortest, _MOST_SAMPLES)) | 1
    with reading("the table, at that many samples,"):
        check_size((samples, count, count))
    grid = np.arange(samples) * period / samples
    return np.column_stack([np.interp(grid, times, gains, period=period) for gains in values.T])


def _one_period(path: Path, times: Array, values: Array, period: float) -> tuple[Array, Array]:
    """The rows without the one that closes the period, if it is there."""
    if (steps := np.diff(times)).min(initial=1) <= 0:
        raise InputError(f"its times must increase, but {times[1:][steps <= 0][0]:g} does not")
    excess = (times[-1] - times[0] - period) / steps.min(initial=period)
    if excess > _ROUNDED_TIME:
        raise InputError(f"its times span {times[-1] - times[0]:g}, more than the period {period:g}: cut it")
    if excess < -_ROUNDED_TIME:
        if steps.size and times[0] + period - times[-1] > 2 * steps.max():
            warn(
                f"{path} ends at {times[-1]:g}, and is joined by a line to its start at the period {period:g}"
            )
        return times, values
    if not np.allclose(values[-1], values[0], atol=1e-6 * np.abs(values).max()):
        warn(f"{path}: the last row is a period after the first but differs from it; the first is used")
    return times[:-1], values[:-1]
