"""The sections of a Gmsh file, and the numbers in one, whether they are text or binary."""

from __future__ import annotations

import re
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ltp_hpc.linalg.layout import Array

_OPENING = re.compile(rb"\s*\$(\w+)[ \t\r]*\n")
_LARGEST_WHOLE = 2**53


def sections(content: bytes) -> Iterator[tuple[str, bytes]]:
    """The name and body of each section."""
    position = 0
    while (position := content.find(b"$", position)) >= 0:
        opening = _OPENING.match(content, position)
        if opening is None or opening[1].startswith(b"End"):
            raise ValueError(f"{content[position : position + 30].split()[0]!r} opens no section")
        name, closing = opening[1].decode(), b"$End" + opening[1]
        if (end := content.find(closing, opening.end())) < 0:
            raise ValueError(f"it ends inside ${name}")
        yield name, content[opening.end() : end]
        position = end + len(closing)


class Encoding(NamedTuple):
    """`types` are those of a binary file's int, size_t and double."""

    version: float
    types: dict[str, np.dtype] | None

    @classmethod
    def stated_in(cls, body: bytes) -> Encoding:
        line, _, rest = body.lstrip().partition(b"\n")
        version, binary, size = (float(word) for word in line.split()[:3])
        if not (2 <= version < 3 or version in (4, 4.1)):
            raise ValueError(f"its format is {version:g}, not 2.2, 4.0 or 4.1")
        order = "<" if rest.startswith(b"\1") else ">"
        codes = {"int": "i4", "size": f"i{size:g}", "float": "f8"}
        return cls(
            version, {name: np.dtype(order + code) for name, code in codes.items()} if binary else None
        )


class Words:
    """Reads through one section. No count is trusted further than the section goes."""

    def __init__(self, section: str, body: bytes, encoding: Encoding) -> None:
        self.section, self._types, self._position = section, encoding.types, 0
        self.binary = encoding.types is not None
        self._content: Array = body if self.binary else self._parsed(body)

    def _parsed(self, body: bytes) -> Array:
        with warnings.catch_warnings():
            warnings.simplefilter("error", DeprecationWarning)  # how NumPy 1 says that it stopped early
            try:
                return np.fromstring(body, np.int64 if self.section == "Elements" else float, sep=" ")
            except (DeprecationWarning, ValueError):
                raise ValueError(f"its ${self.section} hold something other than their numbers") from None

    def _step(self, kind: str) -> int:
        return self._types[kind].itemsize if self._types else 1

    def _require(self, length: int) -> None:
        if not 0 <= length <= len(self._content) - self._position:
            raise ValueError(f"its ${self.section} hold less than they claim")

    def peek(self, kind: str, count: int) -> Array:
        self._require(int(count) * self._step(kind))
        if self._types:
            values = np.frombuffer(self._content, self._types[kind], count, self._position)
        else:
            values = self._content[self._position : self._position + count]
        return values.astype(float, copy=False) if kind == "float" else self._whole(values)

    def _whole(self, values: Array) -> Array:
        if (
            values.dtype.kind == "f"
            and not ((np.abs(values) < _LARGEST_WHOLE) & (values == values.round())).all()
        ):
            raise ValueError(f"its ${self.section} have a fraction in place of a tag or a count")
        return values.astype(np.int64, copy=False)

    def take(self, kind: str, count: int) -> Array:
        values = self.peek(kind, count)
        self._position += len(values) * self._step(kind)
        return values

    def integer(self) -> int:
        return int(self.take("int", 1)[0])

    def count(self) -> int:
        return int(self.take("size", 1)[0])

    def leading_count(self) -> int:
        """The first number of a section of format 2, which is text in a binary file too."""
        if not self.binary:
            return self.count()
        self._position = self._content.index(b"\n") + 1
        return int(self._content[: self._position])

    def tagged_points(self, count: int, width: int) -> tuple[Array, Array]:
        """Records of a tag and `width` coordinates."""
        if not self._types:
            rows = self.take("float", count * (1 + width)).reshape(count, 1 + width)
            return self._whole(rows[:, 0]), rows[:, 1:]
        record = np.dtype([("tag", self._types["int"]), ("place", self._types["float"], width)])
        self._require(count * record.itemsize)
        rows = np.frombuffer(self._content, record, count, self._position)
        self._position += rows.nbytes
        return rows["tag"].astype(np.int64), rows["place"].astype(float)

    def run(self, width: int, header: slice, most: int) -> Array:
        """The next rows of integers, at most so many, for as long as they have the `header` of the first."""
        self._require(width * self._step("int") if width > 3 else -1)
        most, count = min(most, (len(self._content) - self._position) // (width * self._step("int"))), 4
        while True:
            count = min(4 * count, most)
            headers = self.peek("int", count * width).reshape(count, width)[:, header]
            others = np.flatnonzero((headers != headers[0]).any(axis=1))
            if len(others) or count == most:
                return self.take("int", (others[0] if len(others) else count) * width).reshape(-1, width)

    def finish(self) -> None:
        rest = self._content[self._position :]
        if len(rest.strip() if self.binary else rest):
            raise ValueError(f"its ${self.section} hold more than they claim")
