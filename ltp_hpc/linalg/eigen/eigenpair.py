"""One eigenvalue of a sparse pencil, with how far rounding could have moved it.

A small residual proves little: far from normal, many points of the plane have one. So a pair counts only if the
inverse at another point reproduces its vector, also with the entries of A and E disturbed by their rounding.
"""

from __future__ import annotations

import numpy as np

from ltp_hpc.errors import NumericalError
from ltp_hpc.linalg.layout import Array
from ltp_hpc.linalg.petsc import Operator
from ltp_hpc.linalg.solvers.ksp import ROUNDING
from ltp_hpc.linalg.solvers.pencil import SparsePencil

_OFFSETS = 1e-4, 1e-4, 1e-6, 1e-8, 1e-10  # of the shifts from the eigenvalue, relative to its size
_STEPS = 6
_SETTLED = 1e-11
_REPRODUCED = 0.1
_RTOL = 1e-13


def _inverse_step(pencil: SparsePencil, shift: complex, x: Array) -> tuple[complex, Array, float]:
    """From a unit vector: the eigenvalue, the next unit vector, and how far it has turned."""
    layout = pencil.layout
    image = pencil.solve(shift, pencil.apply_E(x), rtol=_RTOL)
    size, along = layout.norm(image), layout.inner(x.conj(), image).item()
    return shift - 1 / (along or size), image / size, layout.norm(image - along * x) / size


def _converged(pencil: SparsePencil, value: complex, origin: float) -> tuple[complex, Array]:
    x = pencil.layout.random(1, seed=5)
    x /= pencil.layout.norm(x)
    for offset in _OFFSETS:
        shift = value + offset * abs(value) + origin * (offset / _OFFSETS[0]) ** 0.5
        for _ in range(_STEPS):
            value, x, turn = _inverse_step(pencil, shift, x)
            if turn < _SETTLED:
                return _inverse_step(pencil, shift, x)[:2]
    return value, x


def verified_eigenvalue(pencil: SparsePencil, near: complex, origin: float) -> tuple[complex, float]:
    """An eigenvalue near a point, and its uncertainty: infinite if none is verified. `origin` is a tiny rate."""
    layout = pencil.layout
    try:
        value, x = _converged(pencil, near if near.imag else near.real, origin)
        disturbance = np.zeros(x.shape)
        for rows, factor in ((pencil.rows, 1.0), (pencil.mass_rows, abs(value))):
            if rows is None:
                disturbance += factor * np.abs(x)
            else:
                with Operator(abs(rows), layout) as sizes:
                    disturbance += factor * sizes(np.abs(x))
        # Of one sign with the vector, as the errors of a mesh's equal entries are, and of any sign.
        signs = np.exp(1j * np.angle(x)) if np.iscomplexobj(x) else np.sign(x)
        disturbance = ROUNDING * disturbance * signs * (0.25 + layout.random(1, seed=6))
        distance = 0.618 * max(abs(value.real), 1e-7 * abs(value), origin)
        while distance < abs(value) + 1e6 * origin:
            shift = value - distance if value.real > distance else value + distance
            image = pencil.solve(shift, (shift - value) * pencil.apply_E(x) + disturbance, rtol=_RTOL)
            if (miss := layout.norm(image - x)) < _REPRODUCED:
                uncertainty = 2 * miss * distance + ROUNDING * (abs(value) + distance)
                return complex(value.real, value.imag if abs(value.imag) > uncertainty else 0.0), uncertainty
            distance *= 30
    except NumericalError:  # a solve failed so near the point
        return complex(near), np.inf
    finally:
        pencil.release()
    return complex(value), np.inf
