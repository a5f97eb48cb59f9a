"""Defaults that take effect only before BLAS and MPI are loaded, so this module imports neither."""

import ctypes
import os
import platform

THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "BLIS_NUM_THREADS")
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


def default_to_one_thread() -> None:
    """One BLAS thread a rank, unless the user says otherwise."""
    if not any(map(os.environ.get, THREAD_VARIABLES)):
        os.environ.update(dict.fromkeys(THREAD_VARIABLES, "1"))


def keep_freed_memory() -> None:
    """Let glibc use freed arrays again. By default it hands them back, and each new one is paged in afresh."""
    if platform.libc_ver()[0] == "glibc" and not any(name.startswith("MALLOC_") for name in os.environ):
        for parameter, size in ((_M_MMAP_THRESHOLD, 2**25), (_M_TRIM_THRESHOLD, 2**27)):
            ctypes.CDLL(None).mallopt(parameter, size)


def skip_network_probes() -> None:
    """Spare a job that Open MPI runs on one machine its search for fast networks, which can take a second."""
    size = os.environ.get("OMPI_COMM_WORLD_SIZE")
    launched = any(name.startswith(("PMI_", "PMIX_", "SLURM_")) for name in os.environ)
    if size != os.environ.get("OMPI_COMM_WORLD_LOCAL_SIZE") or (launched and size is None):
        return
    excluded = os.environ.get("OMPI_MCA_btl", "^")  # noqa: SIM112
    if excluded.startswith("^"):  # else the user has named the transports
        os.environ["OMPI_MCA_btl"] = "^" + ",".join(filter(None, (excluded[1:], "ofi,openib,uct")))  # noqa: SIM112
        os.environ.setdefault("OMPI_MCA_pml", "ob1")
