"""The transition matrices of x' = A(t) x over the equal steps of a period, by scaling and squaring.

The transition S_h(t) from t to t + h is itself periodic in t, and S_2h(t) = S_h(t + h) S_h(t). So one tiny
Runge-Kutta step, held as a Fourier series in t, is squared up to a long one that is right to rounding error,
at a cost that grows only with the logarithm of the stiffness.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.fft import next_fast_len

from ltp_hpc.errors import NumericalError
from ltp_hpc.linalg.layout import Array
from ltp_hpc.systems.periodic import PeriodicMatrix, frequency

_FIRST_STEP = 1e-3  # times the fastest rate; the fourth-order step is then exact to 1e-14
_SQUARABLE_CONDITION = 400.0  # the fastest mode of a step keeps all but the square of this of its precision
_MOST_STEPS = 2**15
_MOST_ENTRIES = 50_000_000  # in one array of n × n samples
_EPSILON = np.finfo(float).eps


@dataclass(frozen=True, eq=False)
class Steps:
    """The transition from jT/K to (j + 1)T/K is exp(growth / K) factors[j].

    Unless `complete`, the system is too stiff for the steps that fit in memory, and its fastest modes are lost.
    """

    factors: Array
    growth: float
    complete: bool


def most_steps(n: int) -> int:
    """The largest power of two of n × n matrices to hold at once."""
    return min(_MOST_STEPS, 2 ** int(np.log2(max(_MOST_ENTRIES / n**2, 64))))


def advanced(X: PeriodicMatrix, fraction: float) -> PeriodicMatrix:
    """X(t + fraction T)."""
    phases = np.exp(2j * np.pi * fraction * np.arange(X.harmonics + 1))
    return PeriodicMatrix(X.coefficients * phases[:, None, None], X.period)


def without_rounding(X: PeriodicMatrix) -> PeriodicMatrix:
    """Without the last harmonics that are rounding error of the matrix as a whole."""
    energies = X.energies()
    return X.truncated(int(np.flatnonzero(energies > 4 * _EPSILON**2 * energies.sum()).max(initial=0)))


def transition_steps(A: PeriodicMatrix, fewest: int = 16) -> Steps:
    """As few steps as keep each one well-conditioned, but at least `fewest`. A should be balanced."""
    assert A.period is not None
    n, most = A.shape[0], most_steps(A.shape[0])
    identity = PeriodicMatrix.constant(np.eye(n), A.period)
    rate = 2 * np.abs(A.coefficients).sum(axis=(0, 2)).max() + A.harmonics * frequency(A.period)
    count = 2 ** int(np.ceil(np.log2(max(rate * A.period / _FIRST_STEP, fewest))))
    # S = exp(growth / count) (I + change): a short step would lose its digits if I were added.
    change, growth, complete = _runge_kutta_change(A, count), 0.0, True
    while count > fewest and count > min(4 * change.harmonics, most):
        grid = _grid(2 * change.harmonics, n)
        now = change.samples(grid)
        if np.abs(now).sum(axis=2).max() > 0.5:
            now += np.eye(n)
            sizes = np.linalg.norm(now, axis=(1, 2))
            if sizes.min() < 1e-6 * sizes.max():
                raise NumericalError(
                    "the rates of A(t) vary too widely over a period for its Floquet analysis"
                )
            if complete and _condition(now, sizes) > _SQUARABLE_CONDITION:
                if count <= most:
                    break
                complete = False
            size = sizes.max() / np.sqrt(n)
            change = PeriodicMatrix((change + identity).coefficients / size, A.period) - identity
            now = now / size - np.eye(n)
            growth += count * np.log(size)
        later = advanced(change, 1 / count).samples(grid)
        now += later @ now
        now += later
        change, count = without_rounding(PeriodicMatrix.from_samples(now, A.period)), count // 2
    return Steps((change + identity).samples(count), growth, complete)


def _grid(harmonics: int, n: int) -> int:
    """A number of samples that determines so many harmonics."""
    if harmonics > 2 * most_steps(n):
        raise NumericalError(
            f"A(t) varies too quickly for a dense Floquet analysis of {n} states: give it fewer harmonics"
        )
    return next_fast_len(2 * harmonics + 1, real=True)


def _runge_kutta_change(A: PeriodicMatrix, count: int) -> PeriodicMatrix:
    """S - I for the classical fourth-order step of length T / count."""
    assert A.period is not None
    grid, h = _grid(4 * A.harmonics, A.shape[0]), A.period / count
    slope = h * A.samples(grid)
    change = slope / 6
    for node, weight in ((0.5, 1 / 3), (0.5, 1 / 3), (1.0, 1 / 6)):
        rates = h * advanced(A, node / count).samples(grid)
        slope = rates + node * (rates @ slope)
        change += weight * slope
    return without_rounding(PeriodicMatrix.from_samples(change, A.period))


def _condition(samples: Array, sizes: Array) -> float:
    """The largest singular value at any time over the smallest, from a spread of times and the extreme ones."""
    chosen = {sizes.argmin(), sizes.argmax(), *range(0, len(samples), 1 + samples.size // 500_000)}
    values = np.linalg.svd(samples[sorted(chosen)], compute_uv=False)
    return values.max() / max(values.min(), _EPSILON * values.max())
