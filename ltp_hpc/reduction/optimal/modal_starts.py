"""Modal truncations, as starts: among sharp peaks, balancing keeps the highest, and not those with most energy."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ltp_hpc.analysis.h2.schur_system import SchurSystem
from ltp_hpc.linalg.layout import Array
from ltp_hpc.systems.dense import DenseSystem, direct_sum
from ltp_hpc.systems.periodic import PeriodicMatrix


class ModalStarts:
    def __init__(self, kernel: SchurSystem) -> None:
        self.kernel, system = kernel, kernel.system
        poles, vectors = np.linalg.eig(system.Q)
        poles, vectors = poles[poles.imag >= 0], vectors[:, poles.imag >= 0]
        # The real and the imaginary part of each vector in turn, where it has both.
        used = np.column_stack([np.ones(len(poles), bool), poles.imag > 0]).ravel()
        self._right = np.array(vectors, complex, order="C").view(float)[:, used]
        self._left, self._mode = np.linalg.pinv(self._right).T, np.repeat(np.arange(len(poles)), 2)[used]
        into, out_of = (
            np.bincount(self._mode, np.sum((X.T @ port.lift()) ** 2, axis=1))
            for X, port in ((self._left, system.B), (self._right, system.C.T))
        )
        self._rankings = np.argsort(into * out_of / poles.real), np.argsort(np.abs(poles))
        self._widths = np.bincount(self._mode)

    def of_order(self, order: int) -> Iterator[DenseSystem]:
        """The modes with most energy, and the lowest ones."""
        chosen = {tuple(sorted(x[np.cumsum(self._widths[x]) <= order])) for x in self._rankings}
        for modes in filter(None, sorted(chosen)):
            yield self._filled(np.isin(self._mode, modes), order)

    def _filled(self, states: Array, order: int) -> DenseSystem:
        """Where a pair does not fit, with one more state, which a descent can put to use."""
        model = self.kernel.system.projected(self._right[:, states], self._left[:, states])
        if model.n == min(order, self.kernel.system.n):
            return model
        unseen = PeriodicMatrix.constant(np.zeros((model.outputs, 1)), model.period)
        rate = np.linalg.norm(model.Q, 2)
        return direct_sum(
            [
                model,
                DenseSystem.with_constant(np.array([[-rate]]), (model.B.T @ np.ones((model.n, 1))).T, unseen),
            ]
        )
