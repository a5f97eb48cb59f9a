"""Time ltp_hpc beside pyMOR on the same matrices. pyMOR is installed in an environment of its own.

pyMOR gets the real lift, and is timed for its reduction, the norm and the error, without its start-up. Ours is the
whole `mpiexec` process. The true periodic errors of all the reduced models are then measured by one computation.
"""

from __future__ import annotations

import argparse
import json
import os
import subprocess
import sys
import tempfile
import venv
from functools import partial
from pathlib import Path
from typing import Any

import harness
import numpy as np

SAMPLES = ["--samples", "25"]
# The name, the model and its options, and the order.
CASES = {
    "heat1d": (["heat1d", "--grid", "2500", *SAMPLES], 14),
    "rail": (["rail/rail_5177.mat"], 20),
    "heat3d": (["heat3d", "--grid", "24", *SAMPLES], 10),
    "scanner2d": (["scanner2d", "--grid", "128", "--set", "velocity=[40,20]", *SAMPLES], 10),
    "heat2d": (["heat2d", "--grid", "256", *SAMPLES], 10),
}
OURS = {"default": [], "irka": ["--method", "irka"], "plain-irka": ["--method", "irka", "--full-order"]}
HEADS = {
    "default": "Ours",
    "irka": "Our `irka`",
    "plain-irka": "Our plain IRKA",
    "pymor-irka": "pyMOR IRKA",
    "pymor-bt": "pyMOR BT",
}
# These run in a process of their own, since one that has started MPI cannot call mpiexec.
_LIFT = """
import sys, numpy as np, scipy.sparse as sp, ltp_hpc as ltp
from ltp_hpc.systems.system import as_sparse
data = as_sparse(ltp.load(sys.argv[1]))
B, C = data.B.local().lift(), data.Ct.local().lift().T
square = {name: sp.csc_matrix(X) for name, X in (("A", data.A.mean), ("E", data.E)) if X is not None}
parts = {f"{name}_{part}": getattr(X, part) for name, X in square.items() for part in ("data", "indices", "indptr")}
np.savez(sys.argv[2], B=B, C=C, **parts)
"""
_UNLIFT = """
import sys, numpy as np, ltp_hpc as ltp
from ltp_hpc.systems.dense import DenseSystem
from ltp_hpc.systems.periodic import PeriodicMatrix
from ltp_hpc.systems.system import wrap
full, found = ltp.load(sys.argv[1]), np.load(sys.argv[2])
A, B = (np.linalg.solve(found["E"], found[name]) for name in "AB")
B = PeriodicMatrix.from_lift(B, full.inputs, full.period)
Ct = PeriodicMatrix.from_lift(found["C"].T, full.outputs, full.period)
ltp.save(wrap(DenseSystem.with_constant(A, B, Ct.T), full.comm, None), sys.argv[3])
"""
Run = dict[str, Any]


def install_pymor(folder: Path) -> Path:
    python = folder / "bin" / "python"
    if not python.exists():
        venv.create(folder, with_pip=True)
    subprocess.run([python, "-m", "pip", "install", "--quiet", "--upgrade", "pymor"], check=True)
    return python


def run_python(program: str, *paths: Path) -> None:
    subprocess.run([sys.executable, "-c", program, *paths], env=harness.environment(), check=True)


def run_pymor(python: Path, folder: Path, order: int, method: str, threads: int, limit: float) -> Run:
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    environment |= dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), str(threads))
    script, result = Path(__file__).with_name("benchmark_pymor.py"), folder / "pymor.npz"
    try:
        line = [python, script, folder / "lift.npz", str(order), method, result]
        subprocess.run(line, env=environment, check=True, timeout=limit)
    except subprocess.TimeoutExpired:
        return {"wall": limit, "stopped": True, "threads": threads}
    with np.load(result) as found:
        figures = {name: found[name].item() for name in found if not found[name].ndim}
        stable = np.linalg.eigvals(np.linalg.solve(found["E"], found["A"])).real.max() < 0
    if stable and method != "trial":
        run_python(_UNLIFT, folder / "model.npz", result, folder / "reduced.npz")
    return figures | {"wall": figures["seconds"], "stable": bool(stable), "threads": threads}


def measure(
    name: str, result: dict[str, Run], arguments: argparse.Namespace, python: Path, folder: Path
) -> None:
    """Time our own runs, and add to `result` those of pyMOR that it lacks."""
    model, order = CASES[name]
    model = [arguments.data / model[0]] if model[0].endswith(".mat") else model
    counts = range(1, min(2, os.cpu_count() or 1) + 1)
    folder.mkdir()
    harness.run(["export", *model, "--output", folder / "model.npz"], 1)
    run_python(_LIFT, folder / "model.npz", folder / "lift.npz")

    def with_error(run: Run) -> Run:
        if not run.get("stable"):
            return run
        distance = harness.run(["norm", *model, "--minus", folder / "reduced.npz"], counts[-1])["h2_norm"]
        return run | {"true_error": distance / result.get("default", run)["h2_norm"]}

    def median(job: list[Any], ranks: int) -> Run:
        runs = [harness.run(job, ranks) for _ in range(arguments.repeats)]
        return sorted(runs, key=lambda run: run["wall"])[len(runs) // 2]

    for column in [each for each in OURS if each not in arguments.skip]:
        job = ["reduce", *model, "--order", order, *OURS[column], "--output", folder / "reduced.npz"]
        runs = [median(job, ranks) for ranks in counts]
        walls = [run["wall"] for run in runs]
        result[column] = with_error(runs[-1] | {"wall": min(walls), "walls": walls})
    peer = partial(run_pymor, python, folder, order, limit=arguments.limit)
    if "pymor-irka" not in result:
        threads = min(counts, key=lambda count: peer("trial", count)["wall"])
        result["pymor-irka"] = with_error(peer("irka", threads))
    if "pymor-bt" not in (*result, *arguments.skip):
        result["pymor-bt"] = with_error(peer("bt", result["pymor-irka"]["threads"]))


def _seconds(run: Run) -> str:
    return "over " * run.get("stopped", False) + " / ".join(
        f"{t:.1f}" for t in run.get("walls", [run["wall"]])
    )


def _error(run: Run) -> str:
    if "true_error" not in run:
        return "stopped" if run.get("stopped") else "unstable"
    return f"{run['true_error']:.2e}" + ("" if run.get("converged", True) else ", unconverged")


def tables(results: dict[str, dict[str, Run]]) -> str:
    columns = [column for column in HEADS if all(column in result for result in results.values())]
    peers, heads = [each for each in columns if each not in OURS], [HEADS[column] for column in columns]
    times, errors = [], []
    for name, result in results.items():
        ours = result["default"]
        ratios = " / ".join(f"{result[peer]['wall'] / ours['wall']:.1f}" for peer in peers)
        times.append([name, f"{ours['n']:,}", ours["order"], *(_seconds(result[c]) for c in columns), ratios])
        errors.append([name, *(_error(result[column]) for column in columns)])
    version = next(iter(results.values()))["pymor-irka"].get("version", "")
    return (
        f"Seconds, ours on 1 / 2 ranks, against pyMOR {version}:\n\n"
        + harness.table(["Model", "n", "Order", *heads, "Times as fast"], times)
        + "\nRelative periodic H2 errors:\n\n"
        + harness.table(["Model", *heads], errors)
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="+", choices=list(CASES), default=list(CASES))
    parser.add_argument(
        "--skip",
        nargs="+",
        choices=["irka", "plain-irka", "pymor-bt"],
        default=[],
        help="columns to leave out",
    )
    parser.add_argument("--limit", type=float, default=3600, help="seconds for one run of pyMOR")
    parser.add_argument("--repeats", type=int, default=3, help="of our runs, of which the median counts")
    parser.add_argument(
        "--data", type=Path, default=harness.DATA, help="the folder that holds rail/rail_5177.mat"
    )
    parser.add_argument(
        "--pymor", type=Path, default=harness.ROOT / ".venv-pymor", help="pyMOR's environment"
    )
    parser.add_argument("--output", type=Path, default=Path("output"))
    parser.add_argument("--resume", action="store_true", help="keep pyMOR's runs that the output folder has")
    arguments = parser.parse_args()
    python, stored = install_pymor(arguments.pymor), arguments.output / "benchmark.json"
    results = json.loads(stored.read_text()) if arguments.resume else {}
    with tempfile.TemporaryDirectory() as scratch:
        for name in arguments.models:
            if name == "rail" and not (arguments.data / CASES[name][0][0]).exists():
                print(f"rail is left out: it is not in {arguments.data}", file=sys.stderr)
                continue
            measure(name, results.setdefault(name, {}), arguments, python, Path(scratch, name))
            harness.publish(arguments.output, "benchmark", tables(results), results)


if __name__ == "__main__":
    main()
