"""`optimal` as a method."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from ltp_hpc.analysis.surrogate import budget
from ltp_hpc.errors import NumericalError
from ltp_hpc.linalg.parallel import shared_out
from ltp_hpc.reduction.irka import Irka
from ltp_hpc.reduction.irka_iteration import irka_on_surrogate
from ltp_hpc.reduction.method import Method, Outcome
from ltp_hpc.reduction.optimal.ladder import Ladder
from ltp_hpc.reduction.optimal.modal_starts import ModalStarts
from ltp_hpc.reduction.optimal.optimiser import Optimiser
from ltp_hpc.reduction.optimal.race import race
from ltp_hpc.reduction.problem import Problem
from ltp_hpc.systems.dense import DenseSystem

_FAR_BEHIND = 10.0  # IRKA is not worth its time on a lift whose truncation has this many times the error
_RACES_A_RANK = 8


class Optimal(Method):
    name, steered_by, projects, falls_with_order, pilot = "optimal", "kernel", False, True, Irka
    # Its error can be far below IRKA's, and a descent is dear to repeat.
    first_accuracy = budget.NORM_ACCURACY

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._current: Ladder | None = None
        self._modal: ModalStarts | None = None
        self._settled: dict[int, DenseSystem] = {}

    def _error(self, model: DenseSystem) -> float:
        try:
            error = self.problem.figures(model).error
        except NumericalError:
            return np.inf
        return np.inf if error is None else error

    def _baseline(self, order: int, rival: float) -> Outcome:
        """Algorithm 1; for a structure, a modal truncation if that is better."""
        found, surrogate = [self._by_irka(order, rival)], self.problem.surrogate
        if surrogate.route_taken == "modal" and order < surrogate.kernel().system.n:
            if self._modal is None or self._modal.kernel is not surrogate.kernel():
                self._modal = ModalStarts(surrogate.kernel())
            most = self.problem.request.harmonics
            found += [Outcome(x if most is None else x.truncated(most)) for x in self._modal.of_order(order)]
        return min(found, key=lambda outcome: self._error(outcome.model))

    def _by_irka(self, order: int, rival: float) -> Outcome:
        irka, rough = self.problem.method(Irka), self.problem.balancing().truncation(order)
        if not irka.known(order) and self._error(rough) > _FAR_BEHIND * rival:
            return Outcome(rough)
        if self.problem.request.tolerance:  # most orders of a search are tried and left
            return irka_on_surrogate(self.problem.balancing(), order, as_start=True)
        return irka.on_surrogate(order)

    def _ladder(self) -> Ladder:
        surrogate = self.problem.surrogate
        if self._current is None or self._current.optimiser.kernel is not surrogate.kernel():
            limits = self.problem.request.harmonics, surrogate.noise, surrogate.has_separate_lift
            optimiser = Optimiser(surrogate.kernel(), self._error, *limits)
            self._current = Ladder(
                optimiser, lambda k: optimiser.starts(k, partial(self._baseline, k)), self._settled
            )
        return self._current

    def build(self, order: int, goal: float = 0.0) -> Outcome:
        while self.problem.system.comm.size > 1 and self._descend_together(order, goal):
            pass
        return self.problem.on_root(lambda: self._ladder().best(order, goal).outcome)

    def _descend_together(self, order: int, goal: float) -> bool:
        """Share among the ranks the descents that this order and the next ones need. Return whether there were any.

        No result depends on it: a descent that turns out not to be needed is not looked at.
        """
        problem, comm, races = self.problem, self.problem.system.comm, {}

        def enter() -> bool:
            ladder, orders = self._ladder(), [order]
            if not ladder.wanted(orders, goal, 1):
                return False
            for later in [each for each in self.expected if each > order][: _RACES_A_RANK * comm.size]:
                if problem.surrogate.distance > budget.STEERING * ladder.starts(later).best.error:
                    break  # from here on, the surrogate will have changed
                orders.append(later)
            for each in sorted(ladder.wanted(orders, goal, comm.size), reverse=True):
                if entrants := ladder.optimiser.entrants(starts := ladder.starts(each), goal):
                    races[each] = starts, entrants
            return bool(races)

        def conclude() -> None:
            ladder = self._ladder()
            for (each, field), end in zip(races.items(), ends, strict=True):
                ladder.adopt(each, goal, ladder.optimiser.winner(*field, *end))

        if not problem.on_root(enter):
            return False
        with problem.surrogate.stages("reduction"):
            ends = shared_out(
                comm, partial(race, goal=goal), [list(entrants) for _, entrants in races.values()]
            )
        problem.on_root(conclude)
        return True

    def orders_for(self, error: float) -> tuple[int, int]:
        most, kernel = super().orders_for(error)[1], self.problem.surrogate.kernel
        return self.problem.on_root(
            lambda: (self._ladder().optimiser.order_for(error), max(most, kernel().system.n))
        )

    def polished(self, order: int, allowed: float) -> list[Outcome]:
        def polish() -> Outcome:
            ladder = self._ladder()
            return ladder.optimiser.polish(ladder.best(order, allowed), allowed).outcome

        return [self.problem.on_root(polish)]

    def settle(self, order: int, model: DenseSystem) -> None:
        self._settled[order] = model

    def reported(self, outcome: Outcome) -> dict[str, Any]:
        return {"gradient_norm": outcome.gradient, "error_history": list(outcome.history)}
