"""The true error of a reduced model, and the paper's bounds on it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ltp_hpc.analysis.h2.schur_system import SchurSystem
from ltp_hpc.analysis.h2.separated import SeparatedLift
from ltp_hpc.linalg.layout import Array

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


def _nonzero_harmonics(harmonics: int, *ports: Array) -> int:
    """How many k, of either sign and up to these, have a term in any of the ports, given by their energies."""
    present = np.zeros(harmonics + 1, bool)
    for energies in ports:
        present[: len(energies)] |= (energies > _ZERO_HARMONIC**2 * energies.sum())[: harmonics + 1]
    return max(2 * int(present.sum()) - int(present[0]), 1)


def error_bounds(full: SchurSystem | SeparatedLift, reduced: SchurSystem) -> Bounds:
    """The bounds with N the highest harmonic of the reduced model. Both must have the same period.

    A subsystem of the error sums one block of the lifted error for each pair of a harmonic of B and one of C
    with a given sum. There are no more such pairs than either has harmonics, which gives the sharp count.
    """
    harmonics = reduced.system.harmonics
    truncation, lifted = full.truncation(harmonics), full.lifted_error(reduced)
    count = min(
        _nonzero_harmonics(harmonics, *pair) for pair in zip(full.energies(), reduced.energies(), strict=True)
    )
    paper, sharp = (float(truncation + np.sqrt(terms) * lifted) for terms in (2 * harmonics + 1, count))
    return Bounds(truncation, lifted, full.lifted_norm, paper, sharp)
