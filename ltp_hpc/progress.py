"""Progress and warnings, through the `ltp_hpc` logger, once for a communicator and not once a rank."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

logger = logging.getLogger("ltp_hpc")


def warn(message: str, comm: Any = None) -> None:
    """Warn from rank 0 of `comm`. Leave `comm` out in code that only one rank runs."""
    if comm is None or comm.rank == 0:
        logger.warning("%s", message)


@contextmanager
def silence(progress: bool = False) -> Iterator[None]:
    """Drop the warnings of work on a model that is not the user's, and perhaps its progress too."""

    def is_progress(record: logging.LogRecord) -> bool:
        return record.levelno < logging.WARNING and not progress

    logger.addFilter(is_progress)
    try:
        yield
    finally:
        logger.removeFilter(is_progress)


def advance(task: str, fraction: float, detail: str = "", comm: Any = None) -> None:
    """Say that `task` is about `fraction` done."""
    if comm is None or comm.rank == 0:
        fraction = min(max(fraction, 0.0), 1.0)
        logger.info("%s: %3.0f%% %s", task, 100 * fraction, detail, extra={"fraction": fraction})
