"""A real logarithm of a monodromy matrix, on the branches that make the Floquet vectors smoothest.

An exponent λ + ikω goes with the Floquet vector p(t) exp(-ikωt), for any whole k. The k taken here puts the
centre of the vector's spectrum nearest to zero.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.linalg as la
from scipy.sparse.csgraph import connected_components

from ltp_hpc.errors import NumericalError
from ltp_hpc.linalg.layout import Array
from ltp_hpc.linalg.schur import least_squares, pseudo_inverse

# Distances are between the logarithms of multipliers.
_ALWAYS_TOGETHER = 3e-3
_ALWAYS_APART = 1.5
_LARGEST_PROJECTOR = 300.0
_LOGARITHM_TOLERANCE = 1e-10


def smoothest_root(monodromy: Array, solutions: Array) -> tuple[Array, Array | None]:
    """A real F with F^K = monodromy, for which solutions[j] F^-j, j < K, is as smooth in j as it can be.

    `solutions[j]` holds a solution at time jT/K in each column. Where negative multipliers have no real
    logarithm, F^K = monodromy Σ instead, for a reflection Σ that commutes with F. Returns F, and Σ or None.
    """
    count, groups = len(solutions), _invariant_groups(monodromy)
    basis = np.hstack([vectors for vectors, _ in groups])
    solutions = solutions @ basis
    roots: list[Array] = []
    signs: list[Array] = []
    for _, block in groups:
        logarithm, sign = _group_logarithm(block, solutions[:, :, len(signs) : len(signs) + len(block)])
        roots.append(la.expm(logarithm / count))
        signs += [sign] * len(block)
    inverse = la.inv(basis)
    return basis @ la.block_diag(*roots) @ inverse, (basis * signs) @ inverse if min(signs) < 0 else None


def powers(matrix: Array, count: int) -> Array:
    """matrix^j for j < count."""
    result = np.eye(len(matrix))[None]
    while len(result) < count:
        result = np.concatenate([result, result @ (result[-1] @ matrix)])
    return result[:count]


def _invariant_groups(matrix: Array) -> list[tuple[Array, Array]]:
    """Orthonormal V and blocks with matrix V = V block, for the smallest groups that separate safely."""
    form, vectors = la.schur(matrix)
    pairs = np.sqrt(np.abs(form.diagonal(1) * form.diagonal(-1)))
    upper = np.log(form.diagonal() + 1j * (np.append(pairs, 0) + np.append(0, pairs)))  # conjugates coincide
    distances = np.abs(upper[:, None] - upper)
    labels = connected_components(distances < _ALWAYS_TOGETHER, directed=False)[1]
    groups: dict[int, Any] = {}
    pending = set(labels)
    while pending:
        label = pending.pop()
        inside = labels == label
        size = inside.sum()
        ordered, basis, *_, separation, _, failed = la.lapack.dtrsen(
            inside, form, vectors, job="E", lwork=len(form) ** 2
        )
        reach = np.where(inside, np.inf, distances[inside].min(axis=0))
        if failed or (separation * _LARGEST_PROJECTOR < 1 and reach.min() < _ALWAYS_APART):
            nearest = labels[reach.argmin()]
            labels[inside] = nearest
            pending.add(nearest)
            groups.pop(label, None)
        else:
            groups[label] = basis[:, :size].copy(), ordered[:size, :size].copy()
    return list(groups.values())


def _group_logarithm(block: Array, solutions: Array) -> tuple[Array, int]:
    """A real L, and the sign s, with exp(L) = s block. The sign is 1 wherever that can be."""
    if len(block) == 1:
        return np.log(np.abs(block)), int(np.sign(block[0, 0]))
    angles = np.abs(np.angle(la.eigvals(block)))
    sign = 1 if angles.min() + angles.max() <= np.pi else -1
    principal = _real_logarithm(sign * block)
    count = len(solutions)
    vectors = solutions @ powers(la.expm(-principal / count), count)
    following = np.concatenate([vectors[1:], sign * vectors[:1]])
    gram, lagged = (np.tensordot(vectors, other, axes=([0, 1], [0, 1])) for other in (vectors, following))
    for modes, turns in _centred_modes(block, gram, lagged):
        # Over a period, a mode must turn by an even multiple of π, or by an odd one to make up for the sign.
        cycles = np.abs(turns) * count / (2 * np.pi)
        whole = np.round(cycles) if sign > 0 else np.floor(cycles) + 0.5
        rotation = (modes * (2j * np.pi * np.sign(turns) * whole)) @ pseudo_inverse(modes)
        if np.abs(rotation).max() > _LARGEST_PROJECTOR * 2 * np.pi * whole.max():
            continue
        logarithm = principal + rotation.real
        if la.norm(la.expm(logarithm) - block) <= _LOGARITHM_TOLERANCE * la.norm(block):
            return logarithm, 1
    return principal, sign


def _real_logarithm(matrix: Array) -> Array:
    """The principal logarithm, by square roots and a series.

    SciPy's logm prints its doubts or warns of them, by version; here the transform's residual is the judge.
    """
    size = np.exp(np.linalg.slogdet(matrix)[1] / len(matrix))
    root, identity = matrix / size, np.eye(len(matrix))
    for halvings in range(60):
        if la.norm(root - identity, 1) < 0.5:
            ratio = la.solve(root + identity, root - identity)  # log = 2 artanh(ratio), and |ratio| < 1/3
            series = np.tensordot(1 / np.arange(1, 36, 2), powers(ratio @ ratio, 18), axes=1)
            return 2.0 ** (halvings + 1) * ratio @ series + np.log(size) * identity
        root = la.sqrtm(root).real
    raise NumericalError("the Floquet multipliers are too sensitive for a real logarithm in double precision")


def _centred_modes(block: Array, gram: Array, lagged: Array) -> Iterator[tuple[Array, Array]]:
    """Ways to split a group into modes, best first, with the mean angle that each turns by in a step."""

    def correlations(modes: Array) -> Array:
        return (modes.conj() * (lagged @ modes)).sum(axis=0)

    # Equal multipliers may hide different frequencies, which only the motion within a period tells apart.
    for matrix in (least_squares(gram, lagged), block):
        values, modes = la.eig(matrix)
        yield modes, np.where(values.imag == 0, 0.0, np.angle(correlations(modes)))
    if len(block) % 2 == 0:
        half = len(block) // 2
        sides = np.repeat([1, -1], half)
        # A defective complex pair has no eigenvectors to speak of, but one subspace on each side of the axis.
        vectors = la.schur(block + 0j, output="complex", sort=lambda value: value.imag > 0)[1]
        upper = vectors[:, :half]
        yield np.hstack([upper, upper.conj()]), sides * np.angle(correlations(upper).sum())
        # Equal negative multipliers can be paired at will, with half a turn for each pair.
        yield np.kron([[1, 1], [1j, -1j]], np.eye(half)), sides * np.finfo(float).eps
