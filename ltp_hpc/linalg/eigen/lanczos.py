"""Block Lanczos on F⁻¹M, in the inner product of F, from the static response to some loads.

Its space holds the low modes that the loads drive, and a quadrature of all the others, for one solve a vector.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ltp_hpc.linalg.eigen.symmetric import EXACT, SymmetricPencil
from ltp_hpc.linalg.layout import Array, rounded
from ltp_hpc.linalg.memory import require_memory
from ltp_hpc.linalg.parallel import on_root

_EXHAUSTED = 1e-11  # what is left of a vector that adds nothing
_CANCELLED = (
    0.5  # what is left of one that must be made orthogonal again, or each would magnify the last one's error
)
_GROWTH = 1.3


class Ritz(NamedTuple):
    """With V the vectors and W the next block: F⁻¹M V `turn` = V `turn` diag(`inverses`) + W `residuals`."""

    inverses: Array
    turn: Array
    residuals: Array


class Lanczos:
    """It keeps clear of the pencil's rigid-body modes. Every call is collective."""

    def __init__(self, pencil: SymmetricPencil, loads: Array) -> None:
        self._pencil, self._layout, self._first = pencil, pencil.layout, pencil.rigid
        self._store = pencil.modes.vectors[:, : pencil.rigid].T.copy()  # a row for each vector
        self._masses = np.zeros((pencil.rigid, pencil.rigid))  # their products in M, within the band
        self._edges = [pencil.rigid, pencil.rigid]  # of the blocks, of which the last has not been solved for
        self._accuracy = EXACT
        self._append(pencil.solve(loads))

    @property
    def count(self) -> int:
        return self._edges[-2] - self._first

    @property
    def exhausted(self) -> bool:
        return self._edges[-1] == self._edges[-2]

    @property
    def vectors(self) -> Array:
        """This rank's rows."""
        return self._store[self._first : self._edges[-2]].T

    def step(self) -> None:
        before, start, stop = self._edges[-3:]
        block = self._pencil.solve(self._pencil.M(self._store[start:stop].T), self._accuracy)
        recurrence = self._masses[before:stop, start:stop]
        self._append(block - self._store[before:stop].T @ recurrence, np.linalg.norm(recurrence, axis=0))

    def _shifted(self, block: Array) -> Array:
        return rounded(self._pencil.shifted(block, self._pencil.error > self._accuracy))

    def _without(self, block: Array, image: Array, first: int, stop: int) -> Array:
        vectors = self._store[first:stop]
        return block - (self._layout.sum(image.T @ vectors.T) @ vectors).T

    def _append(self, block: Array, sizes: Array | None = None) -> None:
        """Add what is new in a block, whose columns had these norms before the recurrence."""
        layout, (before, start) = self._layout, self._edges[-2:]
        if start + block.shape[1] > len(self._store):
            room = int(_GROWTH * start) + block.shape[1] + 16
            require_memory(8.0 * room * layout.local, f"a basis of {room} vectors", layout.comm)
            self._store.resize((room, layout.local), refcheck=False)
        image = self._shifted(block)
        norms = np.sqrt(layout.sum(np.einsum("ij,ij->j", block, image)).clip(0))
        sizes, stop = np.full(len(norms), norms.max(initial=0.0)) if sizes is None else sizes + norms, start
        for column, norm, size in zip(self._without(block, image, 0, start).T, norms, sizes, strict=True):
            vector, first = column[:, None], start
            while norm > _EXHAUSTED * size and stop < layout.n:
                if stop > first:
                    vector = self._without(vector, self._shifted(vector), first, stop)
                last, norm = (
                    norm,
                    float(np.sqrt(max(layout.sum(np.vdot(vector, self._shifted(vector))), 0.0))),
                )
                if norm > max(_CANCELLED * last, _EXHAUSTED * size):
                    self._store[stop], stop = vector[:, 0] / norm, stop + 1
                    break
                first = 0
        self._edges.append(stop)
        if stop > len(self._masses):
            self._masses = np.pad(self._masses, (0, len(self._store) - len(self._masses)))
        if stop > start:
            band = layout.inner(self._store[before:stop].T, self._pencil.M(self._store[start:stop].T))
            self._masses[before:stop, start:stop], self._masses[start:stop, before:stop] = band, band.T
            # Later vectors hold less and less of the low modes, whose digits a plain solve loses.
            lowest = 1 / (2 * self._pencil.floor + self._pencil.shift)
            self._accuracy = EXACT * max(lowest / (np.abs(band).max() or lowest), 1.0)

    def skewness(self) -> float:
        """How far the vectors are from orthonormal, along one random combination of them."""
        vectors, weights = self.vectors, np.random.default_rng(0).choice([-1.0, 1.0], (self.count, 1))
        image = rounded(self._pencil.shifted(vectors @ weights, True))
        return float(np.abs(self._layout.inner(vectors, image) - weights).max(initial=0.0))

    def ritz(self) -> Ritz:
        own, (start, stop) = slice(self._first, self._edges[-2]), self._edges[-2:]
        if not self.count:
            return Ritz(np.zeros(0), np.zeros((0, 0)), np.zeros((0, 0)))
        inverses, turn = on_root(self._layout.comm, np.linalg.eigh, self._masses[own, own])
        return Ritz(inverses[::-1].clip(0), turn[:, ::-1], self._masses[start:stop, own] @ turn[:, ::-1])
