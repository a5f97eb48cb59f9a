"""Solves with the harmonic pencil of a periodic state matrix, with as many harmonics as each needs."""

from __future__ import annotations

import numpy as np

from ltp_hpc.errors import NumericalError
from ltp_hpc.linalg.layout import Array, Matrix
from ltp_hpc.linalg.memory import require_memory
from ltp_hpc.linalg.petsc import Resource, SolveFailure
from ltp_hpc.linalg.solvers.hill import HillOperator, orders, resized
from ltp_hpc.linalg.solvers.ksp import ShellSolver
from ltp_hpc.linalg.solvers.pencil import ROUGH, RTOL, Pencil, SparsePencil
from ltp_hpc.linalg.solvers.planning import factor_seconds
from ltp_hpc.progress import warn

PREFIX = "ltp_harmonic_"
_MOST_HARMONICS = 2048
_SHIFT_RATIO = 2.0  # between the real shifts whose solvers precondition the harmonics
_PASS = 1e-3  # of the residual: what one pass of GMRES leaves, before harmonics are added
_MOST_ITERATIONS, _MOST_STALLS = 400, 4
_ITERATION_SECONDS, _TERM_SECONDS = 4e-4, 2e-4  # of Python, beside the mean's solves


class HarmonicPencil(HillOperator, Pencil):
    """A solve adds harmonics until what spills beyond them is within its tolerance.

    It is GMRES, preconditioned by the mean, until that costs more than factorising the whole operator would.
    """

    def __init__(
        self, mean: SparsePencil, terms: dict[int, Matrix], omega: float, solver: str = "auto"
    ) -> None:
        super().__init__(mean, terms, omega)
        self.direct, self._named = solver == "direct", solver
        self._margin = self.reach  # by which a solution has more harmonics than its right-hand side
        self._checked_blocks = 0
        self._last: tuple[Array, Array, tuple[Array, ...]] | None = None
        self._whole = self.own(Resource())
        self._assembled: tuple[int, SparsePencil] | None = None
        mean.expect(capacity=12)

    @property
    def reuse_gain(self) -> float:
        return 3.0 if self.direct else 0.0

    def convenient(self, shift: complex) -> complex:
        """A shift as good as this one. The mean is an exact preconditioner for those that it has solvers for."""
        return (
            shift
            if shift.imag or self.direct or self.mean.separable
            else float(_SHIFT_RATIO ** _level(shift.real))
        )

    def sketch(self, column: Array) -> Array:
        """Without the harmonics that are too weak to matter for the choice of a shift."""
        (X,) = self.functions(column)
        tails = self.tails(X)
        return (
            self.stack([X[:, : 2 * max(np.count_nonzero(tails > 0.1 * tails[0]), 1) - 1]])
            if not self.direct
            else column
        )

    def solve(self, shift: complex, rhs: Array, transposed: bool = False, rtol: float = RTOL) -> Array:
        shift = shift if shift.imag else shift.real
        functions = self.functions(rhs.astype(complex) if shift.imag else rhs)
        self.statistics.solves += len(functions)
        solutions, residuals = zip(*(self._solve(shift, W, transposed, rtol) for W in functions), strict=True)
        solution = self._padded(solutions)
        self._last = (rhs, solution, residuals) if rtol < ROUGH else None
        return solution

    def _padded(self, functions: tuple[Array, ...]) -> Array:
        return self.stack([resized(X, max(Y.shape[1] for Y in functions)) for X in functions])

    def defect(self, shift: complex, rhs: Array, solution: Array, transposed: bool = False) -> Array:
        """Straight after a solve, it is the residual on which that was accepted."""
        last, self._last = self._last, None
        if last and last[0] is rhs and last[1] is solution:
            return self._padded(last[2])
        return super().defect(shift, rhs, solution, transposed)

    def _solve(self, shift: complex, rhs: Array, transposed: bool, rtol: float) -> tuple[Array, Array]:
        """A solution and its residual, by passes that each correct it and bring in the harmonics that it lacks."""
        solution, residual, tails = np.zeros_like(rhs[:, :1], order="F"), rhs, self.tails(rhs)
        goal, stalls, iterations = rtol * tails[0], 0, 0
        while tails[0] > goal:
            before = tails[0]
            aim = goal if self.direct or goal > _PASS**1.5 * before else _PASS * before
            blocks = self._blocks_for(int(np.count_nonzero(tails > aim / 2)) - 1 + self._margin)
            if not self.direct:
                try:
                    correction, iterations = self._iterate(
                        shift, resized(residual, blocks), transposed, 0.7 * aim / before, iterations
                    )
                except SolveFailure as failure:
                    self._turn_direct(failure)
                    continue
            else:
                correction = self._factor_and_solve(shift, residual, blocks, transposed)
                blocks = correction.shape[1]
            solution = resized(solution, max(blocks, solution.shape[1]))
            solution[:, :blocks] += correction
            if rtol >= ROUGH:
                break
            tails = self.tails(residual := self.residual(shift, rhs, solution, transposed))
            spilt = tails[blocks // 2 + 1] if len(tails) > blocks // 2 + 1 else 0.0
            if aim < tails[0] <= self.layout.norm(self.rounding(shift, solution, transposed)) / 2:
                break
            if spilt > aim:
                self._margin += max(self._margin // 2, self.reach)
            elif spilt < aim / 8:
                self._margin = max(self._margin - 1, 0)
            stalls += tails[0] > before / 2 and spilt < tails[0] / 2
            if not np.isfinite(tails[0]) or stalls == _MOST_STALLS:
                stall = SolveFailure(f"a residual of {rtol * tails[0] / goal:.1e} does not fall")
                if self.direct:
                    raise NumericalError(f"harmonic balance failed at the shift {shift:.6g}: {stall}")
                self._turn_direct(stall)
                return self._solve(shift, rhs, transposed, rtol)
        return solution, residual

    def _blocks_for(self, harmonics: int) -> int:
        if harmonics > max(_MOST_HARMONICS, 4 * self.reach):
            raise NumericalError(f"the state needs more than {_MOST_HARMONICS} harmonics: is A(t) smooth?")
        blocks = 2 * max(harmonics, 1) + 1
        if blocks > self._checked_blocks:
            what = f"harmonic balance with {harmonics} harmonics"
            require_memory(8.0 * self.layout.local * blocks * 24, what, self.layout.comm)
            self._checked_blocks = blocks
        return blocks

    def _turn_direct(self, failure: SolveFailure) -> None:
        if self._named == "iterative" or not self.mean.plan.direct:
            warn(f"harmonic balance: {failure}: going on with a direct solver", self.layout.comm)
        self.direct = True

    def _affordable_iterations(self, blocks: int) -> int:
        """As many as cost what a factorisation of the whole operator would."""
        plan, n = self.mean.plan, self.layout.n
        # The harmonics are one more dimension of the matrix's graph.
        across = min(plan.separator * blocks, n * 2 * self.reach)
        whole = factor_seconds(n * blocks, across, plan.nonzeros * blocks * 3)
        each = _ITERATION_SECONDS + _TERM_SECONDS * len(self.rows) + 2 * blocks * plan.solve_seconds
        return int(np.clip(whole / each, 100 if self._named == "iterative" else 30, _MOST_ITERATIONS))

    def _iterate(
        self, shift: complex, rhs: Array, transposed: bool, rtol: float, spent: int
    ) -> tuple[Array, int]:
        """One pass, and the iterations of the solve so far."""
        shape, statistics = rhs.shape, self.statistics

        def product(x: Array) -> Array:
            return self.product(shift, x.reshape(shape, order="F"), transposed).ravel(order="F")

        def precondition(x: Array) -> Array:
            return self._precondition(shift, x.reshape(shape, order="F"), transposed).ravel(order="F")

        # So that no set-up can fail inside PETSc's own call.
        for level in () if self.mean.separable else np.unique(self._levels(shift, shape[1])):
            self.mean.prepare(_SHIFT_RATIO**level, transposed)
        sizes, comm = np.zeros(rhs.size), self.layout.comm
        most = max(self._affordable_iterations(shape[1]) - spent, 1)
        with ShellSolver(
            product, precondition, sizes, comm, PREFIX, np.iscomplexobj(rhs), most, True
        ) as gmres:
            solution, iterations = gmres.solve_once(rhs, rtol)
        statistics.ksp, statistics.iterations = "gmres", statistics.iterations + iterations
        statistics.seconds += iterations * (_ITERATION_SECONDS + _TERM_SECONDS * len(self.rows))
        return np.negative(solution, out=solution), spent + iterations

    def _levels(self, shift: complex, blocks: int) -> Array:
        """For each coefficient, that of a real shift of about the size of its own complex one."""
        sizes = np.hypot(shift.real, abs(shift.imag) + self.omega * orders(blocks))
        sizes[0] = sizes[0] or self.omega / 2
        return _level(sizes)

    def _precondition(self, shift: complex, X: Array, transposed: bool) -> Array:
        """Gauss-Seidel: the even harmonics through the mean, then the odd ones with what those add to them."""
        odd = orders(X.shape[1]) % 2 == 1
        result, (evens, odds) = np.empty_like(X, order="F"), map(np.flatnonzero, (~odd, odd))
        result[:, evens] = even = self._through_mean(shift, X.T[evens].T, evens, transposed)
        rhs = self.varying(even, odds, evens, transposed)
        rhs += X.T[odds].T
        result[:, odds] = self._through_mean(shift, rhs, odds, transposed)
        return result

    def _through_mean(self, shift: complex, rhs: Array, coefficients: Array, transposed: bool) -> Array:
        """About the solution with the mean for A, in place of `rhs`, which holds these coefficients."""
        if (separable := self.mean.separable) is None:
            levels = self._levels(shift, coefficients[-1] + 1)[coefficients]
            for level in np.unique(levels):
                columns = slice(*np.flatnonzero(levels == level)[[0, -1]] + [0, 1])
                rhs[:, columns] = self.mean.precondition(_SHIFT_RATIO**level, rhs[:, columns], transposed)
            return rhs
        if first := int(coefficients[0] == 0):
            rhs[:, :1] = self.mean.precondition(shift, rhs[:, :1], transposed)
        if len(rates := self.omega * (coefficients[first + 1 :: 2] // 2)):
            self.statistics.seconds += len(rates) * self.mean.plan.solve_seconds
            rhs[:, first:] = separable.solve_pairs(
                shift, rates if transposed else -rates, rhs[:, first:], transposed
            )
        return rhs

    def _factor_and_solve(self, shift: complex, rhs: Array, blocks: int, transposed: bool) -> Array:
        """With at least so many coefficients. They grow in strides, as each change costs all factorisations."""
        if self._assembled is None or self._assembled[0] < blocks:
            self._whole.destroy()
            blocks += blocks // 16 * 2
            pencil = SparsePencil(*self.assembled(blocks), solver="direct", statistics=self.statistics)
            self._assembled = blocks, self._whole.own(pencil)
        blocks, pencil = self._assembled
        self.statistics.solves -= 1  # it is counted already
        solution = pencil.solve(shift, resized(rhs, blocks).reshape(-1, 1), transposed)
        return np.asfortranarray(solution.reshape(self.layout.local, blocks))


def _level(shift: Array) -> Array:
    return np.round(np.log(shift) / np.log(_SHIFT_RATIO))
