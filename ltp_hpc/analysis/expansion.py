"""The impulse response as ADI expands it, and the small stable system that the expansion is.

Step j contributes H_jᵀ ξ_j(t), where H_j is what the outputs see of its factor. The ξ_j are orthonormal, so
the squared H2 norm is Σ ‖H_j‖², and they are the states of a cascade of all-pass sections, one for each shift.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ltp_hpc.interrupts import stop_if_signalled
from ltp_hpc.linalg.adi import ADI, section
from ltp_hpc.linalg.cascade import Cascade, chain, rows_needed
from ltp_hpc.linalg.layout import Array
from ltp_hpc.linalg.schur import narrowed, svd
from ltp_hpc.linalg.shifts import State
from ltp_hpc.systems.periodic import PeriodicMatrix


def harmonic_outputs(seen: PeriodicMatrix, blocks: int) -> Array:
    """The lift of Z(t)ᵀ C(t)ᵀ, from `seen`, which is Cᵀ(t) projected on the `blocks` coefficients of each Z(t)."""
    count = 2 * seen.harmonics + blocks
    functions = PeriodicMatrix.from_lift(np.eye(blocks), 1, None).samples(count)[:, :, 0]
    samples = seen.samples(count).reshape(count, -1, blocks, seen.shape[1])
    return PeriodicMatrix.from_samples(np.einsum("th,twho->two", functions, samples), None).lift()


class Expansion:
    """An ADI run and what was seen of it. `observe` takes a factor to one row for each of its columns.

    `scale` is the norm that the response would have without cancellation, if that is known to be larger.
    """

    def __init__(self, adi: ADI, observe: Callable[[Array], Array], scale: float = 0.0) -> None:
        self._adi, self._observe, self._scale = adi, observe, scale
        self._shifts: list[complex] = []
        self._seen: list[Array] = []
        self._energies: list[float] = []
        self._directions = np.eye(adi.residual.shape[1])  # the start columns in those that ADI has kept
        self.steps = 0

    def advance(self, shift: complex | None = None) -> bool:
        """Take a step, and return whether it is new. Restored ones are replayed, so a resumed run is the same."""
        self.steps += 1
        if self.steps <= len(self._shifts):
            return False
        step = self._adi.step(shift)
        if step.mixing.shape[1] < len(step.mixing):
            self._directions = self._directions @ step.mixing
        seen = np.ascontiguousarray(self._observe(step.factor))
        self._append(step.shift, self._directions @ seen.reshape(-1, step.mixing.shape[1], seen.shape[1]))
        return True

    def _append(self, shift: complex, seen: Array) -> None:
        self._shifts.append(shift)
        self._seen.append(seen)
        self._energies.append(float(np.vdot(seen, seen)))

    @property
    def norm(self) -> float:
        return float(np.sqrt(sum(self._energies[: self.steps])))

    @property
    def tail(self) -> float:
        """The H2 norm still missing: the full model's residual, times the largest gain that any residual had."""
        norms = np.array(self._adi.norms[: self.steps + 1])
        if not norms[-1]:
            return 0.0
        tails = np.sqrt(np.cumsum(self._energies[: self.steps][::-1]))[::-1]
        return float(max((tails / norms[:-1]).max(initial=0.0), self._scale / norms[0]) * norms[-1])

    @property
    def accuracy(self) -> float:
        """The tail relative to the norm; while nothing has been seen, the relative residual."""
        return (
            self.tail / self.norm if self.norm else self._adi.norms[self.steps] / (self._adi.norms[0] or 1.0)
        )

    def converge(self, accuracy: float, most_steps: int) -> bool:
        """Step, on one rank, until the accuracy is reached; return whether it was."""
        while self.accuracy > accuracy and self.steps < most_steps:
            stop_if_signalled()
            self.advance()
        return self.accuracy <= accuracy

    def observations(self) -> list[Array]:
        """For each step, an array [state of its section, start column, output]."""
        seen = self._seen[: self.steps]
        outputs = max(block.shape[2] for block in seen)  # a harmonic pencil may have grown
        return [np.pad(block, ((0, 0), (0, 0), (0, outputs - block.shape[2]))) for block in seen]

    def in_time(self, tolerance: float) -> Cascade:
        """The expansion with one input. Its outputs are those for the first start column, then the second."""
        sections = []
        for shift, seen in zip(self._shifts, self.observations(), strict=False):
            poles, gains = section(shift)
            sections.append(Cascade(poles, gains[:, None], seen.reshape(len(poles), -1)))
        return chain(sections, tolerance)

    def cascade(self, tolerance: float) -> Cascade:
        """The expansion with an input for each start column, to within about `tolerance` in the H2 norm."""
        width = len(self._directions)
        if width == 1:
            return self.in_time(tolerance)
        single = self.in_time(tolerance / 2)
        H = single.H.reshape(len(single.S), width, -1)
        inputs, sizes, _ = svd(narrowed(H.transpose(1, 0, 2).reshape(width, -1)))
        inputs = inputs[:, : rows_needed(sizes[:, None], tolerance / 3)]
        single = Cascade(single.S, single.G, (inputs.T @ H).reshape(len(H), -1))
        whole = chain([part.repeated(inputs.shape[1]) for part in single.sections()], tolerance / 2)
        return Cascade(whole.S, whole.G @ inputs.T, whole.H)

    def state(self) -> tuple[State, State]:
        small, tall = self._adi.state()
        small["shifts"], small["directions"] = np.array(self._shifts, complex), self._directions
        return small | {f"seen{j}": seen for j, seen in enumerate(self._seen)}, tall

    def restore(self, small: State, tall: State) -> None:
        self._adi.restore(small, tall)
        self._directions = small["directions"]
        for j, shift in enumerate(small["shifts"].tolist()):
            self._append(shift, small[f"seen{j}"])
