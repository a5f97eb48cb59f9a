"""Cases that say where each matrix is, and which states, inputs and outputs to keep."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from ltp_hpc.errors import InputError, suggestion
from ltp_hpc.io.formats import folder as folders
from ltp_hpc.io.formats.common import Variable, Variables, shape_text
from ltp_hpc.io.formats.detect import file_variables
from ltp_hpc.io.formats.dofs import DOF_NUMBERS, DOF_STEP, dof_keys
from ltp_hpc.io.formats.triplets import Entries
from ltp_hpc.io.models.extras import with_extras
from ltp_hpc.io.models.lookalikes import warn_of_unused, without_lookalikes
from ltp_hpc.io.models.modulation import with_modulation
from ltp_hpc.io.models.naming import (
    MASS_NAME,
    in_scope,
    standard_name,
    standard_variables,
    struct_of,
    term_of,
)
from ltp_hpc.io.models.stored_matrices import (
    Reading,
    StoredMatrices,
    about,
    built_from,
    checked_version,
    stored_period,
)
from ltp_hpc.io.models.variables import variables_at
from ltp_hpc.linalg.layout import Array, Layout
from ltp_hpc.linalg.parallel import Comm, on_root
from ltp_hpc.models.modulators import Gain, with_gains
from ltp_hpc.models.toml_keys import Table
from ltp_hpc.progress import warn
from ltp_hpc.systems.forms import LocalRows
from ltp_hpc.systems.system import LTPSystem, checked_names, checked_period
from ltp_hpc.text import listed

_SETTINGS = ("file", "period", "drop_states", "inputs", "outputs", "symmetric", "input_names", "output_names")
_PLACES = ("file", "variable", "nodes", "states")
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
        placed = [key for key in keys if not _only_changes(matrices, key, found)]
        named = on_root(comm, _named_variables, matrices, placed, found, path.parent)
        settled = {name[0] for key in placed if (name := standard_name(key)) and not term_of(name)}
        nearby = {} if "file" in matrices or "E" in settled else on_root(comm, _masses_beside, named)

        def build(comm: Comm) -> LTPSystem:
            scope = _beside(found, named)
            chosen = standard_variables(without_lookalikes(path, scope, comm), skip=settled) | named
            contents = StoredMatrices.read(
                path, chosen, list(found), comm, _readings(matrices, keys, placed, chosen)
            )
            if {"field_offset", "background_terms"} & set(found) and (keys or "drop_states" in matrices):
                warn(
                    f"{path}: the file's field and temperatures are left out, as the case changes its matrices",
                    comm,
                )
            lacks_mass = "E" not in contents.values and "E" not in settled
            unused = {
                name: x for name, x in (nearby | scope).items() if lacks_mass or not MASS_NAME.search(name)
            }
            warn_of_unused(path, unused, chosen, contents.n, lacks_mass, comm)
            if "drop_states" in matrices:
                _drop_states(contents, _numbers(matrices, "drop_states", contents.n))
            return contents.system(stored_period(path, chosen, period, comm))

        system = built_from([*found.values(), *named.values()], build, comm)
        system = _picked(_with_names(system, matrices, in_scope(found) if not keys else {}), matrices)
        given = Table({**table, "samples": samples}, case.origin) if samples is not None else case
        return with_modulation(system, given, path.parent)


def _file_in(table: Table, folder: Path) -> Path:
    return folder / Path(table.text("file")).expanduser()


def _only_changes(matrices: Table, key: str, found: Variables) -> bool:
    """Whether the entry is like `A = { scale = -1 }`, and so leaves the matrix where it usually is."""
    return (
        bool(found) and matrices.is_table(key) and not any(place in matrices.table(key) for place in _PLACES)
    )


def _readings(matrices: Table, keys: list[str], placed: list[str], chosen: Variables) -> dict[str, Reading]:
    """A scale for a whole matrix that stays where it is holds for all its terms."""
    usual = Reading(symmetric=matrices.boolean("symmetric", None))
    readings = dict.fromkeys(chosen, usual)
    for key in sorted(filter(matrices.is_table, keys), key=len):
        name, entry = standard_name(key) or key, matrices.table(key)
        entry.only(*_PLACES, "dof", "scale", "format", *(["symmetric"] if name[0] in "AE" else []))
        form = entry.text("format", None, choices=("table", "triplets"))
        scale = readings[name].scale if key not in placed and name in readings else 1.0
        reading = Reading(entry.number("scale", scale), entry.boolean("symmetric", usual.symmetric), form)
        whole = key not in placed and not term_of(name)
        if not (names := [other for other in chosen if other == name or (whole and other[0] == name[0])]):
            raise matrices.error(key, "is not in the file: give its `variable` or `file`")
        readings |= dict.fromkeys(names, reading)
    return readings


def _masses_beside(named: Variables) -> Variables:
    """The files next to that of A whose names suggest a mass matrix."""
    file = next((variable.file for name, variable in named.items() if name[0] == "A"), None)
    others = folders.other_matrices(file.parent) if file else {}
    return {
        name: x for name, x in others.items() if MASS_NAME.search(name) or name.lower().startswith("cmat")
    }


def _beside(found: Variables, named: Variables) -> Variables:
    """Where to look for the matrices that the case does not name: in the same struct as those it does."""
    sources = {variable.source for name, variable in named.items() if name != "period"}
    structs = {struct_of(name, variable) for name, variable in found.items() if variable.source in sources}
    if "A" in named and named["A"].name.rpartition(".")[2] == "MA":  # COMSOL's, which goes with its MC
        found = {name: x for name, x in found.items() if name.rpartition(".")[2] not in ("A", "B")}
    if structs:
        found = {
            name: variable
            for name, variable in found.items()
            if struct_of(name, variable) in structs or name.lower() == "period"
        }
    return {name: variable for name, variable in in_scope(found).items() if variable.source not in sources}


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
    entry = matrices.table(key)
    if "nodes" in entry or "states" in entry:
        return _points(entry, standard_name(key) or key)
    if key == "period":
        entry.only("file", "variable")
    if "file" not in entry and "file" in matrices:
        return _look_up(entry, "variable", found, matrices.text("file"))
    file = _file_in(entry, folder)
    variables = file_variables(file, numbered="variable" in entry)
    if "variable" in entry or (len(variables) != 1 and key not in variables):
        variable = _look_up(entry, "variable", variables, entry.text("file"))
    else:
        variable = variables.get(key) or next(iter(variables.values()))
    return (
        variable if variable.name == file.name else replace(variable, name=f"{variable.name} of {file.name}")
    )


def _points(entry: Table, name: str) -> Variable:
    """An input or an output at each of some `states`, or at one `dof` of each of some `nodes`."""
    key = entry.one_of(*_PLACES)
    if name[0] not in "BC" or name[1:] == "t":
        raise entry.error(key, "can only give the ports B and C")
    places = entry.array(key, (None,))
    if (places % 1).any() or np.abs(places).max() >= 2**31 or (key == "states" and places.min() < 1):
        raise entry.wrong(key, "whole numbers" + " from 1" * (key == "states"))
    places, ports = places.astype(np.int64), np.arange(1, len(places) + 1)
    if key == "states":
        entry.only(key, "scale")
        indices = (places, ports) if name[0] == "B" else (ports, places)
    else:
        indices = dof_keys(places, _dofs(entry, len(places))), ports
    entries = Entries(*indices, np.ones(len(ports)), by_dofs=key == "nodes")
    return Variable(f"{key} {listed(map(str, places))}", partial(replace, entries))


def _dofs(entry: Table, count: int) -> Array:
    """One for all nodes, or one for each; 0 where the case names none."""
    if isinstance(entry.get("dof", None), str):
        return DOF_NUMBERS[entry.text("dof", choices=map(str.lower, DOF_NUMBERS)).upper()]
    if "dof" not in entry:
        return 0
    dofs = entry.array("dof", (None,))
    if len(dofs) not in (1, count) or not np.isin(dofs, range(DOF_STEP)).all():
        raise entry.wrong("dof", f"a whole number below {DOF_STEP}, or a list with one for each node")
    return dofs.astype(np.int64)


def _look_up(table: Table, key: str, variables: Variables, file: str) -> Variable:
    variables = {x.name: x for x in variables.values() if x.file is not None} | variables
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


def _with_names(system: LTPSystem, matrices: Table, found: Variables) -> LTPSystem:
    """With the file's own extras, which suit only the matrices and states that it has, and the case's names."""
    version = checked_version(
        {name: found[name] for name in ["format_version"] if name in found}, system.comm
    )
    system = with_extras(system, found, None if "drop_states" in matrices else version)
    for kind, count in (("input", system.inputs), ("output", system.outputs)):
        if (key := f"{kind}_names") in matrices:
            names = matrices.get(key)
            setattr(
                system, key, checked_names(names if isinstance(names, list | str) else [names], count, kind)
            )
    return system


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
