"""Tables of numbers, as spreadsheets of any locale save and open them."""

from __future__ import annotations

import csv
import math
import numbers
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ltp_hpc.errors import InputError
from ltp_hpc.io.atomic import atomic_path
from ltp_hpc.linalg.layout import Array
from ltp_hpc.progress import warn
from ltp_hpc.text import read_text

_TYPOGRAPHY = str.maketrans({"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " ", "\u2019": "'"})
_GROUP_MARKS = {".": ", '", ",": ". '"}  # for each decimal mark
_NUMBER = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d?\d?(?:[{groups}]\d\d\d)+)(?:[{mark}]\d*)?|[{mark}]\d+)(?:[ed][+-]?\d+)?",
        re.ASCII | re.IGNORECASE,
    )
    for mark, groups in _GROUP_MARKS.items()
}
_PLAIN = {
    mark: str.maketrans({**dict.fromkeys(groups), mark: ".", "d": "e", "D": "e"})
    for mark, groups in _GROUP_MARKS.items()
}
_STARTS_AS_NUMBER = re.compile(r"""[\s"',;|]*[+-]?[.,]?\d""")
_MEANT_AS_NUMBER = re.compile(r"\d|^[+-]?(nan|inf(inity)?|n/?a|true|false|#.*)$", re.IGNORECASE)
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


class Table(NamedTuple):
    """`values` has a row for each row of the file. `names` is empty if the file has no header."""

    names: tuple[str, ...]
    values: Array


class _Row(NamedTuple):
    line: int
    cells: list[str]


def read_table(path: str | Path) -> Table:
    """Read finite numbers, separated by commas, semicolons, tabs or spaces, below any title and header."""
    # Only the names can hold more than ASCII, so a legacy code page cannot change a number.
    lines = read_text(path, fallback="cp1252").translate(_TYPOGRAPHY).split("\n")
    lines = ["" if re.match(r"\s*(sep=.\s*$|[#%](?![A-Z/]+[!?0]))", line) else line for line in lines]
    try:
        separator = _separator(lines)
        above, body = _split(_rows(lines, separator))
        if separator == ",":
            _check_commas(above, body)
        columns, header = _columns(above, body, separator)
        if header:
            columns = _without_notes(path, columns, header, body)
        names = tuple(_pick(header, columns).cells) if header else ()
        values = _numbers([_pick(row, columns) for row in body], separator)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    counts_rows = values[0, 0] in (0, 1) and (np.diff(values[:, 0]) == 1).all()
    if names and not names[0] and counts_rows:  # the index that pandas and R write
        return Table(names[1:], values[:, 1:])
    return Table(names, values)


def _separator(lines: list[str]) -> str:
    numeric = [line for line in lines if _STARTS_AS_NUMBER.match(line)] or [*filter(str.strip, lines), ""]
    line = re.sub(r'"[^"]*"', "0", numeric[len(numeric) // 2])
    for separator in ";|":
        if separator in line:
            return separator
    if "\t" in line.strip() and not re.search(r",\s*\t", line):
        return "\t"
    return " " if re.search(r"[\d.]\s+[+\-.\d]", line) else ","


def _rows(lines: list[str], separator: str) -> list[_Row]:
    if separator == " ":
        lines = [" ".join(line.split()) for line in lines]
    reader = csv.reader((line + "\n" for line in lines), delimiter=separator, skipinitialspace=True)
    try:
        rows = [_Row(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    except csv.Error as error:
        raise InputError(f"line {reader.line_num} cannot be read ({error}): check its quotes") from error
    return [row for row in rows if any(row.cells)]


def _is_number(cell: str) -> bool:
    return any(pattern.fullmatch(cell) for pattern in _NUMBER.values())


def _split(rows: list[_Row]) -> tuple[list[_Row], list[_Row]]:
    """The title and header rows, and the body. A first row with a slip in it belongs to the body."""

    def resembles_data(cells: list[str]) -> bool:
        first = next(filter(None, cells))
        numbered_columns = not _MEANT_AS_NUMBER.search(first) and all(
            cell.isdigit() for cell in cells if _is_number(cell)
        )
        return any(map(_is_number, cells)) and not numbered_columns

    numeric = (all(map(_is_number, filter(None, row.cells))) for row in rows)
    start = next((index for index, found in enumerate(numeric) if found), len(rows))
    while start and resembles_data(rows[start - 1].cells):
        start -= 1
    if start == len(rows):
        example = f"; line {rows[-1].line} is {' '.join(rows[-1].cells)[:60]!r}" if rows else ""
        raise InputError(f"there is no row of plain numbers{example}")
    header = rows[start - 1].cells if start else []
    if start > 1 and any(map(_is_number, header)) and all(rows[start - 2].cells[: len(header)]):
        start -= len(rows[start - 2].cells) == len(header)  # the row above is the true header
    return rows[:start], rows[start:]


def _check_commas(above: list[_Row], body: list[_Row]) -> None:
    """Refuse commas that separate the columns, but may be decimal marks."""
    texts = {",".join(row.cells): row.line for row in body}
    hint = above or any(re.search(r",0\d", text) or "," not in text for text in texts)
    one_name = all(len(row.cells) == 1 for row in above)
    if hint and one_name and all(re.fullmatch(r"[+-]?\d+(,\d+)?", text) for text in texts):
        for text in (text for text in texts if "," in text):
            raise InputError(
                f"line {texts[text]}: {text!r} could be two columns, or one with a decimal comma: "
                "name each column in a header, or write decimal points"
            )
    if above and any(above[-1].cells[1:]):
        for row in (row for row in body if any(row.cells[len(above[-1].cells) :])):
            raise InputError(
                f"line {row.line} has {len(row.cells)} values, but the header has {len(above[-1].cells)} "
                "names: with decimal commas, separate the columns by semicolons"
            )


def _pick(row: _Row, columns: list[int]) -> _Row:
    return _Row(row.line, [row.cells[column] if column < len(row.cells) else "" for column in columns])


def _columns(above: list[_Row], body: list[_Row], separator: str) -> tuple[list[int], _Row | None]:
    """The columns that hold anything, and the header, if some row above names them."""
    used = sorted({column for row in body for column, cell in enumerate(row.cells) if cell})
    headers = [row for row in above[-2:] if all(_pick(row, used).cells[1:])]
    if separator == " ":  # the words of a title are not names
        headers = [row for row in headers if len(row.cells) == len(used)]
    if not headers:
        return used, None
    is_units = all(cell.startswith(("(", "[", "-")) for cell in headers[-1].cells if cell)
    header = headers[0 if is_units else -1]
    return sorted({*used, *(column for column, name in enumerate(header.cells) if name)}), header


def _without_notes(path: str | Path, columns: list[int], header: _Row, body: list[_Row]) -> list[int]:
    """The columns but for those of plain words, which are remarks."""
    kept = []
    for column, name in zip(columns, _pick(header, columns).cells, strict=True):
        cells = [cell for row in body if (cell := _pick(row, [column]).cells[0])]
        if cells and not any(_MEANT_AS_NUMBER.search(cell) for cell in cells):
            warn(f"{path}: the column {name!r} holds only words, and is not read")
        else:
            kept.append(column)
    return kept


def _numbers(body: list[_Row], separator: str) -> Array:
    """The cells as numbers, under the one decimal mark that suits them all."""
    cells = [(row.line, cell) for row in body for cell in row.cells]
    readings, failures = {}, []
    for mark, pattern in _NUMBER.items():
        values = [float(c.translate(_PLAIN[mark])) if pattern.fullmatch(c) else math.nan for _, c in cells]
        if (wrong := np.flatnonzero(~np.isfinite(values))).size:
            failures.append((len(wrong), wrong[0]))
        else:
            readings[mark] = np.reshape(values, (len(body), -1))
    if not readings:
        index = min(failures, key=lambda failure: failure[0])[1]
        (line, cell), column = cells[index], index % len(body[0].cells) + 1
        problem = f"{cell[:40]!r} is not a finite number: write it like -1234.5"
        if sum(bool(pattern.fullmatch(cell)) for pattern in _NUMBER.values()) == 1 and len(cell) < 40:
            problem = f"{cell!r} has another decimal mark than other cells: use points or commas throughout"
        raise InputError(f"line {line}, column {column}: {problem if cell else 'a value is missing'}")
    if len(readings) == 1 or not (differ := np.flatnonzero(readings["."] != readings[","])).size:
        return next(iter(readings.values()))
    line, cell = cells[differ[0]]
    usual = "," if separator == ";" else "."
    if usual not in cell:
        raise InputError(
            f"line {line}: {cell!r} could be {readings['.'].flat[differ[0]]:g} or "
            f"{readings[','].flat[differ[0]]:g}: drop the thousands separators, or show a fourth decimal"
        )
    return readings[usual]


def _cell(value: Any) -> str:
    if value is None:
        return ""
    if isinstance(value, bool | np.bool_):
        return str(bool(value)).lower()
    if isinstance(value, numbers.Real):
        return str(int(value)) if isinstance(value, numbers.Integral) else repr(float(value))
    text = str(value)
    # An apostrophe keeps a spreadsheet from running the text as a formula.
    return "'" + text if text.lstrip(" ").startswith(_FORMULA_STARTS) else text


def write_table(path: str | Path, names: Sequence[str], rows: Iterable[Iterable[Any]]) -> None:
    """Write a CSV file atomically, from one process. Numbers keep every digit, and None is an empty cell."""
    with atomic_path(path) as temporary, temporary.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(map(_cell, names))
        writer.writerows(map(_cell, row) for row in rows)
