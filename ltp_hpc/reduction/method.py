"""What a reduction method is. A new one derives from `Method`, and gets a line in `methods.py`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from ltp_hpc.analysis.surrogate import budget
from ltp_hpc.errors import InputError
from ltp_hpc.linalg.layout import Array
from ltp_hpc.reduction.bases import projection_bases
from ltp_hpc.reduction.problem import Problem, Request
from ltp_hpc.reduction.report import Result
from ltp_hpc.systems.dense import DenseSystem
from ltp_hpc.systems.system import LTPSystem


@dataclass(frozen=True)
class Outcome:
    """`history` is the relative error of each accepted iterate, where the method minimises that."""

    model: DenseSystem
    iterations: int = 0
    converged: bool = True
    gradient: float | None = None
    history: tuple[float, ...] = ()


class Method:
    """One instance serves all orders of a problem. Every call is collective; only `build` must be written."""

    name: str
    steered_by: str | None = "lift"  # the part of the surrogate that it builds on: "lift", "kernel" or none
    projects = True  # on constant bases
    falls_with_order = False  # whether its error never rises with the order
    first_accuracy = budget.COARSEST
    pilot: type[Method] | None = None  # a cheap method that shows how fine the surrogate must be
    # A method with no H2 error needs no surrogate, and gives its whole result from this.
    on_its_own: Callable[[LTPSystem, Request], Result] | None = None

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.expected: list[int] = []  # the orders of a sweep, on which idle ranks may work ahead

    @classmethod
    def check(cls, system: LTPSystem, request: Request) -> None:
        """Refuse, before any work, what the method cannot do."""
        if request.order is not None and request.tolerance is not None:
            raise InputError("give an order or a tolerance, not both")
        if request.with_field and request.order == 1:
            raise InputError(
                "a model with a field needs an order of at least 2: the outputs have states of their own"
            )
        if request.with_field and (
            getattr(system.data, "pairs", None) or getattr(system.data, "algebraic", 0)
        ):
            raise InputError(
                "a field needs a first-order model with an invertible E: make the places that matter outputs instead"
            )
        if cls.on_its_own and (request.with_field or request.periods or system.background):
            raise InputError(
                f"{cls.name} takes no field, range of periods or temperatures: use another method"
            )
        if request.bases and (not cls.projects or system.A.harmonics):
            raise InputError("only irka, bt and pod project on constant bases, and only if A is constant")

    def build(self, order: int, goal: float = 0.0) -> Outcome:
        """A model of at most this order. The work may stop once the error is within `goal`."""
        raise NotImplementedError

    def orders_for(self, error: float) -> tuple[int, int]:
        """An order likely to reach this absolute error, and the highest that can help."""
        balancing = self.problem.balancing
        return self.problem.on_root(lambda: (balancing().order_for(error), max(balancing().rank, 1)))

    def polished(self, order: int, allowed: float) -> list[Outcome]:
        """Models to prefer to the one that `build` stopped at the goal `allowed`, if their errors too are within it."""
        return []

    def bases(self, model: DenseSystem) -> tuple[Array, Array]:
        problem = self.problem
        return projection_bases(problem.system, model, problem.request.solver, problem.surrogate.statistics)

    def settle(self, order: int, model: DenseSystem) -> None:
        """Told of the final model of each order, from the lowest up."""

    def reported(self, outcome: Outcome) -> dict[str, Any]:
        """The keys that it adds to the report."""
        return {}
