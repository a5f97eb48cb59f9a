"""Low-rank ADI, read as an orthogonal expansion of the impulse response.

For E x' = A x with E x(0) = W, the steps give x(t) = Σ Z_j ξ_j(t) + tail, where the ξ_j are orthonormal
functions with their poles at the mirrored shifts, and the tail is the response to the new residual W.
So [Z_1, Z_2, ...] is the usual Gramian factor, yet only small observations of it need be kept.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ltp_hpc.errors import NumericalError
from ltp_hpc.linalg.layout import Array
from ltp_hpc.linalg.pencil import RTOL, Pencil
from ltp_hpc.linalg.shifts import ShiftStrategy, State

_LOOSEST_SOLVE = 1e-3
_COMPRESS_EVERY = 8


def section(shift: complex) -> tuple[Array, Array]:
    """(S, g) with S + Sᵀ + g gᵀ = 0. The impulse response of ξ' = S ξ + g u is the step's ξ(t)."""
    if not shift.imag:
        return np.array([[-shift.real]]), np.array([np.sqrt(2 * shift.real)])
    return np.array([[-2 * shift.real, -abs(shift)], [abs(shift), 0.0]]), np.array(
        [2 * np.sqrt(shift.real), 0.0]
    )


@dataclass(frozen=True)
class Step:
    """`factor` holds one real block of the residual's width for a real shift, and two for a complex one.

    Before the step the residual was replaced by residual @ `mixing`, which has orthonormal columns.
    """

    shift: complex
    mixing: Array
    factor: Array


class ADI:
    """The iteration of Benner, Kürschner and Saak, in real arithmetic.

    `floor` is the relative accuracy beyond which nothing is wanted. It lets solves loosen as the
    residual falls, and the residual shed columns.
    """

    def __init__(
        self,
        pencil: Pencil,
        start: Array,
        shifts: ShiftStrategy,
        transposed: bool = False,
        floor: float = RTOL,
    ) -> None:
        self.pencil, self.shifts, self.transposed, self.floor = pencil, shifts, transposed, floor
        self.residual = np.asfortranarray(start)
        self.norms = [pencil.layout.norm(start)]
        # The shifts follow one combination of the columns, which stands for them all.
        self._probe = np.random.default_rng(0).uniform(0.5, 1.5, (start.shape[1], 1))
        self._probe[np.random.default_rng(1).random(len(self._probe)) < 0.5] *= -1

    @property
    def steps(self) -> int:
        return len(self.norms) - 1

    @property
    def relative_residual(self) -> float:
        return self.norms[-1] / self.norms[0] if self.norms[0] else 0.0

    def step(self, shift: complex | None = None) -> Step:
        mixing = self._compress()
        shift = shift or self.shifts.next(self.residual, self._probe)
        rtol = min(self.floor / min(self.relative_residual, 1.0), max(_LOOSEST_SOLVE, self.floor))
        solution = self.pencil.solve(shift, self.residual, self.transposed, rtol)
        gain = section(shift)[1][0]
        if shift.imag:
            first = solution.real + shift.real / shift.imag * solution.imag
            blocks = [gain * first, -gain * abs(shift) / shift.imag * solution.imag]
        else:
            solution *= gain
            blocks = [solution]
        residual = -gain * self.pencil.apply_E(blocks[0], self.transposed)
        residual[: len(self.residual)] += self.residual  # a harmonic pencil may have grown
        self.residual = residual
        self.norms.append(self.pencil.layout.norm(residual))
        if not np.isfinite(self.norms[-1]):
            raise NumericalError("ADI diverged: the model is unstable, or E is singular")
        self.shifts.record(shift, (block @ self._probe for block in blocks))
        return Step(shift, mixing, np.hstack(blocks) if shift.imag else solution)

    def _compress(self) -> Array:
        width = self.residual.shape[1]
        if width > 1 and self.steps % _COMPRESS_EVERY == 0:
            values, right = self.pencil.layout.singular(self.residual)
            keep = max(np.count_nonzero(values > 0.1 * self.floor * self.norms[0]), 1)
            if keep < width:
                self.residual = np.asfortranarray(self.residual @ right[:, :keep])
                self._probe = right[:, :keep].T @ self._probe
                return right[:, :keep]
        return np.eye(width)

    def state(self) -> tuple[State, State]:
        """The small and the tall arrays from which `restore` goes on exactly."""
        small, tall = self.shifts.state()
        return small | {"norms": np.array(self.norms), "probe": self._probe}, tall | {
            "residual": self.residual
        }

    def restore(self, small: State, tall: State) -> None:
        self.shifts.restore(small, tall)
        self.norms, self._probe, self.residual = small["norms"].tolist(), small["probe"], tall["residual"]
