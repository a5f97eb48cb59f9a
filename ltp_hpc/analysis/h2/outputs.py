"""The norm and the error of each output on its own."""

from __future__ import annotations

import numpy as np

from ltp_hpc.analysis.h2.gramians import is_one_sided
from ltp_hpc.analysis.h2.schur_system import SchurSystem
from ltp_hpc.linalg.layout import Array
from ltp_hpc.systems.dense import DenseSystem

_FEW = 4  # outputs, up to which a factor for each costs less than one for all


def _row(reference: SchurSystem, output: int) -> SchurSystem:
    system = reference.system
    return SchurSystem(
        DenseSystem(system.A, system.B, np.eye(1, system.outputs, output) @ system.C), reference.schur
    )


def _lifted_norms(reference: SchurSystem) -> Array:
    system = reference.system
    seen = reference.schur.complex_factor(system.B.lift()).T @ system.C.T.lift()
    return np.linalg.norm(seen.reshape(-1, system.outputs), axis=0)


def output_figures(full: SchurSystem, reduced: SchurSystem) -> tuple[Array, Array]:
    """The norm of each output, and its error."""
    error = SchurSystem(full.system - reduced.system, full.schur.joined(reduced.schur))
    if is_one_sided(error.system) and full.system.outputs > _FEW:
        return _lifted_norms(full), _lifted_norms(error)
    rows = [(_row(full, j), _row(reduced, j)) for j in range(full.system.outputs)]
    return np.array([row.norm for row, _ in rows]), np.array([row.distance(other) for row, other in rows])
