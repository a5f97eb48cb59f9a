"""Dividing the mass matrix out of a small system, with an account of the rounding error that this leaves."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from ltp_hpc.errors import InputError
from ltp_hpc.linalg.layout import Array, Matrix, to_dense
from ltp_hpc.linalg.schur import svd
from ltp_hpc.systems.dense import DenseSystem
from ltp_hpc.systems.periodic import PeriodicMatrix

_EPSILON = np.finfo(float).eps
_WELL_CONDITIONED = 1e3
_WORTH_TURNING = 10.0  # by which other states must shrink the balanced A, as they lose its zeros


def singular_mass_error(detail: str = "") -> InputError:
    return InputError(
        f"the mass matrix is singular{detail}: change the states so that its null space is rows and columns of zeros"
    )


def _inverse(E: Array) -> tuple[Array, float]:
    """The inverse, and the condition once rows and columns are scaled."""
    rows, columns, *_, info = la.lapack.dgeequb(E)
    balanced = rows[:, None] * E * columns
    lu, pivots, singular = la.lapack.dgetrf(balanced)
    if info or singular or (reciprocal := la.lapack.dgecon(lu, la.norm(balanced, 1))[0]) < 1e-14:
        raise singular_mass_error()
    return columns[:, None] * la.lapack.dgetri(lu, pivots)[0] * rows, 1 / reciprocal


def eliminated(
    A: Sequence[Matrix], B: Matrix, Ct: Matrix, E: Matrix
) -> tuple[list[Matrix], Array, Matrix, Matrix, Array]:
    """The same for the dynamic states, and the rounding error of A. Only B and the mean of A act on the others."""
    rows, columns = (np.ravel(abs(E).sum(axis=axis)) > 0 for axis in (1, 0))
    inner, coupling, first = (
        splu(A[0][~rows][:, ~columns].tocsc()),
        A[0][rows][:, ~columns],
        A[0][~rows][:, columns],
    )
    followers = inner.solve(first.toarray())
    correction = inner.solve(first.toarray() - A[0][~rows][:, ~columns] @ followers)
    parts = [X[rows][:, columns] for X in A]
    noise = _EPSILON * (abs(parts[0]).toarray() + abs(coupling) @ np.abs(followers)) + np.abs(
        coupling @ correction
    )
    parts[0] = parts[0].toarray() - coupling @ (followers + correction)
    B = to_dense(B[rows]) - coupling @ inner.solve(to_dense(B[~rows]))
    return parts, B, Ct[columns], E[rows][:, columns], noise


def divided_by_mass(system: DenseSystem, E: Matrix, turn: bool) -> tuple[DenseSystem, Array | None]:
    """`system` holds A, B and C. With `turn`, the result may have other states z, and then T with x = T z."""
    inverse, condition = _inverse(E.toarray())
    spread = _EPSILON * (abs(E).T @ np.abs(inverse).T).T

    def divided(X: PeriodicMatrix) -> PeriodicMatrix:
        """With one correction, as a product with an inverse is not backward stable."""
        first = inverse @ X
        return first + inverse @ (X - PeriodicMatrix(np.array([E @ Y for Y in first.coefficients]), X.period))

    A, B = divided(system.A), divided(system.B)
    noise, loads = spread @ np.abs(A.coefficients).sum(axis=0), np.linalg.norm(B.lift(), axis=1)
    noise += np.abs(inverse) @ system.noise if np.ndim(system.noise) else 0.0
    plain = DenseSystem(A, B, system.C, noise, float(la.norm(spread @ loads) / (la.norm(loads) or 1.0)))
    if turn and condition > _WELL_CONDITIONED:
        turned, states = _in_singular_vectors(system, E)
        if _WORTH_TURNING * _size(turned) < _size(plain):
            return turned, states
    return plain, None


def _size(system: DenseSystem) -> float:
    return float(np.linalg.norm(system.with_scales(system.scales_for_A()).A.coefficients))


def _in_singular_vectors(system: DenseSystem, E: Matrix) -> tuple[DenseSystem, Array]:
    """With E = U Σ Vᵀ, for z = √Σ Vᵀ x. Where E comes from a skew basis, that makes E⁻¹A nearly normal again."""
    sizes = np.abs(E.diagonal())
    scales = sp.diags(sizes**-0.5 if sizes.all() else np.ones(len(sizes)))
    left, values, right = svd((scales @ E @ scales).toarray())
    equations, states = (scales @ (left / np.sqrt(values))).T, scales @ (right.T / np.sqrt(values))
    A, B, C = equations @ system.A @ states, equations @ system.B, system.C @ states

    def rounding(left: Array, entries: Array, right: Array) -> Array:
        return 2 * _EPSILON * np.sqrt(left**2 @ entries**2 @ right**2)

    # What the decomposition has missed of E, and what rounding hides of that.
    missed = np.abs(equations @ (E @ states) - np.eye(len(values))) + rounding(equations, E.toarray(), states)
    entries, old = (np.abs(X.coefficients).sum(axis=0) for X in (A, system.A))
    noise = missed @ entries + rounding(equations, old, states)
    loads = np.linalg.norm(B.lift(), axis=1)
    ports = la.norm(missed @ loads) / (la.norm(loads) or 1.0) + _EPSILON * np.sqrt(values[0] / values[-1])
    return DenseSystem(A, B, C, noise, float(ports)), states
