"""The Harwell-Boeing format, which ANSYS's HBMAT writes, and its successor Rutherford-Boeing.

SciPy reads neither symmetric matrices nor Fortran's D exponents.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from functools import partial
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ltp_hpc.io.formats.common import (
    ContentError,
    Variable,
    Variables,
    check_size,
    damaged,
    from_columns,
    from_triangle,
)
from ltp_hpc.io.formats.numeric_text import batches, check_ending, from_fortran, open_text
from ltp_hpc.linalg.layout import Array, Matrix

_HEADER = re.compile(r".*\n(\s+\d+|\d+\b){4,5} *\r?\n *[RCIPQ][SUHZR][AE] .*\n *\(", re.IGNORECASE)
_FORMAT = re.compile(
    r"\((?:([+-]?\d+)P,?)?(\d*)\(?(?:(\d+)X,)?(?:([+-]?\d+)P,?)?(?:[IDFG]|E[SN]?)(\d+)(?:\.(\d+)(?:E\d+)?)?\)+"
)
_BLANK_SIGN = re.compile(r"(?<=[\d.][EeDd]) (?=\d)")
_MIRROR_SIGNS = {"S": 1, "H": 1, "Z": -1, "U": 0, "R": 0}


def is_harwell_boeing(start: str) -> bool:
    return bool(_HEADER.match(start))


class _Format(NamedTuple):
    """Fortran's: the fields on a line, their width, their decimals, and the scale factor P."""

    fields: int
    width: int
    decimals: int
    scale: int

    @classmethod
    def parse(cls, text: str) -> _Format:
        if not (match := _FORMAT.fullmatch(text)) or not int(match[5]):
            raise ContentError(
                f"has the Fortran format {text[:30]}, which is not understood: write (4E20.12)"
            )
        outer_scale, fields, blanks, scale, width, decimals = (int(part or 0) for part in match.groups())
        return cls(fields or 1, blanks + width, decimals, scale or outer_scale)

    def words(self, line: str) -> list[str]:
        """Fields may touch. Where they do not, the blanks decide, as some writers misstate the width."""
        words = (line := _BLANK_SIGN.sub("+", line)).split()
        if len(words) == self.fields or all(len(word) <= self.width for word in words):
            return words
        line = line.rstrip()
        return [line[start : start + self.width].strip() for start in range(0, len(line), self.width)]

    def reals(self, words: list[str]) -> Array:
        text = from_fortran(" ".join(words))
        values = np.array(text.replace("_", "?").split(), float)
        if (
            self.decimals
            and text.count(".") < len(words)
            and any("." not in x and x.strip("+-0") for x in words)
        ):
            raise damaged("a value has no decimal point, and Fortran would put one in")
        if self.scale and text.count("e") < len(words):
            values[["e" not in word for word in text.split()]] /= 10.0**self.scale
        return values


class _File:
    """The header of an open file, and its blocks of numbers in their order."""

    def __init__(self, path: Path, lines: Iterator[str]) -> None:
        self._path, self._lines = path, lines
        _, counts, kind, formats = islice(lines, 4)
        self.line_counts = [*map(int, counts.split()), 0][1:5]
        self.kind, sizes = kind.strip()[:3].upper(), kind.split()[1:4]
        self.height, self.width, self.entries = map(int, sizes)
        self._formats = re.findall(r"\((?:[^()]|\([^()]*\))*\)", formats.upper().replace(" ", ""))
        self.loads = next(lines).upper().split() if self.line_counts[3] else []
        if self.kind[2] == "E":
            raise ContentError("holds element matrices: assemble them, and write the whole matrix")
        if self.kind[0] in "PQ":
            raise ContentError("holds only the pattern of a matrix: write it with its values")
        if _MIRROR_SIGNS[self.kind[1]] and self.height != self.width:
            raise damaged("it is marked symmetric, and is not square")
        check_size((self.height, self.width), self.entries)

    def block(self, index: int, count: int, real: bool, exact: bool = True) -> Array:
        if index >= len(self._formats):
            raise damaged("its header lacks a format")
        form, parts, last = _Format.parse(self._formats[index]), [np.zeros(0, np.int64)], list[str]()
        for batch in batches(islice(self._lines, self.line_counts[index])):
            words = [word for line in batch for word in form.words(line)]
            parts.append(form.reals(words) if real else np.array(words, np.int64))
            last = (last + batch)[-20:]
            if sum(map(len, parts)) > count:
                break
        check_ending(self._path, last)
        values = np.concatenate(parts)
        if len(values) < count or (exact and len(values) > count):
            raise damaged(f"its header promises a block of {count} numbers, but it has {len(values)}")
        return values[:count]

    def matrix(self) -> Matrix:
        pointers, rows = self.block(0, self.width + 1, False), self.block(1, self.entries, False)
        values = self.block(2, self.entries * (1 + (self.kind[0] == "C")), True).astype(float)
        if pointers[-1] != self.entries + 1:
            raise damaged("its pointers do not end at its number of entries")
        shape = self.height, self.width
        stored = from_columns(
            shape, pointers - 1, rows - 1, values.view(complex) if self.kind[0] == "C" else values
        )
        entries = stored.tocoo()
        return from_triangle(shape, entries.row, entries.col, entries.data, _MIRROR_SIGNS[self.kind[1]])


def read(path: Path) -> Matrix:
    with open_text(path) as text:
        file = _File(path, text)
        matrix = file.matrix()
        if sum(1 for line in text if line.strip("\x1a \t\n")) > file.line_counts[3]:
            raise damaged("it has more lines than its header says")
    return matrix


def _read_loads(path: Path) -> Array:
    with open_text(path) as text:
        file = _File(path, text)
        if not file.loads or not file.loads[0].startswith("F"):
            raise ContentError("is not in this file as whole vectors: write it, as by HBMAT with Rhs = YES")
        file.matrix()
        check_size((file.height, count := int(file.loads[1])))
        return file.block(3, file.height * count, True, exact=file.loads[0] == "F").reshape(count, -1).T


def objects(path: Path) -> Variables:
    """The matrix, and the right-hand sides that may follow it."""
    readers = {"matrix": read, "rhs": _read_loads}
    return {name: Variable(name, partial(reader, path), file=path) for name, reader in readers.items()}
