"""Files of models that live on a time grid, as .npz or .mat.

Time is the last axis, and every matrix is padded with zeros to the largest order, which changes no output.
"""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from ltp_hpc.errors import InputError
from ltp_hpc.io.atomic import atomic_path
from ltp_hpc.io.formats import mat, npz
from ltp_hpc.io.formats.common import Variables, shape_text
from ltp_hpc.io.formats.detect import file_variables
from ltp_hpc.io.models.extras import read_names, stored_names
from ltp_hpc.linalg.layout import Array
from ltp_hpc.linalg.parallel import Comm, communicator, on_root
from ltp_hpc.systems.stepped import SteppedModel

VERSION_NAME, VERSION = "stepped_format_version", 1
_WRITERS = {".npz": npz.write, ".mat": mat.write}


def check_stepped_path(path: str | Path) -> None:
    """Refuse a name that `save_stepped` would refuse, before the work starts."""
    if Path(path).suffix.lower() not in _WRITERS:
        raise InputError(f"cannot write a time-varying model to {path}: end its name in .npz or .mat")


def save_stepped(model: SteppedModel, path: str | Path) -> None:
    """Write the model whole or not at all. Collective."""
    check_stepped_path(path)
    on_root(model.comm, _write, model, Path(path))


def is_stepped_file(path: str | Path, comm: Comm = None) -> bool:
    """Whether the file says that it holds such a model. One that cannot be read does not. Collective."""

    def check() -> bool:
        try:
            return Path(path).is_file() and VERSION_NAME in file_variables(Path(path))
        except (InputError, OSError):
            return False

    return on_root(communicator(comm), check)


def load_stepped(path: str | Path, comm: Comm = None) -> SteppedModel:
    """Read what `save_stepped` wrote, onto every rank. Collective."""
    comm = communicator(comm)
    model, variables = (
        SteppedModel(*on_root(comm, _read, Path(path)), comm),
        on_root(comm, file_variables, Path(path)),
    )
    names = (
        read_names(variables, "input", model.inputs, comm),
        read_names(variables, "output", model.outputs, comm),
    )
    return replace(model, names=names)


def _padded(arrays: list[Array], *shape: int) -> Array:
    whole = np.zeros((*shape, len(arrays)))
    for k, array in enumerate(arrays):
        whole[(*map(slice, array.shape), k)] = array
    return whole


def _write(model: SteppedModel, path: Path) -> None:
    # What is optional comes first, so that a .mat file cut between variables is refused.
    values: dict[str, Any] = {VERSION_NAME: VERSION, "step": model.step, "orders": model.orders}
    values |= stored_names(model)
    if model.D is not None:
        values["Dk"] = np.moveaxis(model.D, 0, -1)
    size, hankel = max(model.n, 1), model.hankel_singular_values
    values["hankel_singular_values"] = _padded(hankel, max(1, *map(len, hankel)))
    values["Fk"] = _padded(model.F, size, size)
    values["Gk"] = _padded(model.G, size, model.inputs)
    values["Ck"] = _padded(model.C, model.outputs, size)
    with atomic_path(path) as temporary:
        _WRITERS[path.suffix.lower()](temporary, values)


def _damaged(path: Path, detail: str) -> InputError:
    return InputError(f"{path} is not a whole time-varying model ({detail}): write it again with ltv-bt")


def _array(path: Path, variables: Variables, name: str, shape: tuple[int | None, ...] | None = None) -> Array:
    """A real, finite variable: flat, or of this shape, in which None is any size."""
    if name not in variables:
        raise _damaged(path, f"it has no {name}")
    try:
        array = np.asarray(variables[name].load(MPI.COMM_SELF))
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    if array.dtype.kind not in "iuf" or not np.isfinite(array).all():
        raise _damaged(path, f"{name} is not an array of finite real numbers")
    if shape is None:
        return array.astype(float).ravel()
    array = array.reshape(array.shape + (1,) * (len(shape) - array.ndim))  # MATLAB drops last axes of size 1
    if array.ndim != len(shape) or any(
        size not in (None, got) for size, got in zip(shape, array.shape, strict=True)
    ):
        raise _damaged(path, f"{name} is {shape_text(array.shape)}, which does not fit the other variables")
    return np.moveaxis(array.astype(float), -1, 0)


def _read(path: Path) -> tuple[float, list[Array], list[Array], list[Array], Array | None, list[Array]]:
    variables = file_variables(path)
    if (version := _array(path, variables, VERSION_NAME).tolist()) != [VERSION]:
        raise InputError(
            f"{path} has the {VERSION_NAME} {version}, but this ltp_hpc reads {VERSION}: upgrade it"
        )
    step, orders = _array(path, variables, "step"), _array(path, variables, "orders")
    if len(step) != 1 or step[0] <= 0:
        raise _damaged(path, "step is not one positive number")
    if len(orders) < 2 or (orders < 0).any() or (orders % 1).any():
        raise _damaged(path, "orders is not a list of whole numbers")
    count, size = len(orders), max(int(orders.max()), 1)
    C = _array(path, variables, "Ck", (None, size, count))
    G = _array(path, variables, "Gk", (size, None, count - 1))
    F = _array(path, variables, "Fk", (size, size, count - 1))
    D = _array(path, variables, "Dk", (C.shape[1], G.shape[2], count)) if "Dk" in variables else None
    values, r = _array(path, variables, "hankel_singular_values", (None, count)), orders.astype(int)
    return (
        float(step[0]),
        [X[: r[k + 1], : r[k]] for k, X in enumerate(F)],
        [X[: r[k + 1]] for k, X in enumerate(G)],
        [X[:, : r[k]] for k, X in enumerate(C)],
        D,
        [np.trim_zeros(row, "b") for row in values],
    )
