"""Proper orthogonal decomposition: Galerkin projection onto what one simulation visits most."""

from __future__ import annotations

import numbers
from typing import Any

import numpy as np

from ltp_hpc.analysis.flows import Flow, with_flow
from ltp_hpc.analysis.multipliers import orthonormal_in_order
from ltp_hpc.analysis.simulation import sampled_input
from ltp_hpc.analysis.stepping import Drive, march
from ltp_hpc.errors import InputError, NumericalError
from ltp_hpc.linalg.layout import Array
from ltp_hpc.linalg.parallel import on_root
from ltp_hpc.reduction.low_rank import LowRankFactor
from ltp_hpc.systems.dense import DenseSystem
from ltp_hpc.systems.system import LTPSystem

_CUTOFF = 1e-13
_LARGEST_RANK = 400


def check_order(order: Any) -> None:
    if isinstance(order, bool) or not isinstance(order, numbers.Integral) or order < 1:
        raise InputError(f"the order must be a positive whole number, not {order!r}")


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
        self.singular_values, self._basis, self._projected, self._mass = with_flow(
            system, solver, _train, drive
        )

    @property
    def rank(self) -> int:
        """The largest order that the training input supports. Larger ones are cut to it."""
        return len(self.singular_values)

    def basis(self, order: int) -> Array:
        """The leading orthonormal vectors: this rank's rows of a distributed system, all of a small one."""
        check_order(order)
        return self._basis[:, :order]

    def model(self, order: int) -> DenseSystem:
        """The Galerkin model with E divided out, on every rank. Nothing makes it stable."""
        check_order(order)
        return on_root(self._comm, self._truncated, min(order, self.rank))

    def _truncated(self, order: int) -> DenseSystem:
        mass, leading = self._mass[:order, :order], np.eye(self.rank, order)
        if np.linalg.svd(mass, compute_uv=False)[-1] <= 1e-14 * np.abs(self._mass).max():
            raise NumericalError(f"E is singular on the POD basis of order {order}: try another order")
        return self._projected.projected(leading, leading @ np.linalg.inv(mass).T)


def _train(flow: Flow, drive: Drive) -> tuple[Array, Array, DenseSystem, Array]:
    layout, snapshots = flow.layout, LowRankFactor(flow.layout, _CUTOFF, _LARGEST_RANK)
    for _, states in march(flow, drive):
        snapshots.add(states)
    factor, values = snapshots.compressed()
    if not len(values):
        raise InputError("the training input leaves the model at rest, so POD has no basis: choose another")
    basis = orthonormal_in_order(layout, factor / values)
    return values, basis, flow.projected(basis), layout.inner(basis, flow.apply_E(basis))
