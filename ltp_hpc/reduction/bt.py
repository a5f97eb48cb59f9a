"""Balanced truncation of the lift."""

from __future__ import annotations

from typing import Any

from ltp_hpc.reduction.method import Method, Outcome


class BalancedTruncation(Method):
    name = "bt"

    def build(self, order: int, goal: float = 0.0) -> Outcome:
        return Outcome(self.problem.on_root(lambda: self.problem.balancing().truncation(order)))

    def reported(self, outcome: Outcome) -> dict[str, Any]:
        balancing = self.problem.balancing
        values = self.problem.on_root(lambda: balancing().hankel_singular_values[: max(balancing().rank, 1)])
        return {"hankel_singular_values": values.tolist()}
