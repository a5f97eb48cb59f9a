"""The pencil (A, E) as the algorithms see it: two products and a shifted solve."""

from __future__ import annotations

from collections.abc import Generator, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Protocol

import numpy as np
import scipy.linalg as la
from petsc4py import PETSc

from ltp_hpc.errors import NumericalError
from ltp_hpc.linalg.grid import TensorGrid
from ltp_hpc.linalg.layout import CACHED, Array, Layout, Matrix
from ltp_hpc.linalg.memory import copies_that_fit, ranks_with_room, require_memory
from ltp_hpc.linalg.parallel import on_root
from ltp_hpc.linalg.petsc import Operator, Resource, SolveFailure, diagonal_of, identity_rows
from ltp_hpc.linalg.schur import Schur, triangular_sylvester
from ltp_hpc.linalg.solvers.direct import DirectSolver, parallel_solvers
from ltp_hpc.linalg.solvers.iterative import IterativeSolver
from ltp_hpc.linalg.solvers.ksp import ROUNDING, SolverStatistics
from ltp_hpc.linalg.solvers.paired import halved
from ltp_hpc.linalg.solvers.planning import Plan, Use, plan_solves
from ltp_hpc.linalg.solvers.separable import SeparableSolve, SeparableSolver
from ltp_hpc.progress import warn

RTOL = 1e-11
ROUGH = 1e-2  # a solve this loose is only an estimate
_MOST_CACHED, _MOST_HOLDERS = 32, 64
_NARROW = 300  # unknowns in a separator, beyond which multifrontal solvers are the faster
_CACHE_SHARE = 0.3  # of the memory
_STEP_SECONDS, _CALL_SECONDS = 2e-3, 2e-4  # of Python: around a solve, and around a preconditioner
_SOLVER_PREFIXES = "ltp_direct_", "ltp_iterative_", "ltp_complex_"
_SEPARABLE = 1e-13  # the residual of a well-conditioned solve, if the matrix is as its first lines say
Solver = SeparableSolver | DirectSolver | IterativeSolver


class Pencil(Protocol):
    """Tall blocks may be real or complex; `transposed` never conjugates."""

    layout: Layout

    def apply_A(self, block: Array, transposed: bool = False) -> Array: ...

    def apply_E(self, block: Array, transposed: bool = False) -> Array: ...

    def solve(self, shift: complex, rhs: Array, transposed: bool = False, rtol: float = RTOL) -> Array:
        """(shift E - A)⁻¹ rhs. It is real if the shift and the right-hand side are."""
        raise NotImplementedError

    def convenient(self, shift: complex) -> complex:
        """A shift that is about as good for ADI as this one, and cheaper to solve with."""
        return shift

    def sketch(self, column: Array) -> Array:
        """As much of a column as matters for the choice of a shift."""
        return column

    def confined(self, block: Array, transposed: bool, grow: bool = False) -> Array:
        """Loads without their part in any modes that must not be driven. With `grow`, they may get longer."""
        return block


class DensePencil(Pencil):
    """(Q, I) on one rank, solved through the Schur form of Q."""

    def __init__(self, schur: Schur) -> None:
        self.schur, self.layout = schur, Layout.serial(len(schur.Q))

    def apply_A(self, block: Array, transposed: bool = False) -> Array:
        return (self.schur.Q.T if transposed else self.schur.Q) @ block

    def apply_E(self, block: Array, transposed: bool = False) -> Array:
        return block

    def solve(self, shift: complex, rhs: Array, transposed: bool = False, rtol: float = RTOL) -> Array:
        schur = self.schur.transposed if transposed else self.schur
        solution = schur.U @ schur.shifted_solve(shift, (rhs.conj().T @ schur.U).conj().T)
        return solution if shift.imag or np.iscomplexobj(rhs) else solution.real


class SparsePencil(Resource, Pencil):
    """A distributed pencil, from this rank's CSR rows. It keeps the solvers of the shifts last used.

    A solver that fails is replaced by a stronger one, with a warning.
    `width` is the number of right-hand sides to expect. `paired` says that a `PairedFactor` suits it.
    """

    def __init__(
        self,
        layout: Layout,
        A: Matrix,
        E: Matrix | None = None,
        *,
        solver: str = "auto",
        grid: TensorGrid | None = None,
        width: int = 1,
        statistics: SolverStatistics | None = None,
        use: Use = "solves",
        paired: bool = False,
    ) -> None:
        super().__init__()
        self.layout, self.rows, self.mass_rows, self._grid, self._width = layout, A, E, grid, width
        self.statistics = statistics or SolverStatistics()
        self._paired = paired and solver != "iterative"
        if self._paired:
            self.plan = plan_solves(A[1::2][:, ::2], halved(layout), None, "direct", width)
        else:
            self.plan = plan_solves(A, layout, grid, solver, width, use)
        self._cache: dict[tuple[complex, bool], Any] = {}
        self._expected: list[complex] = []
        self._tentative = False
        self._capacity = self._room = 1
        share = 1 / layout.comm.size
        solver_bytes = self.plan.factor_bytes if self.plan.direct else 2.5 * self.plan.matrix_bytes
        needed = 2 * self.plan.matrix_bytes + solver_bytes + 8.0 * layout.n * (4 * width + 6)
        route = "direct" if self.plan.direct else "iterative"
        require_memory(needed * share, f"the {route} solver for {layout.n:,} unknowns", layout.comm)
        self._A = self.own(Operator(A, layout))
        self._E = None if E is None else self.own(Operator(E, layout))
        self.symmetric = False
        self.symmetric = self._A.is_symmetric() and (
            self._E is None
            or (
                self._E.is_symmetric()
                and not layout.any(((diagonal_of(E, layout) <= 0) & (self.mass_sizes() > 0)).any())
            )
        )
        self._ladder = self._solvers(solver == "auto" and use != "small entries")
        self._solver = self.own(next(self._ladder))

    @property
    def separable(self) -> SeparableSolver | None:
        return self._solver if isinstance(self._solver, SeparableSolver) else None

    @property
    def reuse_gain(self) -> float:
        """About how many solves of a typical block a new shift costs."""
        return self._solver.reuse_gain / np.sqrt(self._width)

    def apply_A(self, block: Array, transposed: bool = False) -> Array:
        return self._A(block, transposed and not self.symmetric)

    def apply_E(self, block: Array, transposed: bool = False) -> Array:
        return block if self._E is None else self._E(block, transposed and not self.symmetric)

    def sizes(self, shift: complex, transposed: bool = False) -> Array:
        """About Σ_j |shift e_ij - a_ij| for this rank's rows."""
        return self._A.sizes(transposed and not self.symmetric) + abs(shift) * self.mass_sizes(transposed)

    def mass_sizes(self, transposed: bool = False) -> Array | float:
        return 1.0 if self._E is None else self._E.sizes(transposed and not self.symmetric)

    def dynamic_rows(self, transposed: bool = False) -> Array:
        """1 for each of this rank's rows that is no algebraic equation, and else 0, as a column."""
        return np.broadcast_to(np.sign(self.mass_sizes(transposed)), self.layout.local)[:, None]

    @contextmanager
    def tentatively(self) -> Iterator[None]:
        """In the block, a solver that fails raises `SolveFailure` and is kept."""
        self._tentative = True
        try:
            yield
        finally:
            self._tentative = False

    def defect(self, shift: complex, rhs: Array, solution: Array, transposed: bool = False) -> Array:
        """rhs - (shift E - A) solution."""
        shift = shift if shift.imag else shift.real
        # With the true transposes, so that what passes for symmetric is checked too.
        defect = self._A(solution, transposed)
        stride = CACHED * self.layout.comm.size // self.layout.n + 1
        for columns in (slice(j, j + stride) for j in range(0, rhs.shape[1], stride)):
            X = solution[:, columns]
            defect[:, columns] += rhs[:, columns] - shift * (X if self._E is None else self._E(X, transposed))
        return defect

    def noise(self, shift: complex, solution: Array, transposed: bool = False) -> Array:
        """How large rounding alone would make the defect."""
        return ROUNDING * self.sizes(shift, transposed)[:, None] * solution

    def expect(self, shifts: Sequence[complex] = (), capacity: int = 0) -> None:
        """Name shifts that will be used, so that idle ranks can factor them ahead, and room to keep."""
        self._expected = list(shifts)
        self._capacity = max(self._capacity, min(capacity, self._room))

    def solve(self, shift: complex, rhs: Array, transposed: bool = False, rtol: float = RTOL) -> Array:
        if shift.imag < 0:
            return self.solve(shift.conjugate(), rhs.conj(), transposed, rtol).conj()
        statistics, before = self.statistics, self.statistics.iterations
        statistics.solves += rhs.shape[1]
        while True:
            try:
                solution = self._at(shift, transposed).solve(rhs, transposed, rtol)
                iterations = statistics.iterations - before
                statistics.seconds += _STEP_SECONDS + (iterations + rhs.shape[1]) * self.plan.solve_seconds
                statistics.seconds += iterations * _CALL_SECONDS * bool(shift.imag)
                return solution
            except SolveFailure as failure:
                if self._tentative:
                    raise
                self._escalate(shift, failure)

    def precondition(self, shift: complex, rhs: Array, transposed: bool = False) -> Array:
        """A fixed linear approximation of `solve`: one multigrid cycle, or the factorisation."""
        self.statistics.seconds += _CALL_SECONDS + rhs.shape[1] * self.plan.solve_seconds
        return self._at(shift, transposed).precondition(rhs, transposed)

    def prepare(self, shift: float, transposed: bool = False) -> None:
        """Set up for this shift now, and raise `SolveFailure` if that fails."""
        self._at(shift, transposed)

    def _at(self, shift: complex, transposed: bool) -> Any:
        shift = shift if shift.imag else shift.real
        side = transposed and not self._solver.serves_transpose
        if (shift, side) not in self._cache:
            ahead = [other for other in self._expected if other != shift and (other, side) not in self._cache]
            batch = [shift, *ahead][
                : min(self._solver.batch, self._capacity) if shift in self._expected else 1
            ]
            while len(self._cache) + len(batch) > self._capacity:
                self._cache.pop(next(iter(self._cache))).destroy()
            for other, solve in zip(batch, self._solver.set_up(batch, transposed, self._width), strict=True):
                self._cache[other, side] = solve
                self.statistics.seconds += self.plan.setup_seconds
        self._cache[shift, side] = self._cache.pop((shift, side))  # the most recent goes last
        return self._cache[shift, side]

    def _separable(self) -> tuple[SeparableSolver, Plan] | None:
        """That solver, if it is the cheapest, solves a known problem, and overrides none of the user's options."""
        layout, grid = self.layout, self._grid
        if not grid or any(name.startswith(_SOLVER_PREFIXES) for name in PETSc.Options().getAll()):
            return None
        plan = self.plan.with_transforms(grid, layout.comm.size, self._width)
        solver = plan and SeparableSolver.of(self.rows, self.mass_rows, layout, grid, self.statistics)
        if not (plan and solver):
            return None
        rate = float(layout.max((self.sizes(0.0) / self.mass_sizes()).max(initial=0.0)))
        rhs = layout.random(1) * self.sizes(rate)[:, None]
        defect = SparsePencil.defect(self, rate, rhs, SeparableSolve(solver, rate).solve(rhs, False))
        return (solver, plan) if layout.norm(defect) <= _SEPARABLE * layout.norm(rhs) else None

    def _solvers(self, transforms: bool) -> Generator[Solver, None, None]:
        """The solvers to try, each stronger than the last."""
        plan, layout = self.plan, self.layout
        if transforms and (found := self._separable()):
            self._make_room(16.0 * layout.local, 1)
            separable, self.plan = found
            yield separable
            self.plan = plan
        for fallback in () if plan.direct else (False, True):
            solver = IterativeSolver(
                self._A, self._E, self.symmetric, self._grid, self.sizes, self.statistics, fallback
            )
            self._make_room(2.5 * plan.matrix_bytes / layout.comm.size, 1 if solver.geometric else 8)
            yield solver
        holders, needed, share = self._direct_places()
        if plan.direct:
            require_memory(needed, f"the direct solver for {layout.n:,} unknowns", layout.comm)
        if plan.direct or copies_that_fit(needed + share, layout.comm) > 1:
            self._make_room(2 * share, _MOST_CACHED)
            E = identity_rows(layout) if self.mass_rows is None else self.mass_rows
            yield DirectSolver(
                self.rows,
                E,
                layout,
                self.symmetric,
                holders,
                plan.separator <= _NARROW,
                self.statistics,
                self._paired,
            )

    def _direct_places(self) -> tuple[list[int], float, float]:
        """The ranks that factor alone, if any; this rank's least need of bytes; and its share of one more shift."""
        plan, comm = self.plan, self.layout.comm
        # A and E, the shifted matrix in SciPy and in PETSc, and its factors.
        alone, holders = (4 if comm.size > 1 else 2) * plan.matrix_bytes + plan.factor_bytes, []
        if plan.sequential:
            holders = ranks_with_room(alone / (1 - _CACHE_SHARE), comm)[:_MOST_HOLDERS]
        if not holders and comm.size > 1 and parallel_solvers():
            return [], (2 * plan.matrix_bytes + plan.factor_bytes) / comm.size, plan.factor_bytes / comm.size
        holders = holders or [0]
        copies = max(1, min(self._width // 4, len(holders)))
        holds = comm.rank in holders
        return holders, holds * alone, holds * plan.factor_bytes * copies / len(holders)

    def _make_room(self, bytes_each: float, wanted: int) -> None:
        self._room = max(int(min(_CACHE_SHARE * copies_that_fit(bytes_each, self.layout.comm), 1000)), 1)
        self._capacity = min(wanted, self._room)

    def _escalate(self, shift: complex, failure: SolveFailure) -> None:
        self.release()
        stronger = next(self._ladder, None)
        if stronger is None:
            raise NumericalError(f"the solve at the shift {shift:.6g} failed: {failure}") from failure
        name = "a direct solver" if isinstance(stronger, DirectSolver) else "GMRES with additive Schwarz"
        name = "multigrid" if isinstance(stronger, IterativeSolver) and self.separable else name
        warn(f"{failure} at the shift {shift:.6g}: going on with {name}", self.layout.comm)
        self._solver = self.own(stronger)

    def release(self) -> None:
        """Free the solvers kept so far."""
        while self._cache:
            self._cache.popitem()[1].destroy()

    def destroy(self) -> None:
        self.release()
        self._ladder.close()
        vars(self).pop("_solver", None)  # it refers back to this
        super().destroy()


def solve_sylvester(pencil: Pencil, small: Schur, rhs: Array, transposed: bool = False) -> Array:
    """The real X with A X + E X Qᵀ + rhs = 0, for the Q of `small`: one solve at -λ for each real pole or pair."""
    if isinstance(pencil, DensePencil):
        large = pencil.schur.transposed if transposed else pencil.schur
        # Complex matrices are viewed as real ones of twice the width, which halves the work.
        U = np.ascontiguousarray(large.U).view(float)
        X = triangular_sylvester(large.T, small.T, -(rhs.T @ U).view(complex).conj().T @ small.U)
        return U @ (small.U.conj() @ X.T).conj().view(float).T
    T, U = on_root(pencil.layout.comm, la.schur, small.Q)
    X = np.asfortranarray(rhs @ U)
    stop = len(T)
    while stop:
        block = slice(stop - (2 if stop > 1 and T[stop - 1, stop - 2] else 1), stop)
        known = X[:, block] + pencil.apply_E(X[:, stop:] @ T[block, stop:].T, transposed)
        if known.shape[1] == 1:
            X[:, block] = pencil.solve(-T[stop - 1, stop - 1], known, transposed)
        else:
            poles, vectors = on_root(pencil.layout.comm, np.linalg.eig, T[block, block].T)
            vector = vectors[:, :1]
            solution = pencil.solve(-poles[0], known @ vector, transposed)
            X[:, block] = np.hstack([solution.real, solution.imag]) @ la.inv(
                np.hstack([vector.real, vector.imag])
            )
        stop = block.start
    return X @ U.T
