"""The time response of a system, from rest."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ltp_hpc.analysis.simulation.dynamics import Dynamics, with_dynamics
from ltp_hpc.analysis.simulation.signals import as_signal
from ltp_hpc.analysis.simulation.stepping import Drive, march, overflow_error, scheme_named
from ltp_hpc.analysis.simulation.time_grid import Simulated, default_grid, members
from ltp_hpc.linalg.layout import Array
from ltp_hpc.linalg.parallel import on_root
from ltp_hpc.progress import warn
from ltp_hpc.systems.stepped import SteppedModel
from ltp_hpc.systems.system import LTPSystem

_FEEDTHROUGH_BATCH = 1024  # times
_MOST_PLOT_STEPS = 4000


@dataclass(frozen=True, eq=False)
class Simulation:
    """`inputs` and `outputs` have a row for each of the `times`, and are the same on every rank.

    `final_state` is this rank's rows of a distributed system, all of a small one, and None for a difference.
    """

    times: Array
    inputs: Array
    outputs: Array
    final_state: Array | None = None
    scheme: str = "sdirk2"


def simulate(
    system: Simulated,
    input: Any = "step",
    *,
    until: float | None = None,
    step: float | None = None,
    scheme: str | None = None,
    solver: str = "auto",
) -> Simulation:
    """The response from x(0) = 0 of a model, or of the difference of two. Collective.

    `input` is "step[:AMPLITUDE]", "pulse[:WIDTH[:AMPLITUDE]]", "sine[:OMEGA[:AMPLITUDE]]", a function of t,
    or a table `(times, values)`. `scheme` is "sdirk2" or "backward-euler", by default `default_scheme`.
    """
    drive = sampled_input(system, input, until, step, scheme)
    (outputs, state), *others = (_response(model, drive, solver) for model in members(system))
    if others:
        outputs, state = outputs - others[0][0], None
    if not (finite := np.isfinite(outputs).all(axis=1)).all():
        raise overflow_error(drive.times[finite.argmin()])
    return Simulation(drive.times, drive.inputs, outputs, state, scheme or default_scheme(system))


def short_step_response(model: LTPSystem | SteppedModel) -> Simulation:
    """Over two periods at most, and in no more steps than a plot can show."""
    until, step = default_grid(model)
    until = min(until, 2 * model.period) if model.period else until
    return simulate(model, until=until, step=max(step, until / _MOST_PLOT_STEPS) if model.harmonics else step)


def default_scheme(system: Simulated) -> str:
    """SDIRK2, but backward Euler beside a `SteppedModel`, whose own steps are those and cannot be changed."""
    return "backward-euler" if any(isinstance(model, SteppedModel) for model in members(system)) else "sdirk2"


def sampled_input(
    system: Simulated, input: Any, until: float | None, step: float | None, scheme: str | None
) -> Drive:
    """The checked arguments of `simulate`, with their defaults, as what a stepper needs."""
    first = members(system)[0]
    method, signal = scheme_named(scheme or default_scheme(system)), as_signal(input, first.inputs)
    grid = default_grid(system, signal, until, step)
    if signal.jump and signal.jump < grid.until and abs(math.remainder(signal.jump / grid.step, 1)) > 1e-7:
        warn(
            f"the pulse ends at t = {signal.jump:g}, inside a step of {grid.step:g}, so its area is not "
            "kept: take a step that divides its width",
            first.comm,
        )
    return Drive.sample(signal, grid.times, method, first.comm)


def _response(model: LTPSystem | SteppedModel, drive: Drive, solver: str) -> tuple[Array, Array]:
    if isinstance(model, SteppedModel):
        return on_root(model.comm, _recurrence, model, drive)
    outputs, state = with_dynamics(model, solver, _integrate, drive)
    if model.D is not None:
        for first in range(0, len(outputs), _FEEDTHROUGH_BATCH):
            run = slice(first, first + _FEEDTHROUGH_BATCH)
            outputs[run] += np.einsum("tpm,tm->tp", model.D(drive.times[run]), drive.inputs[run])
    return outputs, state


def _integrate(dynamics: Dynamics, drive: Drive) -> tuple[Array, Array]:
    outputs, done = np.zeros((len(drive.times), dynamics.system.outputs)), 1
    for times, states in march(dynamics, drive):
        outputs[done : done + len(times)] = dynamics.outputs(times, states)
        done += len(times)
    return outputs, states[:, -1].copy()


def _recurrence(model: SteppedModel, drive: Drive) -> tuple[Array, Array]:
    outputs, state = np.zeros((len(drive.times), model.outputs)), np.zeros(model.orders[0])
    with np.errstate(over="ignore", invalid="ignore"):
        for k, u in enumerate(drive.stage_inputs[-1]):
            state = model.F[k] @ state + model.G[k] @ u
            outputs[k + 1] = model.C[k + 1] @ state
    if model.D is not None:
        outputs += np.einsum("tpm,tm->tp", model.D[: len(outputs)], drive.inputs)
    return outputs, state
