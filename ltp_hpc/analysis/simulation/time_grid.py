"""The equal steps of a simulation, and their defaults."""

from __future__ import annotations

import math
import numbers
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ltp_hpc.analysis.simulation.signals import Signal, as_signal, as_speed
from ltp_hpc.errors import InputError, NumericalError
from ltp_hpc.linalg.layout import Array
from ltp_hpc.linalg.memory import require_memory
from ltp_hpc.linalg.parallel import on_root
from ltp_hpc.systems.dense import DenseSystem
from ltp_hpc.systems.operators import mean_pencil
from ltp_hpc.systems.stepped import SteppedModel
from ltp_hpc.systems.system import Difference, LTPSystem

Simulated: TypeAlias = LTPSystem | SteppedModel | Difference

_PERIODS = 4
_FEWEST_STEPS, _MOST_STEPS_PER_PERIOD = 200, 2000  # the fewest hold for a period, and for the whole run
_STEPS_PER_HARMONIC, _STEPS_PER_OSCILLATION = 8, 40
_MOST_STEPS_FOR_DETAIL = 50_000  # a fast mode or one short row of a table asks for no more than this
_SLACK = 1e-9
_NO_MEMORY = 1e6  # bytes, for which asking how much is free takes longer than the run


class TimeGrid(NamedTuple):
    """Steps from t = 0, of which `until` is a whole number."""

    until: float
    step: float

    @property
    def steps(self) -> int:
        return round(self.until / self.step)

    @property
    def times(self) -> Array:
        return self.step * np.arange(self.steps + 1)


def members(system: Any) -> list[LTPSystem | SteppedModel]:
    """The one model, or the two of a difference."""
    if isinstance(system, Difference):
        return [system.left, system.right]
    if not isinstance(system, LTPSystem | SteppedModel):
        raise InputError(f"a {type(system).__name__} cannot be simulated: give an LTPSystem")
    return [system]


def default_grid(
    system: Simulated,
    input: Any = "step",
    until: float | None = None,
    step: float | None = None,
    speed: Any = None,
) -> TimeGrid:
    """The grid that `simulate` uses. A given step is kept, and the run then ends at or just after `until`."""
    models = members(system)
    signal = as_signal(input, models[0].inputs)
    until, step = _positive(until, "until"), _positive(step, "step")
    if stepped := [model for model in models if isinstance(model, SteppedModel)]:
        until = until or min(model.times[-1] for model in stepped)
        grids = [_own_grid(model, until, step or stepped[0].step) for model in stepped]
        return grids[0]
    systems = [model for model in models if isinstance(model, LTPSystem)]
    until = until or signal.end or max(signal.duration, *map(_duration, systems))
    if not step:
        speeds = (
            1.0 if speed is None else as_speed(speed)(np.linspace(0, until, _FEWEST_STEPS), models[0].comm)
        )
        step = _default_step(systems, signal, until, max(math.ceil(np.max(np.abs(speeds)) * (1 - _SLACK)), 1))
    columns = 4 * (signal.inputs + models[0].outputs + 1)
    if (size := 8.0 * columns * until / step) > _NO_MEMORY:
        require_memory(size, f"a simulation of {until / step:.3g} steps", models[0].comm)
    return TimeGrid(_count(until, step) * step, step)


def _positive(value: Any, name: str) -> float | None:
    if value is None:
        return None
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0 < float(value) < math.inf:
        raise InputError(f"{name} must be a positive time, not {value!r}")
    return float(value)


def _count(length: float, step: float) -> int:
    """The fewest steps that cover a length."""
    return max(math.ceil(length / step * (1 - _SLACK)), 1)


def _own_grid(model: SteppedModel, until: float, step: float) -> TimeGrid:
    if abs(step / model.step - 1) > _SLACK or until > model.times[-1] * (1 + _SLACK / 2):
        raise InputError(
            f"this time-varying model exists only for steps of {model.step:.12g} up to t = "
            f"{model.times[-1]:.12g}: leave out `step` and `until`, or reduce again on the grid that you need"
        )
    return TimeGrid(_count(until, model.step) * model.step, model.step)


def _poles(system: LTPSystem) -> Array:
    """The eigenvalues of the mean of a small system's A. None are known for a large one."""
    small = isinstance(system.data, DenseSystem)
    return on_root(system.comm, np.linalg.eigvals, system.A.mean) if small else np.zeros(0)


def _duration(system: LTPSystem) -> float:
    """A few periods; without a period, the time in which the slowest mode settles, or swings ten times."""
    if system.period:
        return _PERIODS * system.period
    if isinstance(system.data, DenseSystem):
        poles = _poles(system)
        rates = np.maximum(np.abs(poles.real), np.abs(poles) / 10)
        rate = rates[rates > 1e-12 * rates.max()].min(initial=np.inf)
        return float(f"{6 / rate:.2g}") or 1.0
    layout = system.data.layout
    vector, size = layout.random(1) + 1, 1.0
    with mean_pencil(system.data) as pencil:
        try:
            for _ in range(4):  # inverse iteration
                vector = pencil.solve(0.0, pencil.apply_E(vector / size), rtol=1e-4)
                size = layout.norm(vector)
        except NumericalError as error:
            raise InputError("the model has no period, and A is singular: give `until`") from error
    return float(f"{6 * size:.2g}")


def _default_step(systems: list[LTPSystem], signal: Signal, until: float, speed: int) -> float:
    longest, detail = until / _FEWEST_STEPS, signal.longest_step
    if not signal.end:
        longest = min(longest, signal.longest_step)
    for system in systems:
        if system.period:
            harmonics = max(system.harmonics, 0 if system.D is None else system.D.harmonics)
            count = min(max(_STEPS_PER_HARMONIC * harmonics, _FEWEST_STEPS), _MOST_STEPS_PER_PERIOD)
            longest = min(longest, system.period / count / speed)
        poles = _poles(system)
        if fastest := poles.imag[poles.imag > np.abs(poles.real)].max(initial=0.0):
            detail = min(detail, 2 * math.pi / fastest / _STEPS_PER_OSCILLATION)
    longest = min(longest, max(detail, until / _MOST_STEPS_FOR_DETAIL))
    # A jump must fall on the grid. Else dividing the period, where that divides the run, saves work.
    unit, period = until, systems[0].period
    if signal.jump and signal.jump < until:
        unit = signal.jump
    elif period and abs(math.remainder(until, period)) < _SLACK * until:
        unit = period / speed
    return unit / _count(unit, longest)
