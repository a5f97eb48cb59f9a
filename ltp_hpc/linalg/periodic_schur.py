"""Eigenvalues and invariant subspaces of a long product of matrices, without forming the product.

Orthogonal iteration, with one QR factorisation for each factor, separates eigenvalues of very different
modulus in a sweep or two. It stops there: the product of a diagonal block whose eigenvalues are of similar
modulus loses nothing by being formed, and LAPACK does the rest. Where the moduli leave no gap, Rayleigh-Ritz
steps on windows of the spectrum supply the convergence that the iteration lacks.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import scipy.linalg as la

from ltp_hpc.errors import NumericalError
from ltp_hpc.linalg.layout import Array

# Widths are differences of log |eigenvalue|.
_CLUSTER_WIDTH = 6.0
_WINDOW_WIDTH = 20.0
# The coupling that may be dropped after each sweep. It rises late, for subspaces that rounding keeps moving.
_TOLERANCES = np.concatenate([np.full(8, 1e-13), np.geomspace(1e-13, 1e-6, 22)])
_CLOSURE = 1e-10  # by which a subspace from a product may miss itself after a period
_SPARE, _SWEEPS = 6, 5  # columns beyond those wanted, and periods, of an iteration for the leading ones
_TINY = np.finfo(float).tiny


@dataclass(frozen=True, eq=False)
class PeriodicSchur:
    """Orthogonal U_j = bases[j] for which every U_(j+1)ᵀ factors[j] U_j is block upper triangular; U_K = U_0.

    `clusters` are the diagonal blocks, by falling modulus, and `logarithms[cluster]` belong to each.
    """

    bases: Array
    clusters: list[slice]
    logarithms: Array


def product_logarithms(factors: Sequence[Array], count: int | None = None) -> Array:
    """The logarithms of the eigenvalues of factors[-1] @ ... @ factors[0], largest real part first.

    The factors are real and square. Imaginary parts are in (-π, π]. With `count`, later ones may be left out.
    """
    logarithms = periodic_schur(factors, count).logarithms
    return rightmost_first(logarithms[~np.isnan(logarithms)])


def separated_logarithms(factors: Callable[[], Iterable[Array]], n: int, count: int) -> Array | None:
    """At least the first `count` of `product_logarithms`, if a wide gap follows soon after them; else None.

    It needs one factor at a time, and only its product with a few columns.
    """
    start = la.qr(np.random.default_rng(0).standard_normal((n, min(count + _SPARE, n))), mode="economic")[0]
    for _ in range(_SWEEPS):
        basis, triangles = start, []
        for factor in factors():
            basis, triangle = np.linalg.qr(factor @ basis)
            triangles.append(triangle)
        for k in range(count, start.shape[1] + 1):
            turn = start[:, :k].T @ basis[:, :k]
            if la.norm(basis[:, :k] - start[:, :k] @ turn) <= _CLOSURE:
                blocks = np.array(triangles)[:, :k, :k]
                blocks[-1] = turn @ blocks[-1]
                return product_logarithms(blocks, count)
        with np.errstate(divide="ignore", invalid="ignore"):
            growths = np.log(np.abs([triangle.diagonal() for triangle in triangles])).sum(axis=0)
            if not growths[count - 1] - growths[-1] > -np.log(_CLOSURE) / _SWEEPS:
                return None
        start = basis
    return None


def leading_logarithms(factors: Array, count: int) -> Array:
    """At least the first `count` of `product_logarithms`, and those of like modulus, at far less cost.

    The product gives its largest eigenvalues. Their subspace is followed through the factors, which checks it, and
    taken out of each, so that the next product has the next ones.
    """
    deflated, found = np.array(factors), np.zeros(0, complex)
    while len(found) < count:
        product, scale = scaled_product(deflated)
        if not np.isfinite(product).all():
            return product_logarithms(factors, count)
        form, vectors = la.schur(product)
        values = la.eigvals(form)
        logarithms = rightmost_first(_log_moduli(values) + scale + 1j * _angles(values))
        logarithms = logarithms[logarithms.real >= logarithms[0].real - _CLUSTER_WIDTH]
        form, vectors = _sorted_schur(form, vectors, width := min(len(logarithms), count - len(found)))
        start = basis = vectors[:, : width + bool(width < len(form) and form[width, width - 1])]
        for j, factor in enumerate(deflated):
            image = np.linalg.qr(factor @ basis)[0]
            basis = start if j == len(deflated) - 1 else image
            factor -= basis @ (basis.T @ factor)
        if not la.norm(image - start @ (start.T @ image)) <= _CLOSURE:
            return product_logarithms(factors, count)
        found = np.concatenate([found, logarithms])
    return found


def rightmost_first(values: Array) -> Array:
    return values[np.lexsort((-values.imag, -values.real))]


def scaled_product(factors: Array) -> tuple[Array, float]:
    """M and s with factors[-1] @ ... @ factors[0] = exp(s) M, where the largest entry of M is 1."""
    scale = 0.0
    while True:
        sizes = np.maximum(np.abs(factors).max(axis=(1, 2), keepdims=True), _TINY)
        factors, scale = factors / sizes, scale + np.log(sizes).sum()
        if len(factors) == 1:
            return factors[0], scale
        paired = len(factors) // 2 * 2
        factors = np.concatenate([factors[1:paired:2] @ factors[:paired:2], factors[paired:]])


def periodic_schur(factors: Sequence[Array], count: int | None = None) -> PeriodicSchur:
    """The periodic Schur form of real square factors, as far as clusters of similar modulus.

    With `count`, a block that lies wholly beyond so many eigenvalues may stay unsplit, with NaN for its logarithms.
    """
    stack = np.ascontiguousarray(factors, dtype=float)
    if not np.isfinite(stack).all():
        raise NumericalError("a factor of the matrix product holds NaN or infinity")
    n = stack.shape[1]
    bases, logarithms, edges = np.empty_like(stack), np.full(n, np.nan, complex), [n]
    # A start in general position makes the iteration sort the eigenvalues, whatever the factors' structure.
    pending = [(0, stack, la.qr(np.random.default_rng(0).standard_normal((n, n)))[0])]
    for sweep, tolerance in enumerate(_TOLERANCES):
        blocks, pending = pending, []
        while blocks:
            first, block, start = blocks.pop()
            rotations, triangles, closure = _sweep(block, start)
            columns = bases[:, :, first : first + len(start)]
            columns[:] = columns @ rotations if sweep else rotations
            for part in _decoupled_parts(closure, tolerance):
                R, Z = triangles[:, part, part], closure[part, part]
                found = _narrow_logarithms(R, Z)
                if found is None and first + part.start >= (count or n):
                    edges.append(first + part.start)
                elif found is None:
                    start = Z @ _ritz_rotation(R, Z, offset=sweep % 2 / 2)
                    R[-1] = Z @ R[-1]
                    pending.append((first + part.start, R, start))
                else:
                    logarithms[first + part.start : first + part.stop] = found
                    edges.append(first + part.start)
        if not pending:
            return PeriodicSchur(
                bases, _clusters(np.fmax(logarithms.real, -np.inf), sorted(edges)), logarithms
            )
    raise NumericalError(
        f"the periodic Schur form did not converge in {len(_TOLERANCES)} sweeps: "
        "some eigenvalues of the product are too sensitive for double precision"
    )


def _sweep(factors: Array, start: Array) -> tuple[Array, Array, Array]:
    """U_j and triangular R_j with factors[j] U_j = U_(j+1) R_j from U_0 = start, and the closure U_0ᵀ U_K."""
    bases, triangles = np.empty(factors.shape), np.empty(factors.shape)
    basis, workspace = start, 64 * len(start)
    for j, factor in enumerate(factors):
        bases[j] = basis
        # LAPACK directly, as a wrapper's overhead is most of the cost of a small factor.
        triangles[j], reflectors, *_ = la.lapack.dgeqrf(factor @ basis, workspace)
        basis = la.lapack.dorgqr(triangles[j], reflectors, workspace)[0]
    triangles *= np.tri(len(start)).T
    return bases, triangles, start.T @ basis


def _decoupled_parts(closure: Array, tolerance: float) -> list[slice]:
    """The diagonal blocks of the finest block triangular form that `closure` has, to `tolerance`."""
    n = len(closure)
    lowest_row = np.where(np.abs(closure) > tolerance, np.arange(n)[:, None], 0).max(axis=0)
    ends = np.flatnonzero(np.maximum.accumulate(lowest_row) <= np.arange(n)) + 1
    return [slice(*pair) for pair in pairwise([0, *ends])]


def _log_moduli(values: Array) -> Array:
    return np.log(np.maximum(np.abs(values), _TINY))


def _growths(triangles: Array) -> Array:
    """The logarithms of the diagonal of the product, which tend to those of the eigenvalues' moduli."""
    return _log_moduli(triangles.diagonal(axis1=1, axis2=2)).sum(axis=0)


def _narrow_logarithms(triangles: Array, closure: Array) -> Array | None:
    """The logarithms of a block's eigenvalues, if their moduli are close enough to take from its product."""
    growths = _growths(triangles)
    if np.ptp(growths) > 2 * _WINDOW_WIDTH:
        return None
    product, scale = scaled_product(triangles)
    if not product.any():
        return np.full(len(closure), -np.inf + 0j)
    values = la.eigvals(product @ closure)
    moduli = _log_moduli(values) + scale
    keeps_determinant = np.isclose(moduli.sum(), growths.sum(), rtol=1e-12, atol=1e-6)
    if np.ptp(moduli) > _CLUSTER_WIDTH or not keeps_determinant:
        return None
    return moduli + 1j * _angles(values)


def _angles(values: Array) -> Array:
    angles = np.angle(values)
    return np.where(angles < 1e-12 - np.pi, np.pi, angles)


def _ritz_rotation(triangles: Array, closure: Array, offset: float) -> Array:
    """A rotation that sorts each window of the spectrum. `offset` moves their edges, which stay poor."""
    growths = np.minimum.accumulate(_growths(triangles))
    if growths[0] - growths[-1] < _WINDOW_WIDTH:
        offset = 0.0
    windows = np.floor((growths[0] - growths) / _WINDOW_WIDTH + offset)
    rotation = np.eye(len(closure))
    for first, last in pairwise([0, *np.flatnonzero(np.diff(windows)) + 1, len(closure)]):
        if last - first > 1:
            window = slice(first, last)
            product, _ = scaled_product(triangles[:, window, window])
            form, vectors = la.schur(product @ closure[window, window])
            rotation[window, window] = _sorted_schur(form, vectors, last)[1]
    return rotation


def _sorted_schur(form: Array, vectors: Array, leading: int) -> tuple[Array, Array]:
    """A real Schur form with so many eigenvalues first, by falling modulus, but for swaps that LAPACK declines."""
    for place in range(min(leading, len(form) - 1)):
        if place and form[place, place - 1]:
            continue  # the second row of a complex pair
        pairs = np.abs(form.diagonal(1) * form.diagonal(-1))
        squares = form.diagonal() ** 2 + np.append(pairs, 0) + np.append(0, pairs)
        largest = place + squares[place:].argmax()
        form, vectors, _ = la.lapack.dtrexc(form, vectors, largest + 1, place + 1)
    return form, vectors


def _clusters(moduli: Array, edges: list[int]) -> list[slice]:
    """Join the blocks between `edges`, and cut them again at the widest gaps until each cluster is narrow."""
    first, last = edges[0], edges[-1]
    moduli = np.maximum(moduli, -np.finfo(float).max / 4)  # a singular product has -inf
    if len(edges) == 2 or np.ptp(moduli[first:last]) <= _CLUSTER_WIDTH:
        return [slice(first, last)]
    gaps = np.array([moduli[first:edge].min() - moduli[edge:last].max() for edge in edges[1:-1]])
    # Of the gaps that are wide enough, the most central keeps the recursion shallow.
    wide = np.flatnonzero(gaps >= min(gaps.max(), 1.0))
    cut = 1 + wide[np.abs(wide - len(gaps) // 2).argmin()]
    return _clusters(moduli, edges[: cut + 1]) + _clusters(moduli, edges[cut:])
