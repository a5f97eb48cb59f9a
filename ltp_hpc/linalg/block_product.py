"""A distributed sparse product that takes all columns of a block at once, in any precision."""

from __future__ import annotations

import numpy as np
from mpi4py import MPI

from ltp_hpc.linalg.layout import Array, Layout, Matrix


class BlockProduct:
    """PETSc sends a message for each column, and knows only double precision. This sends one for the block."""

    def __init__(self, rows: Matrix, layout: Layout) -> None:
        self._comm, needed = layout.comm, np.unique(rows.indices)
        self._rows = rows[:, needed]
        wanted = np.split(needed, np.searchsorted(needed, layout.offsets[1:-1]))
        owed = self._comm.alltoall(wanted)
        self._sent = np.concatenate(owed) - layout.start
        self._counts = [np.array([len(part) for part in parts]) for parts in (owed, wanted)]

    def __call__(self, block: Array) -> Array:
        entries = np.ascontiguousarray(block[self._sent], np.result_type(block, float))
        if self._comm.size > 1:
            sent, entries = entries, np.empty((self._rows.shape[1], block.shape[1]), entries.dtype)
            out, back = (counts * sent.itemsize * block.shape[1] for counts in self._counts)
            self._comm.Alltoallv(
                [sent.view(np.uint8), out, MPI.BYTE], [entries.view(np.uint8), back, MPI.BYTE]
            )
        return np.asfortranarray(self._rows @ entries)
