"""The rightmost Floquet exponents of a large sparse A(t), and its stability, from its period map.

Multipliers may be far too small or large to form, and an L-stable step is accurate only for rates that it
resolves. So A(t) is shifted by an estimate of the wanted exponents, and the steps are made short enough for
every motion that could lie right of them; then they are halved until two results agree.
"""

from __future__ import annotations

import math

import numpy as np

from ltp_hpc.analysis.floquet.multipliers import DominantSubspace, growths
from ltp_hpc.analysis.floquet.radau import Guesses, PeriodMap
from ltp_hpc.analysis.floquet.rate_bounds import NumericalRange
from ltp_hpc.analysis.simulation.dynamics import SparseDynamics
from ltp_hpc.errors import NumericalError, OutOfPatience, check_whole, refuse_unless_left
from ltp_hpc.linalg.layout import Array
from ltp_hpc.linalg.solvers.ksp import SolverStatistics
from ltp_hpc.linalg.solvers.rates import Rates
from ltp_hpc.progress import warn
from ltp_hpc.systems.sparse import SparseSystem

# What one step may hold: the growth of a mode that need only be noticed, the angle of one that must not be
# damped, and the spread of the exponents that are wanted.
_GROWTH_PER_STEP, _ANGLE_PER_STEP, _SPREAD_PER_STEP = 15.0, 4.0, 3.0
_HIDDEN_DAMPING = 1e-2
_FEWEST_STEPS, _STEPS_PER_HARMONIC, _MOST_STEPS = 8, 4, 2**15
_PRECAUTION_WORK = 4e6  # steps times unknowns, to spend on modes that may not exist
_ROUGH, _TOLERANCE = 1e-3, 1e-7
CLOSURE = 1e-10  # by which a subspace may miss itself after a period
_SMALLEST_LOGARITHM = 1e-2  # tolerances are relative to the exponent, but not to less than this over T
_HALVING_GAIN = 8.0  # what halving the step gains at the least; the order promises 512
_VANISHED = 1e-5  # of a vector with entries near 1: also about the chance of missing a multiplier


class ExponentSearch:
    """After `exponents`, `steps` are those that gave them."""

    def __init__(self, dynamics: SparseDynamics, bounds: NumericalRange, count: int) -> None:
        assert dynamics.system.period is not None
        self.dynamics, self.bounds, self.guesses = dynamics, bounds, Guesses(dynamics, count)
        self.layout, self.period = dynamics.layout, dynamics.system.period
        self.count = min(count, dynamics.layout.n)
        self.fewest = max(_FEWEST_STEPS, _STEPS_PER_HARMONIC * dynamics.system.A.harmonics)

    def _map(self, steps: int, shift: float, rtol: float) -> PeriodMap:
        if steps > _MOST_STEPS:
            raise NumericalError(
                f"the Floquet exponents did not converge with {_MOST_STEPS} steps a period: "
                "ask for fewer, as the period is very long beside the model's time scales"
            )
        return PeriodMap(self.dynamics, self.guesses, steps, shift, rtol)

    def _safe_steps(self, line: float, final: bool = True) -> int:
        """Enough steps that nothing right of the line is damped for want of resolution."""
        growth, frequency = self.bounds.reach(line)
        # A step damps an oscillation by angle¹⁰ / 4.6e8. That must stay a small share of the decay at the line.
        angle = (
            min((_HIDDEN_DAMPING * 4.6e8 * abs(line) / frequency) ** (1 / 9), _ANGLE_PER_STEP)
            if line and frequency
            else _ANGLE_PER_STEP
        )
        steps = self.period * max(growth / _GROWTH_PER_STEP, frequency / max(angle, 0.3) if final else 0.0)
        affordable = np.clip(_PRECAUTION_WORK / self.layout.n, 256, _MOST_STEPS // 4)
        if final and steps > affordable:
            if self.dynamics.statistics.patience < np.inf:
                raise OutOfPatience("the model has modes too fast for time steps")
            warn(
                f"modes faster than {angle * affordable / self.period:.3g} rad/s may be missed by "
                "the search for Floquet exponents, and the model's entries do not rule them out",
                self.layout.comm,
            )
        return max(math.ceil(min(steps, affordable)), self.fewest)

    def vanishes(self) -> bool:
        """Whether a random state dies out within a few periods, which settles a strongly damped model."""
        state = self.layout.random(1, seed=7)
        size = math.log(self.layout.norm(state))
        state /= self.layout.norm(state)
        with self._map(2 * self._safe_steps(0.0), 0.0, 1e-9) as period_map:
            for left in (3, 2, 1, 0):
                state, triangles = period_map.sweep(state)
                size += (growth := growths(triangles)[0])
                if size < math.log(_VANISHED) or size + left * growth > math.log(_VANISHED):
                    break
        return size < math.log(_VANISHED)

    def _locate(self, subspace: DominantSubspace, shift: float) -> tuple[Array, int]:
        """Rough real parts of the wanted exponents, and the steps that their spread needs."""
        steps = max(self._safe_steps(shift, final=False), self.fewest * (2 if subspace.count > 1 else 1))
        for sweep in range(200):
            with self._map(steps, shift, _ROUGH) as period_map:
                logarithms = np.sort(subspace.advance(period_map))[::-1][: subspace.count]
            rates, middle = shift + logarithms / self.period, (logarithms[0] + logarithms[-1]) / 2
            resolved = np.ptp(logarithms) <= _SPREAD_PER_STEP * steps
            if resolved and abs(middle) <= 1.5 * steps and (sweep or subspace.count == 1):
                return rates, steps
            # Until the shift comes near, the steps cannot tell the wanted modes from the stiff ones.
            shift += middle / self.period
            if not resolved or middle < -2 * steps or sweep % 4 == 3:
                steps *= 2
            steps = max(steps, self._safe_steps(shift, final=False))
        raise NumericalError("the search for the rightmost Floquet exponents did not settle")

    def exponents(self, tolerance: float) -> Array:
        subspace = DominantSubspace(self.layout, self.count)
        rates, steps = self._locate(DominantSubspace(self.layout, 1), 0.0)  # one column travels cheaply
        if self.count > 1:
            rates, steps = self._locate(subspace, rates[0])
        shift = (rates[0] + rates[-1]) / 2
        steps = max(steps, 2 * self.fewest, self._safe_steps(rates[-1]))
        subspace.restart()  # the coarser steps may have damped a mode out of it
        best = self._converged(subspace, steps, shift, rates, tolerance)
        other = self._converged(subspace, (steps + 1) // 2, shift, best, _HALVING_GAIN * tolerance)
        while not self._agree(best, other, tolerance):
            if abs(best[-1].real - other[-1].real) > _HIDDEN_DAMPING * abs(best[-1].real):
                subspace.restart()
            steps, shift = 2 * steps, (best[0] + best[-1]).real / 2
            best, other = self._converged(subspace, steps, shift, best, tolerance), best
        self.steps = steps
        # Rounding splits a repeated real exponent into a pair.
        return np.where(np.abs(best.imag) < tolerance / 100 * self.scales(best), best.real, best)

    def orbit(self, subspace: DominantSubspace, steps: int, shift: float) -> tuple[list[Array], Array]:
        """Orthonormal bases of the dominant subspace at each step, and the factors from one to the next."""
        with self._map(steps, shift, CLOSURE / 1e3) as period_map:
            subspace.logarithms(period_map, CLOSURE)
            (*bases, end), factors = period_map.orbit(subspace.basis[:, : self.count])
        closure = self.layout.inner(bases[0], end)
        if self.layout.norm(end - bases[0] @ closure) > 100 * CLOSURE:
            raise NumericalError("some Floquet exponents are too close to the others to be split from them")
        factors[-1] = closure @ factors[-1]
        return bases, factors

    def scales(self, exponents: Array) -> Array:
        return np.maximum(np.abs(exponents), _SMALLEST_LOGARITHM / self.period)

    def _converged(
        self, subspace: DominantSubspace, steps: int, shift: float, expected: Array, tolerance: float
    ) -> Array:
        residual = float(np.clip(tolerance * self.period * self.scales(expected).min(), 1e-10, 1e-4))
        # The later modes are the more sensitive to the error of the solves.
        with self._map(steps, shift, residual / (500 * self.count**2)) as period_map:
            return shift + subspace.logarithms(period_map, residual) / self.period

    def _agree(self, fine: Array, coarse: Array, tolerance: float) -> bool:
        """Equal real parts may come in any order, so each exponent is compared with the nearest."""
        turns = np.abs(np.abs(fine.imag)[:, None] - np.abs(coarse.imag))
        nearest = np.hypot(fine.real[:, None] - coarse.real, turns).min(axis=1)
        gaps = np.maximum(nearest, np.abs(fine.real - coarse.real))
        return bool((gaps <= exponent_uncertainties(fine, self.period, tolerance)).all())


def sparse_floquet_exponents(
    system: SparseSystem,
    count: int,
    *,
    solver: str = "auto",
    tolerance: float = _TOLERANCE,
    statistics: SolverStatistics | None = None,
) -> Array:
    """The `count` rightmost exponents, one of each family λ + ikω, with imaginary parts in (-ω/2, ω/2].

    `tolerance` is relative. A repeated exponent is given as often as it is repeated. Collective.
    """
    check_whole(count, "count")
    with SparseDynamics(system, solver, statistics=statistics) as dynamics:
        return ExponentSearch(dynamics, NumericalRange(system), count).exponents(tolerance)


def exponent_uncertainties(exponents: Array, period: float, tolerance: float = _TOLERANCE) -> Array:
    """By how much the last two results of a search may have differed."""
    return _HALVING_GAIN * tolerance * np.maximum(np.abs(exponents), _SMALLEST_LOGARITHM / period)


def check_periodic_stability(
    system: SparseSystem, *, solver: str = "auto", statistics: SolverStatistics | None = None
) -> None:
    """Raise `UnstableError`, with the rightmost exponent, unless the system is stable. Collective.

    The cheap arguments come first: a state that dies out, then a loose exponent.
    """
    with SparseDynamics(system, solver, statistics=statistics) as dynamics:
        search = ExponentSearch(dynamics, NumericalRange(system), 1)
        if search.vanishes():
            return
        for tolerance in (1e-4, 1e-8):
            exponent = search.exponents(tolerance)[0]
            doubt = float(exponent_uncertainties(exponent, search.period, tolerance))
            if not -doubt <= exponent.real <= 100 * doubt:
                break
        rate = Rates.of(dynamics.mean).radius
    refuse_unless_left(exponent, doubt, rate, "Floquet exponent")
