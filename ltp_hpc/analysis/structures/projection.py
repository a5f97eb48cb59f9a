"""What the two ways of projecting a structure share."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ltp_hpc.linalg.eigen.symmetric import SymmetricPencil
from ltp_hpc.linalg.layout import Array
from ltp_hpc.systems.dense import DenseSystem
from ltp_hpc.systems.periodic import PeriodicMatrix
from ltp_hpc.systems.structure import Structure

NO_MASS = 1e-15  # of the largest θ


_MASS_ROUNDING = 4 * np.finfo(float).eps  # of the largest θ
_MOST_LOST = 1e-7  # of the norm


class Unsuited(Exception):
    """The modes cannot give this model's response."""


class Lack(NamedTuple):
    """How far a small system is from the structure, and how far its norm."""

    distance: float
    norm: float
    guarantee: str


class Projection:
    """Every call is collective."""

    def __init__(self, structure: Structure, pencil: SymmetricPencil) -> None:
        self.structure, self.pencil, self.layout = structure, pencil, structure.layout
        self.ports = structure.B, structure.Ct, structure.Vt
        self.like = DenseSystem.zero(structure.B.width, structure.Ct.width, structure.period)

    def parts_on(self, vectors: Array) -> list[Array]:
        """The products of vectors with the parts of B, C and Cv, a row for each vector."""
        return [self.layout.inner(port.parts, vectors).T for port in self.ports]

    def lifts(self, parts: list[Array]) -> list[Array]:
        return [port.expand(rows).lift() for port, rows in zip(self.ports, parts, strict=True)]

    def system(self, A: PeriodicMatrix, B: Array, Ct: Array) -> DenseSystem:
        """From the lifts of its ports."""
        into, out_of = (
            PeriodicMatrix.from_lift(X, port.width, port.period)
            for X, port in zip((B, Ct), self.ports, strict=False)
        )
        return DenseSystem(A, into, out_of.T)

    def lost_in_masses(self, inverses: Array, dampers: Array, alpha: float, lifts: list[Array]) -> float:
        """The share of the norm by which the rounding of these modal masses moves it. Raises if that is much.

        `dampers` leave out α M. A very light unknown has a fast mode, whose mass drowns beside that of the lowest.
        """
        rounding = _MASS_ROUNDING * inverses.max(initial=0.0)
        real = (inverses > NO_MASS * inverses.max(initial=0.0)) | (self.pencil.count == self.layout.n)
        masses = np.maximum(inverses, 1e-3 * rounding)[real]
        dampers, (B, C, V) = (
            np.abs(dampers[real]) + alpha * masses,
            ((X[real] ** 2).sum(axis=1) for X in lifts),
        )
        weights = B / np.where(dampers, dampers, np.inf)
        total = weights @ (C + V / masses)
        lost = (
            weights
            * (alpha * C / np.where(dampers, dampers, 1.0) + V / masses**2)
            @ np.minimum(masses, rounding)
        )
        if lost > _MOST_LOST * total:
            raise Unsuited
        return float(lost / total) if total else 0.0

    def port_sizes(self) -> list[float]:
        return [float(np.linalg.norm(X)) for X in self.lifts(self.parts_on(self.pencil.modes.vectors))]
