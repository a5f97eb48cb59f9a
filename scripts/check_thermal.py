"""Measure the way from a mesh to a hot spot: the field, a range of periods, exported code, and the mesh error."""

from __future__ import annotations

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # before NumPy loads

import subprocess
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import harness
import numpy as np

PART = harness.DATA.parent / "faults" / "part"
DISC = harness.ROOT / "meshes" / "brake_disc.toml"
Rows = Iterator[tuple[str, str]]
_STEPS = 200_000
_TIMER = f"""
#include <stdio.h>
#include <time.h>
#include "model.h"
int main(void) {{
    model_state state;
    double u[MODEL_INPUTS] = {{1.0}}, y[MODEL_OUTPUTS], sum = 0.0;
    model_reset(&state);
    const clock_t start = clock();
    for (long k = 0; k < {_STEPS}; k++) {{
        model_step(&state, u, 1.0, 1e-3);
        model_output(&state, u, y);
        sum += y[0];
    }}
    printf("%g %g\\n", (double)(clock() - start) / CLOCKS_PER_SEC, sum);
    return 0;
}}
"""


def in_child(name: str, *words: Any) -> list[float]:
    """One of this file's functions, in a process of its own: one that has started MPI cannot start `mpiexec`."""
    code = f"import sys, check_thermal; print(*check_thermal.{name}(*sys.argv[1:]))"
    settings = harness.environment() | {"PYTHONPATH": f"{harness.ROOT}{os.pathsep}{harness.ROOT / 'scripts'}"}
    line = harness.command(words, 1, None, ("-c", code))
    return list(map(float, subprocess.check_output(line, env=settings, text=True).split()))


def simulation_seconds(*paths: str) -> list[float]:
    import ltp_hpc as ltp

    def once(model: Any) -> float:
        started = time.perf_counter()
        ltp.simulate(model, "step:50", until=4, step=0.004, peak=True)
        return time.perf_counter() - started

    return [min(once(model) for _ in range(5)) for model in map(ltp.load, paths)]


def cost(run: dict[str, Any]) -> str:
    return f"{run['wall']:.0f} s, {run['peak_memory_mb']:,.0f} MB a rank"


def part(folder: Path) -> Rows:
    model, table, case = folder / "part.npz", folder / "part.csv", PART / "part.toml"
    run = harness.run(["reduce", case, "--with-field", "--tolerance", 1e-2, "--output", model], 1)
    yield "`part.toml --with-field --tolerance 1e-2`", f"order {run['order']}; {cost(run)}"
    words = ["--peak", "--input", "step:50", "--until", 4, "--step", 0.004, "--output", table]
    harness.run(["simulate", model, *words], 1)
    ours, truth = (np.loadtxt(x, delimiter=",", skiprows=2)[:, -1] for x in (table, PART / "step50.csv"))
    yield "Its peak against `step50.csv`, at worst", f"{np.abs(ours / truth - 1).max():.1%}"
    full, reduced = in_child("simulation_seconds", case, model)
    yield (
        "Its 1000 steps with the peak",
        f"{reduced:.3f} s; full {full:.2f} s: {full / reduced:.0f} times as fast",
    )


def cube(folder: Path) -> Rows:
    words = ["heat3d", "--grid", 100, "--set", "sources.width=0.05", "--with-field", "--tolerance", 1e-2]
    run = harness.run(["reduce", *words, "--output", folder / "cube.petsc"], 2)
    figures = f"order {run['order']}, field error {run['field_error']:.2e}; {cost(run)}"
    yield f"`{' '.join(map(str, words))}`, 2 ranks", figures
    run = harness.run(["simulate", folder / "cube.petsc", "--peak", "--until", 25, "--step", 0.05], 2)
    yield "Its 500 steps with the peak", cost(run)


def periods(folder: Path) -> Rows:
    for name, low, high in ((PART / "part.toml", 0.2, 4.0), ("scanner2d", 0.25, 5.0)):
        model = folder / "range.npz"
        run = harness.run(["reduce", name, "--periods", f"{low}:{high}", "--output", model], 1)
        errors = []
        for period in np.geomspace(1.07 * low, high / 1.03, 4):
            norm, distance = (
                harness.run(["norm", name, "--period", period, *more], 1)["h2_norm"]
                for more in ([], ["--minus", model])
            )
            errors.append(distance / norm)
        figures = f"order {run['order']}, error {run['relative_error']:.2e}; {run['wall']:.0f} s"
        yield (
            f"`{Path(name).name} --periods {low:g}:{high:g}`",
            f"{figures}; at four other periods, up to {max(errors):.2e}",
        )


def code(folder: Path) -> Rows:
    (folder / "timer.c").write_text(_TIMER)
    for name in (DISC, PART / "part.toml"):
        run = harness.run(["reduce", name, "--output", folder / "model.c"], 1)
        subprocess.run(["cc", "-std=c99", "-O2", "timer.c", "model.c", "-lm"], cwd=folder, check=True)
        seconds = min(float(subprocess.check_output([folder / "a.out"]).split()[0]) for _ in range(3))
        size = f"order {run['order']}, {run['harmonics']} harmonics"
        yield f"A step of `{name.name}` in C, with its outputs", f"{1e6 * seconds / _STEPS:.1f} µs; {size}"


def disc(folder: Path) -> Rows:
    words = ["simulate", DISC, "--peak", "--input", "step:10000", "--until", 1, "--step", 0.005]
    peaks = [harness.run([*words, "--set", f"refine={j}"], 2)["hot_spot"]["value"] for j in (0, 1)]
    yield (
        "`brake_disc.toml` after 1 s at 10 kW: the peak, and with `refine = 1`",
        f"{peaks[0]:.1f}, {peaks[1]:.1f}",
    )


if __name__ == "__main__":
    harness.run_studies(__doc__, "thermal", part, cube, periods, code, disc)
