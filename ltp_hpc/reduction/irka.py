"""The paper's Algorithm 1 as a method: on the surrogate, or with all its shifted solves at full order."""

from __future__ import annotations

from ltp_hpc.analysis.h2.balancing import Balancing
from ltp_hpc.analysis.surrogate import budget
from ltp_hpc.errors import InputError
from ltp_hpc.linalg.parallel import shared_out
from ltp_hpc.linalg.solvers.pencil import RTOL
from ltp_hpc.reduction.bt import BalancedTruncation
from ltp_hpc.reduction.irka_iteration import SparseSide, irka, irka_on_surrogate
from ltp_hpc.reduction.method import Method, Outcome
from ltp_hpc.reduction.problem import Problem, Request
from ltp_hpc.systems.operators import mean_pencil
from ltp_hpc.systems.system import LTPSystem, as_sparse

_MOST_FULL_ITERATIONS = 200
# From this order on, a search leaves IRKA once it stalls, unless it is then within this factor of the goal.
_DEAR_ORDER, _NEAR_MISS = 50, 1.03


class Irka(Method):
    name = "irka"

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._found: dict[int, tuple[Balancing, Outcome]] = {}

    def known(self, order: int) -> Outcome | None:
        """On rank 0: the result for the present surrogate, unless it is short, as the rank may have grown."""
        balancing, outcome = self._found.get(order, (None, None))
        fresh = outcome and balancing is self.problem.balancing() and outcome.model.n == order
        return outcome if fresh else None

    def on_surrogate(self, order: int) -> Outcome:
        if not self.known(order):
            self._found[order] = (balancing := self.problem.balancing()), irka_on_surrogate(balancing, order)
        return self._found[order][1]

    def build(self, order: int, goal: float = 0.0) -> Outcome:
        if goal and order >= _DEAR_ORDER and not self.problem.surrogate.has_separate_lift:
            rough = self.problem.on_root(
                lambda: irka_on_surrogate(self.problem.balancing(), order, as_start=True)
            )
            error = self.problem.measure(rough.model, with_bounds=False).error
            if error is not None and not goal < error < _NEAR_MISS * goal:
                return rough
        if self.problem.system.comm.size > 1 and len(self.expected) > 1:
            self._work_ahead(order)
        return self.problem.on_root(self.on_surrogate, order)

    def polished(self, order: int, allowed: float) -> list[Outcome]:
        return [self.build(order)] if order >= _DEAR_ORDER else []

    def _work_ahead(self, order: int) -> None:
        """Share among the ranks this order, and the later ones for which the surrogate should be fine enough."""
        problem = self.problem

        def tasks() -> list[tuple[Balancing, int]]:
            balancing, least = problem.balancing(), problem.surrogate.distance / budget.STEERING
            later = [each for each in self.expected if each > order and balancing.error_at(each) > least]
            return [] if self.known(order) else [(balancing, each) for each in (*reversed(later), order)]

        dealt: list[tuple[Balancing, int]] = []
        problem.on_root(lambda: dealt.extend(tasks()))
        with problem.surrogate.stages("reduction"):
            outcomes = shared_out(problem.system.comm, lambda task: irka_on_surrogate(*task), dealt)
        for (balancing, each), outcome in zip(dealt, outcomes, strict=True):
            self._found[each] = balancing, outcome


class FullOrderIrka(Method):
    name, pilot = "irka", BalancedTruncation

    @staticmethod
    def refusal() -> InputError:
        return InputError("full-order iteration is for the method irka, on a model with a constant A")

    @classmethod
    def check(cls, system: LTPSystem, request: Request) -> None:
        super().check(system, request)
        if system.A.harmonics:
            raise cls.refusal()

    def build(self, order: int, goal: float = 0.0) -> Outcome:
        surrogate, request = self.problem.surrogate, self.problem.request
        start = self.problem.method(BalancedTruncation).build(order)
        if not start.model.B.coefficients.any():
            return start
        data = as_sparse(surrogate.system)
        with (
            surrogate.stages("reduction"),
            mean_pencil(data, request.solver, 1, surrogate.statistics) as pencil,
        ):
            sides = SparseSide(data.B, request.harmonics), SparseSide(data.Ct, request.harmonics)
            return irka(
                pencil, *sides, start.model, 1e-13 if pencil.plan.direct else RTOL, _MOST_FULL_ITERATIONS
            )
