"""Redraw the six result figures of Magruder, Gugercin and Beattie (arXiv:1706.03248), and write their tables."""

from __future__ import annotations

import argparse
import time
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import ltp_hpc as ltp
from ltp_hpc.startup import default_to_one_thread

NAMES = {"irka": "Algorithm 1", "pod": "POD", "ltv-bt": "LTV BT"}
COLUMNS = ("method", "order", "stable", "h2_error", "relative_error", "sharp_error_bound", "error_bound")


def responses(
    stem: Path, title: str, unit: str, full: Any, orders: dict[str, int], timing: dict[str, Any]
) -> None:
    """Reduce by each method, simulate all on one grid, and write the figure, the outputs and a summary."""
    import numpy as np

    from ltp_hpc.io.csv_tables import write_table
    from ltp_hpc.plots.figures import plot_simulations

    run = ltp.simulate(full, **timing)
    outputs, rows = {"full model": run.outputs}, []
    for method, order in orders.items():
        started = time.perf_counter()
        result = ltp.reduce(full, order, method=method, **timing)
        seconds = time.perf_counter() - started
        outputs[NAMES[method]] = found = ltp.simulate(result.model, **timing).outputs
        errors = np.abs(found - run.outputs) / np.abs(run.outputs).max()
        least = min(result.report.get("orders", [0, result.report.order])[1:])
        rows.append(
            [method, least, result.report.order, result.report.stable, seconds, errors.max(), errors.mean()]
        )
    plot_simulations(stem.with_suffix(".png"), run.times, outputs, title, unit)
    write_table(stem.with_suffix(".csv"), ["t", *outputs], np.column_stack([run.times, *outputs.values()]))
    names = [
        "method",
        "least_order",
        "order",
        "stable",
        "seconds",
        "largest_error_over_peak",
        "mean_error_over_peak",
    ]
    write_table(stem.with_name(f"{stem.name}_summary.csv"), names, rows)
    print(f"wrote {stem}", flush=True)


def errors(
    stem: Path, title: str, full: Any, orders: Iterable[int], methods: list[str], timing: dict[str, Any]
) -> None:
    from ltp_hpc.io.csv_tables import write_table
    from ltp_hpc.plots.figures import plot_sweep

    reports = [result.report for result in ltp.sweep(full, orders, methods, **timing)]
    plot_sweep(stem.with_suffix(".png"), reports, title, relative=False)
    write_table(stem.with_suffix(".csv"), COLUMNS, [[report[name] for name in COLUMNS] for report in reports])
    print(f"wrote {stem}", flush=True)


def heat(folder: Path) -> None:
    timing = {"input": "step", "until": 100.0, "step": 1.0, "scheme": "backward-euler"}
    large, small = (ltp.models.heat1d(grid=grid, samples=25) for grid in (2500, 100))
    orders = {"irka": 14, "pod": 14, "ltv-bt": 9}  # the paper's time-varying orders run from 5 to 9
    responses(folder / "heat_response", "Heat, n = 2500, r = 14, u = 1", "temperature", large, orders, timing)
    errors(folder / "heat_errors", "Heat, n = 100", small, range(4, 25, 2), ["irka", "pod"], timing)


def transmission_line(folder: Path) -> None:
    line = ltp.load("transmission-line")
    timing = {"input": "pulse:1e-3", "until": 1 / 60, "step": 2e-6}
    title = "Transmission line, r = 10, 1 kV for 1 ms"
    responses(folder / "line_response", title, "current, A", line, {"irka": 10, "pod": 10}, timing)
    errors(
        folder / "line_errors", "Transmission line, n = 60", line, range(2, 29, 2), ["irka", "pod"], timing
    )


def space_station(folder: Path, path: Path) -> None:
    station = ltp.load(path, modulate=1.0)
    timing = {"input": "sine:19.2875", "until": 10.0, "step": 1e-3}
    responses(folder / "iss_response", "ISS, r = 30, u = sin 19.2875 t", "y", station, {"irka": 30}, timing)
    errors(
        folder / "iss_errors",
        "ISS with modulators, n = 270",
        station,
        range(4, 81, 4),
        ["irka", "pod"],
        timing,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--iss", type=Path, required=True, help="iss.mat, from the SLICOT benchmarks")
    parser.add_argument("--output", type=Path, required=True, help="a folder for the figures and tables")
    arguments = parser.parse_args()
    if not arguments.iss.is_file():
        parser.error(f"there is no file {arguments.iss}")
    default_to_one_thread()
    arguments.output.mkdir(parents=True, exist_ok=True)
    started = time.perf_counter()
    heat(arguments.output)
    transmission_line(arguments.output)
    space_station(arguments.output, arguments.iss)
    print(f"done in {time.perf_counter() - started:.0f} s")


if __name__ == "__main__":
    main()
