"""One file that all ranks write parts of. Plain writes to the same page from two machines can be lost on NFS."""

from __future__ import annotations

import errno
import os
from collections.abc import Iterator
from contextlib import chdir, contextmanager
from pathlib import Path

import numpy as np
from mpi4py import MPI

from ltp_hpc.linalg.layout import Array
from ltp_hpc.linalg.parallel import Comm, collectively, on_root

_BYTES_AT_A_TIME = 1 << 26  # MPI counts in 32 bits, and a piece may have to be converted
_ERRORS = {
    MPI.ERR_NO_SPACE: errno.ENOSPC,
    MPI.ERR_QUOTA: errno.EDQUOT,
    MPI.ERR_NO_SUCH_FILE: errno.ENOENT,
    MPI.ERR_ACCESS: errno.EACCES,
}
Piece = tuple[int, Array, np.dtype]  # where it starts in the file, its rows, and their type there


def _chunks(pieces: list[Piece]) -> Iterator[tuple[int, Array]]:
    for position, rows, kind in pieces:
        stride = _BYTES_AT_A_TIME // (rows[:1].size * kind.itemsize or 1) + 1
        for first in range(0, len(rows), stride):
            chunk = np.ascontiguousarray(rows[first : first + stride], kind).reshape(-1).view(np.uint8)
            yield position, chunk
            position += len(chunk)


@contextmanager
def _as_os_errors(comm: Comm) -> Iterator[None]:
    with collectively(comm):
        try:
            yield
        except MPI.Exception as error:
            raise OSError(_ERRORS.get(error.Get_error_class(), errno.EIO), error.Get_error_string()) from None


def _reserve(path: Path, size: int) -> None:
    """MPI-IO does not always say why a write failed, so a full disk must show here."""
    with path.open("wb") as file:
        if size and hasattr(os, "posix_fallocate"):
            try:
                os.posix_fallocate(file.fileno(), 0, size)
            except OSError as error:
                if error.errno not in (errno.EINVAL, errno.EOPNOTSUPP):
                    raise


def write_pieces(path: Path, pieces: list[Piece], comm: Comm) -> None:
    """A new file of all ranks' pieces, flushed to the disk. Collective; every rank gets any `OSError`."""
    if comm.size == 1:
        with path.open("wb") as plain:
            for position, chunk in _chunks(pieces):
                plain.seek(position)
                plain.write(chunk)
            plain.flush()
            os.fsync(plain.fileno())
        return
    ends = [position + rows.size * kind.itemsize for position, rows, kind in pieces]
    on_root(comm, _reserve, path, comm.allreduce(max(ends), op=max))
    with collectively(comm):
        path.open("rb").close()  # all must see the file before any waits for the others in MPI
    # MPI reads a colon in a path as a file system's name, and Open MPI overflows on a long one.
    with _as_os_errors(comm), chdir(path.parent):
        file = MPI.File.Open(comm, path.name, MPI.MODE_WRONLY)
    try:
        with _as_os_errors(comm):
            for position, chunk in _chunks(pieces):
                file.Write_at(position, chunk, status := MPI.Status())
                if status.Get_count() != len(chunk):
                    raise OSError(errno.EIO, "a part of it was not written")
    finally:
        with _as_os_errors(comm):
            file.Close()
    with (
        collectively(comm),
        path.open("r+b") as plain,
    ):  # on NFS, only this tells each machine of a failed write
        os.fsync(plain.fileno())
