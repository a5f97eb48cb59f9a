"""The true error of a reduced model, and the paper's bounds on it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ltp_hpc.analysis.h2.schur_system import SchurSystem
from ltp_hpc.systems.periodic import PeriodicMatrix

_ZERO_HARMONIC = 1e-14


@dataclass(frozen=True)
class Bounds:
    """‖G - G_r‖ ≤ `sharp` ≤ `paper`, which are `truncation` plus a multiple of the `lifted` error."""

    truncation: float
    lifted: float
    lifted_norm: float
    paper: float
    sharp: float

    @property
    def relative(self) -> float:
        return self.lifted / (self.lifted_norm or 1.0)

    @property
    def least_part(self) -> float:
        """The smaller of the two parts, relative to the lifted norm."""
        return min(self.lifted, self.truncation or np.inf) / (self.lifted_norm or 1.0)


def _nonzero_harmonics(*ports: PeriodicMatrix) -> int:
    """How many k, of either sign, have a term in any of the ports."""
    present = np.zeros(max(port.harmonics for port in ports) + 1, bool)
    for port in ports:
        energies = port.energies()
        present[: len(energies)] |= energies > _ZERO_HARMONIC**2 * energies.sum()
    return max(2 * int(present.sum()) - int(present[0]), 1)


def error_bounds(full: SchurSystem, reduced: SchurSystem) -> Bounds:
    """The bounds with N the highest harmonic of the reduced model. Both must have the same period.

    A subsystem of the error sums one block of the lifted error for each pair of a harmonic of B and one of C
    with a given sum. There are no more such pairs than either has harmonics, which gives the sharp count.
    """
    harmonics = reduced.system.harmonics
    cut = full.truncated(harmonics)
    truncation = 0.0 if cut is full else full.distance(cut)
    lifted = cut.lifted_distance(reduced)
    count = min(_nonzero_harmonics(*(getattr(X.system, name) for X in (cut, reduced))) for name in "BC")
    paper, sharp = (float(truncation + np.sqrt(terms) * lifted) for terms in (2 * harmonics + 1, count))
    return Bounds(truncation, lifted, full.lifted_norm, paper, sharp)
