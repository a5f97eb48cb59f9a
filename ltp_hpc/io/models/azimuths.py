"""Fitting a periodic matrix to samples at uneven azimuths, with the symmetry of three blades where it holds."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from ltp_hpc.io.formats.openfast import Channel
from ltp_hpc.linalg.layout import Array
from ltp_hpc.systems.periodic import PeriodicMatrix

# Where a name has its blade's number, the surest place first.
_BLADE = r"blade (?:root )?([123])\b", r"BD_([123])", r"\bA?B([123])(?=[A-Z])", r"[a-z]([123])(?=,|$)"
_WELL_CONDITIONED, _DETERMINED = 10.0, 1e4
_SAME_AZIMUTH = 0.01  # rad
_FEWEST_TO_COMPARE = 8  # samples
_EXACT = 1e-7  # of an entry: a misfit that is only the rounding of the files
_ASYMMETRIC = 0.02  # of an entry: a misfit that speaks against the symmetry


def triplets(channels: Sequence[Channel]) -> list[list[int]]:
    """The rotating channels that are alike but for their blade."""
    groups: dict[str, dict[str, int]] = defaultdict(dict)
    for index, (name, rotating) in enumerate(channels):
        if rotating and (
            found := next(filter(None, (re.search(x, name, re.IGNORECASE) for x in _BLADE)), None)
        ):
            groups[name[: found.start(1)] + name[found.end(1) :]][found[1]] = index
    return [[group[blade] for blade in "123"] for group in groups.values() if len(group) == 3]


def _multiblade(channels: Sequence[Channel], azimuths: Array) -> Array:
    """For each azimuth, the orthogonal matrix that takes collective, cosine and sine parts to the blades."""
    turn = np.tile(np.eye(len(channels)), (len(azimuths), 1, 1))
    angles = azimuths[:, None] + 2 * np.pi / 3 * np.arange(3)
    block = np.stack([np.full_like(angles, np.sqrt(0.5)), np.cos(angles), np.sin(angles)], -1) * np.sqrt(
        2 / 3
    )
    for blades in map(np.array, triplets(channels)):
        turn[:, blades[:, None], blades] = block
    return turn


def _series(angles: Array, samples: Array, most: int | None = None) -> tuple[PeriodicMatrix, bool]:
    """The fewest harmonics that fit exactly with a sample to spare, or else all that are well determined."""
    flat, best = samples.reshape(len(angles), -1), None
    for count in range(min((len(angles) - 1) // 2, len(angles) if most is None else most) + 1):
        design = PeriodicMatrix(np.zeros((count + 1, 1, 1)), 2 * np.pi).lift_weights(angles).T
        if (condition := np.linalg.cond(design)) > _DETERMINED:
            break
        lift = np.linalg.lstsq(design, flat, rcond=None)[0]
        sizes = np.abs(flat).max(axis=0) + 1e-6 * np.abs(flat).max()
        exact = len(angles) > 2 * count + 1 and (np.abs(design @ lift - flat) <= _EXACT * sizes).all()
        if exact or condition <= _WELL_CONDITIONED:
            parts = np.hstack(list(lift.reshape(-1, *samples.shape[1:])))
            best = PeriodicMatrix.from_lift(parts, samples.shape[2], 2 * np.pi)
        if exact:
            break
    assert best is not None
    return best, bool(exact)


def _uniform(azimuths: Array, samples: Array) -> PeriodicMatrix | None:
    order, count = np.argsort(azimuths), len(azimuths)
    even = np.abs(azimuths[order] - 2 * np.pi * np.arange(count) / count).max() < 1e-9
    return PeriodicMatrix.from_samples(samples[order], 2 * np.pi) if even else None


def _by_symmetry(
    azimuths: Array, samples: Array, rows: Sequence[Channel], columns: Sequence[Channel]
) -> PeriodicMatrix:
    """In multi-blade coordinates, only every third harmonic is left."""
    fixed = _multiblade(rows, azimuths).swapaxes(1, 2) @ samples @ _multiblade(columns, azimuths)
    series = _series(3 * azimuths, fixed)[0]
    grid = 2 * np.pi * np.arange(count := 6 * series.harmonics + 5) / count
    turned = _multiblade(rows, grid) @ series(3 * grid) @ _multiblade(columns, grid).swapaxes(1, 2)
    return PeriodicMatrix.from_samples(turned, 2 * np.pi)


def fitted(
    azimuths: Array, samples: Array, rows: Sequence[Channel], columns: Sequence[Channel], three_blades: bool
) -> tuple[PeriodicMatrix, bool]:
    """A series of period 2π, and whether it used the symmetry."""
    series, exact = _series(azimuths, samples)
    series, symmetric = series if exact else _uniform(azimuths, samples) or series, three_blades and not exact
    sizes = np.linalg.norm(samples, axis=0)
    if symmetric:
        own, plain = _by_symmetry(azimuths, samples, rows, columns), series
        # Files mark some rotating outputs as fixed, and rotors may have a faulty blade.
        against = np.linalg.norm(own(azimuths) - samples, axis=0) > _ASYMMETRIC * sizes
        top = max(own.harmonics, plain.harmonics)
        chosen = np.where(
            against & (plain.harmonics > 1), *(X.resized(top).coefficients for X in (plain, own))
        )
        series = PeriodicMatrix(chosen, 2 * np.pi)
    series = PeriodicMatrix(
        np.where(np.abs(series.coefficients) > 1e-13 * sizes, series.coefficients, 0), 2 * np.pi
    )
    return series.trimmed(), symmetric


def different_azimuths(azimuths: Array, symmetric: bool) -> int:
    """Three like blades stand the same way three times in a turn."""
    places = np.sort((3 if symmetric else 1) * azimuths % (2 * np.pi))
    return int(np.count_nonzero(np.diff(places, append=places[0] + 2 * np.pi) > _SAME_AZIMUTH))


def misfits(errors: Array, samples: Array) -> Array:
    """For each sample, the largest of a row, relative to that row. Rows of mere rounding error do not count."""
    sizes = np.linalg.norm(samples, axis=2).max(axis=0)
    return (np.linalg.norm(errors, axis=2) / (sizes + 1e-9 * sizes.max() + 1e-300)).max(axis=1)


def outliers(azimuths: Array, samples: Array) -> list[int]:
    """Those that a smooth series through the others misses by far more than it misses the rest."""
    found = []
    for j in range(len(azimuths)) if len(azimuths) >= _FEWEST_TO_COMPARE else ():
        smooth = _series(np.delete(azimuths, j), np.delete(samples, j, axis=0), len(azimuths) // 4)[0]
        misses = misfits(smooth(azimuths) - samples, samples)
        found += [j] if misses[j] > max(10 * np.delete(misses, j).max(), _ASYMMETRIC) else []
    return found
