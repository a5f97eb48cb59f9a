"""Minimising the true periodic H2 error over the poles and the harmonics of both ports.

One port has few harmonics and is found, with the poles, by Levenberg-Marquardt steps. The other may have
hundreds, and is solved for exactly at each step. Which port is which depends on the start.

The starts are Algorithm 1; IRKA on the surrogate's form with one constant port, whose lifted error is the true one;
and a structure's own modes. The first port gains harmonics while they lower the error by 3 %, and the other keeps the
fewest that cost 0.1 %. The result is measured again from a factor of the error system, and a start is returned if
that is better. Below a relative error of about 1e-6 the squared error drowns in rounding, so a start is the result.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.linalg as la

from ltp_hpc.analysis.h2.balancing import Balancing
from ltp_hpc.analysis.h2.one_sided import with_constant_input
from ltp_hpc.analysis.h2.schur_system import SchurSystem
from ltp_hpc.errors import NumericalError
from ltp_hpc.reduction.irka_iteration import HIGH_ORDER, irka_on_surrogate
from ltp_hpc.reduction.method import Outcome
from ltp_hpc.reduction.optimal.descent import Descent, budget_for, step_cost
from ltp_hpc.reduction.optimal.objective import Fit, Modes, Target
from ltp_hpc.reduction.optimal.race import race
from ltp_hpc.reduction.search import least_passing
from ltp_hpc.systems.dense import DenseSystem

_FAR_BEHIND = 3.0  # a start with this many times the error of the best gets no descent
_NEAR_ROUNDING = 1e3  # times the rounding error of a squared error
_NEW_POLES = 12  # to try, when a model grows by one
_WIDEST_CONVERSION = 80  # lifted columns
_DEAREST_CONVERSION = 1e6  # inputs³ times lifted outputs, which is about ten seconds' work
_ONE_SIDED_ACCURACY, _ONE_SIDED_STEPS = 1e-8, 120


@dataclass
class _Side:
    """The problem as it is, or its dual, so that the port with few harmonics is always B."""

    kernel: SchurSystem
    dual: bool
    convert: bool = True

    @cached_property
    def _one_sided(self) -> tuple[SchurSystem, bool]:
        kernel = self.kernel.dual() if self.dual else self.kernel
        if not self.convert:
            return kernel, True
        system, reached = with_constant_input(
            kernel.system, kernel.schur, _ONE_SIDED_ACCURACY, _ONE_SIDED_STEPS
        )
        return (
            kernel if system is kernel.system else SchurSystem(system)
        ), reached <= 10 * _ONE_SIDED_ACCURACY

    @cached_property
    def _balancing(self) -> Balancing:
        return Balancing(self._one_sided[0])

    def balancing(self, noise: float) -> Balancing:
        self._balancing.noise = noise
        return self._balancing

    @cached_property
    def target(self) -> Target:
        reference, exact = self._one_sided
        return Target(reference if exact else self.kernel.dual() if self.dual else self.kernel)

    def turned(self, system: DenseSystem) -> DenseSystem:
        return system.dual() if self.dual else system


@dataclass(frozen=True, eq=False)
class Found:
    """A model and its error. `side` is the one on which a `descent` found it."""

    outcome: Outcome
    error: float
    side: _Side | None = None
    descent: Descent | None = None

    @property
    def near_rounding(self) -> bool:
        """Whether rounding may have ended its descent, which then says little of what others can gain."""
        return bool(self.descent and self.descent.fit.cost < _NEAR_ROUNDING * self.descent.fit.noise)


@dataclass(frozen=True, eq=False)
class Starts:
    """Models of one order to descend from, each as its side sees it and with its error; and the best of them."""

    models: list[tuple[_Side, DenseSystem, float]]
    best: Found


class Optimiser:
    """Holds what different orders share. `harmonics` limits those of the reduced model.

    `error` measures a model, and one within `noise` is as good as none. `separate` says that Algorithm 1 works on
    a lift other than the kernel's.
    """

    def __init__(
        self,
        kernel: SchurSystem,
        error: Callable[[DenseSystem], float],
        harmonics: int | None,
        noise: float,
        separate: bool,
    ) -> None:
        self.kernel, self.error, self._separate, system = kernel, error, separate, kernel.system
        self.noise = max(noise, 1e-12 * kernel.norm)
        self.limit = 10**9 if harmonics is None else harmonics
        self.limit = self.limit if system.harmonics else 0
        sizes = [(2 * port.harmonics + 1) * port.shape[1] for port in (system.B, system.C.T)]
        self._light = _Side(kernel, dual=sizes[1] < sizes[0])
        # Making the other port the constant one costs a solve for each of its harmonics.
        affordable = system.harmonics and max(sizes) <= _WIDEST_CONVERSION
        self._sides = [self._light, *([_Side(kernel, not self._light.dual)] if affordable else [])]
        # Each harmonic of a lightly damped mode needs poles of its own, so a constant port is no use there.
        poles = kernel.schur.eigenvalues
        sharp = np.count_nonzero(-poles.real < 0.05 * np.maximum(np.abs(poles.imag), system.omega))
        light = self._light.turned(system)
        work = light.inputs**3 * light.outputs * (2 * (light.B.harmonics + light.C.harmonics) + 1)
        if sharp > 20 or (light.B.harmonics and work > _DEAREST_CONVERSION):
            self._light.convert, self._sides = False, [self._light]

    def order_for(self, error: float) -> int:
        """An order that is likely to reach this absolute error."""
        return min(side.balancing(self.noise).order_for(error) for side in self._sides)

    def falls_by(self, order: int, lower: int) -> float:
        """About the ratio of the error at a `lower` order to that at this one, or less."""
        balancings = (side.balancing(self.noise) for side in self._sides)
        return min(each.error_at(lower) / (each.error_at(order) or np.inf) for each in balancings)

    def measured(self, model: DenseSystem) -> Found:
        return Found(Outcome(model), self.error(model))

    def starts(self, order: int, baseline: Callable[[float], Outcome]) -> Starts:
        """IRKA on each form with one constant port, and Algorithm 1.

        `baseline` gives that, or something cheaper if it is far worse than the error that it is told of.
        """
        models, found = [], []
        if order >= self.kernel.system.n and self.limit >= self.kernel.system.harmonics:
            whole = baseline(np.inf)
            if whole.model.n == self.kernel.system.n:  # nothing is left out
                return Starts([], Found(whole, 0.0))
        for side in self._sides:
            if side.convert and (
                self._separate or side.turned(self.kernel.system).B.harmonics or side is not self._light
            ):
                outcome = irka_on_surrogate(side.balancing(self.noise), order, as_start=True)
                model = side.turned(outcome.model).truncated(self.limit)
                found.append(Found(replace(outcome, model=model), self.error(model)))
                models.append((side, outcome.model, found[-1].error))
        outcome = baseline(min((each.error for each in found), default=np.inf))
        found.insert(0, Found(outcome, self.error(outcome.model)))
        models.insert(0, (self._light, self._light.turned(outcome.model), found[0].error))
        return Starts(models, min(found, key=lambda each: max(each.error, self.noise)))

    def needs_descent(self, starts: Starts, goal: float) -> bool:
        """A search among high orders goes by the starts, and only its result is polished."""
        return starts.best.error > max(goal, self.noise) and not (
            goal and starts.best.outcome.model.n > HIGH_ORDER
        )

    def entrants(self, starts: Starts, goal: float = 0.0) -> dict[Descent, _Side]:
        """The descents to `race`, and the side of each."""
        return {
            descent: side
            for side, model, error in (starts.models if self.needs_descent(starts, goal) else ())
            if error <= _FAR_BEHIND * starts.best.error and (descent := self._begin(side, model, 0.9 * goal))
        }

    def descend(self, starts: Starts, goal: float = 0.0) -> Found:
        """The best model found, which is never worse than a start.

        With a `goal`, it stops when the error is well within that or clearly cannot be. `polish` does the rest.
        """
        best = starts.best
        if not self.needs_descent(starts, goal):
            exact = best.error <= self.noise
            return replace(best, outcome=replace(best.outcome, gradient=0.0)) if exact else best
        if not (entrants := self.entrants(starts, goal)):
            return best
        return self.winner(starts, entrants, *race(list(entrants), goal))

    def winner(self, starts: Starts, entrants: dict[Descent, _Side], place: int, descent: Descent) -> Found:
        return self._better(descent, list(entrants.values())[place], starts.best)

    def polish(self, found: Found, allowed: float) -> Found:
        """A model that stopped at a goal, taken to a minimum with as few harmonics as keep its error `allowed`."""
        model, descent = found.outcome.model, found.descent
        side = found.side or self._side_of(model)
        if found.error <= self.noise or not (
            descent := descent or self._begin(side, side.turned(model), 0.0)
        ):
            return found
        descent.good_enough = 0.0
        descent.run(0.2 * descent.budget, 0.02)
        descent.refit(descent.fit.modes.harmonics)
        descent.shrink(allowed)
        return self._better(descent, side, found, allowed)

    def _side_of(self, model: DenseSystem) -> _Side:
        return min(self._sides, key=lambda side: side.turned(model).B.harmonics)

    def grown(self, found: Found) -> Found:
        """A model with one more state and a smaller error, or else the same one."""
        model = found.outcome.model
        side = found.side or self._side_of(model)
        modes = Modes.of(side.turned(model))
        modes, fits = modes.resized(min(modes.harmonics, 2 * self._affordable(side, modes))), []
        rates, harmonics = np.abs(modes.poles), side.turned(model).C.harmonics
        for rate in np.geomspace(rates.min() / 3, 3 * rates.max(), _NEW_POLES):
            with suppress(la.LinAlgError):
                fits.append(Fit(side.target, modes.with_pole(-rate), harmonics))
        with suppress(la.LinAlgError, ValueError):  # no fit at all, if poles coincide
            descent = Descent(side.target, min(fits, key=lambda fit: fit.cost).modes, self.limit, 0.0)
            descent.run(0.5 * descent.budget, 0.005)
            descent.refit(descent.fit.modes.harmonics)
            descent.finish(0.5 * descent.budget)
            better = self._better(descent, side, found)
            if better.error < found.error:
                return better
        return found

    def _better(self, descent: Descent, side: _Side, start: Found, allowed: float = 0.0) -> Found:
        """The end of a descent, unless a measurement shows that it is worse than `start` and than `allowed`."""
        history = tuple(float(np.sqrt(max(cost, 0.0)) / descent.target.norm) for cost in descent.history)
        model = self._balanced(side.turned(descent.fit.system()))
        if model is not None and (error := self.error(model)) < max(start.error, allowed):
            converged = descent.stationary or descent.done
            return Found(
                Outcome(model, len(history) - 1, converged, descent.gradient, history), error, side, descent
            )
        # Squared errors this small drown in rounding; the start came from projections, which they do not limit.
        return replace(start, outcome=replace(start.outcome, gradient=descent.gradient))

    @staticmethod
    def _affordable(side: _Side, modes: Modes) -> int:
        """The most harmonics of b, up to those that it has, with which the budget allows enough steps."""
        target, budget = side.target, budget_for(len(modes.poles))

        def too_dear(harmonics: int) -> bool:
            return step_cost(target, modes.resized(harmonics), target.harmonics) > budget / 8

        return least_passing(too_dear, 0, modes.harmonics + 1) - 1

    def _begin(self, side: _Side, model: DenseSystem, good_enough: float) -> Descent | None:
        modes = Modes.of(model)
        try:
            return Descent(side.target, modes.resized(self._affordable(side, modes)), self.limit, good_enough)
        except la.LinAlgError:
            return None

    @staticmethod
    def _balanced(model: DenseSystem) -> DenseSystem | None:
        """Modes can be large and cancel; balanced states cannot, so later sums of them are accurate."""
        try:
            return Balancing(SchurSystem.scaled(model)).truncation(model.n)
        except NumericalError:
            return None
