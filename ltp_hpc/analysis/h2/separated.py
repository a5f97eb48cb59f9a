"""A kernel with both ports periodic, separated into functions of the lag and harmonics of the two times.

As a system it would need a copy of the lag's states for each harmonic of B. Its norms need only one copy.
"""

from __future__ import annotations

from copy import copy
from functools import cached_property

import numpy as np
from scipy.fft import fft, next_fast_len

from ltp_hpc.analysis.h2.one_sided import expansion_of
from ltp_hpc.analysis.h2.schur_system import SchurSystem
from ltp_hpc.analysis.h2.series import Series
from ltp_hpc.interrupts import stop_if_signalled
from ltp_hpc.linalg.adi.cascade import Cascade
from ltp_hpc.linalg.layout import Array
from ltp_hpc.linalg.schur import Schur, triangular_sylvester
from ltp_hpc.systems.periodic import PeriodicMatrix, frequency

_ENTRIES = 500_000  # to transform at once
_MOST_STEPS = 400  # where the period is short against the time constants, no small one-sided system exists
_ROUNDING = 1e-14


class SeparatedLift:
    """The lift whose `series` has the columns of `channels`(t) as inputs, and the lift of the other port as outputs.

    If `transposed`, it is the model's C that drives. The lag's states are compressed to `tolerance`.
    """

    def __init__(
        self, series: Series, channels: PeriodicMatrix, outputs: int, transposed: bool, tolerance: float
    ) -> None:
        self._series, self._channels, self.transposed = series, channels, transposed
        self.inputs, self.outputs, self.period = channels.shape[1], outputs, channels.period
        self.lag = series.with_one_input().realised(tolerance)
        states = len(self.lag.cascade.S)
        seen = PeriodicMatrix.from_lift(
            self.lag.cascade.H.reshape(states * channels.shape[0], -1), outputs, None
        )
        ports = (X.reversed() if transposed else X for X in (channels, seen))
        into, out_of = (X.two_sided() for X in ports)
        # kernel[l, j, k, input, output] multiplies ξ_j(t - τ) exp(ilωτ) exp(ikωt), for the dual if transposed.
        out_of = out_of.reshape(len(out_of), states, -1, outputs)
        self.kernel = np.empty((len(into), states, len(out_of), self.inputs, outputs), complex)
        into = into.transpose(0, 2, 1).reshape(-1, into.shape[1])
        for j in range(states):
            products = into @ out_of[:, j].transpose(1, 0, 2).reshape(into.shape[1], -1)
            self.kernel[:, j] = products.reshape(len(self.kernel), self.inputs, -1, outputs).swapaxes(1, 2)
        self._truncations: dict[int, float] = {}

    def retimed(self, period: float) -> SeparatedLift:
        """The same lift, which at another period is that of another kernel."""
        other = copy(self)
        other.period, other._truncations = period, {}
        for name in ("norm", "_overlaps"):
            vars(other).pop(name, None)
        return other

    @cached_property
    def squares(self) -> Array:
        """What each pair of harmonics [l, k] adds to the squared lifted norm."""
        parts = self.kernel.reshape(*self.kernel.shape[:3], -1).view(float)
        return np.einsum("ljkp,ljkp->lk", parts, parts)

    @property
    def lifted_norm(self) -> float:
        return float(np.sqrt(self.squares.sum()))

    @cached_property
    def norm(self) -> float:
        return self.truncation(-1)

    @cached_property
    def _overlaps(self) -> Array:
        """The transform over d of ∫ ξ ξᵀ exp(idωr) dr, which weighs two harmonics of B that are d apart."""
        schur, count = self.lag.schur, len(self.kernel)
        start = schur.U.conj().T @ self.lag.cascade.G
        overlaps = np.zeros((next_fast_len(2 * count - 1), *schur.T.shape), complex)
        for d in range(count):
            X = triangular_sylvester(
                schur.T, schur.T, -start @ start.conj().T, 1j * d * frequency(self.period)
            )
            overlaps[d] = schur.U @ X @ schur.U.conj().T
            overlaps[-d] = overlaps[d].conj()
        return fft(overlaps, axis=0)

    def truncation(self, harmonics: int) -> float:
        """The periodic norm of the terms in which either port has more harmonics than these."""
        if 2 * harmonics + 1 >= max(len(self.kernel), self.kernel.shape[2]):
            return 0.0
        if harmonics not in self._truncations:
            self._truncations[harmonics] = self._norm_beyond(harmonics)
        return self._truncations[harmonics]

    def _norm_beyond(self, harmonics: int) -> float:
        """Terms with different sums k + l are orthogonal. Within one sum, the form in l is a convolution."""
        kernel, overlaps, square = self.kernel, self._overlaps, 0.0
        into, out_of = len(kernel) // 2, kernel.shape[2] // 2
        l, sums = np.arange(-into, into + 1)[:, None], np.arange(into + out_of + 1)
        for m in np.array_split(sums, len(overlaps) * len(sums) * kernel[0, :, 0].size // _ENTRIES + 1):
            counts = (np.abs(m - l) <= out_of) & (np.maximum(np.abs(l), np.abs(m - l)) > harmonics)
            terms = kernel[l + into, :, (m - l + out_of).clip(0, 2 * out_of)]
            terms *= (counts * np.where(m, np.sqrt(2), 1.0))[:, :, None, None, None]
            terms = fft(terms.swapaxes(1, 2).reshape(len(terms), kernel.shape[1], -1), len(overlaps), axis=0)
            square += np.vdot(terms, overlaps @ terms).real / len(overlaps)
        return float(np.sqrt(max(square, 0.0)))

    def energies(self) -> list[Array]:
        """What each harmonic of B, and of C, adds to the squared lifted norm."""
        squares = self.squares
        both = [X[len(X) // 2 :] for X in (squares.sum(axis=1), squares.sum(axis=0))]
        return both[::-1] if self.transposed else both

    def lifted_error(self, reduced: SchurSystem) -> float:
        """‖H_[N] - H_r‖, with N the harmonics of the reduced model."""
        system, top = reduced.system, reduced.system.harmonics
        G, H = (port.resized(top).lift() for port in (system.B, system.C.T))
        G, H, schur = (H, G, reduced.schur.transposed) if self.transposed else (G, H, reduced.schur)
        into = self._channels.resized(top).lift()
        terms = [into.T @ term[:, :, : H.shape[1]] for term in self._series.terms]
        terms = [np.pad(term, ((0, 0), (0, 0), (0, H.shape[1] - term.shape[2]))) for term in terms]
        return Series(self._series.shifts, terms).distance(Cascade(schur.Q, G, H), schur)


def from_separated(lift: SeparatedLift, accuracy: float) -> tuple[Series, float] | None:
    """The series of a separated kernel, with the model's inputs, and its distance; None if it takes too many steps."""
    single, kernel, period, inputs, outputs = lift.lag, lift.kernel, lift.period, lift.inputs, lift.outputs
    schur, top, states = single.schur, len(kernel) // 2, kernel.shape[1]
    sizes = np.sqrt(lift.squares[top:].sum(axis=1)) + 1e-300
    kernel = kernel.reshape(2 * top + 1, states, -1)

    def harmonics_of(factor: Array) -> PeriodicMatrix:
        functions = factor.T.reshape(factor.shape[1], 2 * top + 1, states).transpose(0, 2, 1)
        return PeriodicMatrix.from_lift(functions.reshape(-1, 2 * top + 1), 1, period)

    def observe(factor: Array) -> Array:
        functions = harmonics_of(factor).two_sided().reshape(2 * top + 1, -1, states)
        total = np.zeros((functions.shape[1], kernel.shape[2] + 2 * top * inputs * outputs), complex)
        for l, block in enumerate(kernel):
            total[:, l * inputs * outputs :][:, : block.shape[1]] += (
                functions[l] / sizes[abs(l - top)] @ block
            )
        total = total.reshape(len(total), -1, inputs * outputs).transpose(1, 0, 2)
        return PeriodicMatrix(total[len(total) // 2 :], period).lift()

    gramians = np.array(
        [_observability(schur, X / size) for X, size in zip(kernel[top:], sizes, strict=True)]
    )

    def gain(residual: Array) -> float:
        """The responses to the harmonics of the residual, added as if they were in phase."""
        W = harmonics_of(residual).coefficients
        norms = np.sqrt(np.abs(W.conj().transpose(0, 2, 1) @ (gramians @ W))).ravel()
        return float(2 * norms.sum() - norms[0])

    start = PeriodicMatrix(sizes[:, None, None] * single.cascade.G.astype(complex), period)
    # The factors are kept, and observed all at once: that takes a pass over the whole kernel.
    expansion = expansion_of(schur, start, np.transpose, gain)
    while expansion.steps == 0 or expansion.lack.tail > accuracy * lift.norm:
        if expansion.steps == _MOST_STEPS or not lift.norm:
            return None
        stop_if_signalled()
        expansion.advance()
    factors = expansion.series()
    seen = observe(np.concatenate(factors.terms)[:, 0].T)
    seen = seen.reshape(len(seen), -1, inputs, outputs).transpose(0, 2, 1, 3).reshape(len(seen), inputs, -1)
    terms = np.split(seen, np.cumsum([len(term) for term in factors.terms])[:-1])
    return Series(factors.shifts, terms), expansion.lack.tail + 10 * _ROUNDING * lift.lifted_norm


def _observability(schur: Schur, H: Array) -> Array:
    """An X with wᴴX w at least the squared norm of Hᵀ exp(Q t) w."""
    T, U, ends = schur.transposed.T, schur.transposed.U, schur.transposed.U.conj().T @ H.conj()
    X = triangular_sylvester(T, T, -ends @ ends.conj().T)
    return U @ (X + _ROUNDING * np.diag(np.abs(X.diagonal()))) @ U.conj().T
