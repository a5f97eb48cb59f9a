"""What would limit a run on a cluster, counted on one machine: memory for each rank, messages and iterations."""

from __future__ import annotations

import json
import subprocess
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import harness
import meshio
import numpy as np
from trials.exports import box_cells

Rows = Iterator[tuple[str, str]]
_START = """
import json, resource, sys, time
import numpy as np
from mpi4py import MPI
import ltp_hpc as ltp
comm = MPI.COMM_WORLD
def tell(*figures):
    if figures := comm.gather(figures):
        print(json.dumps(figures))
"""
_MESH = """
started = time.perf_counter()
system = ltp.load(sys.argv[1])
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
tell(peak, time.perf_counter() - started, system.geometry.cell_count)
"""
_CYCLES = """
from petsc4py import PETSc
from ltp_hpc.systems.operators import mean_pencil
PETSc.Log.begin()
data, event = ltp.models.heat3d(grid=int(sys.argv[1]), samples=3).data, PETSc.Log.Event("cycle")
with mean_pencil(data, "iterative", 1) as pencil:
    pencil.solve(10.0, load := data.layout.random(1), rtol=1e-8)
    with event:
        pencil.precondition(10.0, load)
    tell(event.getPerfInfo()["numMessages"], pencil.statistics.iterations)
"""
_LARGE = """
from ltp_hpc.linalg.layout import Layout
layout = Layout.even(600_000_000, comm)
whole = layout.gather(own := np.arange(layout.start, layout.stop))
tell(own.nbytes / 2**30, bool((layout.scatter(whole) == own).all()))
"""
_CASE = """mesh = "box.vtu"
refine = 4
period = 1.0
samples = 25
walls.zmin = "dirichlet"
sources = { circle = { center = [0.5, 0.5, 1.0], radius = 0.3 }, width = 0.05, wall = "zmax" }
sensors.at = [0.6, 0.5, 0.5]
"""


def _figures(program: str, ranks: int, *words: Any) -> np.ndarray:
    """A row for each rank."""
    line = harness.command(words, ranks, entry=("-c", _START + program))
    done = subprocess.run(line, env=harness.environment(ranks), stdout=subprocess.PIPE, check=True)
    return np.array(json.loads(done.stdout))


def mesh(folder: Path) -> Rows:
    points, cells = box_cells([np.linspace(0, 1, count) for count in (9, 9, 8)], "tetra")
    meshio.write(folder / "box.vtu", meshio.Mesh(points, list(cells.items())))
    (folder / "box.toml").write_text(_CASE)
    alone, shared = (_figures(_MESH, ranks, folder / "box.toml").max(axis=0) for ranks in (1, 4))
    yield f"{alone[2]:,.0f} tetrahedra on 1 rank", f"{alone[0]:,.0f} MB, {alone[1]:.0f} s"
    yield (
        "The largest of 4 ranks",
        f"{shared[0]:,.0f} MB, which is {shared[0] / alone[0]:.0%}; {shared[1]:.0f} s",
    )


def multigrid(folder: Path) -> Rows:
    for grid, ranks in (63, 1), (63, 4), (63, 8), (63, 16), (63, 32), (15, 32):
        messages, iterations = _figures(_CYCLES, ranks, grid).T
        counts = f"{messages.sum():.0f} messages a cycle, {iterations[0]:.0f} iterations"
        yield f"heat3d --grid {grid} on {ranks} ranks", counts


def messages(folder: Path) -> Rows:
    sizes, right = _figures(_LARGE, 2).T
    yield f"{sizes.min():.2f} GiB a rank, gathered and scattered", "right" if right.all() else "WRONG"


if __name__ == "__main__":
    harness.run_studies(__doc__, "scale", mesh, multigrid, messages)
