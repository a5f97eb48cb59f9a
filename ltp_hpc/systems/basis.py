"""The scalar functions w_j of a periodic matrix that is stored in parts: X(t) = Σ w_j(t) X_j."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from ltp_hpc.linalg.layout import Array, Matrix
from ltp_hpc.systems.periodic import PeriodicMatrix

_CORNERS_PER_HARMONIC = 12


@dataclass(frozen=True)
class SampleBasis:
    """Part j is X(jT/K). The parts of a moving point stay sparse, where its coefficients would not."""

    count: int

    @property
    def harmonics(self) -> int:
        return self.count // 2

    def weights(self, phase: float) -> Array:
        """w_j at ωt = phase."""
        position = phase / (2 * np.pi) * self.count
        if abs(position - round(position)) < 1e-11:
            return np.eye(1, self.count, round(position) % self.count)[0]
        return np.fft.irfft(np.exp(-1j * phase * np.arange(self.harmonics + 1)), self.count)

    def scales(self) -> Array:
        """Factors that give the parts the weight they have in the lift (Parseval)."""
        return np.full(self.count, self.count**-0.5)

    def expand(self, parts: Array, period: float | None) -> PeriodicMatrix:
        return PeriodicMatrix.from_samples(parts, period)

    def correlate(self, matrix: PeriodicMatrix) -> Array:
        """The mean of w_j(t) X(t), for each j."""
        coefficients = matrix.resized(self.harmonics).coefficients
        return np.fft.irfft(coefficients, self.count, axis=0)


@dataclass(frozen=True)
class TermBasis:
    """Part j multiplies 1, cos kωt or sin kωt, as terms[j] is 0, k or -k."""

    terms: tuple[int, ...] = (0,)

    @classmethod
    def complete(cls, harmonics: int) -> TermBasis:
        return cls((0, *(sign * k for k in range(1, harmonics + 1) for sign in (1, -1))))

    @property
    def count(self) -> int:
        return len(self.terms)

    @property
    def harmonics(self) -> int:
        return max(map(abs, self.terms))

    def weights(self, phase: float) -> Array:
        terms = np.array(self.terms)
        return np.where(terms >= 0, np.cos(terms * phase), np.sin(-terms * phase))

    def scales(self) -> Array:
        return np.where(np.array(self.terms) == 0, 1.0, np.sqrt(0.5))

    def expand(self, parts: Array, period: float | None) -> PeriodicMatrix:
        coefficients = np.zeros((self.harmonics + 1, *parts.shape[1:]), complex)
        for term, part in zip(self.terms, parts, strict=True):
            coefficients[abs(term)] += part * (1 if term == 0 else 0.5 if term > 0 else -0.5j)
        return PeriodicMatrix(coefficients, period)

    def correlate(self, matrix: PeriodicMatrix) -> Array:
        return self.scales()[:, None, None] ** 2 * self.split(matrix.resized(self.harmonics))

    def corners(self, fewest: int = 0) -> Array:
        """Weights of the terms, a row for each corner of a polytope that holds X(t) for all t.

        Smoothing with a positive kernel is a convex combination of samples. So samples of the function that
        smoothing turns into X are such corners. Korovkin's kernel changes the low harmonics least.
        """
        count = max(_CORNERS_PER_HARMONIC * self.harmonics, fewest)
        window = np.sin(np.linspace(0, np.pi, count - self.harmonics + 2)[1:-1])
        kernel = np.correlate(window, window, "full")[len(window) - 1 :] / (window @ window)
        return (
            np.array([self.weights(2 * np.pi * j / count) for j in range(count)]) / kernel[np.abs(self.terms)]
        )

    def at_corners(self, parts: Sequence[Matrix]) -> Iterator[Matrix]:
        """The sum of the parts at each corner. The first part must be the mean."""
        for weights in self.corners():
            yield sum((w * X for w, X in zip(weights[1:], parts[1:], strict=True)), parts[0])

    def split(self, matrix: PeriodicMatrix) -> Array:
        """The inverse of `expand`."""
        X = matrix.coefficients
        return np.array(
            [X[0].real if k == 0 else 2 * X[k].real if k > 0 else -2 * X[-k].imag for k in self.terms]
        )


Basis: TypeAlias = SampleBasis | TermBasis
