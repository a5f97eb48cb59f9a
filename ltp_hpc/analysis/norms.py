"""The H2 norm, distance and inner product of systems of any size."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from typing import TypeVar

from ltp_hpc.analysis.reference import Reference
from ltp_hpc.analysis.surrogate import COARSEST, FINEST, NORM_ACCURACY, Surrogate
from ltp_hpc.errors import InputError
from ltp_hpc.linalg.ksp import SolverStatistics
from ltp_hpc.linalg.stages import Stages
from ltp_hpc.progress import warn
from ltp_hpc.systems.system import Difference, LTPSystem

T = TypeVar("T")
ERROR_ACCURACY = 5e-3  # of a distance, relative to itself
_LARGE_HARMONIC = 5000  # states; beyond this, each further digit of harmonic balance takes minutes


@dataclass(frozen=True)
class Measurement:
    value: float
    uncertainty: float
    statistics: SolverStatistics


def finest_for_errors(system: LTPSystem, accuracy: float | None = None) -> float:
    """The relative accuracy to which a surrogate of `system` may be refined to measure an error."""
    if accuracy is None:
        return 1e-7 if system.A.harmonics and system.n > _LARGE_HARMONIC else FINEST
    if not 1e-13 <= accuracy <= COARSEST:
        raise InputError(f"the accuracy must be between 1e-13 and {COARSEST:g}, not {accuracy!r}")
    return accuracy


def note_feedthrough(system: LTPSystem) -> None:
    if system.D is not None:
        warn("D is left out of the H2 norm, which it would make infinite", system.comm)


def measure_norm(
    system: LTPSystem | Difference,
    solver: str = "auto",
    accuracy: float | None = None,
    stages: Stages | None = None,
) -> Measurement:
    if isinstance(system, Difference):
        return _measure_distance(system, solver, accuracy, stages or Stages())
    note_feedthrough(system)
    finest = finest_for_errors(system, accuracy or (1e-6 if system.A.harmonics else 1e-9))
    with Surrogate(system, solver, finest, stages) as surrogate:
        surrogate.refine(accuracy or COARSEST)
        norm, uncertainty = surrogate.norm, surrogate.uncertainty
        if norm and (run := surrogate.run):
            lifted = 0.0 if run.measures_norm else run.amplification * run.expansion.tail
            uncertainty = uncertainty**2 / (2 * norm) + lifted + 0.1 * finest * norm
        return Measurement(norm, uncertainty, surrogate.statistics)


def _open_pair(
    pair: Difference, scope: ExitStack, solver: str, accuracy: float | None, stages: Stages
) -> list[Surrogate]:
    """Surrogates of both systems, the larger first. The solver is for the larger: the other may be reduced."""
    systems = sorted((pair.left, pair.right), key=lambda system: -system.n)
    if systems[0].comm.size != systems[1].comm.size:
        raise InputError("the two systems must be on the same communicator")
    solvers = solver, solver if 2 * systems[1].n > systems[0].n else "auto"
    surrogates = [
        scope.enter_context(Surrogate(system, chosen, finest_for_errors(system, accuracy), stages))
        for system, chosen in zip(systems, solvers, strict=True)
    ]
    for surrogate in surrogates:
        surrogate.refine(NORM_ACCURACY)
    return surrogates


def _measure_distance(pair: Difference, solver: str, accuracy: float | None, stages: Stages) -> Measurement:
    note_feedthrough(pair.left if pair.left.D is not None else pair.right)
    with ExitStack() as scope:
        large, small = both = _open_pair(pair, scope, solver, accuracy, stages)
        while True:
            distance = large.apply(Reference.distance, small.apply(lambda reference: reference))
            uncertainty = large.uncertainty + small.uncertainty
            wanted = 0.1 * ERROR_ACCURACY * distance / (max(large.norm, small.norm) or 1.0)
            if uncertainty <= 0.2 * ERROR_ACCURACY * distance or not any(
                [each.refine(wanted) for each in both]
            ):
                break
        if uncertainty > 2 * ERROR_ACCURACY * distance:
            warn(f"the distance is known only to within {uncertainty:.1e}", large.comm)
        return Measurement(distance, uncertainty, large.statistics)


def apply_to_pair(
    formula: Callable[[Reference, Reference], T], first: LTPSystem, second: LTPSystem, solver: str
) -> T:
    """A formula that is symmetric in two small systems, applied to fine surrogates of these."""
    with ExitStack() as scope:
        if first is second:
            both = [scope.enter_context(Surrogate(first, solver, finest_for_errors(first)))]
        else:
            both = _open_pair(first - second, scope, solver, None, Stages())
        for surrogate in both:
            surrogate.refine(1e-9)
        return both[0].apply(formula, both[-1].apply(lambda reference: reference))
