"""Runs the commands of one draw in one process, to pay for one start-up: worker.py FOLDER SECONDS.

Each rank appends its standard error to FOLDER/NAME.err, and its exit status to FOLDER/NAME.status.
"""

import json
import os
import signal
import sys
from pathlib import Path

from ltp_hpc.cli.main import main


def work(folder: Path) -> None:
    own = os.dup(2)
    for name, words in json.loads((folder / "commands.json").read_text(encoding="utf-8")).items():
        with (folder / f"{name}.err").open("a") as errors:
            os.dup2(errors.fileno(), 2)  # the descriptor, so that PETSc's and MPI's messages are kept too
            status = main(words)
            sys.stderr.flush()
            os.dup2(own, 2)
        with (folder / f"{name}.status").open("a") as statuses:
            print(status, file=statuses)


if __name__ == "__main__":
    signal.alarm(int(sys.argv[2]))  # a launcher may give ranks their own process groups: none may outlive it
    work(Path(sys.argv[1]))
