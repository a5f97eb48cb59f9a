import errno
import os
import stat
import threading
from pathlib import Path

import pytest
from model_files import PLAIN, written

from ltp_hpc.errors import InputError
from ltp_hpc.io.atomic import atomic_path, check_writable
from ltp_hpc.io.models.save import save
from ltp_hpc.systems.system import LTPSystem


def put(path, text):
    with atomic_path(path) as temporary:
        temporary.write_text(text)


def snapshot(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


@pytest.mark.serial
def test_the_earlier_file_stands_until_the_block_succeeds(folder):
    path = folder / "a.csv"
    put(path, "old")
    with pytest.raises(KeyboardInterrupt), atomic_path(path) as temporary:
        assert (temporary.parent, temporary.suffix) == (folder, ".csv")
        temporary.write_text("new")
        raise KeyboardInterrupt
    assert snapshot(folder) == {path: b"old"}
    put(path, "new")
    assert snapshot(folder) == {path: b"new"}


@pytest.mark.serial
def test_permissions_follow_the_umask_and_then_the_earlier_file(folder):
    (folder / "plain").touch()
    put(folder / "a", "")
    assert (folder / "a").stat().st_mode == (folder / "plain").stat().st_mode
    (folder / "a").chmod(0o600)
    put(folder / "a", "")
    assert stat.S_IMODE((folder / "a").stat().st_mode) == 0o600


@pytest.mark.serial
def test_a_link_stays_a_link(folder):
    (folder / "link").symlink_to("target")
    put(folder / "link", "text")
    assert (folder / "link").is_symlink() and (folder / "target").read_text() == "text"


@pytest.mark.serial
def test_a_pipe_receives_the_contents_and_stays(folder):
    pipe, received = folder / "pipe", []
    os.mkfifo(pipe)
    reader = threading.Thread(target=lambda: received.append(pipe.read_text()), daemon=True)
    reader.start()
    put(pipe, "text")
    reader.join(10)
    assert received == ["text"] and pipe.is_fifo()


@pytest.mark.serial
def test_standard_output_is_appended_to_even_if_it_is_a_file(capfd):
    os.write(1, b"before ")
    put("/dev/stdout", "text")
    os.write(1, b" after")
    assert capfd.readouterr().out == "before text after"


def test_unwritable_paths_are_found_on_every_rank_and_nothing_is_touched(comm, folder):
    earlier = written(comm, folder / "earlier.npz", "old")
    for path in (earlier, folder / "new.npz", Path(os.devnull)):
        check_writable(path, comm)
    causes = {
        folder / "none" / "a.npz": "folder does not exist",
        folder: "is a folder",
        earlier / "a": "Not a dir",
    }
    for path, cause in causes.items():
        with pytest.raises(InputError, match=f"cannot write {path}: .*{cause}"):
            check_writable(path, comm)
    assert snapshot(folder) == {earlier: b"old"}


@pytest.mark.parametrize("suffix", [".npz", ".mat", ".petsc"])
def test_a_full_disk_leaves_the_earlier_model_whole(comm, folder, monkeypatch, suffix):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    path = folder / f"model{suffix}"
    save(LTPSystem(**PLAIN), path)
    comm.Barrier()
    before = snapshot(folder)
    comm.Barrier()
    if comm.rank == (comm.size - 1 if suffix == ".petsc" else 0):
        monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(InputError, match=f"cannot write {path}: the disk is full"):
        save(LTPSystem(**PLAIN, period=2.0), path)
    comm.Barrier()
    assert snapshot(folder) == before
