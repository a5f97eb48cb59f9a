"""Small dense matrix equations, all through one Schur form."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy.linalg as la

from ltp_hpc.errors import NumericalError
from ltp_hpc.linalg.layout import Array, upper_factor

AXIS_MARGIN = 8 * np.finfo(float).eps  # times the spectral radius: nearer than this, the side is rounding
_MODAL_CONDITION = 1e3
_BLOCK = 40  # LAPACK's triangular routines are unblocked, so larger problems are split for BLAS 3


def narrowed(block: Array) -> Array:
    """A block with the same Gram matrix, block blockᴴ, and no more columns than rows."""
    return upper_factor(block.T).T if block.shape[1] > len(block) > 0 else block


def svd(matrix: Array) -> tuple[Array, Array, Array]:
    try:
        return np.linalg.svd(matrix, full_matrices=False)
    except la.LinAlgError:  # the fast driver fails on rare graded matrices
        return la.svd(matrix, full_matrices=False, lapack_driver="gesvd")


def least_squares(matrix: Array, rhs: Array, cutoff: float | None = None) -> Array:
    """The solution of least norm, without singular values below `cutoff` times the largest."""
    try:
        return np.linalg.lstsq(matrix, rhs, rcond=cutoff)[0]
    except la.LinAlgError:  # the fast driver fails on rare clusters of singular values
        return la.lstsq(matrix, rhs, cutoff, lapack_driver="gelss")[0]


def pseudo_inverse(matrix: Array) -> Array:
    return least_squares(matrix, np.eye(len(matrix)), 1e-15)


def spectral_part(Q: Array, count: int, rank: Callable[[Array], Array]) -> tuple[Array, Array]:
    """V and W with Wᵀ V = I that span the right and left subspaces of the `count` eigenvalues of least `rank`.

    V is orthonormal. A pair is never split, so there may be one more.
    """
    form, vectors = la.schur(Q)
    pairs = np.sqrt(np.abs(form.diagonal(1) * form.diagonal(-1)))
    ranks = rank(form.diagonal() + 1j * (np.append(pairs, 0) + np.append(0, pairs)))
    chosen = np.isin(np.arange(len(Q)), np.argsort(ranks, kind="stable")[:count])
    form, vectors, _, _, k, _, _, failed = la.lapack.dtrsen(chosen, form, vectors, job="N")
    if k == len(Q):
        return vectors, vectors
    coupling, scale, close = la.lapack.dtrsyl(form[:k, :k], form[k:, k:], form[:k, k:], isgn=-1)
    if failed or close:
        raise NumericalError("some modes are too close to the others to be split from them")
    return vectors[:, :k], vectors[:, :k] + vectors[:, k:] @ coupling.T / scale


def triangular_sylvester(S: Array, T: Array, F: Array, shift: complex = 0.0) -> Array:
    """X with (S + shift) X + X Tᴴ = F, for complex upper triangular S and T (recursive Bartels-Stewart)."""
    rows, columns = F.shape
    if max(rows, columns) <= _BLOCK:
        X, scale, info = la.lapack.ztrsyl(S + shift * np.eye(rows), T, F, tranb="C")
        if info:
            raise NumericalError("a Lyapunov equation is singular to rounding: a pole is too near the axis")
        return X / scale
    if rows >= columns:
        k = rows // 2
        low = triangular_sylvester(S[k:, k:], T, F[k:], shift)
        return np.vstack([triangular_sylvester(S[:k, :k], T, F[:k] - S[:k, k:] @ low, shift), low])
    k = columns // 2
    right = triangular_sylvester(S, T[k:, k:], F[:, k:], shift)
    return np.hstack(
        [triangular_sylvester(S, T[:k, :k], F[:, :k] - right @ T[:k, k:].conj().T, shift), right]
    )


def shifted_back_substitution(T: Array, shifts: Array, F: Array) -> Array:
    """Column j of the result is (shifts[j] - T)⁻¹ F[:, j], for upper triangular T."""
    X = np.array(F, dtype=complex, order="C")
    for stop in range(len(T), 0, -_BLOCK // 2):
        start = max(stop - _BLOCK // 2, 0)
        X[start:stop] += T[start:stop, stop:] @ X[stop:]
        for i in range(stop - 1, start - 1, -1):
            X[i] = (X[i] + T[i, i + 1 : stop] @ X[i + 1 : stop]) / (shifts - T[i, i])
    return X


def _hammarling(T: Array, B: Array) -> Array:
    """Upper triangular L with T L Lᴴ + L Lᴴ Tᴴ + B Bᴴ = 0 (Hammarling, 1982)."""
    n = len(T)
    poles, rates = T.diagonal(), np.sqrt(-2 * T.diagonal().real)
    coupled = np.triu(T, 1).any(axis=1) | np.triu(T, 1).any(axis=0)
    free = int(coupled.argmax()) if coupled.any() else n  # leading states that are modes already
    # In packed storage every leading block of T is a prefix, so no step copies one.
    packed = T[free:, free:].T[np.tril_indices(n - free)]
    diagonal = np.cumsum(np.arange(1, n - free + 1)) - 1
    B, L = np.array(B, dtype=complex, order="C"), np.zeros((n, n), complex, order="F")
    for k in range(n - 1, -1, -1):
        size = la.blas.dznrm2(B[k])
        if size < 1e-280:
            continue
        direction = B[k] * (rates[k] / size)
        L[k, k] = size / rates[k]
        if k:
            sums, loads = poles[:k] + poles[k].conj(), -(B[:k] @ direction.conj()) - T[:k, k] * L[k, k]
            L[: min(free, k), k] = loads[:free] / sums[:free]
            if k > free:
                packed[diagonal[: k - free]] = sums[free:]
                L[free:k, k] = la.blas.ztpsv(k - free, packed, loads[free:])
            la.blas.zgeru(-1.0, direction, L[:k, k], a=B[:k].T, overwrite_a=True)
    return L


class Schur:
    """Q = U T Uᴴ, with T complex and upper triangular, for a real Q."""

    def __init__(self, Q: Array, form: tuple[Array, Array] | None = None) -> None:
        self.Q = Q
        self.T, self.U = form or la.rsf2csf(*la.schur(Q))

    @cached_property
    def transposed(self) -> Schur:
        """The form of Qᵀ, which costs only a reordering."""
        return Schur(self.Q.T, (self.T.T[::-1, ::-1].copy(), self.U.conj()[:, ::-1].copy()))

    @property
    def eigenvalues(self) -> Array:
        return self.T.diagonal()

    @cached_property
    def eigenvectors(self) -> Array | None:
        """In the order of the eigenvalues; None unless they are far from parallel."""
        values, vectors = la.eig(self.T)
        apart = np.array_equal(values, self.eigenvalues) and np.linalg.cond(vectors) < _MODAL_CONDITION
        return self.U @ vectors if apart else None

    @property
    def rightmost(self) -> complex:
        return complex(self.eigenvalues[self.eigenvalues.real.argmax()])

    def joined(self, other: Schur) -> Schur:
        """The form of blockdiag(Q, other.Q)."""
        T, U = la.block_diag(self.T, other.T), la.block_diag(self.U, other.U)
        return Schur(la.block_diag(self.Q, other.Q), (T, U))

    def shifted(self, rate: float) -> Schur:
        """The form of Q + rate·I."""
        identity = rate * np.eye(len(self.Q))
        return Schur(self.Q + identity, (self.T + identity, self.U))

    @cached_property
    def _is_diagonal(self) -> bool:
        return np.count_nonzero(self.T) == np.count_nonzero(self.eigenvalues)

    def shifted_solve(self, shift: complex, F: Array) -> Array:
        """(shift - T)⁻¹ F."""
        if self._is_diagonal:
            return (F.T / (shift - self.eigenvalues)).T
        shifted = -self.T
        shifted[np.diag_indices_from(shifted)] += shift
        return la.solve_triangular(shifted, F, check_finite=False)

    def resolvent(self, shifts: Array, F: Array) -> Array:
        """Column j of the result is (shifts[j] - Q)⁻¹ F[:, j]."""
        return self.U @ shifted_back_substitution(self.T, shifts, self.U.conj().T @ F)

    def triangular_factor(self, B: Array) -> Array:
        """Uᴴ times the `complex_factor`."""
        return _hammarling(self.T, (narrowed(B).conj().T @ self.U).conj().T)

    def complex_factor(self, B: Array) -> Array:
        """L with L Lᴴ the Gramian of (Q, B). Unlike the Gramian, it keeps what is below √ε."""
        return self.U @ self.triangular_factor(B)

    def factor(self, B: Array) -> Array:
        """A real square L with L Lᵀ the Gramian of (Q, B)."""
        L = self.complex_factor(B)
        return narrowed(np.hstack([L.real, L.imag]))
