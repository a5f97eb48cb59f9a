"""MATLAB's v7.3 files, which are HDF5 with the axes reversed."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ltp_hpc.io.formats.common import (
    ContentError,
    Variable,
    Variables,
    check_size,
    floating,
    from_columns,
    not_numbers,
)
from ltp_hpc.linalg.layout import Array

_NUMERIC = ("double", "single", "logical", "int", "uint")


def _open(path: Path) -> Any:
    import h5py

    return h5py.File(path, "r", locking=False)  # many cluster file systems have no locks


def _members(group: Any) -> Iterator[tuple[str, Any]]:
    """MATLAB writes only hard links; the other kinds could lead into other files."""
    import h5py

    for name in group:
        if not name.startswith("#") and isinstance(group.get(name, getlink=True), h5py.HardLink):
            yield name, group[name]


def _class(node: Any) -> str:
    name = node.attrs.get("MATLAB_class", "double")
    return name.decode() if isinstance(name, bytes) else str(name)


def variables(path: Path) -> Variables:
    with _open(path) as file:
        names = []
        for name, node in _members(file):
            is_struct = _class(node) == "struct" and hasattr(node, "keys")
            names += [f"{name}/{field}" for field, _ in _members(node)] if is_struct else [name]
    found = (Variable(name.replace("/", "."), partial(_read, path, name)) for name in names)
    return {variable.name: variable for variable in found}


def _read(path: Path, name: str) -> Any:
    with _open(path) as file:
        node = file[name]
        if _class(node) != "cell" or node.attrs.get("MATLAB_empty"):
            return _matrix(node)
        if node.size != max(node.shape):
            raise not_numbers("a cell array that is not one row or column")
        return [_matrix(file[reference]) for reference in _contents(node).ravel()]


def _contents(dataset: Any) -> Array:
    if dataset.external or dataset.is_virtual:
        raise ContentError("keeps its data in another file: save it whole")
    check_size(dataset.shape[::-1])
    values = np.asarray(dataset[()])
    if values.dtype.names == ("real", "imag"):
        parts, values = values, values["real"].astype(complex)
        values.imag = parts["imag"]
    return values


def _matrix(node: Any) -> Any:
    if node.attrs.get("MATLAB_empty"):
        return np.zeros((0, 0))
    if (kind := _class(node)) == "char":
        return _contents(node).T.astype("<u2").tobytes().decode("utf-16-le", errors="replace")
    if not kind.startswith(_NUMERIC):
        raise not_numbers(f"a MATLAB {kind}")
    if "MATLAB_sparse" not in node.attrs:
        return floating(_contents(node)).T
    pieces = {name: _contents(dataset).ravel() for name, dataset in _members(node)}
    none = np.zeros(0, int)  # a zero matrix has only its pointers
    shape = int(node.attrs["MATLAB_sparse"]), len(pieces["jc"]) - 1
    check_size(shape, len(pieces.get("ir", none)))
    return from_columns(shape, pieces["jc"], pieces.get("ir", none), pieces.get("data", none))
