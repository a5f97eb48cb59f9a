"""Plots, drawn on one rank and with no display."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ltp_hpc.analysis.simulation.time_response import Simulation
from ltp_hpc.errors import InputError
from ltp_hpc.io.atomic import atomic_path
from ltp_hpc.linalg.layout import Array
from ltp_hpc.plots.geometry import draw_geometry
from ltp_hpc.plots.sections import Section, draw_sections
from ltp_hpc.plots.text import literal
from ltp_hpc.systems.dense import DenseSystem
from ltp_hpc.text import numbered

SUFFIXES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")
_DASHES = ("-", "--", ":", "-.")
_MOST_OUTPUTS = 8


def check_plot_path(path: str | Path) -> None:
    if Path(path).suffix.lower() not in SUFFIXES:
        raise InputError(f"cannot write a plot to {path}: end its name in .png, .pdf or .svg")


@contextmanager
def figure_at(path: str | Path, width: float, height: float, title: str = "") -> Iterator[Any]:
    """A figure that is written, atomically, when the block ends."""
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    style = {"axes.grid": True, "grid.alpha": 0.25, "axes.spines.top": False, "axes.spines.right": False}
    with rc_context({**style, "text.usetex": False, "legend.fontsize": "small", "axes.titlesize": "medium"}):
        figure = Figure(figsize=(width, height), layout="constrained")
        if title:
            figure.suptitle(literal(title))
        yield figure
        with atomic_path(path) as temporary:
            figure.savefig(temporary, dpi=110)


def _positive(values: Any) -> Array:
    """For a logarithmic axis: zeros and missing figures leave gaps."""
    values = np.array(values, float)
    return np.where(values > 0, values, np.nan)


def _log_scale(axes: Any) -> None:
    if any(np.isfinite(line.get_ydata()).any() for line in axes.lines):
        axes.set_yscale("log")


def _draw_poles(axes: Any, poles: Array) -> None:
    axes.plot(poles.real, poles.imag, "x")
    axes.axvline(0.0, color="0.4", linewidth=0.8)
    sizes = np.abs(poles.real[poles.real != 0])
    if sizes.size and sizes.max() > 100 * sizes.min():
        low, high = int(np.floor(np.log10(sizes.min()))), int(np.ceil(np.log10(sizes.max())))
        axes.set_xscale("symlog", linthresh=10.0**low)
        decades = 10.0 ** np.arange(high, low - 1, -((high - low) // 3 + 1))
        signs = [sign for sign in (-1, 1) if (sign * poles.real > 0).any()]
        axes.set_xticks([0, *np.outer(signs, decades).ravel()])
        axes.set_xlim(
            -2 * decades[0] if -1 in signs else -(10.0**low) / 2,
            2 * decades[0] if 1 in signs else 10.0**low / 2,
        )
    else:
        axes.locator_params(axis="x", nbins=3)
    axes.set(xlabel="real part", ylabel="imaginary part")


def plot_spectrum(path: str | Path, exponents: Array, title: str) -> None:
    with figure_at(path, 6, 4, title) as figure:
        _draw_poles(figure.subplots(), exponents)


def plot_geometry(path: str | Path, geometry: Any, title: str) -> None:
    with figure_at(path, 6, 5, title) as figure:
        draw_geometry(figure, geometry)


def plot_reduction(
    path: str | Path,
    model: DenseSystem | None,
    step_response: Simulation | None,
    geometry: Any,
    title: str,
    names: Sequence[str] = (),
) -> None:
    """The domain, if there is one, then the reduced model's step response, poles and harmonics."""
    with figure_at(path, 12 if geometry else 8, 5.5, title) as figure:
        if geometry:
            left, figure = figure.subfigures(1, 2, width_ratios=[2, 3])
            draw_geometry(left, geometry)
        axes = figure.subplot_mosaic("rr;ph" if model else "r")
        if step_response:
            _draw_outputs(axes["r"], step_response.times, {"": step_response.outputs}, names)
        axes["r"].set(title="Step response of the reduced model", xlabel="t", ylabel="y")
        if model:
            _draw_poles(axes["p"], np.linalg.eigvals(model.A.mean))
            axes["p"].set_title("Eigenvalues of the mean of A" if model.A.harmonics else "Poles")
            for name, port in (("B", model.B), ("C", model.C)):
                axes["h"].plot(_positive(np.sqrt(port.energies())), ".", label=name)
            _log_scale(axes["h"])
            axes["h"].set(title="Harmonics", xlabel="k", ylabel="size")
            axes["h"].locator_params(axis="x", integer=True, nbins=5)
            axes["h"].legend()


def _draw_outputs(
    axes: Any, times: Array, outputs: Mapping[str, Array], names: Sequence[str], gaps: Any = None
) -> None:
    """The first few outputs of each model; on the axes `gaps`, the difference of each from the first model."""
    first = next(iter(outputs.values()))
    names, single = names or numbered("y", first.shape[1]), first.shape[1] == 1
    for index, (model, values) in enumerate(outputs.items()):
        for j in range(min(values.shape[1], _MOST_OUTPUTS)):
            label = names[j] if len(outputs) == 1 else model if single else f"{names[j]}: {model}"
            style = {"linestyle": _DASHES[index % 4], "color": f"C{index if single else j}", "linewidth": 1.2}
            axes.plot(times, values[:, j], label=literal(label), **style)
            if index:
                gaps.plot(times, _positive(np.abs(values[:, j] - first[:, j])), **style)
    more = f"the first {_MOST_OUTPUTS} of {len(names)}" if len(names) > _MOST_OUTPUTS else None
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1), title=more)
    if gaps:
        _log_scale(gaps)
        gaps.set_ylabel("absolute difference")


def plot_simulations(
    path: str | Path, times: Array, outputs: Mapping[str, Array], title: str, unit: str = "y"
) -> None:
    """The outputs of each model, and the difference of each from the first."""
    runs = {name: Simulation(times, values, values) for name, values in outputs.items()}
    plot_runs(path, runs, (), [], title, unit)


def plot_runs(
    path: str | Path,
    runs: Mapping[str, Simulation],
    names: Sequence[str],
    sections: list[Section],
    title: str,
    unit: str = "outputs",
) -> None:
    """The same for simulations, with their peaks over time, and the first one's field at its hottest moment."""
    first, compared = next(iter(runs.values())), len(runs) > 1
    count = 1 + compared + bool(first.hot_spot)
    with figure_at(path, 13 if sections else 8, 1.5 + 2 * count, title) as figure:
        if sections and first.hot_spot:
            left, figure = figure.subfigures(1, 2)
            draw_sections(left, sections, first.hot_spot)
        panels = figure.subplots(count, sharex=True, squeeze=False)[:, 0]
        if spot := first.hot_spot:
            for index, (name, run) in enumerate(runs.items()):
                if run.peak is not None:
                    panels[0].plot(
                        run.times, run.peak, _DASHES[index], color=("C3", "k")[index], label=literal(name)
                    )
            panels[0].plot(
                spot.time, spot.value, "o", color="#00bfc4", fillstyle="none", markersize=10, label="hottest"
            )
            panels[0].set_ylabel("peak")
            panels[0].legend(loc="upper left", bbox_to_anchor=(1, 1))
        outputs = {name: run.outputs for name, run in runs.items()}
        _draw_outputs(panels[-1 - compared], first.times, outputs, names, panels[-1] if compared else None)
        panels[-1 - compared].set_ylabel(unit)
        panels[-1].set_xlabel("t")


def plot_sweep(
    path: str | Path,
    reports: Sequence[Mapping[str, Any]],
    title: str,
    bounds: bool = True,
    relative: bool = True,
) -> None:
    """The error against the order for each method, and the paper's bound, dashed. Unstable models leave gaps."""
    from matplotlib.ticker import MaxNLocator

    with figure_at(path, 7, 4.2, title) as figure:
        axes = figure.subplots()
        for index, method in enumerate(dict.fromkeys(report["method"] for report in reports)):
            rows = [report for report in reports if report["method"] == method]
            orders, scale = [row["order"] for row in rows], (relative and rows[0]["h2_norm"]) or 1.0
            unstable = sum(not row["stable"] for row in rows)
            label = method + (f" ({unstable} of {len(rows)} unstable)" if unstable else "")
            style = {"color": f"C{index}", "marker": "os^x"[index % 4], "markersize": 4}
            axes.plot(orders, _positive([row["h2_error"] for row in rows]) / scale, label=label, **style)
            limits = _positive([row["error_bound"] for row in rows]) / scale
            if bounds and method != "optimal" and np.isfinite(limits).any():
                axes.plot(
                    orders, limits, "--", label=f"{method}, bound", linewidth=1, fillstyle="none", **style
                )
        _log_scale(axes)
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        axes.set(xlabel="order", ylabel="relative H2 error" if relative else "H2 error")
        axes.legend()
