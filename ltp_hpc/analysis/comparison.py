"""Two models side by side, in time or in frequency."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np

from ltp_hpc.analysis.response import Response, response
from ltp_hpc.analysis.simulation.time_grid import default_grid
from ltp_hpc.analysis.simulation.time_response import Simulation, default_scheme, simulate
from ltp_hpc.linalg.layout import Array
from ltp_hpc.systems.system import Difference, LTPSystem

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Comparison(Generic[T]):
    """The results for two models, and the first one's outputs or values less the second one's."""

    first: T
    second: T
    difference: Array

    @property
    def largest_difference(self) -> float:
        return float(np.abs(self.difference).max())


def compare_simulations(
    first: Any, second: Any, input: Any = "step", *, solver: str = "auto", **timing: Any
) -> Comparison[Simulation]:
    """`simulate` for both, on a grid and by a scheme that suit both. The solver is for the first. Collective."""
    both = Difference(first, second)
    timing |= default_grid(
        both, input, timing.get("until"), timing.get("step"), timing.get("speed")
    )._asdict()
    timing["scheme"] = timing.get("scheme") or default_scheme(both)
    # The peak of the second is given only if it has a field, and only the first is watched.
    others: dict[str, Any] = timing | {
        "watcher": None,
        "peak": timing.get("peak", False) and getattr(second, "field", None) is not None,
    }
    runs = simulate(first, input, solver=solver, **timing), simulate(second, input, **others)
    return Comparison(*runs, runs[0].outputs - runs[1].outputs)


def compare_responses(
    first: LTPSystem, second: LTPSystem, frequencies: Any, harmonics: int = 2, *, solver: str = "auto"
) -> Comparison[Response]:
    """`response` for both, by the harmonics of the first one's period. The solver is for the first. Collective."""
    period = Difference(first, second).left.period or second.period
    ours = response(first, frequencies, harmonics, period=period, solver=solver)
    theirs = response(second, frequencies, harmonics, period=period)
    return Comparison(ours, theirs, ours.values - theirs.values)
