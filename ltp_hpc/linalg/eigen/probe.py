"""ADI on random vectors, which shows that a pencil is stable and how large its responses can be.

A step damps every eigenvalue left of the imaginary axis and none right of it. So if the vectors vanish, no
eigenvalue is right of it, unless they happened to have next to no part along its left eigenvector. By the same
chance they have a part along the start with the largest response, so theirs bounds all others. That fails only
if three Gaussian vectors have less than 1/30 along the worst direction.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import ndtri

from ltp_hpc.errors import ON_THE_AXIS, SlowConvergence, refuse_unless_left
from ltp_hpc.interrupts import stop_if_signalled
from ltp_hpc.linalg.adi.iteration import ADI, CheckedADI, Gain
from ltp_hpc.linalg.adi.shifts import ProjectionShifts, ShiftStrategy, SpectrumShifts, SplitShifts
from ltp_hpc.linalg.eigen.eigenpair import verified_eigenvalue
from ltp_hpc.linalg.layout import Array
from ltp_hpc.linalg.solvers.ksp import ROUNDING, SolverStatistics
from ltp_hpc.linalg.solvers.pencil import SparsePencil
from ltp_hpc.linalg.solvers.rates import Rates
from ltp_hpc.progress import advance

# Three Gaussian vectors have less than this along a given unit vector with a chance of 1e-5 (χ², 3 degrees).
_COLUMNS, _LEAST_PART = 3, 1 / 30
_MOST_SUSPECTS = 40
_ZERO = 1e-6  # of the fastest rate: the scale of a zero eigenvalue


def check_steps(adi: ADI, goal: str, most_steps: int, statistics: SolverStatistics) -> None:
    statistics.check_patience()
    if adi.steps >= most_steps:
        raise SlowConvergence(
            f"{adi.steps} ADI steps could not {goal}: the model has very many lightly damped modes, or E is singular"
        )


def gaussian(pencil: SparsePencil, transposed: bool) -> Array:
    uniform = (pencil.layout.random(_COLUMNS, seed=11).clip(-1 + 1e-15, 1 - 1e-15) + 1) / 2
    return ndtri(uniform) * pencil.dynamic_rows(transposed)


def adaptive_shifts(
    pencil: Any, rates: Rates, transposed: bool, gain: Gain, bulk: ShiftStrategy | None = None
) -> ShiftStrategy:
    """Shifts from `bulk`, by default from Ritz values, and shifts of their own for any stiff rows."""
    bulk = bulk or ProjectionShifts(pencil, transposed)
    if rates.stiff is None:
        return bulk
    return SplitShifts(bulk, ProjectionShifts(pencil, transposed), rates.stiff, gain)


class Suspects:
    """Watches Ritz values, and names each that stays on or right of the imaginary axis, once."""

    def __init__(self, margin: float) -> None:
        self._margin, self._last = margin, complex(np.inf)
        self._named: list[complex] = []

    def _close(self, first: complex, second: complex) -> bool:
        return abs(first - second) < 1e-3 * abs(first) + self._margin

    def among(self, shifts: ShiftStrategy) -> complex | None:
        outside = shifts.ritz.real > -1e-9 * np.abs(shifts.ritz) - self._margin / 5
        if not outside.any():
            return None
        ritz = shifts.ritz[outside][shifts.ritz_weights[outside].argmax()]
        ritz = complex(ritz.real, abs(ritz.imag))
        stays, self._last = self._close(ritz, self._last), ritz
        if not stays or any(self._close(ritz, other) for other in self._named):
            return None
        self._named.append(ritz)
        return ritz


class Probe:
    """`norm` is the norm of blocks in which gains are taken, and `observe` what the port sees of a factor."""

    def __init__(
        self,
        pencil: Any,
        start: Array,
        shifts: ShiftStrategy,
        transposed: bool,
        norm: Gain,
        observe: Callable[[Array], Array] | None,
    ) -> None:
        self.adi = CheckedADI(pencil, start, shifts, transposed, norm)
        self.adi.follows_rounding = False
        self._observe, self._seen, self._first = observe, 0.0, norm(start)
        self._left, self.slowest = self._first, complex(np.inf)

    @property
    def finished(self) -> bool:
        return self._left <= _LEAST_PART / 2

    @property
    def gain(self) -> float:
        """The γ with which γ · norm(W) bounds the response to any W: it has γ · least part ≤ seen + γ · left."""
        return float(np.sqrt(self._seen) / (_LEAST_PART - self._left))

    def step(self, most_steps: int, shift: complex | None = None) -> None:
        adi, comm = self.adi, self.adi.pencil.layout.comm
        stop_if_signalled(comm)
        check_steps(adi, "rule out an unstable mode", most_steps, adi.pencil.statistics)
        adi.allowance = max(_LEAST_PART / 4 - adi.slip, 0.0) / 40
        step = adi.step(shift)
        if self._observe:
            self._seen += float(np.sum(self._observe(step.factor) ** 2))
        self._left = adi.gain(adi.residual) + adi.slip
        self.slowest = min(self.slowest, step.shift, key=lambda shift: shift.real)
        if adi.slip > _LEAST_PART / 2:
            raise SlowConvergence("the solves are too inexact to rule out an unstable mode")
        done = np.log(self._left / self._first + 1e-300) / np.log(_LEAST_PART / 2 / (self._first + 1))
        advance("stability", done, f"step {adi.steps}", comm)


def examine(pencil: SparsePencil, rates: Rates, suspect: complex) -> complex | None:
    """Raise for an eigenvalue near `suspect` that is verified and not stable. Return one that is both."""
    value, uncertainty = verified_eigenvalue(pencil, suspect, rates.origin)
    scale = abs(value) if abs(value) > uncertainty else _ZERO * rates.radius
    # That bound is a worst case. Where it only hides the damping of a known mode, the probe may still settle it.
    if uncertainty == np.inf or max(abs(value.real), ON_THE_AXIS * scale) <= uncertainty < 1e-2 * abs(value):
        return None
    refuse_unless_left(value, uncertainty, scale)
    return value


def probe_stability(
    pencil: SparsePencil,
    rates: Rates,
    most_steps: int,
    interval: SpectrumShifts | None = None,
    transposed: bool = False,
    observe: Callable[[Array], Array] | None = None,
) -> Probe:
    """A finished probe, or else an `UnstableError`. The shifts of an `interval` are tried first."""
    norm, suspects = pencil.layout.norm, Suspects(rates.origin)
    shifts = adaptive_shifts(pencil, rates, transposed, norm, interval)
    probe = Probe(pencil, gaussian(pencil, transposed), shifts, transposed, norm, observe)
    while interval and not probe.finished and probe.adi.relative_residual < 1e3 * interval.weights.max():
        probe.step(most_steps)
    probe.adi.shifts = shifts = adaptive_shifts(pencil, rates, transposed, norm)
    cancelling, doubts = None, 0
    while not probe.finished:
        probe.step(most_steps, cancelling)
        cancelling = None
        if doubts < _MOST_SUSPECTS and (suspect := suspects.among(shifts)) is not None:
            if (value := examine(pencil, rates, suspect)) is None:
                doubts += 1
            else:
                real = abs(value.imag) < -1e-3 * value.real
                cancelling = -value.real if real else complex(-value.real, abs(value.imag))
    # Rounding may have damped the slowest mode, where the model does not.
    if probe.adi.rounded > _LEAST_PART / 4:
        verified = examine(pencil, rates, -np.conj(probe.slowest + 0j)) is not None
        if not verified and ROUNDING * probe.adi.rounded > _LEAST_PART:
            raise SlowConvergence("rounding error swamped the search for an unstable mode")
    return probe
