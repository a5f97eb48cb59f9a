"""Telling a file's format from its first bytes."""

from __future__ import annotations

import struct
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from ltp_hpc.io.formats import foreign, harwell_boeing, mat, mat73, matrix_market, npz, petsc, triplets
from ltp_hpc.io.formats.common import ContentError, Variable, Variables, damaged, reading
from ltp_hpc.io.formats.numeric_text import open_text

_TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".dat")  # for tables that spreadsheets have dressed up
_PREVIEW = 1 << 14


def file_variables(path: Path, numbered: bool = False) -> Variables:
    """The named variables of a .mat or .npz file, or the one matrix of any other, under the file's stem.

    With `numbered`, the objects of a PETSc or Harwell-Boeing file come one by one.
    """

    def only(read: Callable[..., Any], **kind: bool) -> Variables:
        return {path.stem: Variable(path.name, partial(read, path), file=path, **kind)}

    with reading(str(path)):
        if path.exists() and not path.is_file():
            raise ContentError("is not a regular file")
        with path.open("rb") as file:
            start = file.read(_PREVIEW)
        if start.startswith(b"PK") and ((found := npz.variables(path)) or not foreign.advice_by_ending(path)):
            return found
        if start[124:128] in (b"\0\1IM", b"\1\0MI"):
            return mat.variables(path)
        if start[124:128] in (b"\0\2IM", b"\2\0MI"):
            return mat73.variables(path)
        if petsc.index_type(start) is not None:
            return petsc.objects(path) if numbered else only(petsc.read, distributed=True, exported=True)
        if start.startswith(b"\x93NUMPY"):
            return only(npz.read_npy)
        if _is_version_4(start):
            return mat.version_4_variables(path)
        with open_text(path) as stream:
            text = stream.read(_PREVIEW)
        if matrix_market.is_matrix_market(text):
            return only(matrix_market.read, exported=True)
        if harwell_boeing.is_harwell_boeing(text):
            return harwell_boeing.objects(path) if numbered else only(harwell_boeing.read, exported=True)
        if advice := foreign.advice_by_content(start):
            raise ContentError(advice)
        if (
            (listed := triplets.is_list(text))
            or triplets.is_table(text)
            or path.suffix.lower() in _TABLE_SUFFIXES
        ):
            return only(partial(triplets.read, start=text), exported=listed)
        raise _unknown(path, start)


def _is_version_4(start: bytes) -> bool:
    """MATLAB's oldest format has no mark: it starts with a type, a shape, a flag and the length of a name."""
    for order, machine in (("<", 0), (">", 1000)) if len(start) >= 20 else ():
        kind, rows, columns, imaginary, name = struct.unpack_from(order + "5i", start)
        if 0 <= kind - machine <= 52 and min(rows, columns) >= 0 and imaginary in (0, 1) and 0 < name < 4096:
            return True
    return False


def _unknown(path: Path, start: bytes) -> ContentError:
    if not start or start.startswith(b"MATLAB"):
        return damaged(f"it has only {len(start)} bytes" if len(start) < 128 else "its header is wrong")
    return ContentError(
        foreign.advice_by_ending(path)
        or "is damaged, or in no known format: give a .mat, .npz, MatrixMarket, Harwell-Boeing, Abaqus .mtx or "
        "PETSc binary file, or lines of row, column and value"
    )
