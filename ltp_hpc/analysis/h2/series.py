"""A finite sum Σ H_jᵀ ξ_j(t) of ADI's orthonormal functions, and the small stable system that it is.

The ξ_j are the states of a cascade of all-pass sections, one for each shift.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ltp_hpc.errors import NumericalError
from ltp_hpc.linalg.adi.cascade import Cascade, chain, rows_needed
from ltp_hpc.linalg.adi.iteration import section
from ltp_hpc.linalg.layout import Array
from ltp_hpc.linalg.schur import Schur, narrowed, svd

_ROUNDING = 1e-14
_RETRY_RATIO = 100.0


@dataclass(frozen=True, eq=False)
class Realisation:
    """A cascade, the Schur form of its S, and the H2 distance between that form and the series."""

    cascade: Cascade
    schur: Schur
    distance: float


@dataclass(frozen=True, eq=False)
class Series:
    """`terms[j]` is H_j, as an array [state of its section, input, output]."""

    shifts: list[complex]
    terms: list[Array]

    @property
    def norm(self) -> float:
        return float(np.sqrt(sum(np.vdot(term, term) for term in self.terms)))

    def with_one_input(self) -> Series:
        """Its outputs are those for the first input, then the second."""
        return Series(self.shifts, [term.reshape(len(term), 1, -1) for term in self.terms])

    def cascade(self, tolerance: float) -> Cascade:
        """The series to within about `tolerance` in the H2 norm."""
        width = self.terms[0].shape[1]
        if width == 1:
            parts = zip(map(section, self.shifts), self.terms, strict=True)
            return chain([Cascade(S, g[:, None], term[:, 0]) for (S, g), term in parts], tolerance)
        single = self.with_one_input().cascade(tolerance / 2)
        H = single.H.reshape(len(single.S), width, -1)
        inputs, sizes, _ = svd(narrowed(H.transpose(1, 0, 2).reshape(width, -1)))
        inputs = inputs[:, : rows_needed(sizes[:, None], tolerance / 3)]
        single = Cascade(single.S, single.G, (inputs.T @ H).reshape(len(H), -1))
        whole = chain([part.repeated(inputs.shape[1]) for part in single.sections()], tolerance / 2)
        return Cascade(whole.S, whole.G @ inputs.T, whole.H)

    def realised(self, tolerance: float) -> Realisation:
        """The cascade, measured. Very fast poles that barely count spoil the slow ones, so fewer may do better."""
        best = self._measured(self.cascade(tolerance))
        while best.distance > 3 * _RETRY_RATIO * tolerance and tolerance < 1e-6 * self.norm:
            tolerance *= _RETRY_RATIO
            best = min(best, self._measured(self.cascade(tolerance)), key=lambda found: found.distance)
        if not np.isfinite(best.distance):
            raise NumericalError(
                "the model's rates span too many decades for a small dense system to hold them"
            )
        return best

    def _measured(self, cascade: Cascade) -> Realisation:
        schur = Schur(cascade.S)
        return Realisation(
            cascade, schur, self.distance(cascade, schur) if schur.rightmost.real < 0 else np.inf
        )

    def distance(self, cascade: Cascade, schur: Schur) -> float:
        """To any stable system. ADI with the same shifts expands it in the same functions, so nothing cancels."""
        W, factors = schur.U.conj().T @ cascade.G, []
        for shift in self.shifts:
            gain, first = section(shift)[1][0], schur.shifted_solve(shift, W)
            blocks = [gain * first]
            if shift.imag:  # the real and imaginary parts, but in complex coordinates
                second = schur.shifted_solve(shift.conjugate(), first)
                blocks = [gain * (first - shift.conjugate() * second), gain * abs(shift) * second]
            W = W - gain * blocks[0]
            factors += blocks
        gaps = np.ascontiguousarray((schur.U @ np.hstack(factors)).real.T) @ cascade.H
        gaps -= np.concatenate(self.terms).reshape(gaps.shape)
        square = np.vdot(gaps, gaps)
        tail = schur.complex_factor((schur.U @ W).real)
        square += np.linalg.norm(np.hstack([tail.real, tail.imag]).T @ cascade.H) ** 2
        return float(np.sqrt(square)) + _ROUNDING * self.norm
