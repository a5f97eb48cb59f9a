"""A few numbers that tell one model from another, whatever the number of ranks.

A hash would not do: assembly on another number of ranks may round differently.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from ltp_hpc.linalg.layout import Array, Layout, Matrix
from ltp_hpc.systems.sparse import SparseSystem

_ROWS_AT_ONCE = 200_000


def _weights(rows: Array, columns: Array) -> Array:
    """A pseudo-random number in [-1/2, 1/2) for each position (SplitMix64)."""
    bits = rows.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15) + columns.astype(np.uint64) + np.uint64(1)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    return (bits >> np.uint64(11)) / 2.0**53 - 0.5


def _sums(matrix: Matrix, layout: Layout) -> Array:
    """Weighted sums of the entries, relative to their row and as they are, each with its rounding scale."""
    sums, matrix = np.zeros((3, 2)), sp.csr_matrix(matrix)
    for first in range(0, layout.local, _ROWS_AT_ONCE):
        entries = matrix[first : first + _ROWS_AT_ONCE].tocoo()
        entries.eliminate_zeros()
        weights = _weights(entries.row.astype(np.int64) + (layout.start + first), entries.col)
        sizes = np.bincount(entries.row, np.abs(entries.data))[entries.row]
        for j, values in enumerate(
            (entries.data, entries.data / sizes, entries.data / sizes * np.log(sizes))
        ):
            sums[j] += weights @ values, values @ values
    sums = layout.sum(sums)
    return np.column_stack([sums[:, 0], np.sqrt(sums[:, 1])])


def fingerprint(system: SparseSystem) -> Array:
    """Rows of a value and its scale. Collective."""
    on_mesh, system = system.minorants is not None, replace(system, minorants=None)
    sizes = [system.n, system.inputs, system.outputs, system.period or 0.0, *system.A.basis.terms]
    for port in (system.B, system.Ct):
        sizes += [port.basis.count, *getattr(port.basis, "terms", ())]
    sums = [_sums(X, system.layout) for X in system.matrices()]
    for port in sums[len(system.A.parts) :][:2] if on_mesh else ():
        # A point on a cell's face leaves rounding error on the other corners, so no row is its own measure.
        port[1:, 1] = np.inf
    return np.vstack([np.column_stack([sizes, np.abs(sizes)]), *sums])


def same_fingerprint(first: Array, second: Array) -> bool:
    return first.shape == second.shape and bool((np.abs(first - second)[:, 0] <= 1e-11 * second[:, 1]).all())


def other_sample_count(stored: Array, own: Array) -> int | None:
    """The samples of a stored model, if of all its sizes only those differ."""
    sizes = [X[np.cumprod(X[:, 1] == np.abs(X[:, 0])).astype(bool), 0] for X in (stored, own)]
    if len(sizes[0]) != len(sizes[1]) or not np.array_equal(sizes[0][:4], sizes[1][:4]):
        return None
    counts = set(sizes[0][sizes[0] != sizes[1]].tolist())
    return int(counts.pop()) if len(counts) == 1 else None
