"""Items of which each rank knows some, and several ranks may know the same one, such as the nodes of a mesh."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from ltp_hpc.linalg.layout import Array, Layout, Matrix
from ltp_hpc.linalg.parallel import Comm, Exchange


def components(n: int, first: Array, second: Array) -> Array:
    """Which connected part each of n nodes is in, given links between them."""
    links = sp.coo_matrix((np.ones(first.size, bool), (first.ravel(), second.ravel())), shape=(n, n))
    return connected_components(links, directed=False)[1]


def distinct_rows(keys: Array) -> tuple[Array, Array]:
    """Where each different row first stands, in their lexical order, and which of them each row is."""
    order = np.lexsort(keys.T[::-1])
    keys = keys[order]
    new = np.append(True, (keys[1:] != keys[:-1]).any(axis=1))[: len(order)]
    which = np.empty(len(order), np.int64)
    which[order] = np.cumsum(new) - 1
    return order[new], which


class Directory:
    """Numbers all ranks' different keys from 0 to `count`, in their order. Collective.

    A rank's keys are rows that ascend, and start with a whole number below `bound`. That chooses who files each.
    """

    def __init__(self, keys: Array, bound: int, comm: Comm) -> None:
        self._filers = Layout.even(bound, comm)
        keys = keys[:, None] if keys.ndim == 1 else keys
        self._exchange = Exchange(comm, self._filers.counts(keys[:, 0]))
        received = self._exchange.send(keys.astype(np.int64, copy=False))
        first, self._which = distinct_rows(received) if comm.size > 1 else [np.arange(len(keys))] * 2
        self._filed, self.layout = received[first], Layout.of_local_size(len(first), comm)
        self.count, self.numbers = self.layout.n, self.spread(np.arange(self.layout.start, self.layout.stop))

    def spread(self, values: Array) -> Array:
        """A value for each of this rank's keys, from those of the numbers that `layout` gives it."""
        return self._exchange.answer(values[self._which])

    def largest(self, values: Array) -> Array:
        """For each of this rank's keys, the largest value that any rank gives it."""
        received = self._exchange.send(values)
        if len(received) == len(self._filed):
            return self._exchange.answer(received)
        best = np.full(len(self._filed), received.min())
        np.maximum.at(best, self._which, received)
        return self.spread(best)

    def running_sums(self, counts: Array) -> tuple[Array, int]:
        """For each key, the sum of the counts of all earlier ones; and that of all."""
        filed = np.empty(len(self._filed), np.int64)
        filed[self._which] = self._exchange.send(counts)
        totals = Layout.of_local_size(filed.sum(), self.layout.comm)
        return self.spread(totals.start + np.cumsum(filed) - filed), totals.n

    def find(self, keys: Array) -> Array:
        """The numbers of some pairs, or -1 for one that no rank has."""
        order, found = np.argsort(keys[:, 0]), np.empty(len(keys), np.int64)
        exchange = Exchange(self.layout.comm, self._filers.counts(keys[order, 0]))
        asked, filed = (X[:, 0] * self._filers.n + X[:, 1] for X in (exchange.send(keys[order]), self._filed))
        places = np.searchsorted(filed, asked)
        found[order] = exchange.answer(
            np.where(np.append(filed, -1)[places] == asked, self.layout.start + places, -1)
        )
        return found

    def connected(self, links: Matrix) -> Array:
        """For each key, the least number in its connected part. `links` are those between this rank's keys."""
        count, parts = connected_components(links, directed=False)
        labels = np.full(count, self.count)
        np.minimum.at(labels, parts, self.numbers)
        pairs = np.column_stack([labels[parts], -self.largest(-labels[parts])])
        pairs = np.vstack(self.layout.comm.allgather(np.unique(pairs[pairs[:, 0] != pairs[:, 1]], axis=0)))
        met, ends = np.unique(np.append(pairs, labels), return_inverse=True)
        joined = components(len(met), *ends[: pairs.size].reshape(-1, 2).T)
        return met[np.unique(joined, return_index=True)[1]][joined[ends[pairs.size :]]][parts]
