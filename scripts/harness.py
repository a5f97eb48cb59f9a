"""What the measuring scripts share: launching `ltp-hpc`, naming the hardware, and writing tables."""

from __future__ import annotations

import argparse
import json
import os
import platform
import re
import shlex
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[1]
DATA = ROOT.parent / "shared" / "data"
LAUNCHER = "mpiexec -n {ranks}"
ENTRY = ("-P", "-m", "ltp_hpc")  # -P: the working folder does not come before the checkout


def environment(ranks: int = 1, one_machine: bool = True) -> dict[str, str]:
    """Lets Open MPI run as root, and on more ranks than cores. The caller's own settings win."""
    settings = {"OMPI_ALLOW_RUN_AS_ROOT": "1", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1"}
    if one_machine:
        settings["OMPI_MCA_btl"] = "^tcp,ofi,openib,uct"
        if ranks > (os.cpu_count() or 1):
            settings["OMPI_MCA_rmaps_base_oversubscribe"] = settings["OMPI_MCA_mpi_yield_when_idle"] = "1"
            settings["PRTE_MCA_rmaps_default_mapping_policy"] = ":oversubscribe"
    return settings | dict(os.environ)


def command(
    words: Sequence[Any], ranks: int, launcher: str | None = LAUNCHER, entry: Sequence[str] = ENTRY
) -> list[str]:
    start = shlex.split(launcher.replace("{ranks}", str(ranks))) if launcher else []
    return [*start, sys.executable, *entry, *map(str, words)]


def run(
    words: Sequence[Any],
    ranks: int,
    launcher: str | None = LAUNCHER,
    entry: Sequence[str] = ENTRY,
    checkout: Path = ROOT,
) -> dict[str, Any]:
    """The command's report, with `wall`, the seconds of the whole process, and `stdout`."""
    settings = environment(ranks, launcher in (LAUNCHER, None))
    settings.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package is compiled
    settings["PYTHONPATH"] = os.pathsep.join(filter(None, [str(checkout), settings.get("PYTHONPATH")]))
    # Under the working folder, which the ranks of a cluster share.
    with tempfile.TemporaryDirectory(prefix=".ltp-run-", dir=".") as folder:
        report = Path(folder, "report.json").resolve()
        line = command([*words, "--quiet", "--report", report], ranks, launcher, entry)
        started = time.perf_counter()
        done = subprocess.run(line, env=settings, capture_output=True, text=True)
        wall = time.perf_counter() - started
        if done.returncode:
            sys.exit(f"{shlex.join(line)} failed with status {done.returncode}:\n{done.stderr}")
        return json.loads(report.read_text()) | {"wall": wall, "stdout": done.stdout}


def hardware() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", cpuinfo.read_text()) if cpuinfo.exists() else None
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2**30
    return f"{os.cpu_count()} cores of {named[1] if named else platform.machine()}, {memory:.0f} GiB"


def table(names: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """Markdown."""
    lines = [names, ["---"] * len(names), *rows]
    return "".join("| " + " | ".join(map(str, line)) + " |\n" for line in lines)


def publish(folder: Path, name: str, text: str, results: Any) -> None:
    """Print the text, and keep it and the raw results as NAME.md and NAME.json."""
    folder.mkdir(parents=True, exist_ok=True)
    text = f"Measured on {hardware()}.\n\n{text}"
    (folder / f"{name}.md").write_text(text, encoding="utf-8")
    (folder / f"{name}.json").write_text(json.dumps(results, indent=1), encoding="utf-8")
    print(text, flush=True)


def run_studies(description: str, name: str, *studies: Callable[[Path], Iterable[tuple[str, str]]]) -> None:
    """The whole of a script whose studies each get a folder, and give rows of what was measured."""
    parser, known = argparse.ArgumentParser(description=description), {x.__name__: x for x in studies}
    parser.add_argument("--studies", nargs="+", choices=list(known), default=list(known))
    parser.add_argument("--output", type=Path, default=Path("output"))
    arguments, rows = parser.parse_args(), []
    for study in arguments.studies:
        with tempfile.TemporaryDirectory(dir=".", prefix=".ltp-run-") as folder:
            for row in known[study](Path(folder).resolve()):
                rows.append(row)
                print(*row, sep="  ", flush=True)
    publish(arguments.output, name, table(["What", "Measured"], rows), rows)
