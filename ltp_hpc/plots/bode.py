"""Bode plots of the harmonic transfer function."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import islice, product
from pathlib import Path

import numpy as np

from ltp_hpc.analysis.response import Response
from ltp_hpc.plots.figures import figure_at
from ltp_hpc.plots.text import literal
from ltp_hpc.progress import warn

_MOST_CHANNELS = 4
_ROUNDING = 1e-13  # of a channel's largest gain


def plot_responses(
    path: str | Path,
    responses: Mapping[str, Response],
    title: str,
    outputs: Sequence[str] = ("y1",),
    inputs: Sequence[str] = ("u1",),
    decibels: bool = False,
    hertz: bool = False,
) -> None:
    """A column for each harmonic, and a gain and a phase for each channel. What is only noise is left out."""
    top = min(response.harmonics for response in responses.values())
    channels = list(islice(product(range(len(outputs)), range(len(inputs))), _MOST_CHANNELS))
    if (count := len(outputs) * len(inputs)) > len(channels):
        warn(
            f"the plot shows {len(channels)} of the {count} channels: choose them with --inputs and --outputs"
        )
    with figure_at(path, max(2.7 * (2 * top + 1), 6), 1 + 4 * len(channels), title) as figure:
        for part, (o, i) in zip(figure.subfigures(len(channels), squeeze=False)[:, 0], channels, strict=True):
            part.suptitle(literal(f"from {inputs[i]} to {outputs[o]}"), fontsize="medium")
            gains, phases = part.subplots(2, 2 * top + 1, sharex=True, sharey="row", squeeze=False)
            for index, (name, response) in enumerate(responses.items()):
                values, x = response.values[:, :, o, i], response.frequencies / (2 * np.pi if hertz else 1)
                known = ~response.below_noise[:, :, o, i] & (
                    np.abs(values) > _ROUNDING * np.abs(values).max()
                )
                style = {"linestyle": ("-", "--")[index % 2], "marker": "." if len(x) < 20 else ""}
                for k, gain, phase in zip(range(-top, top + 1), gains, phases, strict=True):
                    shown = known[:, response.harmonics + k]
                    g, (sizes, angles) = values[shown, response.harmonics + k], np.full((2, len(x)), np.nan)
                    sizes[shown] = 20 * np.log10(np.abs(g)) if decibels else np.abs(g)
                    angles[shown] = np.degrees(np.unwrap(np.angle(g)))
                    gain.plot(x, sizes, label=literal(name), **style)
                    phase.plot(x, angles, **style)
                    gain.set_title(f"k = {k}")
                    phase.set_xlabel("frequency, Hz" if hertz else "angular frequency")
                if known.any():
                    gains[0].set(
                        xscale="log" if x.min() > 0 else "linear", yscale="linear" if decibels else "log"
                    )
            gains[0].set_ylabel("gain, dB" if decibels else "gain")
            phases[0].set_ylabel("phase, degrees")
            gains[top].legend()
