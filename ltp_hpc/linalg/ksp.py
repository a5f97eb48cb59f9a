"""Checked KSP solves, their statistics, and GMRES for operators that are Python functions."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from petsc4py import PETSc

from ltp_hpc.errors import NumericalError
from ltp_hpc.linalg.layout import Array
from ltp_hpc.linalg.parallel import Comm
from ltp_hpc.linalg.petsc import IS_COMPLEX, Resource, error_text, reason_name

Map = Callable[[Array], Array]


class SolveFailure(NumericalError):
    """One solver failed, on every rank. A stronger one may still succeed."""


@dataclass
class SolverStatistics:
    """The full-order work: the last solver used, and how many set-ups, solves and Krylov iterations."""

    ksp: str = "none"
    pc: str = "none"
    setups: int = 0
    solves: int = 0
    iterations: int = 0


def checked_solve(ksp: PETSc.KSP, rhs: PETSc.Vec, solution: PETSc.Vec) -> int:
    """Solve, and return the number of iterations."""
    try:
        ksp.solve(rhs, solution)
    except PETSc.Error as error:
        raise SolveFailure(f"KSP {ksp.getType()} failed: {error_text(error)}") from error
    if (reason := ksp.getConvergedReason()) <= 0:
        raise SolveFailure(
            f"KSP {ksp.getType()} stopped with {reason_name(PETSc.KSP.ConvergedReason, reason)} "
            f"after {ksp.getIterationNumber()} iterations"
        )
    return ksp.getIterationNumber()


class _Shell:
    """A function of flat arrays as the context of a Python Mat or PC. Real PETSc sees complex as pairs."""

    def __init__(self, function: Map, is_complex: bool) -> None:
        self.function, self.is_complex = function, is_complex

    def mult(self, _: Any, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array[:] = _to_petsc(self.function(_from_petsc(x, self.is_complex)), self.is_complex)

    apply = mult


def _from_petsc(vector: PETSc.Vec, is_complex: bool) -> Array:
    return vector.array_r.view(complex) if is_complex else vector.array_r.real


def _to_petsc(values: Array, is_complex: bool) -> Array:
    return np.ascontiguousarray(values, complex).view(float) if is_complex and not IS_COMPLEX else values


def shell_matrix(function: Map, local_size: int, comm: Comm, is_complex: bool = False) -> PETSc.Mat:
    """A PETSc matrix whose product is `function`, which maps this rank's entries as a flat array."""
    size = (local_size * (2 if is_complex and not IS_COMPLEX else 1), PETSc.DECIDE)
    matrix = PETSc.Mat().createPython((size, size), _Shell(function, is_complex), comm=comm)
    matrix.setUp()
    return matrix


class ShellSolver(Resource):
    """Left-preconditioned GMRES, so that its tolerance is on the error. The functions map flat arrays.

    With `is_complex`, both need only be linear over the reals on real PETSc.
    """

    def __init__(
        self,
        apply: Map,
        precondition: Map,
        local_size: int,
        comm: Comm,
        prefix: str,
        is_complex: bool = False,
    ) -> None:
        super().__init__()
        self._is_complex = is_complex
        matrix = self.own(shell_matrix(apply, local_size, comm, is_complex))
        self._solution, self._rhs = map(self.own, matrix.createVecs())
        self.ksp = self.own(PETSc.KSP().create(comm))
        self.ksp.setOptionsPrefix(prefix)
        self.ksp.setOperators(matrix)
        self.ksp.setType("gmres")
        self.ksp.setTolerances(max_it=400, atol=0.0)
        self.ksp.getPC().setType("python")
        self.ksp.getPC().setPythonContext(_Shell(precondition, is_complex))
        self.ksp.setFromOptions()

    def solve(self, rhs: Array, rtol: float, guess: Array | None = None) -> tuple[Array, int]:
        """The solution, in the shape of `rhs` read in Fortran order, and the number of iterations."""
        self._rhs.array[:] = _to_petsc(rhs.ravel(order="F"), self._is_complex)
        self.ksp.setInitialGuessNonzero(guess is not None)
        if guess is not None:
            self._solution.array[:] = _to_petsc(guess.ravel(order="F"), self._is_complex)
        self.ksp.setTolerances(rtol=rtol)
        iterations = checked_solve(self.ksp, self._rhs, self._solution)
        return _from_petsc(self._solution, self._is_complex).reshape(rhs.shape, order="F").copy(
            "F"
        ), iterations
