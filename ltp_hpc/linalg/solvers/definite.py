"""Proofs that a sparse symmetric matrix is positive definite. Each finds a positive diagonal matrix below it."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from ltp_hpc.linalg.layout import Array, Layout, Matrix
from ltp_hpc.linalg.parallel import collectively
from ltp_hpc.linalg.petsc import SolveFailure, diagonal_of, row_sizes
from ltp_hpc.linalg.solvers.ksp import ROUNDING
from ltp_hpc.linalg.solvers.pencil import SparsePencil
from ltp_hpc.linalg.solvers.planning import plan_solves

_ROUNDS = 4
_POWER_STEPS = 12


def dominance(rows: Matrix, layout: Layout) -> Array:
    """The diagonal less the sizes of the other entries, which is always below a symmetric matrix."""
    diagonal = diagonal_of(rows, layout)
    return diagonal + np.abs(diagonal) - row_sizes(rows)


def below_by_vector(product: Array, vector: Array, diagonal: Array, layout: Layout) -> Array | None:
    """diag(N v / v), given N v for a symmetric N with no positive entry off its `diagonal`; None unless positive.

    N less that has the positive null vector v, so it is semidefinite (Perron and Frobenius).
    """
    with np.errstate(all="ignore"):
        below = product / vector - ROUNDING * diagonal
    return None if layout.any(not ((vector > 0) & (below > 0) & np.isfinite(below)).all()) else below


def below_by_solves(pencil: SparsePencil, load: Array) -> Array | None:
    """The same for N = -A with v = N⁻¹ load, so that the result is largest where the positive `load` is."""
    layout, diagonal = pencil.layout, -diagonal_of(pencil.rows, pencil.layout)
    if layout.sum(dominance(-pencil.rows, layout).sum() - ROUNDING * diagonal.sum() / 4) <= 0:
        return None
    vector, product, below = np.zeros(layout.local), np.zeros(layout.local), None
    try:
        with pencil.tentatively():
            for _ in range(_ROUNDS):
                lack = load - product
                # Every row must be right, also the one with the least load.
                rtol = -layout.max(-load.min(initial=np.inf)) / layout.norm(lack)
                vector += pencil.solve(0.0, lack[:, None], rtol=np.clip(rtol, 1e-8, 1e-3))[:, 0]
                product = -pencil.apply_A(vector[:, None])[:, 0]
                below = below_by_vector(product, vector, diagonal, layout)
                if not layout.any((product < load / 2).any()):
                    break
    except SolveFailure:
        return None
    finally:
        pencil.release()
    return below


def below_by_factors(rows: Matrix, shape: Array, layout: Layout) -> Array | None:
    """About the largest multiple of the positive `shape` that a Cholesky factorisation shows to be below.

    None also where the matrix is too large for one rank to factor.
    """
    if layout.any((diagonal_of(rows, layout) <= 0).any()):
        return None
    if not plan_solves(-rows, layout, None, "auto", 1).affords_one_rank:
        return None
    whole, shape = layout.gather(sp.csr_matrix(rows)), layout.gather(shape)
    with collectively(layout.comm):
        below = None if whole is None else _below_whole(whole, shape)
    return layout.scatter(below) if layout.any(below is not None) else None


def _below_whole(matrix: Matrix, shape: Array) -> Array | None:
    if (factor := _cholesky(matrix)) is None:
        return None
    vector, largest = np.random.default_rng(0).uniform(0, 1, len(shape)), 1.0
    for _ in range(_POWER_STEPS):
        vector = factor.solve(shape * vector / np.sqrt(vector @ (shape * vector)))
        largest = np.sqrt(vector @ (shape * vector))
    diagonal = matrix.diagonal()
    held = np.where(row_sizes(matrix) < 1.01 * diagonal, diagonal, 0.0)  # such as penalty rows
    for share in (0.5, 0.05):
        below = share * np.maximum(shape / largest, held / 2)
        if _cholesky(matrix - sp.diags(below + ROUNDING * diagonal)) is not None:
            return below
    return None


def _cholesky(matrix: Matrix) -> splu | None:
    """Elimination with no pivoting, if all its pivots are positive."""
    try:
        factor = splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
    except RuntimeError:  # a zero pivot
        return None
    return factor if (factor.perm_r == factor.perm_c).all() and (factor.U.diagonal() > 0).all() else None
