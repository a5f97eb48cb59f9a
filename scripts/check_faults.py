"""Kill a reduction at random moments and resume it, and check that many reductions do not grow a process."""

from __future__ import annotations

import argparse
import contextlib
import os
import random
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import harness

_MANY = """
import resource, ltp_hpc as ltp
for count in range(1, 101):
    system = ltp.models.heat2d(grid=40, samples=5, velocity=[5 * (count % 4 // 2), 0])
    ltp.reduce(system, 4, method="irka", solver=("direct", "iterative")[count % 2])
    if count in (12, 100) and system.comm.rank == 0:
        print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)
"""


def kill_job(launcher: subprocess.Popen) -> None:
    """SIGKILL to the ranks and their launcher, as a lost node would give."""
    ranks = subprocess.run(["pgrep", "-P", str(launcher.pid)], capture_output=True, text=True).stdout.split()
    for pid in (*map(int, ranks), launcher.pid):
        with contextlib.suppress(ProcessLookupError):
            os.kill(pid, signal.SIGKILL)
    launcher.wait()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=10)
    parser.add_argument("--grid", type=int, default=90)
    parser.add_argument("--output", type=Path, default=Path("output"))
    arguments = parser.parse_args()
    job = ["reduce", "heat3d", "--grid", arguments.grid, "--samples", 25, "--order", 10, "--method", "irka"]
    whole, rows, moments = harness.run(job, 2), [], random.Random(0)
    for kill in range(arguments.kills):
        with tempfile.TemporaryDirectory() as folder:
            words, delay = [*job, "--checkpoint", folder], moments.uniform(0.3, 1.0) * whole["wall"]
            quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
            launcher = subprocess.Popen(harness.command(words, 2), env=harness.environment(2), **quiet)
            time.sleep(delay)
            kill_job(launcher)
            again = harness.run(words, ranks := 1 + kill % 3)
        change = abs(again["h2_error"] / whole["h2_error"] - 1)
        rows.append(
            [round(delay, 2), ranks, again["resumed"], again["solver"]["solves"], float(f"{change:.1e}")]
        )
    heads = [
        "Killed at, s",
        "Ranks after",
        "Resumed",
        f"Solves left, of {whole['solver']['solves']}",
        "Change in the error",
    ]
    harness.publish(arguments.output, "faults", harness.table(heads, rows), {"kills": rows})
    line = harness.command([], 2, entry=("-c", _MANY))
    sizes = subprocess.run(
        line, env=harness.environment(2), capture_output=True, text=True, check=True
    ).stdout.split()
    early, late = map(float, sizes)
    text = f"{harness.table(heads, rows)}\nPeak memory after 12 reductions: {early:.1f} MB; after 100: {late:.1f} MB.\n"
    harness.publish(arguments.output, "faults", text, {"kills": rows, "memory_mb": [early, late]})
    sys.exit(any(row[-1] > 1e-5 for row in rows) or late > 1.03 * early)


if __name__ == "__main__":
    main()
