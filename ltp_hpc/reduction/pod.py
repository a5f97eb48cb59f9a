"""Proper orthogonal decomposition: Galerkin projection onto what one simulation visits most."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from ltp_hpc.analysis.floquet.multipliers import orthonormal_in_order
from ltp_hpc.analysis.simulation.dynamics import Dynamics, with_dynamics
from ltp_hpc.analysis.simulation.stepping import Drive, march
from ltp_hpc.analysis.simulation.time_response import sampled_input
from ltp_hpc.errors import InputError, NumericalError, check_whole
from ltp_hpc.linalg.layout import Array
from ltp_hpc.linalg.parallel import on_root
from ltp_hpc.reduction.bases import projection_bases
from ltp_hpc.reduction.low_rank import LowRankFactor
from ltp_hpc.reduction.method import Method, Outcome
from ltp_hpc.reduction.problem import Request
from ltp_hpc.systems.dense import DenseSystem
from ltp_hpc.systems.system import LTPSystem, wrap

_CUTOFF = 1e-13
_LARGEST_RANK = 400


class Pod:
    """The POD of the states at every step of one simulation, whose arguments are those of `simulate`.

    `singular_values` are those of the matrix of these states, in the Euclidean norm. Calls are collective.
    """

    def __init__(
        self,
        system: LTPSystem,
        input: Any = "step",
        *,
        until: float | None = None,
        step: float | None = None,
        scheme: str | None = None,
        solver: str = "auto",
    ) -> None:
        self._comm = system.comm
        drive = sampled_input(system, input, until, step, scheme)
        self.singular_values, self._basis, self._projected, self._mass = with_dynamics(
            system, solver, _train, drive
        )

    @property
    def rank(self) -> int:
        """The largest order that the training input supports. Larger ones are cut to it."""
        return len(self.singular_values)

    def basis(self, order: int) -> Array:
        """The leading orthonormal vectors: this rank's rows of a distributed system, all of a small one."""
        check_whole(order, "the order")
        return self._basis[:, :order]

    def model(self, order: int) -> DenseSystem:
        """The Galerkin model with E divided out, on every rank. Nothing makes it stable."""
        check_whole(order, "the order")
        return on_root(self._comm, self._truncated, min(order, self.rank))

    def _truncated(self, order: int) -> DenseSystem:
        mass, leading = self._mass[:order, :order], np.eye(self.rank, order)
        if np.linalg.svd(mass, compute_uv=False)[-1] <= 1e-14 * np.abs(self._mass).max():
            raise NumericalError(f"E is singular on the POD basis of order {order}: try another order")
        return self._projected.projected(leading, leading @ np.linalg.inv(mass).T)


def _train(dynamics: Dynamics, drive: Drive) -> tuple[Array, Array, DenseSystem, Array]:
    layout, snapshots = dynamics.layout, LowRankFactor(dynamics.layout, _CUTOFF, _LARGEST_RANK)
    for states in march(dynamics, drive):
        snapshots.add(states)
    factor, values = snapshots.compressed()
    if not len(values):
        raise InputError("the training input leaves the model at rest, so POD has no basis: choose another")
    basis = orthonormal_in_order(layout, factor / values)
    return values, basis, dynamics.projected(basis), layout.inner(basis, dynamics.apply_E(basis))


class ProperOrthogonal(Method):
    name, steered_by = "pod", None

    @classmethod
    def check(cls, system: LTPSystem, request: Request) -> None:
        super().check(system, request)
        if request.order is None:
            raise InputError("pod needs an order: a tolerance serves optimal, irka and bt")

    @cached_property
    def _pod(self) -> Pod:
        system, surrogate, request = self.problem.system, self.problem.surrogate, self.problem.request
        if system.A.harmonics and not surrogate.run:  # as in the paper, POD sees the Floquet form
            system = wrap(surrogate.apply(lambda kernel: kernel.system), system.comm)
        with surrogate.stages("snapshots"):
            return Pod(system, solver=request.solver, **request.timing)

    def build(self, order: int, goal: float = 0.0) -> Outcome:
        model, harmonics = self._pod.model(order), self.problem.request.harmonics
        return Outcome(model if harmonics is None else model.truncated(harmonics))

    def bases(self, model: DenseSystem) -> tuple[Array, Array]:
        problem, basis = self.problem, self._pod.basis(model.n)
        return projection_bases(
            problem.system, model, problem.request.solver, problem.surrogate.statistics, basis
        )
