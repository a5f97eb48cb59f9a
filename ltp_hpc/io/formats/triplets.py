"""Text that lists numbers and no sizes: Abaqus's .mtx, CalculiX's .sti and .mas, plain triplets, and tables."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ltp_hpc.io.csv_tables import read_table
from ltp_hpc.io.formats.common import ContentError, check_bytes, damaged
from ltp_hpc.io.formats.dofs import DOF_STEP, dof_keys
from ltp_hpc.io.formats.numeric_text import from_fortran, open_text, read_rows
from ltp_hpc.linalg.layout import Array

_COMMENTS = "*%#"
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?|[+-]?(nan|inf)")
_CALCULIX_LINE = re.compile(r"\d+ \d+ +-?\d\.\d{13}e[+-]\d+")
_LOADS = re.compile(r"^\s*\*\s*(CLOAD|CFLUX)", re.IGNORECASE | re.MULTILINE)
_LARGEST_INDEX = 2**40


@dataclass(frozen=True, eq=False)
class Entries:
    """A matrix whose size, and perhaps whose very meaning, follows only from the rest of its model.

    Indices are as they are written. If `by_dofs`, they are keys of nodes and dofs, and a port has those in its
    rows. `implies_symmetry` is whether the format means one triangle as the whole. `table` is the same file as a
    dense matrix.
    """

    rows: Array
    columns: Array
    values: Array
    by_dofs: bool = False
    implies_symmetry: bool = False
    table: Array | None = None
    starts_whole: bool = False  # its first value is written as a count would be
    stays_whole: bool = False  # and so are the next
    size: tuple[int, int] | None = None
    is_path: bool = False  # of a moving port, which may pass over nodes that are held

    @property
    def shape(self) -> tuple[int, ...]:
        return () if self.table is None else self.table.shape

    def with_sizes(self, height: int | None, width: int | None) -> Entries | None:
        """Without a first line of rows, columns and entries, if it has one that gives any size that is known.

        That is MatrixMarket but for the banner. None if it has fewer or more entries than such a line says.
        """
        rows, columns, count = self.rows[0], self.columns[0], self.values[0]
        spans = rows == self.rows.max() and columns == self.columns.max() and len(self.values) > 1
        if not (self.starts_whole and spans and height in (None, rows) and width in (None, columns)):
            return self
        if count == len(self.values) - 1:
            rest = {name: getattr(self, name)[1:] for name in ("rows", "columns", "values")}
            return replace(self, **rest, size=(int(rows), int(columns)))
        return None if count >= len(self.values) and (self.values % 1).any() else self


def _data_lines(start: str) -> list[str]:
    """Those of the first lines that are no comments. The last may be cut, and so counts only if it is alone."""
    lines = [line.strip() for line in start.splitlines()]
    lines = [line for line in lines if line and line[0] not in _COMMENTS]
    return lines[:-1][:50] or lines


def _fields(line: str) -> list[str]:
    return re.split(r"\s*,\s*" if "," in line else r"\s+", from_fortran(line).rstrip(","))


def is_list(start: str) -> bool:
    """Whether the text starts with lines of 2 or 4 whole numbers and a value."""
    rows = [_fields(line) for line in _data_lines(start)]
    return (
        {len(row) for row in rows} in ({3}, {5})
        and all(_NUMBER.fullmatch(word) for row in rows for word in row)
        and all(float(word).is_integer() for row in rows for word in row[:-1])
    )


def is_table(start: str) -> bool:
    """Whether the text is numbers, below at most a title and a header."""
    lines = _data_lines(start)
    return bool(lines) and all(
        re.fullmatch(r"[\s\d,;.eEdD+-]*\d[\s,;.]*", x) for x in lines[2:] or lines[-1:]
    )


def _entries(table: Array, path: Path, start: str) -> Entries | None:
    indices, values, lines = table[:, :-1], table[:, -1], _data_lines(start)
    if (
        table.shape[1] not in (3, 5)
        or not ((np.abs(indices) < _LARGEST_INDEX) & (indices == indices.round())).all()
    ):
        return None
    indices = indices.astype(np.int64).T
    if len(indices) == 4 or _LOADS.search(start):
        if not ((indices[1::2] > 0) & (indices[1::2] < DOF_STEP)).all():
            return None
        keys = dof_keys(indices[::2], indices[1::2])
        columns = keys[1] if len(keys) == 2 else np.ones(len(values), np.int64)
        return Entries(keys[0], columns, values, True, True, table if len(keys) == 2 else None)
    if indices.min() < 0:
        return None
    rows, columns = indices
    by_columns = (np.diff(columns) >= 0).all() and all(map(_CALCULIX_LINE.fullmatch, lines))
    calculix = (rows <= columns).all() and (by_columns or path.suffix.lower() in (".sti", ".mas"))
    whole = [_fields(line)[-1].isdigit() for line in lines] or [False]
    return Entries(rows, columns, values, False, bool(calculix), table, whole[0], all(whole))


def read(path: Path, start: str) -> Entries | Array:
    """Entries, if the numbers can be that, and else a dense matrix. `start` is the first of the text."""
    table = None
    if is_list(start):
        lines = _data_lines(start)
        if (count := path.stat().st_size // (2 * max(map(len, lines)) + 20)) > len(lines):
            check_bytes(8 * count * len(_fields(lines[0])), f"at least {count} lines")
        try:
            with open_text(path) as file:
                table = read_rows(path, file, _COMMENTS, "," if "," in lines[0] else None)
        except ValueError as error:
            if "\0" in start or path.suffix.lower() == ".gz":
                raise damaged(str(error)[:120]) from error
    if _LOADS.search(start):
        with open_text(path) as file:
            keywords = [line.strip() for line in file if re.match(r"\s*\*(?!\*)", line)]
        if len(keywords) > 1:
            raise ContentError(f"holds several loads ({keywords[1][:40]}): give each its own file")
    table = read_table(path).values if table is None else table  # which also names the line of a fault
    return _entries(table, path, start) or table
