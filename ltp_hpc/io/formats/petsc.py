"""PETSc's binary matrices and vectors, of which each rank reads and writes only its own rows.

MatLoad understands only the index and scalar types of its own build, and the files do not record them.
Here the first word gives the index type, and the file's length gives the scalar type.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from ltp_hpc.io.formats.common import Variable, Variables, check_size, damaged, floating, from_columns
from ltp_hpc.io.shared_file import Piece, write_pieces
from ltp_hpc.linalg.layout import Array, Layout, Matrix
from ltp_hpc.linalg.parallel import Comm, collectively, on_root
from ltp_hpc.progress import warn
from ltp_hpc.systems.forms import LocalRows

_MATRIX, _VECTOR = 1211216, 1211214
_DENSE = -1  # in place of the number of entries
_SCALARS = (">f8", ">c16", ">f4")


@dataclass(frozen=True)
class _Header:
    """One object of a file. Its row lengths, columns and values follow one another from `start`."""

    start: int
    index: np.dtype
    scalar: np.dtype
    shape: tuple[int, int]
    entries: int

    @property
    def columns_start(self) -> int:
        return self.start + self.shape[0] * self.index.itemsize

    @property
    def values_start(self) -> int:
        dense = self.entries == _DENSE
        return self.start if dense else self.columns_start + self.entries * self.index.itemsize

    @property
    def end(self) -> int:
        count = self.shape[0] * self.shape[1] if self.entries == _DENSE else self.entries
        return self.values_start + count * self.scalar.itemsize


def index_type(start: bytes) -> np.dtype | None:
    """The index type of a file that starts with these bytes, or None if it is not PETSc's."""
    sizes = (size for size in (4, 8) if int.from_bytes(start[:size], "big") in (_MATRIX, _VECTOR))
    return next((np.dtype(f">i{size}") for size in sizes), None)


def _header(file: IO[bytes], position: int, scalar: str) -> _Header | None:
    file.seek(position)
    start = file.read(32)
    if (index := index_type(start)) is None:
        return None
    match np.frombuffer(start, index, len(start) // index.itemsize).tolist():
        case [kind, height, *_] if kind == _VECTOR and height >= 0:
            return _Header(position + 2 * index.itemsize, index, np.dtype(scalar), (height, 1), _DENSE)
        case [_, height, width, entries, *_] if min(height, width, entries - _DENSE) >= 0:
            return _Header(position + 4 * index.itemsize, index, np.dtype(scalar), (height, width), entries)
    return None


def _headers(path: Path, ranks: int | None = None) -> list[_Header]:
    size = path.stat().st_size
    with path.open("rb") as file:
        if ranks and (first := _header(file, 0, _SCALARS[0])):
            _check_size(first, ranks)
        for scalar in _SCALARS:
            headers, position = [], 0
            while position < size and (header := _header(file, position, scalar)):
                headers.append(header)
                position = header.end
            if position == size:
                return headers
    raise damaged(f"its {size} bytes are not what its header promises, for any scalar type")


def _check_size(header: _Header, ranks: int) -> None:
    check_size(header.shape, None if header.entries == _DENSE else header.entries, ranks)


def objects(path: Path) -> Variables:
    """The objects of a file one by one. They have no names, and so go by their numbers, from 1."""
    return {
        str(number): Variable(f"object {number}", partial(_read_rows, path, header), distributed=True)
        for number, header in enumerate(_headers(path), start=1)
    }


def read(path: Path, comm: Comm) -> LocalRows | list[LocalRows]:
    """The one matrix of a file, or its list of samples."""
    matrices = [_read_rows(path, header, comm) for header in on_root(comm, _headers, path, comm.size)]
    return matrices if len(matrices) > 1 else matrices[0]


def _read_rows(path: Path, header: _Header, comm: Comm) -> LocalRows:
    def part(start: int, dtype: np.dtype, first: int, count: int) -> Array:
        return np.fromfile(path, dtype, count, offset=start + first * dtype.itemsize)

    on_root(comm, _check_size, header, comm.size)
    if header.scalar.itemsize == 4:
        warn(f"{path} has the length of a single-precision file, and is read as one", comm)
    layout, width = Layout.even(header.shape[0], comm), header.shape[1]
    if header.entries == _DENSE:
        with collectively(comm):
            values = part(header.start, header.scalar, layout.start * width, layout.local * width)
            return LocalRows(layout, floating(values).reshape(layout.local, width))
    with collectively(comm):
        lengths = part(header.start, header.index, layout.start, layout.local)
        pointers = np.concatenate([[0], np.cumsum(lengths, dtype=np.int64)])
        if (lengths < 0).any():
            raise damaged("a row has a negative length")
    entries = Layout.of_local_size(pointers[-1], comm)
    if entries.n != header.entries:
        raise damaged("its rows do not add up to its number of entries")
    with collectively(comm):
        columns = part(header.columns_start, header.index, entries.start, entries.local)
        values = part(header.values_start, header.scalar, entries.start, entries.local)
        return LocalRows(layout, from_columns((width, layout.local), pointers, columns, values).T)


def write(path: Path, matrices: list[LocalRows]) -> None:
    """Write matrices one after another into a new file, in the types that this build's MatLoad reads."""
    position, pieces = 0, list[Piece]()
    for matrix in matrices:
        position, more = _pieces(position, matrix.layout, matrix.rows)
        pieces += more
    write_pieces(path, pieces, matrices[0].layout.comm)


def _pieces(position: int, layout: Layout, rows: Matrix) -> tuple[int, list[Piece]]:
    """Where a matrix that starts at `position` ends, and this rank's parts of it."""
    rows = sp.csr_matrix(rows, copy=not (sp.isspmatrix_csr(rows) and rows.has_canonical_format))
    rows.sum_duplicates()
    entries = Layout.of_local_size(rows.nnz, layout.comm)
    words = _MATRIX, layout.n, rows.shape[1], entries.n
    index = np.dtype(PETSc.IntType if max(words) < 2**31 else np.int64).newbyteorder(">")
    scalar = np.dtype(np.result_type(PETSc.ScalarType, float)).newbyteorder(">")
    header = _Header(position + 4 * index.itemsize, index, scalar, (layout.n, rows.shape[1]), entries.n)
    return header.end, [
        (position, np.array(words if layout.comm.rank == 0 else ()), index),
        (header.start + layout.start * index.itemsize, np.diff(rows.indptr), index),
        (header.columns_start + entries.start * index.itemsize, rows.indices, index),
        (header.values_start + entries.start * scalar.itemsize, rows.data, scalar),
    ]
