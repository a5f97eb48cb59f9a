"""The least whole number that passes a test which costs much."""

from __future__ import annotations

from collections.abc import Callable


def least_passing(passes: Callable[[int], bool], failing: int, passing: int, slack: int = 0) -> int:
    """To within `slack`, by bisection between a number known to fail and a larger one known to pass."""
    while passing - failing > 1 + slack:
        middle = (failing + passing) // 2
        failing, passing = (failing, middle) if passes(middle) else (middle, passing)
    return passing


def least_passing_near(passes: Callable[[int], bool], guess: int, most: int) -> int | None:
    """The same from 1 to `most`, by steps from `guess` that double. None if `most` fails."""
    number, stride = min(max(guess, 1), most), 1
    if passes(number):
        while number - stride >= 1 and passes(number - stride):
            number, stride = number - stride, 2 * stride
        return least_passing(passes, max(number - stride, 0), number)
    while number < most:
        failing, number, stride = number, min(number + stride, most), 2 * stride
        if passes(number):
            return least_passing(passes, failing, number)
    return None
