"""Small dense periodic matrices, held as Fourier coefficients."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.fft import irfft, rfft

from ltp_hpc.errors import InputError
from ltp_hpc.linalg.layout import Array


def frequency(period: float | None) -> float:
    """ω = 2π/T, and 0 where nothing is periodic."""
    return 2 * np.pi / period if period else 0.0


class Timed:
    """A system, whose period is that of its B."""

    B: Any

    @property
    def period(self) -> float | None:
        return self.B.period

    @property
    def omega(self) -> float:
        return frequency(self.period)


def centred(array: Array, harmonics: int, axis: int = 0) -> Array:
    """Two-sided coefficients cut, or padded with zeros, to run from -harmonics to harmonics."""
    extra = harmonics - array.shape[axis] // 2
    if extra < 0:
        return array.take(np.arange(-extra, array.shape[axis] + extra), axis)
    zeros = np.zeros((*array.shape[:axis], extra, *array.shape[axis + 1 :]), array.dtype)
    return np.concatenate([zeros, array, zeros], axis)


@dataclass(frozen=True, eq=False)
class PeriodicMatrix:
    """The real matrix X(t) = Σ X_k exp(ikωt) over |k| ≤ N. `coefficients[k]` is X_k for k ≥ 0."""

    coefficients: Array
    period: float | None = None

    __array_ufunc__ = None  # so that `array @ X` comes to __rmatmul__

    @classmethod
    def constant(cls, matrix: Array, period: float | None = None) -> PeriodicMatrix:
        return cls(np.array(matrix, dtype=complex)[None], period)

    @classmethod
    def from_samples(cls, samples: Array, period: float | None) -> PeriodicMatrix:
        """The trigonometric interpolant of samples[j] = X(jT/K). Time is the first axis."""
        coefficients = rfft(samples, axis=0, norm="forward")
        if len(samples) % 2 == 0:
            coefficients[-1] /= 2  # the Nyquist term is a cosine, shared by k and -k
        return cls(coefficients, period)

    @classmethod
    def from_lift(cls, lift: Array, columns: int, period: float | None) -> PeriodicMatrix:
        """The inverse of `lift`."""
        parts = lift.reshape(len(lift), lift.shape[1] // columns, columns).transpose(1, 0, 2)
        return cls(np.concatenate([parts[:1], (parts[1::2] + 1j * parts[2::2]) / np.sqrt(2)]), period)

    @property
    def shape(self) -> tuple[int, int]:
        return self.coefficients.shape[1:]

    @property
    def harmonics(self) -> int:
        return len(self.coefficients) - 1

    @property
    def mean(self) -> Array:
        return self.coefficients[0].real.copy()

    @property
    def T(self) -> PeriodicMatrix:
        return self._with(self.coefficients.transpose(0, 2, 1))

    def __call__(self, t: Any) -> Array:
        """X(t); for an array of times, time is the first axis."""
        phases = np.exp(1j * frequency(self.period) * np.multiply.outer(t, np.arange(self.harmonics + 1)))
        phases[..., 1:] *= 2
        return np.tensordot(phases, self.coefficients, axes=1).real

    def lift_weights(self, times: Array) -> Array:
        """What multiplies each part of the `lift` at each time, as (part, time)."""
        waves = np.empty((self.harmonics + 1, len(times)), complex)
        waves[0], turn, known = np.sqrt(2), np.exp(-1j * frequency(self.period) * times), 1
        while known < len(waves):  # by doubling
            np.multiply(waves[: min(known, len(waves) - known)], turn, out=waves[known : 2 * known])
            turn, known = turn * turn, 2 * known
        weights = np.ones((2 * self.harmonics + 1, len(times)))
        weights[1::2], weights[2::2] = waves[1:].real, waves[1:].imag
        return weights

    @cached_property
    def _narrow_lift(self) -> Array:
        return self.lift() if self.shape[1] <= self.shape[0] else self.T.lift()

    def applied(self, times: Array, columns: Array) -> Array:
        """X(t) v for each time and its column v, without forming any X(t)."""
        weights, (height, width) = self.lift_weights(times), self.shape
        if width <= height:
            return self._narrow_lift @ (weights[:, None] * columns).reshape(-1, len(times))
        return np.einsum(
            "kt,kot->ot", weights, (self._narrow_lift.T @ columns).reshape(-1, height, len(times))
        )

    def retimed(self, period: float | None) -> PeriodicMatrix:
        """The same function of the phase, with another period."""
        return PeriodicMatrix(self.coefficients, period)

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        if self.harmonics:
            raise TypeError("this matrix is periodic: call it with a time, or take its samples()")
        return np.asarray(self.mean, dtype=dtype)

    def samples(self, count: int | None = None) -> Array:
        """X(jT/K) for j < K, time first. The default K = 2N + 1 is the least that determines X."""
        count = count or 2 * self.harmonics + 1
        stride = 2 * self.harmonics // count + 1  # a grid fine enough not to alias, then thinned
        values = irfft(self.coefficients, count * stride, axis=0, norm="forward")[::stride]
        return np.ascontiguousarray(values)

    def two_sided(self) -> Array:
        """X_k for k = -N..N."""
        return np.concatenate([self.coefficients[:0:-1].conj(), self.coefficients])

    def lift(self) -> Array:
        """The real columns [X_0, √2 Re X_1, √2 Im X_1, ...], whose Gram matrix is the mean of X Xᵀ."""
        rows, columns = self.shape
        parts = np.empty((2 * self.harmonics + 1, rows, columns))
        parts[0] = self.coefficients[0].real
        parts[1::2] = np.sqrt(2) * self.coefficients[1:].real
        parts[2::2] = np.sqrt(2) * self.coefficients[1:].imag
        return parts.transpose(1, 0, 2).reshape(rows, len(parts) * columns)

    def energies(self) -> Array:
        """What each harmonic ±k adds to the mean of the squared Frobenius norm."""
        real, imaginary = self.coefficients.real, self.coefficients.imag
        energies = 2 * np.einsum("kij,kij->k", real, real) + 2 * np.einsum("kij,kij->k", imaginary, imaginary)
        energies[0] /= 2
        return energies

    def resized(self, harmonics: int) -> PeriodicMatrix:
        """Cut, or padded with zeros, to exactly this many harmonics."""
        padding = ((0, max(harmonics - self.harmonics, 0)), (0, 0), (0, 0))
        return self._with(np.pad(self.coefficients[: harmonics + 1], padding))

    def truncated(self, harmonics: int) -> PeriodicMatrix:
        return self._with(self.coefficients[: harmonics + 1])

    def trimmed(self, tolerance: float = 1e-15) -> PeriodicMatrix:
        """Without the last harmonics that are below `tolerance` times the size of their own entry."""
        sizes = np.abs(self.coefficients)
        needed = (sizes > tolerance * sizes.max(axis=0)).any(axis=(1, 2))
        return self.truncated(int(np.flatnonzero(needed).max(initial=0)))

    def derivative(self) -> PeriodicMatrix:
        rates = 1j * frequency(self.period) * np.arange(self.harmonics + 1)
        return self._with(rates[:, None, None] * self.coefficients)

    def reversed(self) -> PeriodicMatrix:
        """X(-t)."""
        return self._with(self.coefficients.conj())

    def over(self, period: float | None) -> PeriodicMatrix:
        """The same function of time, expanded over a whole multiple of its period."""
        if not (self.harmonics and self.period and period):
            return PeriodicMatrix(self.coefficients, period)
        factor = round(period / self.period)
        if abs(factor * self.period / period - 1) > 1e-8:
            raise InputError(
                f"a matrix of period {self.period:g} cannot be part of a model of period {period:g}"
            )
        coefficients = np.zeros((factor * self.harmonics + 1, *self.shape), complex)
        coefficients[::factor] = self.coefficients
        return PeriodicMatrix(coefficients, period)

    def __matmul__(self, constant: Array) -> PeriodicMatrix:
        return self._with(np.tensordot(self.coefficients, constant, axes=1))

    def __rmatmul__(self, constant: Array) -> PeriodicMatrix:
        return (self.T @ constant.T).T

    def __neg__(self) -> PeriodicMatrix:
        return self._with(-self.coefficients)

    def __add__(self, other: PeriodicMatrix) -> PeriodicMatrix:
        top = max(self.harmonics, other.harmonics)
        return self._with(self.resized(top).coefficients + other.resized(top).coefficients)

    def __sub__(self, other: PeriodicMatrix) -> PeriodicMatrix:
        return self + -other

    def _with(self, coefficients: Array) -> PeriodicMatrix:
        return PeriodicMatrix(coefficients, self.period)


def product(left: PeriodicMatrix, right: PeriodicMatrix) -> PeriodicMatrix:
    if not right.harmonics:
        return left @ right.mean
    if not left.harmonics:
        return left.mean @ right
    count = 2 * (left.harmonics + right.harmonics) + 1
    return PeriodicMatrix.from_samples(left.samples(count) @ right.samples(count), left.period)


def stack(matrices: list[PeriodicMatrix], axis: int) -> PeriodicMatrix:
    """Matrices of one period, joined below one another (axis 0) or side by side (axis 1)."""
    top = max(matrix.harmonics for matrix in matrices)
    parts = [matrix.resized(top).coefficients for matrix in matrices]
    return PeriodicMatrix(np.concatenate(parts, axis=axis + 1), matrices[0].period)
