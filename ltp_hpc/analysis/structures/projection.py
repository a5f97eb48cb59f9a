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

    def port_sizes(self) -> list[float]:
        return [float(np.linalg.norm(X)) for X in self.lifts(self.parts_on(self.pencil.modes.vectors))]
