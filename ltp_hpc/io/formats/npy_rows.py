"""Tall blocks as .npy files, which ranks write and read by parts, so that none holds them whole."""

from __future__ import annotations

import io
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from ltp_hpc.io.atomic import atomic_path, writing
from ltp_hpc.io.shared_file import write_pieces
from ltp_hpc.linalg.layout import Array, Layout
from ltp_hpc.linalg.parallel import Comm, collectively, on_root
from ltp_hpc.systems.forms import LocalRows

_MAPPED = 1 << 16  # bytes; an empty array cannot be mapped


def write_rows(path: str | Path, block: Array, comm: Comm) -> None:
    """Collective, and atomic."""
    layout, header = Layout.of_local_size(len(block), comm), io.BytesIO()
    facts = {"descr": block.dtype.str, "fortran_order": False, "shape": (layout.n, block.shape[1])}
    np.lib.format.write_array_header_1_0(header, facts)
    start = np.frombuffer(header.getvalue(), np.uint8)
    pieces = [(len(start) + layout.start * block.shape[1] * block.itemsize, block, block.dtype)]
    with ExitStack() as scope:
        temporary = on_root(comm, lambda: scope.enter_context(atomic_path(path)))
        with writing(path):
            write_pieces(temporary, pieces + [(0, start, start.dtype)] * (comm.rank == 0), comm)
        on_root(comm, scope.close)


def read_rows(path: Path, comm: Comm) -> LocalRows | Array:
    """This rank's share of the rows. An array that is no matrix comes whole."""
    with collectively(comm):
        whole = np.load(path, mmap_mode="r" if path.stat().st_size > _MAPPED else None, allow_pickle=False)
        layout = Layout.even(len(whole) if whole.ndim == 2 else 0, comm)
        return LocalRows(layout, np.array(whole[layout.rows])) if whole.ndim == 2 else np.array(whole)
