"""A bound on what a Lanczos space misses of the displacements of a structure with Rayleigh damping.

Here K + s D + s²M = F (a + b T), with T = F⁻¹M, a = 1 + β s and b = s² + α s - σ a. The Galerkin solution leaves the
residual b W ρ(s), for the next block W and a small rational ρ. T is symmetric, with its eigenvalues θ between 0 and
that of the pencil's `floor`. So the error is at most |b| ‖ρ‖ times the other port's part outside the modes that
have converged, over the least |a + b θ|. That is integrated over all frequencies.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ltp_hpc.linalg.eigen.lanczos import Ritz
from ltp_hpc.linalg.layout import Array
from ltp_hpc.linalg.schur import narrowed

# Steps of half a peak's half-width leave the trapezoidal rule e^(-4π) off, for which there is a margin.
_STEP, _LONGEST_STEP, _MARGIN = 0.5, 0.05, 1.05
_MOST_FREQUENCIES, _AT_A_TIME = 200_000, 1000
_CONVERGED = 1e-9
_BEYOND = 1e3  # times the fastest pole, where all falls as 1 / ω


@dataclass(frozen=True)
class Rayleigh:
    alpha: float
    beta: float
    shift: float
    floor: float

    def frequencies(self, least_inverse: float) -> tuple[Array, Array] | None:
        """A rule for the mean square, with weights; None if the peaks are too sharp for one."""
        slowest = (
            min(np.sqrt(self.floor), self.floor / (self.alpha + self.beta * self.floor), 1 / self.beta)
            / _BEYOND
        )
        fastest = _BEYOND * max(1 / self.beta, self.alpha + self.beta / least_inverse)
        logarithms = np.linspace(np.log(slowest), np.log(fastest), 4000)
        ratios = (self.alpha / np.exp(logarithms) + self.beta * np.exp(logarithms)) / 2
        ratios += np.maximum(np.log(self.floor) / 2 - logarithms, 0.0)  # there are no peaks down there
        counts = np.cumsum((logarithms[1] - logarithms[0]) / np.minimum(_STEP * ratios, _LONGEST_STEP))
        if counts[-1] > _MOST_FREQUENCIES:
            return None
        points = np.exp(np.interp(np.arange(counts[0], counts[-1]), counts, logarithms))
        weights = np.gradient(points)
        weights[[0, -1]] += points[[0, -1]]
        return points, weights / np.pi


def _products(first: Array, second: Array) -> Array:
    """X with ‖fᵀX‖ = ‖firstᵀ diag(f) second‖ for any f, and perhaps a little more."""
    first, second = narrowed(first), narrowed(second)
    if first.shape[1] * second.shape[1] <= 2 * len(first):
        return (first[:, :, None] * second[:, None]).reshape(len(first), -1)
    gram = (first @ first.T) * (second @ second.T)
    sizes = np.sqrt(gram.diagonal()) + 1e-150
    return sizes[:, None] * np.linalg.cholesky(
        gram / np.outer(sizes, sizes) + 1e-14 * len(gram) * np.eye(len(gram))
    )


def _sizes(responses: Array, products: Array) -> Array:
    return np.hypot(
        *(
            np.linalg.norm(np.ascontiguousarray(X) @ products, axis=1)
            for X in (responses.real, responses.imag)
        )
    )


def tail_bounds(
    damping: Rayleigh, ritz: Ritz, driving: Array, other: Array, other_square: float, norm: float
) -> tuple[float, float] | None:
    """For the lifts: the distance, and the change in the norm, which is `norm`.

    `driving` and `other` are the ports on the Ritz vectors, and `other_square` is the latter's squared F⁻¹-norm.
    """
    inverses = ritz.inverses
    if (rule := damping.frequencies(max(inverses[-1], 1e-16 * inverses[0]))) is None:
        return None
    misses, shares = np.linalg.norm(ritz.residuals, axis=0), np.linalg.norm(other, axis=1)
    converged = misses <= _CONVERGED * inverses
    outside = np.sqrt(max(other_square - shares[converged] @ shares[converged], 0.0) + 1e-11 * other_square)
    residuals, own = _products(ritz.residuals.T, driving), None
    square = cross = quiet = 0.0
    for first in range(0, len(rule[0]), _AT_A_TIME):
        s, weights = 1j * rule[0][first : first + _AT_A_TIME], rule[1][first : first + _AT_A_TIME]
        a = 1 + damping.beta * s
        b = s * (s + damping.alpha) - damping.shift * a
        nearest = np.clip(-(a / b).real, 0.0, 1 / (damping.floor + damping.shift))
        responses = 1 / (a[:, None] + b[:, None] * inverses)
        seen = outside + np.abs(b) * (np.abs(responses[:, converged]) @ (misses * shares)[converged])
        errors = _MARGIN * seen * np.abs(b) * _sizes(responses, residuals) / np.abs(a + b * nearest)
        square += (added := weights @ errors**2)
        if added < (1e-9 * norm) ** 2:
            quiet += added
        else:  # the error lies where the response is small, so it changes the norm far less
            own = _products(other, driving) if own is None else own
            cross += weights @ (errors * _sizes(responses, own))
    distance = float(np.sqrt(square))
    return distance, min(distance, np.sqrt(quiet) + (cross + square / 2) / (norm or 1e-300))
