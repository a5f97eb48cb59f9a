"""A small stable system with a constant Q, against which others are measured."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ltp_hpc.analysis.gramians import gramian_inner_product, is_one_sided, lifted_norm, stable_schur
from ltp_hpc.analysis.one_sided import harmonic_expansion
from ltp_hpc.interrupts import stop_if_signalled
from ltp_hpc.progress import warn
from ltp_hpc.systems.dense import DenseSystem

_CANCELLATION = 2e-4  # a relative distance below this is not taken from the difference of squared norms
_DISTANCE_ACCURACY = 0.03  # a tail this small changes the distance by 0.05 %, being orthogonal to the rest
_ROUNDING = 1e-12
_MOST_STEPS = 4000


class Reference:
    """Holds the Schur form of `system`, whose states it scales. Raises `UnstableError` if it is unstable."""

    def __init__(self, system: DenseSystem, kind: str = "eigenvalue", scale: bool = True) -> None:
        self.system = system.scaled() if scale else system
        self.schur = stable_schur(self.system.Q, kind=kind)

    def dual(self) -> Reference:
        dual = Reference.__new__(Reference)
        dual.system, dual.schur = self.system.dual(), self.schur.transposed
        if "norm" in vars(self):
            dual.norm = self.norm
        return dual

    def truncated(self, harmonics: int | None) -> Reference:
        if harmonics is None or harmonics >= self.system.harmonics:
            return self
        truncated = Reference.__new__(Reference)
        truncated.system, truncated.schur = self.system.truncated(harmonics), self.schur
        return truncated

    @cached_property
    def lifted_norm(self) -> float:
        return lifted_norm(self.system, self.schur)

    @cached_property
    def norm(self) -> float:
        if is_one_sided(self.system):
            return self.lifted_norm
        return float(np.sqrt(max(self.inner_product(self), 0.0)))

    def inner_product(self, other: Reference) -> float:
        return gramian_inner_product(self.system, self.schur, other.system, other.schur)

    def lifted_distance(self, other: Reference) -> float:
        """‖H - H_r‖, from a factor of the error system."""
        return lifted_norm(self.system - other.system, self.schur.joined(other.schur))

    def distance(self, other: Reference) -> float:
        """‖G - G_r‖. A small one comes from a factor of the error system, so that nothing cancels."""
        error = self.system - other.system
        if is_one_sided(error):
            return self.lifted_distance(other)
        rough = float(np.sqrt(max(self.norm**2 - 2 * self.inner_product(other) + other.norm**2, 0.0)))
        if rough > _CANCELLATION * self.norm or not self.norm:
            return rough
        schur = self.schur.joined(other.schur)
        if error.B.harmonics * error.inputs > error.C.harmonics * error.outputs:
            error, schur = error.dual(), schur.transposed
        expansion = harmonic_expansion(error, schur, self.norm)
        while expansion.tail > max(_DISTANCE_ACCURACY * expansion.norm, _ROUNDING * self.norm):
            if expansion.steps == _MOST_STEPS:
                warn(
                    "this H2 distance is taken from squared norms, so it is uncertain by about 1e-6 of the norm"
                )
                return max(rough, expansion.norm)
            stop_if_signalled()
            expansion.advance()
        return expansion.norm
