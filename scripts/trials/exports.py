"""Matrices and meshes as finite-element codes write them. These writers share no code with the product's readers."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

Cells = dict[str, np.ndarray]  # corners, by meshio's names of shapes


def _entries(X: Any, part: Callable[[Any], Any] = sp.coo_matrix) -> list[tuple[int, int, float]]:
    """Column by column, counting from 1."""
    X = sp.csc_matrix(part(sp.coo_matrix(X))).sorted_indices().tocoo()
    return list(zip(X.row + 1, X.col + 1, X.data, strict=True))


def ansys_market(X: Any) -> str:
    entries = _entries(X, sp.tril)
    head = f"%%MatrixMarket matrix coordinate real symmetric\n%====\n%\n{X.shape[0]} {X.shape[1]} {len(entries)}\n"
    return head + "".join(f"{i:10d}{j:10d}{x:25.16E}\n" for i, j, x in entries)


def _fields(words: Iterable[str], count: int) -> list[str]:
    words = list(words)
    return ["".join(words[start : start + count]) + "\n" for start in range(0, len(words), count)]


def boeing(X: Any, kind: str = "RSA", across: int = 1, loads: np.ndarray | None = None) -> str:
    """ANSYS has one number on a line. With more, the fields touch. A `kind` in lower case is Rutherford-Boeing."""
    X = sp.csc_matrix(sp.tril(X) if kind[1] in "Ss" else X).sorted_indices()
    digits, width = (14, 25) if across == 1 else (len(str(X.nnz + 1)) + (X.shape[0] > X.nnz), 23)
    blocks = [_fields((f"{i + 1:{digits}d}" for i in part), across) for part in (X.indptr, X.indices)]
    for values in (X.data, [] if loads is None else loads.T.ravel()):
        blocks.append(_fields((f"{x:{width}.16E}".replace("E", "D") for x in values), across))
    counts = [sum(map(len, blocks)), *map(len, blocks)][: 5 if kind.isupper() else 4]
    whole, real = f"({across}I{digits})", f"(1P,{across}D{width}.16)"
    head = [
        "A matrix of the trial".ljust(72) + "TRIAL".ljust(8),
        "".join(f"{count:14d}" for count in counts),
        kind.ljust(14) + "".join(f"{size:14d}" for size in (*X.shape, X.nnz, 0)),
        whole.ljust(16) * 2 + real.ljust(20) * (1 + (loads is not None)),
        *([] if loads is None else ["F".ljust(14) + f"{loads.shape[1]:14d}{0:14d}"]),
    ]
    return "\n".join(head) + "\n" + "".join(itertools.chain(*blocks))


def abaqus_matrix(X: Any, dofs: Sequence[tuple[int, int]] | None = None) -> str:
    """FORMAT=MATRIX INPUT. `dofs` are the node and dof of each row."""
    names = [f"{node},{dof}" for node, dof in dofs or ((j + 1, 11) for j in range(X.shape[0]))]
    return "".join(f"{names[i - 1]}, {names[j - 1]}, {x: .16e}\n" for i, j, x in _entries(X, sp.tril))


def triplets(X: Any) -> str:
    """Also Abaqus's FORMAT=COORDINATE."""
    return "".join(f"{i} {j} {x: .16e}\n" for i, j, x in _entries(X))


def calculix(X: Any) -> str:
    return "".join(f"{i} {j} {x:20.13e}\n" for i, j, x in _entries(X, sp.triu))


# For a symmetric matrix: the usual ending, and the writer.
MATRIX_WRITERS: dict[str, tuple[str, Callable[[Any], str]]] = {
    "ansys-market": (".mmf", ansys_market),
    "ansys-boeing": (".matrix", boeing),
    "harwell-boeing": (".rua", lambda X: boeing(X, "RUA", 3)),
    "rutherford-boeing": (".rb", lambda X: boeing(X, "rsa", 3)),
    "abaqus": (".mtx", abaqus_matrix),
    "coordinate": (".mtx", triplets),
    "calculix": (".sti", calculix),
}

_CUBE = [(x, y, z) for z in (0, 1) for x, y in ((0, 0), (1, 0), (1, 1), (0, 1))]
# The corners of the pieces of a square or a cube. Corner 8 is the cube's centre.
_PIECES = {
    "quad": "0123",
    "triangle": "012 023",
    "hexahedron": "01234567",
    "wedge": "012456 023467",
    "tetra": "0126 0236 0376 0746 0456 0516",
    "pyramid": "01238 47658 04518 15628 26738 37408",
}
_ABAQUS_TYPES = dict(zip(_PIECES, ("DC2D4", "DC2D3", "DC3D8", "DC3D6", "DC3D4", "DC3D5"), strict=True))
_GMSH_TYPES = dict(zip(_PIECES, (3, 2, 5, 6, 4, 7), strict=True))


def box_cells(axes: Sequence[Sequence[float]], *shapes: str) -> tuple[np.ndarray, Cells]:
    """A box in equally many layers of each shape along its last axis. That axis numbers the nodes fastest."""
    points = np.array(list(itertools.product(*axes)), float)
    numbers = np.arange(len(points)).reshape([len(axis) for axis in axes])
    corners = [corner[: len(axes)] for corner in _CUBE[: 2 ** len(axes)]]
    views = [numbers[tuple(slice(1, None) if high else slice(-1) for high in corner)] for corner in corners]
    cells = {}
    for shape, layers in zip(shapes, np.array_split(np.stack(views, -1), len(shapes), -2), strict=True):
        boxes = layers.reshape(-1, len(corners))
        if shape == "pyramid":
            centres = len(points) + np.arange(len(boxes))
            points, boxes = np.vstack([points, points[boxes].mean(axis=1)]), np.column_stack([boxes, centres])
        cells[shape] = np.vstack([boxes[:, list(map(int, piece))] for piece in _PIECES[shape].split()])
    return points, cells


def _line(numbers: Iterable[Any], separator: str) -> str:
    return separator.join(map(str, numbers)) + "\n"


def abaqus_mesh(points: np.ndarray, cells: Cells, labels: Sequence[int] | None = None) -> str:
    """Nodes and elements, with each shape in a set of its name. `labels` are those of the nodes."""
    labels, count = np.arange(1, len(points) + 1) if labels is None else np.array(labels), itertools.count(1)
    lines = ["*Node\n", *(_line([j, *x], ", ") for j, x in zip(labels, points.tolist(), strict=True))]
    for shape, corners in cells.items():
        lines.append(f"*Element, type={_ABAQUS_TYPES[shape]}, elset={shape}\n")
        lines += [_line([next(count), *row], ", ") for row in labels[corners]]
    return "".join(lines)


def gmsh_mesh(points: np.ndarray, groups: dict[str, Cells]) -> str:
    """Format 2.2, with named groups of cells."""
    names = [f'{points.shape[1]} {tag} "{name}"\n' for tag, name in enumerate(groups, start=1)]
    nodes = [_line([j, *x, 0][:4], " ") for j, x in enumerate(points.tolist(), start=1)]
    rows = [
        [_GMSH_TYPES[shape], 2, tag, tag, *row]
        for tag, cells in enumerate(groups.values(), start=1)
        for shape, corners in cells.items()
        for row in corners + 1
    ]
    sections = {
        "PhysicalNames": names,
        "Nodes": nodes,
        "Elements": [_line([j + 1, *x], " ") for j, x in enumerate(rows)],
    }
    bodies = (f"${name}\n{len(lines)}\n{''.join(lines)}$End{name}\n" for name, lines in sections.items())
    return "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n" + "".join(bodies)
