"""Diagonally implicit time stepping, written once for small and for distributed systems."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ltp_hpc.analysis.simulation.dynamics import Dynamics
from ltp_hpc.analysis.simulation.signals import Signal
from ltp_hpc.errors import InputError, NumericalError, suggestion
from ltp_hpc.linalg.layout import Array
from ltp_hpc.linalg.parallel import Comm
from ltp_hpc.progress import advance

_LARGEST = 1e140  # a state must stay far enough below overflow for a Krylov solver to square it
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
    """An input as a scheme samples it: `inputs` at the equally spaced `times`, and by stage for each step."""

    scheme: Scheme
    times: Array
    inputs: Array
    stage_inputs: list[Array]

    @classmethod
    def sample(cls, signal: Signal, times: Array, scheme: Scheme, comm: Comm) -> Drive:
        inputs, at_ends = signal.on_grid(times, comm)
        inside = [signal(times[:-1] + node * times[1], comm) for node in scheme.nodes[:-1]]
        return cls(scheme, times, inputs, [*inside, at_ends])


def overflow_error(t: float) -> NumericalError:
    return NumericalError(
        f"the simulation overflows by t = {t:.6g}: the model is unstable, or the input is far too large"
    )


def march(dynamics: Dynamics, drive: Drive) -> Iterator[tuple[Array, Array]]:
    """Step from x(0) = 0, and yield runs of times with their states as columns."""
    scheme, step, steps = drive.scheme, float(drive.times[1]), len(drive.times) - 1
    shift, state = 1 / (scheme.diagonal * step), np.zeros((dynamics.layout.local, 1))
    for first in range(0, steps, dynamics.batch):
        run = slice(first, min(first + dynamics.batch, steps))
        starts, ends = drive.times[:-1][run], drive.times[1:][run]
        states = np.empty((len(state), len(starts)), order="F")
        with np.errstate(over="ignore", invalid="ignore"):
            stages = [
                (node * step, reach, dynamics.forcing(starts + node * step, inputs[run]))
                for node, reach, inputs in zip(scheme.nodes, scheme.reach, drive.stage_inputs, strict=True)
            ]
            for k, t in enumerate(starts.tolist()):
                stage = state
                for delay, reach, forcing in stages:
                    start = state + reach * (stage - state) if reach else state
                    rhs = shift * dynamics.apply_E(start) + forcing[:, k : k + 1]
                    stage = dynamics.solve(t + delay, shift, rhs, start)
                states[:, k : k + 1] = state = stage
            if dynamics.layout.any(not (np.abs(states) < _LARGEST).all()):
                raise overflow_error(ends[-1])
        if 100 * run.stop // steps > 100 * first // steps:
            advance("simulation", run.stop / steps, f"t = {ends[-1]:.6g}", dynamics.layout.comm)
        yield ends, states
