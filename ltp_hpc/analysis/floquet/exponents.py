"""All eigenvalues or Floquet exponents of a small system, with how far rounding could have moved them.

That is measured: they are found again with the entries of A disturbed by many times their rounding error.
"""

from __future__ import annotations

from contextlib import suppress

import numpy as np
import scipy.linalg as la

from ltp_hpc.analysis.floquet.transform import floquet_exponents
from ltp_hpc.linalg.eigen.rightmost import distances_to, sorted_rightmost
from ltp_hpc.linalg.layout import Array
from ltp_hpc.linalg.schur import AXIS_MARGIN
from ltp_hpc.systems.dense import DenseSystem
from ltp_hpc.systems.periodic import PeriodicMatrix, frequency

_DISTURBANCE = 32.0
_SAFETY = 10.0
_CLEAR = 1e-6  # of the fastest rate: no rounding error has made a mode decay that fast
_FLOQUET_MARGIN = 1e-12  # times ω: nearer to the axis than this, the side of an exponent is rounding
_ACCURATE, _SHARP = 1e-8, 1e-3
_NOISY = 1e-13  # of A: errors beyond this widen that margin


def disturbed(system: DenseSystem) -> PeriodicMatrix:
    """A, with each entry changed by many times its rounding error."""
    values = system.A.coefficients
    errors = (
        np.finfo(float).eps * np.abs(values) + (np.arange(len(values)) == 0)[:, None, None] * system.noise
    )
    return PeriodicMatrix(
        values + _DISTURBANCE * errors * np.random.default_rng(0).standard_normal(values.shape), system.period
    )


def _eigenvalues(Q: Array) -> Array:
    return sorted_rightmost(la.eigvals(Q, check_finite=False))


def _with_uncertainties(system: DenseSystem, values: Array, count: int) -> tuple[Array, Array]:
    A = disturbed(system)
    if not A.harmonics:
        # In the other order of states, LAPACK's own errors are other ones too.
        again = _eigenvalues(A.mean[::-1, ::-1])
        return values, _SAFETY * distances_to(values, again) + AXIS_MARGIN * np.abs(values).max()
    later = np.exp(0.7j * np.arange(A.harmonics + 1))[:, None, None]
    again = floquet_exponents(PeriodicMatrix(A.coefficients * later, A.period), True, count)
    omega = frequency(A.period)
    with np.errstate(invalid="ignore"):
        moves = distances_to(values, np.concatenate([again, again + 1j * omega, again - 1j * omega]))
    return values, _SAFETY * np.nan_to_num(moves, nan=np.inf) + _FLOQUET_MARGIN * omega


def least_stable(system: DenseSystem) -> tuple[complex, float]:
    """The exponent that could lie furthest right, and its uncertainty; or the rightmost, if that is unstable."""
    A = system.A
    values = floquet_exponents(A, True, 1) if A.harmonics else _eigenvalues(A.mean)
    rates = np.abs(values[np.isfinite(values)]).max(initial=0.0)
    if A.harmonics:
        rates = max(rates, frequency(A.period), np.abs(la.eigvals(A.mean)).max())
    rates *= max(np.max(system.noise) / (_NOISY * np.abs(A.coefficients).max() or 1.0), 1.0)
    if values[0].real < -_CLEAR * rates:
        return complex(values[0]), 0.0
    values, uncertainties = _with_uncertainties(system, values, 1)
    near = values.real >= -_CLEAR * rates
    if A.harmonics:  # the second search may have stopped short of those far behind the first
        near &= values.real >= values[0].real - 0.5 * frequency(A.period)
    worst = 0 if values[0].real > uncertainties[0] else (values.real + uncertainties)[near].argmax()
    return complex(values[worst]), float(uncertainties[worst])


def dense_exponents(system: DenseSystem, count: int) -> tuple[Array, Array]:
    """The `count` rightmost, and their uncertainties."""
    A = system.A
    values = floquet_exponents(A, count=count) if A.harmonics else _eigenvalues(A.mean)
    values, uncertainties = _with_uncertainties(system, values, count)
    if not A.harmonics and (uncertainties > _ACCURATE * np.abs(values))[:count].any():
        with suppress(la.LinAlgError), np.errstate(all="ignore"):
            return _mended_by_inverse(system, values, uncertainties, count)
    return values[:count], uncertainties[:count]


def lasting_count(system: DenseSystem, margin: float) -> tuple[Array, int, float]:
    """All eigenvalues of a constant A, how many of the first do not decay faster than `margin`, and their doubt."""
    values, doubts = dense_exponents(system, system.n)
    # Rounding spreads a Jordan block on the axis to both sides. One far to the left is merely sensitive.
    spread = 3 * values.real[values.real <= doubts].max(initial=0.0)
    doubts = np.minimum(doubts, max(_CLEAR * np.abs(values).max(), spread))
    count = int(np.flatnonzero(values.real >= -doubts - margin).max(initial=-1)) + 1
    return values, count, float(doubts[:count].max(initial=0.0))


def _partners(values: Array, uncertainties: Array, inverses: Array, relative: Array) -> tuple[Array, Array]:
    """Orders of both that pair them, from slow to fast: by their values where both are sharp, else by their sizes."""
    from scipy.optimize import linear_sum_assignment

    sharp = np.flatnonzero(uncertainties < _SHARP * np.abs(values)), np.flatnonzero(relative < _SHARP)
    gaps = np.minimum(np.abs(np.outer(values[sharp[0]], inverses[sharp[1]]) - 1), 4 * _SHARP)
    pairs = np.array(linear_sum_assignment(gaps))
    pairs = pairs[:, gaps[pairs[0], pairs[1]] < 4 * _SHARP]
    orders = np.argsort(np.abs(values)), np.argsort(-np.abs(inverses))
    fast, slow = (
        np.concatenate([known[paired], order[~np.isin(order, known[paired])]])
        for known, paired, order in zip(sharp, pairs, orders, strict=True)
    )
    rising = np.argsort(np.abs(np.where(relative[slow] < _SHARP, 1 / inverses[slow], values[fast])))
    return fast[rising], slow[rising]


def _mended_by_inverse(
    system: DenseSystem, values: Array, uncertainties: Array, count: int
) -> tuple[Array, Array]:
    """Beside very fast modes, the slow ones are only accurate as eigenvalues of the inverse."""
    if not np.isfinite(inverse := np.linalg.inv(system.Q)).all():
        raise la.LinAlgError
    inverses = _eigenvalues(inverse)
    again = _eigenvalues(np.linalg.inv(disturbed(system).mean)[::-1, ::-1])
    moves = _SAFETY * distances_to(inverses, again) + AXIS_MARGIN * np.abs(inverses).max()
    relative = moves / np.abs(inverses)
    fast, slow = _partners(values, uncertainties, inverses, relative)
    doubts = np.where(relative < 0.5, 2 * relative / np.abs(inverses), np.inf)[slow]
    better = doubts < uncertainties[fast]
    values = np.where(better, 1 / inverses[slow], values[fast])
    uncertainties = np.minimum(doubts, uncertainties[fast])
    # A mode that both ways lose lies between the slow and the fast ones, and is put last.
    beyond_the_slow = better.any() & ~better & (np.arange(len(values)) >= better.sum())
    lost = beyond_the_slow & (uncertainties > np.abs(values) / 2)
    order = np.lexsort((-values.imag, np.abs(values.imag), -values.real, lost))[:count]
    return values[order], uncertainties[order]
