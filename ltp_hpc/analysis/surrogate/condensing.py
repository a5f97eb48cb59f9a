"""From the expansion of a full-order run to small systems. It needs no communication.

Compression is measured: ADI with the same shifts expands the small system in the same functions, so nothing cancels.
With both ports periodic, a second, dense ADI expands g(t, t - r) in r. The lifted errors are then multiplied by
√(2N + 1), for the N harmonics of the smoother port, and that expansion adds its own tail.
"""

from __future__ import annotations

from ltp_hpc.analysis.h2.one_sided import system_of
from ltp_hpc.analysis.h2.schur_system import SchurSystem
from ltp_hpc.analysis.h2.separated import SeparatedLift, from_separated
from ltp_hpc.analysis.h2.series import Series
from ltp_hpc.analysis.surrogate.full_order import FullOrderRun
from ltp_hpc.analysis.surrogate.small_form import SmallForm
from ltp_hpc.linalg.adi.cascade import Cascade
from ltp_hpc.linalg.layout import Array
from ltp_hpc.linalg.schur import Schur
from ltp_hpc.systems.dense import DenseSystem
from ltp_hpc.systems.periodic import PeriodicMatrix


def _seen(run: FullOrderRun, lift: Array) -> PeriodicMatrix:
    return PeriodicMatrix.from_lift(lift, run.observing.width, run.system.period)


def _reference(run: FullOrderRun, cascade: Cascade, schur: Schur) -> SchurSystem:
    driven, seen = cascade.G @ run.channels(), _seen(run, cascade.H)
    if run.transposed:
        return SchurSystem(DenseSystem.with_constant(cascade.S.T, seen, driven.T), schur.transposed)
    return SchurSystem(DenseSystem.with_constant(cascade.S, driven, seen.T), schur)


def _zero(run: FullOrderRun) -> SchurSystem:
    return SchurSystem(DenseSystem.zero(run.system.inputs, run.system.outputs, run.system.period))


def rough_lift(run: FullOrderRun, accuracy: float) -> SchurSystem:
    """A system with about the model's lift, to this relative accuracy."""
    if not run.expansion.norm:
        return _zero(run)
    cascade = run.expansion.series().cascade(accuracy * run.expansion.norm)
    return _reference(run, cascade, Schur(cascade.S))


def lifted_form(run: FullOrderRun, accuracy: float) -> SmallForm:
    """The same, with its distance from the model."""
    expansion = run.expansion
    if not expansion.norm:
        return SmallForm(_zero(run), run.amplification * expansion.distance)
    found = expansion.series().realised(accuracy * expansion.norm)
    distance = run.amplification * (expansion.distance + found.distance)
    return SmallForm(_reference(run, found.cascade, found.schur), distance)


def separated_lift(run: FullOrderRun, accuracy: float) -> tuple[SeparatedLift, float]:
    """For both ports periodic: the lift, to this relative accuracy, and its distance from the model."""
    expansion = run.expansion
    whole, inputs = expansion.series(), expansion.inputs.T
    series = Series(whole.shifts, [inputs @ term for term in whole.terms])
    lift = SeparatedLift(
        series, inputs @ run.channels(), run.observing.width, run.transposed, accuracy * expansion.norm
    )
    return lift, run.amplification * (expansion.distance + lift.lag.distance)


def one_sided_form(lift: SeparatedLift, distance: float, accuracy: float) -> SmallForm | None:
    """A system with the kernel of a lift that is at this distance, and one port constant, if that takes few states."""
    if (expanded := from_separated(lift, accuracy)) is None:
        return None
    series, lack = expanded
    found = series.realised(accuracy * lift.norm)
    system = SchurSystem(system_of(found.cascade, lift.outputs, lift.period), found.schur)
    return SmallForm(system.dual() if lift.transposed else system, distance + lack + found.distance)
