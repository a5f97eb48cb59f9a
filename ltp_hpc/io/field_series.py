"""The field over time: a ParaView collection, FILE.pvd, and a folder FILE_frames with a file for each time."""

from __future__ import annotations

import html
import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ltp_hpc.analysis.simulation.starting import field_of
from ltp_hpc.analysis.simulation.time_response import Watcher
from ltp_hpc.errors import InputError, check_whole
from ltp_hpc.io.atomic import atomic_folder, atomic_path, writing
from ltp_hpc.io.fields import located_field, write_fields
from ltp_hpc.linalg.layout import Array
from ltp_hpc.linalg.parallel import on_root
from ltp_hpc.models.domains import GridDomain

FRAMES = 101
_LARGE_GRID = 200_000  # nodes, beyond which listing them all in each frame takes too much room


def _folder_of(path: Path) -> Path:
    """Checked, as it will be replaced."""
    if path.suffix.lower() != ".pvd":
        raise InputError(
            f"cannot write a field over time to {path}: end the name in .pvd, which ParaView opens"
        )
    folder = path.with_name(f"{path.stem}_frames")
    with writing(folder):
        for file in folder.iterdir() if folder.exists() else ():
            if not re.fullmatch(r"frame_\d+\.vt[ui]", file.name):
                raise InputError(
                    f"cannot write {folder}: its {file.name} would be lost, so choose another name"
                )
    return folder


def _write_collection(path: Path, files: dict[str, float]) -> None:
    lines = [f'<DataSet timestep="{time:.12g}" file="{html.escape(name)}"/>' for name, time in files.items()]
    start = [
        '<?xml version="1.0" encoding="UTF-8"?>',
        '<VTKFile type="Collection" version="0.1">',
        "<Collection>",
    ]
    with atomic_path(path) as temporary:
        temporary.write_text("\n".join([*start, *lines, "</Collection>", "</VTKFile>\n"]), encoding="utf-8")


@contextmanager
def field_series(path: str | Path, model: Any, times: Array, frames: int = FRAMES) -> Iterator[Watcher]:
    """A watcher for a simulation, which writes at most so many of its times, the first and last among them."""
    check_whole(frames, "the number of frames", 2)
    field_of(model)
    field, path, files = located_field(path, model), Path(path), dict[str, float]()
    folder, last = on_root(model.comm, _folder_of, path), len(times) - 1
    chosen = np.union1d(np.arange(0, last, math.ceil(last / (frames - 1))), [last])
    suffix = ".vti" if isinstance(field.domain, GridDomain) and field.layout.n > _LARGE_GRID else ".vtu"
    with atomic_folder(folder, model.comm) as temporary:

        def watch(first: int, states: Array) -> None:
            for index in chosen[(chosen >= first) & (chosen < first + states.shape[1])]:
                name, values = f"frame_{len(files):04d}{suffix}", field.values(states[:, index - first])
                write_fields(temporary / name, model, {"temperature": values}, ("temperature",))
                files[f"{folder.name}/{name}"] = float(times[index])

        yield watch
    on_root(model.comm, _write_collection, path, files)
