"""A distributed sparse product that takes all columns of a block at once, in any precision."""

from __future__ import annotations

import numpy as np

from ltp_hpc.linalg.layout import Array, Layout, Matrix
from ltp_hpc.linalg.parallel import Exchange


class BlockProduct:
    """PETSc sends a message for each column, and knows only double precision. This sends one for the block."""

    def __init__(self, rows: Matrix, layout: Layout) -> None:
        needed = np.unique(rows.indices).astype(np.int64)
        self._rows = rows[:, needed]
        self._exchange = Exchange(layout.comm, layout.counts(needed))
        self._owed = self._exchange.send(needed) - layout.start

    def __call__(self, block: Array) -> Array:
        entries = np.ascontiguousarray(block[self._owed], np.result_type(block, float))
        return np.asfortranarray(self._rows @ self._exchange.answer(entries))
