"""A small stable system with a constant Q, against which others are measured."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ltp_hpc.analysis.h2.gramians import gramian_inner_product, is_one_sided, lifted_norm, stable_schur
from ltp_hpc.analysis.h2.one_sided import harmonic_expansion
from ltp_hpc.interrupts import stop_if_signalled
from ltp_hpc.linalg.adi.cascade import rows_needed
from ltp_hpc.linalg.layout import Array
from ltp_hpc.linalg.schur import Schur
from ltp_hpc.systems.dense import DenseSystem

_CANCELLATION = 2e-4  # a relative distance below this is not taken from the difference of squared norms
_SQUARES = 2e-12  # the relative accuracy of a squared norm from Gramians
_DISTANCE_ACCURACY = 0.03  # a tail this small changes the distance by 0.05 %, being orthogonal to the rest
_ROUNDING = 1e-12
_MOST_STEPS = 4000


class SchurSystem:
    """A system and the Schur form of its Q. Without one, it raises `UnstableError` if Q is not stable."""

    def __init__(self, system: DenseSystem, schur: Schur | None = None) -> None:
        self.system, self.schur = system, schur or stable_schur(system.Q)

    @classmethod
    def scaled(cls, system: DenseSystem) -> SchurSystem:
        return cls(system.scaled())

    def dual(self) -> SchurSystem:
        dual = SchurSystem(self.system.dual(), self.schur.transposed)
        if "norm" in vars(self):
            dual.norm = self.norm
        return dual

    def retimed(self, period: float) -> SchurSystem:
        return SchurSystem(self.system.retimed(period), self.schur)

    def truncated(self, harmonics: int | None) -> SchurSystem:
        if harmonics is None or harmonics >= self.system.harmonics:
            return self
        return SchurSystem(self.system.truncated(harmonics), self.schur)

    @cached_property
    def lifted_norm(self) -> float:
        return lifted_norm(self.system, self.schur)

    @cached_property
    def norm(self) -> float:
        if is_one_sided(self.system):
            return self.lifted_norm
        return float(np.sqrt(max(self.inner_product(self), 0.0)))

    @property
    def norm_uncertainty(self) -> float:
        """What the formula loses to cancellation, where it takes the root of a sum."""
        return 0.0 if is_one_sided(self.system) else root_uncertainty(self.norm, self.lifted_norm)

    def inner_product(self, other: SchurSystem) -> float:
        return gramian_inner_product(self.system, self.schur, other.system, other.schur)

    def lifted_distance(self, other: SchurSystem) -> float:
        """‖H - H_r‖, from a factor of the error system."""
        return lifted_norm(self.system - other.system, self.schur.joined(other.schur))

    def truncation(self, harmonics: int) -> float:
        """‖G - G_[N]‖."""
        return 0.0 if harmonics >= self.system.harmonics else self.distance(self.truncated(harmonics))

    def lifted_error(self, reduced: SchurSystem) -> float:
        """‖H_[N] - H_r‖, with N the harmonics of the reduced model."""
        return self.truncated(reduced.system.harmonics).lifted_distance(reduced)

    def energies(self) -> list[Array]:
        """Of the harmonics of B, and of C."""
        return [self.system.B.energies(), self.system.C.energies()]

    def harmonics_for(self, error: float) -> int:
        """About the fewest with which the truncation is within `error`. Exact where one port is constant."""
        system, squares = self.system, np.zeros(self.system.harmonics + 1)
        for port, other, schur in (
            (system.C.T, system.B, self.schur),
            (system.B, system.C.T, self.schur.transposed),
        ):
            if port.harmonics:
                squares[: port.harmonics + 1] += (schur.factor(other.lift()).T @ port).energies()
        return rows_needed(np.sqrt(squares)[:, None], error) - 1

    def distance(self, other: SchurSystem) -> float:
        return self.measured_distance(other)[0]

    def measured_distance(self, other: SchurSystem) -> tuple[float, float]:
        """‖G - G_r‖ and its uncertainty. A small one comes from a factor of the error system, where nothing cancels."""
        error = self.system - other.system
        if is_one_sided(error):
            return self.lifted_distance(other), 0.0
        rough = float(np.sqrt(max(self.norm**2 - 2 * self.inner_product(other) + other.norm**2, 0.0)))
        squared = rough, root_uncertainty(rough, np.hypot(self.lifted_norm, other.lifted_norm))
        if (
            rough > _CANCELLATION * self.norm and squared[1] < _DISTANCE_ACCURACY**2 / 2 * rough
        ) or not self.norm:
            return squared
        schur = self.schur.joined(other.schur)
        if error.B.harmonics * error.inputs > error.C.harmonics * error.outputs:
            error, schur = error.dual(), schur.transposed
        expansion = harmonic_expansion(error, schur)
        while expansion.lack.tail > max(_DISTANCE_ACCURACY * expansion.norm, _ROUNDING * self.norm):
            if expansion.steps == _MOST_STEPS:
                break
            stop_if_signalled()
            expansion.advance()
        expanded = expansion.norm, expansion.norm_uncertainty + _ROUNDING * self.norm
        return min(squared, expanded, key=lambda found: found[1])


def root_uncertainty(root: float, terms: float) -> float:
    """Of a norm whose square is a sum of terms of the size `terms`²."""
    noise = _SQUARES * terms**2
    return float(min(noise / root, np.sqrt(noise)) if root else np.sqrt(noise))
