import errno
import os
import shutil
import signal
from itertools import product
from pathlib import Path

import independent
import numpy as np
import pytest
import scipy.sparse as sp
from mpi4py import MPI

import ltp_hpc as ltp
from ltp_hpc import api
from ltp_hpc.analysis.floquet import radau
from ltp_hpc.analysis.simulation import stepping
from ltp_hpc.linalg.adi.iteration import ADI
from ltp_hpc.reduction import ltv_bt

STORED = Path(__file__).parents[1] / "formats"


def model(kind="symmetric", comm=None):
    if kind == "scaled":  # its states are balanced before the work
        Q, B, C = independent.random_matrices(0, n=8, harmonics=(1, 0))
        d = np.logspace(-4, 4, 8)
        return ltp.LTPSystem(Q * d / d[:, None], B / d[:, None, None], C * d[:, None], period=1.0, comm=comm)
    if kind == "mesh":  # its points are on faces of cells, where weights are rounding error
        return ltp.load(STORED / "mesh_case_v1.toml", comm=comm)
    if kind == "refined":
        return ltp.load(STORED / "mesh_case_v1.toml", settings={"refine": 1}, comm=comm)
    if kind == "periodic":
        A, B, C, E = independent.periodic_state_matrices(0, n=4)
        return ltp.LTPSystem(A, B[:, 0, 0], C[:, :, 0], E=E, period=1.0, comm=comm)
    return ltp.models.scanner2d(grid=5, samples=3, velocity=[0 if kind == "symmetric" else 8, 0], comm=comm)


def reduce(system, folder=None, order=2):
    return ltp.reduce(system, order, method="bt", solver="direct", checkpoint=folder).report


def interrupt(system, folder, number=signal.SIGUSR1, after=4, reduce=reduce):
    """Signal the last rank alone, during a step of the expansion."""
    step = ADI.step

    def signalling(adi, *arguments):
        if adi.steps == after and adi.follows_rounding and system.comm.rank == system.comm.size - 1:
            os.kill(os.getpid(), number)
        return step(adi, *arguments)

    with pytest.MonkeyPatch.context() as patch, pytest.raises(ltp.Interrupted, match=number.name):
        patch.setattr(ADI, "step", signalling)
        reduce(system, folder)


@pytest.mark.parametrize(
    ("kind", "number"),
    [("symmetric", signal.SIGTERM), ("advective", signal.SIGUSR1), ("periodic", signal.SIGUSR1)],
)
def test_a_signal_saves_and_the_same_call_resumes_on_other_ranks(comm, folder, kind, number):
    whole = reduce(model(kind, MPI.COMM_SELF))
    interrupt(model(kind), folder, number)
    assert signal.getsignal(signal.SIGUSR1) in (signal.SIG_DFL, None)
    if comm.rank == 0:
        again = reduce(model(kind, MPI.COMM_SELF), folder)
        assert again.resumed and again.solver["solves"] < whole.solver["solves"]
        assert again.h2_error == pytest.approx(whole.h2_error, rel=1e-8)


def test_work_by_fast_diagonalisation_resumes(folder):
    def reduce(folder=None):
        return ltp.reduce(system, 4, method="bt", checkpoint=folder).report

    system = ltp.models.heat2d(grid=30, samples=5)
    interrupt(system, folder, reduce=lambda _, folder: reduce(folder))
    whole, again = reduce(), reduce(folder)
    assert again.resumed and again.solver["pc"] == "fast diagonalisation"
    assert again.h2_error == pytest.approx(whole.h2_error, rel=1e-6)


def test_one_ranks_checkpoint_resumes_on_all(comm, folder):
    if comm.rank == 0:
        interrupt(model(comm=MPI.COMM_SELF), folder)
    comm.Barrier()
    assert reduce(model(), folder).h2_error == pytest.approx(
        reduce(model(comm=MPI.COMM_SELF)).h2_error, rel=1e-8
    )


@pytest.mark.parametrize("solver", ["auto", "direct"])
def test_another_order_reuses_the_work(folder, solver):
    first, second = (
        ltp.reduce(model(), r, method="irka", solver=solver, checkpoint=folder).report for r in (3, 2)
    )
    assert (first.resumed, second.resumed, second.solver["solves"]) == (False, True, 0)
    assert second.h2_error == pytest.approx(ltp.reduce(model(), 2, method="irka").report.h2_error, rel=1e-4)


@pytest.mark.parametrize("change", [{"grid": 6}, {"samples": 5}, {"period": 2.0}, {"diffusivity": 1 + 1e-7}])
def test_a_checkpoint_of_another_model_is_refused_and_kept(folder, change):
    interrupt(model(), folder)
    with pytest.raises(ltp.InputError, match="of another model"):
        reduce(ltp.models.scanner2d(**({"grid": 5, "samples": 3} | change)), folder)
    assert any(folder.glob("save-*/small.npz"))


@pytest.mark.parametrize("damage", ["truncated", "flipped", "missing", "all"])
def test_a_torn_checkpoint_falls_back_to_the_last_whole_one(comm, folder, caplog, damage):
    whole = reduce(model(), folder)
    if comm.rank == 0:
        saves = sorted(folder.glob("save-*"), key=lambda path: int(path.name[5:]))
        (folder / "save-partial").mkdir()
        for save in saves if damage == "all" else saves[-1:]:
            path = save / f"rows-{comm.size - 1}.npz"
            content = bytearray(path.read_bytes())
            content[content.index(b"NUMPY") + 130] ^= 0xFF  # in the first array, past its header
            path.unlink() if damage == "missing" else path.write_bytes(
                content if damage == "flipped" else content[:90]
            )
    comm.Barrier()
    again = reduce(model(), folder)
    assert again.resumed == (damage != "all") and again.h2_error == pytest.approx(whole.h2_error, rel=1e-8)
    assert ("is damaged" in caplog.text) == (comm.rank == 0)


@pytest.mark.parametrize("source", ["an earlier save", "another rank"])
def test_a_row_file_from_elsewhere_is_not_accepted(comm, folder, caplog, source):
    if source == "another rank" and comm.size == 1:
        pytest.skip("there is no other rank")
    system = ltp.models.scanner2d(grid=6, samples=3)  # so that all ranks have as many rows
    interrupt(system, folder)
    if comm.rank == 0:
        earlier, last = sorted(folder.glob("save-*"), key=lambda path: int(path.name[5:]))
        other = earlier / "rows-0.npz" if source == "an earlier save" else last / "rows-1.npz"
        shutil.copy(other, last / "rows-0.npz")
    comm.Barrier()
    assert reduce(system, folder).h2_norm == pytest.approx(ltp.h2_norm(system), rel=1e-6)
    assert ("is damaged" in caplog.text) == (comm.rank == 0)


@pytest.mark.parametrize("work", ["ltv-bt", "pod", "period map", "the last stage"])
def test_a_signal_stops_work_that_is_not_saved(comm, folder, monkeypatch, work):
    owner, name = {
        "ltv-bt": (ltv_bt, "_truncate"),
        "pod": (stepping, "_step"),
        "period map": (radau.PeriodMap, "_step"),
        "the last stage": (api, "reduce_whole"),
    }[work]
    inner, calls = getattr(owner, name), []

    def signalling(*arguments):
        result = inner(*arguments)
        if comm.rank == 0:
            calls.append(os.kill(os.getpid(), signal.SIGTERM))
        return result

    monkeypatch.setattr(owner, name, signalling)
    system = ltp.models.heat1d(grid=700, samples=3)
    if work == "period map":  # its energy does not fall
        A, swing = (sp.block_diag([X] * 10) for X in ([[0, 1], [-9, -0.2]], [[0, 0], [1, 0]]))
        system = ltp.LTPSystem(ltp.Fourier(A, [swing]), np.ones(20), np.ones(20), period=0.5)
    method = work if work in ("ltv-bt", "pod") else "bt"
    timing = {"until": 10, "step": 1} if method == work else {}
    with pytest.raises(ltp.Interrupted):
        ltp.reduce(system, 2, method=method, solver="direct", checkpoint=folder, **timing)
    assert len(calls) == (comm.rank == 0)


def test_a_full_disk_leaves_the_earlier_checkpoint_whole_and_the_work_going(comm, folder, caplog):
    interrupt(model(), folder)

    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    with pytest.MonkeyPatch.context() as patch:
        if comm.rank == comm.size - 1:
            patch.setattr(os, "fsync", full)
        first = reduce(model(), folder)
    assert ("the disk is full" in caplog.text) == (comm.rank == 0)
    again = reduce(model(), folder)
    assert again.resumed and again.h2_error == first.h2_error


@pytest.mark.parametrize(
    ("kind", "version"),
    [
        *product(["symmetric", "advective", "periodic", "scaled", "dense"], [1, 2]),
        ("mesh", 2),
        ("refined", 2),
        ("advective", 3),
    ],
)
def test_a_stored_checkpoint_resumes(comm, folder, monkeypatch, kind, version):
    if kind in (
        "mesh",
        "refined",
    ):  # ties in the order of nodes fall as for the writer, whose NumPy had no SIMD sort
        argsort = np.argsort
        monkeypatch.setattr(np, "argsort", lambda a, *args, **keys: argsort(np.longdouble(a), *args, **keys))
    if comm.rank == 0:
        shutil.copytree(STORED / f"checkpoint-v{version}" / kind, folder, dirs_exist_ok=True)
    comm.Barrier()
    found, fresh = reduce(model(kind), folder), reduce(model(kind, MPI.COMM_SELF))
    assert found.resumed and found.h2_error == pytest.approx(fresh.h2_error, rel=1e-4)
    assert abs(found.h2_error - fresh.h2_error) <= found.error_uncertainty + fresh.error_uncertainty
    if kind != "dense":  # version 1 has no record of its solves
        assert found.guarantee == (fresh.guarantee if version > 1 else "estimated")


def test_a_newer_checkpoint_is_refused(comm, folder):
    if comm.rank == 0:
        (folder / "save-1").mkdir()
        np.savez(folder / "save-1" / "small.npz", format_version=99)
    comm.Barrier()
    with pytest.raises(ltp.InputError, match="newer release"):
        reduce(model(), folder)
