"""What the text formats share: opening a file, reading its lines of numbers, and noticing that it was cut."""

from __future__ import annotations

import gzip
import io
import re
import warnings
from collections.abc import Iterable, Iterator
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from ltp_hpc.io.formats.common import check_bytes, damaged
from ltp_hpc.linalg.layout import Array
from ltp_hpc.progress import warn
from ltp_hpc.text import encoding_of

_LINES_AT_A_TIME = 1 << 16
_BARE_EXPONENT = re.compile(r"(?<=[\d.])(?=[+-]\d\d\d\b)")


def open_text(path: Path) -> io.TextIOWrapper:
    """Plain or gzipped, in any Unicode encoding."""
    with path.open("rb") as file:
        opener: Any = gzip.open if file.read(2) == b"\x1f\x8b" else open
    with opener(path, "rb") as file:
        encoding = encoding_of(file.read(8))
    return opener(path, "rt", encoding=encoding, errors="replace")


def from_fortran(text: str) -> str:
    """With 1.5D+03 as 1.5e+03, and 1.5-100 as 1.5e-100."""
    return _BARE_EXPONENT.sub("e", text.lower().replace("d", "e"))


def batches(lines: Iterable[str]) -> Iterator[list[str]]:
    lines = iter(lines)
    while batch := list(islice(lines, _LINES_AT_A_TIME)):
        yield batch


def read_rows(path: Path, lines: Iterable[str], comments: str, delimiter: str | None = None) -> Array:
    """The rest of a file, with equally many numbers on each line. Each character of `comments` starts one."""
    tables, count, last = [], 0, list[str]()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # a batch may hold no numbers
        for batch in batches(lines):
            text = "".join(batch)
            for mark in comments[1:]:
                text = text.replace(mark, comments[0])
            options: dict[str, Any] = {"comments": comments[0], "delimiter": delimiter, "ndmin": 2}
            try:
                table = np.loadtxt(io.StringIO(text), **options)
            except ValueError:  # other spellings are too rare to slow every file for
                tidy = (line.strip().rstrip(",") for line in from_fortran(text).split("\n"))
                table = np.loadtxt(tidy, **options)
            tables += [table] if table.size else []
            count, last = count + len(table), (last + batch)[-20:]
            check_bytes(8 * count * table.shape[1], f"at least {count} lines")
    check_ending(path, last)
    if len({table.shape[1] for table in tables}) > 1:
        raise damaged("its lines differ in length")
    return np.concatenate(tables) if tables else np.zeros((0, 0))


def check_ending(path: Path, lines: list[str]) -> None:
    """A file that is cut within its last number still reads. Only the numbers before that can show it."""
    if not lines or lines[-1][-1].isspace() or not re.match(r"\s*[+-]?[\d.]", lines[-1]):
        return
    *before, last = (re.split(r"[\s,]", line.strip())[-1].lstrip("+-") for line in lines if line.strip())
    lengths = {len(word) if re.fullmatch(r"\d?\.\d+[eEdD][+-]\d+", word) else 0 for word in before}
    if len(lengths) != 1 or 0 in lengths:
        warn(f"{path} has no line end after its last number, {last}: check that it is whole")
    elif len(last) < min(lengths):
        raise damaged(f"it ends within the number {last}")
