"""A process that repeats the last line of progress while the work is inside one long call.

A thread could not, as PETSc and LAPACK hold Python's lock. Run as a script, this file needs only the standard library.
"""

from __future__ import annotations

import contextlib
import os
import select
import signal
import sys
import time

SILENCE = 4.5  # seconds
_SHOWN, _UNSHOWN = b"!", b"."


def line(seconds: float, message: str) -> str:
    return f"[{seconds:5.0f} s] {message}"


class Heartbeat:
    """It ends when this is closed, or this process dies. If it cannot start, the work goes on without it."""

    def __init__(self, message: str) -> None:
        import subprocess

        self._process = None
        with contextlib.suppress(OSError):
            command = [sys.executable, "-I", "-S", __file__]
            self._process = subprocess.Popen(command, 0, stdin=subprocess.PIPE, stdout=subprocess.DEVNULL)
            os.set_blocking(self._process.stdin.fileno(), False)  # type: ignore[union-attr]
        self.tell(message, shown=False)

    def tell(self, message: str, shown: bool) -> None:
        if self._process and self._process.stdin:
            with contextlib.suppress(OSError):
                text = " ".join(message.split())[:200].encode(errors="replace")
                self._process.stdin.write((_SHOWN if shown else _UNSHOWN) + text + b"\n")

    def close(self) -> None:
        if self._process:
            self._process.kill()
            self._process.communicate()


def _repeat() -> None:
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1):  # they are meant for the work
        signal.signal(number, signal.SIG_IGN)
    before, after = ("\r\x1b[K", "") if os.isatty(2) else ("", "\n")
    started = shown = time.monotonic()
    message = unread = b""
    while True:
        if select.select([0], [], [], max(shown + SILENCE - time.monotonic(), 0.0))[0]:
            if not (news := os.read(0, 2**16)):
                return
            *lines, unread = (unread + news).split(b"\n")
            message = lines[-1][1:] if lines else message
            shown = time.monotonic() if any(each.startswith(_SHOWN) for each in lines) else shown
        if (now := time.monotonic()) >= shown + SILENCE:
            shown = now
            os.write(2, (before + line(now - started, message.decode()) + after).encode())


if __name__ == "__main__":
    with contextlib.suppress(OSError):
        _repeat()
