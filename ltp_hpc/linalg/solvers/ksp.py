"""Krylov solves that are accepted on their true residual, and GMRES for operators that are Python functions."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
from petsc4py import PETSc

from ltp_hpc.errors import OutOfPatience
from ltp_hpc.linalg.layout import Array
from ltp_hpc.linalg.parallel import Comm
from ltp_hpc.linalg.petsc import IS_COMPLEX, Resource, SolveFailure, failing_together, reason_name

Map = Callable[[Array], Array]
ROUNDING = 8 * np.finfo(float).eps  # times |M||x|: a residual this small cannot be told from zero
_PASSES = 6
_TIGHTEST_PASS = 1e-10  # a Krylov method's own residual may stall below this; a new pass starts afresh


@dataclass
class SolverStatistics:
    """The full-order work: the last solver used, and how many set-ups, solves and Krylov iterations.

    `seconds` is what that work should have taken. It is not from a clock, so that choices by it repeat.
    It may run up to `patience`.
    """

    ksp: str = "none"
    pc: str = "none"
    setups: int = 0
    solves: int = 0
    iterations: int = 0
    seconds: float = field(default=0.0, repr=False, compare=False)
    patience: float = field(default=np.inf, repr=False, compare=False)

    def reported(self) -> dict[str, Any]:
        return {each.name: getattr(self, each.name) for each in fields(self) if each.repr}

    def allow(self, seconds: float) -> None:
        self.patience = self.seconds + seconds

    def check_patience(self) -> None:
        if self.seconds >= self.patience:
            raise OutOfPatience("the sparse route is slow on this model")


class CheckedKSP(Resource):
    """A KSP whose own verdict is not trusted: it solves again for b - M x until that is small.

    `sizes` are the sums Σ_j |m_ij| of this rank's rows, which say how small rounding lets it become.
    """

    def __init__(self, matrix: PETSc.Mat, sizes: Array, comm: Comm, prefix: str) -> None:
        super().__init__()
        self._matrix, self.sizes, self._comm = matrix, sizes, comm
        self.ksp = self.own(PETSc.KSP().create(comm))
        self.ksp.setOptionsPrefix(prefix)
        self.ksp.setOperators(matrix)
        self.ksp.setTolerances(atol=0.0)

    def solve(self, rhs: PETSc.Vec, solution: PETSc.Vec, rtol: float, from_guess: bool = False) -> int:
        """Solve to ‖b - M x‖ ≤ rtol ‖b‖, or to rounding error, and return the number of iterations."""
        with Resource() as scope:
            residual, correction = scope.own(rhs.copy()), scope.own(rhs.duplicate())
            size = whole = rhs.norm()
            if from_guess and whole:
                size = self._residual(rhs, solution, residual)
            else:
                solution.set(0.0)
            iterations, last, reason = 0, np.inf, 1
            for passes in range(_PASSES + 1):
                if size <= rtol * whole or ((passes or from_guess) and size <= self._noise(solution)):
                    return iterations
                if reason <= 0 or not size < last / 2 or passes == _PASSES:
                    break
                self.ksp.setTolerances(rtol=max(0.9 * rtol * whole / size, _TIGHTEST_PASS))
                with failing_together(self._comm, f"KSP {self.ksp.getType()} failed"):
                    self.ksp.solve(residual, correction)
                solution.axpy(1.0, correction)
                iterations, reason = iterations + self.ksp.getIterationNumber(), self.ksp.getConvergedReason()
                last, size = size, self._residual(rhs, solution, residual)
        raise SolveFailure(
            f"KSP {self.ksp.getType()} stopped with {reason_name(PETSc.KSP.ConvergedReason, reason)} after "
            f"{iterations} iterations, and left a relative residual of {size / whole:.1e}"
        )

    def _residual(self, rhs: PETSc.Vec, solution: PETSc.Vec, residual: PETSc.Vec) -> float:
        self._matrix.mult(solution, residual)
        residual.aypx(-1.0, rhs)
        return residual.norm()

    def _noise(self, solution: PETSc.Vec) -> float:
        with np.errstate(over="ignore", invalid="ignore"):
            square = self._comm.allreduce(float(np.linalg.norm(self.sizes * solution.array_r)) ** 2)
        return ROUNDING * np.sqrt(square) if np.isfinite(square) else 0.0


class _Shell:
    """A function of flat arrays as the context of a Python Mat or PC. Real PETSc sees complex as pairs."""

    def __init__(self, function: Map, is_complex: bool) -> None:
        self.function, self.is_complex = function, is_complex

    def mult(self, owner: Any, x: PETSc.Vec, y: PETSc.Vec) -> None:
        # A traceback can keep this frame, and with it a reference that PETSc would drop after Python has ended.
        owner.destroy()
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
    """Right-preconditioned GMRES. The functions map flat arrays; `sizes` are those of `CheckedKSP`.

    With `is_complex`, both need only be linear over the reals on real PETSc. `flexible` saves one application of the
    preconditioner in each solve, for twice the memory.
    """

    def __init__(
        self,
        apply: Map,
        precondition: Map,
        sizes: Array,
        comm: Comm,
        prefix: str,
        is_complex: bool = False,
        most_iterations: int = 400,
        flexible: bool = False,
    ) -> None:
        super().__init__()
        self._is_complex, self._comm = is_complex, comm
        matrix = self.own(shell_matrix(apply, len(sizes), comm, is_complex))
        self._solution, self._rhs = map(self.own, matrix.createVecs())
        sizes = np.repeat(sizes, 2) if is_complex and not IS_COMPLEX else sizes
        self._checked = self.own(CheckedKSP(matrix, sizes, comm, prefix))
        self.ksp = self._checked.ksp
        self.ksp.setType("fgmres" if flexible else "gmres")
        self.ksp.setPCSide(PETSc.PC.Side.RIGHT)
        self.ksp.setTolerances(max_it=most_iterations)
        pc = self.own(self.ksp.getPC())
        pc.setType("python")
        pc.setPythonContext(_Shell(precondition, is_complex))
        self.ksp.setFromOptions()

    def solve(self, rhs: Array, rtol: float, guess: Array | None = None) -> tuple[Array, int]:
        """The solution, in the shape of `rhs` read in Fortran order, and the number of iterations."""
        self._rhs.array[:] = _to_petsc(rhs.ravel(order="F"), self._is_complex)
        if guess is not None:
            self._solution.array[:] = _to_petsc(guess.ravel(order="F"), self._is_complex)
        iterations = self._checked.solve(self._rhs, self._solution, rtol, guess is not None)
        return self._found(rhs), iterations

    def solve_once(self, rhs: Array, rtol: float) -> tuple[Array, int]:
        """The same on the KSP's own word, for a caller that checks the residual itself."""
        self._rhs.array[:] = _to_petsc(rhs.ravel(order="F"), self._is_complex)
        self.ksp.setTolerances(rtol=rtol)
        with failing_together(self._comm, f"KSP {self.ksp.getType()} failed"):
            self.ksp.solve(self._rhs, self._solution)
        if (reason := self.ksp.getConvergedReason()) <= 0:
            raise SolveFailure(
                f"KSP {self.ksp.getType()} stopped with {reason_name(PETSc.KSP.ConvergedReason, reason)}"
            )
        return self._found(rhs), self.ksp.getIterationNumber()

    def _found(self, rhs: Array) -> Array:
        return _from_petsc(self._solution, self._is_complex).reshape(rhs.shape, order="F").copy("F")
