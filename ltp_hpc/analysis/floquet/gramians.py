"""The H2 norm and the mean Gramians of a small stable system with a periodic A, with no Floquet transform.

What a short span of time adds to the Gramians is periodic in its start. Spans are doubled as Fourier series, like the
transitions of `steps.py`, then joined over a period, and then over ever more periods until the state has died out.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.linalg as la
from mpi4py import MPI

from ltp_hpc.analysis.floquet.steps import (
    fastest_rate,
    grid_size,
    most_steps,
    shifted_samples,
    short_change,
    without_rounding,
)
from ltp_hpc.errors import NumericalError
from ltp_hpc.interrupts import stop_if_signalled
from ltp_hpc.linalg.layout import Array
from ltp_hpc.linalg.memory import copies_that_fit
from ltp_hpc.progress import advance
from ltp_hpc.systems.dense import DenseSystem
from ltp_hpc.systems.periodic import PeriodicMatrix

_EPSILON = np.finfo(float).eps
# Lags are summed by the trapezoidal rule with one end correction, which misses (2 h rate)⁴ / 720 at most.
_LAG_STEP, _QUADRATURE = 1 / 64, 1e-10
_FEWEST_STEPS, _MOST_SQUARINGS = 16, 80
_ARRAYS = 14  # of samples, held at once
_GRAMIAN_ROUNDING = 1e-14  # below which a harmonic of a Gramian is dropped
_SAFETY = 10.0  # on errors that are typical sizes
_FLOOR = 1e-12  # of each state's own Gramian, for what rounding may have taken from it


class Span(NamedTuple):
    """For each of some starting times: the transition less I, the Gramian of what the inputs have reached at the
    end, that of what the outputs see of the start, and the energy that passes from one to the other within."""

    change: Array
    reached: Array
    seen: Array
    energy: Array

    def then(self, later: Span) -> Span:
        identity = np.eye(self.change.shape[-1])
        change = later.change @ self.change
        change += self.change
        change += later.change
        reached = _carried(later.change + identity, self.reached, later.reached)
        seen = _carried((self.change + identity).swapaxes(-1, -2), later.seen, self.seen)
        return Span(change, reached, seen, self.energy + later.energy + _traces(later.seen, self.reached))

    def part(self, times: slice) -> Span:
        return Span(*(X[times] for X in self))


def _carried(transition: Array, gramian: Array, added: Array) -> Array:
    result = transition @ gramian @ transition.swapaxes(-1, -2)
    result += added
    return result


def _traces(left: Array, right: Array) -> Array:
    return np.einsum("tij,tij->t", left, right)[:, None, None]


@dataclass(frozen=True, eq=False)
class PeriodicGramians:
    """`factors` are L with L Lᵀ above the mean reachability Gramian, and above the mean observability Gramian.

    They are None where the samples do not resolve those means.
    """

    norm: float
    uncertainty: float
    factors: tuple[Array, Array] | None


class _Errors:
    """The squares of what rounding and dropped harmonics add to each entry of a span, for a unit of time."""

    def __init__(self, noise: Array | float, period: float) -> None:
        self.squares: list[Array] = [noise**2, 0.0, 0.0]
        self._period = period

    def add(self, span: Span, count: float, dropped: tuple[Array, ...] = (0.0, 0.0, 0.0)) -> None:
        few = span.part(slice(None, None, len(span.change) // 4 + 1))
        change = np.mean(few.change**2, axis=0)
        reached, seen = (np.abs(X.diagonal(axis1=1, axis2=2)).mean(axis=0) for X in few[1:3])
        sizes = change + change @ change, np.outer(reached, reached), np.outer(seen, seen)
        for k, (size, lost) in enumerate(zip(sizes, dropped, strict=False)):
            self.squares[k] = self.squares[k] + (count / self._period) ** 2 * (_EPSILON**2 * size + lost)

    def effect(self, reached: Array, seen: Array) -> float:
        """On the squared norm, to first order, given samples of both Gramians."""
        p, q = (np.abs(X.diagonal(axis1=1, axis2=2)).mean(axis=0) for X in (reached, seen))
        through = np.abs(np.einsum("tij,tij->ti", reached @ seen, reached)).mean(axis=0)
        change, of_reached, of_seen = self.squares
        terms = 4 * change * np.outer(q, through), of_reached * np.outer(q, q), of_seen * np.outer(p, p)
        return float(sum(np.sqrt(term.sum()) for term in terms))


def periodic_gramians(system: DenseSystem) -> PeriodicGramians:
    """Raises `NumericalError` if the state does not die out, or the samples do not fit in memory."""
    scales = system.state_scales()
    balanced, period = system.with_scales(scales), system.period
    assert period is not None
    ports = balanced.B, balanced.C
    units = [float(np.linalg.norm(X.lift())) for X in ports]
    if not all(units):
        return PeriodicGramians(0.0, 0.0, None)
    B, C = (PeriodicMatrix(X.coefficients / unit, period) for X, unit in zip(ports, units, strict=True))
    A = without_rounding(balanced.A)
    rate = fastest_rate(A) + system.omega * (B.harmonics + C.harmonics)
    count = 2 ** int(np.ceil(np.log2(rate * period / _LAG_STEP)))
    errors = _Errors(system.noise * scales / scales[:, None], period)
    with np.errstate(over="ignore", invalid="ignore"):
        steps = _doubled(_shortest(A, B, C, count), count, A.harmonics, errors)
        reached, seen = _over_all_time(steps, errors)
    forwards, backwards = (
        float(steps.energy.sum() + _traces(*pair).sum()) / period
        for pair in ((steps.seen, reached), (steps.reached, np.roll(seen, -1, axis=0)))
    )
    square = max((forwards + backwards) / 2 + _end_correction(A, B, C, period / count), 0.0)
    few = slice(None, None, len(seen) // _FEWEST_STEPS)
    doubt = _SAFETY * (errors.effect(reached[few], seen[few]) + abs(forwards - backwards))
    p, q = (np.abs(X[few].diagonal(axis1=1, axis2=2)).mean(axis=0) for X in (reached, seen))
    loads = (np.sum(X.lift() ** 2, axis=1) for X in (B, C.T))
    at_ports = [np.sqrt(sizes @ load) for sizes, load in zip((q, p), loads, strict=True)]
    norm = np.sqrt(square)
    uncertainty = min(doubt / (norm or 1e-300), np.sqrt(doubt)) + _QUADRATURE * norm
    uncertainty += _SAFETY * (_EPSILON + system.port_noise) * sum(at_ports)
    if not np.isfinite(norm + uncertainty):
        raise NumericalError("the periodic Gramians overflow")
    into, out_of = _above_mean(reached), _above_mean(seen)
    factors = None
    if into is not None and out_of is not None and uncertainty < norm / 10:
        factors = units[0] * scales[:, None] * into, units[1] / scales[:, None] * out_of
    return PeriodicGramians(float(np.prod(units) * norm), float(np.prod(units) * uncertainty), factors)


def _shortest(A: PeriodicMatrix, B: PeriodicMatrix, C: PeriodicMatrix, count: int) -> list[PeriodicMatrix]:
    """The series of a `Span` of T / count, which takes the outputs at its start and the inputs at its end."""
    assert A.period is not None
    series = [short_change(A, count)]
    for port, shift in ((B, 1 / count), (C.T, 0.0)):
        samples = shifted_samples(port, _affordable(2 * port.harmonics, len(port.mean)), shift)
        series.append(
            PeriodicMatrix.from_samples(A.period / count * samples @ samples.swapaxes(1, 2), A.period)
        )
    return [*series, PeriodicMatrix.constant(np.zeros((1, 1)), A.period)]


def _end_correction(A: PeriodicMatrix, B: PeriodicMatrix, C: PeriodicMatrix, step: float) -> float:
    """The sums give the lag 0 a whole step. This leaves it half, and adds the term of Euler and Maclaurin."""
    assert A.period is not None
    grid = grid_size(A.harmonics + B.harmonics + C.harmonics)
    a, b, c, slope = (X.samples(grid) for X in (A, B, C, C.derivative()))
    first, rising = c @ b, (slope + c @ a) @ b
    return float(np.sum(first * (step**2 / 6 * rising - step / 2 * first))) / grid


def _affordable(harmonics: int, n: int) -> int:
    grid = grid_size(harmonics)
    if copies_that_fit(8.0 * _ARRAYS * grid * n**2, MPI.COMM_SELF) < 2:
        raise NumericalError(f"{grid} samples of the periodic Gramians do not fit in memory")
    return grid


def _doubled(series: list[PeriodicMatrix], count: int, reach: int, errors: _Errors) -> Span:
    """The spans of the equal steps of a period, once there are no more of those than a doubling would sample.

    A has `reach` harmonics. A grid resolves a product if that many are left empty at its top.
    """
    n, period, first = series[0].shape[0], series[0].period, count
    harmonics = max(X.harmonics for X in series)
    while True:
        grid = _affordable(harmonics + max(harmonics // 4, 2) + reach, n)
        if count <= max(min(grid, most_steps(n)), _FEWEST_STEPS):
            return Span(*(shifted_samples(X, count) for X in series))
        stop_if_signalled()
        advance(
            "periodic Gramians", np.log(first / count) / np.log(first / _FEWEST_STEPS), "of the doublings"
        )
        now, later = (Span(*(shifted_samples(X, grid, shift) for X in series)) for shift in (0.0, 1 / count))
        span = now.then(later)
        del now, later
        whole = [PeriodicMatrix.from_samples(X, period) for X in span]
        if not all(np.isfinite(X.mean).all() for X in whole):
            raise NumericalError("the periodic Gramians overflow")
        cut = [without_rounding(whole[0]), *(without_rounding(X, _GRAMIAN_ROUNDING) for X in whole[1:3])]
        harmonics = max(X.harmonics for X in cut)
        if harmonics + reach <= (grid - 1) // 2:
            dropped = (X.coefficients[Y.harmonics + 1 :] for X, Y in zip(whole, cut, strict=False))
            count //= 2
            errors.add(span, count, tuple(2 * np.einsum("kij,kij->ij", X, X.conj()).real for X in dropped))
            series = [*cut, whole[3].truncated(harmonics)]


def _over_all_time(steps: Span, errors: _Errors) -> tuple[Array, Array]:
    """Both Gramians at the start of each step."""
    whole, identity = steps, np.eye(steps.change.shape[-1])
    while len(whole.change) > 1:
        whole = whole.part(slice(0, None, 2)).then(whole.part(slice(1, None, 2)))
        errors.add(whole, len(whole.change))
    for squarings in range(1, _MOST_SQUARINGS + 1):
        died_out = np.linalg.norm(whole.change + identity) < 1e-8
        whole = whole.then(whole)
        errors.add(whole, 0.5**squarings)
        if died_out:
            break
    else:
        raise NumericalError("the periodic Gramians do not converge")
    reached, seen = np.empty_like(steps.reached), np.empty_like(steps.seen)
    reached[0], seen[0] = whole.reached[0], whole.seen[0]
    for j in range(1, len(reached)):
        advance("periodic Gramians", j / len(reached), "of a period")
        reached[j] = _carried(steps.change[j - 1] + identity, reached[j - 1], steps.reached[j - 1])
        seen[-j] = _carried(steps.change[-j].T + identity, seen[1 - j], steps.seen[-j])
    return reached, seen


def _above_mean(samples: Array) -> Array | None:
    """A factor of twice the mean of the samples, if that of every other sample is within half of it."""
    even, odd = ((X + X.T) / 2 for X in (samples[0::2].mean(axis=0), samples[1::2].mean(axis=0)))
    sizes = np.abs(even.diagonal() + odd.diagonal())
    sizes = np.sqrt(sizes + _FLOOR * sizes.max())
    twice, gap = (X / np.outer(sizes, sizes) for X in (even + odd, even - odd))
    values, vectors = la.eigh(twice)
    roots = np.sqrt(values.clip(0) + _FLOOR - _SAFETY * min(values[0], 0.0))
    if la.norm((vectors / roots).T @ gap @ (vectors / roots), 2) > 0.5:
        return None
    return sizes[:, None] * vectors * roots
