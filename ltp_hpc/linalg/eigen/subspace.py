"""The right and left invariant subspaces of some eigenvalues near a point, by inverse iteration on blocks.

A block finds all copies of a repeated eigenvalue, and all of a Jordan block, where a Krylov space finds one.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from ltp_hpc.errors import ON_THE_AXIS, NumericalError
from ltp_hpc.interrupts import stop_if_signalled
from ltp_hpc.linalg.eigen.eigenpair import weighed
from ltp_hpc.linalg.layout import Array, Layout
from ltp_hpc.linalg.parallel import on_root
from ltp_hpc.linalg.schur import spectral_part
from ltp_hpc.linalg.solvers.pencil import SparsePencil
from ltp_hpc.linalg.solvers.rates import Rates
from ltp_hpc.progress import advance

_SPARE, _MOST_SWEEPS = 2, 40
_SETTLED = 1e-3  # the move of a vector in one sweep
_OFFSET = 1e-2  # of the shift from the point, beside the farthest Ritz value: about what a sweep leaves
_ROUGHEST = 1e-6  # the last move of a subspace that rounding keeps from settling


class Subspaces(NamedTuple):
    """This rank's rows of V and W, with A V = E V `small` and Wᵀ E V = I. `doubt` is that of the eigenvalues."""

    V: Array
    W: Array
    small: Array
    doubt: float


def _moves(block: Array, basis: Array, layout: Layout) -> Array:
    """The share of each column that lies outside an orthonormal basis."""
    ones = np.ones(layout.local)
    return np.sqrt(
        layout.squares(block - basis @ layout.inner(basis, block), ones) / layout.squares(block, ones)
    )


def _distances(chosen: Array, values: Array) -> Array:
    return np.abs(values[:, None] - chosen).min(axis=1)


def _ritz(A: Array, E: Array) -> tuple[Array, Array, Array, Array]:
    values, left, right = la.eig(small := np.linalg.solve(E, A), left=True)
    return small, values, right, np.linalg.solve(E.T, left.conj())


def nearby_subspaces(
    pencil: SparsePencil, near: complex, choose: Callable[[Array, Array], Array], tolerance: float = 1e-12
) -> Subspaces:
    """`choose` marks the wanted among Ritz values, given their uncertainties. Collective."""
    layout, rates, comm = pencil.layout, Rates.of(pencil), pencil.layout.comm
    X = Y = np.zeros((layout.local, 0))
    offset, spare = 1e-3 * abs(near) + ON_THE_AXIS * rates.radius, _SPARE * (2 if near.imag else 1)
    width, last, moves = 2 * spare, None, [np.inf, np.inf]

    def swept(block: Array, transposed: bool) -> Array:
        block = np.hstack([block, layout.random(width - block.shape[1], seed=20 + width)])
        # With a complex shift, the real part serves both it and its conjugate.
        image = pencil.solve(
            near + offset, pencil.apply_E(block, transposed), transposed, tolerance / 10
        ).real
        return layout.orthonormal(image, 1e-15)

    try:
        for sweep in range(_MOST_SWEEPS):
            stop_if_signalled(comm)
            advance("mode shapes", min(sweep / 8, 1), f"near {near:.4g}", comm)
            width, before = min(width, layout.n), X
            X = swept(X, False)
            Y = X if pencil.symmetric else swept(Y, True)
            X, Y = (Z[:, : min(X.shape[1], Y.shape[1])] for Z in (X, Y))
            masses = layout.inner(Y, pencil.apply_E(X))
            small, values, right, left = on_root(comm, _ritz, layout.inner(Y, pencil.apply_A(X)), masses)
            settled, doubts = _moves(X @ right, before, layout) <= _SETTLED, np.zeros(len(values))
            for j in np.flatnonzero(settled):
                doubts[j] = sum(weighed(pencil, X @ right[:, [j]], Y @ left[:, [j]])[1:])
            doubts = np.fmin(10 * doubts, ON_THE_AXIS * rates.radius)  # what splits a Jordan block
            gaps = np.abs(values.real + 1j * np.abs(values.imag) - near)
            chosen, spread = choose(values, doubts) & settled, gaps.max()
            # One that is nearly as far as the others would converge slowly, and is left to a search of its own.
            chosen &= gaps <= max(spread / 5, 2 * (gaps + doubts)[chosen].min(initial=np.inf))
            if not spread / 10 < offset / _OFFSET < 5 * spread:
                offset = max(_OFFSET * spread, rates.origin)
            if chosen.sum() > X.shape[1] - spare and X.shape[1] == width < layout.n:
                width, last = 2 * width, None
            elif chosen.any():
                rank = partial(_distances, values[chosen])
                into, out_of = on_root(comm, spectral_part, small, int(chosen.sum()), rank)
                found = X @ into, Y @ on_root(comm, np.linalg.solve, masses.T, out_of)
                moved = np.inf
                if last and last[0].shape == found[0].shape:
                    moved = max(_moves(*pair, layout).max() for pair in zip(found, last, strict=True))
                if moved <= tolerance or moves[-2] / 2 < moved <= max(_ROUGHEST, tolerance):
                    return Subspaces(*found, out_of.T @ small @ into, float(doubts[chosen].max()))
                moves.append(moved)
                last = [layout.orthonormal(Z, 1e-15) for Z in found]
    except la.LinAlgError as error:
        raise NumericalError(f"the modes near {near:.6g} are too sensitive to be found") from error
    finally:
        pencil.release()
    raise NumericalError(f"the modes near {near:.6g} did not converge in {_MOST_SWEEPS} sweeps")
