"""Solves with sE - A for a structure, by a factorisation of K + sD + s²M, which is half the size and symmetric."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from ltp_hpc.linalg.layout import Array, Layout, Matrix
from ltp_hpc.linalg.petsc import Operator, Resource, diagonal_of


def halved(layout: Layout) -> Layout:
    return Layout(layout.comm, tuple(offset // 2 for offset in layout.offsets))


class PairedFactor(Resource):
    """The states are q₁, q₁', q₂, ... `factor(rows, layout, definite)` factors the smaller matrix."""

    def __init__(
        self,
        A: Matrix,
        E: Matrix,
        shift: complex,
        layout: Layout,
        factor: Callable[[Matrix, Layout, bool], Any],
    ) -> None:
        super().__init__()
        layout, (K, D, M) = (
            halved(layout),
            (sp.csr_matrix(X) for X in (-A[1::2][:, ::2], -A[1::2][:, 1::2], E[1::2][:, 1::2])),
        )
        self._shift, self._rates = shift, shift * diagonal_of(E[::2][:, ::2], layout)[:, None]
        rows = sp.csr_matrix(K + shift * (D + shift * M))
        with Resource() as scope:
            symmetric = not shift.imag and scope.own(Operator(rows, layout)).is_symmetric()
        self._factor = self.own(factor(rows, layout, symmetric))
        self._D, self._M = self.own(Operator(D, layout)), self.own(Operator(M, layout))
        self.name, self.ksp_type = self._factor.name, self._factor.ksp_type

    def _damped(self, block: Array, transposed: bool) -> Array:
        return self._D(block, transposed) + self._shift * self._M(block, transposed)

    def solve(self, rhs: Array, transposed: bool) -> Array:
        first, second = rhs[::2], rhs[1::2]
        solution = np.empty(rhs.shape, np.result_type(rhs, self._shift), order="F")
        if transposed:
            solution[1::2] = found = self._factor.solve(first + self._rates * second, True)
            solution[::2] = self._damped(found, True) - second
        else:
            solution[::2] = found = self._factor.solve(second + self._damped(first, False), False)
            solution[1::2] = self._rates * found - first
        return solution
