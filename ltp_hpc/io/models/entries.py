"""Giving a size and a meaning to files that only list entries, from the rest of their model."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ltp_hpc.errors import InputError
from ltp_hpc.io.formats.common import from_triplets, reading, shape_text
from ltp_hpc.io.formats.dofs import DOF_STEP, dof_keys
from ltp_hpc.io.formats.triplets import Entries
from ltp_hpc.io.models.naming import SENSORS, SQUARES
from ltp_hpc.io.models.time_axis import state_count
from ltp_hpc.linalg.layout import Array, Matrix
from ltp_hpc.text import listed

_CHOICE = 'a case can say format = "table" or "triplets" for it'


def _repeats(entries: Entries) -> int:
    order = np.lexsort((entries.rows, entries.columns))
    return np.count_nonzero((np.diff(entries.rows[order]) == 0) & (np.diff(entries.columns[order]) == 0))


def _has_zero(entries: Entries) -> bool:
    return not entries.by_dofs and not (entries.rows.all() and entries.columns.all())


class Sizing:
    """Replaces each `Entries` among `values` by a matrix.

    `find_dofs` gives the key of each state where the matrices themselves do not. Afterwards `headerless` names
    the A and E that came from plain triplets, and `implied` those whose format means a triangle as the whole.
    """

    def __init__(
        self,
        values: dict[str, Any],
        labels: dict[str, str],
        find_dofs: Callable[[], Array | None],
        warn: Callable[[str], None],
    ) -> None:
        self._values, self._labels, self._find_dofs, self._warn = values, labels, find_dofs, warn
        self._dofs: Array | None = None
        self._first: int | None = None  # the number of the first row, if A or E is plain triplets
        self.headerless, self.implied = set[str](), set[str]()
        self._n = self._square_matrices()
        self._listed = bool(self.headerless or self.implied)
        for letter in "BCΨD":
            self._port(letter)
        self._warn_of_row_numbers()

    def _pending(self, letters: str) -> dict[str, Entries]:
        return {name: X for name, X in self._values.items() if name[0] in letters and isinstance(X, Entries)}

    def _square_matrices(self) -> int:
        for name, entries in self._pending(SQUARES).items():
            if len(set(entries.shape)) == 1 or (name[1:] == "t" and 1 in entries.shape):
                self._values[name] = entries.table
                if np.array_equal(entries.rows, entries.columns) and not _repeats(entries):
                    self._warn(f"{self._labels[name]} is read as a table, but may list a diagonal: {_CHOICE}")
        pending = self._pending(SQUARES)
        sized = [
            state_count(X) for name, X in self._values.items() if name[0] in SQUARES and name not in pending
        ]
        if keyed := [keys for X in pending.values() if X.by_dofs for keys in (X.rows, X.columns)]:
            self._dofs = np.unique(np.concatenate(keyed))
            self._check_numbering([name for name in self._values if name[0] in SQUARES])
        if plain := [X for X in pending.values() if not X.by_dofs]:
            self._first = int(not any(map(_has_zero, plain)))
        indexed = {name: self._indexed(name, entries) for name, entries in pending.items()}
        spans = [
            X.size[0] if X.size else 1 + int(max(X.rows.max(), X.columns.max())) for X in indexed.values()
        ]
        n = sized[0] if sized else max(spans)
        for name, entries in indexed.items():
            self._values[name] = self._matrix(name, entries, (n, n))
            (self.implied if entries.implies_symmetry else self.headerless).add(name)
            if count := _repeats(entries):
                self._warn(f"{self._labels[name]} lists {count} entries again, and those are added up")
            if name in ("A", "E") and not entries.size:
                self._check_last_rows(name, entries, n)
        return n

    def _check_numbering(self, squares: list[str]) -> None:
        """A matrix that names no nodes must have its rows in the order of those that do."""
        others = [self._labels[name] for name in squares if not getattr(self._values[name], "by_dofs", False)]
        if others and (own := self._find_dofs()) is not None and not np.array_equal(own, self._dofs):
            raise InputError(
                f"{others[0]} does not have its rows in the order of the nodes, as the others do: "
                "export all matrices from one run"
            )

    def _warn_of_row_numbers(self) -> None:
        for name, table in self._values.items():
            fits = name in ("B", "C") and isinstance(table, np.ndarray) and table.shape == (self._n, 2)
            if fits and self._n > 3 and np.array_equal(table[:, 0], np.arange(1, self._n + 1)):
                self._warn(
                    f"{self._labels[name]} is read as two ports, but the first only counts the rows: "
                    "if so, remove that column, or write `inputs = [2]` in a case"
                )

    def _indexed(self, name: str, entries: Entries) -> Entries:
        """With indices from 0. Abaqus takes either triangle, or a mixture, so that becomes the lower one."""
        if not entries.by_dofs:
            entries = self._sized(name, entries, None, None)
            return replace(entries, rows=entries.rows - self._first, columns=entries.columns - self._first)
        rows, columns = (np.searchsorted(self._dofs, keys) for keys in (entries.rows, entries.columns))
        given = replace(entries, rows=rows, columns=columns)
        folded = replace(entries, rows=np.maximum(rows, columns), columns=np.minimum(rows, columns))
        return folded if entries.implies_symmetry and _repeats(folded) == _repeats(given) else given

    def _sized(self, name: str, entries: Entries, height: int | None, width: int | None) -> Entries:
        if (sized := entries.with_sizes(height, width)) is None:
            raise InputError(
                f"{self._labels[name]} has fewer entries than its first line says: copy it again"
            )
        if sized.size and sized.stays_whole and entries.values[0] in sized.values:
            self._warn(
                f"{self._labels[name]}: its first line is read as its sizes, though it could be an entry"
            )
        return sized

    def _check_last_rows(self, name: str, entries: Entries, n: int) -> None:
        """With no count in the file, a diagonal that stops early is the one sign of a cut."""
        diagonal = np.unique(entries.rows[entries.rows == entries.columns])
        if len(diagonal) < n and len(diagonal) and diagonal[-1] == len(diagonal) - 1:
            problem = f"{self._labels[name]} has a diagonal only as far as row {len(diagonal)} of {n}"
            if entries.implies_symmetry and name == "A":
                raise InputError(f"{problem}, so it is cut short: copy it again")
            self._warn(f"{problem}: check that it is whole")

    def _matrix(self, name: str, entries: Entries, shape: tuple[int, int]) -> Matrix:
        for indices, size, kind in zip(
            (entries.rows, entries.columns), shape, ("row", "column"), strict=True
        ):
            if indices.max() >= size:
                raise InputError(
                    f"{self._labels[name]} reaches {kind} {indices.max() + 1}, "
                    f"but the other matrices make it {shape_text(shape)}"
                )
        with reading(self._labels[name]):
            return from_triplets(entries.size or shape, entries.rows, entries.columns, entries.values).tocsr()

    def _ports(self, letter: str) -> int:
        """The number of inputs or outputs, or 0 if the matrices that have a size do not show it."""
        shapes = [X.shape for name, X in self._values.items() if name[0] == letter and name[1:] != "t"]
        return next((int(np.prod(shape)) // self._n for shape in shapes if self._n in shape), 0)

    def _port(self, letter: str) -> None:
        wanted = {"B": (self._n, 0), "D": (self._ports("C"), self._ports("B"))}.get(letter, (0, self._n))
        chosen = {}
        for name, entries in self._pending(letter).items():
            shape = (self._n, 0) if letter in SENSORS and name[1:] == "t" else wanted
            if entries.table is None and entries.by_dofs:
                chosen[name] = self._by_dofs(name, entries, letter in SENSORS), shape
            elif indexed := self._as_triplets(name, entries, shape):
                chosen[name] = indexed, shape
                if (
                    self._dofs is not None
                    and letter == "B"
                    and np.isin(dof_keys(entries.rows, entries.columns), self._dofs).all()
                ):
                    self._warn(
                        f"{self._labels[name]} is read as row, column and value: "
                        "if it is node, dof and value, start it with the line *CLOAD"
                    )
            else:
                self._values[name] = entries.table
        for name, (entries, shape) in chosen.items():
            extents = np.max([(X.rows.max(), X.columns.max()) for X, _ in chosen.values()], axis=0) + 1
            self._values[name] = self._matrix(name, entries, (shape[0] or extents[0], shape[1] or extents[1]))

    def _fits_as_a_table(self, name: str, table: Array | None) -> bool:
        if table is None or name[0] == "D":
            return False
        return self._n in (table.shape if name[1:] == "t" else (table.shape[name[0] in SENSORS], table.size))

    def _as_triplets(self, name: str, entries: Entries, shape: tuple[int, int]) -> Entries | None:
        """A port's entries with indices from 0, or None if its file is a table. A size of 0 is any."""
        table = entries.table
        if entries.by_dofs or (
            name[0] == "D" and table is not None and (name == "Dt" or table.size == np.prod(shape))
        ):
            return None
        if not (tabular := self._fits_as_a_table(name, table)):
            entries = self._sized(name, entries, shape[0] or None, shape[1] or None)
        first = 0 if _has_zero(entries) and not self._first and (self._first == 0 or not tabular) else 1
        rows, columns = entries.rows - first, entries.columns - first
        if (
            name[0] in SENSORS
            and not shape[0]
            and not columns.any()
            and (len(rows) <= rows.max() or len(rows) == self._n > 1)
        ):
            rows, columns = columns, rows  # one output, written as a column
        indexed = replace(entries, rows=rows, columns=columns)
        if min(rows.min(), columns.min()) < 0 and table is None:
            raise InputError(f"{self._labels[name]} has an index of 0, but those of A count from 1")
        if table is None:
            return indexed
        pairs = zip((rows, columns), shape, strict=True)
        if _repeats(entries) or not all(x.min() >= 0 and x.max() < (size or self._n) for x, size in pairs):
            return None
        # A table that has lost a row, or else has only whole numbers, may pass for triplets too.
        if not tabular and (self._listed or (table % 1).any() or 2 * len(table) < self._n):
            return indexed
        is_vector = len(rows) > 3 and not (rows.any() and columns.any())
        chosen = indexed if self._listed or is_vector or not tabular else None
        form = "triplets" if chosen else "a table"
        self._warn(f"{self._labels[name]} could be a table or triplets, and is read as {form}: {_CHOICE}")
        return chosen

    def _by_dofs(self, name: str, entries: Entries, transposed: bool) -> Entries:
        """A key with a dof of 0 stands for its node's only one."""
        label, dofs = self._labels[name], self._find_dofs() if self._dofs is None else self._dofs
        if dofs is None:
            raise InputError(
                f"{label} names nodes, but A has none: give `states` instead, or keep CalculiX's .dof or "
                "ANSYS's .mapping beside its file"
            )
        if len(dofs) != self._n:
            raise InputError(
                f"{label} names nodes, but they are known for {len(dofs)} of the {self._n} states"
            )
        order = np.argsort(dofs, kind="stable")
        last = entries.rows + np.where(entries.rows % DOF_STEP, 0, DOF_STEP - 1)
        first, stop = np.searchsorted(dofs[order], entries.rows), np.searchsorted(dofs[order], last, "right")
        held = (stop == first) & (entries.is_path and (stop > first).any())
        if held[1:-1].any():
            nodes = listed(map(str, entries.rows[1:-1][held[1:-1]] // DOF_STEP))
            self._warn(f"the path passes nodes that the matrices lack, which are taken as held: {nodes}")
        for key in entries.rows[(stop - first != 1) & ~held][:1]:
            node, dof = divmod(int(key), DOF_STEP)
            own = [str(x) for x in np.sort(dofs[dofs // DOF_STEP == node]) % DOF_STEP]
            has = (
                f"has the dofs {listed(own)}: give one as `dof`"
                if own
                else "is in no row of A: it may be held"
            )
            raise InputError(f"{label} names {f'dof {dof} of ' * bool(dof)}node {node}, but that node {has}")
        indices, values = (order[np.where(held, 0, first)], entries.columns - 1), entries.values * ~held
        return replace(entries, rows=indices[transposed], columns=indices[not transposed], values=values)
