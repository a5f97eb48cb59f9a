"""Tall blocks as .npy files, written by one rank after another so that none holds them whole."""

from __future__ import annotations

from contextlib import ExitStack
from pathlib import Path

import numpy as np

from ltp_hpc.io.atomic import atomic_path, writing
from ltp_hpc.linalg.layout import Array, Layout
from ltp_hpc.linalg.parallel import Comm, collectively, on_root


def write_rows(path: str | Path, block: Array, comm: Comm) -> None:
    """Collective, and atomic."""
    shape = Layout.of_local_size(len(block), comm).n, block.shape[1]
    with ExitStack() as scope:
        temporary = on_root(comm, lambda: scope.enter_context(atomic_path(path)))
        for rank in range(comm.size):
            with collectively(comm):
                if rank == comm.rank:
                    with writing(path), temporary.open("ab") as file:
                        if rank == 0:
                            header = {"descr": "<f8", "fortran_order": False, "shape": shape}
                            np.lib.format.write_array_header_1_0(file, header)
                        file.write(np.ascontiguousarray(block, "<f8").data)
        on_root(comm, scope.close)
