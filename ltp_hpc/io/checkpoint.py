"""The full-order work on disk, so that a killed job can go on, on any number of ranks.

A checkpoint is a folder `save-N` with `small.npz`, and a `rows-R.npz` from each rank R. It is written under
a name that is never used again, and renamed when whole. `small.npz` holds the save's random identity and a checksum
of each rank's rows, since a network file system may show a file of an earlier save.
"""

from __future__ import annotations

import os
import re
import secrets
import shutil
import time
import zipfile
import zlib
from collections.abc import Callable
from itertools import pairwise
from pathlib import Path

import numpy as np

from ltp_hpc.analysis.surrogate.full_order import Snapshot
from ltp_hpc.errors import InputError
from ltp_hpc.interrupts import pending_signal, stop_if_signalled
from ltp_hpc.io.atomic import writing
from ltp_hpc.io.fingerprint import fingerprint, other_sample_count, same_fingerprint
from ltp_hpc.linalg.adi.shifts import State
from ltp_hpc.linalg.parallel import collectively, on_root
from ltp_hpc.progress import warn
from ltp_hpc.systems.system import LTPSystem, as_sparse

FORMAT_VERSION = 3
_KEPT = 2
_WORK_PER_SAVE = 10.0  # so that saving takes at most about a tenth of the time
_DAMAGE = OSError, ValueError, KeyError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error


def _write(path: Path, arrays: State) -> None:
    with writing(path), path.open("wb") as file:
        np.savez(file, **arrays)
        file.flush()
        os.fsync(file.fileno())


def _read(path: Path) -> State:
    with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
        return dict(archive)


def _checksum(rows: State) -> int:
    checksum = 0
    for name, block in sorted(rows.items()):
        checksum = zlib.crc32(f"{name} {block.shape}".encode(), checksum)
        checksum = zlib.crc32(np.ravel(block, order="F").view(np.uint8), checksum)
    return checksum


def _read_piece(save: Path, rank: int, small: State) -> State:
    """One rank's rows. Before version 3, only their shapes can be checked."""
    rows = _read(save / (name := f"rows-{rank}.npz"))
    if small["format_version"] >= 3:
        if rows.get("identity") != small["identity"]:
            raise ValueError(f"{name} is of another save")
        if _checksum(rows) != small["checksums"][rank]:
            raise ValueError(f"{name} does not have the checksum of its rank")
        del rows["identity"]
    if any(len(block) != np.diff(small["offsets"])[rank] for block in rows.values()):
        raise ValueError(f"{name} has the wrong number of rows")
    return rows


class Checkpoint:
    """The checkpoints of one model in one folder, which all ranks must see."""

    def __init__(self, folder: str | Path, system: LTPSystem) -> None:
        self.folder, self.comm = Path(folder), system.comm
        data = as_sparse(system)
        self._layout, self._fingerprint = data.layout, fingerprint(data)
        self._due = 0.0
        on_root(self.comm, self._create)

    def _create(self) -> None:
        with writing(self.folder):
            self.folder.mkdir(parents=True, exist_ok=True)
            for unfinished in self.folder.glob("save-partial*"):
                shutil.rmtree(unfinished, ignore_errors=True)
            self._new_partial().rmdir()

    def _new_partial(self) -> Path:
        (partial := self.folder / f"save-partial-{secrets.token_hex(16)}").mkdir()
        return partial

    def _saves(self) -> list[Path]:
        """The newest first."""
        numbered = [path for path in self.folder.iterdir() if re.fullmatch(r"save-\d+", path.name)]
        return sorted(numbered, key=lambda path: -int(path.name[5:]))

    def load(self) -> Snapshot | None:
        for save in on_root(self.comm, self._saves):
            try:
                small = on_root(self.comm, self._read_small, save)
                with collectively(self.comm):
                    tall = self._read_rows(save, small)
            except InputError:
                raise
            except _DAMAGE as error:
                cure = "an earlier one is used if there is one"
                warn(f"the checkpoint {save} is damaged ({error}), so {cure}", self.comm)
            else:
                return small, tall
        return None

    def _read_small(self, save: Path) -> State:
        small = _read(save / "small.npz")
        if small["format_version"] > FORMAT_VERSION:
            raise InputError(
                f"the checkpoint in {self.folder} is from a newer release: upgrade, or use another folder"
            )
        if not same_fingerprint(small["fingerprint"], self._fingerprint):
            cure = "use another folder, or empty this one"
            if count := other_sample_count(small["fingerprint"], self._fingerprint):
                cure = f"to resume it, give --samples {count}; or {cure}"
            raise InputError(f"the checkpoint in {self.folder} is of another model: {cure}")
        return small

    def _read_rows(self, save: Path, small: State) -> State:
        layout, names, pieces = self._layout, small["tall_names"].tolist(), []
        for rank, (start, stop) in enumerate(pairwise(small["offsets"])):
            # A rank with no rows still reads one file, for the widths.
            if names and (
                max(start, layout.start) < min(stop, layout.stop) or (rank == 0 and not layout.local)
            ):
                rows = slice(max(layout.start - start, 0), max(layout.stop - start, 0))
                pieces.append({name: block[rows] for name, block in _read_piece(save, rank, small).items()})
        return {name: np.asfortranarray(np.concatenate([piece[name] for piece in pieces])) for name in names}

    def offer(self, snapshot: Callable[[], Snapshot], force: bool = False) -> None:
        signalled = pending_signal(self.comm)
        if force or signalled or self.comm.bcast(time.monotonic() >= self._due):
            began = time.monotonic()
            self._save(*snapshot())
            self._due = time.monotonic() + _WORK_PER_SAVE * (time.monotonic() - began)
        if signalled:
            stop_if_signalled(self.comm)

    def _save(self, small: State, tall: State) -> None:
        header = {
            "format_version": np.array(FORMAT_VERSION),
            "fingerprint": self._fingerprint,
            "offsets": np.array(self._layout.offsets, np.int64),
            "tall_names": np.array(list(tall), str),
        }
        partial = None
        try:
            with writing(self.folder):
                partial = on_root(self.comm, self._new_partial)
                header["identity"] = np.array(partial.name.rpartition("-")[2])
                rows = tall | {"identity": header["identity"]}
                header["checksums"] = np.array(self.comm.gather(_checksum(rows)) or (), np.int64)
                with collectively(self.comm):
                    if tall:
                        _write(partial / f"rows-{self.comm.rank}.npz", rows)
                    if self.comm.rank == 0:
                        _write(partial / "small.npz", small | header)
                on_root(self.comm, self._commit, partial)
        except InputError as error:
            if partial and self.comm.rank == 0:
                shutil.rmtree(partial, ignore_errors=True)
            if pending_signal(self.comm):
                raise
            warn(f"{error}; the work goes on, and earlier checkpoints are whole", self.comm)

    def _commit(self, partial: Path) -> None:
        earlier = self._saves()
        partial.rename(self.folder / f"save-{int(earlier[0].name[5:]) + 1 if earlier else 1}")
        for save in earlier[_KEPT - 1 :]:
            shutil.rmtree(save, ignore_errors=True)
