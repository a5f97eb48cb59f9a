"""The norms, distances and inner products of systems of any size."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import reduce
from operator import add
from typing import TypeVar

from ltp_hpc.analysis.h2.schur_system import SchurSystem
from ltp_hpc.analysis.modes import naming_the_states
from ltp_hpc.analysis.peak_gain import Peak, peak_gain
from ltp_hpc.analysis.structures.surrogates import open_surrogate
from ltp_hpc.analysis.surrogate import budget
from ltp_hpc.analysis.surrogate.surrogate import Surrogate
from ltp_hpc.analysis.unstable.splitting import Split, split_both, split_unstable
from ltp_hpc.errors import InputError
from ltp_hpc.linalg.layout import Array
from ltp_hpc.linalg.solvers.ksp import SolverStatistics
from ltp_hpc.linalg.stages import Stages, one_thread
from ltp_hpc.progress import warn
from ltp_hpc.systems.dense import common_period
from ltp_hpc.systems.periodic import PeriodicMatrix
from ltp_hpc.systems.system import Difference, LTPSystem

T = TypeVar("T")
_PEAK_ACCURACY, _SAFETY = 1e-4, 3.0


@dataclass(frozen=True)
class Measurement:
    """`guarantee` says what the claim is that the true figure lies within `uncertainty` of `value`."""

    value: float
    uncertainty: float
    guarantee: str
    route: str
    statistics: SolverStatistics
    frequency: float | None = None  # of the worst input, for an H∞ norm
    split: Split | None = None  # of a model whose unstable modes are left out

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
    *,
    kind: str = "h2",
    keep_unstable: bool = False,
) -> Measurement:
    """`h2_norm`, or `hinf_norm` for the `kind` "hinf", with its `uncertainty` and `guarantee`. Collective."""
    if kind not in ("h2", "hinf"):
        raise InputError(f'the kind of a norm is "h2" or "hinf", not {kind!r}')
    if keep_unstable:
        if isinstance(system, Difference):
            system, split = split_both(system, solver)
        else:
            system = (split := split_unstable(system, solver)).rest
        found = replace(measure_norm(system, solver, accuracy, stages, kind=kind), split=split)
        size = found.value
        if isinstance(system, Difference) and split.doubt > budget.NORM_ACCURACY:
            size = measure_norm(system.left, solver, budget.COARSEST, kind=kind).value
        uncertainty = found.uncertainty + split.doubt * size
        return replace(found, uncertainty=uncertainty, guarantee=split.weakened(found.guarantee))
    with naming_the_states(*((system.left, system.right) if isinstance(system, Difference) else (system,))):
        if kind == "hinf":
            return _measure_peak(system, solver, accuracy, stages or Stages())
        if isinstance(system, Difference):
            return _measure_distance(system, solver, accuracy, stages or Stages())
        return _measure_h2(system, solver, accuracy, stages)


def _measure_h2(system: LTPSystem, solver: str, accuracy: float | None, stages: Stages | None) -> Measurement:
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


def _peak_of(first: SchurSystem, second: SchurSystem | None, terms: list[PeriodicMatrix]) -> Peak:
    system, schur = (
        (first.system - second.system, first.schur.joined(second.schur))
        if second
        else (first.system, first.schur)
    )
    period = reduce(
        common_period, (X.period for X in terms if X.harmonics), system.period if system.harmonics else None
    )
    return peak_gain(
        system.over(period), schur, reduce(add, (X.over(period) for X in terms)) if terms else None
    )


def _measure_peak(
    system: LTPSystem | Difference, solver: str, accuracy: float | None, stages: Stages
) -> Measurement:
    """An error of some H2 norm adds most if it is one peak, which is as wide as the nearest pole is far."""
    with ExitStack() as scope:
        if isinstance(system, Difference):
            large, small = both = _open_pair(system, scope, solver, accuracy, stages, budget.USUAL)
            aim = budget.ERROR_ACCURACY
        else:
            finest, small, aim = budget.finest_for(system, accuracy), None, _PEAK_ACCURACY
            both = [
                large := scope.enter_context(open_surrogate(system, solver, finest, budget.USUAL, stages))
            ]
            large.refine(accuracy or budget.NORM_ACCURACY)
        terms = [
            X.D if X is large.system else -X.D for X in (each.system for each in both) if X.D is not None
        ]
        while True:
            with stages("peak"):
                peak = large.apply(_peak_of, small and small.apply(lambda kernel: kernel), terms)
            lack = _SAFETY * sum(each.distance for each in both) / math.sqrt(peak.width)
            if lack <= aim * peak.gain or not any(
                [
                    each.refine(each.accuracy * budget.AIM * aim * peak.gain / lack)
                    for each in both
                    if each.accuracy < math.inf
                ]
            ):
                break
        if (uncertainty := peak.uncertainty + lack) > 10 * aim * peak.gain:
            warn(f"the H∞ norm is known only to within {uncertainty:.1e}", large.comm)
        return Measurement(
            peak.gain, uncertainty, "estimated", large.route_taken, large.statistics, peak.frequency
        )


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
