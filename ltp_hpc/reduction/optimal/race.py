"""Descents from several starts, of which the best goes on with more and more harmonics. Any rank can run one."""

from __future__ import annotations

from ltp_hpc.reduction.optimal.descent import Descent

_WORTHWHILE = 0.97  # more harmonics must bring the error below this share of what it was
# The last, slow steps of a descent gain less than this factor, times this power of what it has gained so far.
_LAST_GAIN, _LAST_SHARE = 1.12, 0.15


def _widen(descent: Descent, share: float, tolerance: float) -> bool:
    """Give b more harmonics, if the budget allows. Return whether they were worth it."""
    now = descent.fit.modes.harmonics
    harmonics = min(now + max(now, 2), now + 4, descent.limit)
    if harmonics == now or descent.done or 8 * descent.cost_with(harmonics) > descent.budget:
        return False
    descent.refit(harmonics, spare=harmonics - now)
    before = descent.fit.cost
    descent.run(share * descent.budget, tolerance)
    return descent.fit.cost < _WORTHWHILE**2 * before


def race(descents: list[Descent], goal: float = 0.0) -> tuple[int, Descent]:
    """The place of the winner in the list, and its end. It is left rough if it clearly cannot reach a `goal`."""
    for descent in descents:
        if not _widen(descent, 0.1, 0.02) and not descent.spent:
            descent.run(0.1 * descent.budget, 0.02)
    best = min(descents, key=lambda descent: descent.fit.cost)
    while best.spent < 0.4 * best.budget and _widen(best, 0.5 * (1 - best.spent / best.budget), 0.005):
        pass
    gained = best.history[0] / max(best.fit.cost, best.fit.noise)
    if not goal or best.fit.cost < (_LAST_GAIN * goal) ** 2 * max(gained, 1.0) ** _LAST_SHARE:
        best.refit(best.fit.modes.harmonics)
        best.finish(best.budget - best.spent)
    return descents.index(best), best
