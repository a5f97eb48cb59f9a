"""The rightmost eigenvalues or Floquet exponents of a structure, from ever larger projections of it."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ltp_hpc.analysis.floquet.exponents import dense_exponents
from ltp_hpc.analysis.structures.coupled import CoupledProjection
from ltp_hpc.analysis.structures.opening import symmetric_damping
from ltp_hpc.analysis.structures.proportional import rayleigh_of
from ltp_hpc.linalg.eigen.rightmost import distances_to
from ltp_hpc.linalg.eigen.symmetric import SymmetricPencil
from ltp_hpc.linalg.layout import Array
from ltp_hpc.linalg.parallel import on_root
from ltp_hpc.linalg.petsc import Operator
from ltp_hpc.progress import warn
from ltp_hpc.systems.dense import DenseSystem
from ltp_hpc.systems.structure import Structure

_SETTLED = 1e-7  # of an exponent's size: its change from one basis to the next
_MOST_BASES = 4


class Exponents(NamedTuple):
    """`small` is the last `projection`, whose modes faster than `highest` are only corrections."""

    values: Array
    uncertainties: Array
    stable: bool
    guarantee: str | None
    projection: CoupledProjection
    small: DenseSystem
    highest: float


def _rightmost(small: DenseSystem, loose: list[complex], count: int, highest: float) -> tuple[Array, Array]:
    """With those of rigid-body modes. Beyond `highest` are only corrections. Of equal decays, the slowest is first."""
    found = dense_exponents(small, count if small.A.harmonics else small.n)
    found = found if small.A.harmonics or small.n > 1 or not loose else np.zeros((2, 0))  # a mere placeholder
    values, doubts = np.append(loose, found[0]) + 0j, np.append(np.zeros(len(loose)), found[1])
    kept = (np.abs(values) <= highest) | (values.real > doubts) | bool(small.A.harmonics)
    order = np.flatnonzero(kept)[np.argsort(-values.real[kept], kind="stable")]
    values, doubts = values[order], doubts[order]
    levels = np.cumsum(np.append(0, -np.diff(values.real) > doubts[1:] + doubts[:-1]))
    order = np.lexsort((-values.imag, np.abs(values.imag), levels))[:count]
    return values[order], doubts[order]


def _loses_energy(structure: Structure, pencil: SymmetricPencil) -> bool:
    """Whether M, K and the damping are symmetric and definite, but for gyroscopic terms."""
    with Operator(structure.K.mean, structure.layout) as K:
        if structure.periodic or pencil.negative or pencil.rigid or not K.is_symmetric():
            return False
    return any(rayleigh_of(structure) or ()) or pencil.negatives(symmetric_damping(structure)) == 0


def structure_exponents(structure: Structure, pencil: SymmetricPencil, count: int) -> Exponents:
    """Collective."""
    comm, layout = structure.layout.comm, structure.layout
    ports = {
        x: replace(getattr(structure, x), parts=0 * getattr(structure, x).parts) for x in ("B", "Ct", "Vt")
    }
    projection, last = CoupledProjection(replace(structure, **ports), pencil), None
    for _ in range(_MOST_BASES):
        small = projection.grow(count + pencil.negative + pencil.rigid)
        highest = np.inf if projection.complete else 1.001 * np.sqrt(pencil.eigenvalues[projection.count - 1])
        values, doubts = on_root(comm, _rightmost, small, projection.loose_exponents, count, highest)
        if projection.complete:
            break
        aliases = small.omega * np.array([0, 1j, -1j]) * bool(small.A.harmonics)
        moves = np.abs(values) if last is None else distances_to(values, np.add.outer(last, aliases).ravel())
        last, doubts = values, doubts + moves
        settled = (moves <= _SETTLED * (np.abs(values) + np.sqrt(pencil.floor))).all()
        if (settled and projection.covers_resonances) or not projection.can_grow:
            break
    rayleigh = rayleigh_of(structure) or structure.rayleigh
    # Damping in proportion to K makes each higher mode decay faster, up to the rate 1 / β of the overdamped ones.
    ordered = (rayleigh[0] + rayleigh[1] * highest**2) / 2 >= -values[-1].real * (1 - 1e-6)
    if not projection.complete and not (ordered and -values[-1].real * rayleigh[1] < 1):
        warn(f"these are the rightmost of the lowest {projection.count} of {layout.n:,} modes", comm)
    if 0 in projection.loose_exponents:
        warn(
            "rigid-body modes do not decay, but do no harm to a norm or a reduction if no port sees them",
            comm,
        )
    if _loses_energy(structure, pencil):
        return Exponents(values, doubts, True, "proved", projection, small, highest)
    stable = bool(
        (values.real < -doubts * projection.complete).all() and values[0].real < -1e-12 * abs(values[0])
    )
    return Exponents(
        values,
        doubts,
        stable,
        ("proved" if projection.complete else "estimated") if stable else None,
        projection,
        small,
        highest,
    )
