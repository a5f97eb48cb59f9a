"""Keeping only some states, inputs or outputs, which are given by number or by name."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from ltp_hpc.errors import InputError, suggestion
from ltp_hpc.io.formats.common import Variables, shape_text
from ltp_hpc.io.models.extras import read_names
from ltp_hpc.io.models.naming import SENSORS, SQUARES
from ltp_hpc.io.models.stored_matrices import StoredMatrices, read_number
from ltp_hpc.linalg.layout import Array, Layout
from ltp_hpc.models.toml_keys import Table
from ltp_hpc.systems.forms import LocalRows
from ltp_hpc.systems.gains import Gain, with_gains
from ltp_hpc.systems.system import LTPSystem
from ltp_hpc.text import listed


def _number_of(table: Table, key: str, word: Any, names: Sequence[str]) -> Any:
    """A name may be cut to any whole words that no other has."""
    if not isinstance(word, str):
        return word
    pattern = re.compile(rf"(?<!\w){re.escape(word.strip())}(?!\w)", re.IGNORECASE)
    matches = [name for name in names if name == word] or list(filter(pattern.search, names))
    if len(matches) != 1:
        cure = f"it fits {listed(map(repr, matches))}" if matches else suggestion(word, names[:200])[:300]
        raise table.error(key, f"has {word!r}, which is not the name of exactly one: {cure}")
    return names.index(matches[0]) + 1


def _rejoined(words: Sequence[Any], names: Sequence[str]) -> Iterator[Any]:
    """A list on the command line is cut at commas, also at those within a name."""
    while words:
        whole = (count for count in range(len(words), 1, -1) if ",".join(map(str, words[:count])) in names)
        count = next(whole, 1)
        yield ",".join(map(str, words[:count])) if count > 1 else words[0]
        words = words[count:]


def _indices(table: Table, key: str, count: int, names: Sequence[str]) -> Array:
    """From 0, for a list of names or of numbers from 1."""
    words = given if isinstance(given := table.get(key), list | tuple) else [given]
    words = list(_rejoined(words, names)) if any(isinstance(word, str) for word in words) else words
    table = Table({key: [_number_of(table, key, word, names) for word in words]}, table.origin, table.prefix)
    numbers = np.zeros(0) if not words and key == "drop_states" else table.array(key, (None,))
    if (numbers % 1).any() or not ((numbers >= 1) & (numbers <= count)).all():
        raise table.wrong(key, f"whole numbers from 1 to {count}")
    if len(set(numbers)) < len(numbers):
        raise table.wrong(key, "numbers that differ")
    return numbers.astype(np.int64) - 1


def picked(system: LTPSystem, table: Table) -> LTPSystem:
    """With only the table's `inputs` and `outputs`, if it has those."""
    inputs, outputs = (
        Gain.selecting(_indices(table, key, len(names), names), len(names)) if key in table else None
        for key, names in (("inputs", system.input_names), ("outputs", system.output_names))
    )
    return with_gains(system, inputs, outputs, system.period) if inputs or outputs else system


def with_chosen_states(
    contents: StoredMatrices, variables: Variables, table: Table, period: float | None
) -> LTPSystem:
    """Without the table's `drop_states`, nor a turbine's azimuth unless it says `keep_azimuth`."""
    comm, origins = contents.comm, {}
    names = read_names(variables, "state", contents.n, comm) if "state_names" in variables else ()
    dropped = (
        _indices(table, "drop_states", contents.n, names) if "drop_states" in table else np.zeros(0, int)
    )
    if "azimuth state" in variables and not table.boolean("keep_azimuth", False):
        number = int(read_number(variables["azimuth state"], comm) or 0)
        if 1 <= number <= contents.n:
            dropped, origins = np.union1d(dropped, [number - 1]), {"left out": f"state {number}, the azimuth"}
    _drop_states(contents, dropped)
    system = contents.system(period)
    kept = tuple(np.delete(np.array(names, object), dropped)) if names and contents.parameters is None else ()
    return system.changed(origins=system.origins | origins, state_names=kept if len(kept) == system.n else ())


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
            by_columns = name[0] in SENSORS and (name[1:] != "t" or isinstance(value, list))
            axes = (0, 1) if name[0] in SQUARES else (int(by_columns),)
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
