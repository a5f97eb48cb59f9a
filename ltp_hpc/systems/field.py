"""The whole state of a full model, as a function of the state of some model of it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ltp_hpc.linalg.layout import Array, Layout

_ROWS_AT_A_TIME = 4096
_FIRST_CANDIDATES = 64  # rows, and a sixteenth of the others


@dataclass(frozen=True, eq=False)
class Field:
    """This rank's rows of the field are `offset` + `basis` `mixing` x; with no basis, `offset` + x.

    `basis` is in single precision. `domain` says where the rows are, and `held` is the largest value on the
    nodes that walls hold, which have no row.
    """

    layout: Layout
    offset: Array
    basis: Array | None = None
    mixing: Array | None = None
    domain: Any = None
    held: float = -np.inf

    @cached_property
    def _single_mixing(self) -> tuple[Array, float]:
        assert self.mixing is not None
        size = float(np.abs(self.mixing).max(initial=0.0)) or 1.0
        return (self.mixing / size).astype(np.float32), size

    def _weights(self, states: Array) -> tuple[Array, float]:
        """The weights of the basis, as single precision can hold them, and their unit."""
        mixing, size = self._single_mixing
        unit = max(float(states.max()), -float(states.min()), 1e-300)
        return mixing @ np.multiply(states, 1 / unit, out=np.empty(states.shape, np.float32)), unit * size

    def values(self, state: Array) -> Array:
        if self.basis is None:
            return self.offset + state
        weights, unit = self._weights(state)
        return self.offset + unit * (self.basis @ weights).astype(float)

    def peaks(self, states: Array) -> Array:
        """The largest value of the field for each column of `states`. Collective."""
        if self.basis is None or states.shape[1] == 1:
            rises = states if self.basis is None else (self.values(states[:, 0]) - self.offset)[:, None]
            own = (rises + self.offset[:, None]).max(axis=0, initial=-np.inf)
        else:
            own = self._peaks_by_basis(*self._weights(states))
        return np.maximum(self.layout.max(own), self.held)

    def _peaks_by_basis(self, weights: Array, unit: float) -> Array:
        """Interval arithmetic bounds each row over all these times, and shows that most are never the hottest."""
        basis, peaks = self.basis, np.full(weights.shape[1], -np.inf)
        assert basis is not None
        middle, radius = (weights.max(axis=1) + weights.min(axis=1)) / 2, np.ptp(weights, axis=1) / 2
        bounds = self.offset.copy()
        for first in range(0, len(basis), _ROWS_AT_A_TIME):
            rows = basis[first : first + _ROWS_AT_A_TIME]
            highest = rows @ middle + np.abs(rows) @ radius
            bounds[first : first + _ROWS_AT_A_TIME] += unit * highest.astype(float)
        left, count = np.argsort(-bounds), min(_FIRST_CANDIDATES + len(bounds) // 16, _ROWS_AT_A_TIME)
        while len(left):
            some, left = left[:count], left[count:]
            times = np.flatnonzero(peaks < bounds[some[0]])
            rises = basis[some] @ (weights if len(times) == len(peaks) else weights[:, times])
            if np.ptp(offset := self.offset[some]):
                rises = rises + (offset[:, None] - offset[0]) / unit
            peaks[times] = np.maximum(peaks[times], unit * rises.max(axis=0).astype(float) + offset[0])
            left = left[bounds[left] > peaks.min()]
        return peaks
