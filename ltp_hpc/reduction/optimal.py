"""Minimising the true periodic H2 error over the poles and the harmonics of both ports.

One port has few harmonics and is found, with the poles, by Levenberg-Marquardt steps. The other may have
hundreds, and is solved for exactly at each step. Which port is which depends on the start.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.linalg as la

from ltp_hpc.analysis.one_sided import with_constant_input
from ltp_hpc.analysis.reference import Reference
from ltp_hpc.errors import NumericalError
from ltp_hpc.interrupts import stop_if_signalled
from ltp_hpc.progress import advance
from ltp_hpc.reduction.bt import Balancing
from ltp_hpc.reduction.irka import irka_on_surrogate
from ltp_hpc.reduction.objective import Fit, Modes, Target
from ltp_hpc.reduction.outcome import Outcome
from ltp_hpc.reduction.search import least_passing
from ltp_hpc.systems.dense import DenseSystem

_BUDGET = 2e10  # floating-point operations up to order 12, so that the result does not depend on the clock
_STEP_OVERHEAD = 3e7  # the same for the fixed cost of a step
_STATIONARY = 1e-3  # the error's largest cosine with a derivative of the model, at a point called converged
_WORTHWHILE = 0.97  # more harmonics must bring the error below this share of what it was
_HOPELESS = 3.0  # a descent seldom gains more than this factor on the best start
_WIDEST_CONVERSION = 80  # lifted columns
_SETTLING_STEPS = 4
_TRIM = 1.002  # the share by which dropping harmonics may raise the squared error
_ONE_SIDED_ACCURACY, _ONE_SIDED_STEPS = 1e-8, 120


def _budget(order: int) -> float:
    return _BUDGET * max(order / 12, 1.0)


def _step_cost(target: Target, modes: Modes, harmonics: int) -> float:
    r, count, inputs = modes.b.shape
    unknowns, rows = r * (1 + count * inputs), r * (2 * harmonics + 1)
    lags, n = len(target.B) + count, len(target.T)
    solves = 8.0 * rows * (r * count) ** 2 + 8.0 * target.C.shape[1] * rows * unknowns * (
        unknowns + 3 * r * count
    )
    return _STEP_OVERHEAD + solves + 3.0 * unknowns**3 + 16.0 * lags * r * n * (n + target.C[..., 0].size)


class _Descent:
    """Levenberg-Marquardt from one start. It accepts only stable iterates with a smaller error."""

    def __init__(self, side: _Side, modes: Modes, limit: int, good_enough: float) -> None:
        self.budget = _budget(len(modes.poles))
        self.side, self.target, self.limit, self.good_enough = side, side.target, limit, good_enough**2
        self.fit = self._fitted(modes.resized(min(modes.harmonics, limit)), np.inf)
        self.history, self.spent, self.gradient, self.stationary = [self.fit.cost], 0.0, np.nan, False

    def _fitted(self, modes: Modes, at_most: float) -> Fit:
        """The fit with the fewest harmonics that are nearly as good as all, and no worse than `at_most`."""
        target = self.target
        whole = Fit(target, modes, min(target.harmonics + 2 * modes.harmonics, self.limit))
        allowed = min(_TRIM * max(whole.cost, 0.0), max(at_most, whole.cost))
        fits = {whole.harmonics: whole}

        def passes(harmonics: int) -> bool:
            fits[harmonics] = Fit(target, modes, harmonics)
            return fits[harmonics].cost <= allowed

        return fits[least_passing(passes, -1, whole.harmonics, slack=whole.harmonics // 16)]

    @property
    def done(self) -> bool:
        return self.fit.cost <= max(self.good_enough, 30 * self.fit.noise)

    def cost_with(self, harmonics: int) -> float:
        return _step_cost(self.target, self.fit.modes.resized(harmonics), self.fit.harmonics + harmonics)

    def refit(self, harmonics: int, spare: int = 0) -> None:
        """Give the first port this many harmonics, and the second what it then needs, plus `spare`."""
        fit = self._fitted(self.fit.modes.resized(harmonics), self.fit.cost)
        if spare:
            fit = Fit(self.target, fit.modes, min(max(fit.harmonics + spare, self.fit.harmonics), self.limit))
        if fit.cost <= self.fit.cost + self.fit.noise:
            self.fit = fit

    def finish(self, budget: float) -> None:
        """Descend, then take short steps: long ones along a curved valley leave the iterate off its floor."""
        self.run(budget, 1e-3)
        for _ in range(_SETTLING_STEPS):
            if self.stationary or self.done:
                return
            self.run(1.5 * _step_cost(self.target, self.fit.modes, self.fit.harmonics), 1e-3, damping=1e-2)

    def shrink(self, allowed: float) -> None:
        """Take the fewest harmonics with which the error stays within `allowed`, and descend again."""
        fit = self.fit
        fits = {(top := max(fit.harmonics, fit.modes.harmonics)): fit}

        def passes(harmonics: int) -> bool:
            modes = fit.modes.resized(min(harmonics, fit.modes.harmonics))
            fits[harmonics] = Fit(self.target, modes, min(harmonics, fit.harmonics))
            return fits[harmonics].cost + fits[harmonics].noise <= allowed**2

        self.fit = fits[least_passing(passes, -1, top, slack=top // 32)]
        if self.fit is not fit:
            self.history = [self.fit.cost]
            self.finish(0.2 * self.budget)

    def run(self, budget: float, tolerance: float, damping: float = 1e-3) -> None:
        """Step until the budget is spent, or ten steps have lowered the error by less than `tolerance`."""
        budget, first = self.spent + budget, len(self.history)
        while True:
            fit = self.fit
            matrix, descent, sizes = fit.normal_equations()
            self.spent += _step_cost(self.target, fit.modes, fit.harmonics)
            sizes = np.maximum(sizes, 1e-30 * sizes.max() + 1e-300)
            slope = float((np.abs(descent) / np.sqrt(sizes)).max())
            self.gradient = slope / self.target.norm
            self.stationary = (
                slope <= _STATIONARY * np.sqrt(max(fit.cost, 0.0)) + 100 * fit.noise / self.target.norm
            )
            recent = self.history[max(first - 1, len(self.history) - 11) :]
            stalled = len(recent) > 10 and recent[-1] > (1 - tolerance) ** 2 * recent[0]
            if self.done or self.spent >= budget or (stalled and (self.stationary or tolerance > 1e-3)):
                return
            stop_if_signalled()
            if not (damping := self._step(matrix, descent, sizes, damping)):
                return
            error = np.sqrt(max(self.fit.cost, 0.0)) / self.target.norm
            advance("optimal", self.spent / self.budget, f"order {len(fit.modes.poles)}, error {error:.3e}")

    def _step(self, matrix: np.ndarray, descent: np.ndarray, sizes: np.ndarray, damping: float) -> float:
        """Take one step, and return the damping for the next; or 0 if no step lowers the error."""
        fit, r = self.fit, len(self.fit.modes.poles)
        # Scaling b_i changes nothing, since c_i undoes it; a penalty fixes that freedom.
        own = fit.modes.b.reshape(r, -1)
        weights = sizes[r:].reshape(r, -1).mean(axis=1)
        matrix[r:, r:] += la.block_diag(
            *(w * np.outer(b, b.conj()) for w, b in zip(weights, own, strict=True))
        )
        scale = np.sqrt(sizes)
        matrix, descent = matrix / np.outer(scale, scale), descent / scale
        metric = np.maximum(matrix.diagonal().real, 0.0) + 1e-9
        growth = 2.0
        while damping < 1e9:
            try:
                step = la.cho_solve(
                    la.cho_factor(matrix + np.diag(damping * metric), check_finite=False), descent
                )
                predicted = np.vdot(step, 2 * descent - matrix @ step).real
                if predicted <= max(fit.noise, 1e-9 * fit.cost):
                    return 0.0
                modes = fit.modes.moved(step / scale)
                if (modes.poles.real < 0.2 * fit.modes.poles.real).all():
                    trial = Fit(self.target, modes, fit.harmonics)
                    if (gain := (fit.cost - trial.cost) / predicted) > 1e-3 and trial.cost > trial.noise:
                        self.fit = trial
                        self.history.append(trial.cost)
                        return max(damping * max(0.2, 1 - (2 * gain - 1) ** 3), 1e-12)
            except la.LinAlgError:
                pass  # the step, or the poles that it gives, are singular: shorten it
            damping, growth = damping * growth, 2 * growth
        return 0.0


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
        system, exact = with_constant_input(
            kernel.system, kernel.schur, _ONE_SIDED_ACCURACY, _ONE_SIDED_STEPS
        )
        return (kernel if system is kernel.system else Reference(system, scale=False)), exact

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
            return self.kernel.distance(Reference(model))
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
        descents = [
            descent
            for side, model, error in starts
            if error <= 3 * least and (descent := self._begin(side, model, good_enough))
        ]
        if not descents:
            return best
        descent = self._descend(descents)
        if allowed:
            _attempt(lambda: descent.shrink(allowed))
        history = tuple(float(np.sqrt(max(cost, 0.0)) / descent.target.norm) for cost in descent.history)
        evidence = Outcome(best.model, len(history) - 1, descent.stationary, descent.gradient, history)
        found = self._balanced(descent.side.turned(descent.fit.system()))
        if found is not None and self._error(found) < max(least, allowed):
            return replace(evidence, model=found, converged=descent.stationary or descent.done)
        # Squared errors this small drown in rounding; the start came from projections, which they do not limit.
        return replace(evidence, converged=best.converged, iterations=best.iterations, history=())

    def _begin(self, side: _Side, model: DenseSystem, good_enough: float) -> _Descent | None:
        target, modes = side.target, Modes.of(model)

        def too_dear(harmonics: int) -> bool:
            return _step_cost(target, modes.resized(harmonics), target.harmonics) > _budget(model.n) / 8

        affordable = least_passing(too_dear, 0, modes.harmonics + 1) - 1
        try:
            return _Descent(side, modes.resized(affordable), self.limit, good_enough)
        except la.LinAlgError:
            return None

    def _descend(self, descents: list[_Descent]) -> _Descent:
        def widen(descent: _Descent, share: float, tolerance: float) -> bool:
            now = descent.fit.modes.harmonics
            harmonics = min(now + max(now, 2), now + 4, self.limit)
            if harmonics == now or descent.done or 8 * descent.cost_with(harmonics) > descent.budget:
                return False
            before = descent.fit.cost
            _attempt(lambda: descent.refit(harmonics, spare=harmonics - now))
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
        _attempt(lambda: best.refit(best.fit.modes.harmonics))
        best.finish(best.budget - best.spent)
        return best

    @staticmethod
    def _balanced(model: DenseSystem) -> DenseSystem | None:
        """Modes can be large and cancel; balanced states cannot, so later sums of them are accurate."""
        try:
            return Balancing(Reference(model)).truncation(model.n)
        except NumericalError:
            return None


def _attempt(change: Callable[[], None]) -> None:
    """A change that meets a singular matrix is left out."""
    try:
        change()
    except la.LinAlgError:
        return
