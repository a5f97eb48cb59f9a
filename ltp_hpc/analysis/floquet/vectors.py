"""The Floquet transform on a grid: periodic P_j and one F with factors[j] P_j = P_(j+1) F.

Each cluster of the periodic Schur form is made constant by a root of its own monodromy matrix. The coupling
between clusters is then made constant too, but not zero: to remove it would take the eigenvectors of F, which
may be ill-conditioned where P is not.
"""

from __future__ import annotations

import numpy as np
import scipy.linalg as la

from ltp_hpc.analysis.floquet.branches import smoothest_root
from ltp_hpc.linalg.layout import Array
from ltp_hpc.linalg.periodic_schur import PeriodicSchur, scaled_product
from ltp_hpc.linalg.schur import Schur, triangular_sylvester

_LARGEST_GAP = 1e-5  # rounding error that no finer grid would remove


def floquet_vectors(factors: Array, schur: PeriodicSchur, frames: Array | None = None) -> Array:
    """The P_j, with a mean P_jᵀ P_j of I: one for each factor, or two if the period has to be doubled.

    If the factors act on coordinates in orthonormal `frames`, it is frames[j] P_j that is made smooth.
    Raises LinAlgError where rounding error overwhelms them.
    """
    bases = schur.bases
    triangles = np.empty_like(factors)
    for j, factor in enumerate(factors):
        triangles[j] = bases[(j + 1) % len(bases)].T @ factor @ bases[j]
    fixed = bases if frames is None else frames @ bases
    parts = [_cluster_form(triangles[:, c, c], fixed[:, :, c]) for c in schur.clusters]
    count = max(len(vectors) for vectors, _ in parts)
    parts = [(np.tile(vectors, (count // len(vectors), 1, 1)), root) for vectors, root in parts]
    vectors = _repeating_product(bases, _joined_form(triangles, parts)[0])
    return _orthonormalised(vectors)[0]


def _repeating_product(repeating: Array, other: Array) -> Array:
    """repeating[j mod K] @ other[j]."""
    product = repeating @ other.reshape(-1, len(repeating), *other.shape[1:])
    return product.reshape(-1, *product.shape[2:])


def _orthonormalised(vectors: Array) -> tuple[Array, Array]:
    """vectors[j] R⁻¹ with a mean Gram matrix of I, and the triangular R."""
    tall = vectors.reshape(-1, vectors.shape[2])
    R = la.cholesky(tall.T @ tall / len(vectors))
    return (tall @ la.solve_triangular(R, np.eye(len(R)))).reshape(vectors.shape), R


def _cluster_form(factors: Array, bases: Array) -> tuple[Array, Array]:
    """P_j and F for one diagonal block, whose coordinates at time j are the columns of bases[j]."""
    count, size, _ = factors.shape
    rate = np.exp(scaled_product(factors)[1] / count)
    factors = factors / rate
    solutions = np.empty((count + 1, size, size))
    solutions[0] = np.eye(size)
    for j, factor in enumerate(factors):
        solutions[j + 1] = factor @ solutions[j]
    root, reflection = smoothest_root(solutions[-1], bases @ solutions[:-1])
    vectors, inverse = solutions[:-1], la.inv(root)
    for j, factor in enumerate(factors[:-1]):
        vectors[j + 1] = factor @ vectors[j] @ inverse
    closure = factors[-1] @ vectors[-1] @ inverse
    if not la.norm(closure - (vectors[0] if reflection is None else reflection)) <= _LARGEST_GAP * la.norm(
        closure
    ):
        raise la.LinAlgError("the Floquet vectors do not close after a period")
    if reflection is not None:
        vectors = np.concatenate([vectors, vectors @ reflection])
    vectors, R = _orthonormalised(vectors)
    return vectors, rate * R @ root @ la.solve_triangular(R, np.eye(size))


def _joined_form(factors: Array, parts: list[tuple[Array, Array]]) -> tuple[Array, Array]:
    """P_j and F for block triangular factors, from those of their diagonal blocks."""
    if len(parts) == 1:
        return parts[0]
    half = len(parts) // 2
    cut = sum(len(root) for _, root in parts[:half])
    slow, slow_root = _joined_form(factors[:, :cut, :cut], parts[:half])
    fast, fast_root = _joined_form(factors[:, cut:, cut:], parts[half:])
    coupling = np.linalg.solve(np.roll(slow, -1, axis=0), _repeating_product(factors[:, :cut, cut:], fast))
    vectors = np.zeros((len(slow), *factors.shape[1:]))
    vectors[:, :cut, :cut], vectors[:, cut:, cut:] = slow, fast
    vectors[:, :cut, cut:] = slow @ _periodic_sylvester(slow_root, fast_root, coupling)
    root = la.block_diag(slow_root, fast_root)
    root[:cut, cut:] = coupling.mean(axis=0)
    return vectors, root


def _periodic_sylvester(left: Array, right: Array, coupling: Array) -> Array:
    """The X_j of zero mean with X_(j+1) right - left X_j = coupling[j] less its mean, by harmonics."""
    rows, columns, count = Schur(-left), Schur(right.T), len(coupling)
    harmonics = rows.U.conj().T @ np.ascontiguousarray(np.fft.rfft(coupling, axis=0)) @ columns.U
    harmonics[0] = 0
    for k in range(1, len(harmonics)):
        harmonics[k] = triangular_sylvester(rows.T, np.exp(-2j * np.pi * k / count) * columns.T, harmonics[k])
    return np.ascontiguousarray(np.fft.irfft(rows.U @ harmonics @ columns.U.conj().T, count, axis=0))
