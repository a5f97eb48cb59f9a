"""Warnings of cells that are too coarse for a source: a small model error means little beside a large mesh error."""

from __future__ import annotations

import math

from ltp_hpc.linalg.parallel import Comm
from ltp_hpc.models.case import Case
from ltp_hpc.models.probes import Probe
from ltp_hpc.progress import warn

# Beyond these, in widths and in depths, the peak under the source is typically over 5 % off.
_WIDEST_CELL, _DEEPEST_CELL = 0.75, 1.0


def warn_of_coarse_source(
    case: Case, source: Probe, along: float, deep: float, diffusivity: float, comm: Comm = None
) -> None:
    """The cells on the source's path have the size `along`, and are `deep` across its wall if it has one."""
    faults = []
    if along > _WIDEST_CELL * source.width > 0:
        faults.append(f"are {along:.2g} across, and its width is {source.width:.2g}")
    if source.moves and case.period and (source.wall or not source.width):
        # A point heats each cell for as long as it takes to cross it.
        passage = math.sqrt(2 * math.pi) * (source.width or along) * case.period / source.path.peak_speed
        if deep > _DEEPEST_CELL * (depth := math.sqrt(diffusivity * passage)):
            faults.append(f"are {deep:.2g} deep, and heat gets only {depth:.2g} deep in one pass")
        else:
            case.resolved[source.name] = case.period * (deep / _DEEPEST_CELL / depth) ** 2
    if faults:
        warn(
            f"{case.origin}: the cells under {source.name!r} {'; they '.join(faults)}. The temperatures near it may "
            "be far off, whatever a reduced model's error: use smaller cells there, and compare",
            comm,
        )
