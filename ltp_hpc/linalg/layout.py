"""How n rows are split over ranks, and the operations on tall blocks that follow from it.

A tall block is the NumPy array, or SciPy sparse matrix, of the rows that this rank owns.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from mpi4py import MPI

from ltp_hpc.linalg.parallel import Comm, Exchange, for_large_messages, on_root

Array: TypeAlias = Any  # a NumPy array, of a shape and type that the docstring gives
Matrix: TypeAlias = Any  # a NumPy array or a SciPy sparse matrix
CACHED = 2**15  # entries of a temporary that stays in cache


def to_dense(matrix: Matrix) -> Array:
    return matrix.toarray() if sp.issparse(matrix) else np.asarray(matrix)


def upper_factor(block: Array) -> Array:
    """The R of a QR factorisation, by LAPACK's recursive method, and in pieces that stay in cache."""
    rows, columns = block.shape
    if not block.size:
        return block[:0]
    piece = max(2 * CACHED // columns, 8 * columns)
    if rows > 2 * piece:
        return upper_factor(np.vstack([upper_factor(block[i : i + piece]) for i in range(0, rows, piece)]))
    return np.triu(la.get_lapack_funcs("geqrt", (block,))(min(rows, columns, 32), block)[0][:columns])


def extended(block: Array) -> Array:
    """In the longest floating-point type, which on some processors is no longer than double."""
    return block.astype(np.result_type(block, np.longdouble))


def rounded(block: Array) -> Array:
    return block.astype(complex if np.iscomplexobj(block) else float)


@dataclass(frozen=True)
class Layout:
    """Rank r owns rows offsets[r] to offsets[r + 1] - 1, which may be none."""

    comm: Comm
    offsets: tuple[int, ...]

    @classmethod
    def even(cls, n: int, comm: Comm, busy: int | None = None) -> Layout:
        """With `busy`, only so many ranks have rows. They are rank 0 and others at even distances."""
        busy = busy or comm.size
        share, extra = divmod(int(n), busy)
        before = (-(-rank * busy // comm.size) for rank in range(comm.size + 1))
        return cls(comm, tuple(count * share + min(count, extra) for count in before))

    @classmethod
    def serial(cls, n: int) -> Layout:
        return cls(MPI.COMM_SELF, (0, int(n)))

    @classmethod
    def of_local_size(cls, local: int, comm: Comm) -> Layout:
        return cls(comm, (0, *np.cumsum(comm.allgather(int(local))).tolist()))

    def __deepcopy__(self, memo: dict[int, Any]) -> Layout:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        """A communicator cannot be pickled, so only the layout of one rank can."""
        if self.comm is None:
            return Layout, (None, self.offsets)
        if self.comm.size > 1:
            raise TypeError("what is split over several ranks cannot be pickled: write it with ltp_hpc.save")
        return Layout.serial, (self.n,)

    @property
    def n(self) -> int:
        return self.offsets[-1]

    @property
    def start(self) -> int:
        return self.offsets[self.comm.rank]

    @property
    def stop(self) -> int:
        return self.offsets[self.comm.rank + 1]

    @property
    def local(self) -> int:
        return self.stop - self.start

    @property
    def rows(self) -> slice:
        return slice(self.start, self.stop)

    def counts(self, rows: Array) -> Array:
        """How many of these rows, which ascend, each rank owns."""
        return np.diff(np.searchsorted(rows, self.offsets))

    def sum(self, values: Array) -> Array:
        """The sum over ranks of an array or a number."""
        return self._reduce(values, MPI.SUM)

    def max(self, values: Array) -> Array:
        return self._reduce(values, MPI.MAX)

    def any(self, flag: Any) -> bool:
        return bool(self.max(float(bool(flag))))

    def _reduce(self, values: Array, op: Any) -> Array:
        total = np.array(values, order="C")
        if self.comm.size > 1:
            self.comm.Allreduce(MPI.IN_PLACE, total.reshape(-1), op=op)
        return total[()]

    def inner(self, left: Matrix, right: Matrix) -> Array:
        """leftᵀ right, without conjugation, on every rank."""
        return self.sum(to_dense(left.T @ right))

    def norm(self, block: Array) -> float:
        """The Frobenius norm of a dense block."""
        flat = block.ravel(order="K")
        return float(np.sqrt(self.sum(np.vdot(flat, flat).real)))

    def squares(self, block: Array, weights: Array) -> Array:
        """The squared norm of each column, with its rows weighted."""
        stride, weights = CACHED // (self.local or 1) + 1, weights**2
        pieces = (block[:, j : j + stride] for j in range(0, block.shape[1] or 1, stride))
        return self.sum(np.concatenate([weights @ (X * X.conj()).real for X in pieces]))

    def triangle(self, block: Array) -> Array:
        """A small R with RᴴR = blockᴴ block, by a tree of QRs, which keeps small singular values."""
        local = upper_factor(block)
        if self.comm.size == 1:
            return local
        return self.comm.allreduce(local, op=lambda first, second: upper_factor(np.vstack([first, second])))

    def singular(self, block: Array) -> tuple[Array, Array]:
        """The singular values of a block, and its right singular vectors as columns."""
        _, values, right = on_root(self.comm, np.linalg.svd, self.triangle(block), full_matrices=False)
        return values, right.conj().T

    def orthonormal(self, block: Array, cutoff: float = 1e-13) -> Array:
        """An orthonormal basis of the directions above `cutoff` times the largest, the largest first."""
        values, right = self.singular(block)
        keep = values > cutoff * values.max(initial=0.0)
        basis = block @ (right[:, keep] / values[keep])
        if not keep.any():
            return basis
        # Dividing by small singular values magnifies rounding; a second pass removes it.
        return basis @ np.linalg.inv(self.triangle(basis))

    def random(self, columns: int, seed: int = 0) -> Array:
        """A block with entries uniform in (-1, 1) that does not depend on the number of ranks."""
        bits = np.random.PCG64(seed).advance(self.start * columns)
        return np.random.Generator(bits).uniform(-1, 1, (self.local, columns))

    def gather(self, block: Matrix) -> Matrix:
        """All rows on rank 0, and None elsewhere. Not for the large-scale path."""
        parts = [block]
        if self.comm.size > 1:
            channel = for_large_messages(self.comm)
            if self.comm.rank:
                return channel.send(block, 0)
            parts += [channel.recv(source=rank) for rank in range(1, self.comm.size)]
        return sp.vstack(parts, format=block.format) if sp.issparse(block) else np.concatenate(parts)

    def scatter(self, whole: Matrix) -> Matrix:
        """This rank's rows of a matrix that rank 0 holds."""
        if self.comm.size == 1:
            return whole
        channel = for_large_messages(self.comm)
        if self.comm.rank:
            return channel.recv(source=0)
        for rank in range(1, self.comm.size):
            channel.send(whole[self.offsets[rank] : self.offsets[rank + 1]].copy(), rank)
        return whole[self.rows].copy()

    def assemble(self, rows: Array, columns: Array, values: Array, width: int) -> Matrix:
        """Local CSR rows from triplets with global indices, given on any rank. Duplicates add."""
        if self.comm.size == 1:
            return sp.csr_matrix((values, (rows, columns)), shape=(self.n, width))
        touched, which = np.unique(rows, return_inverse=True)
        return self.summed(touched, sp.csr_matrix((values, (which, columns)), shape=(len(touched), width)))

    def summed(self, rows: Array, matrix: Matrix) -> Matrix:
        """Local CSR rows, from each rank's `matrix` of contributions to these `rows`, which ascend."""
        comm, width, counts = self.comm, matrix.shape[1], self.counts(rows)
        kind = comm.allreduce(matrix.dtype, op=np.promote_types)
        by_row = Exchange(comm, counts)
        by_entry = Exchange(comm, np.diff(matrix.indptr[np.append(0, np.cumsum(counts))]))
        rows, lengths = (by_row.send(X.astype(np.int64)) for X in (rows, np.diff(matrix.indptr)))
        columns = by_entry.send(matrix.indices.astype(np.int32 if width < 2**31 else np.int64, copy=False))
        entries = (
            by_entry.send(matrix.data.astype(kind, copy=False)),
            columns,
            np.append(0, np.cumsum(lengths)),
        )
        order = np.argsort(rows, kind="stable")
        matrix = sp.csr_matrix(entries, shape=(len(rows), width))[order]
        del entries, columns
        pointers = matrix.indptr[np.searchsorted(rows[order], np.arange(self.start, self.stop + 1))]
        matrix = sp.csr_matrix((matrix.data, matrix.indices, pointers), shape=(self.local, width))
        matrix.sum_duplicates()
        return matrix
