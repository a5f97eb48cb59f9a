"""The impulse response as ADI expands it, with a bound on all that the expansion lacks.

Step j contributes H_jᵀ ξ_j(t), where H_j is what the outputs see of its factor. The ξ_j are orthonormal, so
the squared H2 norm is Σ ‖H_j‖².

The tail is at most a gain times the residual. A solve that leaves a true residual R adds
at most twice the gain times R, and so do harmonics and columns that are dropped. What rounding leaves of R, after a
correction in extended precision, runs through ADI as a column of its own, and ten times its response is added.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ltp_hpc.analysis.h2.series import Series
from ltp_hpc.interrupts import stop_if_signalled
from ltp_hpc.linalg.adi.iteration import ADI, CheckedADI, Gain
from ltp_hpc.linalg.adi.shifts import State
from ltp_hpc.linalg.layout import Array
from ltp_hpc.systems.periodic import PeriodicMatrix

_SAFETY = 10.0  # on the measured effect of rounding, which is one sample of it
_ROUNDING = 1e-13
_UNSEEN = 1e-5  # of the tail: the norm to reckon with while next to nothing has been seen
_NOTHING = 1e-16  # of the first tail: where to stop if exactly nothing has been seen


def harmonic_outputs(seen: PeriodicMatrix, blocks: int) -> Array:
    """The lift of Z(t)ᵀ C(t)ᵀ, from `seen`, which is Cᵀ(t) projected on the `blocks` coefficients of each Z(t)."""
    count = 2 * seen.harmonics + blocks
    functions = PeriodicMatrix.from_lift(np.eye(blocks), 1, None).samples(count)[:, :, 0]
    samples = seen.samples(count).reshape(count, -1, blocks, seen.shape[1])
    return PeriodicMatrix.from_samples(np.einsum("th,twho->two", functions, samples), None).lift()


class Lack(NamedTuple):
    """H2 norms: bounds on the `tail`, which is orthogonal to the expansion, and on the `slip` of inexact steps;
    and the `shadow` that rounding error has cast on the outputs."""

    tail: float
    slip: float = 0.0
    shadow: float = 0.0


class Expansion:
    """An ADI run and what was seen of it. `observe` takes a factor to one row for each of its columns.

    A `CheckedADI` may slip by `slack` times the norm, which is `expected` if that is known.
    """

    def __init__(
        self,
        adi: ADI,
        observe: Callable[[Array], Array],
        gain: Gain,
        slack: float = 0.0,
        expected: float = 0.0,
    ) -> None:
        self.adi, self._observe, self._gain, self.slack, self._expected = adi, observe, gain, slack, expected
        self._shifts: list[complex] = []
        self._seen: list[Array] = []
        self._energies: list[float] = []
        self.lacks = [Lack(gain(adi.residual))]
        self._directions = np.eye(adi.residual.shape[1])  # the start columns in those that ADI has kept
        self.inputs = self._directions  # the same after the first step
        self.steps = 0

    def advance(self, shift: complex | None = None) -> bool:
        """Take a step, and return whether it is new. Restored ones are replayed, so a resumed run is the same."""
        if self.steps < len(self._shifts):
            self.steps += 1
            return False
        adi, (tail, slip, shadow) = self.adi, self.lack
        if isinstance(adi, CheckedADI):
            budget = self.slack * max(self.norm, self._expected or _UNSEEN * tail)
            adi.allowance = max(budget - slip, budget / 100) / 10
        step = adi.step(shift)
        if step.mixing.shape[1] < len(step.mixing):
            self._directions = self._directions @ step.mixing
            self.inputs = self.inputs if self.steps else self._directions
        seen = np.ascontiguousarray(self._observe(step.factor))
        self._append(step.shift, self._directions @ seen.reshape(-1, step.mixing.shape[1], seen.shape[1]))
        if isinstance(adi, CheckedADI):
            slip = adi.slip
            if adi.shadow is not None:
                shadow = np.hypot(shadow, np.linalg.norm(self._observe(adi.shadow)))
        self.lacks.append(Lack(self._gain(adi.residual), slip, shadow))
        self.steps += 1
        return True

    def _append(self, shift: complex, seen: Array) -> None:
        self._shifts.append(shift)
        self._seen.append(seen)
        self._energies.append(float(np.vdot(seen, seen)))

    @property
    def norm(self) -> float:
        return float(np.sqrt(sum(self._energies[: self.steps])))

    @property
    def lack(self) -> Lack:
        return self.lacks[self.steps]

    @property
    def rounding(self) -> float:
        """An estimate from above of what rounding error has changed."""
        return float(_SAFETY * self.lack.shadow + _ROUNDING * self.norm)

    @property
    def distance(self) -> float:
        """A bound on the H2 distance from the whole response."""
        return self.lack.tail + self.lack.slip + self.rounding

    @property
    def norm_uncertainty(self) -> float:
        return float(np.hypot(self.norm, self.lack.tail) - self.norm) + self.lack.slip + self.rounding

    def has_reached(self, accuracy: float) -> bool:
        """Whether the tail is this small beside the norm, or so small that rounding hides it."""
        nothing = 0.0 if self.norm else _NOTHING * self.lacks[0].tail
        return self.lack.tail <= max(accuracy * self.norm, self.rounding / 10, nothing)

    def converge(self, accuracy: float, most_steps: int) -> bool:
        """Step, on one rank, until the accuracy is reached; return whether it was."""
        while not self.has_reached(accuracy) and self.steps < most_steps:
            stop_if_signalled()
            self.advance()
        return self.has_reached(accuracy)

    def series(self) -> Series:
        seen = self._seen[: self.steps]
        outputs = max(block.shape[2] for block in seen)  # a harmonic pencil may have grown
        terms = [
            X if X.shape[2] == outputs else np.pad(X, ((0, 0), (0, 0), (0, outputs - X.shape[2])))
            for X in seen
        ]
        return Series(self._shifts[: self.steps], terms)

    def state(self) -> tuple[State, State]:
        small, tall = self.adi.state()
        small |= {"shifts": np.array(self._shifts, complex), "directions": self._directions}
        small |= {"lacks": np.array(self.lacks), "inputs": self.inputs}
        return small | {f"seen{j}": seen for j, seen in enumerate(self._seen)}, tall

    def restore(self, small: State, tall: State) -> None:
        self.adi.restore(small, tall)
        self._directions, self.lacks = small["directions"], [Lack(*row) for row in small["lacks"].tolist()]
        self.inputs = small.get("inputs", self.inputs)
        for j, shift in enumerate(small["shifts"].tolist()):
            self._append(shift, small[f"seen{j}"])
