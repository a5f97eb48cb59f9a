"""The H∞ norm of a small stable system: the largest gain of its harmonic transfer function at any frequency.

An input with the frequencies ν + lω, for |l| ≤ N, has an output of finitely many, which is computed exactly. So each
gain is a lower bound, and it rises to the norm at the best ν as N grows.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.linalg as la
from scipy.fft import fft, fftfreq, ifft, next_fast_len

from ltp_hpc.interrupts import stop_if_signalled
from ltp_hpc.linalg.adi.cascade import rows_needed
from ltp_hpc.linalg.layout import Array
from ltp_hpc.linalg.schur import Schur, shifted_back_substitution
from ltp_hpc.progress import advance
from ltp_hpc.systems.dense import DenseSystem
from ltp_hpc.systems.periodic import PeriodicMatrix

_ROUGH, _FINE = 1e-2, 1e-8  # of a gain
_MOST_STEPS, _MOST_ENTRIES, _WIDEST = 120, 4e7, 4096  # of Lanczos; of all samples; harmonics of an input
_PER_DECADE = 6
_WORTH_A_LOOK, _WORTH_POLISHING, _MOST_POLISHED = 0.15, 0.75, 8  # of the best gain so far


@dataclass(frozen=True)
class Peak:
    """`frequency` is the middle of the worst input's, and None for D alone. `width` is the distance to a pole."""

    gain: float
    uncertainty: float
    frequency: float | None
    width: float


class _Window:
    """The system on inputs of so many harmonics, with its ports sampled in the states of a triangular form."""

    def __init__(self, system: DenseSystem, D: PeriodicMatrix, schur: Schur, harmonics: int) -> None:
        self.harmonics, self._omega, vectors = harmonics, system.omega, schur.eigenvectors
        self.size = next_fast_len(
            2 * (harmonics + max(system.B.harmonics + system.C.harmonics, D.harmonics)) + 1
        )
        self._poles, self._form = schur.eigenvalues, schur.T if vectors is None else None
        into, out_of = (schur.U.conj().T, schur.U) if vectors is None else (la.inv(vectors), vectors)
        self._B, self._C = into @ system.B.samples(self.size), system.C.samples(self.size) @ out_of
        self._D, self._orders = D.samples(self.size), fftfreq(self.size, 1 / self.size)
        self._inside = (np.abs(self._orders) <= harmonics + 0.5)[:, None]
        self._last = 0.0

    def _resolvent(self, loads: Array, frequency: float, transposed: bool) -> Array:
        shifts = 1j * (frequency + self._omega * self._orders)
        if self._form is None:
            return loads / (shifts[:, None] - self._poles)
        if transposed:
            return shifted_back_substitution(self._form.T[::-1, ::-1].copy(), shifts, loads.T[::-1])[::-1].T
        return shifted_back_substitution(self._form, shifts, loads.T).T

    def _normal(self, inputs: Array, frequency: float) -> Array:
        """Gᴴ G, whose second half is the transpose at work on the conjugate."""
        u = ifft(inputs, axis=0)[:, :, None]
        x = ifft(self._resolvent(fft((self._B @ u)[:, :, 0], axis=0), frequency, False), axis=0)[:, :, None]
        y = (self._C @ x + self._D @ u).conj().swapaxes(1, 2)
        z = fft(self._resolvent(ifft((y @ self._C)[:, 0], axis=0), frequency, True), axis=0)[:, None]
        return self._inside * fft((z @ self._B + y @ self._D)[:, 0].conj(), axis=0)

    def gain(self, frequency: float, tolerance: float) -> tuple[float, float]:
        """By Lanczos, from near the last worst input; and what its last steps added."""
        stop_if_signalled()
        shape = self.size, self._B.shape[2]
        start = np.random.default_rng(0).standard_normal((*shape, 2)).view(complex)[:, :, 0] * self._inside
        start = (0.1 * start / la.norm(start) + self._last).ravel()
        basis, diagonal, below, gains = (start / la.norm(start))[None], [], list[float](), [0.0, 0.0, 0.0]
        while True:
            image = self._normal(basis[-1].reshape(shape), frequency).ravel()
            diagonal.append(np.vdot(basis[-1], image).real)
            for _ in range(2):
                image -= (basis @ image.conj()).conj() @ basis
            values, vectors = np.linalg.eigh(np.diag(diagonal) + np.diag(below, -1))
            gains.append(float(np.sqrt(max(values[-1], 0.0))))
            exhausted, change = (size := la.norm(image)) <= 1e-12 * values[-1], gains[-1] - gains[-4]
            if exhausted or change <= tolerance * gains[-1] or len(basis) == _MOST_STEPS:
                self._last = (vectors[:, -1] @ basis).reshape(shape)
                return gains[-1], 0.0 if exhausted else change * len(basis) / 3
            basis, below = np.vstack([basis, image / size]), [*below, size]

    def frozen_gain(self, frequency: float) -> float:
        """A cheap guess from above: of a sharp resonance, or with time frozen, whichever is more."""
        B, C = (X[:: self.size // 32 + 1] for X in (self._B, self._C))
        shifted = 1j * frequency * np.eye(len(self._poles)) - (0 if self._form is None else self._form)
        if self._form is None:
            states = B / (1j * frequency - self._poles)[:, None]
        else:
            states = (
                la.solve_triangular(shifted, np.hstack(list(B)))
                .reshape(-1, len(B), B.shape[2])
                .swapaxes(0, 1)
            )
        return float(np.linalg.norm(np.tensordot(C, states, axes=(2, 1)), axis=(1, 3)).max())


def _candidates(poles: Array, omega: float) -> Array:
    """Around each sharp pole, on a logarithmic scale, and across the first harmonic."""
    sharp, sizes = poles[poles.imag > -poles.real], np.abs(poles)
    decades = np.log10(sizes.max() / sizes.min()) + 2
    scale = np.geomspace(sizes.min() / 10, 10 * sizes.max(), int(_PER_DECADE * decades) + 1)
    around = sharp.imag + np.outer([-1, 0, 1], sharp.real)
    return np.unique(np.concatenate([scale, around.ravel(), np.linspace(0, omega / 2, 7)]))


def _feedthrough_gain(D: PeriodicMatrix) -> float:
    from scipy.optimize import minimize_scalar

    if not (D.harmonics and D.period):
        return float(la.norm(D.mean, 2))
    gains = np.linalg.norm(D.samples(count := 32 * D.harmonics), 2, axis=(1, 2))
    bounds = (gains.argmax() + np.array([-1, 1])) * D.period / count
    options = {"xatol": 1e-6 * D.period / count}
    return -minimize_scalar(lambda t: -la.norm(D(t), 2), bounds=bounds, method="bounded", options=options).fun


def _polished(window: _Window, low: float, middle: float, high: float) -> tuple[float, float]:
    from scipy.optimize import minimize_scalar

    # The variable is the offset, as the search is only accurate relative to that.
    found = minimize_scalar(
        lambda offset: -window.gain(middle + offset, _FINE)[0],
        bounds=(low - middle, high - middle),
        method="bounded",
        options={"xatol": 3e-5 * (high - low)},
    )
    return max((-found.fun, middle + found.x), (window.gain(middle, _FINE)[0], middle))


def peak_gain(system: DenseSystem, schur: Schur, D: PeriodicMatrix | None) -> Peak:
    """For a constant Q with this Schur form, and a D of the same period."""
    D = D or PeriodicMatrix.constant(np.zeros((system.outputs, system.inputs)), system.period)
    periodic, poles = bool(system.harmonics or D.harmonics), schur.eigenvalues
    sizes = np.sqrt(system.B.energies())[:, None]
    window = _Window(system, D, schur, (rows_needed(sizes, _ROUGH * la.norm(sizes)) + 6) * periodic)
    frequencies = _candidates(poles, system.omega * periodic)
    guesses, gains = np.array([window.frozen_gain(x) for x in frequencies]), np.zeros(len(frequencies))
    through = _feedthrough_gain(D)
    for done, j in enumerate(np.argsort(-guesses)):
        if guesses[j] < _WORTH_A_LOOK * (gains.max() - through):
            break
        advance("peak gain", done / len(frequencies), "of the frequencies")
        gains[j] = window.gain(frequencies[j], _ROUGH)[0]
    padded, edges = np.pad(gains, 1), np.r_[0.0, frequencies, 10 * frequencies[-1]]
    tops = np.flatnonzero(
        (gains >= np.maximum(padded[:-2], padded[2:])) & (gains >= _WORTH_POLISHING * gains.max())
    )
    tops = tops[np.argsort(-gains[tops])][:_MOST_POLISHED]
    gain, frequency = max(_polished(window, *edges[j : j + 3]) for j in tops)
    change = doubt = 0.0
    entries = system.n * (system.inputs + system.outputs) + system.inputs * system.outputs
    while (
        periodic and window.harmonics < _WIDEST and (not change or 2 * window.size * entries < _MOST_ENTRIES)
    ):
        window = _Window(system, D, schur, 2 * window.harmonics)
        wider, doubt = window.gain(frequency, _FINE)
        gain, change = max(gain, wider), abs(wider - gain) + 1e-300
        if change <= 100 * _FINE * gain or gain + 10 * change < through:
            break
    uncertainty = 2 * change + doubt + 10 * _FINE * gain
    if through >= gain:
        return Peak(through, max(gain + uncertainty - through, _FINE * through), None, np.inf)
    gaps = 1j * frequency - poles
    if periodic:
        gaps -= (
            1j * system.omega * np.round(gaps.imag / system.omega).clip(-window.harmonics, window.harmonics)
        )
    return Peak(gain, uncertainty, float(frequency), float(np.abs(gaps).min()))
