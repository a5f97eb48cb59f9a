"""Following modes from one model to the next by their shapes, as for a Campbell diagram."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ltp_hpc.analysis.modes import Mode
from ltp_hpc.errors import InputError
from ltp_hpc.linalg.layout import Array, Layout
from ltp_hpc.systems.system import LTPSystem

_ALIKE = 0.2  # the least likeness of two shapes of one mode


def _likeness(first: list[Mode], second: list[Mode], layout: Layout) -> Array:
    """1 for equal shapes, and 0 for two modes of one model."""
    V, W, X, Y = (
        np.array([getattr(mode, side) for mode in each]).T
        for each in (first, second)
        for side in ("right", "left")
    )
    own = [np.abs(layout.sum((left * right).sum(axis=0))) for left, right in ((W, V), (Y, X))]
    scale = np.outer(*own) + 1e-300
    # A frequency that has passed through zero comes back with the conjugate shape.
    both = [
        np.abs(layout.inner(W, turn(X)) * layout.inner(V, turn(Y))) / scale for turn in (np.asarray, np.conj)
    ]
    return np.exp(-np.abs(np.log(np.maximum(*both) + 1e-300)))


def follow_modes(systems: Sequence[LTPSystem], found: Sequence[list[Mode]]) -> list[list[int]]:
    """For each model, the number of each of its modes. A mode keeps the number of the last one of like shape."""
    from scipy.optimize import linear_sum_assignment

    comm, numbers, latest = systems[0].comm, list[list[int]](), list[Mode]()
    for modes in _on_common_states(systems, found):
        own = np.full(len(modes), -1)
        if latest:
            likeness = comm.bcast(_likeness(latest, modes, Layout.of_local_size(len(modes[0].right), comm)))
            for number, j in zip(*linear_sum_assignment(-likeness), strict=True):
                own[j] = number if likeness[number, j] >= _ALIKE else -1
        own[own < 0] = len(latest) + np.arange(np.count_nonzero(own < 0))
        latest += modes[: own.max() + 1 - len(latest)]
        for number, mode in zip(own, modes, strict=True):
            latest[number] = mode
        numbers.append((own + 1).tolist())
    return numbers


def _on_common_states(systems: Sequence[LTPSystem], found: Sequence[list[Mode]]) -> Sequence[list[Mode]]:
    """A turbine at rest has its azimuth among the states, and one that turns does not."""
    comm = systems[0].comm
    sizes = [tuple(comm.allgather(len(modes[0].right))) for modes in found]
    if len({(size, system.state_names) for size, system in zip(sizes, systems, strict=True)}) == 1:
        return found
    common = [
        name for name in systems[0].state_names if all(name in system.state_names for system in systems)
    ]
    if not common or any(sum(size) != system.n for size, system in zip(sizes, systems, strict=True)):
        if len(set(sizes)) == 1:
            return found
        raise InputError(
            "modes are followed by their shapes, so the models need the same states, or states with names"
        )

    def cut(vector: Array, system: LTPSystem) -> Array:
        whole = np.concatenate(comm.allgather(vector))  # only small models have names
        return whole[[system.state_names.index(name) for name in common]][Layout.even(len(common), comm).rows]

    return [
        [replace(mode, right=cut(mode.right, system), left=cut(mode.left, system)) for mode in modes]
        for system, modes in zip(systems, found, strict=True)
    ]
