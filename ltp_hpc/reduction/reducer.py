"""From a system to reduced models and their reports, with the full-order work done once."""

from __future__ import annotations

import math
import numbers
import time
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar

from ltp_hpc.analysis import budget
from ltp_hpc.analysis.full_order import Store
from ltp_hpc.analysis.norms import is_noise, note_feedthrough
from ltp_hpc.analysis.surrogate import Surrogate
from ltp_hpc.errors import InputError, NumericalError, UnstableError, suggestion
from ltp_hpc.linalg.parallel import on_root
from ltp_hpc.linalg.petsc import Resource
from ltp_hpc.progress import warn
from ltp_hpc.reduction.full_irka import full_order_irka, projection_bases
from ltp_hpc.reduction.outcome import Outcome
from ltp_hpc.reduction.report import Result, report_of
from ltp_hpc.reduction.search import least_passing_near
from ltp_hpc.reduction.workbench import Figures, Workbench
from ltp_hpc.systems.dense import DenseSystem
from ltp_hpc.systems.system import LTPSystem, wrap

if TYPE_CHECKING:
    from ltp_hpc.reduction.pod import Pod

T = TypeVar("T")
METHODS = ("optimal", "irka", "bt", "pod", "ltv-bt")
DEFAULT_TOLERANCE = 1e-3
_NEAR_MISS = 1.5


def check_whole(value: Any, name: str, least: int) -> None:
    if value is not None and (
        isinstance(value, bool) or not isinstance(value, numbers.Integral) or value < least
    ):
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}")


def check_request(method: str, order: int | None, tolerance: float | None = None) -> None:
    if method not in METHODS:
        raise InputError(f"there is no method {method!r}: {suggestion(str(method), METHODS)}")
    check_whole(order, "the order", 1)
    if tolerance is not None and not (isinstance(tolerance, numbers.Real) and 0 < tolerance < 1):
        raise InputError(f"the tolerance is a relative error between 0 and 1, not {tolerance!r}")
    if order is not None and tolerance is not None and method != "ltv-bt":
        raise InputError("give an order or a tolerance, not both")
    if method == "pod" and order is None:
        raise InputError("pod needs an order: a tolerance serves optimal, irka and bt")


class Reducer(Resource):
    """`training` holds the arguments of the simulation that POD learns from. `tolerance` is the one to come."""

    def __init__(
        self,
        system: LTPSystem,
        *,
        solver: str = "auto",
        harmonics: int | None = None,
        accuracy: float | None = None,
        store: Store | None = None,
        full_order: bool = False,
        training: dict[str, Any] | None = None,
        tolerance: float | None = None,
    ) -> None:
        super().__init__()
        check_whole(harmonics, "the number of harmonics", 0)
        self._started = time.perf_counter()
        self.system, self.comm, self._solver, self._harmonics = system, system.comm, solver, harmonics
        self._full_order, self._training = full_order, training or {}
        self._pod: Pod | None = None
        note_feedthrough(system)
        likely = accuracy or (budget.accuracy_for(tolerance / 2) if tolerance else budget.USUAL)
        self.surrogate = self.own(
            Surrogate(system, solver, budget.finest_for(system, accuracy), likely, store=store)
        )
        self._stages, self._bench = self.surrogate.stages, Workbench(self.surrogate, harmonics)

    def _on_root(self, stage: str, function: Callable[..., T], *args: Any) -> T:
        self.surrogate.condense()
        with self._stages(stage):
            return on_root(self.comm, function, *args)

    def _build(self, method: str, order: int, goal: float = 0.0) -> Outcome:
        if method == "pod":
            return Outcome(self._pod_model(order))
        if not (self._full_order and method == "irka"):
            return self._on_root("reduction", self._bench.build, method, order, goal)
        start = self._on_root("reduction", self._bench.build, "bt", order).model
        with self._stages("reduction"):
            return full_order_irka(
                self.system, start, self._harmonics, self._solver, self.surrogate.statistics
            )

    def _pod_model(self, order: int) -> DenseSystem:
        from ltp_hpc.reduction.pod import Pod

        system = self.system
        if self._pod is None:
            if system.A.harmonics and not self.surrogate.run:  # as in the paper, POD sees the Floquet form
                system = wrap(self.surrogate.apply(lambda kernel: kernel.system), self.comm)
            with self._stages("snapshots"):
                self._pod = Pod(system, solver=self._solver, **self._training)
        model = self._pod.model(min(order, self._pod.rank))
        return model if self._harmonics is None else model.truncated(self._harmonics)

    def _measure(self, model: DenseSystem, with_bounds: bool = True) -> Figures:
        return self._on_root("error", self._bench.measure, model, with_bounds)

    def _measure_finely(self, model: DenseSystem, figures: Figures) -> Figures:
        """Refine the surrogate until its distance is a small share of the model's error."""
        surrogate, bench = self.surrogate, self._bench
        while figures.error is not None and surrogate.norm.value:
            changed, bounds = False, figures.bounds
            if surrogate.distance > budget.ERROR_ACCURACY * figures.error:
                wanted = budget.accuracy_for(figures.error / surrogate.norm.value)
                changed = surrogate.refine(max(wanted, budget.LEVEL * surrogate.accuracy))
            if bounds and surrogate.has_separate_lift:
                wanted = budget.accuracy_for(
                    min(bounds.lifted, bounds.truncation or math.inf) / bounds.lifted_norm
                )
                if budget.AIM * bench.lift_accuracy > max(wanted, surrogate.finest_lift):
                    bench.lift_accuracy, changed = max(wanted, budget.LEVEL * bench.lift_accuracy), True
            if not changed:
                break
            figures = self._measure(model)
        return figures

    def to_order(self, method: str, order: int, bases: bool = False) -> Result:
        # The error of `optimal` can be far below that of IRKA, and its descents are too dear to repeat.
        self.surrogate.refine(budget.NORM_ACCURACY if method == "optimal" else budget.COARSEST)
        if method == "optimal" or self._full_order:  # a cheap method shows how fine the surrogate must be
            self._steered("bt" if self._full_order else "irka", order)
        outcome, figures = self._steered(method, order)
        figures = self._measure_finely(outcome.model, figures)
        if method == "optimal":
            self._bench.settled[order] = outcome.model
        if outcome.model.n < order and figures.error is not None:
            warn(
                f"the model needs only {outcome.model.n} of the {order} states asked for: "
                "further ones would add nothing that can be measured",
                self.comm,
            )
        return self._result(method, outcome, figures, bases)

    def _steered(self, method: str, order: int) -> tuple[Outcome, Figures]:
        """A model from a surrogate that was fine enough to steer the method, and had enough states."""
        surrogate, bench = self.surrogate, self._bench
        while True:
            outcome = self._build(method, order)
            figures = self._measure(outcome.model)
            if method == "pod" or figures.error is None:
                return outcome, figures
            short, bounds = outcome.model.n < order, figures.bounds
            coarse = short or surrogate.distance > budget.STEERING * figures.error
            changed = coarse and surrogate.refine(budget.LEVEL * surrogate.accuracy)
            if method != "optimal" and bounds and surrogate.has_separate_lift:
                coarse = short or bench.lift_accuracy * bounds.lifted_norm > budget.STEERING * bounds.lifted
                if coarse and bench.lift_accuracy > surrogate.finest_lift:
                    bench.lift_accuracy, changed = budget.LEVEL * bench.lift_accuracy, True
            if not changed:
                return outcome, figures

    def to_tolerance(self, method: str, tolerance: float, bases: bool = False) -> Result:
        surrogate = self.surrogate
        surrogate.refine(budget.accuracy_for(tolerance))
        if not (norm := surrogate.norm.value):
            return self.to_order(method, 1, bases)
        if method != "optimal":
            self._bench.lift_accuracy = min(self._bench.lift_accuracy, 0.02 * tolerance * surrogate.share)
        # The margin is for the uncertainty, so that the true error too is within the tolerance.
        allowed = tolerance * norm * (1 - 1e-3) - surrogate.distance
        tried: dict[int, tuple[float, Outcome]] = {}

        def passes(order: int) -> bool:
            outcome = self._build(method, order, max(allowed, 0.0))
            error = self._measure(outcome.model, with_bounds=False).error
            tried[order] = math.inf if error is None else error, outcome
            return tried[order][0] <= allowed

        order = least_passing_near(
            passes, *self._on_root("reduction", self._bench.orders_for, method, allowed)
        )
        if order is None:
            error, best = min(tried.values(), key=lambda pair: (float(f"{pair[0]:.2e}"), pair[1].model.n))
            limit = "" if self._harmonics is None else f" with {self._harmonics} harmonics"
            raise NumericalError(
                f"a tolerance of {tolerance:g} cannot be reached{limit}: the best relative error that can be "
                f"shown is {1.01 * (error + surrogate.distance) / norm:.3g}, at order {best.model.n}"
            )
        # Only the error of `optimal` falls with every state. The others may pass again below a near miss.
        lower, misses = order, 0
        while method != "optimal" and lower > 1 and misses < 2:
            lower -= 1
            if tried[lower][0] <= allowed if lower in tried else passes(lower):
                order = lower
            misses = misses + 1 if tried[lower][0] > _NEAR_MISS * allowed else 0
        outcome = self._on_root("reduction", self._bench.leanest, method, tried[order][1], allowed)
        figures = self._measure_finely(outcome.model, self._measure(outcome.model))
        return self._result(method, outcome, figures, bases)

    def _result(self, method: str, outcome: Outcome, figures: Figures, with_bases: bool) -> Result:
        surrogate, model, error = self.surrogate, outcome.model, figures.error
        norm, uncertainty = surrogate.norm.value, surrogate.distance + figures.doubt
        if figures.exponent is not None:
            kind = "Floquet exponent" if model.A.harmonics else "eigenvalue"
            warn(
                str(UnstableError(figures.exponent, kind, f"the {method} model of order {model.n}")),
                self.comm,
            )
        elif not outcome.converged:
            warn(
                f"{method} stopped short of convergence at order {model.n}; the error reported is true",
                self.comm,
            )
        below_noise = error is not None and is_noise(error, uncertainty)
        if error is not None and below_noise:
            error, uncertainty = error + uncertainty, min(error, uncertainty) + uncertainty
            if error > 10 * budget.FINEST * norm:
                warn(
                    f"the error is below the noise of the full-order work, so {error:.1e} is an upper bound",
                    self.comm,
                )
        elif error is not None and uncertainty > 2 * budget.ERROR_ACCURACY * error:
            warn(f"the error is known only to within {uncertainty:.1e}", self.comm)
        bounds = figures.bounds if surrogate.keeps_lift else None
        margin = (error or 0.0) - (figures.error or 0.0)
        bases = None
        if with_bases:
            with self._stages("bases"):
                bases = self._bases(method, model)
        report = report_of(
            self.system,
            self._started,
            surrogate.statistics,
            self._stages,
            h2_norm=norm,
            order=model.n,
            method=method,
            harmonics=model.harmonics,
            period=model.period,
            iterations=outcome.iterations,
            converged=outcome.converged,
            stable=error is not None,
            h2_error=error,
            relative_error=error if not (error and norm) else error / norm,
            error_uncertainty=uncertainty,
            guarantee=surrogate.guarantee,
            below_noise=below_noise,
            truncation_error=figures.bounds and figures.bounds.truncation,
            error_bound=bounds and bounds.paper + margin,
            sharp_error_bound=bounds and bounds.sharp + margin,
            lifted_norm=bounds and bounds.lifted_norm,
            lifted_error=bounds and bounds.lifted,
            resumed=surrogate.resumed,
        )
        if method == "optimal":
            report.update(gradient_norm=outcome.gradient, error_history=list(outcome.history))
        if method == "bt":
            report["hankel_singular_values"] = on_root(self.comm, self._bench.hankel_singular_values).tolist()
        return Result(wrap(model, self.comm, self.system.D), report, bases)

    def _bases(self, method: str, model: DenseSystem) -> tuple[Any, Any]:
        if method != "pod":
            return projection_bases(self.system, model, self._solver, self.surrogate.statistics)
        assert self._pod is not None
        return projection_bases(
            self.system, model, self._solver, self.surrogate.statistics, self._pod.basis(model.n)
        )
