"""The entry point: start MPI and PETSc, run a command, and end all ranks together with one message."""

from __future__ import annotations

import contextlib
import io
import sys
import time
import traceback
from typing import Any

from ltp_hpc.cli.arguments import parse, split_petsc_options
from ltp_hpc.cli.console import show_progress
from ltp_hpc.errors import Interrupted, LTPError
from ltp_hpc.interrupts import deferred_signals
from ltp_hpc.progress import warn
from ltp_hpc.startup import (
    default_to_one_thread,
    importing_for_good,
    keep_freed_memory,
    launch_doubt,
    launch_fault,
    skip_network_probes,
    without_daemon,
)

_PATIENCE = 3.0  # seconds to wait for the other ranks to meet the same error


def _describe(error: BaseException) -> tuple[str, int]:
    if isinstance(error, Interrupted):
        advice = "the same command starts again, from any work that the checkpoint holds"
        return f"{error}; {advice}", error.exit_status
    if isinstance(error, LTPError):
        return f"error: {error}", error.exit_status
    if isinstance(error, KeyboardInterrupt):
        return "interrupted", 130
    if isinstance(error, MemoryError):
        return f"error: out of memory ({error}): use more machines or a smaller model", 3
    if isinstance(error, ImportError):
        return f"error: {error}: `ltp-hpc doctor` names the cure", 1
    trace = "".join(traceback.format_exception(error))
    return f"unexpected error:\n{trace}", 3 if type(error).__name__ == "LinAlgError" else 1


def _end_all_ranks(error: BaseException, comm: Any) -> int:
    """Rank 0 speaks if every rank has failed. Otherwise the others are still at work, and must be aborted."""
    message, status = _describe(error)
    arrival, deadline = comm.Ibarrier(), time.monotonic() + _PATIENCE + min(0.2 * comm.rank, 10)
    while not arrival.Test():
        if time.monotonic() > deadline:
            print(f"ltp-hpc (rank {comm.rank}): {message}", file=sys.stderr, flush=True)
            comm.Abort(status)
        time.sleep(0.01)
    if comm.rank == 0:
        print(f"ltp-hpc: {message}", file=sys.stderr, flush=True)
    comm.Barrier()  # a launcher may kill rank 0 as soon as any rank exits
    return status


def run_words(words: list[str], comm: Any, started: float | None = None) -> int:
    """Run one command line on `comm`, and return its exit status."""
    ours, petsc_options = split_petsc_options(words)
    try:
        with contextlib.redirect_stdout(sys.stdout if comm.rank == 0 else io.StringIO()):
            arguments = parse(ours)
    except SystemExit:  # --help or --version
        return 0
    if arguments.command == "doctor":
        from ltp_hpc.cli.doctor import doctor

        return doctor(arguments, comm)
    with deferred_signals() if arguments.checkpoint else contextlib.nullcontext():
        with importing_for_good():
            import petsc4py

            petsc4py.init([sys.argv[0], "-no_signal_handler", *petsc_options])
            from ltp_hpc.cli.commands import run

        with show_progress(comm.rank == 0, arguments.quiet):
            if fault := launch_fault():
                warn(fault)
            return run(arguments, comm, started or time.perf_counter())


def main(argv: list[str] | None = None) -> int:
    started, words = time.perf_counter(), sys.argv[1:] if argv is None else argv
    default_to_one_thread()
    keep_freed_memory()
    skip_network_probes()
    if doubt := launch_doubt():
        print(f"ltp-hpc: warning: {doubt}", file=sys.stderr, flush=True)
    try:
        with without_daemon():
            from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        cure = "run scripts/setup.sh, or load your MPI module"
        print(f"ltp-hpc: mpi4py does not load ({error}): {cure}", file=sys.stderr)
        return 1
    errors = MPI.COMM_WORLD.Dup()  # of its own, so that waiting there cannot match a collective of the work
    try:
        return run_words(words, MPI.COMM_WORLD, started)
    except BrokenPipeError:  # as in `ltp-hpc ... | head`
        return 0
    except (Exception, KeyboardInterrupt) as error:
        return _end_all_ranks(error, errors)
    finally:
        errors.Free()
