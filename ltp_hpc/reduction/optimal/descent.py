"""Levenberg-Marquardt steps on the true periodic error, under a budget of arithmetic."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress

import numpy as np
import scipy.linalg as la

from ltp_hpc.interrupts import stop_if_signalled
from ltp_hpc.progress import advance
from ltp_hpc.reduction.optimal.objective import Fit, Modes, Target
from ltp_hpc.reduction.search import least_passing

_BUDGET = 2e10  # floating-point operations up to order 12, so that the result does not depend on the clock
_STEP_OVERHEAD = 3e7  # the same for the fixed cost of a step
_STATIONARY = 1e-3  # the error's largest cosine with a derivative of the model, at a point called converged
_SETTLING_STEPS = 4
# By which dropping harmonics may raise the squared error: in the end, and while the descent finds its way.
_TRIM, _ROUGH_TRIM = 1.002, 1.03


def budget_for(order: int) -> float:
    return _BUDGET * max(order / 12, 1.0)


def step_cost(target: Target, modes: Modes, harmonics: int) -> float:
    r, count, inputs = modes.b.shape
    unknowns, rows = r * (1 + count * inputs), r * (2 * harmonics + 1)
    lags, n = len(target.B) + count, len(target.T)
    solves = 8.0 * rows * (r * count) ** 2 + 8.0 * target.C.shape[1] * rows * unknowns * (
        unknowns + 3 * r * count
    )
    return _STEP_OVERHEAD + solves + 3.0 * unknowns**3 + 16.0 * lags * r * n * (n + target.C[..., 0].size)


def _fewest(whole: Fit, harmonics: int, allowed: float, cut: Callable[[int], Fit]) -> Fit:
    """Of `whole`, with these harmonics, and its cuts to fewer, about the shortest whose cost is allowed."""
    fits = {harmonics: whole}

    def passes(fewer: int) -> bool:
        with suppress(la.LinAlgError):
            fits[fewer] = cut(fewer)
        return fewer in fits and fits[fewer].cost <= allowed

    return fits[least_passing(passes, -1, harmonics, slack=harmonics // 24)]


class Descent:
    """Levenberg-Marquardt from one start. It accepts only stable iterates with a smaller error."""

    def __init__(self, target: Target, modes: Modes, limit: int, good_enough: float) -> None:
        self.budget = budget_for(len(modes.poles))
        self.target, self.limit, self.good_enough = target, limit, good_enough**2
        self.fit = self._fitted(modes.resized(min(modes.harmonics, limit)), np.inf, _ROUGH_TRIM)
        self.history, self.spent, self.gradient, self.stationary = [self.fit.cost], 0.0, np.nan, False

    def _fitted(self, modes: Modes, at_most: float, trim: float) -> Fit:
        """The fit with the fewest harmonics that are nearly as good as all, and no worse than `at_most`."""
        target = self.target
        whole = Fit(target, modes, min(target.harmonics + 2 * modes.harmonics, self.limit))
        allowed = min(trim * max(whole.cost, 0.0), max(at_most, whole.cost))
        if not modes.harmonics:
            return Fit(target, modes, whole.harmonics_for(allowed))
        return _fewest(whole, whole.harmonics, allowed, lambda harmonics: Fit(target, modes, harmonics))

    @property
    def done(self) -> bool:
        return self.fit.cost <= max(self.good_enough, 30 * self.fit.noise)

    def cost_with(self, harmonics: int) -> float:
        return step_cost(self.target, self.fit.modes.resized(harmonics), self.fit.harmonics + harmonics)

    def refit(self, harmonics: int, spare: int = 0) -> None:
        """Give the first port this many harmonics, and the second what it then needs, plus any `spare`.

        Spare ones are for steps still to come, which need the others less exactly.
        """
        with suppress(la.LinAlgError):  # poles that nearly coincide: then the fit stays as it is
            fit = self._fitted(
                self.fit.modes.resized(harmonics), self.fit.cost, _ROUGH_TRIM if spare else _TRIM
            )
            if spare:
                fit = Fit(
                    self.target, fit.modes, min(max(fit.harmonics + spare, self.fit.harmonics), self.limit)
                )
            if fit.cost <= self.fit.cost + self.fit.noise:
                self.fit = fit

    def finish(self, budget: float) -> None:
        """Descend, then take short steps: long ones along a curved valley leave the iterate off its floor."""
        self.run(budget, 1e-3)
        for _ in range(_SETTLING_STEPS):
            if self.stationary or self.done:
                return
            self.run(1.5 * step_cost(self.target, self.fit.modes, self.fit.harmonics), 1e-3, damping=1e-2)

    def shrink(self, allowed: float) -> None:
        """Take the fewest harmonics with which the error stays within `allowed`, and descend again."""
        fit = self.fit
        if not fit.modes.harmonics:  # they are independent, so the model can as well be cut later
            return self.finish(0.2 * self.budget)

        def cut(harmonics: int) -> Fit:
            modes = fit.modes.resized(min(harmonics, fit.modes.harmonics))
            return Fit(self.target, modes, min(harmonics, fit.harmonics))

        self.fit = _fewest(fit, max(fit.harmonics, fit.modes.harmonics), allowed**2 - fit.noise, cut)
        if self.fit is not fit:
            self.history = [self.fit.cost]
            self.finish(0.2 * self.budget)

    def run(self, budget: float, tolerance: float, damping: float = 1e-3) -> None:
        """Step until the budget is spent, or ten steps have lowered the error by less than `tolerance`."""
        budget, first = self.spent + budget, len(self.history)
        while True:
            fit = self.fit
            matrix, descent, sizes = fit.normal_equations
            self.spent += step_cost(self.target, fit.modes, fit.harmonics)
            sizes = np.maximum(sizes, 1e-30 * sizes.max() + 1e-300)
            slope = float((np.abs(descent) / np.sqrt(sizes)).max())
            self.gradient = slope / self.target.norm
            self.stationary = (
                slope <= _STATIONARY * np.sqrt(max(fit.cost, 0.0)) + 100 * fit.noise / self.target.norm
            )
            recent = self.history[max(first - 1, len(self.history) - 11) :]
            stalled = len(recent) > 10 and recent[-1] > (1 - tolerance) ** 2 * recent[0]
            stalled |= (
                self.stationary and len(recent) > 3 and recent[-1] > (1 - tolerance / 10) ** 2 * recent[-4]
            )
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
        matrix = matrix.copy()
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
