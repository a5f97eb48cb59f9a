"""The harmonic pencil of a small constant matrix, with blocks as in `hill.py`."""

from __future__ import annotations

import numpy as np

from ltp_hpc.linalg.layout import Array, Layout
from ltp_hpc.linalg.schur import Schur
from ltp_hpc.linalg.solvers.hill import derivative
from ltp_hpc.linalg.solvers.pencil import RTOL, Pencil


class DenseHarmonicPencil(Pencil):
    """The harmonic pencil of a small constant Q, on one rank. Its harmonics do not couple."""

    def __init__(self, schur: Schur, omega: float, harmonics: int) -> None:
        self.schur, self.layout = schur, Layout.serial(len(schur.Q) * (2 * harmonics + 1))
        self.rates = omega * np.arange(harmonics + 1)
        self._derivative = derivative(omega, 2 * harmonics + 1)

    def apply_A(self, block: Array, transposed: bool = False) -> Array:
        X = block.T.reshape(block.shape[1], -1, len(self.schur.Q))
        Q, D = (self.schur.Q.T, self._derivative.T) if transposed else (self.schur.Q, self._derivative)
        return np.array([(function @ Q.T - D @ function).ravel() for function in X]).T

    def apply_E(self, block: Array, transposed: bool = False) -> Array:
        return block

    def solve(self, shift: complex, rhs: Array, transposed: bool = False, rtol: float = RTOL) -> Array:
        """For a real right-hand side, and not transposed: take the dual system for that."""
        n, width = len(self.schur.Q), rhs.shape[1]
        X = rhs.T.reshape(width, -1, n)
        upper = np.concatenate([X[:, :1], X[:, 1::2] + 1j * X[:, 2::2]], axis=1).reshape(-1, n).T

        def resolvent(s: complex) -> Array:
            return self.schur.resolvent(np.tile(s + 1j * self.rates, width), upper).T.reshape(width, -1, n)

        positive = resolvent(shift)
        negative = (resolvent(shift.conjugate()) if shift.imag else positive).conj()
        Y = np.empty(X.shape, complex)
        Y[:, 0], Y[:, 1::2] = positive[:, 0], (positive + negative)[:, 1:] / 2
        Y[:, 2::2] = (positive - negative)[:, 1:] / 2j
        return (Y if shift.imag else Y.real).reshape(width, -1).T
