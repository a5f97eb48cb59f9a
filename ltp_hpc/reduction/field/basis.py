"""An orthonormal basis of states, which grows as they arrive and is kept in single precision to spare memory."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ltp_hpc.analysis.surrogate.state_run import StateNorm
from ltp_hpc.linalg.layout import Array
from ltp_hpc.linalg.memory import require_memory
from ltp_hpc.linalg.parallel import on_root

FINEST = 2e-6  # relative: what vectors in single precision can hold
_ENTRIES_AT_A_TIME = 1 << 21
_ON_ARRIVAL, _ON_COMPRESSION = 0.4, 0.2  # the shares of the accuracy that may be left out
_GROWTH, _SPARE = 1.4, 24  # by which the basis may outgrow what is needed: a factor, and then vectors


class StateBasis:
    """It leaves out well under `accuracy` of the norm of all states, or else what lies beyond `order` vectors.

    `vectors` has a row for each, of this rank's part. After `compress`, the most important come first.
    """

    def __init__(self, norm: StateNorm, accuracy: float, order: int | None) -> None:
        self._norm, self._layout, self._order = norm, norm.layout, order
        self.accuracy, self.square = max(accuracy, FINEST), 0.0
        self.vectors = np.zeros((0, self._layout.local), np.float32)
        self._gramian, self._compressed = np.zeros((0, 0)), 0

    def _pieces(self) -> Iterator[slice]:
        length = _ENTRIES_AT_A_TIME // max(len(self.vectors), 1) + 1
        return (slice(first, first + length) for first in range(0, self._layout.local, length))

    def _resize(self, count: int) -> None:
        require_memory(4.0 * count * self._layout.local, f"a field of {count} vectors", self._layout.comm)
        self.vectors.resize((count, self._layout.local), refcheck=False)  # in place, with no second copy

    def products(self, block: Array) -> Array:
        """The plain inner products of the vectors with the columns of a block, in double precision."""
        total = np.zeros((len(self.vectors), block.shape[1]))
        for rows in self._pieces():
            total += self.vectors[:, rows].astype(float) @ block[rows]
        return self._layout.sum(total)

    def _take_out(self, block: Array, weighted: Array) -> Array:
        """Remove from a block of about unit size its part in the basis, and return that part's coordinates."""
        coordinates = self._layout.sum(self.vectors @ weighted.astype(np.float32))
        block -= (coordinates.T @ self.vectors).T
        return coordinates

    def _directions(self, block: Array, least: float) -> Array:
        """The T for which block T is orthonormal, and spans the directions with more than this norm."""
        gram = self._layout.inner(block, self._norm(block))
        squares, directions = on_root(self._layout.comm, np.linalg.eigh, gram)
        kept = squares > least**2
        return directions[:, kept] / np.sqrt(squares[kept])

    def add(self, states: Array) -> Array:
        """Take in states. Returns their norms, as a column."""
        weighted = self._norm(states)
        squares = self._layout.sum(np.einsum("ij,ij->j", states, weighted)).clip(0)
        self.square += squares.sum()
        count = max(len(self.vectors), states.shape[1], _SPARE)
        least = _ON_ARRIVAL * self.accuracy * np.sqrt(self.square / count)
        if (size := np.sqrt(squares.sum())) > least:
            rest, weighted = np.asfortranarray(states / size), weighted / size
            coordinates = self._take_out(rest, weighted)
            new = np.asfortranarray(rest @ self._directions(rest, max(least / size, FINEST / 4)))
            if new.shape[1]:
                self._take_out(new, self._norm(new))  # which rounding has left, magnified
                new = new @ self._directions(new, 0.5)
                coordinates = np.vstack([coordinates, self._layout.inner(new, weighted)])
                self._resize(len(coordinates))
                self.vectors[len(coordinates) - new.shape[1] :] = new.T
            coordinates = size * coordinates.astype(float)
            self._gramian = np.pad(self._gramian, (0, new.shape[1])) + coordinates @ coordinates.T
        if len(self.vectors) > _GROWTH * self._compressed + _SPARE:
            self.compress()
        return np.sqrt(squares)[:, None]

    def compress(self) -> None:
        squares, turn = on_root(self._layout.comm, np.linalg.eigh, self._gramian)
        # What lies beyond each number of vectors.
        tails = np.sqrt(np.cumsum(squares.clip(0)) / (self.square or 1.0))[::-1]
        if self._order and self._order < len(tails):
            self.accuracy = max(self.accuracy, tails[self._order])
        count = np.count_nonzero(tails > _ON_COMPRESSION * self.accuracy)
        turn = np.ascontiguousarray(turn.T[::-1][:count], np.float32)
        for rows in self._pieces():
            self.vectors[:count, rows] = turn @ self.vectors[:, rows]
        self._resize(count)
        self._gramian, self._compressed = np.diag(squares[::-1][:count]), count

    def keep(self, count: int) -> Array:
        """The first vectors, as columns. The others are freed."""
        self._resize(count)
        return self.vectors.T
