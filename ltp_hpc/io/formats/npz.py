"""NumPy's .npz and .npy files, with no pickles.

A sparse X is the arrays X.shape, X.rows, X.columns and X.values. Sparse samples add X.samples.
"""

from __future__ import annotations

import zipfile
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy.sparse as sp

from ltp_hpc.io.formats.common import (
    ContentError,
    Variable,
    Variables,
    check_bytes,
    check_indices,
    check_size,
    damaged,
    from_columns,
    from_triplets,
)
from ltp_hpc.linalg.layout import Array, Matrix

_SPARSE_PIECES = ("shape", "rows", "columns", "values", "samples")
_BYTES_PER_SAMPLE = 1000  # of Python objects


def variables(path: Path) -> Variables:
    with zipfile.ZipFile(path) as archive:
        names = [name.removesuffix(".npy") for name in archive.namelist() if name.endswith(".npy")]
    if {"format", "shape", "data"} <= set(names):
        return {path.stem: Variable(path.name, partial(_saved_by_scipy, path))}
    found = {}
    for name in names:
        owner, _, piece = name.rpartition(".")
        if owner and piece in _SPARSE_PIECES:
            found[owner] = Variable(owner, partial(_sparse, path, owner, f"{owner}.samples" in names))
        else:
            found[name.replace("/", ".")] = Variable(name, partial(_member, path, name))
    return found


def read_npy(path: Path) -> Array:
    with path.open("rb") as file:
        return _array(file)


def _array(file: IO[bytes]) -> Array:
    npy = np.lib.format
    header = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
    shape, _, dtype = header(file)
    if dtype.hasobject:
        raise ContentError(
            "is a pickled Python object, which is never loaded: save a plain array, "
            "or keep sparse matrices with ltp_hpc.save or scipy.io.savemat"
        )
    check_size(shape)
    check_size((*shape, dtype.itemsize // 8) if dtype.itemsize > 8 else ())
    file.seek(0)
    array = npy.read_array(file, allow_pickle=False)
    if file.read(1):  # reaching the end also makes a zip archive compare its checksum
        raise damaged("it holds more than its header says")
    return array


def _member(path: Path, name: str) -> Array:
    with zipfile.ZipFile(path) as archive:
        if f"{name}.npy" not in archive.namelist():
            raise damaged(f"the array {name} is missing")
        with archive.open(f"{name}.npy") as file:
            return _array(file)


def _sparse(path: Path, name: str, sampled: bool) -> Matrix | list[Matrix]:
    shape, rows, columns, values = (_member(path, f"{name}.{piece}") for piece in _SPARSE_PIECES[:4])
    if not sampled:
        return from_triplets(shape, rows, columns, values)
    height, width, count = map(int, shape)
    check_bytes(count * (4 * height + _BYTES_PER_SAMPLE), f"{count} samples of {height} rows")
    samples = check_indices(_member(path, f"{name}.samples"), count)
    if len(samples) != len(values):
        raise damaged("its arrays differ in length")
    groups = np.split(np.argsort(samples), np.cumsum(np.bincount(samples, minlength=count))[:-1])
    return [from_triplets((height, width), rows[own], columns[own], values[own]) for own in groups]


def _saved_by_scipy(path: Path) -> Matrix:
    """The one matrix in a file from scipy.sparse.save_npz."""
    member = partial(_member, path)
    kind, shape, values = member("format").astype(str).item(), member("shape"), member("data")
    check_size(shape, values.size)
    if kind == "csc":
        return from_columns(shape, member("indptr"), member("indices"), values)
    if kind == "csr":
        return from_columns(shape[::-1], member("indptr"), member("indices"), values).T
    if kind == "coo":
        return from_triplets(shape, member("row"), member("col"), values)
    if kind == "dia":
        return sp.dia_matrix((values, member("offsets")), shape=tuple(map(int, shape))).tocoo()
    raise ContentError(f"is a sparse matrix in the {kind} format: save its tocsr()")


def write(path: Path, values: dict[str, Any]) -> None:
    arrays = {}
    for name, value in values.items():
        if not (sp.issparse(value) or isinstance(value, list)):
            arrays[name] = value
            continue
        samples = [sp.coo_matrix(X) for X in (value if isinstance(value, list) else [value])]
        arrays[f"{name}.shape"] = np.array(samples[0].shape)
        for piece, attribute in (("rows", "row"), ("columns", "col"), ("values", "data")):
            arrays[f"{name}.{piece}"] = np.concatenate([getattr(X, attribute) for X in samples])
        if isinstance(value, list):
            arrays[f"{name}.shape"] = np.array([*samples[0].shape, len(samples)])
            arrays[f"{name}.samples"] = np.repeat(np.arange(len(samples)), [X.nnz for X in samples])
    with path.open("wb") as file:
        np.savez(file, **arrays)
