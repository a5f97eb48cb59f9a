"""Keeping the error of `optimal` from rising with the order.

A descent finds a local minimum, so a lower order can do better. Unless its own descent is clearly ahead of those
below, an order therefore takes the result of the one before, and grows that by a pole if it is the better one.
"""

from __future__ import annotations

from collections.abc import Callable

from ltp_hpc.reduction.irka_iteration import HIGH_ORDER
from ltp_hpc.reduction.optimal.optimiser import Found, Optimiser, Starts
from ltp_hpc.systems.dense import DenseSystem

_LOOK_BACK = 2  # orders: one pair of poles needs two states
_HOPE = 0.6  # of its start's error, that a descent may reach even if the others gained less
_FORESIGHT = 1.3  # to within which Hankel singular values give the ratio of two starts' errors
_MARGIN, _MOST_GROWTH = 1.03, 1.4


class _Lacking(Exception):
    """The order of a descent that has not been run."""


class Ladder:
    """`starts` gives those of an order. `settled` holds models that were reported, by order, and outlives it.

    Work for a `goal` stops when an error is within it, or clearly cannot be.
    """

    def __init__(
        self, optimiser: Optimiser, starts: Callable[[int], Starts], settled: dict[int, DenseSystem]
    ) -> None:
        self.optimiser, self._starts_of, self._settled = optimiser, starts, settled
        self._starts: dict[int, Starts] = {}
        self._descents: dict[tuple[int, float], Found] = {}
        self._asking = False
        self._results: dict[tuple[int, float], Found] = {}

    def starts(self, order: int) -> Starts:
        if order not in self._starts:
            self._starts[order] = self._starts_of(order)
        return self._starts[order]

    def _descent(self, order: int, goal: float) -> Found:
        if (order, goal) not in self._descents:
            if self._asking and self.optimiser.needs_descent(self.starts(order), goal):
                raise _Lacking(order)
            self._descents[order, goal] = self.optimiser.descend(self.starts(order), goal)
        return self._descents[order, goal]

    def wanted(self, orders: list[int], goal: float, ranks: int) -> list[int]:
        """The orders whose descents these need next. Ranks that would be idle get likely ones."""
        found, self._asking = [], True
        for order in orders:
            try:
                self._is_ahead(order, goal)
            except _Lacking as lack:
                found.append(lack.args[0])
        self._asking, found = False, list(dict.fromkeys(found))
        if len(found) == 1 < ranks and (lower := found[0] - 1) and (lower, goal) not in self._descents:
            foreseen = (
                self.starts(found[0]).best.error * self.optimiser.falls_by(found[0], lower) / _FORESIGHT
            )
            found += [lower] if _HOPE**2 * foreseen <= (goal or self.starts(found[0]).best.error) else []
        return found

    def adopt(self, order: int, goal: float, found: Found) -> None:
        """The result of this order's descent, which was run elsewhere."""
        self._descents[order, goal] = found

    def _is_ahead(self, order: int, goal: float) -> bool:
        """Whether the lower orders are out of the running, judged by their starts if these suffice."""
        error = (found := self._descent(order, goal)).error
        if error <= max(goal, self.optimiser.noise):
            return True
        if order > HIGH_ORDER:  # descents gain little there, and cost much
            return bool(goal) or error <= self.starts(order - 1).best.error
        bar, gain = goal or error, error / self.starts(order).best.error
        for lower in range(order - 1, max(order - 1 - _LOOK_BACK, 0), -1):
            hope = min(max(gain**2, _HOPE * gain), _HOPE)
            if found.near_rounding and lower == order - 1:
                hope = 0.0
            foreseen = self.starts(order).best.error * self.optimiser.falls_by(order, lower) / _FORESIGHT
            if hope * foreseen <= bar and hope * (start := self.starts(lower).best.error) <= bar:
                gain = min(gain, (own := self._descent(lower, goal).error) / start)
                # Growth may gain on an order's own descent about as much as descents gain on their starts.
                if own <= min(_MARGIN / gain**2, _MOST_GROWTH) * bar:
                    return False
        return True

    def best(self, order: int, goal: float = 0.0) -> Found:
        """The best model found of at most this order."""
        if (order, goal) in self._results:
            return self._results[order, goal]
        found = self._descent(order, goal)
        reported = max((k for k in self._settled if k < order), default=None)
        below = None if reported is None else self.optimiser.measured(self._settled[reported])
        if reported != order - 1 and (
            (below and below.error < found.error) or not self._is_ahead(order, goal)
        ):
            below = self.best(order - 1, goal)
        if below and below.error < found.error:
            found = below if below.error <= goal else self.optimiser.grown(below)
        self._results[order, goal] = found
        return found
