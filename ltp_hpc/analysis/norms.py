"""The H2 norm, distance and inner product of systems of any size."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from typing import TypeVar

from ltp_hpc.analysis.h2.schur_system import SchurSystem
from ltp_hpc.analysis.structures.surrogates import open_surrogate
from ltp_hpc.analysis.surrogate import budget
from ltp_hpc.analysis.surrogate.surrogate import Surrogate
from ltp_hpc.errors import InputError
from ltp_hpc.linalg.layout import Array
from ltp_hpc.linalg.solvers.ksp import SolverStatistics
from ltp_hpc.linalg.stages import Stages, one_thread
from ltp_hpc.progress import warn
from ltp_hpc.systems.system import Difference, LTPSystem

T = TypeVar("T")


@dataclass(frozen=True)
class Measurement:
    """`guarantee` says what the claim is that the true figure lies within `uncertainty` of `value`."""

    value: float
    uncertainty: float
    guarantee: str
    route: str
    statistics: SolverStatistics

    @property
    def below_noise(self) -> bool:
        return bool(is_noise(self.value, self.uncertainty))


def is_noise(value: Array, uncertainty: Array) -> Array:
    """Whether not even the first digit of a figure is known."""
    return (uncertainty > 0) & (abs(value) <= 2 * uncertainty)


def note_feedthrough(system: LTPSystem) -> None:
    if system.D is not None:
        warn("D is left out of the H2 norm, which it would make infinite", system.comm)


@one_thread
def measure_norm(
    system: LTPSystem | Difference,
    solver: str = "auto",
    accuracy: float | None = None,
    stages: Stages | None = None,
) -> Measurement:
    """`h2_norm`, with its `uncertainty` and the `guarantee` of that. Collective."""
    if isinstance(system, Difference):
        return _measure_distance(system, solver, accuracy, stages or Stages())
    note_feedthrough(system)
    finest = budget.finest_for(system, accuracy or 1e-9)
    with open_surrogate(
        system, solver, finest, accuracy or budget.NORM_ACCURACY, stages, norm_only=True
    ) as surrogate:
        surrogate.refine(accuracy or budget.COARSEST)
        norm = surrogate.norm
        if norm.uncertainty > 2 * budget.NORM_ACCURACY * norm.value and not accuracy:
            warn(f"rounding error leaves the norm uncertain by {norm.uncertainty:.1e}", system.comm)
        return Measurement(
            norm.value, norm.uncertainty, surrogate.guarantee, surrogate.route_taken, surrogate.statistics
        )


def _open_pair(
    pair: Difference, scope: ExitStack, solver: str, accuracy: float | None, stages: Stages, likely: float
) -> list[Surrogate]:
    """Surrogates of both systems, the larger first. The solver is for the larger: the other may be reduced."""
    systems = sorted((pair.left, pair.right), key=lambda system: -system.n)
    if systems[0].comm.size != systems[1].comm.size:
        raise InputError("the two systems must be on the same communicator")
    solvers = solver, solver if 2 * systems[1].n > systems[0].n else "auto"
    surrogates = [
        scope.enter_context(
            open_surrogate(system, chosen, budget.finest_for(system, accuracy), likely, stages)
        )
        for system, chosen in zip(systems, solvers, strict=True)
    ]
    for surrogate in surrogates:
        surrogate.refine(budget.NORM_ACCURACY)
    return surrogates


def _measure_distance(pair: Difference, solver: str, accuracy: float | None, stages: Stages) -> Measurement:
    note_feedthrough(pair.left if pair.left.D is not None else pair.right)
    with ExitStack() as scope:
        large, small = both = _open_pair(pair, scope, solver, accuracy, stages, budget.USUAL)
        while True:
            distance, doubt = large.apply(SchurSystem.measured_distance, small.apply(lambda kernel: kernel))
            uncertainty = large.distance + small.distance
            wanted = 0.1 * budget.ERROR_ACCURACY * distance / (max(large.norm.value, small.norm.value) or 1.0)
            if uncertainty <= 0.2 * budget.ERROR_ACCURACY * distance or not any(
                [each.refine(wanted) for each in both]
            ):
                break
        if uncertainty + doubt > 2 * budget.ERROR_ACCURACY * distance:
            warn(f"the distance is known only to within {uncertainty + doubt:.1e}", large.comm)
        guarantee = max((each.guarantee for each in both), key=budget.GUARANTEES.index)
        return Measurement(distance, uncertainty + doubt, guarantee, large.route_taken, large.statistics)


def apply_to_pair(
    formula: Callable[[SchurSystem, SchurSystem], T], first: LTPSystem, second: LTPSystem, solver: str
) -> T:
    """A formula that is symmetric in two small systems, applied to fine surrogates of these."""
    accuracy = 1e-9
    with ExitStack() as scope:
        if first is second:
            both = [scope.enter_context(open_surrogate(first, solver, budget.finest_for(first), accuracy))]
        else:
            both = _open_pair(first - second, scope, solver, None, Stages(), accuracy)
        for surrogate in both:
            surrogate.refine(accuracy)
        return both[0].apply(formula, both[-1].apply(lambda reference: reference))
