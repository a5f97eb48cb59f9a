"""Stopping on a signal at a safe point. A handler that raised at once could leave the other ranks waiting."""

from __future__ import annotations

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from ltp_hpc.errors import Interrupted

_received: list[int] = []
_listeners: list[None] = []


@contextmanager
def deferred_signals() -> Iterator[None]:
    """In the block, SIGTERM and SIGUSR1 only set a flag, which long loops read."""
    in_main = threading.current_thread() is threading.main_thread()
    numbers = (signal.SIGTERM, signal.SIGUSR1) if in_main else ()
    previous = {
        number: signal.signal(number, lambda number, _: _received.append(number)) for number in numbers
    }
    _listeners.append(None)
    try:
        yield
    finally:
        _listeners.pop()
        if not _listeners:
            _received.clear()
        for number, handler in previous.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)


@contextmanager
def stopping_at_safe_points(comm: Any) -> Iterator[None]:
    """The same for a program that goes on afterwards, which a signal after the last safe point must stop too."""
    outermost = not _listeners
    with deferred_signals():
        yield
        if outermost:
            stop_if_signalled(comm)


def pending_signal(comm: Any = None) -> int:
    """The number of a signal that any rank of `comm` has had, or 0. Without `comm`, this rank alone."""
    number = max(_received, default=0)
    return comm.allreduce(number, op=max) if _listeners and comm is not None else number


def stop_if_signalled(comm: Any = None) -> None:
    if number := pending_signal(comm):
        raise Interrupted(f"stopped by {signal.Signals(number).name}")
