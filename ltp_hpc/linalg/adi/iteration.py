"""Low-rank ADI, read as an orthogonal expansion of the impulse response.

For E x' = A x with E x(0) = W, the steps give x(t) = Σ Z_j ξ_j(t) + tail, where the ξ_j are orthonormal
functions with their poles at the mirrored shifts, and the tail is the response to the new residual W.
So [Z_1, Z_2, ...] is the usual Gramian factor, yet only small observations of it need be kept.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ltp_hpc.errors import SlowConvergence
from ltp_hpc.linalg.adi.shifts import ShiftStrategy, State
from ltp_hpc.linalg.layout import Array, extended, rounded
from ltp_hpc.linalg.solvers.ksp import ROUNDING
from ltp_hpc.linalg.solvers.pencil import ROUGH, RTOL, Pencil

Gain = Callable[[Array], float]  # a norm of blocks that is at least the H2 norm of the response to them
_LOOSEST_SOLVE, _TIGHTEST_SOLVE = 1e-3, 1e-15
_COMPRESS_EVERY = 8
_CORRECTIONS = 3
# One sample of rounding error can be far below the next, so what extended precision leaves counts 16 times.
_EXTENDED_ROUNDING = 16 * float(np.finfo(np.longdouble).eps / np.finfo(float).eps)
_FILTER_PEAKS = 2.0, 4.0  # the most by which a section's functions, times its gain, magnify a frequency


def section(shift: complex) -> tuple[Array, Array]:
    """(S, g) with S + Sᵀ + g gᵀ = 0. The impulse response of ξ' = S ξ + g u is the step's ξ(t)."""
    if not shift.imag:
        return np.array([[-shift.real]]), np.array([np.sqrt(2 * shift.real)])
    S = np.array([[-2 * shift.real, -abs(shift)], [abs(shift), 0.0]])
    return S, np.array([2 * np.sqrt(shift.real), 0.0])


def _real_blocks(shift: complex, solution: Array) -> list[Array]:
    """What multiplies each function of the section, but for its gain."""
    if not shift.imag:
        return [solution]
    return [solution.real + shift.real / shift.imag * solution.imag, -abs(shift) / shift.imag * solution.imag]


def _sum(first: Array, second: Array) -> Array:
    """The sum, in the memory of the longer block: a harmonic pencil may have grown."""
    first, second = (first, second) if len(first) >= len(second) else (second.copy("F"), first)
    first[: len(second)] += second
    return first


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
        self.residual = np.asfortranarray(pencil.confined(start, transposed, grow=True))
        self.norms = [pencil.layout.norm(self.residual)]
        # The shifts follow one combination of the columns, which stands for them all.
        self._probe = np.random.default_rng(0).uniform(0.5, 1.5, (start.shape[1], 1))
        self._probe[np.random.default_rng(1).random(len(self._probe)) < 0.5] *= -1

    @property
    def steps(self) -> int:
        return len(self.norms) - 1

    @property
    def relative_residual(self) -> float:
        return self.norms[-1] / self.norms[0] if self.norms[0] else 0.0

    @property
    def _rtol(self) -> float:
        """The share of the present residual that a step may get wrong."""
        return min(self.floor / min(self.relative_residual, 1.0), max(_LOOSEST_SOLVE, self.floor))

    def step(self, shift: complex | None = None) -> Step:
        mixing = self._compress()
        shift = shift or self.shifts.next(self.residual, self._probe)
        blocks, residual = self._advance(shift, self.residual, self._solve(shift))
        self.residual = self.pencil.confined(residual, self.transposed)
        self.norms.append(self.pencil.layout.norm(self.residual))
        if not self.norms[-1] < 1e100 * self.norms[0]:
            raise SlowConvergence("ADI diverged: the model is unstable, or E is singular")
        self.shifts.record(shift, (block @ self._probe for block in blocks))
        return Step(shift, mixing, np.hstack(blocks) if shift.imag else blocks[0])

    def _solve(self, shift: complex) -> Array:
        return self.pencil.solve(shift, self.residual, self.transposed, self._rtol)

    def _advance(self, shift: complex, residual: Array, solution: Array) -> tuple[list[Array], Array]:
        """The blocks of the factor, and the next residual."""
        gain, blocks = section(shift)[1][0], _real_blocks(shift, solution)
        for block in blocks:
            block *= gain
        return blocks, _sum(-gain * self.pencil.apply_E(blocks[0], self.transposed), residual)

    def _compress(self) -> Array:
        width = self.residual.shape[1]
        if width > 1 and self.steps % _COMPRESS_EVERY == 0:
            values, right = self.pencil.layout.singular(self.residual)
            keep = max(np.count_nonzero(values > 0.1 * self._rtol * self.norms[-1]), 1)
            if keep < width and self._may_shed(right[:, keep:]):
                self.residual = np.asfortranarray(self.residual @ right[:, :keep])
                self._probe = right[:, :keep].T @ self._probe
                return right[:, :keep]
        return np.eye(width)

    def _may_shed(self, directions: Array) -> bool:
        return True

    def state(self) -> tuple[State, State]:
        """The small and the tall arrays from which `restore` goes on exactly."""
        small, tall = self.shifts.state()
        small |= {"norms": np.array(self.norms), "probe": self._probe}
        return small, tall | {"residual": self.residual}

    def restore(self, small: State, tall: State) -> None:
        self.shifts.restore(small, tall)
        self.norms, self._probe, self.residual = small["norms"].tolist(), small["probe"], tall["residual"]


class CheckedADI(ADI):
    """ADI on a pencil that has `defect`, with an account of what its inexact solves and shed columns cost.

    A solve that leaves the defect R adds the response to R, filtered by its section. `slip` bounds the sum of
    these, and each step keeps its part within `allowance` if it can, if need be with a defect in extended precision.
    Where rounding error prevents even that, a bound would be far too large. So those defects are run through ADI
    themselves, and `shadow` is their latest factor.
    """

    pencil: Any

    def __init__(
        self, pencil: Any, start: Array, shifts: ShiftStrategy, transposed: bool, gain: Gain
    ) -> None:
        super().__init__(pencil, start, shifts, transposed)
        self._defect, self.gain = pencil.defect, gain
        self.slip, self.allowance = 0.0, 0.0
        self.follows_rounding, self.rounded = True, 0.0  # if not, the sum of what those defects could cost
        self.shadow: Array | None = None
        self._rounding: Array | None = None

    @property
    def _rtol(self) -> float:
        share = self.allowance / (_FILTER_PEAKS[0] * self.gain(self.residual) or 1.0)
        return float(np.clip(share, _TIGHTEST_SOLVE, _LOOSEST_SOLVE))

    def _may_shed(self, directions: Array) -> bool:
        if (lost := self.gain(self.residual @ directions)) <= self.allowance:
            self.slip += lost
        return lost <= self.allowance

    def _cost(self, shift: complex, defect: Array) -> float:
        return sum(
            peak * self.gain(R) for peak, R in zip(_FILTER_PEAKS, _real_blocks(shift, defect), strict=False)
        )

    def _solve(self, shift: complex) -> Array:
        pencil, side = self.pencil, self.transposed
        rtol = self._rtol * (abs(shift.imag / shift) / 2 if shift.imag else 1.0)
        solution = pencil.solve(shift, self.residual, side, max(rtol, _TIGHTEST_SOLVE))
        for left in range(_CORRECTIONS, -1, -1):
            defect = self._defect(shift, self.residual, solution, side)
            cost = self._cost(shift, defect)
            rounding = cost > 2 * self.allowance and self.gain(defect) <= 2 * self.gain(
                pencil.noise(shift, solution, side)
            )
            if cost <= 2 * self.allowance or rounding or not left:
                break
            rtol = float(np.clip(self.allowance / cost / 2, 1e-6, _LOOSEST_SOLVE))
            solution = _sum(pencil.solve(shift, defect, side, rtol), solution)
        if rounding and self.follows_rounding:
            solution, defect = self._refined(shift, solution, defect)
            cost = self._cost(shift, defect)
            rounding = cost > 2 * self.allowance
        self._step_shadow(shift)
        if not rounding:
            self.slip += cost
        elif not self.follows_rounding:
            self.rounded += cost
        else:
            added = _real_blocks(shift, defect @ self._probe)[0]
            self._rounding = added if self._rounding is None else _sum(added, self._rounding)
        return solution

    def _refined(self, shift: complex, solution: Array, rough: Array) -> tuple[Array, Array]:
        """The solution and its defect after one more correction. `rough` is the defect in double precision."""
        side = self.transposed
        defect = rounded(self._defect(shift, self.residual, extended(solution), side))
        correction = self.pencil.solve(shift, defect, side, _LOOSEST_SOLVE)
        left = self._defect(shift, defect, correction, side)
        # The step itself is still taken in double precision.
        masses = np.resize(self.pencil.mass_sizes(side), (len(solution), 1))
        stepping = _sum(2 * shift.real * masses * np.abs(solution), np.abs(self.residual))
        stepping *= ROUNDING * np.random.default_rng(self.steps).normal(size=stepping.shape)
        return _sum(correction, solution), _sum(left, _sum(_EXTENDED_ROUNDING * rough, stepping))

    def _step_shadow(self, shift: complex) -> None:
        if (
            self._rounding is not None
            and (cost := _FILTER_PEAKS[0] * self.gain(self._rounding)) <= self.allowance
        ):
            self.slip, self._rounding, self.shadow = self.slip + cost, None, None
        if self._rounding is not None:
            solution = self.pencil.solve(shift, self._rounding, self.transposed, ROUGH)
            blocks, self._rounding = self._advance(shift, self._rounding, solution)
            self.shadow = np.hstack(blocks)

    def state(self) -> tuple[State, State]:
        small, tall = super().state()
        return small | {"slip": np.array(self.slip)}, tall | (
            {} if self._rounding is None else {"rounding": self._rounding}
        )

    def restore(self, small: State, tall: State) -> None:
        super().restore(small, tall)
        self.slip, self._rounding = float(small["slip"]), tall.get("rounding")
