"""Telling a file's format from its first bytes."""

from __future__ import annotations

from functools import partial
from pathlib import Path

from ltp_hpc.io.csv_tables import read_table
from ltp_hpc.io.formats import mat, mat73, matrix_market, npz, petsc
from ltp_hpc.io.formats.common import ContentError, Variable, Variables, damaged, reading
from ltp_hpc.linalg.layout import Array

TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".dat")


def file_variables(path: Path) -> Variables:
    """The named variables of a .mat or .npz file, or the one matrix of any other, under the file's stem."""
    with reading(str(path)):
        if path.exists() and not path.is_file():
            raise ContentError("is not a regular file")
        with path.open("rb") as file:
            start = file.read(128)
        if start.startswith(b"PK"):
            return npz.variables(path)
        if start[124:] in (b"\0\1IM", b"\1\0MI"):
            return mat.variables(path)
        if start[124:] in (b"\0\2IM", b"\2\0MI"):
            return mat73.variables(path)
        if petsc.index_type(start) is not None:
            return {path.stem: Variable(path.name, partial(petsc.read, path), distributed=True)}
        if start.startswith(b"\x93NUMPY"):
            return {path.stem: Variable(path.name, partial(npz.read_npy, path))}
        if path.suffix.lower() == ".mat" and len(start) >= 20 and 0 in start[:4]:
            return mat.version_4_variables(path)
        with matrix_market.open_text(path) as text:
            if text.read(1024).lstrip().lower().startswith(matrix_market.BANNER):
                return {path.stem: Variable(path.name, partial(matrix_market.read, path))}
        if path.suffix.lower() in TABLE_SUFFIXES:
            return {path.stem: Variable(path.name, partial(_table, path))}
        raise _unknown(start)


def _table(path: Path) -> Array:
    return read_table(path).values


def _unknown(start: bytes) -> ContentError:
    if not start or start.startswith(b"MATLAB"):
        return damaged(f"it has only {len(start)} bytes" if len(start) < 128 else "its header is wrong")
    if start.startswith((b"# Created by Octave", b"Octave-1", b"\x89HDF")):
        return ContentError("is in Octave's own format, or plain HDF5: write it with save -v7")
    if start.startswith(b"version https://git-lfs"):
        return ContentError("is a Git LFS pointer: fetch the file itself with git lfs pull")
    return ContentError(
        "is damaged, or in no known format: give a .mat, .npz, MatrixMarket or PETSc binary file"
    )
