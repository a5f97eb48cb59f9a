"""Check the models that are too large for the test suite against independent values, and time them.

The values come from the factorisation of each model's kernel over its axes.
"""

from __future__ import annotations

import argparse
import sys
from pathlib import Path

import harness

SAMPLED, ADVECTED = "--samples 25", "--set velocity=[40,20]"
# A command, and the H2 norm or the leading exponent that it must give to 1e-6.
CHECKS = {
    "heat2d-1000": (f"norm heat2d --grid 1000 {SAMPLED}", 0.1409529776),
    "heat3d-100": (
        f"reduce heat3d --grid 100 {SAMPLED} --order 10 --method irka --solver iterative",
        0.2151396680,
    ),
    "heat3d-216": (f"reduce heat3d --grid 216 {SAMPLED} --order 10 --method irka", 0.2151866889),
    "scanner2d-irka": (f"reduce scanner2d --grid 128 {SAMPLED} --order 10 --method irka", 0.1286039701),
    "scanner2d-optimal": (f"reduce scanner2d --grid 128 {SAMPLED} --order 10", 0.1286039701),
    "advected-irka": (
        f"reduce scanner2d --grid 128 {SAMPLED} {ADVECTED} --order 10 --method irka",
        0.2337016917,
    ),
    "advected-optimal": (f"reduce scanner2d --grid 128 {SAMPLED} {ADVECTED} --order 10", 0.2337016917),
    "stirred2d-exponent": ("spectrum stirred2d --grid 128 --count 1", -218.63635),
    "stirred2d-128": ("reduce stirred2d --grid 128", 0.25495692),
    "stirred2d-512": ("reduce stirred2d --grid 512", 0.25515560),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--checks", nargs="+", choices=list(CHECKS), default=list(CHECKS))
    parser.add_argument("--ranks", type=int, default=2)
    parser.add_argument("--output", type=Path, default=Path("output"))
    arguments = parser.parse_args()
    rows, results = [], {}
    heads = ["ltp-hpc", "n", "Seconds", "MB a rank", "Relative error", "Norm or exponent", "Off by"]
    for name in arguments.checks:
        words, expected = CHECKS[name]
        run = results[name] = harness.run(words.split(), arguments.ranks)
        value = run["h2_norm"] if "h2_norm" in run else run["exponents"][0][0]
        run["deviation"] = abs(value / expected - 1)
        error = f"{run['relative_error']:.2e}" if "relative_error" in run else ""
        cost = [f"{run['n']:,}", f"{run['wall']:.1f}", f"{run['peak_memory_mb']:,.0f}"]
        rows.append([f"`{words}`", *cost, error, f"{value:.10g}", f"{run['deviation']:.0e}"])
        harness.publish(arguments.output, "large", harness.table(heads, rows), results)
    sys.exit(any(run["deviation"] > 1e-6 for run in results.values()))


if __name__ == "__main__":
    main()
