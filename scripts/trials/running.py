"""Runs the product on one draw, in a child process with a time limit."""

from __future__ import annotations

import contextlib
import json
import os
import signal
import subprocess
import sys
import time
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import harness

# Several draws share the cores, so no rank may be pinned to one, or spin on it.
_SHARING = {
    "OMPI_MCA_hwloc_base_binding_policy": "none",
    "PRTE_MCA_hwloc_default_binding_policy": "none",
    "OMPI_MCA_mpi_yield_when_idle": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
}


@dataclass
class Command:
    status: int | None  # None if it never ended
    stderr: str = ""
    report: dict[str, Any] = field(default_factory=dict)


@dataclass
class Outcome:
    commands: dict[str, Command]  # those that were started
    status: int | None = 0  # of the child; None if it ran out of time
    stderr: str = ""
    seconds: float = 0.0


def _text(path: Path) -> str:
    return path.read_text(encoding="utf-8", errors="replace") if path.exists() else ""


def _command(folder: Path, name: str) -> Command:
    statuses = {int(word) for word in _text(folder / f"{name}.status").split()}
    status = 1 if len(statuses) > 1 else next(iter(statuses), None)  # ranks must end alike
    report = json.loads(_text(folder / f"{name}.json") or "{}")
    return Command(status, _text(folder / f"{name}.err"), report)


def _end(child: subprocess.Popen) -> None:
    """SIGTERM first, so that a launcher ends its ranks."""
    for number in (signal.SIGTERM, signal.SIGKILL):
        if child.poll() is None:
            os.killpg(child.pid, number)
            with contextlib.suppress(subprocess.TimeoutExpired):
                child.wait(5)


def run(commands: dict[str, list[str]], ranks: int, folder: Path, checkout: Path, limit: float) -> Outcome:
    for name in commands:  # a kept folder may hold an earlier run
        for suffix in ("err", "status", "json"):
            (folder / f"{name}.{suffix}").unlink(missing_ok=True)
    (folder / "commands.json").write_text(json.dumps(commands), encoding="utf-8")
    environment = _SHARING | harness.environment(ranks)
    environment["PYTHONPATH"] = os.pathsep.join(filter(None, [str(checkout), environment.get("PYTHONPATH")]))
    entry = ["-P", str(Path(__file__).with_name("worker.py"))]  # -P: nothing comes before the checkout
    words = [str(folder), str(int(limit) + 15)]
    line = harness.command(words, ranks, entry=entry) if ranks > 1 else [sys.executable, *entry, *words]
    started, quiet = time.perf_counter(), subprocess.DEVNULL
    with (folder / "child.err").open("w") as errors:
        child = subprocess.Popen(
            line,
            cwd=folder,
            env=environment,
            stdin=quiet,
            stdout=quiet,
            stderr=errors,
            start_new_session=True,
        )
        try:
            status = child.wait(limit)
        except subprocess.TimeoutExpired:
            status = None
        finally:
            _end(child)
    begun = {name: _command(folder, name) for name in commands if (folder / f"{name}.err").exists()}
    return Outcome(begun, status, _text(folder / "child.err"), time.perf_counter() - started)
