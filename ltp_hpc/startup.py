"""Defaults that take effect only before BLAS and MPI are loaded, so this module imports neither."""

import ctypes
import gc
import os
import platform
import sys
from collections.abc import Iterator
from contextlib import contextmanager

THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "BLIS_NUM_THREADS")
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
_SPECIAL_STEPS = 2**32 - 16  # Slurm's numbers for the batch script and for an interactive shell
# With no daemon, lone processes would share one session folder, and remove it under each other.
_NO_DAEMON = {"OMPI_MCA_ess_singleton_isolated": "1", "OMPI_MCA_orte_create_session_dirs": "0"}


def default_to_one_thread() -> None:
    """One BLAS thread a rank, unless the user says otherwise."""
    if not any(map(os.environ.get, THREAD_VARIABLES)):
        os.environ.update(dict.fromkeys(THREAD_VARIABLES, "1"))


def keep_freed_memory() -> None:
    """Let glibc use freed arrays again. By default it hands them back, and each new one is paged in afresh."""
    if platform.libc_ver()[0] == "glibc" and not any(name.startswith("MALLOC_") for name in os.environ):
        for parameter, size in ((_M_MMAP_THRESHOLD, 2**25), (_M_TRIM_THRESHOLD, 2**27)):
            ctypes.CDLL(None).mallopt(parameter, size)


@contextmanager
def importing_for_good() -> Iterator[None]:
    """Spare the first large imports the search for garbage, now and later: what they make stays."""
    if "numpy" in sys.modules or not gc.isenabled():
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def _is_launched() -> bool:
    return any(name.startswith(("PMI_", "PMIX_", "SLURM_", "OMPI_COMM_WORLD_")) for name in os.environ)


def _launched_tasks() -> int:
    """How many processes the nearest launcher says that it has started. A batch script itself is one."""

    def number(*names: str) -> int:
        return next((int(text) for name in names if (text := os.environ.get(name, "")).isdecimal()), -1)

    in_step = number("SLURM_PROCID") > 0 or 0 <= number("SLURM_STEP_ID", "SLURM_STEPID") < _SPECIAL_STEPS
    return number("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS", *["SLURM_NTASKS"] * in_step)


def launch_doubt() -> str | None:
    """To be said before MPI starts, as Open MPI 4 then ends the job with no word of the cure."""
    bare = not any(name.startswith(("PMI_", "PMIX_", "OMPI_COMM_WORLD_")) for name in os.environ)
    if bare and os.environ.get("SLURM_PROCID") == "0" and _launched_tasks() > 1:
        return "srun has given its tasks no way to find each other: start them with `srun --mpi=pmix`"
    return None


def launch_fault() -> str | None:
    """What is wrong, if a launcher has started several processes and MPI has left each alone. It starts MPI."""
    from mpi4py import MPI

    if MPI.COMM_WORLD.size > 1 or (tasks := _launched_tasks()) <= 1:
        return None
    cure = "use the mpiexec of the MPI that mpi4py was built with"
    if "SLURM_PROCID" in os.environ:
        cure = f"start them with `srun --mpi=pmix` (`srun --mpi=list` shows the choices), or {cure}"
    return f"each of the {tasks} ranks runs alone, and would do all the work and write the same files: {cure}"


@contextmanager
def without_daemon() -> Iterator[None]:
    """Start Open MPI in this block, and a process with no launcher is spared the start of a daemon."""
    settings = {} if _is_launched() or _NO_DAEMON.keys() & os.environ.keys() else _NO_DAEMON
    os.environ.update(settings)
    try:
        yield
    finally:
        for name in settings:
            del os.environ[name]


def skip_network_probes() -> None:
    """Spare a job that Open MPI runs on one machine its search for fast networks, which can take a second."""
    size = os.environ.get("OMPI_COMM_WORLD_SIZE")
    if size != os.environ.get("OMPI_COMM_WORLD_LOCAL_SIZE") or (_is_launched() and size is None):
        return
    excluded = os.environ.get("OMPI_MCA_btl", "^")  # noqa: SIM112
    if excluded.startswith("^"):  # else the user has named the transports
        os.environ["OMPI_MCA_btl"] = "^" + ",".join(filter(None, (excluded[1:], "ofi,openib,uct")))  # noqa: SIM112
        os.environ.setdefault("OMPI_MCA_pml", "ob1")
