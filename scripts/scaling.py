"""Strong and weak scaling of `ltp-hpc reduce heat3d`, and how its cost grows with the grid and the samples."""

from __future__ import annotations

import argparse
import re
from pathlib import Path
from typing import Any

import harness

STAGES = ("setup", "stability", "solves", "surrogate", "reduction", "error")
STUDIES = ("strong", "weak", "size", "samples", "reductions")
Runs = list[tuple[str, dict[str, Any]]]

# Runs the command on a communicator that counts the collective calls made from Python; PETSc counts its own.
_COUNTING = """
import collections, sys
from ltp_hpc.startup import default_to_one_thread
default_to_one_thread()
from mpi4py import MPI
import ltp_hpc.cli.main as cli
calls = collections.Counter()
def counting(name):
    def method(self, *args, **options):
        calls[name] += 1
        return getattr(MPI.Intracomm, name)(self, *args, **options)
    return method
names = ("Allreduce", "allreduce", "allgather", "bcast", "gather", "scatter", "alltoall")
methods = {name: counting(name) for name in names} | {"__module__": "mpi4py.MPI"}  # petsc4py looks at this
world = type("Counting", (MPI.Intracomm,), methods)(MPI.COMM_WORLD)
status = cli.run_words(sys.argv[1:], world)
if world.rank == 0:
    print("Python collectives:", calls.total())
sys.exit(status)
"""


def run_study(study: str, arguments: argparse.Namespace) -> Runs:
    def job(grid: int, samples: int = 25) -> list[Any]:
        options = ["--order", 10, "--method", "irka", "--solver", arguments.solver]
        return ["reduce", "heat3d", "--grid", grid, "--samples", samples, *options]

    launcher, counts, grid = arguments.launcher, arguments.ranks, arguments.grid
    if study == "strong":
        plan = [(f"P = {ranks}", job(grid), ranks) for ranks in counts]
    elif study == "weak":
        plan = [
            (f"P = {ranks}", job(round(arguments.weak_grid * ranks ** (1 / 3))), ranks) for ranks in counts
        ]
    elif study == "size":
        plan = [(f"grid {size}", job(size), counts[-1]) for size in arguments.sizes]
    elif study == "samples":
        plan = [(f"{samples} samples", job(grid, samples), counts[-1]) for samples in (101, 1001)]
    else:
        words = [*job(grid), "-log_view"]
        return [(f"P = {ranks}", harness.run(words, ranks, launcher, ("-c", _COUNTING))) for ranks in counts]
    return [(label, harness.run(words, ranks, launcher)) for label, words, ranks in plan]


def table(study: str, runs: Runs) -> str:
    rows = []
    for label, run in runs:
        solver = run["solver"]
        if study == "reductions":
            counts = (
                re.search(rf"{name}:\s+(\S+)", run["stdout"])
                for name in ("MPI Reductions", "Python collectives")
            )
            cost = [f"{float(count[1]):,.0f}" if count else "-" for count in counts]
        else:
            cost = [f"{run['wall']:.1f}", f"{runs[0][1]['wall'] / run['wall']:.2f}"]
        work = [
            solver["solves"],
            f"{solver['iterations'] / solver['solves']:.1f}",
            f"{run['peak_memory_mb']:,.0f}",
        ]
        rows.append(
            [label, f"{run['n']:,}", *cost, *work, f"{run['h2_norm']:.10f}", f"{run['relative_error']:.5e}"]
        )
    cost = ["PETSc reductions", "Other collectives"] if study == "reductions" else ["Seconds", "First / this"]
    heads = [
        study.capitalize(),
        "n",
        *cost,
        "Solves",
        "Iterations a solve",
        "MB a rank",
        "H2 norm",
        "Relative error",
    ]
    return harness.table(heads, rows)


def plot(path: Path, studies: dict[str, Runs]) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(2 + 2.6 * len(studies), 3.6), layout="constrained")
    for axes, (study, runs) in zip(
        figure.subplots(1, len(studies), squeeze=False)[0], studies.items(), strict=True
    ):
        labels, below = [label for label, _ in runs], [0.0] * len(runs)
        for stage in (*STAGES, "start-up and model"):
            rest = [run["wall"] - done for (_, run), done in zip(runs, below, strict=True)]
            seconds = [run["stages"].get(stage, 0.0) for _, run in runs] if stage in STAGES else rest
            axes.bar(labels, seconds, bottom=below, label=stage)
            below = [done + more for done, more in zip(below, seconds, strict=True)]
        axes.set(title=study, ylabel="seconds")
    figure.legend(*axes.get_legend_handles_labels(), loc="center left", bbox_to_anchor=(1, 0.5))
    figure.savefig(path, dpi=100, bbox_inches="tight")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", nargs="+", choices=STUDIES, default=["strong", "weak"])
    parser.add_argument("--ranks", nargs="+", type=int, default=[1, 2], help="size and samples use the last")
    parser.add_argument("--launcher", default=harness.LAUNCHER, help='such as "srun -n {ranks}"')
    parser.add_argument("--grid", type=int, default=100, help="of strong, samples and reductions")
    parser.add_argument("--weak-grid", type=int, default=64, help="of one rank, in weak")
    parser.add_argument("--sizes", nargs="+", type=int, default=[46, 100], help="the grids of size")
    parser.add_argument("--solver", choices=["auto", "direct", "iterative"], default="auto")
    parser.add_argument("--output", type=Path, default=Path("output"))
    arguments = parser.parse_args()
    if "{ranks}" not in arguments.launcher:
        parser.error("the launcher must hold {ranks}")
    studies = {study: run_study(study, arguments) for study in arguments.studies}
    harness.publish(
        arguments.output, "scaling", "\n".join(table(*study) for study in studies.items()), studies
    )
    if timed := {study: runs for study, runs in studies.items() if study != "reductions"}:
        plot(arguments.output / "scaling.png", timed)


if __name__ == "__main__":
    main()
