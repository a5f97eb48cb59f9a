"""Turning whatever makes a mass matrix singular into rows and columns of zeros, as for a floating capacitor."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components, structural_rank
from scipy.sparse.linalg import lsqr, splu

from ltp_hpc.linalg.layout import Array, Matrix
from ltp_hpc.linalg.parallel import Comm, on_root
from ltp_hpc.systems.explicit import singular_mass_error
from ltp_hpc.systems.forms import LocalRows, Parts

_MOST_GATHERED, _MOST_TESTED = 20_000, 200_000
_LARGEST_BLOCK = 2000  # of E, whose null space is found by an SVD
_LARGEST_CONDITION = 1e14
_CANCELLED = 1e-12


def _equilibrate(E: Matrix) -> tuple[Array, Array]:
    """Ruiz's scaling, in place, and its factors: the units of the states and equations must not decide the matter."""
    rows, left, right = (
        np.repeat(np.arange(E.shape[0]), np.diff(E.indptr)),
        np.ones(E.shape[0]),
        np.ones(E.shape[1]),
    )
    for _ in range(30):
        sizes = np.abs(E.data)
        across, down = np.sqrt(np.bincount(rows, sizes)), np.sqrt(np.bincount(E.indices, sizes))
        E.data /= across[rows] * down[E.indices]
        left, right = left / across, right / down
        if np.abs(np.log(np.concatenate([across, down]))).max() < 0.15:
            break
    return left, right


def _is_invertible(E: Matrix) -> bool:
    n = E.shape[0]
    if n != E.shape[1] or not (E.diagonal().all() or structural_rank(E) == n):
        return False
    if E.nnz == n or n > _MOST_TESTED:
        return True
    _equilibrate(E := E.copy())
    # A random vector is in the range of no singular matrix. For a mass matrix, a few products show it is.
    target = np.random.default_rng(0).standard_normal(n)
    solution = lsqr(E, target, atol=0, btol=1e-7, iter_lim=200)[0]
    if np.linalg.norm(E @ solution - target) < 1e-6 * np.linalg.norm(target):
        return True
    if n > _MOST_GATHERED and E.nnz > 10 * _MOST_GATHERED:
        return bool(np.abs(E @ np.ones(n)).max())  # its factors could cost more than the work that is to come
    try:
        factors = splu(E.tocsc())
    except RuntimeError:
        return False
    with np.errstate(all="ignore"):
        direction = factors.solve(target)
        growth = np.linalg.norm(factors.solve(direction / np.linalg.norm(direction), "T"))
    return bool(0 < growth < _LARGEST_CONDITION)


def _blocks(E: Matrix) -> Iterator[tuple[Array, Array, Matrix]]:
    """The rows and columns of each independent block with more than one entry, and that block."""
    labels = connected_components(sp.bmat([[None, E], [E.T, None]]), directed=False)[1]
    sides = labels[: E.shape[0]], labels[E.shape[0] :]
    rows, columns = (np.argsort(side, kind="stable") for side in sides)
    ends, ordered = (
        [np.cumsum(np.bincount(side, minlength=labels.max() + 1)) for side in sides],
        E[rows][:, columns],
    )
    counts = [np.diff(end, prepend=0) for end in ends]
    for j in np.flatnonzero(counts[0] + counts[1] > 2):
        across, down = (slice(end[j] - count[j], end[j]) for end, count in zip(ends, counts, strict=True))
        yield rows[across], columns[down], ordered[across, down]


def _null_spaces(block: Matrix) -> tuple[Array, Array]:
    """Bases of the left and of the right one."""
    if max(block.shape) > _LARGEST_BLOCK:
        if _is_invertible(block):
            return np.zeros((block.shape[0], 0)), np.zeros((block.shape[1], 0))
        if any((np.abs(block.sum(axis)) > _CANCELLED * abs(block).sum(axis)).any() for axis in (0, 1)):
            raise singular_mass_error(f" within a block of {block.shape[0]:,} coupled rows")
        return np.ones((block.shape[0], 1)), np.ones((block.shape[1], 1))
    scales = _equilibrate(block)
    left, values, right = la.svd(block.toarray())
    rank = np.count_nonzero(values * _LARGEST_CONDITION > 10 * values[0])
    bases = (np.where(np.abs(X) > _CANCELLED, X, 0.0) for X in (left[:, rank:], right[rank:].T))
    return scales[0][:, None] * next(bases), scales[1][:, None] * next(bases)


def _changes(E: Matrix) -> list[tuple[Matrix, Array]] | None:
    """For the equations and for the states: the identity with null vectors in some columns, and which those are."""
    E = sp.csr_matrix(E, copy=True)
    E.eliminate_zeros()
    core = E[np.flatnonzero(np.diff(E.indptr))][:, np.unique(E.indices)]
    if not E.nnz or _is_invertible(core):
        return None
    changes = [(sp.identity(E.shape[0], format="lil"), np.zeros(E.shape[0], bool)) for _ in range(2)]
    for *places, block in _blocks(E):
        for (change, chosen), own, basis in zip(changes, places, _null_spaces(block), strict=True):
            if count := basis.shape[1]:
                pivots = la.qr(basis.T, mode="r", pivoting=True)[1][:count]
                change[own[:, None], own[pivots]], chosen[own[pivots]] = basis @ la.inv(basis[pivots]), True
    symmetric = abs(E - E.T).max() <= _CANCELLED * abs(E).max() and np.array_equal(
        *(np.diff(X.indptr) for X in (E, E.T.tocsr()))
    )
    return [(change.tocsr(), chosen) for change, chosen in (changes[:1] * 2 if symmetric else changes)]


def _product(left: Matrix, X: Matrix, right: Matrix) -> Matrix:
    """Without what only rounding has kept from cancelling."""
    product = left @ (X := sp.csr_matrix(X)) @ right
    return sp.csr_matrix(product.multiply(abs(product) > _CANCELLED * (abs(left) @ abs(X) @ abs(right))))


def with_zeros_for_null_spaces(
    parts: dict[str, Parts], mass: str, squares: str, comm: Comm
) -> dict[str, Parts]:
    """The same model, in other states if the matrix `mass` is singular in another way than by zeros. Collective."""
    E = parts[mass].matrices[0]
    if (
        len(E.shape) != 2
        or E.shape[0] != E.shape[1]
        or (isinstance(E, LocalRows) and E.shape[0] > _MOST_GATHERED)
    ):
        return parts
    if (
        changes := on_root(comm, _changes, E.layout.gather(E.rows) if isinstance(E, LocalRows) else E)
    ) is None:
        return parts
    if any(isinstance(X, LocalRows) for each in parts.values() for X in each.matrices):
        raise singular_mass_error(" beyond its rows of zeros, and the matrices are distributed")
    (equations, rows), (states, columns), n = *changes, E.shape[0]

    def changed(name: str, X: Matrix) -> Matrix:
        if name == mass:
            return sp.diags(1.0 - rows) @ sp.csr_matrix(X) @ sp.diags(1.0 - columns)
        if name in squares:
            return _product(equations.T, X, states) if X.shape == (n, n) else X
        if name == "D" or n not in X.shape:
            return X
        X = X if sp.issparse(X) else np.reshape(X, (len(X), -1))
        by_rows = X.shape[0] == n and (name == "B" or parts[name].joined or X.shape[1] != n)
        tall = X if by_rows else X.T
        tall = _product((equations if name == "B" else states).T, tall, sp.identity(tall.shape[1]))
        return tall if by_rows else tall.T.tocsr()

    return {
        name: replace(each, matrices=[changed(name, X) for X in each.matrices])
        for name, each in parts.items()
    }
