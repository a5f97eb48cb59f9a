"""VTK files of fields on a uniform grid, as a stream of bytes, so that no field is ever held whole."""

from __future__ import annotations

import base64
import html
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any
from urllib.parse import quote

import numpy as np

from ltp_hpc.linalg.layout import Array

_CHUNK = 1 << 16
_CELL_TYPES = {1: 3, 2: 9, 3: 12}  # line, quadrilateral, hexahedron
_CORNERS = np.array([(x, y, z) for z in (0, 1) for x, y in ((0, 0), (1, 0), (1, 1), (0, 1))])
_TYPE_NAMES = {"<f8": "Float64", "<i8": "Int64", "<u1": "UInt8"}
_Sections = dict[str, list[tuple[str, str, int, Iterable[Array]]]]  # of arrays: name, type, length and pieces


def escaped(name: str, suffix: str) -> str:
    """The name of a field as a file of this kind spells it."""
    if suffix == ".vtk":
        return quote(name, safe="")
    return html.escape(name).encode("ascii", "xmlcharrefreplace").decode()


def _described(axes: Sequence[Array]) -> list[tuple[Any, ...]]:
    """The shape, origin and spacing, on three axes."""
    described = [(len(x), float(x[0]), float(x[-1] - x[0]) / (len(x) - 1)) for x in axes]
    return list(zip(*described, *[(1, 0.0, 1.0)] * (3 - len(axes)), strict=True))


def legacy_stream(axes: Sequence[Array], fields: Mapping[str, Iterable[Array]]) -> Iterator[bytes]:
    """A .vtk file. `axes` holds the coordinates, and each field comes in pieces, the first axis fastest."""
    shape, origin, spacing = _described(axes)
    lines = ["# vtk DataFile Version 3.0", "ltp_hpc fields", "BINARY", "DATASET STRUCTURED_POINTS"]
    for keyword, values in (("DIMENSIONS", shape), ("ORIGIN", origin), ("SPACING", spacing)):
        lines.append(" ".join([keyword, *map(str, values)]))
    lines += [f"POINT_DATA {math.prod(shape)}", f"FIELD FieldData {len(fields)}", ""]
    yield "\n".join(lines).encode()
    for name, pieces in fields.items():
        yield f"{escaped(name, '.vtk')} 1 {math.prod(shape)} double\n".encode()
        yield from (piece.astype(">f8").tobytes() for piece in pieces)
        yield b"\n"


def _counting(count: int) -> Iterator[Array]:
    return (np.arange(first, min(first + _CHUNK, count), dtype=np.int64) for first in range(0, count, _CHUNK))


def _points(axes: Sequence[Array], numbers: Array) -> Array:
    points = np.zeros((len(numbers), 3))
    for axis, place in enumerate(np.unravel_index(numbers, [len(x) for x in axes], order="F")):
        points[:, axis] = axes[axis][place]
    return points


def _cells(shape: Array, numbers: Array) -> Array:
    strides = np.cumprod([1, *shape[:-1]])
    lowest = strides @ np.array(np.unravel_index(numbers, shape - 1, order="F"))
    return lowest[:, None] + _CORNERS[: 2 ** len(shape), : len(shape)] @ strides


def _base64(kind: str, count: int, pieces: Iterable[Array]) -> Iterator[bytes]:
    """The size in bytes and then the values, as one text. Three bytes at a time need no padding."""
    pending = (count * np.dtype(kind).itemsize).to_bytes(8, "little")
    for piece in pieces:
        pending += piece.astype(kind).tobytes()
        whole = len(pending) - len(pending) % 3
        yield base64.b64encode(pending[:whole])
        pending = pending[whole:]
    yield base64.b64encode(pending)


def xml_stream(axes: Sequence[Array], fields: Mapping[str, Iterable[Array]]) -> Iterator[bytes]:
    """A .vtu file of the same, which also lists every point and cell."""
    shape = np.array([len(x) for x in axes])
    points, cells, corners = int(shape.prod()), int((shape - 1).prod()), 2 ** len(axes)
    sections: _Sections = {
        "Points": [("Points", "<f8", 3 * points, (_points(axes, j) for j in _counting(points)))],
        "Cells": [
            ("connectivity", "<i8", corners * cells, (_cells(shape, j) for j in _counting(cells))),
            ("offsets", "<i8", cells, (corners * (j + 1) for j in _counting(cells))),
            ("types", "<u1", cells, (np.full(len(j), _CELL_TYPES[len(axes)]) for j in _counting(cells))),
        ],
        "PointData": [(name, "<f8", points, pieces) for name, pieces in fields.items()],
    }
    piece = f'<Piece NumberOfPoints="{points}" NumberOfCells="{cells}">'
    return _document("UnstructuredGrid", f"<UnstructuredGrid>{piece}", sections)


def image_stream(axes: Sequence[Array], fields: Mapping[str, Iterable[Array]]) -> Iterator[bytes]:
    """A .vti file of the same, which lists neither."""
    shape, origin, spacing = _described(axes)
    extent, origin_text, spacing_text = (
        " ".join(map(str, x)) for x in ([f"0 {n - 1}" for n in shape], origin, spacing)
    )
    opening = f'<ImageData WholeExtent="{extent}" Origin="{origin_text}" Spacing="{spacing_text}">'
    opening += f'<Piece Extent="{extent}">'
    arrays = [(name, "<f8", math.prod(shape), pieces) for name, pieces in fields.items()]
    return _document("ImageData", opening, {"PointData": arrays})


def _document(dataset: str, opening: str, sections: _Sections) -> Iterator[bytes]:
    yield f'<VTKFile type="{dataset}" version="1.0" byte_order="LittleEndian" header_type="UInt64">\n'.encode()
    yield f"{opening}\n".encode()
    for section, arrays in sections.items():
        yield f"<{section}>\n".encode()
        for name, kind, count, pieces in arrays:
            vector = ' NumberOfComponents="3"' if section == "Points" else ""
            attributes = f'type="{_TYPE_NAMES[kind]}" Name="{escaped(name, ".vtu")}"{vector} format="binary"'
            yield f"<DataArray {attributes}>\n".encode()
            yield from _base64(kind, count, pieces)
            yield b"\n</DataArray>\n"
        yield f"</{section}>\n".encode()
    yield f"</Piece></{dataset}></VTKFile>\n".encode()
