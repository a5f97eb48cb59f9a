"""Which periods a reduced model holds for, and its worst error over a range of them."""

from __future__ import annotations

import math
from itertools import pairwise
from typing import Any

import numpy as np

from ltp_hpc.analysis.h2.schur_system import SchurSystem
from ltp_hpc.analysis.surrogate.small_form import SmallForm
from ltp_hpc.analysis.surrogate.surrogate import Surrogate
from ltp_hpc.errors import InputError
from ltp_hpc.systems.dense import DenseSystem
from ltp_hpc.systems.system import LTPSystem, checked_period

ANY_PERIOD = 0.0, math.inf
MARGIN = 0.02  # of a tolerance, for what may lie between the periods that are tried
_PER_OCTAVE, _MOST_HALVINGS = 2, 5


def checked_periods(periods: Any, system: LTPSystem) -> tuple[float, float]:
    try:
        low, high = (
            checked_period(float(x)) or 0.0
            for x in (periods.split(":") if isinstance(periods, str) else periods)
        )
    except (TypeError, ValueError):
        low = high = math.nan
    if not low <= high:
        raise InputError(
            f"the periods are LOW:HIGH, two positive times with the shorter first, not {periods!r}"
        )
    if system.A.harmonics:
        raise InputError(
            "a range of periods needs a constant A: a periodic one has other modes at each period, "
            "so reduce the model for each, with --period"
        )
    return low, high


def port_harmonics(system: LTPSystem) -> tuple[int, int]:
    data = system.data
    return data.B.harmonics, (data.C if isinstance(data, DenseSystem) else data.Ct).harmonics


def periods_of(system: LTPSystem, model: DenseSystem) -> tuple[float, float]:
    """Those at which a model's error is the one that was measured.

    With a constant A, and a port that is constant in both, that is the error of the lift, which has no period.
    """
    ports = zip(port_harmonics(system), (model.B.harmonics, model.C.harmonics), strict=True)
    if model.period and (system.A.harmonics or model.A.harmonics or all(map(any, ports))):
        return model.period, model.period
    return system.periods or ANY_PERIOD


class PeriodRange:
    """A surrogate with both ports periodic, at periods of a range. On rank 0, after `condense`.

    A search looks only at `periods`: one end, and those that have turned out to be the worst.
    """

    def __init__(self, surrogate: Surrogate, low: float, high: float) -> None:
        self._surrogate = surrogate
        count = math.ceil(_PER_OCTAVE * math.log2(high / low)) + 1
        self._grid: list[float] = np.geomspace(low, high, count).tolist()
        self.periods, self.surveyed = [low], dict[float, float]()
        self._forms: dict[float, SmallForm] = {}
        self._kernel: SchurSystem | None = None

    def form(self, period: float) -> SmallForm:
        if self._kernel is not self._surrogate.kernel():
            self._kernel, self._forms = self._surrogate.kernel(), {}
        if period not in self._forms:
            self._forms[period] = self._surrogate.at_period(period)
        return self._forms[period]

    def _error(self, reduced: SchurSystem, period: float) -> tuple[float, float]:
        form = self.form(period)
        error, doubt = form.system.measured_distance(reduced.retimed(period))
        return error / (norm := form.system.norm or 1.0), (doubt + form.distance) / norm

    def errors(self, reduced: SchurSystem) -> dict[float, tuple[float, float]]:
        """The relative error at each period, and its uncertainty."""
        return {period: self._error(reduced, period) for period in self.periods}

    def look_closer(self, reduced: SchurSystem) -> None:
        """Survey the range, with more periods between those of the largest errors, and keep the worst."""
        errors = {period: self._error(reduced, period)[0] for period in sorted({*self._grid, *self.periods})}
        gaps = list(pairwise(errors))
        for _ in range(_MOST_HALVINGS):
            worst, pending, gaps = max(errors.values()), gaps, []
            for low, high in (gap for gap in pending if max(map(errors.__getitem__, gap)) > worst / 2):
                middle = math.sqrt(low * high)
                errors[middle] = self._error(reduced, middle)[0]
                # Where the error is far from a straight line, it may still hide a peak.
                if abs(errors[middle] - (errors[low] + errors[high]) / 2) > MARGIN * worst:
                    gaps += [(low, middle), (middle, high)]
        self.surveyed = dict(sorted(errors.items()))
        self.periods = sorted({*self.periods, max(errors, key=errors.__getitem__)})
