"""Minimising the true periodic H2 error over the poles and the harmonics of both ports.

One port has few harmonics and is found, with the poles, by Levenberg-Marquardt steps. The other may have
hundreds, and is solved for exactly at each step. Which port is which depends on the start.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.linalg as la

from ltp_hpc.analysis.one_sided import with_constant_input
from ltp_hpc.analysis.reference import Reference
from ltp_hpc.errors import NumericalError
from ltp_hpc.reduction.bt import Balancing
from ltp_hpc.reduction.descent import Descent, budget_for, step_cost
from ltp_hpc.reduction.irka import irka_on_surrogate
from ltp_hpc.reduction.objective import Modes, Target
from ltp_hpc.reduction.outcome import Outcome
from ltp_hpc.reduction.search import least_passing
from ltp_hpc.systems.dense import DenseSystem

_WORTHWHILE = 0.97  # more harmonics must bring the error below this share of what it was
_HOPELESS = 3.0  # a descent seldom gains more than this factor on the best start
_WIDEST_CONVERSION = 80  # lifted columns
_ONE_SIDED_ACCURACY, _ONE_SIDED_STEPS = 1e-8, 120


@dataclass
class _Side:
    """The problem as it is, or its dual, so that the port with few harmonics is always B."""

    kernel: Reference
    dual: bool
    convert: bool = True

    @cached_property
    def _one_sided(self) -> tuple[Reference, bool]:
        kernel = self.kernel.dual() if self.dual else self.kernel
        if not self.convert:
            return kernel, True
        system, reached = with_constant_input(
            kernel.system, kernel.schur, _ONE_SIDED_ACCURACY, _ONE_SIDED_STEPS
        )
        return (kernel if system is kernel.system else Reference(system)), reached <= 10 * _ONE_SIDED_ACCURACY

    @cached_property
    def balancing(self) -> Balancing:
        return Balancing(self._one_sided[0])

    @cached_property
    def target(self) -> Target:
        reference, exact = self._one_sided
        return Target(reference if exact else self.kernel.dual() if self.dual else self.kernel)

    def turned(self, system: DenseSystem) -> DenseSystem:
        return system.dual() if self.dual else system


class Optimiser:
    """Holds what different orders share. `harmonics` limits those of the reduced model."""

    def __init__(self, kernel: Reference, harmonics: int | None = None) -> None:
        self.kernel, system = kernel, kernel.system
        self.limit = 10**9 if harmonics is None else harmonics
        self.limit = self.limit if system.harmonics else 0
        sizes = [(2 * port.harmonics + 1) * port.shape[1] for port in (system.B, system.C.T)]
        self._light = _Side(kernel, dual=sizes[1] < sizes[0])
        # Making the other port the constant one costs a solve for each of its harmonics.
        affordable = system.harmonics and max(sizes) <= _WIDEST_CONVERSION
        self._sides = [self._light, *([_Side(kernel, not self._light.dual)] if affordable else [])]
        # Each harmonic of a lightly damped mode needs poles of its own, so a constant port is no use there.
        poles = kernel.schur.eigenvalues
        if np.count_nonzero(-poles.real < 0.05 * np.maximum(np.abs(poles.imag), system.omega)) > 20:
            self._light.convert, self._sides = False, [self._light]

    def order_for(self, error: float) -> int:
        """An order that is likely to reach this absolute error."""
        return min(side.balancing.order_for(error) for side in self._sides)

    def _error(self, model: DenseSystem) -> float:
        try:
            return self.kernel.distance(Reference.scaled(model))
        except NumericalError:
            return np.inf

    def __call__(
        self, order: int, baseline: Outcome, good_enough: float = 0.0, allowed: float = 0.0
    ) -> Outcome:
        """The best model found, which is never worse than `baseline`, the result of Algorithm 1.

        With `good_enough`, it stops when the error is that small, or when it clearly will not become so.
        With `allowed`, it gives up accuracy down to that error, for fewer harmonics.
        """
        best, least = baseline, self._error(baseline.model)
        if not self.kernel.norm or least <= max(good_enough, 1e-12 * self.kernel.norm):
            return replace(best, gradient=0.0 if least <= 1e-12 * self.kernel.norm else None)
        starts = [(self._light, self._light.turned(baseline.model), least)]
        for side in self._sides:
            if side.convert and (starts[0][1].B.harmonics or side is not self._light):
                outcome = irka_on_surrogate(side.balancing, order, most=60)
                model = side.turned(outcome.model).truncated(self.limit)
                starts.append((side, outcome.model, error := self._error(model)))
                if error < least:
                    best, least = replace(outcome, model=model), error
        if good_enough and not good_enough < least < _HOPELESS * good_enough:
            return best
        descents = {
            descent: side
            for side, model, error in starts
            if error <= _HOPELESS * least and (descent := self._begin(side, model, good_enough))
        }
        if not descents:
            return best
        descent = self._descend(list(descents))
        if allowed:
            descent.shrink(allowed)
        history = tuple(float(np.sqrt(max(cost, 0.0)) / descent.target.norm) for cost in descent.history)
        evidence = Outcome(best.model, len(history) - 1, descent.stationary, descent.gradient, history)
        found = self._balanced(descents[descent].turned(descent.fit.system()))
        if found is not None and self._error(found) < max(least, allowed):
            return replace(evidence, model=found, converged=descent.stationary or descent.done)
        # Squared errors this small drown in rounding; the start came from projections, which they do not limit.
        return replace(evidence, converged=best.converged, iterations=best.iterations, history=())

    def _begin(self, side: _Side, model: DenseSystem, good_enough: float) -> Descent | None:
        target, modes = side.target, Modes.of(model)

        def too_dear(harmonics: int) -> bool:
            return step_cost(target, modes.resized(harmonics), target.harmonics) > budget_for(model.n) / 8

        affordable = least_passing(too_dear, 0, modes.harmonics + 1) - 1
        try:
            return Descent(target, modes.resized(affordable), self.limit, good_enough)
        except la.LinAlgError:
            return None

    def _descend(self, descents: list[Descent]) -> Descent:
        def widen(descent: Descent, share: float, tolerance: float) -> bool:
            now = descent.fit.modes.harmonics
            harmonics = min(now + max(now, 2), now + 4, self.limit)
            if harmonics == now or descent.done or 8 * descent.cost_with(harmonics) > descent.budget:
                return False
            before = descent.fit.cost
            descent.refit(harmonics, spare=harmonics - now)
            descent.run(share * descent.budget, tolerance)
            return descent.fit.cost < _WORTHWHILE**2 * before

        for descent in descents:
            if not widen(descent, 0.1, 0.02) and not descent.spent:
                descent.run(0.1 * descent.budget, 0.02)
        best = min(descents, key=lambda descent: descent.fit.cost)
        while best.spent < 0.4 * best.budget and widen(best, 0.5 * (1 - best.spent / best.budget), 0.005):
            pass
        if best.good_enough and best.fit.cost > 1.2 * best.good_enough:
            return best
        best.refit(best.fit.modes.harmonics)
        best.finish(best.budget - best.spent)
        return best

    @staticmethod
    def _balanced(model: DenseSystem) -> DenseSystem | None:
        """Modes can be large and cancel; balanced states cannot, so later sums of them are accurate."""
        try:
            return Balancing(Reference.scaled(model)).truncation(model.n)
        except NumericalError:
            return None
