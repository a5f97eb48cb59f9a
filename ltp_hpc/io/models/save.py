"""Writing a system as a model file."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from ltp_hpc.errors import InputError
from ltp_hpc.io.atomic import FOLDER_SUFFIX, atomic_path
from ltp_hpc.io.formats import folder, mat, npz
from ltp_hpc.io.formats.common import FORMAT_VERSION
from ltp_hpc.io.models.extras import gathered, needs_version_2, stored_extras
from ltp_hpc.io.models.naming import term_name
from ltp_hpc.linalg.layout import Layout, Matrix
from ltp_hpc.linalg.parallel import Comm, collectively, on_root
from ltp_hpc.systems.basis import SampleBasis
from ltp_hpc.systems.dense import DenseSystem
from ltp_hpc.systems.forms import LocalRows
from ltp_hpc.systems.periodic import PeriodicMatrix
from ltp_hpc.systems.sparse import Port, SparseSystem
from ltp_hpc.systems.structure import Structure, structure_of, terms_of
from ltp_hpc.systems.system import LTPSystem, as_sparse

_WRITERS = {".npz": npz.write, ".mat": mat.write}


def check_model_path(path: str | Path) -> None:
    """Refuse a name that `save` would refuse, before the work starts."""
    path = Path(path)
    if path.suffix.lower() == FOLDER_SUFFIX:
        folder.check_replaceable(path)
    elif path.suffix.lower() not in _WRITERS:
        raise InputError(
            f"cannot write a model to {path}: end its name in .npz, .mat or {FOLDER_SUFFIX}, or for code in .c or .fmu"
        )


def save(system: LTPSystem, path: str | Path) -> None:
    """Write a system whole or not at all, in the format that the suffix names. Collective.

    `.npz` and `.mat` pass through rank 0. `.petsc` is a folder, in which each rank writes its own rows.
    """
    if not isinstance(system, LTPSystem):
        raise InputError(f"only an LTPSystem can be saved as a model, not a {type(system).__name__}")
    path, comm = Path(path), system.comm
    on_root(comm, check_model_path, path)
    # A file with M and K has no place for a feedthrough.
    paired = isinstance(system.data, SparseSystem) and system.data.pairs and system.D is None
    structure = structure_of(as_sparse(system)) if paired else None
    arrays = stored_extras(system)
    if structure and any(structure.rayleigh):
        arrays["rayleigh"] = np.array(structure.rayleigh)
    # What is optional comes first, so that a .mat file cut between variables lacks C, and is refused.
    values: dict[str, Any] = {"format_version": FORMAT_VERSION if needs_version_2(system) or structure else 1}
    if system.period is not None:
        values["period"] = float(system.period)
    D = {} if system.D is None else _small("D", system.D)
    if path.suffix.lower() == FOLDER_SUFFIX:
        data = structure or as_sparse(system)
        values |= {name: _shared_out(value, comm) for name, value in D.items()}
        values |= _large(data, lambda rows, transpose: _distributed(rows, data.layout, transpose))
        folder.write(path, values, arrays, comm)
        return
    whole = system.data if isinstance(system.data, DenseSystem) else system.data.gathered()
    values |= {name: gathered(value) for name, value in arrays.items()}
    with collectively(comm):
        if comm.rank == 0:
            with atomic_path(path) as temporary:
                _WRITERS[path.suffix.lower()](temporary, values | D | _whole(whole, bool(structure)))


def _whole(data: DenseSystem | SparseSystem, second_order: bool) -> dict[str, Any]:
    if isinstance(data, DenseSystem):
        return _small("A", data.A) | _small("B", data.B) | _small("C", data.C)
    structure = structure_of(data) if second_order else None
    values = _large(structure or data, lambda rows, transpose: rows.T if transpose else rows)
    return {
        name: np.stack(value, axis=-1) if isinstance(value, list) and not sp.issparse(value[0]) else value
        for name, value in values.items()
    }


def _small(letter: str, matrix: PeriodicMatrix) -> dict[str, Any]:
    if not matrix.harmonics:
        return {letter: matrix.mean}
    return {f"{letter}t": np.ascontiguousarray(np.moveaxis(matrix.samples(), 0, -1))}


def _large(data: SparseSystem | Structure, stored: Callable[[Matrix, bool], Any]) -> dict[str, Any]:
    """The matrices in the basis that they are held in, each as `stored(rows, transpose)` gives it."""
    if isinstance(data, Structure):
        values, squares = {"M": stored(data.M, False)}, {"D": data.D, "K": data.K}
        if data.layout.any(abs(data.Vt.parts).sum()):
            values |= _port("Cv", data.Vt, stored)
    else:
        values, squares = {} if data.E is None else {"E": stored(data.E, False)}, {"A": data.A}
    for letter, matrix in squares.items():
        values |= {term_name(letter, term): stored(rows, False) for term, rows in terms_of(matrix).items()}
    return values | _port("B", data.B, stored) | _port("C", data.Ct, stored)


def _port(letter: str, port: Port, stored: Callable[[Matrix, bool], Any]) -> dict[str, Any]:
    basis, width = port.basis, port.width
    if isinstance(basis, SampleBasis) and basis.count > 1 and width == 1 and sp.issparse(port.parts):
        return {f"{letter}t": stored(port.parts, False)}
    parts = [stored(port.parts[:, j * width : (j + 1) * width], letter != "B") for j in range(basis.count)]
    if isinstance(basis, SampleBasis):
        return {f"{letter}t": parts} if basis.count > 1 else {letter: parts[0]}
    return {term_name(letter, term): part for term, part in zip(basis.terms, parts, strict=True)}


def _distributed(rows: Matrix, layout: Layout, transpose: bool) -> LocalRows:
    if not transpose:
        return LocalRows(layout, rows)
    entries, across = sp.coo_matrix(rows), Layout.even(rows.shape[1], layout.comm)
    columns = entries.row.astype(np.int64) + layout.start
    return LocalRows(across, across.assemble(entries.col, columns, entries.data, layout.n))


def _shared_out(value: Matrix, comm: Comm) -> list[LocalRows]:
    """A small matrix, or its samples, in the form of distributed ones."""
    layout = Layout.even(len(value), comm)
    return [LocalRows(layout, sample[layout.rows]) for sample in np.moveaxis(np.atleast_3d(value), -1, 0)]
