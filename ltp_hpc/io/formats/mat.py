"""MATLAB's files of versions 4 to 7.

SciPy writes them, and reads version 4. Its compiled reader of the later ones trusts the types and sizes
in a file, and a damaged one can crash the process, so their few elements are parsed here.
"""

from __future__ import annotations

import math
import struct
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ltp_hpc.errors import InputError
from ltp_hpc.io.formats.common import (
    Variable,
    Variables,
    check_bytes,
    check_size,
    damaged,
    floating,
    from_columns,
    not_numbers,
)
from ltp_hpc.linalg.layout import Array

_FILE_HEADER = 128
_PREVIEW = 2**16  # enough of a variable for its name, and the names of its fields
_MATRIX, _COMPRESSED = 14, 15
_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_CELL, _STRUCT, _TEXT, _SPARSE, _OPAQUE = 1, 2, 4, 5, 17
_ENCODINGS = {2: "latin-1", 4: "utf-16", 16: "utf-8", 17: "utf-16", 18: "utf-32"}
_NUMERIC = range(6, 16)
_COMPLEX, _LOGICAL = 0x800, 0x200
_LARGEST_VARIABLE = 2**31


class _Element(NamedTuple):
    type: int
    data: memoryview
    order: str

    def numbers(self) -> Array:
        if self.type not in _TYPES:
            raise damaged(f"an element has the unknown type {self.type}")
        return np.frombuffer(self.data, self.order + _TYPES[self.type])

    def children(self) -> Iterator[_Element]:
        position = 0
        while position < len(self.data):
            type_, size = struct.unpack_from(self.order + "II", self.data, position)
            if type_ >> 16:  # up to four bytes share the tag
                type_, size, start, end = type_ & 0xFFFF, type_ >> 16, position + 4, position + 8
            else:
                start, end = position + 8, position + 8 + size + -size % 8
            if start + size > min(end, len(self.data)):
                raise damaged("an element runs past its end")
            yield _Element(type_, self.data[start : start + size], self.order)
            position = end


class _Array:
    """The header of a MATLAB array, and the elements that follow it."""

    def __init__(self, element: _Element) -> None:
        self.rest = element.children()
        self.flags = int(next(self.rest).numbers()[0])
        self.kind = self.flags & 0xFF
        self.shape = () if self.kind == _OPAQUE else tuple(map(int, next(self.rest).numbers()))
        self.name = bytes(next(self.rest).data).decode(errors="replace")

    def field_names(self) -> list[str]:
        width, names = int(next(self.rest).numbers()[0]), bytes(next(self.rest).data)
        padded = (names[start : start + width] for start in range(0, len(names), width))
        return [name.partition(b"\0")[0].decode(errors="replace") for name in padded]

    def _entries(self, count: int) -> Array:
        element = next(self.rest)
        if self.flags & _LOGICAL and len(element.data) == count:  # bytes, whatever type the tag gives
            element = element._replace(type=2)
        values = floating(element.numbers())
        if self.flags & _COMPLEX:
            values = values.astype(complex)
            values.imag = floating(next(self.rest).numbers())
        return values

    def _text(self) -> str | list[str]:
        """A string, or the rows of a matrix of characters."""
        element = next(self.rest, None)
        if element is None or not math.prod(self.shape):
            return ""
        encoding = _ENCODINGS[element.type]
        encoding += {"<": "-le", ">": "-be"}[element.order] if encoding[-2:] in ("16", "32") else ""
        text, rows = bytes(element.data).decode(encoding, errors="replace"), self.shape[0]
        return text if rows == 1 else [text[row::rows].rstrip() for row in range(min(rows, len(text)))]

    def value(self) -> Any:
        if self.kind == _TEXT:
            return self._text()
        if self.kind in _NUMERIC:
            check_size(self.shape)
            return self._entries(math.prod(self.shape)).reshape(self.shape, order="F")
        if self.kind == _SPARSE:
            check_size(self.shape, 0)
            rows, pointers = next(self.rest).numbers(), next(self.rest).numbers()
            values = self._entries(pointers[-1]) if pointers[-1] else np.zeros(0)
            return from_columns(self.shape, pointers, rows, values)
        if self.kind == _CELL and math.prod(self.shape) == max(self.shape):
            cells = [_value(element) for element in self.rest]
            if len(cells) != max(self.shape):
                raise damaged("cells are missing")
            return cells
        kinds = {_CELL: "a cell array that is not one row or column", _STRUCT: "a struct"}
        raise not_numbers(kinds.get(self.kind, "a MATLAB object"))


def _value(element: _Element) -> Any:
    return _Array(element).value() if len(element.data) else np.zeros((0, 0))


@dataclass
class _Stored:
    """Where a variable is in its file."""

    path: Path
    order: str
    start: int
    size: int
    compressed: bool

    def element(self, preview: bool = False) -> _Element:
        with self.path.open("rb") as file:
            file.seek(self.start)
            if not preview:
                check_bytes(self.size, f"{self.size} bytes")
            data = file.read(min(self.size, _PREVIEW) if preview else self.size)
        if self.compressed:
            stream = zlib.decompressobj()
            size = struct.unpack(self.order + "II", stream.decompress(data, 8))[1]
            if not preview:
                check_bytes(size, f"{size} bytes")
            data = stream.decompress(stream.unconsumed_tail, _PREVIEW if preview else size + 8)
            if not preview and not stream.eof and len(data) != size:  # some writers omit the end mark
                raise damaged("its compressed data do not end where they should")
        return _Element(_MATRIX, memoryview(data), self.order)

    def read(self) -> Any:
        return _value(self.element())

    @cached_property
    def _struct(self) -> _Element:
        return self.element()

    def read_field(self, index: int) -> Any:
        array = _Array(self._struct)
        array.field_names()
        return _value(next(islice(array.rest, index, None)))


def _stored(path: Path) -> Iterator[_Stored]:
    end = path.stat().st_size
    with path.open("rb") as file:
        order = "<" if file.read(_FILE_HEADER).endswith(b"IM") else ">"
        while tag := file.read(8):
            type_, size = struct.unpack(order + "II", tag) if len(tag) == 8 else (0, 1)
            if file.tell() + size > end:
                raise damaged("it ends inside a variable")
            if type_ not in (_MATRIX, _COMPRESSED):
                raise damaged(f"a variable has the unknown type {type_}")
            yield _Stored(path, order, file.tell(), size, type_ == _COMPRESSED)
            file.seek(size, 1)


def variables(path: Path) -> Variables:
    found = {}
    for stored in _stored(path):
        array = _Array(stored.element(preview=True))
        if array.kind == _STRUCT and math.prod(array.shape) == 1:
            for index, field in enumerate(array.field_names()):
                name = f"{array.name}.{field}"
                found[name] = Variable(name, partial(stored.read_field, index))
        elif array.name:
            found[array.name] = Variable(array.name, stored.read)
    return found


def version_4_variables(path: Path) -> Variables:
    from scipy.io import whosmat

    return {
        name: Variable(name, partial(_read_version_4, path, name, shape, kind == "sparse"))
        for name, shape, kind in whosmat(str(path), appendmat=False)
    }


def _read_version_4(path: Path, name: str, shape: tuple[int, ...], sparse: bool) -> Any:
    from scipy.io import loadmat

    check_size(shape, 0 if sparse else None)
    return loadmat(str(path), appendmat=False, variable_names=[name])[name]


def write(path: Path, values: dict[str, Any]) -> None:
    from scipy.io import savemat

    arrays: dict[str, Any] = {}
    for name, value in values.items():
        if getattr(value, "dtype", np.dtype(float)).kind == "U":  # names, as a cell array
            arrays[name] = value.astype(object)
            continue
        samples = value if isinstance(value, list) else [value]
        size = sum(12 * X.nnz + 4 * X.shape[1] if sp.issparse(X) else np.asarray(X).nbytes for X in samples)
        if size >= _LARGEST_VARIABLE:
            raise InputError(f"{name} is past the 2 GB that a .mat variable can hold: write .npz or .petsc")
        arrays[name] = float(value) if isinstance(value, int) else value
        if isinstance(value, list):
            arrays[name] = np.empty(len(value), object)
            for index, sample in enumerate(value):
                arrays[name][index] = sample
    with path.open("wb") as file:
        savemat(file, arrays, do_compression="field_basis" not in arrays)
