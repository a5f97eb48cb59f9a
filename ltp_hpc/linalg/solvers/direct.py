"""Sparse factorisations of sE - A. One serves the shift, its conjugate and the transpose."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import TypeAlias

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI
from petsc4py import PETSc
from scipy.sparse.csgraph import structural_rank
from scipy.sparse.linalg import splu

from ltp_hpc.linalg.layout import Array, Layout, Matrix
from ltp_hpc.linalg.parallel import collectively
from ltp_hpc.linalg.petsc import (
    IS_COMPLEX,
    Columns,
    Resource,
    SolveFailure,
    create_matrix,
    default_options,
    diagonal_of,
    failing_together,
    has_package,
    row_sizes,
)
from ltp_hpc.linalg.solvers.ksp import SolverStatistics
from ltp_hpc.linalg.solvers.mumps import factor_by_mumps
from ltp_hpc.linalg.solvers.paired import PairedFactor

PREFIX = "ltp_direct_"
_BACKWARD_ERROR = 1e-12
_UNPIVOTED_LIMIT = 40_000  # PETSc's own LU solves fastest, but is slow to factor beyond this
_MOST_ENTRIES = 2**26  # of a block that goes to the holders at once: a pickle has at most 2 GiB
_PACKAGES = {"cholmod": "suitesparse", "umfpack": "suitesparse"}


def _installed(*solvers: str) -> list[str]:
    return [name for name in solvers if name == "petsc" or has_package(_PACKAGES.get(name, name))]


def parallel_solvers() -> list[str]:
    return _installed("mumps", "superlu_dist")


def _candidates(rows: Matrix, layout: Layout, definite: bool) -> Iterator[tuple[str, str]]:
    """Factorisations to try, the fastest first."""
    if layout.comm.size > 1:
        yield from (("cholesky", name) for name in _installed("mumps") if definite)
        yield from (("lu", name) for name in parallel_solvers())
        return
    yield from (("cholesky", name) for name in _installed("cholmod") if definite)
    if layout.n <= _UNPIVOTED_LIMIT:
        diagonal = diagonal_of(rows, layout).real
        if definite or (3 * diagonal >= row_sizes(rows)).all():
            yield "lu", "petsc"
    yield from (("cholesky", name) for name in _installed("mumps") if definite)
    # Not SuperLU 5, which writes outside its arrays when it meets a singular matrix.
    yield from (("lu", name) for name in _installed("umfpack", "mumps", "petsc"))


def _require_pivots(rows: Matrix, layout: Layout) -> None:
    """Some packages corrupt memory where the pattern leaves them no pivot. Many ranks look only for an empty row."""
    if layout.any((row_sizes(rows) == 0).any()) or (
        layout.comm.size == 1 and not rows.diagonal().all() and structural_rank(rows) < layout.n
    ):
        raise SolveFailure("the matrix is singular")


class Factor(Resource):
    """A factorisation of one matrix over its communicator. Real PETSc holds a complex one as 2 × 2 blocks."""

    def __init__(self, rows: Matrix, layout: Layout, definite: bool) -> None:
        super().__init__()
        _require_pivots(rows, layout)
        self._is_real, self._symmetric = not np.iscomplexobj(rows), definite
        self._paired = not (self._is_real or IS_COMPLEX)
        if self._paired:
            turn = np.array([[0.0, -1.0], [1.0, 0.0]])
            rows = sp.kron(rows.real, sp.identity(2), "csr") + sp.kron(rows.imag, sp.csr_matrix(turn), "csr")
            layout = Layout(layout.comm, tuple(2 * offset for offset in layout.offsets))
        self._layout = layout
        self._matrix = self.own(create_matrix(rows, layout))
        self._columns = self.own(Columns(self._matrix))
        failures, self._ksp = [], self.own(PETSc.KSP())
        for kind, package in _candidates(rows, layout, definite):
            attempt = partial(self._factor, kind, package)
            try:
                factor_by_mumps(PREFIX, attempt) if package == "mumps" else attempt()
                self._verify()
                return
            except SolveFailure as error:
                failures.append(f"{kind} by {package}: {error}")
        self.destroy()
        raise SolveFailure(
            "; ".join(failures[-2:]) or "this PETSc has no parallel direct solver, such as MUMPS"
        )

    def _factor(self, kind: str, package: str) -> PETSc.PC:
        self._ksp.destroy().create(self._layout.comm)
        self._matrix.setOption(PETSc.Mat.Option.SPD, kind == "cholesky")
        self._ksp.setOptionsPrefix(PREFIX)
        self._ksp.setOperators(self._matrix)
        self._ksp.setType("preonly")
        pc = self._ksp.getPC()
        pc.setType(kind)
        pc.setFactorSolverType(package)
        defaults: dict[str, dict[str, object]] = {
            "mumps": {"mat_mumps_icntl_20": 0},  # a distributed right-hand side can crash it
            "petsc": {"pc_factor_zeropivot": 0.0, "pc_factor_mat_ordering_type": "nd"},
            "cholmod": {"mat_cholmod_print": 0},
        }
        with (
            default_options(PREFIX, defaults.get(package, {})),
            failing_together(self._layout.comm, "the factorisation failed"),
        ):
            self._ksp.setFromOptions()
            self._ksp.setUp()
        self.name = f"{pc.getType()} ({pc.getFactorSolverType() or 'petsc'})"
        self.ksp_type = self._ksp.getType()
        return pc

    def _verify(self) -> None:
        """Factorisations without pivoting, or of a singular matrix, can fail without saying so."""
        known, real = self._layout.random(1), self._is_real or self._paired
        rhs = self._columns.map(self._matrix.mult, known, real)
        found = self._columns.map(self._checked(self._ksp.solve), rhs, real)
        if self._layout.any(not np.isfinite(found).all()):
            raise SolveFailure("the matrix is singular")
        residual = np.abs(self._columns.map(self._matrix.mult, found, real) - rhs)[:, 0]
        size = max(self._layout.max(np.abs(found).max(initial=0.0)), 1.0)
        scale = self._matrix.norm(PETSc.NormType.INFINITY) * size
        if self._layout.max(residual.max(initial=0.0)) > _BACKWARD_ERROR * scale:
            raise SolveFailure("the factorisation is inaccurate")

    def _checked(self, solve: Callable[..., None]) -> Callable[..., None]:
        def checked(rhs: PETSc.Vec, solution: PETSc.Vec) -> None:
            with failing_together(self._layout.comm, "the solve failed"):
                solve(rhs, solution)
            if self._ksp.getConvergedReason() < 0:
                raise SolveFailure("the matrix is singular, or its factors do not fit in memory")

        return checked

    def solve(self, rhs: Array, transposed: bool) -> Array:
        if not self._paired:
            return self._solve(rhs, transposed and not self._symmetric)
        # The transpose of the real form is the real form of the conjugate transpose.
        pairs = np.asfortranarray(rhs.conj() if transposed else rhs, complex).T.view(float).T
        solution = np.asfortranarray(self._solve(pairs, transposed)).T.view(complex).T
        return solution.conj() if transposed else solution

    def _solve(self, rhs: Array, transposed: bool) -> Array:
        real = self._is_real or self._paired
        if transposed or rhs.shape[1] < 3 or self._layout.comm.size > 1 or self.ksp_type != "preonly":
            solve = self._ksp.solveTranspose if transposed else self._ksp.solve
            return self._columns.map(self._checked(solve), rhs, real)
        if np.iscomplexobj(rhs) and not IS_COMPLEX:
            return self._solve(rhs.real, False) + 1j * self._solve(rhs.imag, False)
        arrays = np.array(rhs, PETSc.ScalarType, order="F"), np.empty(rhs.shape, PETSc.ScalarType, order="F")
        with Resource() as scope:
            blocks = [
                scope.own(PETSc.Mat().createDense(rhs.shape, array=X, comm=PETSc.COMM_SELF)) for X in arrays
            ]
            for block in blocks:
                block.assemble()
            self._ksp.getPC().matApply(*blocks)
        return arrays[1].real if real and not np.iscomplexobj(rhs) else arrays[1]


class NarrowFactor(Resource):
    """SciPy's SuperLU, on one rank. For a narrow complex matrix it is several times as fast as a real form in PETSc."""

    name, ksp_type = "lu (superlu)", "preonly"

    def __init__(self, rows: Matrix) -> None:
        super().__init__()
        _require_pivots(rows, Layout.serial(rows.shape[0]))
        sizes = row_sizes(rows)
        # Rows of like size, for the pivoting.
        self._scales = np.exp2(-np.round(np.log2(sizes)))[:, None]
        try:
            self._lu = splu(sp.csc_matrix(rows.multiply(self._scales)))
        except RuntimeError as error:
            raise SolveFailure("the matrix is singular") from error

    def solve(self, rhs: Array, transposed: bool) -> Array:
        rhs = rhs.astype(complex)
        solution = (
            self._scales * self._lu.solve(rhs, "T") if transposed else self._lu.solve(self._scales * rhs)
        )
        if not np.isfinite(solution).all():
            raise SolveFailure("the matrix is singular")
        return np.asfortranarray(solution)


Factorisation: TypeAlias = Factor | NarrowFactor | PairedFactor


class SharedFactor(Resource):
    """A sequential factorisation that lives on the `holders`, who split the columns of each solve.

    Where a factor fits on one rank this beats a parallel solver, and ranks can factor different shifts at once.
    """

    def __init__(self, layout: Layout, holders: list[int], factor: Factorisation | None) -> None:
        super().__init__()
        self._layout, self._holders, self._factor = layout, holders, factor and self.own(factor)
        self.name, self.ksp_type = layout.comm.bcast(
            factor and (factor.name, factor.ksp_type), root=holders[0]
        )

    def solve(self, rhs: Array, transposed: bool) -> Array:
        comm, most = self._layout.comm, max(_MOST_ENTRIES // self._layout.n, 1)
        if rhs.shape[1] > most:
            return np.hstack(
                [self.solve(rhs[:, j : j + most], transposed) for j in range(0, rhs.shape[1], most)]
            )
        shares = dict(zip(self._holders, np.array_split(rhs, len(self._holders), axis=1), strict=True))
        received = comm.alltoall([shares.get(rank) for rank in range(comm.size)])
        answers = [None] * comm.size
        with collectively(comm):
            if self._factor:
                answers = np.split(
                    self._factor.solve(np.vstack(received), transposed), self._layout.offsets[1:-1]
                )
        received = comm.alltoall(answers)
        return np.hstack([received[rank] for rank in self._holders])


def _whole_on(holders: list[int], rows: Matrix, layout: Layout) -> Matrix:
    """None on the other ranks. The first of the holders is rank 0."""
    whole, holds = layout.gather(rows), layout.comm.rank in holders
    team = layout.comm.Split(0 if holds else MPI.UNDEFINED)
    if holds:
        whole = team.bcast(whole)
        team.Free()
    return whole


class DirectSolver(Resource):
    """Makes the factorisations of a pencil. Any `holders` keep A and E whole, and take turns to factor alone."""

    reuse_gain = 8.0  # about how many solves a set-up costs
    serves_transpose = True

    def __init__(
        self,
        A: Matrix,
        E: Matrix,
        layout: Layout,
        symmetric: bool,
        holders: list[int],
        narrow: bool,
        statistics: SolverStatistics,
        paired: bool = False,
    ) -> None:
        super().__init__()
        self._paired = paired
        self._layout, self._symmetric, self._statistics = layout, symmetric, statistics
        self._holders, self._shared = np.array(holders), bool(holders) and layout.comm.size > 1
        self._A, self._E = (_whole_on(holders, X, layout) if self._shared else X for X in (A, E))
        self._next_holder = 0
        self._narrow = narrow and not any(name.startswith(PREFIX) for name in PETSc.Options().getAll())
        self.batch = len(holders) or 1

    def _factor(self, shift: complex, transposed: bool, layout: Layout) -> Factorisation:
        if self._paired:
            return PairedFactor(self._A, self._E, shift, layout, self._factor_of)
        rows = shift * self._E - self._A
        return self._factor_of(
            rows.T.tocsr() if transposed else rows, layout, self._symmetric and not shift.imag
        )

    def _factor_of(self, rows: Matrix, layout: Layout, definite: bool) -> Factor | NarrowFactor:
        if np.iscomplexobj(rows) and self._narrow and layout.comm.size == 1:
            return NarrowFactor(rows)
        return Factor(rows, layout, definite)

    def set_up(self, shifts: list[complex], transposed: bool, width: int) -> list[DirectSolve]:
        comm = self._layout.comm
        factors: list[Factorisation | SharedFactor] = []
        # Only the untransposed solve takes many columns at once, so factor the orientation in use.
        flipped = transposed and not self._paired and (self._shared or comm.size == 1)
        if self._shared:
            copies = max(1, min(width // 4, len(self._holders)))
            turns = self._next_holder + np.arange(len(shifts) * copies).reshape(-1, copies)
            self._next_holder, holders = turns[-1, -1] + 1, self._holders[turns % len(self._holders)].tolist()
            whole = Layout.serial(self._layout.n)
            with collectively(comm):
                own = [
                    self._factor(shift, flipped, whole) if comm.rank in ranks else None
                    for shift, ranks in zip(shifts, holders, strict=True)
                ]
            factors = [SharedFactor(self._layout, *pair) for pair in zip(holders, own, strict=True)]
        every = factors or [self._factor(shift, flipped, self._layout) for shift in shifts]
        self._statistics.ksp, self._statistics.pc = every[0].ksp_type, every[0].name
        self._statistics.setups += len(shifts)
        return [DirectSolve(factor, flipped) for factor in every]


class DirectSolve(Resource):
    def __init__(self, factor: Factorisation | SharedFactor, flipped: bool) -> None:
        super().__init__()
        self._factor, self._flipped = self.own(factor), flipped

    def solve(self, rhs: Array, transposed: bool, rtol: float) -> Array:
        return self._factor.solve(rhs, transposed != self._flipped)

    def precondition(self, rhs: Array, transposed: bool) -> Array:
        return self.solve(rhs, transposed, 0.0)
