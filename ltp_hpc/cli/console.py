"""Progress and warnings on standard error: a bar on a terminal, and plain lines now and then in a batch log."""

from __future__ import annotations

import logging
import shutil
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager

from ltp_hpc.cli.heartbeat import SILENCE, Heartbeat, line
from ltp_hpc.progress import logger

_BAR_WIDTH = 20
_BAR_INTERVAL, _LINE_INTERVAL = 0.1, SILENCE - 1  # seconds


class _Console(logging.Handler):
    def __init__(self, heartbeat: Heartbeat | None) -> None:
        super().__init__()
        self._terminal, self._drawn, self._heartbeat = sys.stderr.isatty(), False, heartbeat
        self._started = self._shown = time.monotonic()
        self._warned: set[str] = set()

    def clear(self) -> None:
        if self._drawn or (self._terminal and self._heartbeat):
            print("\r\x1b[K", end="", file=sys.stderr, flush=True)
        self._drawn = False

    def emit(self, record: logging.LogRecord) -> None:
        now, message = time.monotonic(), record.getMessage()
        if record.levelno >= logging.WARNING:
            if message not in self._warned:
                self._warned.add(message)
                self.clear()
                print(f"ltp-hpc: warning: {message}", file=sys.stderr, flush=True)
            return
        if due := now - self._shown >= (_BAR_INTERVAL if self._terminal else _LINE_INTERVAL):
            self._shown, text = now, line(now - self._started, message)
            if self._terminal:
                bar = ("#" * round(_BAR_WIDTH * getattr(record, "fraction", 0.0))).ljust(_BAR_WIDTH, ".")
                text = "\r\x1b[K" + f"{bar} {text}"[: shutil.get_terminal_size().columns - 1]
                self._drawn = True
            print(text, end="" if self._terminal else "\n", file=sys.stderr, flush=True)
        if self._heartbeat:
            self._heartbeat.tell(message, due)


def clear_progress() -> None:
    for handler in logger.handlers:
        if isinstance(handler, _Console):
            handler.clear()


@contextmanager
def show_progress(speaks: bool, quiet: bool) -> Iterator[None]:
    heartbeat = (
        Heartbeat("reading the model") if speaks and not quiet and sys.stderr is sys.__stderr__ else None
    )
    handler, level = _Console(heartbeat) if speaks else logging.NullHandler(), logger.level
    logger.addHandler(handler)
    logger.setLevel(logging.WARNING if quiet else logging.INFO)
    try:
        yield
    finally:
        if heartbeat:
            heartbeat.close()
        clear_progress()
        logger.removeHandler(handler)
        logger.setLevel(level)
