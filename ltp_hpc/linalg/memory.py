"""What memory there is, and refusing work that clearly needs more."""

from __future__ import annotations

import os
import resource
import sys
from pathlib import Path

from mpi4py import MPI

from ltp_hpc.errors import InputError
from ltp_hpc.linalg.parallel import Comm

LIMIT_VARIABLE = "LTP_MEMORY_GB"


def _cgroup_limits() -> list[int]:
    """The limits that Docker or a batch system has put on this process's group or any above it."""
    try:
        lines = Path("/proc/self/cgroup").read_text().splitlines()
    except OSError:
        return []
    limits = []
    for line in lines:
        group = Path(line.split(":", 2)[2].lstrip("/"))
        for folder in (group, *group.parents):
            for name in (folder / "memory.max", "memory" / folder / "memory.limit_in_bytes"):
                try:
                    limits.append(int(("/sys/fs/cgroup" / name).read_text()))
                except (OSError, ValueError):
                    continue
    return limits


def available_memory() -> int:
    """The bytes that all ranks on this machine may use together."""
    if text := os.environ.get(LIMIT_VARIABLE):
        try:
            return int(float(text) * 1e9)
        except (ValueError, OverflowError):
            raise InputError(f"{LIMIT_VARIABLE} must be a number of gigabytes, not {text!r}") from None
    return min([os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), *_cgroup_limits()])


def _fullest_machine(size: float, comm: Comm) -> tuple[float, float]:
    """The bytes needed and the bytes there, on the machine where their ratio is worst."""
    needed: dict[str, float] = {}
    limits = {}
    for machine, share, limit in comm.allgather((MPI.Get_processor_name(), size, available_memory())):
        needed[machine] = needed.get(machine, 0.0) + share
        limits[machine] = max(limit, 1)
    worst = max(needed, key=lambda machine: needed[machine] / limits[machine])
    return needed[worst], limits[worst]


def copies_that_fit(size: float, comm: Comm) -> float:
    """How many times `size` bytes on each rank fit in memory. The same on every rank."""
    needed, limit = _fullest_machine(size, comm)
    return limit / max(needed, 1.0)


def require_memory(size: float, what: str, comm: Comm) -> None:
    """Refuse, on every rank, work that needs `size` bytes on this rank if some machine lacks them."""
    needed, limit = _fullest_machine(size, comm)
    if needed > limit:
        raise InputError(
            f"{what} needs about {needed / 1e9:.3g} GB of memory on one machine, which has {limit / 1e9:.3g} GB: "
            f"use more machines or a smaller model ({LIMIT_VARIABLE} overrides the limit)"
        )


def peak_memory_mb(comm: Comm) -> float:
    """The largest resident size that any rank has reached."""
    unit = 1 if sys.platform == "darwin" else 1024
    return comm.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 2**20, op=MPI.MAX)
