"""One BLAS thread a rank, unless the user says otherwise. This module must not import NumPy."""

import os

THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "BLIS_NUM_THREADS")


def default_to_one_thread() -> None:
    """Takes effect only before BLAS is loaded."""
    if not any(map(os.environ.get, THREAD_VARIABLES)):
        os.environ.update(dict.fromkeys(THREAD_VARIABLES, "1"))
