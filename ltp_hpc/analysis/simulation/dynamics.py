"""A system as a time stepper sees it: products, and solves with sE - A(t), in NumPy or distributed."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, TypeAlias, TypeVar

import numpy as np
import scipy.linalg as la

from ltp_hpc.errors import NumericalError
from ltp_hpc.linalg.layout import Array, Layout
from ltp_hpc.linalg.parallel import on_root
from ltp_hpc.linalg.petsc import Operator, Resource, SolveFailure
from ltp_hpc.linalg.schur import Schur
from ltp_hpc.linalg.solvers.ksp import ShellSolver, SolverStatistics
from ltp_hpc.linalg.solvers.pencil import RTOL, DensePencil, SparsePencil
from ltp_hpc.linalg.solvers.planning import Use, check_solver
from ltp_hpc.linalg.solvers.separable import ROUGH_CONDITION, SeparableSolver
from ltp_hpc.systems.dense import DenseSystem
from ltp_hpc.systems.operators import mean_pencil
from ltp_hpc.systems.sparse import SparseSystem
from ltp_hpc.systems.system import LTPSystem

PREFIX = "ltp_step_"
_CACHED_ENTRIES = 20_000_000  # in the dense factorisations of one period
_MOST_ITERATIONS = 90  # beyond this, a solver for the frozen matrix is the cheaper way
_SOLVE_SECONDS, _TERM_SECONDS = 1e-3, 4e-5  # of Python
T = TypeVar("T")


class DenseDynamics:
    """A small system on one rank. It keeps its factorisations, which recur if the step divides the period."""

    batch = 256  # steps whose B and C are worth evaluating together

    def __init__(self, system: DenseSystem) -> None:
        self.system, self.layout = system, Layout.serial(system.n)
        self._factors: dict[tuple[float, float], tuple[Array, Array, Array]] = {}
        self._frozen: DensePencil | None = None
        self.port_harmonics = system.B.harmonics, system.C.harmonics
        links = system.A.coefficients.any(axis=0) & ~np.eye(system.n, dtype=bool)
        # The other states, such as a field's, need only a division.
        coupled = links.any(axis=0) | links.any(axis=1)
        self.coupled = slice(None) if coupled.mean() > 0.5 else np.union1d(np.flatnonzero(coupled), [0])

    def ports(self, t: float) -> tuple[Array, Array]:
        """B(t) and C(t)ᵀ."""
        return self.system.B(t), self.system.C(t).T

    def forcing(self, times: Array, inputs: Array) -> Array:
        """B(t) u, a column for each time."""
        return self.system.B.applied(times, inputs.T)

    def outputs(self, times: Array, states: Array) -> Array:
        """C(t) x, a row for each time."""
        return self.system.C.applied(times, states).T

    def apply_E(self, block: Array) -> Array:
        return block

    def apply_A(self, t: float, block: Array) -> Array:
        return self.system.A(t) @ block

    def projected(self, V: Array) -> DenseSystem:
        """VᵀA(t)V, VᵀB(t) and C(t)V."""
        return self.system.projected(V, V)

    def frozen(self, t: float) -> DensePencil:
        if self._frozen is None or self.system.A.harmonics:
            self._frozen = DensePencil(Schur(self.system.A(t)))
        return self._frozen

    def solve(self, t: float, shift: float, rhs: Array, guess: Array) -> Array:
        """(shift I - A(t))⁻¹ rhs."""
        A, n = self.system.A, self.layout.n
        key = shift, round(t / A.period * 1e11) % 10**11 if A.harmonics and A.period else 0
        factors = self._factors.get(key)
        if factors is None:
            matrix = shift * np.eye(n) - A(t)
            lu, pivots, singular = la.lapack.dgetrf(matrix[self.coupled][:, self.coupled])
            diagonal = matrix.diagonal().copy()
            diagonal[self.coupled] = 1.0
            if singular or not diagonal.all():
                raise NumericalError(f"the step's matrix is singular at t = {t:.6g}: take a shorter step")
            factors = lu, pivots, diagonal[:, None]
            if len(self._factors) * (n * n + 100) < _CACHED_ENTRIES:
                self._factors[key] = factors
        solution = rhs / factors[2]
        solution[self.coupled] = la.lapack.dgetrs(*factors[:2], rhs[self.coupled])[0]
        return solution


class SparseDynamics(Resource):
    """A distributed system. `width` is the number of right-hand sides that its pencils should expect."""

    batch = 1

    def __init__(
        self,
        system: SparseSystem,
        solver: str = "auto",
        width: int = 1,
        statistics: SolverStatistics | None = None,
    ) -> None:
        super().__init__()
        self.system, self.layout, self._solver, self._width = system, system.layout, solver, width
        use: Use = "preconditioner" if system.A.harmonics else "solves"
        self.mean = self.own(mean_pencil(system, solver, width, statistics, use))
        self.statistics = self.mean.statistics
        self.varying = [self.own(Operator(X, self.layout)) for X in system.A.parts[1:]]
        self.terms = [self.mean.apply_A, *self.varying]
        self.apply_E = self.mean.apply_E
        self._frozen = self.own(Resource())
        self._stages: dict[float, StageSolver] = {}
        self.port_harmonics = system.B.harmonics, system.Ct.harmonics

    def ports(self, t: float) -> tuple[Array, Array]:
        return self.system.B(t), self.system.Ct(t)

    def forcing(self, times: Array, inputs: Array) -> Array:
        return np.column_stack([self.system.B(t) @ u for t, u in zip(times, inputs, strict=True)])

    def outputs(self, times: Array, states: Array) -> Array:
        return self.layout.sum([x @ self.system.Ct(t) for t, x in zip(times, states.T, strict=True)])

    def weights(self, times: Sequence[float]) -> Array:
        """The weight of each term of A (rows) at each time (columns)."""
        return np.column_stack([self.system.A.basis.weights(self.system.omega * t) for t in times])

    def apply_A(self, t: float, block: Array) -> Array:
        return sum(w * term(block) for w, term in zip(self.weights([t])[:, 0], self.terms, strict=True))

    def projected(self, V: Array) -> DenseSystem:
        system, parts = self.system, np.array([self.layout.inner(V, term(V)) for term in self.terms])
        return DenseSystem(
            system.A.basis.expand(parts, system.period), system.B.project(V), system.Ct.project(V).T
        )

    def frozen(self, t: float) -> SparsePencil:
        """The pencil (A(t), E), which lasts until the next call."""
        system = self.system
        if not system.A.harmonics:
            return self.mean
        self._frozen.destroy()
        now = replace(system, A=replace(system.A, parts=(system.A(t),)))
        return self._frozen.own(mean_pencil(now, self._solver, self._width, self.statistics))

    def diagonalised(self, t: float) -> SeparableSolver | None:
        """A rough solver for A(t), where fast diagonalisation gives one for next to nothing."""
        system = self.system
        if not (self.mean.separable and system.grid):
            return None
        return SeparableSolver.of(
            system.A(t), system.E, self.layout, system.grid, self.statistics, ROUGH_CONDITION
        )

    def solve(self, t: float, shift: float, rhs: Array, guess: Array) -> Array:
        """(shift E - A(t))⁻¹ rhs, for one column."""
        if not self.system.A.harmonics:
            return self.mean.solve(shift, rhs)
        if shift not in self._stages:
            self._stages[shift] = self.own(StageSolver(self, np.array([[shift]])))
        return self._stages[shift].solve([t], rhs, guess)


class StageSolver(Resource):
    """Solves Σ_j coupling[i, j] E x_j - A(t_i) x_i = rhs_i for the stages x_i of an implicit step.

    GMRES is preconditioned by the same equations with the mean of A, and with `offset` added to the
    diagonal, which split into shifted solves. Where that fails, A frozen within the step takes its place.
    """

    def __init__(self, dynamics: SparseDynamics, coupling: Array, offset: float = 0.0) -> None:
        super().__init__()
        self.dynamics, self.coupling, layout = dynamics, coupling, dynamics.layout
        shifts, vectors = on_root(layout.comm, np.linalg.eig, coupling)
        upper = shifts.imag >= 0  # a conjugate pair needs one solve
        self._shifts = [complex(s) + offset if s.imag else float(s.real) + offset for s in shifts[upper]]
        self._offset, self._exact = offset, list[Any]()
        # As real matrices, with the real and the imaginary part of each column side by side.
        self._split = np.array(np.linalg.inv(vectors)[upper].T, complex, order="C").view(float)
        self._join = np.array(
            vectors[:, upper].conj() * np.where(shifts[upper].imag, 2, 1), complex, order="C"
        ).view(float)
        self._shape = layout.local, len(coupling)
        varying = sum(term.sizes() for term in dynamics.varying)
        sizes = np.concatenate([dynamics.mean.sizes(rate) + varying for rate in np.abs(coupling).sum(axis=1)])
        self._gmres = self.own(
            ShellSolver(
                self._apply, self._precondition, sizes, layout.comm, PREFIX, flexible=len(coupling) > 1
            )
        )
        self._pencil, self._weights = dynamics.mean, np.zeros(0)
        self._mean_serves = self._prepare(dynamics.mean)

    def _prepare(self, pencil: SparsePencil) -> bool:
        """Set the preconditioner up outside GMRES, so that no error has to unwind through PETSc."""
        self._pencil, self._exact = pencil, []
        pencil.release()
        pencil.expect(self._shifts, len(self._shifts))
        try:
            self._precondition(np.ones(self._shape).ravel())
        except SolveFailure:
            return False
        return True

    def _apply(self, flat: Array) -> Array:
        stages, mean = flat.reshape(self._shape, order="F"), self.dynamics.mean
        mean.statistics.seconds += _TERM_SECONDS * len(self._weights)
        mean.statistics.seconds += len(self._exact) * (_SOLVE_SECONDS / 5 + mean.plan.solve_seconds)
        result = (self.coupling @ self.dynamics.apply_E(stages).T).T
        for term, weights in zip(self.dynamics.terms, self._weights, strict=True):
            product = term(stages)
            result -= (
                product if term is self.dynamics.terms[0] else np.multiply(product, weights, out=product)
            )
        return result.ravel(order="F")

    def _precondition(self, flat: Array) -> Array:
        parts = (flat.reshape(self._shape, order="F") @ self._split).view(complex).T
        for j, shift in enumerate(self._shifts):
            rhs = (parts[j] if shift.imag else parts[j].real)[:, None]
            found = self._exact[j].solve(rhs, False) if self._exact else self._pencil.precondition(shift, rhs)
            parts[j] = found[:, 0]
        return (self._join @ parts.T.view(float).T).ravel()

    def follow(self, t: float) -> bool:
        """Precondition by A(t) from now on, if that is as cheap as its mean. Return whether it is."""
        self._exact = []
        if self._mean_serves and (solver := self.dynamics.diagonalised(t)):
            with suppress(SolveFailure):
                self._exact = solver.set_up([shift - self._offset for shift in self._shifts], False, 1)
        return bool(self._exact)

    def solve(self, times: Sequence[float], rhs: Array, guess: Array | None, rtol: float = RTOL) -> Array:
        self._weights = self.dynamics.weights(times)
        self.dynamics.statistics.seconds += _SOLVE_SECONDS
        if self._mean_serves:
            try:
                stages, iterations = self._gmres.solve(rhs, rtol, guess)
            except SolveFailure:
                self._mean_serves = False
            else:
                self._mean_serves = iterations <= _MOST_ITERATIONS * len(times)
                return stages
        frozen = self.dynamics.frozen(times[len(times) // 2])
        if len(times) == 1:
            return frozen.solve(self.coupling.item(), rhs, rtol=rtol)
        if not self._prepare(frozen):
            raise SolveFailure(f"the step's matrix could not be set up at t = {times[0]:.6g}")
        return self._gmres.solve(rhs, rtol, guess)[0]


Dynamics: TypeAlias = DenseDynamics | SparseDynamics


def with_dynamics(system: LTPSystem, solver: str, work: Callable[..., T], *args: Any, width: int = 1) -> T:
    """`work(dynamics, *args)`: on all ranks for a distributed system, and on rank 0 for all for a small one."""
    check_solver(solver)
    data = system.data
    if isinstance(data, DenseSystem):
        return on_root(system.comm, lambda: work(DenseDynamics(data), *args))
    with SparseDynamics(data, solver, width) as dynamics:
        return work(dynamics, *args)
