"""Low-rank Gramians of a time-varying system over a finite time, by backward Euler and ADI.

A step of length h of E P' Eᵀ = A P Eᵀ + E P Aᵀ + B Bᵀ, with P = Z Zᵀ, is the algebraic Lyapunov equation of
the pencil (A - E/2h, E) with the right-hand factor [B, E Z/√h]. Its dual runs backwards in time. If the
step divides the period, the solves stop once a Gramian repeats that of a period before.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Iterator

import numpy as np

from ltp_hpc.analysis.simulation.dynamics import Dynamics
from ltp_hpc.errors import NumericalError
from ltp_hpc.linalg.adi.iteration import ADI
from ltp_hpc.linalg.adi.shifts import ProjectionShifts
from ltp_hpc.linalg.layout import Array, Layout
from ltp_hpc.linalg.schur import svd
from ltp_hpc.linalg.solvers.pencil import RTOL, Pencil
from ltp_hpc.reduction.low_rank import LowRankFactor

_MOST_ADI_STEPS = 2000
_DIVERGED = 1e12


class _Damped(Pencil):
    """The pencil (A - rate·E, E)."""

    reuse_gain = 3.0

    def __init__(self, pencil: Pencil, rate: float) -> None:
        self.pencil, self.rate, self.layout = pencil, rate, pencil.layout

    def apply_E(self, block: Array, transposed: bool = False) -> Array:
        return self.pencil.apply_E(block, transposed)

    def apply_A(self, block: Array, transposed: bool = False) -> Array:
        return self.pencil.apply_A(block, transposed) - self.rate * self.apply_E(block, transposed)

    def solve(self, shift: complex, rhs: Array, transposed: bool = False, rtol: float = RTOL) -> Array:
        return self.pencil.solve(shift + self.rate, rhs, transposed, rtol)


def _same_gramian(layout: Layout, first: Array, second: Array, accuracy: float) -> bool:
    """Whether two factors differ, up to a rotation, by no more than `accuracy` of their size."""
    if not (first.shape[1] and second.shape[1]):
        return first.shape[1] == second.shape[1]
    X, Y = np.hsplit(layout.triangle(np.hstack([first, second])), [first.shape[1]])
    # The Gramians' own difference would hide the small directions, so compare square roots.
    roots = [(U * values) @ U.T for U, values, _ in map(svd, (X, Y))]
    return not layout.any(np.linalg.norm(roots[0] - roots[1]) > accuracy * np.linalg.norm(X))


def cycle_length(dynamics: Dynamics, step: float, dual: bool) -> int | None:
    """After how many steps the equation repeats, if it does."""
    system = dynamics.system
    if not (system.period and (system.A.harmonics or dynamics.port_harmonics[dual])):
        return 1
    count = round(system.period / step)
    return count if math.isclose(count * step, system.period, rel_tol=1e-12) else None


def gramian_factors(
    dynamics: Dynamics, times: Array, step: float, dual: bool, accuracy: float
) -> Iterator[Array]:
    """A factor of the reachability Gramian at each time in turn; if `dual`, of the observability Gramian.

    Each equation starts warm: from the last factor, and with the shifts, and so the factorisations, that
    served it. Once a factor repeats that of a period before, no more equations are solved.
    """
    layout, cycle = dynamics.layout, cycle_length(dynamics, step, dual)
    factor, repeating = np.zeros((layout.local, 0)), False
    used: list[complex] = []
    last_cycle: deque[Array] = deque(maxlen=cycle if cycle and cycle < len(times) else 0)
    for t in times:
        if repeating:
            factor = last_cycle[0]
        else:
            pencil = _Damped(dynamics.frozen(t), 0.5 / step)
            start = np.hstack([dynamics.ports(t)[dual], pencil.apply_E(factor, dual) / math.sqrt(step)])
            shifts = ProjectionShifts(pencil, dual)
            shifts.used = used
            factor, used = _solve(ADI(pencil, start, shifts, dual, accuracy), t), shifts.used
            if len(last_cycle) == cycle:
                repeating = _same_gramian(layout, factor, last_cycle[0], 20 * accuracy)
        last_cycle.append(factor)
        yield factor


def _solve(adi: ADI, t: float) -> Array:
    factor = LowRankFactor(adi.pencil.layout, adi.floor)
    while adi.relative_residual > adi.floor:
        if adi.steps >= _MOST_ADI_STEPS or adi.relative_residual > _DIVERGED:
            raise NumericalError(
                f"ADI did not find the Gramian at t = {t:.6g} in {adi.steps} steps: take a shorter step, "
                "as A(t) may have no eigenvalue right of 1/(2·step)"
            )
        factor.add(adi.step().factor)
    return factor.compressed()[0]
