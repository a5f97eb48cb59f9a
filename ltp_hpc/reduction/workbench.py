"""The dense half of a reduction: building models from the surrogate, and measuring them. One rank does it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

from ltp_hpc.analysis.bounds import Bounds, error_bounds
from ltp_hpc.analysis.exponents import least_stable
from ltp_hpc.analysis.reference import Reference
from ltp_hpc.analysis.small_form import dense_form
from ltp_hpc.analysis.surrogate import Surrogate
from ltp_hpc.linalg.layout import Array
from ltp_hpc.reduction.bt import Balancing
from ltp_hpc.reduction.irka import irka_on_surrogate
from ltp_hpc.reduction.ladder import Ladder
from ltp_hpc.reduction.optimal import Optimiser
from ltp_hpc.reduction.outcome import Outcome
from ltp_hpc.reduction.search import least_passing
from ltp_hpc.systems.dense import DenseSystem

_FAR_BEHIND = 10.0  # IRKA is not worth its time on a lift whose truncation has this many times the error


@dataclass(frozen=True)
class Figures:
    """An unstable model has no `error`, and `exponent` is why. `doubt` is the error's uncertainty on the surrogate."""

    error: float | None
    doubt: float = 0.0
    bounds: Bounds | None = None
    exponent: complex | None = None


class Workbench:
    """Keeps what orders and methods share, for as long as the surrogate stays as it is."""

    def __init__(self, surrogate: Surrogate, harmonics: int | None) -> None:
        self.surrogate, self.harmonics = surrogate, harmonics
        self.lift_accuracy = 1e-3
        self._balancing: tuple[Reference, Balancing] | None = None
        self._irka: dict[int, Outcome] = {}
        self._ladder: Ladder | None = None
        self.settled: dict[int, DenseSystem] = {}  # the models of `optimal` that were reported, by order

    def balancing(self) -> Balancing:
        lift = self.surrogate.lift(self.lift_accuracy)
        if self._balancing is None or self._balancing[0] is not lift:
            self._irka.clear()
            self._balancing = lift, Balancing(lift.truncated(self.harmonics))
        self._balancing[1].noise = self.surrogate.noise
        return self._balancing[1]

    def ladder(self) -> Ladder:
        kernel = self.surrogate.kernel()
        if self._ladder is None or self._ladder.optimiser.kernel is not kernel:
            optimiser = Optimiser(
                kernel, self.harmonics, self.surrogate.noise, self.surrogate.has_separate_lift
            )

            def baseline(order: int, rival: float) -> Outcome:
                rough = self.balancing().truncation(order)
                far_behind = order not in self._irka and optimiser.error(rough) > _FAR_BEHIND * rival
                return Outcome(rough) if far_behind else self._by_irka(order)

            self._ladder = Ladder(
                optimiser, lambda order: optimiser.starts(order, partial(baseline, order)), self.settled
            )
        return self._ladder

    def _by_irka(self, order: int) -> Outcome:
        balancing = self.balancing()
        if order not in self._irka or self._irka[order].model.n < order:  # the rank may have grown
            self._irka[order] = irka_on_surrogate(balancing, order)
        return self._irka[order]

    def hankel_singular_values(self) -> Array:
        balancing = self.balancing()
        return balancing.hankel_singular_values[: max(balancing.rank, 1)]

    def build(self, method: str, order: int, goal: float = 0.0) -> Outcome:
        """`optimal` may stop when its error is within `goal`."""
        if method == "bt":
            return Outcome(self.balancing().truncation(order))
        return self._by_irka(order) if method == "irka" else self.ladder().best(order, goal).outcome

    def orders_for(self, method: str, error: float) -> tuple[int, int]:
        """An order likely to reach this absolute error, and the highest that can help."""
        balancing = self.balancing()
        if method == "optimal":
            return self.ladder().optimiser.order_for(error), max(
                balancing.rank, self.surrogate.kernel().system.n
            )
        return balancing.order_for(error), max(balancing.rank, 1)

    def measure(self, model: DenseSystem, with_bounds: bool = True) -> Figures:
        exponent, uncertainty = least_stable(model.A)
        if exponent.real >= -uncertainty:
            return Figures(None, exponent=exponent)
        reduced = dense_form(model)
        distance, doubt = self.surrogate.kernel().measured_distance(reduced.reference)
        bounded = with_bounds and not model.A.harmonics
        bounds = error_bounds(self.surrogate.lift(self.lift_accuracy), reduced.reference) if bounded else None
        return Figures(distance, doubt + reduced.distance, bounds)

    def leanest(self, method: str, passing: Outcome, allowed: float) -> Outcome:
        """A model of the same order with as few harmonics as keep its error within `allowed`."""
        kernel, outcomes = self.surrogate.kernel(), [passing]

        def passes(model: Reference) -> bool:
            return kernel.distance(model) <= allowed

        def cut(outcome: Outcome) -> Outcome:
            model = Reference.scaled(outcome.model)
            fewest = least_passing(lambda N: passes(model.truncated(N)), -1, outcome.model.harmonics)
            return replace(outcome, model=outcome.model.truncated(fewest))

        if method == "optimal":  # the search stopped as soon as it could, short of the optimum
            ladder = self.ladder()
            polished = ladder.optimiser.descend(ladder.starts(passing.model.n), allowed=allowed).outcome
            if passes(Reference.scaled(polished.model)):
                outcomes.insert(0, polished)
        best, *others = map(cut, outcomes)
        return next((other for other in others if other.model.harmonics < 0.7 * best.model.harmonics), best)
