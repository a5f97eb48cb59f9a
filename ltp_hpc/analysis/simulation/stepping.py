"""Diagonally implicit time stepping, written once for small and for distributed systems."""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import scipy.sparse as sp

from ltp_hpc.analysis.simulation.dynamics import DenseDynamics, Dynamics
from ltp_hpc.analysis.simulation.signals import Signal
from ltp_hpc.errors import InputError, NumericalError, suggestion
from ltp_hpc.interrupts import stop_if_signalled
from ltp_hpc.linalg.layout import Array, Matrix
from ltp_hpc.linalg.parallel import Comm
from ltp_hpc.progress import advance

_LARGEST = 1e140  # a state must stay far enough below overflow for a Krylov solver to square it
_GROWTH = 1e8  # of a batch's transition, beyond which its rounding could matter
_GAMMA = 1 - 0.5**0.5


@dataclass(frozen=True)
class Scheme:
    """Each stage is a backward Euler step of length `diagonal`·h that ends at t + nodes[i]·h.

    It starts from x + reach[i]·(X - x), where X is the stage before. The last stage is the new state.
    """

    diagonal: float
    nodes: tuple[float, ...]
    reach: tuple[float, ...]


SCHEMES = {
    "sdirk2": Scheme(_GAMMA, (_GAMMA, 1.0), (0.0, 1 / _GAMMA - 1)),  # Alexander's: second order, L-stable
    "backward-euler": Scheme(1.0, (1.0,), (0.0,)),
}


def scheme_named(name: str) -> Scheme:
    if not isinstance(name, str) or name not in SCHEMES:
        raise InputError(f"there is no scheme {name!r}: {suggestion(str(name), SCHEMES)}")
    return SCHEMES[name]


@dataclass(frozen=True, eq=False)
class Drive:
    """An input as a scheme samples it: `inputs` at the equally spaced `times`, and by stage for each step.

    The periodic matrices are taken at the times of a `clock`, which runs at the model's speed.
    """

    scheme: Scheme
    times: Array
    inputs: Array
    stage_inputs: list[Array]
    clock: Array
    stage_clocks: list[Array]

    @classmethod
    def sample(
        cls, signal: Signal, times: Array, scheme: Scheme, comm: Comm, speed: Signal | None = None
    ) -> Drive:
        def advanced(share: float) -> Array:
            """How far the clock runs in this first share of each step, by Gauss's rule."""
            places = (share * times[1] * (1 + sign / 3**0.5) / 2 for sign in (-1, 1))
            mean = sum(speed(times[:-1] + place, comm)[:, 0] for place in places) / 2 if speed else 1.0
            return share * times[1] * mean

        inputs, at_ends = signal.on_grid(times, comm)
        inside = [signal(times[:-1] + node * times[1], comm) for node in scheme.nodes[:-1]]
        clock = np.append(0.0, np.cumsum(advanced(1.0))) if speed else times
        stage_clocks = [*(clock[:-1] + advanced(node) for node in scheme.nodes[:-1]), clock[1:]]
        return cls(scheme, times, inputs, [*inside, at_ends], clock, stage_clocks)


def overflow_error(t: float) -> NumericalError:
    return NumericalError(
        f"the simulation overflows by t = {t:.6g}: the model is unstable, or the input is far too large"
    )


def _step(dynamics: Dynamics, drive: Drive, k: int, state: Array, loads: list[Any]) -> Array:
    """Step k, for each column of `state`, with this load at each stage."""
    shift, stage = 1 / (drive.scheme.diagonal * float(drive.times[1])), state
    for reach, clock, load in zip(drive.scheme.reach, drive.stage_clocks, loads, strict=True):
        start = state + reach * (stage - state) if reach else state
        stage = dynamics.solve(float(clock[k]), shift, shift * dynamics.apply_E(start) + load, start)
    return stage


def _transitions(dynamics: Dynamics, drive: Drive) -> tuple[list[Matrix], list[Matrix]]:
    """The matrices of 1, 2, 4, ... steps up to a batch, and those by which each stage's load enters a step.

    There are none unless all steps are alike, and they are worth forming.
    """
    n, steps, stages = dynamics.layout.n, len(drive.times) - 1, len(drive.stage_clocks)
    if not isinstance(dynamics, DenseDynamics) or dynamics.system.A.harmonics or steps < 2 * n:
        return [], []
    coupled = np.arange(n)[dynamics.coupled]
    alone = np.setdiff1d(np.arange(n), coupled)
    probes = np.zeros((n, len(coupled) + 1))  # one column serves all states that are coupled to none
    probes[coupled, np.arange(len(coupled))] = probes[alone, -1] = 1.0
    places = np.r_[coupled.repeat(len(coupled)), alone], np.r_[np.tile(coupled, len(coupled)), alone]

    def matrix(X: Array) -> Matrix:
        X = sp.csr_matrix((np.append(X[coupled, :-1], X[alone, -1]), places), (n, n))
        return X if X.nnz < n**2 / 30 else X.toarray()

    start, *loads = (np.hstack([weight * probes for weight in weights]) for weights in np.eye(1 + stages))
    first, *gains = map(matrix, np.hsplit(_step(dynamics, drive, 0, start, loads), 1 + stages))
    powers = [first]
    with np.errstate(over="ignore", invalid="ignore"):
        while 2 ** len(powers) < min(dynamics.batch, steps):
            powers.append(powers[-1] @ powers[-1])
    return (powers, gains) if abs(powers[-1]).max() < _GROWTH else ([], [])


def _accumulate(states: Array, powers: list[Matrix]) -> None:
    """Add to each column what all earlier ones have become by then (the prefix sum of Brent and Kung)."""
    upwards = [(level, 1) for level in range(len(powers))]
    for level, first in [*upwards, *((level, 2) for level, _ in reversed(upwards))]:
        span = 2**level
        later = states[:, (first + 1) * span - 1 :: 2 * span]
        if later.size:
            later += powers[level] @ states[:, first * span - 1 :: 2 * span][:, : later.shape[1]]


def march(
    dynamics: Dynamics,
    drive: Drive,
    start: Array | None = None,
    forcing: Callable[[Array], Array] | None = None,
    with_start: bool = False,
) -> Iterator[Array]:
    """Step from `start`, or from rest, and yield the states as columns, for one run of times after another.

    `forcing` gives a load beside that of the inputs, a column for each time.
    """
    steps, (powers, gains) = len(drive.times) - 1, _transitions(dynamics, drive)
    state = np.zeros((dynamics.layout.local, 1)) if start is None else start[:, None]
    if with_start:
        yield state
    for first in range(0, steps, dynamics.batch):
        run = slice(first, min(first + dynamics.batch, steps))
        with np.errstate(over="ignore", invalid="ignore"):
            stages = list(zip(drive.stage_clocks, drive.stage_inputs, strict=True))
            loads = [dynamics.forcing(clock[run], inputs[run]) for clock, inputs in stages]
            if forcing:
                loads = [load + forcing(clock[run]) for load, (clock, _) in zip(loads, stages, strict=True)]
            if not powers:
                states = np.empty(loads[0].shape, order="F")
                for k in range(states.shape[1]):
                    stop_if_signalled(dynamics.layout.comm)
                    now = [load[:, k : k + 1] for load in loads]
                    states[:, k : k + 1] = state = _step(dynamics, drive, first + k, state, now)
            else:  # what the loads add is found for all steps at once, and summed by doubling
                stop_if_signalled(dynamics.layout.comm)
                states = reduce(operator.iadd, map(operator.matmul, gains, loads))
                states[:, :1] += powers[0] @ state
                _accumulate(states, powers)
                state = states[:, -1:]
            if dynamics.layout.any(
                not -_LARGEST < states.min(initial=0.0) <= states.max(initial=0.0) < _LARGEST
            ):
                raise overflow_error(drive.times[run.stop])
        if 100 * run.stop // steps > 100 * first // steps:
            advance("simulation", run.stop / steps, f"t = {drive.times[run.stop]:.6g}", dynamics.layout.comm)
        yield states
