"""Families that reach the product as the files of finite-element codes. Their matrices are Kronecker products."""

from __future__ import annotations

from functools import reduce
from typing import NamedTuple

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from trials import exports, parts
from trials.model import EPS, Figure, Model
from trials.parts import Random, decades, pick

_SIDES = ("xmin", "xmax"), ("ymin", "ymax"), ("zmin", "zmax")


class _Block(NamedTuple):
    """A graded box of two materials of one diffusivity, which meet where the last axis has its node `seam`."""

    axes: list[np.ndarray]
    seam: int
    conductivity: float
    capacity: float
    contrast: float
    walls: dict[str, float]
    K: sp.csr_matrix
    M: sp.csr_matrix
    exponent: Figure


def _block(rng: Random) -> _Block:
    counts = pick(
        rng, rng.integers(4, 20, 2), rng.integers(26, 36, 2), rng.integers(3, 7, 3), rng.integers(8, 11, 3)
    )
    length, k, c, contrast = (
        decades(rng, 1e-3, 10),
        decades(rng, 0.1, 400),
        decades(rng, 1, 4e6),
        decades(rng, 0.03, 30),
    )
    axes = [
        np.append(0, np.cumsum(rng.uniform(0.3, 1, m))) * length * decades(rng, 0.1, 1) / m for m in counts
    ]
    seam, cooling = int(rng.integers(1, counts[-1])), k / length * decades(rng, 0.01, 100)
    walls = dict(zip(_SIDES[len(axes) - 1], (cooling, pick(rng, 0.0, 3 * cooling)), strict=True))
    weights = [np.ones(m) for m in counts[:-1]] + [np.where(np.arange(counts[-1]) < seam, 1, contrast)]
    rods = [parts.rod(k * w / np.diff(x), w * np.diff(x)) for w, x in zip(weights, axes, strict=True)]
    ends = sp.coo_matrix((list(walls.values()), ([0, counts[-1]], [0, counts[-1]])), rods[-1][0].shape)
    rods[-1] = rods[-1][0] + ends, rods[-1][1]
    K = sum(reduce(sp.kron, (rod[j != axis] for j, rod in enumerate(rods))) for axis in range(len(axes)))
    M = c * reduce(sp.kron, (mass for _, mass in rods))
    rates = [la.eigvalsh(stiffness.toarray(), c * mass.toarray()) for stiffness, mass in rods]
    exponent = Figure(-float(rates[-1][0]), 100 * EPS * float(sum(x[-1] for x in rates)))
    return _Block(axes, seam, k, c, contrast, walls, sp.csr_matrix(K), sp.csr_matrix(M), exponent)


def exported(rng: Random) -> Model:
    """A part's conductivity and capacity matrices in one of the exchange formats, with ports at states."""
    block, (name, (ending, write)) = _block(rng), pick(rng, *exports.MATRIX_WRITERS.items())
    K, M, exponent, n = block.K, block.M, block.exponent, block.K.shape[0]
    if name == "calculix":  # which keeps 14 digits
        K, M = (sp.csr_matrix(X + X.T) / 2 for X in (K, M))
        for X in (K, M):
            X.data[:] = [float(f"{x:.13e}") for x in X.data]
        exponent = exponent.widened(20 * exponent.accuracy)
    inputs, outputs = (rng.choice(n, rng.integers(1, 3), replace=False) for _ in range(2))
    key = "nodes" if name == "abaqus" else "states"
    lines = [
        "[matrices]",
        f'A = {{ file = "stiffness{ending}", scale = -1 }}',
        f'E = {{ file = "mass{ending}" }}',
        f"B = {{ {key} = {(inputs + 1).tolist()} }}",
        f"C = {{ {key} = {(outputs + 1).tolist()} }}",
    ]
    B, Ct = (np.column_stack([parts.unit(n, j) for j in states]) for states in (inputs, outputs))
    files = {f"stiffness{ending}": write(K), f"mass{ending}": write(M)}
    return Model({"A": -K, "E": M, "B": B, "C": Ct.T}, exponent, "\n".join(lines) + "\n", files=files)


def _deck(rng: Random, halves: dict[str, list[np.ndarray]], shape: str) -> str:
    """Each half is a part somewhere else, which its instance moves and turns into place."""
    text, instances = "*Heading\n", ""
    for name, axes in halves.items():
        points, cells = exports.box_cells(axes, shape)
        size, angle = float(points.max()), float(rng.uniform(-180, 180))
        shift, pivot = ([*(size * rng.normal(size=2)).tolist(), 0.0] for _ in range(2))
        turned = (points[:, :2] @ [1, 1j] - complex(*pivot[:2])) * np.exp(-1j * np.radians(angle))
        points[:, :2] = np.column_stack([turned.real, turned.imag]) + pivot[:2] - shift[:2]
        mesh = exports.abaqus_mesh(points, cells, 1 + rng.permutation(3 * len(points))[: len(points)])
        text += f"*Part, name={name}\n{mesh}*End Part\n"
        placing = [", ".join(map(repr, row)) for row in (shift, [*pivot, *pivot[:2], 1.0, angle])]
        instances += "\n".join([f"*Instance, name={name}-1, part={name}", *placing, "*End Instance\n"])
    return f"{text}*Assembly, name=all\n{instances}*End Assembly\n"


def meshed(rng: Random) -> Model:
    """The same part in quadrilaterals or hexahedra, in a deck or a Gmsh file, under a source that goes to and fro."""
    block, samples, T = _block(rng), int(rng.integers(3, 16)), parts.any_period(rng)
    *others, last = block.axes
    shape, is_deck = "quad" if len(others) == 1 else "hexahedron", rng.random() < 0.6
    if is_deck:
        mesh = _deck(
            rng, {"low": [*others, last[: block.seam + 1]], "high": [*others, last[block.seam :]]}, shape
        )
    else:
        points, cells = exports.box_cells(block.axes, shape)
        low = points[cells[shape], -1].max(axis=1) <= last[block.seam]
        mesh = exports.gmsh_mesh(
            points, {"low": {shape: cells[shape][low]}, "high": {shape: cells[shape][~low]}}
        )
    start, end, sensor = rng.uniform(0.05, 0.95, (3, len(block.axes))) * [x[-1] for x in block.axes]

    def hats(place: np.ndarray) -> np.ndarray:
        pairs = zip(place, block.axes, strict=True)
        return reduce(np.kron, ([np.interp(at, x, row) for row in np.eye(len(x))] for at, x in pairs))

    path = (start + end) / 2 + np.outer(np.sin(2 * np.pi * np.arange(samples) / samples), end - start) / 2
    lines = [
        'mesh = "part.mesh"',
        f"period = {T!r}",
        f"samples = {samples}",
        f"merge = {str(is_deck).lower()}",
    ]
    for name, factor in (("low", 1), ("high", block.contrast)):
        values = f"conductivity = {block.conductivity * factor!r}, capacity = {block.capacity * factor!r}"
        lines.append(f"materials.{name} = {{ {values} }}")
    lines += [f"walls.{side} = {{ coefficient = {value!r} }}" for side, value in block.walls.items()]
    lines += [
        f"sources.line = {{ from = {start.tolist()}, to = {end.tolist()} }}",
        f"sensors.at = {sensor.tolist()}",
    ]
    ports = {"Bt": np.column_stack([hats(at) for at in path])[:, None], "C": hats(sensor)[None], "period": T}
    exponent = block.exponent.widened(100 * block.exponent.accuracy)  # turning rounds the coordinates
    case = "\n".join(lines) + "\n"
    return Model(
        {"A": -block.K, "E": block.M} | ports, exponent, case, mismatch=1e-10, files={"part.mesh": mesh}
    )
