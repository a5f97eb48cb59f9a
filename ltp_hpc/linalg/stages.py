"""Named stages, for PETSc's -log_view and for the report, and the BLAS threads they run on."""

from __future__ import annotations

import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from functools import wraps
from typing import ParamSpec, TypeVar

from petsc4py import PETSc
from threadpoolctl import threadpool_limits

from ltp_hpc.progress import advance
from ltp_hpc.startup import THREAD_VARIABLES

P = ParamSpec("P")
T = TypeVar("T")


class Stages:
    """The seconds spent in each stage. One within another does not count for that one."""

    def __init__(self) -> None:
        self.seconds: dict[str, float] = {}
        self._counted = 0.0

    @contextmanager
    def __call__(self, name: str) -> Iterator[None]:
        stage, start = PETSc.Log.Stage(f"ltp {name}"), time.perf_counter() - self._counted
        stage.push()
        advance(name, 0.0, comm=PETSc.COMM_WORLD)
        try:
            yield
        finally:
            stage.pop()
            own = time.perf_counter() - self._counted - start
            self.seconds[name], self._counted = self.seconds.get(name, 0.0) + own, self._counted + own


def one_thread(function: Callable[P, T]) -> Callable[P, T]:
    """Run a function with one BLAS thread a rank, unless the environment asks for a number."""

    @wraps(function)
    def limited(*args: P.args, **kwargs: P.kwargs) -> T:
        with nullcontext() if any(map(os.environ.get, THREAD_VARIABLES)) else threadpool_limits(1):
            return function(*args, **kwargs)

    return limited
