"""Keeping the error of `optimal` from rising with the order.

A descent finds a local minimum, so a lower order can do better. Each order therefore looks back at those that
might, and where one does, grows that model pole by pole instead.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ltp_hpc.reduction.optimal import Found, Optimiser, Starts
from ltp_hpc.systems.dense import DenseSystem

_MISSES = 2  # in a row end the look back: one pair of poles needs two states
_MARGIN = 0.95
_WITHIN_REACH = 1.5  # times a goal: from further off, a grown model does not meet it


class Ladder:
    """`starts` gives those of an order. `settled` holds models that were reported, by order, and outlives it."""

    def __init__(
        self, optimiser: Optimiser, starts: Callable[[int], Starts], settled: dict[int, DenseSystem]
    ) -> None:
        self.optimiser, self._starts_of, self._settled = optimiser, starts, settled
        self._starts: dict[int, Starts] = {}
        self._descended: dict[int, Found] = {}
        self._sufficient: dict[int, Found] = {}  # those that stopped early, at a goal
        self._grown: dict[int, tuple[Found, Found]] = {}

    def starts(self, order: int) -> Starts:
        if order not in self._starts:
            self._starts[order] = self._starts_of(order)
        return self._starts[order]

    def _descent(self, order: int, goal: float) -> Found:
        found = self._descended.get(order) or self._sufficient.get(order)
        if found is None or (order not in self._descended and found.error > goal):
            found = self.optimiser.descend(self.starts(order), goal)
            (self._descended if found.error > goal else self._sufficient)[order] = found
        return found

    def _hope(self, order: int) -> float:
        """The error if a descent gained twice as many digits on this order's best start as any has so far."""
        gain = min(found.error / self._starts[k].best.error for k, found in self._descended.items())
        return _MARGIN * gain**2 * self.starts(order).best.error

    def best(self, order: int, goal: float = 0.0) -> Found:
        """The best model found of at most this order, or the first whose error is within `goal`."""
        rungs, misses = {order: self._descent(order, goal)}, 0
        least = rungs[order].error
        for lower in range(order - 1, 0, -1):
            if least <= max(goal, self.optimiser.noise) or misses == _MISSES:
                break
            misses += 1
            if self._hope(lower) < min(least, _WITHIN_REACH * goal or np.inf):
                rungs[lower] = self._descent(lower, goal)
                if rungs[lower].error < least:
                    least, misses = rungs[lower].error, 0
        found = self._climb(min(rungs), rungs[min(rungs)], order, goal)
        if reported := [k for k in self._settled if k < order]:
            known = self.optimiser.measured(self._settled[max(reported)])
            if known.error < found.error:
                return self._climb(max(reported), known, order, goal)
        return found

    def _climb(self, first: int, found: Found, order: int, goal: float) -> Found:
        """From a model of the `first` order: at each higher one, its own descent if that is better, or else growth."""
        for higher in range(first + 1, order + 1):
            if found.error <= goal:
                break
            if (own := self._descent(higher, goal)).error < found.error:
                found = own
                continue
            if self._grown.get(higher, [None])[0] is not found:
                self._grown[higher] = found, self.optimiser.grown(found)
            found = self._grown[higher][1]
        return found
