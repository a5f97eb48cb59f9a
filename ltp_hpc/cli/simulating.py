"""The command `simulate`."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from ltp_hpc import api
from ltp_hpc.analysis.comparison import compare_simulations
from ltp_hpc.analysis.simulation import time_response
from ltp_hpc.analysis.simulation.time_grid import default_grid
from ltp_hpc.analysis.simulation.time_response import Simulation
from ltp_hpc.cli.job import Job
from ltp_hpc.io.csv_tables import write_table
from ltp_hpc.plots import figures as plots
from ltp_hpc.plots.sections import sections_of
from ltp_hpc.reduction.report import report_of
from ltp_hpc.summary import Rows, table, thinned
from ltp_hpc.systems.system import Difference
from ltp_hpc.text import distinct_names


def _runs(job: Job) -> list[Simulation]:
    """Of the model, and of any that it is compared with."""
    arguments, options = job.arguments, job.timing()
    signal, both = options.pop("input", "step"), job.other and Difference(job.model, job.other)
    options |= default_grid(
        both or job.model, signal, *map(options.get, ("until", "step", "speed"))
    )._asdict()
    with api.watching(job.model, signal, arguments.field, arguments.frames, options) as watcher:
        options |= {
            "solver": arguments.solver,
            "peak": arguments.peak or bool(arguments.field),
            "watcher": watcher,
        }
        if not both:
            return [time_response.simulate(job.model, signal, **options)]
        found = compare_simulations(job.model, job.other, signal, **options)
        return [found.first, found.second]


def _columns(job: Job, runs: list[Simulation]) -> tuple[list[str], Any]:
    run, model = runs[0], job.model
    blocks = [(["t"], run.times), (model.input_names, run.inputs), (model.output_names, run.outputs)]
    for other in runs[1:]:
        for ending, values in (("compared", other.outputs), ("difference", run.outputs - other.outputs)):
            blocks.append(([f"{name}_{ending}" for name in model.output_names], values))
    peaks = [(name, each.peak) for name, each in zip(("peak", "peak_compared"), runs, strict=False)]
    peaks = [(name, values) for name, values in peaks if job.arguments.peak and values is not None]
    # A source or a sensor that has the name of one of these gets a number.
    names = distinct_names([*(name for name, _ in peaks), *(name for names, _ in blocks for name in names)])
    return names[len(peaks) :] + names[: len(peaks)], np.column_stack(
        [values for _, values in blocks + peaks]
    )


def simulate(job: Job) -> int:
    arguments, runs = job.arguments, _runs(job)
    run, largest = runs[0], float(np.abs(runs[0].outputs).max())
    figures = {"until": run.times[-1], "step": run.times[1], "scheme": run.scheme, "largest_output": largest}
    rows: Rows = [
        ("steps", f"{len(run.times) - 1:,} of {run.times[1]:g}, by {run.scheme}"),
        ("largest output", f"{largest:.6g}"),
    ]
    if spot := run.hot_spot:
        figures["hot_spot"] = {"value": spot.value, "time": spot.time, "place": spot.place}
        place = f", at ({', '.join(f'{x:.4g}' for x in spot.place)})" if spot.place else ""
        place = place or ", on a held wall" * (spot.value <= getattr(job.model.field, "held", -np.inf))
        rows.append(("hot spot", f"{spot.value:.6g} at t = {spot.time:.6g}{place}"))
    for other in runs[1:]:
        figures["largest_difference"] = gap = float(np.abs(run.outputs - other.outputs).max())
        rows.append(
            ("largest difference", f"{gap:.3e}" + (f" (relative: {gap / largest:.3e})" if largest else ""))
        )
        if run.peak is not None and other.peak is not None:
            figures["largest_peak_difference"] = gap = float(np.abs(run.peak - other.peak).max())
            rows.append(("in the peak", f"{gap:.3e}"))
    names, values = _columns(job, runs)
    job.write(arguments.output, write_table, names, values)
    if arguments.field:
        job.wrote(arguments.field)
    if arguments.plot:
        labels = distinct_names([job.name, Path(arguments.compare or "").name])
        sections = sections_of(job.model.field, spot) if spot and job.model.field else []
        title = f"{job.name}: response to {arguments.input or 'a step'}"
        job.write(
            arguments.plot,
            plots.plot_runs,
            dict(zip(labels, runs, strict=False)),
            job.model.output_names,
            sections,
            title,
        )
    text = "" if arguments.output else table(names, ([f"{x:.6g}" for x in row] for row in thinned(values)))
    job.finish(report_of(job.model, job.started, **figures), rows, text)
    return 0
