"""The models that an unstable one may have been meant to be."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from ltp_hpc.linalg.petsc import diagonal_of, identity_rows
from ltp_hpc.systems.system import LTPSystem, as_sparse, wrap

_SIGN = (
    "with the other sign of A it would be stable, so the sign may be wrong: "
    "for a stiffness or conductivity matrix K, A is -K, which a case gives by `scale = -1`"
)
_DISCRETE = (
    "its eigenvalues are all inside the unit circle, so it may be a discrete-time model: "
    "if so, convert it to continuous time, as by MATLAB's d2c"
)


def likely_slips(system: LTPSystem, exponent: complex) -> Iterator[tuple[str, LTPSystem]]:
    """Hints for a model with this unstable exponent, each with a system that is stable if it is apt. Collective."""
    if system.geometry is not None or exponent.real <= 0:
        return
    data = as_sparse(system)
    layout, A = data.layout, data.A
    E = identity_rows(layout) if data.E is None else data.E
    # For a diagonal E this is the mean of the eigenvalues, which rules out most models at no cost.
    masses = diagonal_of(E, layout)
    mean = layout.sum((diagonal_of(A.mean, layout) / np.where(masses, masses, np.inf)).sum()) / data.n
    if mean > 0:
        yield _SIGN, wrap(replace(data, A=replace(A, parts=tuple(-X for X in A.parts))), system.comm)
    if not A.harmonics and max(abs(mean), abs(exponent)) < 1:
        # Cayley's transform takes the unit disc to the left half-plane.
        turned = replace(data, A=replace(A, parts=(sp.csr_matrix(A.mean - E),)), E=sp.csr_matrix(A.mean + E))
        yield _DISCRETE, wrap(turned, system.comm)
