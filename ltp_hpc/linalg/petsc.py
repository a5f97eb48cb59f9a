"""The boundary between NumPy blocks and PETSc objects, on real and on complex builds."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI
from petsc4py import PETSc

from ltp_hpc.errors import InputError, LTPError, NumericalError
from ltp_hpc.linalg.block_product import BlockProduct
from ltp_hpc.linalg.layout import Array, Layout, Matrix
from ltp_hpc.linalg.parallel import Comm, duplicate

IS_COMPLEX = np.dtype(PETSc.ScalarType).kind == "c"
_PATIENCE = 5.0  # seconds that a failed rank waits for the others, beside ten times what the call took
_FEW_NONZEROS = 10_000  # on a rank: a product then costs less than the call that asks PETSc for it
_open_calls: list[str] = []


class SolveFailure(NumericalError):
    """One solver failed, on every rank. A stronger one may still succeed."""


def has_package(name: str) -> bool:
    return bool(PETSc.Sys.hasExternalPackage(name))


class Resource:
    """Owns PETSc objects, and destroys them on all ranks together. The garbage collector would not."""

    def __init__(self) -> None:
        self._owned: list[Any] = []

    def own(self, item: Any) -> Any:
        self._owned.append(item)
        return item

    def destroy(self) -> None:
        while self._owned:
            self._owned.pop().destroy()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: Any, error: BaseException | None, _: Any) -> None:
        # The package's own errors reach all ranks. Another may not have, and then destroying would hang.
        if error is None or isinstance(error, LTPError) or PETSc.COMM_WORLD.size == 1:
            self.destroy()


def create_matrix(rows: Matrix, layout: Layout, columns: Layout | None = None) -> PETSc.Mat:
    """An exactly preallocated PETSc matrix from this rank's CSR rows."""
    columns = columns or layout
    if layout.max(max(layout.n, rows.nnz)) > np.iinfo(PETSc.IntType).max:
        raise InputError("the matrix is too large for this PETSc's 32-bit indices: use a 64-bit-index build")
    rows.sum_duplicates()
    indices = (array.astype(PETSc.IntType, copy=False) for array in (rows.indptr, rows.indices))
    csr = (*indices, rows.data.astype(PETSc.ScalarType, copy=False))
    size = (layout.local, layout.n), (columns.local, columns.n)
    return PETSc.Mat().createAIJ(size, csr=csr, comm=layout.comm)


def local_rows(matrix: PETSc.Mat) -> Matrix:
    pointers, columns, entries = matrix.getValuesCSR()
    return sp.csr_matrix((entries.real, columns, pointers), shape=(len(pointers) - 1, matrix.getSize()[1]))


def identity_rows(layout: Layout) -> Matrix:
    return sp.eye(layout.local, layout.n, k=layout.start, format="csr")


def diagonal_of(rows: Matrix, layout: Layout) -> Array:
    return rows.diagonal(layout.start) if layout.local else np.zeros(0)


def row_sizes(rows: Matrix) -> Array:
    """Σ_j |a_ij|, without a copy of the index arrays."""
    sums = np.add.reduceat(np.append(np.abs(rows.data), 0.0), rows.indptr[:-1])
    return sums * (np.diff(rows.indptr) > 0)


def transposed_rows(rows: Matrix, layout: Layout) -> Matrix:
    """This rank's rows of the transpose."""
    if layout.comm.size == 1:
        return sp.csr_matrix(rows.T)
    with Resource() as scope:
        return local_rows(scope.own(scope.own(create_matrix(rows, layout)).transpose(PETSc.Mat())))


def off_diagonal(rows: Matrix, layout: Layout) -> Matrix:
    return sp.csr_matrix(rows - diagonal_rows(diagonal_of(rows, layout), layout))


def diagonal_rows(values: Array, layout: Layout) -> Matrix:
    rows = identity_rows(layout)
    rows.data = values * rows.data
    return rows


class Columns(Resource):
    """Applies a PETSc operation y = f(x) to each column of a block."""

    def __init__(self, matrix: PETSc.Mat) -> None:
        super().__init__()
        self.x, self.y = map(self.own, matrix.createVecs())

    def map(self, operation: Callable[[PETSc.Vec, PETSc.Vec], Any], block: Array, real: bool = True) -> Array:
        """`real` says that the operation takes real vectors to real ones, as all do on real PETSc."""
        if np.iscomplexobj(block) and not IS_COMPLEX:
            return self.map(operation, block.real) + 1j * self.map(operation, block.imag)
        real = not IS_COMPLEX or (real and not np.iscomplexobj(block))
        result = np.empty(block.shape, float if real else complex, order="F")
        if not IS_COMPLEX and block.size:  # PETSc can work in the columns' own memory
            for source, target in zip(np.asfortranarray(block, float).T, result.T, strict=True):
                self.x.placeArray(source)
                self.y.placeArray(target)
                try:
                    operation(self.x, self.y)
                finally:
                    self.x.resetArray()
                    self.y.resetArray()
            return result
        for j in range(block.shape[1]):
            self.x.array[:] = block[:, j]
            operation(self.x, self.y)
            result[:, j] = self.y.array_r.real if real else self.y.array_r
        return result


class Operator(Resource):
    """A real, square, distributed sparse matrix that multiplies tall blocks, in their own precision."""

    def __init__(self, rows: Matrix, layout: Layout) -> None:
        super().__init__()
        self.layout = layout
        self.matrix = self.own(create_matrix(rows, layout))
        self._columns = self.own(Columns(self.matrix))
        self._rows = rows
        self._sizes: dict[bool, Array] = {}
        self._small = layout.max(rows.nnz) <= _FEW_NONZEROS
        self._products: dict[bool, BlockProduct] = {}

    def _oriented(self, transposed: bool) -> Matrix:
        return transposed_rows(self._rows, self.layout) if transposed else self._rows

    def sizes(self, transposed: bool = False) -> Array:
        """Σ_j |a_ij| for this rank's rows of the matrix, or of its transpose."""
        if transposed not in self._sizes:
            self._sizes[transposed] = row_sizes(self._oriented(transposed))
        return self._sizes[transposed]

    def __call__(self, block: Array, transposed: bool = False) -> Array:
        if block.dtype.char in "gG" or (self._small and block.shape[1] > 2):
            if transposed not in self._products:
                self._products[transposed] = BlockProduct(self._oriented(transposed), self.layout)
            return self._products[transposed](block)
        return self._columns.map(self.matrix.multTranspose if transposed else self.matrix.mult, block)

    def is_symmetric(self) -> bool:
        """Whether A x = Aᵀ x for a random x, in each row to within that row's rounding error."""
        x = self.layout.random(1, seed=1)
        sizes = np.zeros(self.layout.local)
        for trial in (x, self.layout.random(1, seed=2), self.layout.random(1, seed=3)):
            sizes += np.abs(self(trial)[:, 0])
        diagonal = self.matrix.getDiagonal()
        sizes += np.abs(diagonal.array_r)
        diagonal.destroy()
        return not self.layout.any(
            (np.abs(self(x) - self(x, True))[:, 0] > 4 * np.finfo(float).eps * sizes).any()
        )


@contextmanager
def default_options(prefix: str, defaults: Mapping[str, Any]) -> Iterator[None]:
    """Put in the options database, for the block, those of `defaults` that the user has not set."""
    options = PETSc.Options(prefix)
    added = [name for name in defaults if not options.hasName(name)]
    for name in added:
        options[name] = defaults[name]
    try:
        yield
    finally:
        for name in added:
            del options[name]


def reason_name(reasons: Any, reason: int) -> str:
    """The name of a KSP or EPS convergence reason."""
    return next((name for name, value in vars(reasons).items() if value == reason), str(reason))


def _error_text(error: PETSc.Error) -> str:
    """The last lines of a PETSc traceback, which hold its message."""
    lines = [line.split("] ", 1)[-1].strip() for line in str(error).splitlines()]
    return "; ".join(line for line in lines if line and "() at " not in line)


@contextmanager
def failing_together(comm: Comm, what: str) -> Iterator[None]:
    """Raise `SolveFailure` on every rank if PETSc fails on any in the block.

    The others may be waiting for that rank inside PETSc. Nothing can call them back, so then the job is ended.
    """
    channel = duplicate(comm, "failures") if comm.size > 1 else None
    started, message = time.monotonic(), ""
    _open_calls.append(what)
    try:
        yield
    except PETSc.Error as error:
        message = f"{what}: {_error_text(error)}"
    finally:
        _open_calls.pop()
    if channel is not None:
        # Calls nest, so the depth tells whether all ranks have left the same one.
        state = np.array([bool(message), len(_open_calls), -len(_open_calls)], float)
        request = channel.Iallreduce(MPI.IN_PLACE, state, op=MPI.MAX)
        deadline = time.monotonic() + _PATIENCE + 10 * (time.monotonic() - started)
        while message and not request.Test() and time.monotonic() < deadline:
            time.sleep(0.01)
        if message and (not request.Test() or state[1] != -state[2]):
            print(f"ltp-hpc: error on rank {comm.rank} alone: {message}", file=sys.stderr, flush=True)
            comm.Abort(SolveFailure.exit_status)
        request.Wait()
        if state[0]:
            message = next(filter(None, channel.allgather(message)))
    if message:
        raise SolveFailure(message)
