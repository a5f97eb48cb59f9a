"""One eigenvalue of a sparse pencil, with how far its residual and rounding could have moved it.

A small residual proves little: far from normal, or badly scaled, many points of the plane have one. What counts is
the residual as the left eigenvector weighs it, row by row, which no scaling of the states changes.
"""

from __future__ import annotations

import numpy as np

from ltp_hpc.errors import NumericalError
from ltp_hpc.linalg.layout import Array
from ltp_hpc.linalg.petsc import Operator
from ltp_hpc.linalg.solvers.ksp import ROUNDING
from ltp_hpc.linalg.solvers.pencil import SparsePencil

_OFFSETS = 1e-4, 1e-4, 1e-4, 1e-6, 1e-8, 1e-10  # of the shifts from the eigenvalue, relative to its size
_STEPS = 4
_SETTLED, _VERIFIED = 1e-10, 1e-5  # residuals, relative to the eigenvalue
_RTOL = 1e-13


def weighed(pencil: SparsePencil, x: Array, y: Array) -> tuple[complex, float, float]:
    """The two-sided Rayleigh quotient, and its changes by the residual and by rounding, to first order."""
    layout, Ax, Ex = pencil.layout, pencil.apply_A(x), pencil.apply_E(x)
    overlap = layout.inner(y, Ex).item() or 1e-300
    value = complex(layout.inner(y, Ax).item() / overlap)
    sizes = 0.0 if pencil.mass_rows is not None else abs(value) * np.abs(x)
    for rows, factor in ((pencil.rows, 1.0), (pencil.mass_rows, abs(value))):
        if rows is not None:
            with Operator(abs(rows), layout) as absolute:
                sizes = sizes + factor * absolute(np.abs(x))
    residual, rounding = (
        layout.inner(np.abs(y), X).item() for X in (np.abs(Ax - value * Ex), ROUNDING / 4 * sizes)
    )
    return value, residual / abs(overlap), rounding / abs(overlap)


def verified_eigenvalue(pencil: SparsePencil, near: complex, origin: float) -> tuple[complex, float]:
    """An eigenvalue near a point, and its uncertainty: infinite if none is verified. `origin` is a tiny rate."""
    layout, value, residual, rounding = pencil.layout, near, np.inf, 0.0
    x = y = layout.random(1, seed=5)
    try:
        for offset in _OFFSETS:
            # Off the real axis too, where a pair would hold the iteration between its two members.
            shift = value + (offset * abs(value) + origin * (offset / _OFFSETS[0]) ** 0.5) * (1 + 0.3j)
            for _ in range(_STEPS):
                x, y = (
                    pencil.solve(shift, pencil.apply_E(X, side), side, _RTOL)
                    for X, side in ((x, False), (y, True))
                )
                x, y = x / layout.norm(x), y / layout.norm(y)
            value, residual, rounding = weighed(pencil, x, y)
            if not np.isfinite(value) or residual <= max(_SETTLED * abs(value), 4 * rounding):
                break
    except NumericalError:  # a solve failed so near the point
        pass
    finally:
        pencil.release()
    if not residual <= max(_VERIFIED * abs(value), 100 * rounding, origin / 100):
        return value, np.inf
    uncertainty = 2 * residual + rounding
    return complex(value.real, abs(value.imag) if abs(value.imag) > uncertainty else 0.0), uncertainty
