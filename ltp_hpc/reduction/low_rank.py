"""A tall factor that is compressed as its columns arrive."""

from __future__ import annotations

import numpy as np

from ltp_hpc.linalg.layout import Array, Layout

_FEWEST_WAITING = 32  # columns


class LowRankFactor:
    """Z with Z Zᵀ the sum of X Xᵀ over the blocks added, less what is below `cutoff` times its norm."""

    def __init__(self, layout: Layout, cutoff: float, largest_rank: int | None = None) -> None:
        self._layout, self._cutoff, self._largest_rank = layout, cutoff, largest_rank
        self._blocks, self._values, self._waiting = [np.zeros((layout.local, 0))], np.zeros(0), 0

    def add(self, block: Array) -> None:
        self._blocks.append(block)
        self._waiting += block.shape[1]
        if self._waiting >= max(_FEWEST_WAITING, 2 * len(self._values)):
            self.compressed()

    def compressed(self) -> tuple[Array, Array]:
        """Z, with orthogonal columns, and their norms, which are its singular values."""
        if self._waiting:
            joined = np.hstack(self._blocks)
            values, right = self._layout.singular(joined)
            self._values = values[values > self._cutoff * values[0]][: self._largest_rank]
            self._blocks, self._waiting = [joined @ right[:, : len(self._values)]], 0
        return self._blocks[0], self._values
