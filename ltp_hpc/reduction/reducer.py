"""Build a model, measure it, and refine the surrogate until its distance is a small share of that error.

For a tolerance, the search starts from the order that the Hankel singular values suggest, corrects that by the error
found there, takes steps that double, and bisects. The errors of `irka` and `bt` can rise with the order, so it also
tries the orders below a near miss. The surrogate's uncertainty counts against the tolerance.
"""

from __future__ import annotations

import math
import time
from dataclasses import replace

import numpy as np

from ltp_hpc.analysis.h2.schur_system import SchurSystem
from ltp_hpc.analysis.norms import is_noise, note_feedthrough
from ltp_hpc.analysis.structures.surrogates import open_surrogate
from ltp_hpc.analysis.surrogate import budget
from ltp_hpc.analysis.surrogate.full_order import Store
from ltp_hpc.errors import NumericalError, UnstableError
from ltp_hpc.linalg.petsc import Resource
from ltp_hpc.progress import warn
from ltp_hpc.reduction.method import Method, Outcome
from ltp_hpc.reduction.periods import MARGIN, periods_of
from ltp_hpc.reduction.problem import Figures, Problem, Request
from ltp_hpc.reduction.report import Result, report_of
from ltp_hpc.reduction.search import least_passing_near
from ltp_hpc.systems.dense import DenseSystem
from ltp_hpc.systems.system import LTPSystem, wrap

DEFAULT_TOLERANCE = 1e-3
_NEAR_MISS = 1.5  # times the tolerance
# Of one output's error, unless that is a smaller share of its norm.
_OUTPUT_ACCURACY, _SMALL_ERROR = 0.1, 1e-3
_MUCH_LEANER = 0.7  # of the harmonics, to be worth a larger error


class Reducer(Resource):
    """Reduced models of one system and their reports, with the full-order work done once."""

    def __init__(self, system: LTPSystem, request: Request, store: Store | None = None) -> None:
        super().__init__()
        self._started, self.comm = time.perf_counter(), system.comm
        note_feedthrough(system)
        finest, tolerance = budget.finest_for(system, request.accuracy), request.tolerance
        likely = request.accuracy or (budget.accuracy_for(tolerance / 2) if tolerance else budget.USUAL)
        self.surrogate = self.own(open_surrogate(system, request.solver, finest, likely, store=store))
        self.problem = self.own(Problem(self.surrogate, request))

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._started

    def to_order(self, kind: type[Method], order: int) -> Result:
        return self.to_orders(kind, [order])[order]

    def to_orders(self, kind: type[Method], orders: list[int]) -> dict[int, Result]:
        """All models are built before any is measured finely, which would void the work done ahead."""
        self.surrogate.refine(kind.first_accuracy)
        orders, built = sorted(set(orders)), {}
        for method in map(self.problem.method, filter(None, (kind.pilot, kind))):
            method.expected = orders
            for order in orders:
                built[order] = self._steered(method, order)
                method.settle(order, built[order].model)
        results = {}
        for order, outcome in reversed(built.items()):  # the least error first, for one refinement
            results[order] = self._result(method, outcome)
            if outcome.model.n < order and results[order].report.stable:
                warn(
                    f"the model needs only {outcome.model.n} of the {order} states asked for: "
                    "further ones would add nothing that can be measured",
                    self.comm,
                )
        return results

    def _steered(self, method: Method, order: int) -> Outcome:
        """A model from a surrogate that was fine enough to steer the method, and had enough states."""
        surrogate, on_lift = self.surrogate, method.steered_by == "lift"
        while True:
            outcome = method.build(order)
            figures = self.problem.measure(outcome.model, with_bounds=on_lift)
            if not method.steered_by or figures.error is None:
                return outcome
            share, bounds = 0.0 if outcome.model.n < order else budget.STEERING, figures.bounds
            coarse = surrogate.distance > share * figures.error
            kernel = coarse and surrogate.refine(budget.LEVEL * surrogate.accuracy)
            lift = on_lift and bounds and surrogate.refine_lift(share * bounds.relative)
            if not (kernel or lift):
                return outcome

    def _finely(self, model: DenseSystem) -> Figures:
        """Figures that a finer surrogate would not change."""
        surrogate, figures = self.surrogate, self.problem.measure(model, with_bounds=False)
        while figures.error is not None and surrogate.distance > budget.ERROR_ACCURACY * figures.error:
            wanted = budget.accuracy_for(figures.error / (surrogate.norm.value or 1.0))
            if not surrogate.refine(max(wanted, budget.LEVEL * surrogate.accuracy)):
                break
            figures = self.problem.measure(model, with_bounds=False)
        return self.problem.measure(model)

    def to_tolerance(self, kind: type[Method], tolerance: float) -> Result:
        while True:
            result = self._search(kind, tolerance * (1 - MARGIN if self.problem.range else 1))
            # Between the periods that the search tried, those that are now known may show more.
            if (
                not self.problem.range
                or result.report.relative_error <= tolerance
                or result.report.below_noise
            ):
                return result

    def _search(self, kind: type[Method], tolerance: float) -> Result:
        surrogate, method = self.surrogate, self.problem.method(kind)
        surrogate.refine(budget.accuracy_for(tolerance))
        if not (norm := surrogate.norm.value):
            return self.to_order(kind, 1)
        while method.steered_by == "lift" and surrogate.refine_lift(
            budget.STEERING * tolerance * surrogate.share
        ):
            pass
        allowed = tolerance * norm * (1 - budget.MEASURING) - surrogate.distance
        tried: dict[int, tuple[float, Outcome]] = {}

        def error_at(order: int) -> float:
            if order not in tried:
                outcome = method.build(order, max(allowed, 0.0))
                error = self.problem.measure(outcome.model, with_bounds=False).error
                tried[order] = math.inf if error is None else error, outcome
            return tried[order][0]

        guess, most = method.orders_for(allowed)
        if 0 < (first := error_at(min(guess, most))) < math.inf and allowed > 0:
            guess = method.orders_for(allowed**2 / first)[0]  # the first guess shows how far off guesses are
        passing = [order for order in tried if error_at(order) <= allowed]
        order = least_passing_near(lambda order: error_at(order) <= allowed, guess, min([most, *passing]))
        if order is None:
            error, best = min(tried.values(), key=lambda pair: (float(f"{pair[0]:.2e}"), pair[1].model.n))
            harmonics = self.problem.request.harmonics
            limit = "" if harmonics is None else f" with {harmonics} harmonics"
            raise NumericalError(
                f"a tolerance of {tolerance:g} cannot be reached{limit}: the best relative error that can be "
                f"shown is {1.01 * (error + surrogate.distance) / norm:.3g}, at order {best.model.n}"
            )
        lower, misses = order - 1, 0
        while not method.falls_with_order and lower and misses < 2:  # it may pass again below a near miss
            order = lower if error_at(lower) <= allowed else order
            lower, misses = lower - 1, misses + 1 if error_at(lower) > _NEAR_MISS * allowed else 0
        outcome = self.problem.on_root(
            self._leanest, [*method.polished(order, allowed), tried[order][1]], allowed
        )
        return self._result(method, outcome)

    def _leanest(self, outcomes: list[Outcome], allowed: float) -> Outcome:
        """The first model that is within `allowed`, with as few harmonics as keep it so; or a much leaner one."""
        kernel, best = self.surrogate.kernel(), None
        for outcome in outcomes:
            whole, most = SchurSystem.scaled(outcome.model), outcome.model.harmonics

            def passes(count: int, whole: SchurSystem = whole) -> bool:
                cut = whole.truncated(count - 1)
                error = self.problem.figures(cut.system).error if self.problem.range else kernel.distance(cut)
                return error is not None and error <= allowed

            if best:
                most = min(most, math.ceil(_MUCH_LEANER * best.model.harmonics) - 1)
            error = self.problem.figures(outcome.model).error
            if most < 0 or error is None or error > allowed or (best and not passes(most + 1)):
                continue
            count = least_passing_near(
                passes, whole.harmonics_for(math.sqrt(allowed**2 - error**2)) + 1, most + 1
            )
            best = outcome if count is None else replace(outcome, model=outcome.model.truncated(count - 1))
        return best or outcomes[-1]

    def _output_errors(self, model: DenseSystem) -> list[float | None]:
        """None for an output that the work cannot tell from zero. A weak output may need a finer surrogate."""
        surrogate = self.surrogate
        while True:
            norms, errors = self.problem.on_root(self.problem.by_output, model, stage="error")
            seen = norms > surrogate.distance
            least = np.maximum(errors, _SMALL_ERROR * norms)[seen].min(initial=np.inf)
            if surrogate.distance <= _OUTPUT_ACCURACY * least or not surrogate.refine(
                budget.AIM * _OUTPUT_ACCURACY * least / surrogate.norm.value
            ):
                return [
                    float(error / norm) if known else None
                    for norm, error, known in zip(norms, errors, seen, strict=True)
                ]

    def _result(self, method: Method, outcome: Outcome) -> Result:
        problem, system = self.problem, self.problem.system
        problem.on_root(problem.look_closer, outcome.model, stage="error")
        output_errors = (
            None if self._finely(outcome.model).error is None else self._output_errors(outcome.model)
        )
        figures = self._finely(outcome.model)
        surrogate, model, error, comm = self.surrogate, outcome.model, figures.error, self.comm
        norm, uncertainty = surrogate.norm.value, surrogate.distance + figures.doubt
        subject = f"the {method.name} model of order {model.n}"
        if figures.exponent is not None:
            kind = "Floquet exponent" if model.A.harmonics else "eigenvalue"
            warn(str(UnstableError(figures.exponent, kind, subject)), comm)
        elif not outcome.converged:
            warn(f"{subject} stopped short of convergence; the error reported is true", comm)
        below_noise = error is not None and bool(is_noise(error, uncertainty))
        if error is not None and below_noise:
            error, uncertainty = error + uncertainty, min(error, uncertainty) + uncertainty
            if error > 10 * budget.FINEST * norm:
                warn(f"the error is below the noise of the work, so {error:.1e} is an upper bound", comm)
        elif error is not None and uncertainty > 2 * budget.ERROR_ACCURACY * error:
            warn(f"the error is known only to within {uncertainty:.1e}", comm)
        bounds = figures.bounds if surrogate.keeps_lift and not problem.range else None
        margin, bases = (error or 0.0) - (figures.error or 0.0), None
        if self.problem.request.bases:
            with surrogate.stages("bases"):
                bases = method.bases(model)
        report = report_of(
            surrogate.system,
            self._started,
            surrogate.statistics,
            surrogate.stages,
            route=surrogate.route_taken,
            h2_norm=norm,
            order=model.n,
            method=method.name,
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
            **method.reported(outcome),
        )
        periods = problem.request.periods if problem.range else periods_of(system, model)
        names = {"input_names": system.input_names, "output_names": system.output_names}
        report.update({key: list(value) for key, value in names.items()}, output_errors=output_errors)
        report["periods"] = [None if period == math.inf else period for period in periods or ()]
        if problem.range and error is not None:
            report.update(problem.on_root(problem.over_range, model, stage="error"), guarantee="estimated")
            for key in ("h2_error", "error_uncertainty"):
                report[key] *= report.h2_norm / (norm or 1.0)
        cycles = system.cycles * round(model.period / system.period) if model.period and system.period else 1
        return Result(wrap(model, comm, system.D, periods=periods, cycles=cycles, **names), report, bases)
