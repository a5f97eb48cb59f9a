"""Shifted solves that are refined against the matrices as given, with residuals in extended precision.

Penalties, bad scaling and non-normality then cost nothing, or show in the size of the last correction.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.linalg import lapack
from scipy.sparse.csgraph import reverse_cuthill_mckee

from trials.model import dense

Solve = Callable[[np.ndarray], np.ndarray]


class Resolvent:
    """Solves (sE − A) x = b."""

    def __init__(self, A: sp.spmatrix, E: sp.spmatrix | None, axes: tuple | None = None) -> None:
        A = sp.csr_matrix(A)
        E = sp.identity(A.shape[0], format="csr") if E is None else sp.csr_matrix(E)
        self.A, self.E = A.astype(np.clongdouble), E.astype(np.clongdouble)
        self.sizes = [dense(abs(X).max(axis=1)).ravel() for X in (A, E)]
        self.schur = axes and [la.schur(axis, output="complex") for axis in axes]
        pattern = abs(A) + abs(E)
        self.order = reverse_cuthill_mckee(sp.csr_matrix(pattern + pattern.T), symmetric_mode=True)
        parts = [X[self.order][:, self.order].tocoo() for X in (A, E)]
        self.width = w = max(int(abs(X.row - X.col).max()) for X in parts)
        self.bands = np.zeros((2, 3 * w + 1, A.shape[0]))
        for band, X in zip(self.bands, parts, strict=True):
            band[2 * w + X.row - X.col, X.col] = X.data
        self.rows = self.order[
            np.clip(np.arange(-2 * w, w + 1)[:, None] + np.arange(A.shape[0]), 0, A.shape[0] - 1)
        ]

    def _banded(self, s: complex) -> Solve:
        weights, w = 1 / (self.sizes[0] + abs(s) * self.sizes[1]), self.width  # so that the pivots are fair
        lu, pivots, _ = lapack.zgbtrf((s * self.bands[1] - self.bands[0]) * weights[self.rows], w, w)

        def solve(b: np.ndarray) -> np.ndarray:
            x = np.empty(b.shape, complex)
            x[self.order] = lapack.zgbtrs(lu, w, w, (weights[:, None] * b)[self.order], pivots)[0]
            return x

        return solve

    def _separable(self, s: complex) -> Solve:
        (S, U), (T, V) = self.schur
        shifted = S - s * np.eye(len(S))

        def column(b: np.ndarray) -> np.ndarray:
            # The axes are real, so the transpose of the second is V T* V*.
            X, scale, _ = lapack.ztrsyl(shifted, T, -U.conj().T @ b.reshape(len(S), -1) @ V, tranb="C")
            return (U @ X @ V.conj().T).ravel() / scale

        return lambda b: np.column_stack([column(one) for one in b.T])

    def seen(self, s: complex, B: np.ndarray, C: np.ndarray, enough: float = 0.0) -> tuple[np.ndarray, float]:
        """C (sE − A)⁻¹ B, and the size of its last correction."""
        solve = self._separable(s) if self.schur else self._banded(s)
        first = solve(B.astype(complex))
        x, y = first.astype(np.clongdouble), C @ first
        for _ in range(4):
            step = solve((B + self.A @ x - s * (self.E @ x)).astype(complex))
            x, change = x + step, C @ step
            y, noise = y + change, float(np.linalg.norm(change))
            if noise <= max(1e-12 * np.linalg.norm(y), enough):
                break
        return y, noise
