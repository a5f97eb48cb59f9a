"""Time the commands that people type: against an earlier commit, against plain SciPy, and on two ranks.

Each time is that of the whole process, and the least of the repeats. Runs of the two sides alternate.
"""

from __future__ import annotations

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # before NumPy loads: the product gets one thread too

import argparse
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import harness
import numpy as np
import scipy.io
import scipy.linalg as la
import scipy.sparse as sp
from trials import parts
from trials.model import Variables, dense, period, series

Report = dict[str, Any]
JOBS = [
    "reduce scanner2d",
    "reduce heat1d",
    "reduce heat2d",
    "reduce meshes/laser_plate.toml",
    "norm scanner2d --grid 128",
    "reduce stirred2d --grid 128",
    "spectrum stirred2d --grid 128 --count 1",
    "reduce heat3d --grid 100 --samples 25 --order 10 --method irka",
]
OURS_ALONE = ["norm scanner2d --grid 128 --samples 1001", "spectrum stirred2d --grid 128 --count 6"]
DENSE_JOBS = [
    "sweep scanner2d --orders 2:14:2",
    "sweep heat2d --orders 3:12",
    "sweep scanner2d --orders 1:20",
    "reduce scanner2d --order 12",
]
SIZES, STEPS = (80, 200, 600), 200
_LONG = 30.0  # seconds of a run that is not repeated


def fastest(sides: list[Callable[[], Report]], repeats: int) -> list[Report]:
    best = [side() for side in sides]
    for _ in range(repeats - 1):
        for k, side in enumerate(sides):
            if best[k]["wall"] < _LONG:
                best[k] = min(best[k], side(), key=lambda run: run["wall"])
    return best


def against_commit(arguments: argparse.Namespace, folder: Path) -> Iterator[list[Any]]:
    archive = subprocess.check_output(["git", "archive", arguments.commit], cwd=harness.ROOT)
    subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
    yield ["ltp-hpc", "Seconds", f"At {arguments.commit}", "Times as fast", "Order, and then"]
    for job in JOBS:
        words = [harness.ROOT / word if word.endswith(".toml") else word for word in job.split()]
        sides = [partial(harness.run, words, 1, None, checkout=each) for each in (harness.ROOT, folder)]
        now, then = fastest(sides, arguments.repeats)
        orders = f"{now['order']}, {then['order']}" if job.startswith("reduce") else ""
        yield [
            f"`{job}`",
            f"{now['wall']:.1f}",
            f"{then['wall']:.1f}",
            f"{then['wall'] / now['wall']:.1f}",
            orders,
        ]
    for job in OURS_ALONE:
        yield [f"`{job}`", f"{harness.run(job.split(), 1, None)['wall']:.1f}", "", "", ""]


def stiff(n: int) -> Variables:
    """A wall with a pulsed jet on one face."""
    K, M = parts.rod(np.full(n - 1, 50.0 * n), np.full(n - 1, 500.0 / n))
    jet = sp.diags(200 * parts.unit(n, -1), format="csr")
    ports = parts.fixed_ports(parts.point(n, 0.2), parts.point(n, 0.8))
    return {"A": -K - jet, "A_cos1": -0.8 * jet, "E": M, "period": 1.0} | ports


def lightly_damped(n: int) -> Variables:
    """A string of masses with about 1 % damping, whose tension swings by a tenth."""
    m = n // 2
    M, K = sp.identity(m), -parts.transport(m)
    ports = parts.fixed_ports(parts.unit(n, m + m // 3), parts.unit(n, 2 * m // 3))
    variables = parts.first_order(K, 0.06 * M + 0.01 / m * K, M)
    return variables | ports | {"A_cos1": parts.stiffness_term(0.1 * K), "period": 0.77}


def switched(n: int) -> Variables:
    """A boost converter that feeds an RC ladder, given by 16 samples."""
    At = np.zeros((n, n, 16))
    At[1:, 1:] = -parts.rod(np.full(n - 2, 0.03 * n), np.ones(n - 2))[0].toarray()[:, :, None]
    At[0, 0], At[-1, -1] = -0.05, At[-1, -1] - 0.05
    At[0, 1, :7], At[1, 0, :7] = -1.0, 1.0
    E = sp.diags(np.r_[1.0, 1.0, np.full(n - 2, 0.05 / n)], format="csr")
    return {"At": At, "E": E, "period": 1.0} | parts.fixed_ports(parts.unit(n, 0), parts.unit(n, -1))


def plain_scipy(variables: Variables) -> Report:
    """The exponents and the norm from matrix exponentials, with A held for each step and constant ports."""
    started, h = time.perf_counter(), period(variables) / STEPS
    E, C = dense(variables["E"]), dense(variables["C"])
    terms, B = np.linalg.solve(E, series(variables, "A")), la.solve(E, dense(variables["B"]))
    steps, monodromy, gained = [], np.eye(len(E)), np.zeros_like(E)
    for phases in np.exp(2j * np.pi * np.outer(np.arange(STEPS) + 0.5, np.arange(len(terms))) / STEPS):
        steps.append(step := la.expm(h * (2 * np.tensordot(phases, terms, 1) - terms[0]).real))
        monodromy, gained = step @ monodromy, step @ gained @ step.T + h * B @ B.T
    exponent = np.log(np.abs(la.eigvals(monodromy)).max()) / period(variables)
    gramian, square = la.solve_discrete_lyapunov(monodromy, gained), 0.0
    for step in steps:
        gramian = step @ gramian @ step.T + h * B @ B.T
        square += np.trace(C @ gramian @ C.T) / STEPS
    return {"wall": time.perf_counter() - started, "h2_norm": np.sqrt(square), "exponent": exponent}


def against_scipy(arguments: argparse.Namespace, folder: Path) -> Iterator[list[Any]]:
    yield ["Periodic A", "n", "`norm`", "`spectrum`", "SciPy", "Route of `norm`", "Norms differ by"]
    for family in (stiff, lightly_damped, switched):
        for n in SIZES:
            scipy.io.savemat(file := folder / "model.mat", variables := family(n))
            norm, spectrum = (harness.run([command, file], 1, None) for command in ("norm", "spectrum"))
            plain = plain_scipy(variables)
            seconds = (f"{run['wall']:.1f}" for run in (norm, spectrum, plain))
            difference = f"{abs(plain['h2_norm'] / norm['h2_norm'] - 1):.0e}"
            yield [family.__name__.replace("_", " "), n, *seconds, f"`{norm['route']}`", difference]


def on_two_ranks(arguments: argparse.Namespace, folder: Path) -> Iterator[list[Any]]:
    yield ["ltp-hpc", "Seconds on 1 rank", "On 2", "Times as fast"]
    for job in DENSE_JOBS:
        one, two = fastest([partial(harness.run, job.split(), ranks) for ranks in (1, 2)], arguments.repeats)
        yield [f"`{job}`", f"{one['wall']:.1f}", f"{two['wall']:.1f}", f"{one['wall'] / two['wall']:.2f}"]


STUDIES = {"commit": against_commit, "scipy": against_scipy, "ranks": on_two_ranks}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", nargs="+", choices=list(STUDIES), default=list(STUDIES))
    parser.add_argument("--commit", default="b56fdfb", help="the one to compare with (the first release)")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--output", type=Path, default=Path("output"))
    arguments = parser.parse_args()
    tables: dict[str, list[list[Any]]] = {name: [] for name in arguments.studies}
    for name, rows in tables.items():
        with tempfile.TemporaryDirectory() as folder:
            for row in STUDIES[name](arguments, Path(folder)):
                rows.append(row)
                print(*row, sep="  ", flush=True)
    text = "\n".join(harness.table(rows[0], rows[1:]) for rows in tables.values())
    harness.publish(arguments.output, "speed", text, tables)


if __name__ == "__main__":
    main()
