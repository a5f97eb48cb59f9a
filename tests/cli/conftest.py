import json
from pathlib import Path

import pytest

from ltp_hpc.cli.main import main


@pytest.fixture
def run(folder, comm, capsys, monkeypatch):
    """Runs a command in an empty folder; gives its report, or its message if `status` is not 0."""
    monkeypatch.chdir(folder)

    def run(*words, status=0):
        assert main([*map(str, words), "--report", "report.json"]) == status
        run.out, run.err = comm.bcast(printed := tuple(capsys.readouterr()))
        assert comm.rank == 0 or printed == ("", "")
        return run.err if status else comm.bcast(comm.rank or json.loads(Path("report.json").read_text()))

    return run
