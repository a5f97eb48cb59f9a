"""The .lin files of one operating point of a wind turbine, as the variables of a model file."""

from __future__ import annotations

import os
import re
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ltp_hpc.errors import InputError
from ltp_hpc.io.formats import openfast
from ltp_hpc.io.formats.common import Variable, Variables
from ltp_hpc.io.formats.file_names import files_in
from ltp_hpc.io.formats.openfast import Linearisation
from ltp_hpc.io.models.azimuths import different_azimuths, fitted, misfits, outliers, triplets
from ltp_hpc.progress import warn
from ltp_hpc.text import listed

_FILE = re.compile(r"(.*?)(?:\.\d+)?\.lin(?:\.gz)?", re.IGNORECASE)
_MODULE = re.compile(r"\.\d+\.[A-Z][A-Za-z]{1,4}\d*$")  # as in case.1.ED.lin, which is one module alone
_AZIMUTH = re.compile(r"(ED )?Variable speed generator DOF")
_NO_MISFIT = 5e-4
_AT_REST, _STEADY = 1e-3, 0.02  # rad/s; and the relative spread of the speeds


def files_at(path: Path) -> list[Path]:
    """Of a folder, a stem, or the stem that one file has. Empty if `path` leads to no such files."""
    if os.path.isfile(path) and not _FILE.fullmatch(path.name):
        return []
    folder = path if os.path.isdir(path) else path.parent
    stems: dict[str, list[Path]] = {}
    for file in files_in(folder) if os.path.isdir(folder) and os.access(folder, os.R_OK) else ():
        if match := _FILE.fullmatch(file.name):
            stems.setdefault(match[1], []).append(file)
    if folder != path:
        return next(
            (files for files in stems.values() if path in files),
            [] if path.exists() else stems.get(path.name.rstrip("."), []),
        )
    if len(whole := [stem for stem in stems if not _MODULE.search(stem)]) > 1:
        raise InputError(
            f"{path} holds several models ({listed(map(repr, whole))}): give the stem of one, like {path / whole[0]}"
        )
    return stems[whole[0]] if whole else []


def _checked(path: Path, found: list[Linearisation]) -> float:
    """The rotor's speed."""
    for other in found[1:]:
        if other.channels != found[0].channels:
            raise InputError(
                f"{other.label} has other states, inputs or outputs than {found[0].label}: move one away"
            )
    speeds = np.array([each.speed for each in found])
    if np.ptp(speeds) > max(_STEADY * abs(speeds.mean()), _AT_REST):
        warn(
            f"{path}: the rotor's speed goes from {speeds.min():g} to {speeds.max():g} rad/s, so it is not steady"
        )
    return float(speeds.mean()) * (abs(speeds.mean()) > _AT_REST)


def variables(path: Path, files: list[Path]) -> Variables:
    """Time is 0 where the azimuth is. "azimuth state" is the one to leave out."""
    found = [each for file in files for each in openfast.read(file)]
    speed, (states, inputs, outputs), n = _checked(path, found), found[0].channels, len(found[0].channels[0])
    azimuths, wholes = (
        np.array([each.azimuth for each in found]) % (2 * np.pi),
        np.array([each.whole for each in found]),
    )
    values: dict[str, tuple[str, Any]] = {"period": ("period", 2 * np.pi / abs(speed))} if speed else {}
    values["format_version"] = "format_version", 1  # so that no advice is given on how samples are laid out
    for kind, channels in (("state", states), ("input", inputs), ("output", outputs)):
        values |= (
            {f"{kind}_names": (f"the {kind}s' names", [name for name, _ in channels])} if channels else {}
        )
    counted = np.ones(wholes.shape[2], bool)
    if speed and (own := [j for j, (name, _) in enumerate(states) if _AZIMUTH.match(name)]):
        values["azimuth state"], counted[own[0]] = ("the azimuth", own[0] + 1), False
    three_blades, strange = any(map(triplets, (states, inputs, outputs))), set[int]()
    if speed and len(found) == 1 and not triplets(states):
        warn(f"{path}: with one azimuth, the model is that of the rotor frozen there")
    for letter, rows, columns in (
        ("A", states, states),
        ("B", states, inputs),
        ("C", outputs, states),
        ("D", outputs, inputs),
    ):
        across, down = (slice(n) if letter in first else slice(n, None) for first in ("AB", "AC"))
        if not (samples := wholes[:, across, down]).size:
            continue
        if not speed:
            values[letter] = letter, samples.mean(axis=0)
            continue
        series, symmetric = fitted(azimuths, samples, rows, columns, three_blades)
        used = samples * counted[down]
        misfit = misfits((series(azimuths) - samples) * counted[down], used).max()
        strange |= set(outliers(azimuths, used))
        different = different_azimuths(azimuths, symmetric)
        tested = different > 2 * (series.harmonics // (3 if symmetric else 1)) + 1 or misfit > _NO_MISFIT
        label = f"{series.harmonics} harmonics (misfit {f'{misfit:.1%}' if tested else 'unknown'})"
        if letter == "A" and symmetric and different == 1:
            warn(f"{path}: the blades stand only one way, so this is the averaged model of three like blades")
        label += f" from {len(found)} azimuths{' and three like blades' * symmetric}" * (letter == "A")
        series = series if speed > 0 else series.reversed()
        values[letter] = label, np.moveaxis(series.samples(), 0, -1) if series.harmonics else series.mean
    if strange:
        warn(
            f"{path}: unlike the other azimuths: {listed(found[j].label for j in sorted(strange))}; check that"
        )
    return {name: Variable(label, partial(np.array, value)) for name, (label, value) in values.items()}
