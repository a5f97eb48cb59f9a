"""The Gram matrix G = Rᴴ R of the terms of c. It is block Toeplitz, with `blocks[d]` on the diagonal d - reach.

Arrays over the terms are [harmonic, mode, column].
"""

from __future__ import annotations

import numpy as np
import scipy.linalg as la
from numpy.lib.stride_tricks import as_strided, sliding_window_view

from ltp_hpc.linalg.layout import Array
from ltp_hpc.systems.periodic import centred

_RIDGE = 1e-14  # keeps the Cholesky factor real where poles nearly coincide


class Toeplitz:
    """For `count` harmonics."""

    def __init__(self, blocks: Array, count: int) -> None:
        self._reach = len(blocks) // 2
        upper = blocks[self._reach :][:count]
        r, width = upper.shape[1], len(upper) * upper.shape[1]
        band, column = np.zeros((r, width), complex), np.concatenate(upper[::-1])
        for j in range(r):
            band[j, r - 1 - j :] = column[: width - (r - 1 - j), j]
        band[:, -1] = band[:, -1].real * (1 + _RIDGE)
        # With one block, harmonics do not couple, and one factor serves them all.
        band = np.tile(band, (count if self._reach else 1, 1)).T
        self._factor = la.cholesky_banded(band, overwrite_ab=True, check_finite=False)

    def solve(self, rhs: Array) -> tuple[Array, float]:
        """G⁻¹ rhs, and its inner product with rhs."""
        turned = rhs if self._reach else rhs.swapaxes(0, 1)
        half = la.lapack.ztbtrs(self._factor, turned.reshape(self._factor.shape[1], -1), trans="C")[0]
        solution = la.lapack.ztbtrs(self._factor, half)[0].reshape(turned.shape)
        return solution if self._reach else solution.swapaxes(0, 1), np.vdot(half, half).real

    def lagged(self, c: Array) -> Array:
        """[d, mode, output, k]: the harmonic k + d - reach of c."""
        return sliding_window_view(centred(c, len(c) // 2 + self._reach), len(c), axis=0)

    def explained(self, c: Array, filters: Array) -> Array:
        """Σ Fᴴ G⁻¹ F over the outputs, where the column (j, m) of F is Σ_d lagged(c)[d, j] filters[j, d, :, m]."""
        r, lags, _, width = filters.shape
        if not self._reach:
            half = self._forward(filters[:, 0].swapaxes(0, 1).reshape(r, -1))
            return (
                half.conj().T @ half * np.kron(np.einsum("kio,kjo->ij", c.conj(), c), np.ones((width, width)))
            )
        upper = np.zeros((r * width, r * width), complex, order="F")
        for lagged in self.lagged(c).transpose(2, 1, 3, 0):
            cross = np.ascontiguousarray(lagged) @ filters.reshape(r, lags, -1)
            half = self._forward(cross.reshape(r, -1, width).swapaxes(0, 1).reshape(-1, r * width))
            upper = la.blas.zherk(1.0, half.T, 1.0, upper, overwrite_c=True)
        return upper.conj() + np.triu(upper, 1).T

    def _forward(self, F: Array) -> Array:
        """R⁻ᴴ F, in place and by square blocks, as LAPACK's banded solver takes a column at a time."""
        band = self._factor
        (rows, n), F = band.shape, np.ascontiguousarray(F)
        size = max(rows - 1, 1)
        # Within the band this is R, and outside it other entries, which the products do not read.
        R = as_strided(band.ravel(order="F")[rows - 1 :], (n, n), (band.itemsize, (rows - 1) * band.itemsize))
        for start in range(0, n, size):
            now, last = slice(start, start + size), slice(start - size, start)
            if start and rows > 1:
                F[now] -= np.tril(R[last, now]).conj().T @ F[last]
            F[now] = la.blas.ztrsm(1.0, R[now, now].conj(), F[now].T, side=1).T
        return F
