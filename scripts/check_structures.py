"""Measure structures against independent values: a plate, a solid, a rotor and a bridge."""

from __future__ import annotations

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # before NumPy loads

import tempfile
import time
from collections.abc import Iterator
from functools import reduce
from pathlib import Path
from typing import Any

import harness
import numpy as np
import scipy.io
import scipy.linalg as la
import scipy.sparse as sp
from scipy.optimize import brentq
from scipy.sparse.linalg import eigsh
from trials import parts

Rows = Iterator[tuple[str, str]]


def summary(run: dict[str, Any]) -> str:
    error = f"error {run['relative_error']:.2e}, {run['guarantee']}"
    return f"order {run['order']}, {error}; {run['wall']:.0f} s, {run['peak_memory_mb']:,.0f} MB a rank"


def exported(folder: Path, *words: Any) -> dict[str, Any]:
    with tempfile.TemporaryDirectory(dir=folder) as inner:
        harness.run(["export", *words, "--output", Path(inner, "model.mat")], 1)
        return scipy.io.loadmat(Path(inner, "model.mat"))


def modal_norm(squares: np.ndarray, rayleigh: np.ndarray, B: np.ndarray, c: np.ndarray) -> float:
    """Of modes of unit mass, with a row of B each and one output."""
    dampers, B, total = rayleigh[0] + rayleigh[1] * squares, B * c[:, None], 0.0
    for some in np.array_split(np.arange(len(c)), len(c) // 200 + 1):
        both = dampers[some, None] + dampers
        crossed = np.outer(dampers[some], squares) + np.outer(squares[some], dampers)
        total += np.vdot(B[some] @ B.T, both / ((squares[some, None] - squares) ** 2 + both * crossed))
    return float(np.sqrt(total))


def against_truncation(
    words: list[Any], orders: str, modes: tuple[np.ndarray, ...], rayleigh: np.ndarray
) -> Rows:
    """`modes` are the squared frequencies, lowest first, with B and c."""
    whole = modal_norm(modes[0], rayleigh, *modes[1:])
    results = harness.run(["sweep", *words, "--orders", orders, "--methods", "optimal"], 1)["results"]
    cells = []
    for run in results:
        squares, B, c = (X[run["order"] // 2 :] for X in modes)
        cells.append(
            f"{run['order']}: {run['relative_error']:.2e} ({modal_norm(squares, rayleigh, B, c) / whole:.2e})"
        )
    yield (
        f"`{' '.join(map(str, words))}`: the error at each order, and that of modal truncation",
        "; ".join(cells),
    )


def sine_modes(file: dict[str, Any], grid: int) -> tuple[np.ndarray, ...]:
    angles, mass = np.pi * np.arange(1, grid + 1) / (grid + 1), file["M"].diagonal()[0]
    sines = np.sqrt(2 / (grid + 1)) * np.sin(np.outer(np.arange(1, grid + 1), angles))
    curvatures = ((2 * np.sin(angles / 2) * (grid + 1) / side) ** 2 for side in (1.3, 1.0))
    squares, loads = np.add.outer(*curvatures).ravel() ** 2 * 2e4 / 80, file["Bt"].toarray().T
    ports = [
        (sines @ x.reshape(grid, grid) @ sines).ravel() / np.sqrt(mass) for x in (*loads, file["C"].toarray())
    ]
    order = np.argsort(squares)
    return squares[order], np.array(ports[:-1]).T[order] / np.sqrt(len(loads)), ports[-1][order]


def plate(folder: Path) -> Rows:
    words, file = ["plate", "--grid", 200], exported(folder, "plate", "--grid", 200)
    squares, B, c = sine_modes(file, 200)
    true = modal_norm(squares, file["rayleigh"].ravel(), B, c)
    run = harness.run(["norm", *words], 1)
    yield (
        "`norm plate --grid 200`, against its 40,000 sine modes",
        f"off by {abs(run['h2_norm'] / true - 1):.0e}; {run['wall']:.0f} s",
    )
    yield (
        "`reduce plate --grid 200 --tolerance 1e-2`",
        summary(harness.run(["reduce", *words, "--tolerance", 1e-2], 1)),
    )
    started = time.perf_counter()
    eigsh(file["K"], 300, file["M"], sigma=0)
    yield "SciPy's `eigsh` for 300 of its modes", f"{time.perf_counter() - started:.0f} s"


def truncation(folder: Path) -> Rows:
    file = exported(folder, "plate")
    yield from against_truncation(["plate"], "10,20,40,80", sine_modes(file, 60), file["rayleigh"].ravel())
    file = exported(folder, "bridge")
    inverses, shapes = (X[..., ::-1] for X in la.eigh(file["M"].toarray(), file["K"].toarray()))
    shapes, loads = shapes / np.sqrt(inverses), file["Bt"].toarray()
    modes = 1 / inverses, shapes.T @ loads / np.sqrt(loads.shape[1]), np.ravel(file["C"] @ shapes)
    yield from against_truncation(["bridge"], "2,4,8,12", modes, file["rayleigh"].ravel())


def solid(folder: Path) -> Rows:
    """A steel block of trilinear bricks, held at one end, with 1 % damping and a load that runs along its top."""
    counts, step, shear, lame = (140, 24, 19), 0.02, 8.1e10, 1.2e11
    rods = [parts.rod(np.full(m, 1 / step), np.full(m, step)) for m in counts]
    slopes = [parts.assembled([np.array([[-1, -1], [1, 1]]) / 2] * m) for m in counts]

    def product(i: int, j: int) -> sp.spmatrix:
        """Of the derivatives along these axes."""
        mixed = [slopes[k] if k == i else slopes[k].T if k == j else rods[k][1] for k in range(3)]
        return reduce(sp.kron, (rods[k][0] if k == i == j else mixed[k] for k in range(3))).tocsr()

    K = shear * sp.kron(sum(product(i, i) for i in range(3)), sp.identity(3), "csr")
    for i, j in np.ndindex(3, 3):
        K += sp.kron(lame * product(i, j) + shear * product(j, i), np.outer(*np.eye(3)[[i, j]]), "csr")
    held = 3 * (counts[1] + 1) * (counts[2] + 1)
    M = 7850 * sp.kron(product(-1, -1), sp.identity(3), "csr")
    scipy.io.savemat(folder / "solid.mat", {"M": M[held:, held:], "K": K[held:, held:]})
    n, top = K.shape[0] - held, 3 * (counts[2] + 1) * (counts[1] // 2 + 1)
    del K, M
    (folder / "solid.toml").write_text(
        f'rayleigh = [4.6, 7e-6]\n[matrices]\nfile = "solid.mat"\nC = {{ states = [{n}] }}\n'
        f'B = {{ states = "{top}:{top + n - held}:{held}", spacing = {step}, speed = 20 }}\n'
    )
    run = harness.run(["reduce", folder / "solid.toml", "--tolerance", 1e-2], 2)
    yield f"An elastic solid of {n:,} unknowns under a moving load, to 1e-2, on 2 ranks", summary(run)


def rotor(folder: Path) -> Rows:
    words = ["rotor", "--grid", 499]
    yield "`reduce rotor --grid 499`, of 2,000 unknowns", summary(harness.run(["reduce", *words], 1))
    slow, fast = (exported(folder, *words, "--set", f"speed={speed}") for speed in (1, 2))
    squares, shapes = eigsh(slow["K"], 12, slow["M"], sigma=0)
    cos, sin, D, G = (
        shapes.T @ (X @ shapes) for X in (slow["K_cos1"], slow["K_sin1"], slow["D"], fast["D"] - slow["D"])
    )
    D += np.diag(slow["rayleigh"].ravel() @ [np.ones(12), squares]) - G

    def by_modes(speed: float) -> float:
        monodromy, count = np.eye(24), 400
        for phase in 2 * np.pi * (np.arange(count) + 0.5) / count:
            K = np.diag(squares) + np.cos(phase) * cos + np.sin(phase) * sin
            monodromy = (
                la.expm(np.block([[0 * K, np.eye(12)], [-K, -D - speed * G]]) * np.pi / speed / count)
                @ monodromy
            )
        return float(np.log(np.abs(la.eigvals(monodromy)).max()))

    def ours(speed: float) -> float:
        return harness.run(["spectrum", *words, "--set", f"speed={speed}", "--count", 1], 1)["exponents"][0][
            0
        ]

    middle = float(np.sqrt(squares[:2]).mean())
    ends = [
        [brentq(rate, middle, end * middle, xtol=0.005) for end in (0.9, 1.1)] for rate in (ours, by_modes)
    ]
    yield (
        "Its unstable speeds, and those of its 12 lowest modes",
        "; ".join("{:.2f} to {:.2f}".format(*x) for x in ends),
    )


if __name__ == "__main__":
    harness.run_studies(__doc__, "structures", plate, truncation, solid, rotor)
