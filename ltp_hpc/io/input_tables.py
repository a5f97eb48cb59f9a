"""The inputs of a simulation, and its speed, from the columns of a table."""

from __future__ import annotations

import re
from collections.abc import Sequence
from pathlib import Path

from ltp_hpc.errors import InputError
from ltp_hpc.io.csv_tables import read_table
from ltp_hpc.linalg.layout import Array
from ltp_hpc.progress import warn
from ltp_hpc.text import distinct_names, listed, numbered

Columns = tuple[Array, Array]  # times, and values


def _plain(name: str) -> str:
    """Without capitals, a unit in brackets, and the apostrophe that keeps a spreadsheet from running it."""
    return re.sub(r"\s*[(\[][^()\[\]]*[)\]]$", "", name.removeprefix("'").strip()).casefold()


def _find(headers: Sequence[str], free: list[int], *names: str, exactly: bool = False) -> int | None:
    """The first of the `free` columns with one of these names, which then is free no more."""
    for spelling in (lambda text: text.removeprefix("'").strip(), _plain)[: 2 - exactly]:
        for name in names:
            if matches := [j for j in free if j < len(headers) and spelling(headers[j]) == spelling(name)]:
                free.remove(matches[0])
                return matches[0]
    return None


def read_inputs(path: str | Path, names: Sequence[str]) -> tuple[Columns, Columns | None]:
    """The inputs with these names, and the speed if the table has that. Columns go by name where they can."""
    table, usual = read_table(path), numbered("u", len(names))
    headers, free = table.names, list(range(table.values.shape[1]))
    time = _find(headers, free, "t", "time")
    time = free.pop(0) if time is None else time
    written = distinct_names(["t", *names])[1:]  # as `simulate` heads its own columns
    found = [_find(headers, free, name, exactly=True) for name in written]
    found = [
        _find(headers, free, name, own) if j is None else j
        for j, name, own in zip(found, written, usual, strict=True)
    ]
    columns = [column for column in found if column is not None]
    speed = _find(headers, free, "speed") if len(columns) + len(free) > len(names) else None
    if speed is None and _find(headers, list(free), "speed") is not None:
        warn(
            f"{path}: 'speed' drives an input; for it to be the speed, give each input a column, of zeros if need be"
        )
    if len(columns) < len(names):
        columns = _in_order(path, headers, names, found, free)
    times = table.values[:, time]
    return (times, table.values[:, columns]), None if speed is None else (times, table.values[:, speed])


def _in_order(
    path: str | Path, headers: Sequence[str], names: Sequence[str], found: list[int | None], free: list[int]
) -> list[int]:
    """Where some inputs have no column of their name, those take the other columns as they come."""
    lacking = [name for name, column in zip(names, found, strict=True) if column is None]
    if len(free) == 1 and len(lacking) == len(names):
        return free  # one column drives all inputs
    if not free and len(lacking) + 1 == len(names) and tuple(names) == numbered("u", len(names)):
        return [column for column in found if column is not None]  # also if it is called u1
    if len(free) != len(lacking):
        have = f"{len(free) + len(names) - len(lacking)} columns beside the time"
        raise InputError(
            f"{path} has {have}, but the model has {len(names)} inputs, and there is no column for "
            f"{listed(map(repr, lacking))}: add one, of zeros if need be"
        )
    if headers and tuple(names) != numbered("u", len(names)):
        pairs = (f"{headers[column]!r} drives {name!r}" for column, name in zip(free, lacking, strict=True))
        warn(f"{path}: some columns have no input's name, so they go in order: {listed(pairs)}")
    rest = iter(free)
    return [next(rest) if column is None else column for column in found]
