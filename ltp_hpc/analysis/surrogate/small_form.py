"""A small system that stands for a model, with its distance from it; and that of a model which is small itself."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from ltp_hpc.analysis.floquet.transform import rough_transform
from ltp_hpc.analysis.h2.balancing import Balancing
from ltp_hpc.analysis.h2.gramians import amplification
from ltp_hpc.analysis.h2.rounding import HARMLESS, Inexact, rounding_effect
from ltp_hpc.analysis.h2.schur_system import SchurSystem
from ltp_hpc.errors import NumericalError, UnstableError
from ltp_hpc.linalg.layout import Array
from ltp_hpc.systems.dense import DenseSystem

_MOST_SCALINGS = 5


@dataclass(frozen=True)
class Measured:
    """A figure, which is within `uncertainty` of the true one."""

    value: float
    uncertainty: float


@dataclass(frozen=True, eq=False)
class SmallForm:
    """`system` is within `distance` of the model in the H2 norm."""

    system: SchurSystem
    distance: float

    @property
    def norm(self) -> Measured:
        return Measured(self.system.norm, self.distance + self.system.norm_uncertainty)

    def leaner(self, allowed: float, lifted: bool = False) -> SmallForm:
        """With fewer states and harmonics, for at most so much more distance, which may be that of the lifts."""
        whole = self.system
        factor = 1.0 if lifted else amplification(whole.system.B, whole.system.C)
        balancing = Balancing(whole)
        for share in (0.4, 0.05) if balancing.norm else ():
            small = SchurSystem(balancing.truncation(balancing.order_for(share * allowed / factor)))
            small = small if lifted else small.truncated(small.harmonics_for(share * allowed / factor))
            if (distance := factor * whole.lifted_distance(small)) <= allowed:
                return SmallForm(small, self.distance + distance)
        return self


def dense_form(system: DenseSystem, seconds: float = np.inf) -> SmallForm:
    """The system itself, or its Floquet form, in the scaling of its states that rounding harms least.

    Raises `NumericalError` if no scaling tried leaves it stable to rounding error.
    """
    inexact = Inexact(system.noise, system.port_noise)
    if system.A.harmonics:
        form = rough_transform(system, seconds)
        share = np.max(system.noise) / np.abs(system.A.coefficients).max()
        inexact = Inexact(form.defect + share * np.abs(form.Q), form.port_defect + system.port_noise)
        system = form.system
    best: SmallForm | None = None
    pending: list[Array] = [system.state_scales(), np.ones(system.n), system.scales_for_A()]
    tried: list[Array] = []
    while pending and len(tried) < _MOST_SCALINGS:
        scales = pending.pop(0)
        if any(np.ptp(np.log2(scales / other)) <= 2 for other in tried):
            continue
        tried.append(scales)
        with suppress(UnstableError):
            reference = SchurSystem(system.with_scales(scales))
            effect = rounding_effect(reference.system, reference.schur, inexact.scaled(scales))
            if best is None or effect.distance < best.distance:
                settled = best is not None and best.distance < 2 * effect.distance
                best = SmallForm(reference, effect.distance)
                if settled or effect.distance <= HARMLESS * reference.lifted_norm:
                    break
                pending.insert(0, scales * effect.scales)
    if best is None or not np.isfinite(best.distance):
        raise NumericalError("rounding error hides the slow modes of the model's dense form")
    return best
