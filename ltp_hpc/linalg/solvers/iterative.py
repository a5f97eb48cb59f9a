"""Krylov solves of sE - A, preconditioned by geometric or algebraic multigrid."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from petsc4py import PETSc

from ltp_hpc.linalg.grid import TensorGrid
from ltp_hpc.linalg.layout import Array, Layout, Matrix
from ltp_hpc.linalg.petsc import (
    IS_COMPLEX,
    Columns,
    Operator,
    Resource,
    SolveFailure,
    create_matrix,
    default_options,
    diagonal_of,
    diagonal_rows,
    failing_together,
    has_package,
    identity_rows,
    local_rows,
    off_diagonal,
    row_sizes,
    transposed_rows,
)
from ltp_hpc.linalg.solvers.ksp import CheckedKSP, ShellSolver, SolverStatistics

PREFIX, FALLBACK_PREFIX, COMPLEX_PREFIX = "ltp_iterative_", "ltp_fallback_", "ltp_complex_"
_COARSEST = {1: 2000, 2: 1100, 3: 400}  # unknowns, by dimension: rank 0 factors this level for each shift
_ROWS_A_RANK = 2000  # the fewest on a coarse level; the other ranks have none there, and send no messages
_FEWEST_PLANES = 2  # on a rank, for Gauss-Seidel within each rank to smooth well
_SMOOTHED = 6.0  # the ratio of the ends of the spectrum that a polynomial smoother damps


def _upwinding(rows: Matrix, layout: Layout) -> Matrix | None:
    """The least diffusion that outweighs the skew part on every edge, or None if it is outweighed already."""
    mirror = transposed_rows(rows, layout)
    lack = off_diagonal((abs(rows - mirror) - (rows + mirror).maximum(0)) / 2, layout).maximum(0).tocsr()
    added = row_sizes(lack)
    return lack - diagonal_rows(added, layout) if layout.any((added > 1e-6 * row_sizes(rows)).any()) else None


def _has_coarser(grid: TensorGrid) -> bool:
    return grid.size > _COARSEST.get(len(grid.axes), 400) and grid.coarse().size < grid.size


def _is_thin(grid: TensorGrid, layout: Layout) -> bool:
    busy = np.count_nonzero(np.diff(layout.offsets))
    return bool(busy > 1 and grid.shape[0] < _FEWEST_PLANES * busy)


class _JacobiBound:
    """Gershgorin's bound on the eigenvalues of sE - A over its diagonal."""

    def __init__(self, pair: tuple[Any, Any], layout: Layout) -> None:
        rows = (identity_rows(layout) if X is None else local_rows(X) for X in pair)
        self._layout, (self._A, self._E) = layout, [(row_sizes(X), diagonal_of(X, layout)) for X in rows]

    def at(self, shift: float) -> float:
        sizes, diagonal = abs(shift) * self._E[0] + self._A[0], np.abs(shift * self._E[1] - self._A[1])
        return float(self._layout.max((sizes / np.where(diagonal, diagonal, np.inf)).max(initial=1.0)))


class Hierarchy(Resource):
    """A and E on every level of a grid. Galerkin coarsening is linear, so it is done once for all shifts.

    Each coarsening doubles the cell Péclet number, and Gauss-Seidel diverges once that is over 2. So the
    `levels` are upwinded where they need it; `exact` is the pair as given. The `thin` ones are cut too finely for it.
    """

    def __init__(self, A: Operator, E: Operator | None, grid: TensorGrid | None, symmetric: bool) -> None:
        super().__init__()
        layout, mass = A.layout, E.matrix if E else None
        self.exact = self._on_one_pattern(A.matrix, mass) if E else (A.matrix, None)
        self.levels: list[tuple[Any, Any]] = [self.exact]
        self.prolongations: list[PETSc.Mat] = []
        self.thin: dict[int, _JacobiBound] = {}
        while grid and _has_coarser(grid):
            if not symmetric:
                self._upwind(layout)
            if _is_thin(grid, layout):
                self.thin[len(self.prolongations)] = _JacobiBound(self.levels[-1], layout)
            busy = grid.coarse().size // _ROWS_A_RANK if _has_coarser(grid.coarse()) else 1
            coarse = Layout.even(grid.coarse().size, layout.comm, min(max(busy, 1), layout.comm.size))
            P = self.own(create_matrix(grid.prolongation(layout), layout, coarse))
            fine_A, fine_E = self.levels[-1]
            products = fine_A.ptap(P), P.transposeMatMult(P) if fine_E is None else fine_E.ptap(P)
            self.levels.append(self._on_one_pattern(*products))
            for product in products:
                product.destroy()
            self.prolongations.append(P)
            grid, layout = grid.coarse(), coarse
        if self.prolongations and not symmetric:
            self._upwind(layout)

    def _upwind(self, layout: Layout) -> None:
        A, E = self.levels[-1]
        rows = local_rows(A)
        if (diffusion := _upwinding(rows, layout)) is not None:
            A = self.own(create_matrix((rows + diffusion).tocsr(), layout))
            self.levels[-1] = (A, None) if E is None else self._on_one_pattern(A, E)

    def _on_one_pattern(self, A: PETSc.Mat, E: PETSc.Mat) -> tuple[PETSc.Mat, PETSc.Mat]:
        """Copies with the non-zeros of both, so that each shift is a sum of two arrays."""
        wide_A, wide_E = self.own(A.copy()), self.own(E.copy())
        with Resource() as scope:
            for wide, other in ((wide_A, E), (wide_E, A)):
                wide.axpy(1.0, scope.own(other.duplicate()), PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
        return wide_A, wide_E


def _shifted(pair: tuple[Any, Any], shift: float, transposed: bool) -> PETSc.Mat:
    A, E = pair
    matrix = A.copy()
    matrix.scale(-1.0)
    if E is None:
        matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
        with Resource() as scope:  # several times as fast as MatShift
            shifts = scope.own(matrix.createVecRight())
            shifts.set(shift)
            matrix.setDiagonal(shifts, PETSc.InsertMode.ADD_VALUES)
    else:
        matrix.axpy(shift, E, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
    return matrix.transpose() if transposed else matrix


class IterativeSolver(Resource):
    """Makes the Krylov solvers of a pencil. The `fallback` kind is slow, but asks little of the matrix.

    `sizes(shift, transposed)` gives the absolute row sums of a shifted matrix.
    """

    batch = 1

    def __init__(
        self,
        A: Operator,
        E: Operator | None,
        symmetric: bool,
        grid: TensorGrid | None,
        sizes: Callable[[complex, bool], Array],
        statistics: SolverStatistics,
        fallback: bool = False,
    ) -> None:
        super().__init__()
        self.A, self.E, self.symmetric, self.statistics, self.fallback = A, E, symmetric, statistics, fallback
        self.sizes, self.hierarchy = sizes, self.own(Hierarchy(A, E, None if fallback else grid, symmetric))
        self.geometric = bool(self.hierarchy.prolongations)
        self.reuse_gain = 0.2 if self.geometric else 2.0
        self.serves_transpose = symmetric

    def _cycle_options(self, shift: float) -> dict[str, Any]:
        options: dict[str, Any] = {
            "mg_levels_ksp_type": "richardson",
            "mg_levels_ksp_max_it": 1,
            "mg_levels_pc_type": "sor",
        }
        if self.A.layout.comm.size > 1:  # by default, every rank would fetch and solve the coarsest level
            options |= {"mg_coarse_pc_type": "bjacobi", "mg_coarse_sub_pc_type": "lu"}
            options |= {"mg_coarse_sub_pc_factor_shift_type": "inblocks"}
        if not any(name.startswith(f"{PREFIX}mg_levels") for name in PETSc.Options().getAll()):
            for depth, bound in self.hierarchy.thin.items():
                level, top = len(self.hierarchy.prolongations) - depth, bound.at(shift)
                smoother = {"ksp_type": "chebyshev", "ksp_max_it": 3, "pc_type": "jacobi"}
                smoother["ksp_chebyshev_eigenvalues"] = f"{top / _SMOOTHED},{top}"
                options |= {f"mg_levels_{level}_{name}": value for name, value in smoother.items()}
        return options

    def options(self, shift: float) -> dict[str, Any]:
        # This norm is that of the true residual, and makes GMRES precondition from the right.
        options: dict[str, Any] = {"ksp_type": "gmres", "ksp_norm_type": "unpreconditioned"}
        if self.fallback:
            return options | {"ksp_gmres_restart": 100, "ksp_max_it": 1000, "pc_type": "asm"}
        options |= {"ksp_type": "cg" if self.symmetric else "gmres", "ksp_max_it": 150, "pc_use_amat": 0}
        if self.geometric:
            return options | self._cycle_options(shift)
        if has_package("hypre") and not IS_COMPLEX:
            # Sparse coarse levels: hypre's defaults suit two dimensions, and fill the memory in three.
            boomer = {"coarsen_type": "HMIS", "interp_type": "ext+i", "P_max": 4, "strong_threshold": 0.3}
            return options | {"pc_type": "hypre"} | {f"pc_hypre_boomeramg_{k}": v for k, v in boomer.items()}
        return options | {"pc_type": "gamg", "mg_levels_pc_type": "sor"}

    def set_up(self, shifts: list[complex], transposed: bool, width: int) -> list[Any]:
        self.statistics.setups += len(shifts)
        return [
            ComplexSolve(self, s, transposed) if s.imag else RealSolve(self, s.real, transposed)
            for s in shifts
        ]


class RealSolve(Resource):
    def __init__(self, solver: IterativeSolver, shift: float, transposed: bool) -> None:
        super().__init__()
        self._statistics, self._comm = solver.statistics, solver.A.layout.comm
        hierarchy, prefix = solver.hierarchy, FALLBACK_PREFIX if solver.fallback else PREFIX
        transposed = transposed and not solver.symmetric
        matrices = [self.own(_shifted(pair, shift, transposed)) for pair in hierarchy.levels]
        exact = matrices[0]
        if hierarchy.exact is not hierarchy.levels[0]:
            exact = self.own(_shifted(hierarchy.exact, shift, transposed))
        self._columns = self.own(Columns(exact))
        self._checked = self.own(CheckedKSP(exact, solver.sizes(shift, transposed), self._comm, prefix))
        ksp = self._checked.ksp
        ksp.setOperators(exact, matrices[0])
        self._pc = pc = self.own(ksp.getPC())
        if solver.geometric:
            pc.setType("mg")
            pc.setMGLevels(len(matrices))
            for level, matrix in enumerate(reversed(matrices)):
                self.own(pc.getMGSmoother(level)).setOperators(matrix)
            for level, prolongation in enumerate(reversed(hierarchy.prolongations), start=1):
                pc.setMGInterpolation(level, prolongation)
        try:
            with default_options(prefix, solver.options(shift)):
                # A block fails on its own rank, which must not be left to happen in the middle of a solve.
                for stage in (ksp.setFromOptions, ksp.setUp, ksp.setUpOnBlocks):
                    with failing_together(self._comm, "the preconditioner could not be set up"):
                        stage()
        except SolveFailure:
            self.destroy()
            raise
        self._statistics.ksp, self._statistics.pc = ksp.getType(), pc.getType()

    def solve(self, rhs: Array, transposed: bool, rtol: float) -> Array:
        def solve_column(column: PETSc.Vec, solution: PETSc.Vec) -> None:
            self._statistics.iterations += self._checked.solve(column, solution, rtol)

        return self._columns.map(solve_column, rhs)

    def precondition(self, rhs: Array, transposed: bool) -> Array:
        with failing_together(self._comm, "the preconditioner failed"):
            result = self._columns.map(self._pc.apply, rhs)
        return result


class ComplexSolve(Resource):
    """(K + iβE) x = b with K = αE - A and β > 0, preconditioned through the one real matrix K + βE."""

    def __init__(self, solver: IterativeSolver, shift: complex, transposed: bool) -> None:
        super().__init__()
        self._solver, self._shift, self._transposed = solver, shift, transposed
        self._real = self.own(RealSolve(solver, shift.real + shift.imag, transposed))
        sizes, comm = solver.sizes(shift, transposed), solver.A.layout.comm
        self._gmres = self.own(
            ShellSolver(self._apply, self._flat_precondition, sizes, comm, COMPLEX_PREFIX, True)
        )

    def _mass(self, block: Array) -> Array:
        return block if self._solver.E is None else self._solver.E(block, self._transposed)

    def _apply(self, x: Array) -> Array:
        return (self._shift * self._mass(x[:, None]) - self._solver.A(x[:, None], self._transposed))[:, 0]

    def _flat_precondition(self, x: Array) -> Array:
        return self.precondition(x[:, None], self._transposed)[:, 0]

    def precondition(self, rhs: Array, transposed: bool) -> Array:
        if IS_COMPLEX:
            return self._real.precondition(rhs, transposed)
        # PRESB (Axelsson and others): two real cycles put the spectrum in [1/2, 1] for a symmetric pencil.
        total = self._real.precondition(rhs.real + rhs.imag, transposed)
        imaginary = self._real.precondition(rhs.imag - self._shift.imag * self._mass(total), transposed)
        return total - imaginary + 1j * imaginary

    def solve(self, rhs: Array, transposed: bool, rtol: float) -> Array:
        solution = rhs.astype(complex, order="F")
        for j in range(rhs.shape[1]):
            solution[:, j], iterations = self._gmres.solve(solution[:, j], rtol)
            self._solver.statistics.iterations += iterations
        self._solver.statistics.ksp = self._gmres.ksp.getType()
        return solution
