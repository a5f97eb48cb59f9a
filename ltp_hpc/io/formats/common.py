"""What the readers share: variables that are read on demand, the size limit, and checked sparse matrices."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp

from ltp_hpc.errors import InputError, LTPError
from ltp_hpc.linalg.layout import Array, Matrix
from ltp_hpc.linalg.memory import LIMIT_VARIABLE, available_memory
from ltp_hpc.linalg.parallel import Comm, on_root
from ltp_hpc.text import unreadable

FORMAT_VERSION = 2
_COPIES = 4  # reading, checking and sharing out a matrix hold about this many at once
_BYTES_PER_ENTRY = 16
_BYTES_PER_ROW = 64  # its pointer, and its part of the few vectors that any work needs


@dataclass(frozen=True)
class Variable:
    """A matrix, or a list of samples, that is read only if the model uses it.

    `read` takes no argument, or, if `distributed`, the communicator over which to split the rows. `file` is set
    where the variable is a file of its own, and `exported` if that is in a format made only for matrices.
    """

    name: str
    read: Callable[..., Any]
    distributed: bool = False
    file: Path | None = None
    exported: bool = False

    @property
    def source(self) -> str:
        """What two variables share if they are the same one."""
        return self.name if self.file is None else os.path.realpath(self.file)

    def load(self, comm: Comm) -> Any:
        with reading(self.name):
            return self.read(comm) if self.distributed else on_root(comm, self.read)


Variables: TypeAlias = dict[str, Variable]


class ContentError(Exception):
    """What is wrong with a file or variable, as the rest of a sentence that starts with its name."""


def damaged(detail: str) -> ContentError:
    return ContentError(f"is truncated or damaged ({detail}): copy or save it again")


def not_numbers(kind: str) -> ContentError:
    return ContentError(f"is {kind}: save it as a matrix of numbers")


@contextmanager
def reading(name: str) -> Iterator[None]:
    """Refuse by name whatever a reader trips over. Libraries raise all kinds of errors on damaged files."""
    try:
        yield
    except LTPError:
        raise
    except ContentError as error:
        raise InputError(f"{name} {error}") from error
    except MemoryError as error:
        raise InputError(f"{name} does not fit in the free memory of this machine") from error
    except Exception as error:
        if isinstance(error, OSError) and error.filename:
            raise unreadable(Path(error.filename), error) from error
        raise InputError(f"{name} {damaged(str(error)[:120] or type(error).__name__)}") from error


def shape_text(shape: Sequence[int]) -> str:
    return " × ".join(map(str, shape)) or "one number"


def check_bytes(size: float, claim: str) -> None:
    if size > (limit := available_memory() / _COPIES):
        raise ContentError(
            f"claims {claim}, or {size / 1e9:.3g} GB, past the size limit of {limit / 1e9:.3g} GB "
            f"(a quarter of the memory that this process may use, which {LIMIT_VARIABLE} overrides): if that is right, "
            "use more memory, or PETSc binary files on more machines"
        )


def check_size(shape: Sequence[int], entries: int | None = None, shares: int = 1) -> None:
    """Refuse a header before anything is allocated. Give `entries` for a sparse matrix."""
    shape = [int(size) for size in shape]
    if min([*shape, entries or 0]) < 0:
        raise damaged("a negative size")
    if entries is None:
        size, claim = 8 * math.prod(max(size, 1) for size in shape), f"to be {shape_text(shape)}"
    else:
        size = _BYTES_PER_ENTRY * int(entries) + _BYTES_PER_ROW * max(shape)
        claim = f"to be {shape_text(shape)} with {entries} entries"
    check_bytes(size / shares, claim)


def check_indices(indices: Array, size: int) -> Array:
    """SciPy trusts the indices that it is given, and a wrong one crashes it much later."""
    if indices.ndim != 1 or indices.dtype.kind not in "iu":
        raise damaged("its indices are not a list of integers")
    if indices.size and not 0 <= int(indices.min()) <= int(indices.max()) < size:
        raise damaged("an index is out of range")
    return indices if indices.dtype == np.int32 else indices.astype(np.int64, copy=False)


def floating(values: Array) -> Array:
    """As native double precision, before any sum could overflow a small integer type."""
    if values.dtype.kind not in "biufc":
        raise not_numbers("text or records")
    with np.errstate(all="ignore"):  # NaN and infinity are refused later, by name
        return values.astype(complex if values.dtype.kind == "c" else float, copy=False)


def from_triplets(shape: Sequence[int], rows: Array, columns: Array, values: Array) -> Matrix:
    height, width = map(int, shape)
    check_size(shape, len(values))
    indices = check_indices(rows, height), check_indices(columns, width)
    return sp.coo_matrix((floating(values), indices), shape=(height, width))


def from_triangle(shape: tuple[int, int], rows: Array, columns: Array, values: Array, sign: int) -> Matrix:
    """The matrix whose entries off the diagonal stand for their mirror images too, times `sign`, which may be 0."""
    if not sign:
        return from_triplets(shape, rows, columns, values)
    rows, columns = rows.astype(np.int64), columns.astype(np.int64)
    above, below = rows < columns, rows > columns
    if np.isin(columns[above] * shape[0] + rows[above], rows[below] * shape[0] + columns[below]).any():
        raise ContentError("is marked symmetric, yet lists both triangles: mark it general, or list one")
    off = above | below
    pairs = (rows, columns[off]), (columns, rows[off]), (values, sign * values[off].conj())
    return from_triplets(shape, *map(np.concatenate, pairs))


def from_columns(shape: Sequence[int], pointers: Array, rows: Array, values: Array) -> Matrix:
    """A matrix in compressed columns. `rows` and `values` may have spare room at their ends."""
    height, width = map(int, shape)
    pointers = check_indices(pointers, min(len(rows), len(values)) + 1)
    if len(pointers) != width + 1 or pointers[0] or (np.diff(pointers) < 0).any():
        raise damaged("its pointers are out of order")
    used = slice(int(pointers[-1]))
    rows = check_indices(rows[used], height)
    return sp.csc_matrix((floating(values[used]), rows, pointers), shape=(height, width), copy=True)
