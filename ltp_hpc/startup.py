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
