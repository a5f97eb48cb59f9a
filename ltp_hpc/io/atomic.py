"""Outputs that appear whole or not at all."""

from __future__ import annotations

import errno
import os
import secrets
import shutil
import stat
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ltp_hpc.errors import InputError
from ltp_hpc.linalg.parallel import Comm, communicator, on_root

FOLDER_SUFFIX = ".petsc"  # the one kind of output that is a folder
_CURES = {
    errno.ENOENT: "its folder does not exist: create it, or choose another path",
    errno.ENOSPC: "the disk is full: free some space, or choose another path",
    errno.EDQUOT: "the disk quota is used up: free some space, or choose another path",
    errno.EISDIR: "it is a folder: name a file inside it",
}


@contextmanager
def writing(path: str | Path) -> Iterator[None]:
    """Turn the operating system's errors into a refusal that names `path`."""
    try:
        yield
    except OSError as error:
        cure = _CURES.get(error.errno or 0, f"{error.strerror or error}: choose another path")
        raise InputError(f"cannot write {path}: {cure}") from error


def _hidden_sibling(target: Path, suffix: str = "") -> Path:
    """An unused name in the same folder, from which a rename is atomic."""
    return target.with_name(f".{target.stem[:40]}.{secrets.token_hex(6)}.partial{suffix}")


def _flush(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def _stream(path: Path) -> int | Path | None:
    """What to write into if `path` must not be replaced: a standard stream, a device or a pipe."""
    try:
        status = path.stat()
    except FileNotFoundError:
        return None
    if stat.S_ISDIR(status.st_mode):
        raise OSError(errno.EISDIR, os.strerror(errno.EISDIR))
    for descriptor in (1, 2):
        with suppress(OSError):  # it may be closed
            if os.path.samestat(status, os.fstat(descriptor)):
                return descriptor
    if not os.access(path, os.W_OK):
        raise OSError(errno.EACCES, os.strerror(errno.EACCES))
    return None if stat.S_ISREG(status.st_mode) else path


@contextmanager
def _temporary(target: Path, suffix: str) -> Iterator[Path]:
    temporary = _hidden_sibling(target, suffix)
    temporary.touch(exist_ok=False)
    try:
        yield temporary
    finally:
        temporary.unlink(missing_ok=True)


@contextmanager
def atomic_path(path: str | Path) -> Iterator[Path]:
    """A temporary path with the same suffix, which becomes `path` if the block succeeds. One process only.

    A symbolic link keeps pointing at the new contents. A device or a pipe receives them, and stays.
    """
    path = Path(path)
    with writing(path):
        if (stream := _stream(path)) is not None:
            with _temporary(Path(tempfile.gettempdir(), "ltp-hpc"), path.suffix) as temporary:
                yield temporary
                sys.stdout.flush()
                with temporary.open("rb") as source, open(stream, "wb", closefd=stream == path) as sink:
                    shutil.copyfileobj(source, sink)
            return
        target = Path(os.path.realpath(path))
        with _temporary(target, path.suffix) as temporary:
            with suppress(OSError):  # there may be no earlier file, or no permissions on this disk
                shutil.copymode(target, temporary)
            yield temporary
            _flush(temporary)
            os.replace(temporary, target)
        with suppress(OSError):  # not every file system can flush a folder
            _flush(target.parent)


@contextmanager
def atomic_folder(path: Path, comm: Comm) -> Iterator[Path]:
    """A new folder for all ranks to fill, which takes the place of `path` if the block succeeds.

    An earlier folder of that name is deleted. The block must raise its errors on every rank.
    """
    target = Path(os.path.realpath(path))
    temporary = on_root(comm, _hidden_sibling, target)
    with writing(path):
        try:
            on_root(comm, temporary.mkdir)
            yield temporary
            on_root(comm, _swap, temporary, target)
        finally:
            if comm.rank == 0:
                shutil.rmtree(temporary, ignore_errors=True)


def _swap(new: Path, target: Path) -> None:
    earlier = _hidden_sibling(target)
    with suppress(FileNotFoundError):
        target.rename(earlier)
    try:
        new.rename(target)
    finally:
        if earlier.exists() and not target.exists():
            earlier.rename(target)
    shutil.rmtree(earlier, ignore_errors=True)


def _probe(path: Path) -> None:
    """Write a byte beside `path`: permissions alone would not show a full or read-only disk."""
    with _temporary(Path(os.path.realpath(path)), "") as temporary:
        temporary.write_bytes(b"\0")


def check_writable(path: str | Path, comm: Comm = None) -> None:
    """Refuse, on every rank, a path that `atomic_path` could not write. No existing file is touched."""

    def check() -> None:
        with writing(path):
            is_model_folder = Path(path).suffix.lower() == FOLDER_SUFFIX and Path(path).is_dir()
            if is_model_folder or _stream(Path(path)) is None:
                _probe(Path(path))

    on_root(communicator(comm), check)
