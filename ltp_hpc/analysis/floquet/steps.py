"""The transition matrices of x' = A(t) x over the equal steps of a period, by scaling and squaring.

The transition S_h(t) from t to t + h is itself periodic in t, and S_2h(t) = S_h(t + h) S_h(t). So one tiny
Runge-Kutta step, held as a Fourier series in t, is squared up to a long one that is right to rounding error,
at a cost that grows only with the logarithm of the stiffness.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ltp_hpc.errors import NumericalError
from ltp_hpc.interrupts import stop_if_signalled
from ltp_hpc.linalg.layout import Array
from ltp_hpc.progress import advance
from ltp_hpc.systems.periodic import PeriodicMatrix, frequency

_FIRST_STEP = 1e-3  # times the fastest rate; the fourth-order step is then exact to 1e-14
# The fastest mode of a step loses as many digits as the step's condition has. The limit on that is strict
# while steps are cheap, and lenient when they would not fit in memory.
_STRICT_CONDITION, _USUAL_CONDITION, _LENIENT_CONDITION = 1e4, 2e6, 1e8
_CHEAP_STEPS, _CHEAP_ENTRIES = 2**11, 4_000_000
MOST_STEPS, _AT_ONCE = 2**15, 16
_MOST_ENTRIES = 50_000_000  # in one array of n × n samples
_FEW_HARMONICS = 128  # up to here a matrix product samples a series faster than the FFT
_EPSILON = np.finfo(float).eps


@dataclass(frozen=True, eq=False)
class Steps:
    """The transition from jT/K to (j + 1)T/K is exp(growth / K) factors[j], which is `series` at jT/K, for K = `count`.

    Unless `complete`, the system is too stiff for the steps that fit in memory: its fastest modes are lost.
    """

    series: PeriodicMatrix
    count: int
    growth: float
    complete: bool

    @cached_property
    def factors(self) -> Array:
        return shifted_samples(self.series, self.count)

    def one_by_one(self) -> Iterator[Array]:
        """The factors, of which only a few are held at once."""
        X = self.series.coefficients
        k, parts = np.arange(len(X)), np.concatenate([X.real, X.imag])
        for times in np.array_split(np.arange(self.count), max(self.count // _AT_ONCE, 1)):
            stop_if_signalled()
            advance("Floquet exponents", times[0] / self.count, f"of a period in {self.count} steps")
            yield from _summed(parts, np.outer(times, k) % self.count / self.count)


def most_steps(n: int) -> int:
    """The largest power of two of n × n matrices to hold at once."""
    return min(MOST_STEPS, 2 ** int(np.log2(max(_MOST_ENTRIES / n**2, 64))))


def grid_size(harmonics: int) -> int:
    """A number of samples that determines so many harmonics, and has small factors for the FFT."""
    unit = 2 ** max((2 * harmonics).bit_length() - 3, 0)
    return unit * (2 * harmonics // unit + 1)


def shifted_samples(X: PeriodicMatrix, count: int, shift: float = 0.0) -> Array:
    """X((j / count + shift) T) for j < count."""
    k = np.arange(X.harmonics + 1)
    if not 0 < X.harmonics <= _FEW_HARMONICS:
        phases = np.exp(2j * np.pi * shift * k)
        return PeriodicMatrix(X.coefficients * phases[:, None, None], X.period).samples(count)
    parts = np.concatenate([X.coefficients.real, X.coefficients.imag])
    return _summed(parts, np.outer(np.arange(count), k) % count / count + shift * k)


def _summed(parts: Array, turns: Array) -> Array:
    """A series with these real and then imaginary parts, at the times where its harmonics have made these turns."""
    phases = np.exp(2j * np.pi * turns) * np.minimum(np.arange(turns.shape[1]) + 1, 2)
    return np.tensordot(np.hstack([phases.real, -phases.imag]), parts, axes=1)


def without_rounding(X: PeriodicMatrix, rounding: float = 2 * _EPSILON) -> PeriodicMatrix:
    """Without the last harmonics that are rounding error of the matrix as a whole."""
    energies = X.energies()
    return X.truncated(int(np.flatnonzero(energies > rounding**2 * energies.sum()).max(initial=0)))


def fastest_rate(A: PeriodicMatrix) -> float:
    """A bound on how fast a state, or A itself, can change."""
    return float(2 * np.abs(A.coefficients).sum(axis=(0, 2)).max() + A.harmonics * frequency(A.period))


def _first_count(A: PeriodicMatrix, fewest: int) -> int:
    assert A.period is not None
    return 2 ** int(np.ceil(np.log2(max(fastest_rate(A) * A.period / _FIRST_STEP, fewest))))


def _squared(change: PeriodicMatrix, count: int) -> Array:
    """Samples of S - I for two steps of T / count."""
    stop_if_signalled()
    grid = _grid(2 * change.harmonics, change.shape[0])
    now, later = shifted_samples(change, grid), shifted_samples(change, grid, 1 / count)
    doubled = later @ now
    doubled += now
    doubled += later
    return doubled


def short_change(A: PeriodicMatrix, count: int) -> PeriodicMatrix:
    """S - I for a step of T / count, in which no state changes much. `count` is a power of two."""
    change = _runge_kutta_change(A, finer := _first_count(A, count))
    while finer > count:
        change = without_rounding(PeriodicMatrix.from_samples(_squared(change, finer), A.period))
        finer //= 2
    return change


def transition_steps(A: PeriodicMatrix, fewest: int = 16, complete: bool = True) -> Steps:
    """At least `fewest` steps; if `complete`, as many as keep each one well-conditioned. A should be balanced."""
    n, most = A.shape[0], most_steps(A.shape[0])
    identity = PeriodicMatrix.constant(np.eye(n), A.period)
    count = first = _first_count(A, fewest)
    # S = exp(growth / count) (I + change): a short step would lose its digits if I were added.
    change, growth = _runge_kutta_change(A, count), 0.0
    while count > fewest and count > min(4 * change.harmonics, most):
        advance("transition matrices", np.log(first / count) / np.log(first / fewest), "of the squarings")
        doubled, size = _squared(change, count), 1.0
        if np.abs(doubled).sum(axis=2).max() > 0.5:
            doubled += np.eye(n)
            sizes = np.linalg.norm(doubled, axis=(1, 2))
            if complete and _condition(doubled, sizes) > _largest_condition(count, n):
                if count <= most:
                    break
                complete, fewest = False, max(fewest, min(_cheap_steps(n), most))
            if sizes.min() < sizes.max() / _LENIENT_CONDITION:
                if count <= most:
                    break
                raise NumericalError("the rates of A(t) vary too widely for a dense Floquet analysis")
            size = sizes.max() / np.sqrt(n)
            doubled = doubled / size - np.eye(n)
        change, count = without_rounding(PeriodicMatrix.from_samples(doubled, A.period)), count // 2
        growth += count * np.log(size)
    return Steps(change + identity, count, growth, complete)


def steps_for(spread: float, period: float, condition: float = _USUAL_CONDITION) -> int:
    """About the steps a period that have this condition, if the rates of decay differ by `spread`."""
    return 2 ** int(np.ceil(np.log2(max(spread * period / np.log(condition), 16))))


def _cheap_steps(n: int) -> int:
    return min(_CHEAP_STEPS, _CHEAP_ENTRIES // n**2)


def _largest_condition(count: int, n: int) -> float:
    """The condition that is worth paying for half as many steps as `count`."""
    if count > most_steps(n):
        return _LENIENT_CONDITION
    return _STRICT_CONDITION if count <= _cheap_steps(n) else _USUAL_CONDITION


def _grid(harmonics: int, n: int) -> int:
    """A number of samples that determines so many harmonics."""
    if harmonics > 2 * most_steps(n):
        raise NumericalError(
            f"A(t) varies too quickly for a dense Floquet analysis of {n} states: give it fewer harmonics"
        )
    return grid_size(harmonics)


def _runge_kutta_change(A: PeriodicMatrix, count: int) -> PeriodicMatrix:
    """S - I for the classical fourth-order step of length T / count."""
    assert A.period is not None
    grid, h = _grid(4 * A.harmonics, A.shape[0]), A.period / count
    slope = h * shifted_samples(A, grid)
    change = slope / 6
    for node, weight in ((0.5, 1 / 3), (0.5, 1 / 3), (1.0, 1 / 6)):
        rates = h * shifted_samples(A, grid, node / count)
        slope = rates + node * (rates @ slope)
        change += weight * slope
    return without_rounding(PeriodicMatrix.from_samples(change, A.period))


def _condition(samples: Array, sizes: Array) -> float:
    """The largest singular value at any time over the smallest, from a spread of times and the extremes."""
    chosen = {sizes.argmin(), sizes.argmax(), *range(0, len(samples), 1 + samples.size // 500_000)}
    values = np.linalg.svd(samples[sorted(chosen)], compute_uv=False)
    return values.max() / max(values.min(), _EPSILON * values.max())
