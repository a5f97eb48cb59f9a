"""What only a real `mpiexec` job shows: exit statuses, aborts, signals and PETSc's options."""

import json
import os
import signal
import subprocess
import sys
import time

import pytest

pytestmark = pytest.mark.serial
MPIEXEC = ["mpiexec", "-n", "2", sys.executable]
JOB = ["reduce", "heat2d", "--samples", "5", "--order", "4", "--method", "irka"]


@pytest.fixture
def launch(launch_environment, folder):
    def launch(*words, **environment):
        options = {"env": launch_environment | environment, "cwd": folder, "text": True, "timeout": 120}
        return subprocess.run([*MPIEXEC, *words], capture_output=True, **options)

    return launch


def test_petsc_options_pass_through_and_the_log_has_named_stages(launch):
    words = [*JOB, "--grid", "30", "--solver", "iterative", "-ltp_iterative_pc_type", "gamg", "-log_view"]
    done = launch("-m", "ltp_hpc", *words, PETSC_OPTIONS="-ltp_iterative_ksp_type bcgs")
    assert done.returncode == 0, done.stderr
    assert (
        done.stdout.count("bcgs with gamg") == 1
        and "ltp solves" in done.stdout
        and "ltp stability" in done.stdout
    )


def test_the_cure_for_a_bare_srun_is_named_before_mpi_can_fail(launch_environment):
    slurm = {"SLURM_PROCID": "0", "SLURM_STEP_NUM_TASKS": "2"}
    line = [sys.executable, "-m", "ltp_hpc", "--version"]
    done = subprocess.run(line, env=launch_environment | slurm, capture_output=True, text=True, timeout=60)
    assert "--mpi=pmix" in done.stderr.splitlines()[0]


def test_progress_goes_on_during_a_call_that_holds_pythons_lock(launch):
    program = """
import ctypes, sys
from ltp_hpc.cli.main import main
from ltp_hpc.linalg.adi.iteration import ADI
step = ADI.step
def stuck(adi, *arguments):
    ADI.step = step
    print("entered", file=sys.stderr, flush=True)
    ctypes.PyDLL(None).sleep(6)
    print("left", file=sys.stderr, flush=True)
    return step(adi, *arguments)
ADI.step = stuck
sys.exit(main(sys.argv[1:]))
"""
    done = launch("-c", program, *JOB, "--grid", "30")
    assert done.returncode == 0 and " s] " in done.stderr.partition("entered")[2].rpartition("left")[0]


def test_an_error_on_one_rank_ends_all_with_one_message(launch):
    program = """
import sys
from mpi4py import MPI
from ltp_hpc.cli.main import main
from ltp_hpc.linalg.adi.iteration import ADI
def fail(*arguments):
    raise MemoryError("rank 1 alone")
if MPI.COMM_WORLD.rank == 1:
    ADI.step = fail
sys.exit(main(sys.argv[1:]))
"""
    done = launch("-c", program, *JOB, "--grid", "30")
    assert done.returncode == 3 and done.stderr.count("rank 1 alone") == 1 and "Traceback" not in done.stderr


@pytest.mark.parametrize("number", [signal.SIGUSR1, signal.SIGKILL])
def test_a_signalled_or_killed_job_resumes(launch, launch_environment, folder, number):
    # Each rank gives its process id, and the work waits for the signal once it has made a checkpoint.
    program = """
import os, pathlib, sys, time
from ltp_hpc.cli.main import main
from ltp_hpc.interrupts import pending_signal
from ltp_hpc.linalg.adi.iteration import ADI
step = ADI.step
def waiting(adi, *arguments):
    if adi.steps == 5:
        pathlib.Path(f"{os.getpid()}.pid").touch()
        while not pending_signal():
            time.sleep(0.01)
    return step(adi, *arguments)
ADI.step = waiting
sys.exit(main(sys.argv[1:]))
"""
    words = [*JOB, "--grid", "30", "--checkpoint", "work", "--report", "report.json"]
    options = {"env": launch_environment, "cwd": folder, "text": True, "stderr": subprocess.PIPE}
    with subprocess.Popen([*MPIEXEC, "-c", program, *words], **options) as job:
        while len(ranks := list(folder.glob("*.pid"))) < 2 and job.poll() is None:
            time.sleep(0.05)
        for rank in ranks:
            os.kill(int(rank.stem), number)
        message = job.communicate(timeout=60)[1]
    if number == signal.SIGUSR1:
        assert job.returncode == 75 and message.count("stopped by SIGUSR1") == 1
    assert launch("-m", "ltp_hpc", *words).returncode == 0
    assert json.loads((folder / "report.json").read_text())["resumed"]


def test_a_preconditioner_that_fails_on_one_rank_gives_way_on_all(launch, faults, folder):
    words = ["norm", str(faults / "no_diagonal.mat"), "--solver", "iterative", "--report", "report.json"]
    done = launch("-m", "ltp_hpc", *words, "-ltp_iterative_ksp_max_it", "1")
    assert done.returncode == 0 and "missing diagonal" in done.stderr
    assert json.loads((folder / "report.json").read_text())["h2_norm"] == pytest.approx(2819.114, abs=1e-3)


def test_a_petsc_error_on_one_rank_ends_a_script_whose_other_ranks_wait_inside_petsc(launch):
    program = """
from mpi4py import MPI
from petsc4py import PETSc
from ltp_hpc.linalg import petsc
petsc._PATIENCE = 0.2
vector = PETSc.Vec().createMPI(4)
with petsc.failing_together(MPI.COMM_WORLD, "the test failed"):
    if MPI.COMM_WORLD.rank == 1:
        PETSc.KSP().create(PETSc.COMM_SELF).setType("no such type")
    vector.sum()
"""
    done = launch("-c", program)
    assert done.returncode == 3 and "rank 1 alone: the test failed" in done.stderr


def test_a_system_outlives_the_petsc_objects_that_it_was_made_from(launch):
    program = """
import numpy as np
from petsc4py import PETSc
import ltp_hpc as ltp
A = PETSc.Mat().createAIJ(40, nnz=1)
for row in range(*A.getOwnershipRange()):
    A[row, row] = -2.0
A.assemble()
system = ltp.LTPSystem(A, np.ones(40), np.ones(40))
A.destroy()
assert abs(ltp.h2_norm(system, solver="direct") - 20) < 1e-5
"""
    done = launch("-c", program)
    assert done.returncode == 0, done.stderr


def test_an_error_kept_from_inside_a_petsc_callback_does_not_crash_the_exit(launch):
    program = """
from mpi4py import MPI
import ltp_hpc as ltp
from ltp_hpc.linalg.eigen.eps import dominant_subspace
from ltp_hpc.linalg.layout import Layout
def refuse(block):
    raise ltp.NumericalError("refused")
layout = Layout.even(50, MPI.COMM_WORLD)
try:
    dominant_subspace(refuse, layout, 1, layout.random(1), 1e-8)
except ltp.NumericalError as error:
    kept = error
    print(kept)
"""
    done = launch("-c", program)
    assert done.returncode == 0 and "refused" in done.stdout and not done.stderr
