"""Plots of modes, as the report gives them."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ltp_hpc.plots.figures import figure_at
from ltp_hpc.plots.text import literal

_MOST_LINES, _LONGEST_LABEL = 15, 48
_ORDERS = 1, 3, 6  # of the rotor's speed
_OVERDAMPED = 0.95


def plot_modes(path: str | Path, modes: Sequence[Mapping[str, Any]], title: str) -> None:
    with figure_at(path, 7, 4.5, title) as figure:
        axes = figure.subplots()
        places = [(mode["frequency_hz"], 100 * mode["damping_ratio"]) for mode in modes]
        axes.plot(*zip(*places, strict=True), "o", markersize=4)
        for mode, place in [pair for pair in zip(modes, places, strict=True) if pair[1][0]][:_MOST_LINES]:
            axes.annotate(mode["mode"], place, (3, 3), textcoords="offset points", fontsize="x-small")
        axes.axhline(0.0, color="0.4", linewidth=0.8)
        axes.set(xlabel="frequency, Hz", ylabel="damping, %")


def plot_campbell(path: str | Path, points: Mapping[str, Mapping[str, Any]]) -> None:
    """The lowest modes that oscillate: against the speed if the periods differ, and else against the models."""
    speeds = np.array([60 / (point["period"] or np.inf) for point in points.values()])
    by_speed = len(speeds) == len(set(speeds.round(2)))
    places, lines = speeds if by_speed else np.arange(len(points)), defaultdict(list)
    for place, point in sorted(zip(places, points.values(), strict=True), key=lambda pair: pair[0]):
        for mode in point["modes"]:
            if abs(mode["damping_ratio"]) < _OVERDAMPED and mode["frequency_hz"]:
                lines[mode["mode"]].append(
                    (place, mode["frequency_hz"], 100 * mode["damping_ratio"], mode["states"][0])
                )
    with figure_at(path, 11, 7, "Campbell diagram") as figure:
        above, below = figure.subplots(2, sharex=True, height_ratios=[3, 2])
        lowest = sorted(lines.items(), key=lambda pair: pair[1][0][1])[:_MOST_LINES]
        for index, (number, line) in enumerate(lowest):
            known, x = {place: figures for place, *figures, _ in line}, np.sort(places)
            hertz, damping = np.transpose([known.get(place, (np.nan, np.nan)) for place in x])
            state = Counter(entry[-1] for entry in line).most_common(1)[0][0][:_LONGEST_LABEL].rstrip(", ")
            style = {"color": f"C{index}", "marker": "os"[index // 10], "markersize": 4}
            above.plot(x, hertz, label=literal(f"{number}: {state}"), **style)
            below.plot(x, damping, **style)
        top = above.get_ylim()[1]
        for order in _ORDERS if by_speed else ():
            above.plot(np.sort(speeds), order * np.sort(speeds) / 60, ":", color="0.5")
            end = min(speeds.max(), 0.97 * top * 60 / order)
            above.annotate(f"{order}P", (end, order * end / 60), color="0.4", fontsize="small")
        if not by_speed:
            below.set_xticks(places, list(map(literal, points)), rotation=20, ha="right")
        above.set(ylabel="frequency, Hz", ylim=(0, top))
        below.set(xlabel="speed, rpm" if by_speed else "", ylabel="damping, %")
        if lowest:
            above.legend(loc="upper left", bbox_to_anchor=(1, 1))
