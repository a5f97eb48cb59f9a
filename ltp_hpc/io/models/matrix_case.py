"""Cases that say where each matrix is, and which states, inputs and outputs to keep."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from ltp_hpc.errors import InputError, suggestion
from ltp_hpc.io.formats.common import Variable, Variables, shape_text
from ltp_hpc.io.formats.detect import file_variables
from ltp_hpc.io.models.modulation import with_modulation
from ltp_hpc.io.models.naming import in_scope, standard_name, standard_variables, term_of
from ltp_hpc.io.models.stored_matrices import (
    StoredMatrices,
    about,
    built_from,
    stored_period,
    without_lookalikes,
)
from ltp_hpc.io.models.variables import variables_at, variables_in
from ltp_hpc.linalg.layout import Array, Layout
from ltp_hpc.linalg.parallel import Comm, on_root
from ltp_hpc.models.modulators import Gain, with_gains
from ltp_hpc.models.toml_keys import Table
from ltp_hpc.systems.forms import LocalRows
from ltp_hpc.systems.system import LTPSystem, checked_period

_SETTINGS = ("file", "period", "drop_states", "inputs", "outputs")
_EXAMPLES = ("A", "B", "C", "D", "E", "At", "Bt", "Ct", "Dt", "A_cos1", "A_sin1", "B_cos1", "C_cos1")


def load_matrix_case(
    table: dict[str, Any], path: Path, *, samples: int | None, period: float | None, comm: Comm
) -> LTPSystem:
    """The system of a case with a `[matrices]` table. Its files are found from the folder of `path`."""
    case = Table(table, str(path)).only("format_version", "matrices", "modulation", "period", "samples")
    matrices = case.table("matrices")
    with about(path):
        keys = [key for key in matrices if (standard_name(key) or " ")[0].isupper()]
        matrices.only(*_SETTINGS, *_EXAMPLES, *keys)
        period = checked_period(period) or case.number("period", None, positive=True)
        found = on_root(comm, variables_at, _file_in(matrices, path.parent)) if "file" in matrices else {}
        named = on_root(comm, _named_variables, matrices, keys, found, path.parent)
        settled = {name[0] for key in keys if (name := standard_name(key)) and not term_of(name)}

        def build(comm: Comm) -> LTPSystem:
            scope = _beside(found, named, matrices)
            chosen = standard_variables(without_lookalikes(path, scope, comm), skip=settled) | named
            contents = StoredMatrices.read(path, chosen, list(found), comm)
            if "drop_states" in matrices:
                _drop_states(contents, _numbers(matrices, "drop_states", contents.n))
            return contents.system(stored_period(path, chosen, period, comm))

        system = _picked(built_from([*found.values(), *named.values()], build, comm), matrices)
        given = Table({**table, "samples": samples}, case.origin) if samples is not None else case
        return with_modulation(system, given, path.parent)


def _file_in(table: Table, folder: Path) -> Path:
    return folder / Path(table.text("file")).expanduser()


def _beside(found: Variables, named: Variables, matrices: Table) -> Variables:
    """Where to look for the matrices that the case does not name: in the same struct as those it does."""
    labels = {variable.name for name, variable in named.items() if name != "period"}
    structs = {name.rpartition(".")[0] for name, variable in found.items() if variable.name in labels}
    if structs:
        found = {
            name: variable
            for name, variable in found.items()
            if name.rpartition(".")[0] in structs or name.lower() == "period"
        }
    return {
        name: variable
        for name, variable in in_scope(found).items()
        if variable.name not in labels and not (name == "M" and "E" in matrices)
    }


def _named_variables(matrices: Table, keys: list[str], found: Variables, folder: Path) -> Variables:
    named = {}
    for key in [*keys, *(["period"] if "period" in matrices else [])]:
        value = matrices.get(key)
        if key == "period" and not isinstance(value, str | dict):
            named[key] = Variable("matrices.period", partial(np.array, matrices.number(key, positive=True)))
        elif value is not False:
            named[key] = _variable(matrices, key, found, folder)
    return standard_variables(named)


def _variable(matrices: Table, key: str, found: Variables, folder: Path) -> Variable:
    """`key = "variable"` in the case's own file, or `key = { file = ..., variable = ... }`."""
    if not matrices.is_table(key):
        if not isinstance(matrices.get(key), str):
            raise matrices.wrong(key, 'a variable\'s name in quotes, or { file = "..." }')
        if "file" not in matrices:
            raise matrices.error(key, 'names a variable, so give its `file`; or write { file = "..." }')
        return _look_up(matrices, key, found, matrices.text("file"))
    entry = matrices.table(key).only("file", "variable")
    if "file" not in entry and "file" in matrices:
        return _look_up(entry, "variable", found, matrices.text("file"))
    file = _file_in(entry, folder)
    variables = variables_in(file) if "variable" in entry else file_variables(file)
    if "variable" in entry or (len(variables) != 1 and key not in variables):
        variable = _look_up(entry, "variable", variables, entry.text("file"))
    else:
        variable = variables.get(key) or next(iter(variables.values()))
    return (
        variable if variable.name == file.name else replace(variable, name=f"{variable.name} of {file.name}")
    )


def _look_up(table: Table, key: str, variables: Variables, file: str) -> Variable:
    if (name := str(table.get(key))) not in variables:
        raise table.error(key, f"is {name!r}, but {file} has no such variable: {suggestion(name, variables)}")
    return variables[name]


def _numbers(table: Table, key: str, count: int) -> Array:
    """A list of different numbers from 1 to `count`, as indices from 0."""
    numbers = np.zeros(0) if table.get(key) == [] and key == "drop_states" else table.array(key, (None,))
    if (numbers % 1).any() or not ((numbers >= 1) & (numbers <= count)).all():
        raise table.wrong(key, f"whole numbers from 1 to {count}")
    if len(set(numbers)) < len(numbers):
        raise table.wrong(key, "numbers that differ")
    return numbers.astype(np.int64) - 1


def _picked(system: LTPSystem, matrices: Table) -> LTPSystem:
    inputs, outputs = (
        Gain.selecting(_numbers(matrices, key, count), count) if key in matrices else None
        for key, count in (("inputs", system.inputs), ("outputs", system.outputs))
    )
    return with_gains(system, inputs, outputs, system.period) if inputs or outputs else system


def _drop_states(contents: StoredMatrices, dropped: Array) -> None:
    """Done before the system is built, as the states may be the very ones that make E singular."""
    n = contents.n
    if len(dropped) == n:
        raise InputError("matrices.drop_states drops every state: keep at least one")

    def cut(matrix: Any, axes: tuple[int, ...], label: str) -> Any:
        if isinstance(matrix, list):
            return [cut(sample, axes, label) for sample in matrix]
        if len(axes) == 1 and [size for size in matrix.shape if size != 1] == [n]:
            axes = (matrix.shape.index(n),)  # a vector may lie either way
        if not all(axis < len(matrix.shape) and matrix.shape[axis] == n for axis in axes):
            raise InputError(f"{label} is {shape_text(matrix.shape)}, which does not fit the {n} states of A")
        for axis in axes:
            matrix = _without(matrix, dropped, axis)
        return matrix

    for name, value in contents.values.items():
        if name[0] != "D" and len(dropped):
            by_columns = name[0] == "C" and (name != "Ct" or isinstance(value, list))
            axes = (0, 1) if name[0] in "AE" else (int(by_columns),)
            contents.values[name] = cut(value, axes, contents.labels[name])


def _without(matrix: Any, dropped: Array, axis: int) -> Any:
    if isinstance(matrix, LocalRows):
        if axis:
            return LocalRows(matrix.layout, _without(matrix.rows, dropped, axis))
        rows = _without(matrix.rows, dropped - matrix.layout.start, axis)
        return LocalRows(Layout.of_local_size(rows.shape[0], matrix.layout.comm), rows)
    kept = np.setdiff1d(np.arange(matrix.shape[axis]), dropped, assume_unique=True)
    if sp.issparse(matrix):
        return matrix[:, kept] if axis else matrix[kept]
    return matrix.take(kept, axis)
