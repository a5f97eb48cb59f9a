"""MatrixMarket text, plain or gzipped.

SciPy's reader differs between its versions in what it accepts, and allocates whatever a header claims.
"""

from __future__ import annotations

import gzip
import io
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from ltp_hpc.io.formats.common import ContentError, check_size, damaged, from_triplets
from ltp_hpc.linalg.layout import Array, Matrix
from ltp_hpc.text import encoding_of

BANNER = "%%matrixmarket"
_NUMBERS_PER_ENTRY = {"real": 1, "double": 1, "integer": 1, "complex": 2, "pattern": 0}
_MIRROR_SIGNS = {"general": 0, "symmetric": 1, "hermitian": 1, "skew-symmetric": -1}


def open_text(path: Path) -> io.TextIOWrapper:
    with path.open("rb") as file:
        opener: Any = gzip.open if file.read(2) == b"\x1f\x8b" else open
    with opener(path, "rb") as file:
        encoding = encoding_of(file.read(8))
    return opener(path, "rt", encoding=encoding, errors="replace")


def read(path: Path) -> Matrix:
    try:
        with open_text(path) as file:
            return _parse(file)
    except ValueError:  # perhaps Fortran's 1.5D+03, which is too rare to slow every file for
        with open_text(path) as file:
            return _parse(line if "%" in line else line.lower().replace("d", "e") for line in file)


def _parse(text: Iterable[str]) -> Matrix:
    lines = iter(text)
    filled = (words for words in map(str.split, lines) if words)
    banner = [word.lower() for word in next(filled, [])]
    match banner[1:]:
        case ["matrix", "coordinate" | "array" as storage, field, symmetry] if (
            field in _NUMBERS_PER_ENTRY and symmetry in _MIRROR_SIGNS
        ):
            sign = _MIRROR_SIGNS[symmetry]
        case _:
            raise ContentError("must start like '%%MatrixMarket matrix coordinate real general'")
    sparse = storage == "coordinate"
    sizes = [int(word) for word in next((words for words in filled if words[0][0] != "%"), [])]
    if len(sizes) != 2 + sparse or (sign and sizes[0] != sizes[1]):
        raise damaged(f"its line of sizes does not suit a {symmetry} {storage} matrix")
    height, width = sizes[:2]
    check_size((height, width), sizes[2] if sparse else None)
    count = sizes[2] if sparse else height * (height + sign) // 2 if sign else height * width
    table = _table(lines, count, 2 * sparse + _NUMBERS_PER_ENTRY[field], sparse)
    values = np.ones(count) if field == "pattern" else table[:, 2 * sparse]
    if field == "complex":
        values = np.ascontiguousarray(table[:, -2:]).view(complex)[:, 0]
    if sparse:
        indices = table[:, :2].T - 1
        if not ((indices == np.floor(indices)) & (indices >= 0) & (indices < [[height], [width]])).all():
            raise ContentError(f"has an index outside its {height} × {width}: rows and columns count from 1")
        rows, columns = indices.astype(np.int64)
        return _mirrored((height, width), rows, columns, values, sign)
    if not sign:
        return values.reshape(width, height).T
    columns, rows = np.triu_indices(height, int(sign < 0))
    return _mirrored((height, width), rows, columns, values, sign).toarray()


def _table(lines: Iterable[str], count: int, width: int, sparse: bool) -> Array:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # a zero matrix has no lines
        table = np.loadtxt(lines, comments="%", ndmin=2, max_rows=count + 1)
    if table.size != count * width or (sparse and len(table) != count):
        found = "more" if len(table) > count else f"{len(table)} lines of {table.shape[1]}"
        raise damaged(f"its header promises {count} lines of {width} numbers, but it has {found}")
    return table.reshape(count, width)


def _mirrored(shape: tuple[int, int], rows: Array, columns: Array, values: Array, sign: int) -> Matrix:
    if not sign:
        return from_triplets(shape, rows, columns, values)
    above, below = rows < columns, rows > columns
    if np.isin(columns[above] * shape[0] + rows[above], rows[below] * shape[0] + columns[below]).any():
        raise ContentError("is marked symmetric, yet lists both triangles: mark it general, or list one")
    off = above | below
    pairs = (rows, columns[off]), (columns, rows[off]), (values, sign * values[off].conj())
    return from_triplets(shape, *map(np.concatenate, pairs))
