"""What memory there is, and refusing work that clearly needs more."""

from __future__ import annotations

import math
import os
import re
import resource
import sys
from collections import Counter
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


def _stated_memory() -> int | None:
    if not (text := os.environ.get(LIMIT_VARIABLE)):
        return None
    try:
        return int(float(text) * 1e9)
    except (ValueError, OverflowError):
        raise InputError(f"{LIMIT_VARIABLE} must be a number of gigabytes, not {text!r}") from None


def _machine_memory() -> int:
    """The bytes that all ranks on this machine may use together."""
    if (stated := _stated_memory()) is not None:
        return stated
    return min([os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), *_cgroup_limits()])


def _left_to_process() -> float:
    """The bytes that `ulimit -v` and `ulimit -d` still leave this process. Its libraries take a good part."""
    left = math.inf
    for kind, field in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY and _stated_memory() is None:
            status = Path("/proc/self/status")
            used = re.search(rf"{field}:\s*(\d+) kB", status.read_text() if status.exists() else "")
            left = min(left, max(limit - (1024 * int(used[1]) if used else 0), 1))
    return left


def available_memory() -> float:
    """The bytes that this process could use if it were alone on its machine."""
    return min(_machine_memory(), _left_to_process())


def _tightest_limit(size: float, comm: Comm) -> tuple[float, float, str]:
    """The bytes needed and the bytes there where their ratio is worst, and the words for that place."""
    needed: dict[str, float] = {}
    limits, places = {}, []
    own = MPI.Get_processor_name(), size, _machine_memory(), _left_to_process()
    for machine, share, limit, left in comm.allgather(own):
        needed[machine] = needed.get(machine, 0.0) + share
        limits[machine] = max(limit, 1)
        places.append((share, left, "in one process, to which ulimit leaves"))
    machines = [(needed[machine], limits[machine], "on one machine, which has") for machine in needed]
    return max(machines + places, key=lambda place: place[0] / place[1])


def copies_that_fit(size: float, comm: Comm) -> float:
    """How many times `size` bytes on each rank fit in memory. The same on every rank."""
    needed, limit, _ = _tightest_limit(size, comm)
    return limit / max(needed, 1.0)


def ranks_with_room(size: float, comm: Comm) -> list[int]:
    """As many ranks as can each hold `size` bytes, taking the machines in turn. None, unless rank 0 is the first."""
    taken, turns = Counter[str](), []
    places = comm.allgather((MPI.Get_processor_name(), _machine_memory(), _left_to_process()))
    for rank, (machine, limit, left) in enumerate(places):
        if size <= left and (taken[machine] + 1) * size <= limit:
            turns.append((taken[machine], rank))
            taken[machine] += 1
    return [rank for _, rank in sorted(turns)] if (0, 0) in turns else []


def require_memory(size: float, what: str, comm: Comm) -> None:
    """Refuse, on every rank, work that needs `size` bytes on this rank if some machine lacks them."""
    needed, limit, place = _tightest_limit(size, comm)
    if needed > limit:
        raise InputError(
            f"{what} needs about {needed / 1e9:.3g} GB of memory {place} {limit / 1e9:.3g} GB: "
            f"use more machines or a smaller model ({LIMIT_VARIABLE} overrides the limit)"
        )


def peak_memory_mb(comm: Comm) -> float:
    """The largest resident size that any rank has reached."""
    unit = 1 if sys.platform == "darwin" else 1024
    return comm.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 2**20, op=MPI.MAX)
