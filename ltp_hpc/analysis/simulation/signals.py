"""The inputs u(t) of a simulation: named shapes, tables and Python functions."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ltp_hpc.errors import InputError, LTPError, suggestion
from ltp_hpc.linalg.layout import Array
from ltp_hpc.linalg.parallel import Comm, collectively

_FORMS = {
    "step": "step[:AMPLITUDE]",
    "pulse": "pulse[:WIDTH[:AMPLITUDE]]",
    "sine": "sine[:OMEGA[:AMPLITUDE]]",
}
_STEPS_PER_PULSE, _STEPS_PER_CYCLE = 20, 200
_JUST_BEFORE = 1e-7  # of a step


@dataclass(frozen=True)
class Signal:
    """`function` maps an array of times to one row for each, of one value for all inputs or one for each.

    The rest guides the default grid: how long there is something to see, the longest step that resolves
    it, the time of a jump, and the time at which a table ends.
    """

    function: Callable[[Array], Array]
    inputs: int
    duration: float = 0.0
    longest_step: float = math.inf
    jump: float | None = None
    end: float | None = None

    def __call__(self, times: Array, comm: Comm) -> Array:
        """The values, a row for each time, the same on every rank."""
        with collectively(comm):
            values = np.broadcast_to(self.function(times), (len(times), self.inputs))
            if not (finite := np.isfinite(values).all(axis=1)).all():
                raise InputError(f"the input is NaN or infinite at t = {times[finite.argmin()]:.6g}")
        return comm.bcast(np.array(values))

    def on_grid(self, times: Array, comm: Comm) -> tuple[Array, Array]:
        """The values at `times`, and at the end of each step as that step sees them: before a jump."""
        values = self(times, comm)
        before = self(times[1:] - _JUST_BEFORE * np.diff(times), comm)
        jumps = np.abs(values[1:] - before) > 10 * _JUST_BEFORE * np.abs(values).max(axis=0)
        return values, np.where(jumps, before, values[1:])


def as_signal(input: Any, inputs: int) -> Signal:
    """A signal for so many inputs, from its text, a function of t, or a table `(times, values)`."""
    if isinstance(input, Signal) and input.inputs == inputs:
        return input
    if isinstance(input, str):
        return _named(input, inputs)
    if isinstance(input, tuple | list) and len(input) == 2:
        return _table(input[0], input[1], inputs)
    if callable(input) and not isinstance(input, Signal):
        return Signal(lambda times: np.array([_value(input, t, inputs) for t in times.tolist()]), inputs)
    raise InputError(
        f"an input is a function of t, a pair (times, values), or one of {', '.join(_FORMS.values())}; "
        f"this is a {type(input).__name__}"
    )


def as_speed(speed: Any) -> Signal:
    """A multiple of a model's own speed: a number, or any signal."""
    constant = isinstance(speed, numbers.Real) and not isinstance(speed, bool)
    if constant and not math.isfinite(speed):
        raise InputError(f"the speed must be finite, not {speed}")
    return as_signal(f"step:{float(speed)!r}" if constant else speed, 1)


def _named(text: str, inputs: int) -> Signal:
    name, *words = (word.strip() for word in text.lower().split(":"))
    if name not in _FORMS:
        raise InputError(f"there is no input {name!r}: {suggestion(name, _FORMS)}")
    try:
        given = [float(word) for word in words]
    except ValueError:
        given = [math.nan]
    if len(words) > _FORMS[name].count(":") or not all(map(math.isfinite, given)):
        raise InputError(f"cannot read the input {text!r}: write {_FORMS[name]}, with plain numbers")
    first, amplitude = [*given, 1.0, 1.0][:2]
    if name == "step":
        return Signal(lambda times: np.full((len(times), 1), first), inputs)
    if first <= 0:
        raise InputError(f"the {'width' if name == 'pulse' else 'frequency'} in {text!r} must be positive")
    if name == "pulse":
        edge = first * (1 - 1e-14)  # a grid point may miss the width by rounding
        step = first / _STEPS_PER_PULSE
        return Signal(lambda times: amplitude * (times[:, None] < edge), inputs, 2 * first, step, first)
    cycle = 2 * math.pi / first
    return Signal(
        lambda times: amplitude * np.sin(first * times[:, None]), inputs, 4 * cycle, cycle / _STEPS_PER_CYCLE
    )


def _real(values: Any, name: str) -> Array:
    try:
        array = np.asarray(values)
    except ValueError:
        array = np.asarray(None)
    if array.dtype.kind not in "biuf":
        raise InputError(f"{name} must be real numbers")
    return array.astype(float)


def _table(times: Any, values: Any, inputs: int) -> Signal:
    """Linear between rows, and constant outside them. A time given twice is a jump."""
    times, values = _real(times, "the input's times"), _real(values, "the input's values")
    if times.ndim != 1 or len(times) < 2:
        raise InputError("an input table needs a list of at least two times")
    if values.shape not in ((len(times),), (len(times), 1), (len(times), inputs)):
        raise InputError(
            f"the input's values have the shape {values.shape}, but need a row for each of {len(times)} "
            f"times, and one column, or as many as the model has inputs ({inputs})"
        )
    if not (np.isfinite(times).all() and np.isfinite(values).all()):
        raise InputError("the input table holds NaN or infinity")
    gaps = np.diff(times)
    if (gaps < 0).any() or not gaps.any() or times[-1] <= 0:
        raise InputError("the input's times must rise, and end after t = 0")
    columns = values.reshape(len(times), -1).T
    return Signal(
        lambda at: np.column_stack([np.interp(at, times, column) for column in columns]),
        inputs,
        longest_step=float(gaps[gaps > 0].min()),
        end=float(times[-1]),
    )


def _value(function: Callable[[float], Any], t: float, inputs: int) -> Array:
    try:
        result = function(t)
    except LTPError:
        raise
    except Exception as error:
        raise InputError(f"the input function failed at t = {t:.6g}: {error!r}") from error
    value = _real(result, "what the input function returns").ravel()
    if len(value) not in (1, inputs):
        raise InputError(f"the input function returns {len(value)} values, but the model has {inputs} inputs")
    return value if len(value) == inputs else value.repeat(inputs)
