"""Balanced truncation of a small system's lift, by the square-root method."""

from __future__ import annotations

import numpy as np

from ltp_hpc.analysis.h2.schur_system import SchurSystem
from ltp_hpc.linalg.adi.cascade import rows_needed
from ltp_hpc.linalg.layout import Array
from ltp_hpc.linalg.schur import AXIS_MARGIN, narrowed, svd
from ltp_hpc.systems.dense import DenseSystem

_RANK_TOLERANCE = 1e-14


def are_stable(poles: Array) -> bool:
    return bool(poles.real.max() < -2 * AXIS_MARGIN * np.abs(poles).max())


class Balancing:
    """The balanced coordinates of a small system. States that add under `noise` to its norm do not count."""

    def __init__(self, reference: SchurSystem) -> None:
        self.reference, self.noise = reference, 0.0
        system, schur = reference.system, reference.schur
        B, Ct = narrowed(system.B.lift()), narrowed(system.C.T.lift())
        reachable, observable = schur.factor(B), schur.transposed.factor(Ct)
        left, self.hankel_singular_values, right = svd(observable.T @ reachable)
        values = self.hankel_singular_values
        count = int(np.count_nonzero(values > _RANK_TOLERANCE * values[0]))
        self._V = reachable @ right[:count].T / np.sqrt(values[:count])
        self._W = observable @ left[:, :count] / np.sqrt(values[:count])
        # The squared norm is the sum of these squared rows, so their tail estimates a truncation's error.
        self._shares = np.sqrt(values[:count, None]) * (self._W.T @ B)
        self.norm = float(np.linalg.norm(self._shares))

    @property
    def rank(self) -> int:
        return len(self._shares) and self.order_for(max(self.noise, 1e-13 * self.norm))

    def order_for(self, error: float) -> int:
        """About the order at which the lifted error falls to `error`."""
        return rows_needed(self._shares, error)

    def error_at(self, order: int) -> float:
        return float(np.linalg.norm(self._shares[order:]))

    def truncation(self, order: int) -> DenseSystem:
        """The model of this order, or of the numerical rank if that is lower."""
        system = self.reference.system
        # In exact arithmetic every truncation is stable, unless it splits equal singular values.
        for r in range(min(order, self.rank), 0, -1):
            V, W = self._V[:, :r], self._W[:, :r]
            model = system.projected(V, np.linalg.solve(W.T @ V, W.T).T)
            if np.isfinite(model.Q).all() and are_stable(np.linalg.eigvals(model.Q)):
                return model
        return DenseSystem.zero(system.inputs, system.outputs, system.period)
