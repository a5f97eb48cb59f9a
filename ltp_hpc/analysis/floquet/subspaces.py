"""The right and left Floquet vectors of the leading exponents of a large A(t), from its period map."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy.linalg as la

from ltp_hpc.analysis.floquet.multipliers import DominantSubspace
from ltp_hpc.analysis.floquet.period_map import CLOSURE, ExponentSearch, exponent_uncertainties
from ltp_hpc.analysis.floquet.rate_bounds import NumericalRange
from ltp_hpc.analysis.floquet.steps import without_rounding
from ltp_hpc.analysis.floquet.vectors import floquet_vectors
from ltp_hpc.analysis.simulation.dynamics import SparseDynamics
from ltp_hpc.errors import NumericalError
from ltp_hpc.linalg.layout import Array, Layout
from ltp_hpc.linalg.parallel import on_root
from ltp_hpc.linalg.periodic_schur import periodic_schur
from ltp_hpc.linalg.petsc import Resource, transposed_rows
from ltp_hpc.systems.deflation import Deflation
from ltp_hpc.systems.periodic import PeriodicMatrix
from ltp_hpc.systems.sparse import SparseSystem

_FEWEST_STEPS, _MOST_DOUBLINGS = 32, 5
MOST_MODES = 48
_SAFETY, _ROUNDING = 10.0, 100 * np.finfo(float).eps
_RESOLVED = 1e-8  # the share of a vector in its highest harmonics, and the ripple of Λ beside the rates


def _adjoint(system: SparseSystem) -> SparseSystem:
    """With A(-t)ᵀ and Eᵀ. Its ports mean nothing."""
    layout, A = system.layout, system.A
    parts = [
        (-1 if term < 0 else 1) * transposed_rows(X, layout)
        for term, X in zip(A.basis.terms, A.parts, strict=True)
    ]
    E = None if system.E is None else transposed_rows(system.E, layout)
    return replace(system, A=replace(A, parts=tuple(parts)), E=E)


def _compressed(bases: list[Array], layout: Layout) -> tuple[Array, Array]:
    """One orthonormal basis, and the coordinates in it of each of these."""
    common = layout.orthonormal(np.hstack(bases), 1e-12)
    return common, np.array([layout.inner(common, basis) for basis in bases])


def _small_vectors(
    system: SparseSystem, factors: Array, right: Array, left: Array, projections: list[Array], rate: float
) -> tuple[PeriodicMatrix, PeriodicMatrix, Array, float] | None:
    """V and W in their common bases, Λ and its uncertainty; or None if the steps do not resolve them."""
    assert system.period is not None
    steps, (E, *parts) = len(factors), projections
    turns = floquet_vectors(factors, periodic_schur(factors), right)
    times = np.arange(len(turns))
    V, W = right[times % steps] @ turns, left[-times % steps]
    W = W @ np.linalg.inv(V.swapaxes(1, 2) @ E.T @ W)
    series = [PeriodicMatrix.from_samples(X, system.period * len(turns) / steps) for X in (V, W)]
    A = np.tensordot([system.A.basis.weights(2 * np.pi * j / steps) for j in times], parts, axes=1)
    kept = W.swapaxes(1, 2) @ (A @ V - E @ series[0].derivative().samples(len(V)))
    tails = [np.sqrt(X.energies()[-len(V) // 8 :].sum() / X.energies().sum()) for X in series]
    ripple = float(np.abs(kept - kept.mean(axis=0)).max())
    if max(tails) > _RESOLVED or ripple > 100 * _RESOLVED * rate:
        return None
    return without_rounding(series[0], 1e-11), without_rounding(series[1], 1e-11), kept.mean(axis=0), ripple


def leading_vectors(
    system: SparseSystem, solver: str, wanted: Callable[[Array, Array], int], count: int = 2
) -> tuple[Deflation, float] | None:
    """The vectors, which may have the doubled period, and the uncertainty of their exponents. Collective.

    `wanted` says how many to take of the leading exponents, given their uncertainties. If it takes all, it gets more.
    """
    layout, period = system.layout, system.period
    assert period is not None
    with Resource() as scope:
        sides = [scope.own(SparseDynamics(each, solver)) for each in (system, _adjoint(system))]
        bounds = NumericalRange(system)
        while True:
            search = ExponentSearch(sides[0], bounds, count)
            exponents = search.exponents(1e-8)
            if (taken := wanted(exponents, exponent_uncertainties(exponents, period, 1e-8))) < count:
                break
            if (count := 2 * count) > MOST_MODES:
                raise NumericalError(f"more than {count // 2} modes are too many for the period map")
        if not taken:
            return None
        shift, steps = exponents[[0, taken - 1]].real.mean(), max(search.steps, _FEWEST_STEPS)
        searches = [(ExponentSearch(each, bounds, taken), DominantSubspace(layout, taken)) for each in sides]
        rate = system.omega + np.abs(exponents[:taken]).max()
        for _ in range(_MOST_DOUBLINGS):
            (forward, factors), (backward, _) = (
                each.orbit(subspace, steps, shift) for each, subspace in searches
            )
            (right, into), (left, out_of) = _compressed(forward, layout), _compressed(backward, layout)
            projections = [layout.inner(left, apply(right)) for apply in (sides[0].apply_E, *sides[0].terms)]
            try:
                found = on_root(layout.comm, _small_vectors, system, factors, into, out_of, projections, rate)
            except la.LinAlgError as error:
                raise NumericalError(
                    "the Floquet vectors are too ill-conditioned for double precision"
                ) from error
            if found:
                V, W, kept, ripple = found
                vectors = Deflation.of(right @ V, left @ W, kept, rate, system.E, layout)
                # A subspace that closes on itself can still hold much of a mode with nearly its multipliers.
                gap = np.abs(np.expm1(period * (exponents[taken:, None] - exponents[:taken]))).min()
                # And the rounding of these modes' rates shifts the slowest of the rest.
                shifted = _ROUNDING * rate / (abs(exponents[taken].real) or _ROUNDING * rate)
                return replace(
                    vectors, doubt=min(_SAFETY * CLOSURE / (gap or CLOSURE) + shifted, 1.0)
                ), ripple
            steps *= 2
    raise NumericalError(f"{steps // 2} steps a period do not resolve the Floquet vectors")
