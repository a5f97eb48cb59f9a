"""The time response of a system."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ltp_hpc.analysis.simulation.dynamics import DenseDynamics, Dynamics, SparseDynamics
from ltp_hpc.analysis.simulation.signals import as_signal, as_speed
from ltp_hpc.analysis.simulation.starting import field_of, initial_state
from ltp_hpc.analysis.simulation.stepping import Drive, march, overflow_error, scheme_named
from ltp_hpc.analysis.simulation.time_grid import Simulated, default_grid, members
from ltp_hpc.errors import InputError
from ltp_hpc.linalg.layout import Array
from ltp_hpc.linalg.parallel import on_root
from ltp_hpc.linalg.solvers.planning import check_solver
from ltp_hpc.progress import warn
from ltp_hpc.systems.dense import DenseSystem
from ltp_hpc.systems.stepped import SteppedModel
from ltp_hpc.systems.system import LTPSystem, warn_of_coarse_cells, warn_of_other_periods

_MOST_PLOT_STEPS = 4000
Watcher = Callable[[int, Array], None]  # is given the index of a time, and the states from then on as columns


@dataclass(frozen=True, eq=False)
class HotSpot:
    """The largest value of the field in a run, and this rank's rows of the `field` at that time.

    `place` is None if the model has no domain, or if that value is the one of a held wall.
    """

    value: float
    time: float
    place: tuple[float, ...] | None
    field: Array


@dataclass(frozen=True, eq=False)
class Simulation:
    """`inputs`, `outputs` and any `peak` have a row for each of the `times`, and are the same on every rank.

    `final_state` is this rank's rows of a distributed system, all of a small one, and None for a difference.
    """

    times: Array
    inputs: Array
    outputs: Array
    final_state: Array | None = None
    scheme: str = "sdirk2"
    peak: Array | None = None
    hot_spot: HotSpot | None = None


def simulate(
    system: Simulated,
    input: Any = "step",
    *,
    until: float | None = None,
    step: float | None = None,
    scheme: str | None = None,
    solver: str = "auto",
    initial: Any = None,
    speed: Any = None,
    peak: bool = False,
    watcher: Watcher | None = None,
) -> Simulation:
    """The response of a model, or of the difference of two. `api.simulate` describes the arguments. Collective."""
    check_solver(solver)
    if peak:
        field_of(system)
    drive, runs = sampled_input(system, input, until, step, scheme, speed), []
    for model in members(system):
        if isinstance(model, LTPSystem):
            runs.append(_response(model, drive, solver, initial_state(model, initial), peak, watcher))
        elif initial is None and speed is None:
            runs.append(on_root(model.comm, _recurrence, model, drive))
        else:
            raise InputError(
                "an ltv-bt model starts at rest, at its own speed: leave out `initial` and `speed`"
            )
    run = (
        runs[0]
        if len(runs) == 1
        else Simulation(drive.times, drive.inputs, runs[0].outputs - runs[1].outputs)
    )
    if not (finite := np.isfinite(run.outputs).all(axis=1)).all():
        raise overflow_error(drive.times[finite.argmin()])
    return replace(run, scheme=scheme or default_scheme(system))


def short_step_response(model: LTPSystem | SteppedModel) -> Simulation:
    """Over two periods at most, and in no more steps than a plot can show."""
    until, step = default_grid(model)
    until = min(until, 2 * model.period) if model.period else until
    return simulate(model, until=until, step=max(step, until / _MOST_PLOT_STEPS) if model.harmonics else step)


def default_scheme(system: Simulated) -> str:
    """SDIRK2, but backward Euler beside a `SteppedModel`, whose own steps are those and cannot be changed."""
    return "backward-euler" if any(isinstance(model, SteppedModel) for model in members(system)) else "sdirk2"


def sampled_input(
    system: Simulated,
    input: Any,
    until: float | None,
    step: float | None,
    scheme: str | None,
    speed: Any = None,
) -> Drive:
    """The checked arguments of `simulate`, with their defaults, as what a stepper needs."""
    first = members(system)[0]
    method, signal = scheme_named(scheme or default_scheme(system)), as_signal(input, first.inputs)
    grid = default_grid(system, signal, until, step, speed)
    if signal.jump and signal.jump < grid.until and abs(math.remainder(signal.jump / grid.step, 1)) > 1e-7:
        warn(
            f"the pulse ends at t = {signal.jump:g}, inside a step of {grid.step:g}, so its area is not "
            "kept: take a step that divides its width",
            first.comm,
        )
    drive = Drive.sample(signal, grid.times, method, first.comm, None if speed is None else as_speed(speed))
    speeds = np.abs(np.diff(drive.clock)) / grid.step
    for model in members(system):
        if isinstance(model, LTPSystem) and model.period:
            shortest, longest = (model.period / x if x else math.inf for x in (speeds.max(), speeds.min()))
            warn_of_other_periods(model, shortest, longest)
            warn_of_coarse_cells(model, shortest)
    return drive


def _runs(dynamics: Dynamics, model: LTPSystem, drive: Drive, start: Array) -> Iterator[tuple[Array, Array]]:
    """The outputs as rows and the states as columns, for one run of times after another from t = 0."""
    background, done = model.background, 0
    forcing = background.forcing_at if background and dynamics.layout.any(background.forcing.any()) else None
    for states in march(dynamics, drive, start, forcing, with_start=True):
        run, done = slice(done, done + states.shape[1]), done + states.shape[1]
        outputs = dynamics.outputs(drive.clock[run], states)
        if model.D is not None:
            outputs += model.D.applied(drive.clock[run], drive.inputs[run].T).T
        yield outputs + (background.offset(drive.clock[run])[:, :, 0] if background else 0.0), states


def _shared_runs(model: LTPSystem, drive: Drive, solver: str, start: Array) -> Iterator[tuple[Array, Array]]:
    """The same on every rank. A small system is stepped on rank 0."""
    if isinstance(model.data, DenseSystem):
        runs = _runs(DenseDynamics(model.data), model, drive, start)
        yield from iter(lambda: on_root(model.comm, next, runs, None), None)
    else:
        with SparseDynamics(model.data, solver) as dynamics:
            yield from _runs(dynamics, model, drive, start)


def _response(
    model: LTPSystem, drive: Drive, solver: str, start: Array, peak: bool, watcher: Watcher | None
) -> Simulation:
    outputs, peaks, done = np.zeros((len(drive.times), model.outputs)), np.full(len(drive.times), -np.inf), 0
    field, hottest = field_of(model) if peak else None, (-np.inf, start)
    runs = _shared_runs(model, drive, solver, start)
    try:
        for values, states in runs:
            outputs[done : done + len(values)] = values
            if field:
                peaks[done : done + len(values)] = found = field.peaks(states)
                hottest = (
                    (found.max(), states[:, found.argmax()].copy()) if found.max() > hottest[0] else hottest
                )
            if watcher:
                watcher(done, states)
            done += len(values)
    finally:
        runs.close()  # type: ignore[attr-defined]
    run = Simulation(drive.times, drive.inputs, outputs, states[:, -1].copy())
    if field is None:
        return run
    values, layout = field.values(hottest[1]), field.layout
    own = (values.max(), layout.start + int(values.argmax())) if len(values) else (-np.inf, 0)
    value, row = max(layout.comm.allgather(own))
    located = field.domain is not None and value > field.held
    place = tuple(field.domain.place(row, layout.comm).tolist()) if located else None
    spot = HotSpot(float(peaks.max()), float(drive.times[peaks.argmax()]), place, values)
    return replace(run, peak=peaks, hot_spot=spot)


def _recurrence(model: SteppedModel, drive: Drive) -> Simulation:
    outputs, state = np.zeros((len(drive.times), model.outputs)), np.zeros(model.orders[0])
    with np.errstate(over="ignore", invalid="ignore"):
        for k, u in enumerate(drive.stage_inputs[-1]):
            state = model.F[k] @ state + model.G[k] @ u
            outputs[k + 1] = model.C[k + 1] @ state
    if model.D is not None:
        outputs += np.einsum("tpm,tm->tp", model.D[: len(outputs)], drive.inputs)
    return Simulation(drive.times, drive.inputs, outputs, state)
