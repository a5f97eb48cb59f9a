"""The standing trial: seeded random models, run through the command line and judged by independent references.

    python scripts/trial.py --seeds 0:299
    python scripts/trial.py --seeds 17:17 --keep output/kept    # to reproduce one draw by hand

A seed alone fixes a draw. Each is right, refused (with a true reason), too slow, wrong, falsely unstable or a crash,
and any of the last three makes the exit status 1. The families are listed in trials/draws.py.
"""

from __future__ import annotations

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # before NumPy loads: the jobs already fill the cores
os.environ.setdefault("OMP_NUM_THREADS", "1")

import argparse
import contextlib
import json
import shlex
import sys
import tempfile
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor, as_completed
from pathlib import Path
from typing import Any

import harness
import scipy.io
from trials import draws, judging, references, running

Result = dict[str, Any]


def attempt(seed: int, checkout: Path, limit: float, keep: Path | None) -> Result:
    started, draw = time.perf_counter(), draws.draw(seed)
    place = (
        contextlib.nullcontext(keep / str(seed)) if keep else tempfile.TemporaryDirectory(prefix="ltp-trial-")
    )
    with place as name:
        folder = Path(name).resolve()
        folder.mkdir(parents=True, exist_ok=True)
        (folder / "reduced.mat").unlink(missing_ok=True)
        commands = draw.write(folder)
        outcome = running.run(commands, draw.ranks, folder, checkout, limit)
        reports = {name: one.report for name, one in outcome.commands.items() if one.status == 0}
        reduced = scipy.io.loadmat(folder / "reduced.mat") if "reduce" in reports else None
    truth = references.Truth(draw.model.exponent)
    if reports.keys() - {"spectrum"}:
        truth = references.truth(draw.model, reduced)
    owed = judging.promise(draw.order, draw.tolerance, draw.model.case is not None)
    verdict, reasons = judging.judge(outcome, truth, owed)
    launcher = shlex.split(harness.LAUNCHER.format(ranks=draw.ranks)) if draw.ranks > 1 else []
    start = [] if checkout == harness.ROOT else ["env", f"PYTHONPATH={checkout}"]
    return {
        "seed": seed,
        "family": draws.family_of(seed),
        "options": str(draw),
        "seconds": outcome.seconds,
        "reference_seconds": time.perf_counter() - started - outcome.seconds,
        "guarantee": (reports.get("reduce") or reports.get("norm") or {}).get("guarantee") or "none",
        "verdict": verdict,
        "reasons": reasons,
        "unjudged": judging.unjudged(outcome, truth),
        "truth": truth._asdict(),
        "reports": reports,
        "commands": [
            shlex.join([*start, *launcher, "ltp-hpc", *words]) for words in commands.values() if keep
        ],
    }


def line(result: Result) -> str:
    notes = result["reasons"][:1] + [f"{figure} unjudged" for figure in result["unjudged"]]
    text = (
        "{seed:5} {family:14} {options:62} {seconds:5.1f}+{reference_seconds:.1f} s  {guarantee:9} {verdict}"
    )
    text = text.format(**result) + (f": {'; '.join(notes)}" if notes else "")
    return "\n      ".join([text, *result["commands"]])


def summary(results: list[Result]) -> str:
    def row(name: str, group: list[Result]) -> list[Any]:
        counts = Counter(result["verdict"] for result in group)
        coarse = sum(bool(result["unjudged"]) for result in group)
        return [name, len(group), *(counts[verdict] for verdict in judging.VERDICTS), coarse]

    groups = {name: [result for result in results if result["family"] == name] for name in draws.NAMES}
    rows = [row(name, group) for name, group in (groups | {"all": results}).items() if group]
    names = ["Family", "Draws", *map(str.capitalize, judging.VERDICTS), "With a figure unjudged"]
    guarantees = Counter(result["guarantee"] for result in results).most_common()
    return harness.table(names, rows) + "\n" + harness.table(["Guarantee", "Draws"], guarantees)


def seed_range(text: str) -> range:
    first, _, last = text.partition(":")
    return range(int(first), int(last or first) + 1)


def parse(words: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("--seeds", type=seed_range, required=True, metavar="FIRST:LAST", help="both ends are included")
    add("--families", metavar="A,B", help=f"only the seeds that draw these: {', '.join(draws.NAMES)}")
    add("--jobs", type=int, default=2, help="draws at a time (2)")
    add("--limit", type=float, default=60, help="seconds for the three commands of a draw (60)")
    add(
        "--keep", type=Path, metavar="DIR", help="leave each draw's files in DIR/SEED, and print its commands"
    )
    add("--checkout", type=Path, default=harness.ROOT, metavar="DIR", help="the product to try (this one)")
    add(
        "--output", type=Path, default=harness.ROOT / "output", metavar="DIR", help="for the results (output)"
    )
    arguments = parser.parse_args(words)
    wanted = arguments.families.split(",") if arguments.families else draws.NAMES
    if unknown := set(wanted) - set(draws.NAMES):
        parser.error(f"no family is called {', '.join(sorted(unknown))}")
    if not (arguments.checkout / "ltp_hpc").is_dir():
        parser.error(f"{arguments.checkout} has no ltp_hpc")
    arguments.seeds = [seed for seed in arguments.seeds if draws.family_of(seed) in wanted]
    if not arguments.seeds or arguments.seeds[0] < 0 or arguments.jobs < 1:
        parser.error("give at least one job, and seeds from 0 up that draw one of the families")
    return arguments


def main(words: list[str] | None = None) -> int:
    arguments = parse(words)
    seeds, results, broken = arguments.seeds, [], []
    arguments.output.mkdir(parents=True, exist_ok=True)
    settings = arguments.checkout.resolve(), arguments.limit, arguments.keep
    with ProcessPoolExecutor(arguments.jobs) as pool, (arguments.output / "trial.jsonl").open("a") as log:
        pending = {pool.submit(attempt, seed, *settings): seed for seed in seeds}
        try:
            for future in as_completed(pending):
                if error := future.exception():
                    broken.append(pending[future])
                    print(
                        f"{broken[-1]:5} the trial itself failed: {error!r}{error.__cause__ or ''}",
                        flush=True,
                    )
                    continue
                results.append(future.result())
                print(line(results[-1]), flush=True)
                print(json.dumps(results[-1]), file=log, flush=True)
        finally:
            pool.shutdown(cancel_futures=True)
    results.sort(key=lambda result: result["seed"])
    text = f"Seeds {seeds[0]} to {seeds[-1]}, with {arguments.limit:g} s for each.\n\n{summary(results)}"
    text += f"\nThe trial itself failed on the seeds {sorted(broken)}.\n" if broken else ""
    harness.publish(arguments.output, "trial", text, results)
    return 1 if any(result["verdict"] in judging.FAILURES for result in results) else 2 if broken else 0


if __name__ == "__main__":
    sys.exit(main())
