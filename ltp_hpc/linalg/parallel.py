"""Keeping ranks in step: shared errors, and small work done once."""

from __future__ import annotations

import pickle
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeAlias, TypeVar

import numpy as np
from mpi4py import MPI
from mpi4py.util import pkl5

from ltp_hpc.progress import warn
from ltp_hpc.startup import launch_fault

Comm: TypeAlias = Any
T = TypeVar("T")


_duplicates: dict[str, list[Comm]] = {}


def duplicate(comm: Comm, purpose: str) -> Comm:
    """A communicator of the same ranks that only serves `purpose`, and lasts as long as the process."""
    known = _duplicates.setdefault(purpose, [])
    for other in known:
        if MPI.Comm.Compare(comm, other) in (MPI.IDENT, MPI.CONGRUENT):
            return other
    known.append(MPI.Intracomm(comm).Dup())
    return known[-1]


def for_large_messages(comm: Comm) -> Comm:
    """A communicator whose `send` and `recv` take objects of over 2 GiB, and do not copy their arrays."""
    return pkl5.Intracomm(duplicate(comm, "large messages"))


@cache
def _world() -> Comm:
    if fault := launch_fault():
        warn(fault)
    return MPI.COMM_WORLD


def communicator(comm: Comm = None) -> Comm:
    """An mpi4py communicator from an mpi4py or PETSc one; the world by default."""
    if comm is None:
        return _world()
    # PETSc frees its own communicator with the last object on it, which may be the caller's.
    return duplicate(comm.tompi4py(), "work") if hasattr(comm, "tompi4py") else comm


def of_size(size: int) -> Comm:
    """The communicator for an unpickled model that was on so many ranks."""
    return MPI.COMM_WORLD if size > 1 or MPI.COMM_WORLD.size == 1 else MPI.COMM_SELF


def _portable(error: Exception) -> Exception:
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")


@contextmanager
def collectively(comm: Comm) -> Iterator[None]:
    """Raise on every rank an error that any rank meets in the block, which must not communicate."""
    error = None
    try:
        yield
    except Exception as caught:
        error = caught
    if comm.size > 1 and comm.allreduce(error is not None, op=MPI.LOR):
        errors = comm.allgather(error and _portable(error))
        first = next(rank for rank, other in enumerate(errors) if other is not None)
        error = error if first == comm.rank else errors[first]
    if error is not None:
        raise error


def on_root(comm: Comm, function: Callable[..., T], *args: Any, **kwargs: Any) -> T:
    """Call `function` on rank 0 and give every rank its result or its error.

    Ranks that repeated a small dense computation could differ by rounding, branch apart and deadlock.
    """
    if comm.size == 1:
        return function(*args, **kwargs)
    result = None
    with collectively(comm):
        if comm.rank == 0:
            result = function(*args, **kwargs)
    return comm.bcast(result)


class Exchange:
    """Sends the rows of arrays, `counts[r]` of them to rank r in turn, and answers back. Collective."""

    def __init__(self, comm: Comm, counts: Any) -> None:
        self._comm, self._out = comm, np.array(counts, np.int64)
        self._in = np.empty_like(self._out)
        comm.Alltoall(self._out, self._in)

    def send(self, rows: Any) -> Any:
        """What all ranks send to this one, in their order. All must give the same type and width."""
        return self._move(rows, self._out, self._in)

    def answer(self, rows: Any) -> Any:
        """Given a row for each that was received, the one for each that was sent."""
        return self._move(rows, self._in, self._out)

    def _move(self, rows: Any, out: Any, back: Any) -> Any:
        if self._comm.size == 1:
            return rows
        rows = np.ascontiguousarray(rows)
        received = np.empty((back.sum(), *rows.shape[1:]), rows.dtype)
        # MPI counts in 32 bits, so it counts rows and not bytes.
        row = MPI.BYTE.Create_contiguous(rows.itemsize * int(np.prod(rows.shape[1:]))).Commit()
        self._comm.Alltoallv([rows, out, row], [received, back, row])
        row.Free()
        return received


def shared_out(comm: Comm, function: Callable[[Any], T], tasks: list[Any]) -> list[T]:
    """`function` of each of rank 0's tasks, which are dealt out forwards and back. Only rank 0 gets the results."""
    hands: list[dict[int, Any]] = [{} for _ in range(comm.size)]
    for place, task in enumerate(tasks):
        turn, rank = divmod(place, comm.size)
        hands[~rank if turn % 2 else rank][place] = task
    hand = comm.scatter(hands)
    with collectively(comm):
        done = {place: function(task) for place, task in hand.items()}
    results = {place: result for part in comm.gather(done) or () for place, result in part.items()}
    return [results[place] for place in range(len(results))]
