"""The command `modes`."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from ltp_hpc import api
from ltp_hpc.analysis.following import follow_modes
from ltp_hpc.cli.job import Job
from ltp_hpc.io.csv_tables import write_table
from ltp_hpc.plots.campbell import plot_campbell, plot_modes
from ltp_hpc.reduction.report import report_of
from ltp_hpc.summary import table
from ltp_hpc.text import distinct_names, printable

_COLUMNS = "model", "mode", "frequency_hz", "damping_ratio", "real", "imaginary", "states"
_LONGEST_NAME = 70


def _text(modes: list[dict[str, Any]]) -> str:
    cells = [
        [
            str(x["mode"]),
            f"{x['frequency_hz']:.6g}",
            f"{100 * x['damping_ratio']:.4g}",
            f"{x['exponent'][0]:+.6g}",
        ]
        for x in modes
    ]
    states = [
        f"{printable(x['states'][0])[:_LONGEST_NAME].rstrip(', ')} ({x['shares'][0]:.0%})" for x in modes
    ]
    lines = table(["mode", "Hz", "damping, %", "real part"], cells).splitlines()
    return "\n".join(f"{line}  {text}" for line, text in zip(lines, ["leading state", *states], strict=True))


def modes(job: Job) -> int:
    arguments = job.arguments
    sources, systems = (
        [arguments.model, *arguments.more],
        [api.require_system(x, "`modes`") for x in job.models],
    )
    found = [api.modes(system, arguments.count, solver=arguments.solver) for system in systems]
    points: list[dict[str, Any]] = [
        {
            "model": source,
            "period": system.period,
            "modes": [{"mode": j, **x.reported()} for j, x in zip(numbers, own, strict=True)],
        }
        for source, system, own, numbers in zip(
            sources, systems, found, follow_modes(systems, found), strict=True
        )
    ]
    lines = [
        [
            point["model"],
            x["mode"],
            x["frequency_hz"],
            x["damping_ratio"],
            *x["exponent"],
            "; ".join(x["states"]),
        ]
        for point in points
        for x in point["modes"]
    ]
    job.write(arguments.output, write_table, _COLUMNS, lines)
    figures, text = {"modes": points[0]["modes"]}, _text(points[0]["modes"])
    if arguments.more:
        figures["operating_points"] = points
        names = distinct_names([Path(source).name or source for source in sources])
        job.write(arguments.plot, plot_campbell, dict(zip(names, points, strict=True)))
        text = "\n\n".join(f"{printable(point['model'])}\n{_text(point['modes'])}" for point in points)
    else:
        job.write(arguments.plot, plot_modes, points[0]["modes"], f"{job.name}: modes")
    job.finish(report_of(systems[0], job.started, **figures), [], text)
    return 0
