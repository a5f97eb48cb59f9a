"""Time ltp_hpc beside pyMOR on the same matrices. pyMOR is installed in an environment of its own.

pyMOR gets the real lift, and is timed for IRKA with its defaults, the norm and the error, without its start-up.
Ours is the whole `mpiexec` process. The lifted errors of both are then measured by one computation.
"""

from __future__ import annotations

import argparse
import json
import os
import subprocess
import sys
import tempfile
import venv
from pathlib import Path
from typing import Any

import harness
import numpy as np

SAMPLES = ["--samples", "25"]
# The name, the model and its options, the order, and how many times faster we mean to be.
CASES = {
    "heat1d": (["heat1d", "--grid", "2500", *SAMPLES], 14, 3),
    "rail": (["rail/rail_5177.mat"], 20, 10),
    "scanner2d": (["scanner2d", "--grid", "128", "--set", "velocity=[40,20]", *SAMPLES], 10, 10),
    "heat2d": (["heat2d", "--grid", "256", *SAMPLES], 10, 30),
    "heat3d": (["heat3d", "--grid", "24", *SAMPLES], 10, 100),
}
COLUMNS = ("plain-irka", "pymor-bt")
_WRITE_LIFT = """
import sys, numpy as np, scipy.sparse as sp, ltp_hpc as ltp
from ltp_hpc.systems.system import as_sparse
data = as_sparse(ltp.load(sys.argv[1]))
B, C = data.B.local().lift(), data.Ct.local().lift().T
square = {name: sp.csc_matrix(X) for name, X in (("A", data.A.mean), ("E", data.E)) if X is not None}
parts = {f"{name}_{part}": getattr(X, part) for name, X in square.items() for part in ("data", "indices", "indptr")}
np.savez(sys.argv[2], B=B, C=C, **parts)
ltp.save(ltp.LTPSystem(data.A.mean, B, C, E=data.E), sys.argv[3])
"""


def install_pymor(folder: Path) -> Path:
    python = folder / "bin" / "python"
    if not python.exists():
        venv.create(folder, with_pip=True)
    subprocess.run([python, "-m", "pip", "install", "--quiet", "--upgrade", "pymor"], check=True)
    return python


def run_pymor(python: Path, folder: Path, order: int, method: str, threads: int) -> dict[str, Any]:
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    environment |= dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), str(threads))
    script, result = Path(__file__).with_name("benchmark_pymor.py"), folder / "pymor.npz"
    subprocess.run(
        [python, script, folder / "lift.npz", str(order), method, result], env=environment, check=True
    )
    with np.load(result) as found:
        figures = {name: found[name].item() for name in found if not found[name].ndim}
        A, B = (np.linalg.solve(found["E"], found[name]) for name in "AB")
        np.savez(folder / "reduced.npz", A=A, B=B, C=found["C"])
    if method != "trial":
        stable = np.linalg.eigvals(A).real.max() < 0
        words = ["norm", folder / "lifted.npz", "--minus", folder / "reduced.npz"]
        figures["lifted_error"] = (
            harness.run(words, min(2, os.cpu_count() or 1))["h2_norm"] if stable else None
        )
    return figures | {"threads": threads}


def prepare(name: str, data: Path, folder: Path) -> list[Any]:
    """Write the lift for pyMOR into a new folder, and return our own command."""
    model, order, _ = CASES[name]
    model = [data / model[0]] if model[0].endswith(".mat") else model
    folder.mkdir()
    harness.run(["export", *model, "--output", folder / "model.npz"], 1)
    paths = [folder / file for file in ("model.npz", "lift.npz", "lifted.npz")]
    subprocess.run([sys.executable, "-c", _WRITE_LIFT, *paths], env=harness.environment(), check=True)
    return ["reduce", *model, "--order", order, "--method", "irka"]


def measure(
    name: str, result: dict[str, Any], arguments: argparse.Namespace, python: Path, folder: Path
) -> None:
    """Time our own runs, and add to `result` whatever else it lacks."""
    job, order = prepare(name, arguments.data, folder), CASES[name][1]
    counts = range(1, min(2, os.cpu_count() or 1) + 1)
    result["ours"] = {}
    for ranks in counts:
        runs = sorted(
            (harness.run(job, ranks) for _ in range(arguments.repeats)), key=lambda run: run["wall"]
        )
        result["ours"][ranks] = runs[len(runs) // 2]
    if "pymor" not in result:
        threads = min(counts, key=lambda count: run_pymor(python, folder, order, "trial", count)["seconds"])
        result["pymor"] = run_pymor(python, folder, order, "irka", threads)
    if "plain-irka" not in (*result, *arguments.skip):
        result["plain-irka"] = harness.run([*job, "--full-order"], counts[-1])
    if "pymor-bt" not in (*result, *arguments.skip):
        result["pymor-bt"] = run_pymor(python, folder, order, "bt", result["pymor"]["threads"])


def tables(results: dict[str, dict[str, Any]]) -> str:
    times, errors = [], []
    for name, result in results.items():
        ours, peer = min(result["ours"].values(), key=lambda run: run["wall"]), result["pymor"]
        walls = " / ".join(f"{run['wall']:.2f}" for run in result["ours"].values())
        others = [result.get(column) for column in COLUMNS]
        seconds = [f"{run.get('wall', run['seconds']):.1f}" if run else "not run" for run in others]
        ratio = f"**{peer['seconds'] / ours['wall']:.1f}** ({CASES[name][2]})"
        times.append(
            [
                name,
                f"{ours['n']:,}",
                ours["order"],
                walls,
                f"{peer['seconds']:.1f} ({peer['threads']})",
                ratio,
                *seconds,
            ]
        )

        def relative(run: dict[str, Any] | None, norm: float = ours["lifted_norm"]) -> str:
            if not run or run["lifted_error"] is None:
                return "unstable" if run else "not run"
            return f"{run['lifted_error'] / norm:.3e}" + (
                "" if run.get("converged", True) else " (unconverged)"
            )

        ratio = f"{ours['lifted_error'] / peer['lifted_error']:.3f}" if peer["lifted_error"] else "-"
        errors.append(
            [name, relative(ours), relative(peer), ratio, f"{peer['own_error']:.3e}", *map(relative, others)]
        )
    version = next(iter(results.values()))["pymor"]["version"]
    heads = ["Model", "n", "Order", "Ours, 1 / 2 ranks", "pyMOR IRKA (threads)", "Times faster (target)"]
    text = f"Seconds, against pyMOR {version}:\n\n" + harness.table(
        [*heads, "Our plain IRKA", "pyMOR BT"], times
    )
    heads = ["Model", "Ours", "pyMOR IRKA", "Ratio", "pyMOR's own figure", "Our plain IRKA", "pyMOR BT"]
    return f"{text}\nRelative lifted H2 errors:\n\n{harness.table(heads, errors)}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="+", choices=list(CASES), default=list(CASES))
    parser.add_argument("--skip", nargs="+", choices=COLUMNS, default=[], help="columns to leave out")
    parser.add_argument("--repeats", type=int, default=3, help="of our runs, of which the median counts")
    parser.add_argument(
        "--data", type=Path, default=harness.DATA, help="the folder that holds rail/rail_5177.mat"
    )
    parser.add_argument(
        "--pymor", type=Path, default=harness.ROOT / ".venv-pymor", help="pyMOR's environment"
    )
    parser.add_argument("--output", type=Path, default=Path("output"))
    parser.add_argument("--resume", action="store_true", help="keep the slow runs that the output folder has")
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
