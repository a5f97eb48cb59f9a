"""The PETSc operators of a distributed system. Each is a context manager that frees them."""

from __future__ import annotations

import numpy as np

from ltp_hpc.linalg.layout import Array
from ltp_hpc.linalg.solvers.harmonic import HarmonicPencil
from ltp_hpc.linalg.solvers.ksp import SolverStatistics
from ltp_hpc.linalg.solvers.pencil import SparsePencil
from ltp_hpc.linalg.solvers.planning import Use
from ltp_hpc.systems.deflation import ConfinedPencil, DeflatedPencil
from ltp_hpc.systems.sparse import Port, SparseSystem


def mean_pencil(
    system: SparseSystem,
    solver: str = "auto",
    width: int = 1,
    statistics: SolverStatistics | None = None,
    use: Use = "solves",
) -> SparsePencil:
    """(A, E), with the mean of A if it is periodic."""
    A, E = system.A.mean, system.E
    deflation = None if system.A.harmonics else system.deflation
    pencil = (DeflatedPencil if deflation else SparsePencil)(
        system.layout,
        A,
        E,
        solver=solver,
        grid=system.grid,
        width=width,
        statistics=statistics,
        use=use,
        paired=bool(system.pairs),
    )
    return pencil.deflate(deflation) if deflation and isinstance(pencil, DeflatedPencil) else pencil


def harmonic_pencil(system: SparseSystem, mean: SparsePencil, solver: str) -> HarmonicPencil:
    terms = dict(zip(system.A.basis.terms[1:], system.A.parts[1:], strict=True))
    if system.deflation is None:
        return HarmonicPencil(mean, terms, system.omega, solver)
    pencil = ConfinedPencil(mean, terms, system.omega, solver)
    pencil.deflation = system.deflation
    return pencil


def harmonic_start(port: Port) -> Array:
    """The columns of a port as a tall block of the harmonic pencil."""
    lift = port.local().lift().reshape(port.layout.local, 2 * port.harmonics + 1, port.width)
    return np.asfortranarray(lift.transpose(1, 0, 2).reshape(-1, port.width))
