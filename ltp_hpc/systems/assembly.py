"""Checking a caller's matrices against each other, and storing them dense or by rows."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from ltp_hpc.errors import InputError
from ltp_hpc.linalg.layout import Layout, Matrix, to_dense
from ltp_hpc.linalg.parallel import Comm
from ltp_hpc.systems.basis import SampleBasis, TermBasis
from ltp_hpc.systems.dense import DenseSystem
from ltp_hpc.systems.forms import LocalRows, Parts
from ltp_hpc.systems.periodic import PeriodicMatrix
from ltp_hpc.systems.route import DENSE_LIMIT
from ltp_hpc.systems.sparse import Port, SparseSystem, StateMatrix

_NEGLIGIBLE_TERM = 1e-14


def _shape_text(matrix: Any) -> str:
    return " × ".join(map(str, matrix.shape)) or "a number"


def _square(matrix: Any, name: str, n: int | None = None, like: str = "A") -> Any:
    matrix = np.atleast_2d(matrix) if isinstance(matrix, np.ndarray | np.generic) else matrix
    if len(matrix.shape) != 2 or matrix.shape != (n or matrix.shape[0],) * 2:
        wanted = f"{n} × {n}, like {like}" if n else "square"
        raise InputError(f"{name} is {_shape_text(matrix)}, but must be {wanted}")
    return matrix


def _tall(matrix: Any, name: str, n: int, transposed: bool, like: str) -> tuple[Any, bool]:
    """The matrix, and whether to transpose it for n rows. A vector may lie either way."""
    if len(matrix.shape) < 2:
        matrix = np.reshape(matrix, (1, -1) if transposed else (-1, 1))
    if matrix.shape[transposed] == n:
        return matrix, transposed
    if matrix.shape[transposed] == 1 and matrix.shape[not transposed] == n:
        return matrix, not transposed
    cure = ": transpose it" if n in matrix.shape else ""
    wanted = f"{n} columns" if transposed else f"{n} rows"
    raise InputError(
        f"{name} is {_shape_text(matrix)}, but {like} is {n} × {n}, so {name} needs {wanted}{cure}"
    )


def _own_rows(matrix: Any, layout: Layout, transpose: bool = False) -> Matrix:
    if not isinstance(matrix, LocalRows):
        rows = (matrix.T if transpose else matrix)[layout.rows]
        return rows if layout.comm.size == 1 else rows.copy()
    if matrix.layout.comm.size != layout.comm.size:
        raise InputError("the PETSc matrices and `comm` must span the same ranks")
    if matrix.layout.offsets == layout.offsets and not transpose:
        return matrix.rows
    entries = sp.coo_matrix(matrix.rows)
    indices = [entries.row.astype(np.int64) + matrix.layout.start, entries.col.astype(np.int64)]
    return layout.assemble(
        indices[transpose], indices[not transpose], entries.data, matrix.shape[not transpose]
    )


def port_of(parts: Parts, name: str, layout: Layout, period: float | None, like: str = "A") -> Port:
    if parts.joined and parts.matrices[0].shape[0] != layout.n:
        shape = _shape_text(parts.matrices[0])
        raise InputError(f"the samples of {name} are {shape}, but must be {layout.n} × K, with time last")
    oriented = (_tall(X, name, layout.n, name != "B" and not parts.joined, like) for X in parts.matrices)
    blocks = [_own_rows(matrix, layout, transpose) for matrix, transpose in oriented]
    if any(map(sp.issparse, blocks)):
        return Port(layout, sp.hstack([sp.csc_matrix(X) for X in blocks], format="csc"), parts.basis, period)
    return Port(layout, np.hstack(blocks), parts.basis, period)


def _terms_of_samples(samples: list[Matrix], layout: Layout) -> dict[int, Matrix]:
    """The Fourier terms of sparse samples, each without the entries that are only rounding error."""
    pattern = sp.csr_matrix(sum(abs(sample) for sample in samples)).tocoo()
    values = np.zeros((len(samples), pattern.nnz, 1))
    for j, sample in enumerate(samples if pattern.nnz else []):
        values[j, :, 0] = np.asarray(sample[pattern.row, pattern.col]).ravel()
    basis = TermBasis.complete(len(samples) // 2)
    parts = basis.split(PeriodicMatrix.from_samples(values, None))[:, :, 0]
    keep = np.abs(parts) > _NEGLIGIBLE_TERM * np.abs(values[:, :, 0]).max(axis=0)
    return {
        term: sp.csr_matrix((part[kept], (pattern.row[kept], pattern.col[kept])), shape=pattern.shape)
        for term, part, kept in zip(basis.terms, parts, keep, strict=True)
    }


def state_matrix_of(
    parts: Parts, layout: Layout, period: float | None, name: str = "A", like: str = "A"
) -> StateMatrix:
    rows = [sp.csr_matrix(_own_rows(_square(X, name, layout.n, like), layout)) for X in parts.matrices]
    if isinstance(parts.basis, SampleBasis):
        terms = _terms_of_samples(rows, layout)
    else:
        terms = {0: sp.csr_matrix(rows[0].shape), **dict(zip(parts.basis.terms, rows, strict=True))}
    counts = layout.sum([part.count_nonzero() for part in terms.values()])
    terms = {
        term: part for (term, part), count in zip(terms.items(), counts, strict=True) if count or not term
    }
    return StateMatrix(tuple(terms.values()), TermBasis(tuple(terms)), period)


def small_matrix(parts: Parts, shape: tuple[int, int], name: str, period: float | None) -> PeriodicMatrix:
    """A periodic matrix that every rank holds whole."""
    matrices = [
        to_dense(X.layout.comm.bcast(X.layout.gather(X.rows)) if isinstance(X, LocalRows) else X)
        for X in parts.matrices
    ]
    matrices = list(matrices[0].T) if parts.joined else matrices
    if name == "D" and all(X.size == 1 and not X.any() for X in matrices):
        return PeriodicMatrix.constant(np.zeros(shape), period)  # MATLAB's D = 0
    if matrices[0].squeeze().shape != tuple(size for size in shape if size != 1):
        raise InputError(f"{name} is {_shape_text(matrices[0])}, but must be {shape[0]} × {shape[1]}")
    return parts.basis.expand(np.array([X.reshape(shape) for X in matrices]), period).trimmed()


def layout_for(square: Parts, name: str, comm: Comm) -> Layout:
    """That of a distributed matrix, or else an even one."""
    first = _square(square.matrices[0], name)
    return (
        Layout(comm, first.layout.offsets)
        if isinstance(first, LocalRows)
        else Layout.even(first.shape[0], comm)
    )


def assemble(
    A: Parts, B: Parts, C: Parts, E: Parts | None, period: float | None, comm: Comm
) -> DenseSystem | SparseSystem:
    """Small systems that come as NumPy arrays stay so, on every rank. All others are split by rows."""
    if A.joined and A.matrices[0].shape[0] != 1:
        raise InputError("the samples of A must be a list of matrices, or an n × n × K array")
    first = np.ones((1, 1)) if A.joined else _square(A.matrices[0], "A")
    n = first.shape[0]
    if A.joined:
        A = Parts(A.basis, list(to_dense(A.matrices[0]).T))
    given = [X for parts in (A, B, C) for X in parts.matrices]
    if isinstance(first, np.ndarray) and n <= DENSE_LIMIT and E is None and LocalRows not in map(type, given):
        whole = Layout.serial(n)
        into, out_of = (port_of(X, name, whole, period).local().trimmed() for X, name in ((B, "B"), (C, "C")))
        return DenseSystem(small_matrix(A, (n, n), "A", period), into, out_of.T)
    layout = layout_for(A, "A", comm)
    mass = None if E is None else _mass_matrix(E, layout)
    ports = port_of(B, "B", layout, period), port_of(C, "C", layout, period)
    return SparseSystem(layout, state_matrix_of(A, layout, period), *ports, mass)


def _mass_matrix(E: Parts, layout: Layout) -> Matrix:
    if E.basis.harmonics:
        raise InputError("E must be constant")
    return sp.csr_matrix(_own_rows(_square(E.matrices[0], "E", layout.n), layout))
