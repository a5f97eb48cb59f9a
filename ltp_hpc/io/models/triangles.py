"""Symmetric matrices of which a file holds one triangle, without a header that says so."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from ltp_hpc.linalg.layout import Layout, Matrix
from ltp_hpc.linalg.petsc import diagonal_of, off_diagonal, transposed_rows
from ltp_hpc.systems.forms import LocalRows


def _rows_of(matrix: Any) -> tuple[Matrix, Layout]:
    if isinstance(matrix, LocalRows):
        return matrix.rows, matrix.layout
    return matrix, Layout.serial(matrix.shape[0])


def _is_square(matrix: Any) -> bool:
    return len(matrix.shape) == 2 and matrix.shape[0] == matrix.shape[1]


def sides(matrix: Any) -> set[str]:
    """Which of "upper" and "lower" hold entries, in a matrix or its samples. Collective."""
    if isinstance(matrix, list):
        return set().union(*map(sides, matrix))
    if not _is_square(matrix):
        return {"upper", "lower"}
    rows, layout = _rows_of(matrix)
    if sp.issparse(rows):
        rows = sp.csr_matrix(rows)
        own = np.repeat(np.arange(layout.start, layout.stop, dtype=rows.indices.dtype), np.diff(rows.indptr))
        found = [(beside & (rows.data != 0)).any() for beside in (rows.indices > own, rows.indices < own)]
    else:
        found = [np.triu(rows, layout.start + 1).any(), np.tril(rows, layout.start - 1).any()]
    return {side for side, held in zip(("upper", "lower"), found, strict=True) if layout.any(held)}


def mirrored(matrix: Any) -> Any:
    """The symmetric matrix that has this triangle. Collective."""
    if isinstance(matrix, list):
        return list(map(mirrored, matrix))
    rows, layout = _rows_of(matrix)
    sparse = sp.csr_matrix(rows)
    whole = sparse + transposed_rows(off_diagonal(sparse, layout), layout)
    whole = whole if sp.issparse(rows) else whole.toarray()
    return LocalRows(layout, whole) if isinstance(matrix, LocalRows) else whole


def could_be_half(matrix: Any) -> bool:
    """Whether a sparse triangle, if mirrored, passes a cheap test of definiteness, which upwind flow fails."""
    if isinstance(matrix, list) or not sp.issparse(getattr(matrix, "rows", matrix)):
        return False
    rows, layout = _rows_of(matrix)
    diagonal = diagonal_of(rows, layout)
    if layout.any((diagonal >= 0).any()) and layout.any((diagonal <= 0).any()):
        return False
    trace, total = layout.sum([diagonal.sum(), rows.sum()])
    return bool((2 * total - trace) / trace > -1e-6)
