"""From the expansion of a full-order run to small systems. It needs no communication."""

from __future__ import annotations

import numpy as np

from ltp_hpc.analysis.h2.one_sided import from_separated, system_of
from ltp_hpc.analysis.h2.schur_system import SchurSystem
from ltp_hpc.analysis.h2.series import Realisation, Series
from ltp_hpc.analysis.surrogate.full_order import FullOrderRun
from ltp_hpc.analysis.surrogate.small_form import Measured, SmallForm
from ltp_hpc.errors import NumericalError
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


def _realised(series: Series, tolerance: float) -> Realisation:
    found = series.realised(tolerance)
    if not np.isfinite(found.distance):
        raise NumericalError("the model's rates span too many decades for a small dense system to hold them")
    return found


def rough_lift(run: FullOrderRun, accuracy: float) -> SchurSystem:
    """A system with about the model's lift, to this relative accuracy."""
    if not run.expansion.norm:
        return _zero(run)
    cascade = run.expansion.series().cascade(accuracy * run.expansion.norm)
    return _reference(run, cascade, Schur(cascade.S))


def lifted_form(run: FullOrderRun, accuracy: float) -> SmallForm:
    """The same, with its distance from the model."""
    expansion = run.expansion
    norm = Measured(expansion.norm, expansion.norm_uncertainty) if run.measures_norm else None
    if not expansion.norm:
        return SmallForm(_zero(run), run.amplification * expansion.distance, norm)
    found = _realised(expansion.series(), accuracy * expansion.norm)
    distance = run.amplification * (expansion.distance + found.distance)
    return SmallForm(_reference(run, found.cascade, found.schur), distance, norm)


def one_sided_form(run: FullOrderRun, lift_accuracy: float, accuracy: float) -> SmallForm | None:
    """A system with the model's kernel and one port constant, if that takes few states."""
    first = run.expansion
    if not first.norm:
        return None
    single, channels = _realised(first.series().with_one_input(), lift_accuracy * first.norm), run.channels()
    seen = _seen(run, single.cascade.H.reshape(len(single.cascade.S) * channels.shape[0], -1))
    if run.transposed:
        channels, seen = channels.reversed(), seen.reversed()
    if (expanded := from_separated(single, channels, seen, accuracy)) is None:
        return None
    second, series = expanded
    found = _realised(series, accuracy * second.norm)
    reference = SchurSystem(system_of(found.cascade, seen.shape[1], seen.period), found.schur)
    lifted = run.amplification * (first.distance + single.distance)
    return SmallForm(
        reference.dual() if run.transposed else reference,
        lifted + second.distance + found.distance,
        Measured(second.norm, lifted + second.norm_uncertainty),
    )
