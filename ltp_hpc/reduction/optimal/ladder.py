"""Keeping the error of `optimal` from rising with the order.

A descent finds a local minimum, so a lower order can do better. Unless its own descent is clearly ahead of those
below, an order therefore takes the result of the one before, and grows that by a pole if it is the better one.
"""

from __future__ import annotations

from collections.abc import Callable

from ltp_hpc.reduction.optimal.optimiser import Found, Optimiser, Starts
from ltp_hpc.systems.dense import DenseSystem

_LOOK_BACK = 2  # orders: one pair of poles needs two states
_MARGIN = 0.95
_CLEARLY = 1.4  # the most that growth is expected to gain on an order's own descent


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
        self._results: dict[tuple[int, float], Found] = {}

    def starts(self, order: int) -> Starts:
        if order not in self._starts:
            self._starts[order] = self._starts_of(order)
        return self._starts[order]

    def _descent(self, order: int, goal: float) -> Found:
        if (order, goal) not in self._descents:
            self._descents[order, goal] = self.optimiser.descend(self.starts(order), goal)
        return self._descents[order, goal]

    def _is_ahead(self, order: int, goal: float) -> bool:
        """Whether the lower orders are out of the running, judged by their starts if these suffice."""
        error = self._descent(order, goal).error
        if error <= max(goal, self.optimiser.noise):
            return True
        # Their descents may gain twice as many digits as this one did.
        hope, bar = _MARGIN * (error / self.starts(order).best.error) ** 2, goal or error
        return all(
            hope * self.starts(lower).best.error > bar or self._descent(lower, goal).error > _CLEARLY * bar
            for lower in range(order - 1, max(order - 1 - _LOOK_BACK, 0), -1)
        )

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
