"""Models kept as a file for each matrix: all of a folder, or the files that share a stem."""

from __future__ import annotations

import json
import re
from collections import defaultdict
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ltp_hpc.errors import InputError
from ltp_hpc.io.atomic import atomic_folder, atomic_path
from ltp_hpc.io.formats import petsc
from ltp_hpc.io.formats.common import Variable, Variables, reading
from ltp_hpc.io.formats.detect import file_variables
from ltp_hpc.linalg.parallel import Comm, on_root
from ltp_hpc.text import read_text

MANIFEST = "manifest.json"
_NAME = r"(?P<name>[ABCDEQMK](?:_?t|_?(?:cos|sin)_?\d+)?|period)"
_SUFFIX = r"(?:\.(?:mtx|mm|petsc|bin|dat|npy|npz|mat|csv|tsv|txt))?(?:\.gz)?"
_STEM_FIRST = re.compile(rf"(?:(?P<stem>.*?)[._-])??{_NAME}{_SUFFIX}", re.IGNORECASE)
_STEM_LAST = re.compile(rf"{_NAME}[_-](?P<stem>.+?){_SUFFIX}", re.IGNORECASE)


def _groups(folder: Path) -> dict[str, dict[str, list[Path]]]:
    """For each stem, the files of each variable."""
    groups: dict[str, dict[str, list[Path]]] = defaultdict(lambda: defaultdict(list))
    with reading(str(folder)):
        for file in sorted(folder.iterdir()) if folder.is_dir() else []:
            match = _STEM_FIRST.fullmatch(file.name) or _STEM_LAST.fullmatch(file.name)
            if match and not file.name.startswith(".") and file.suffix != ".info" and not file.is_dir():
                groups[match["stem"] or ""][match["name"]].append(file)
    return groups


def _has_state_matrix(group: dict[str, list[Path]]) -> bool:
    return any(name[0] in "AQaq" for name in group)


def stems(folder: Path) -> list[str]:
    """The stems of the models in a folder."""
    return [stem for stem, group in _groups(folder).items() if _has_state_matrix(group)]


def stem_of(file: Path) -> str | None:
    """The stem of the model that a file is one matrix of."""
    groups = _groups(file.parent).items()
    return next((stem for stem, group in groups if any(file in files for files in group.values())), None)


def variables(folder: Path, stem: str | None = None) -> Variables:
    """The matrices with this stem, or those of the folder's only model."""
    groups = _groups(folder)
    if stem is None:
        choices = stems(folder) or list(groups)
        if len(choices) > 1:
            raise InputError(
                f"{folder} holds several models ({', '.join(map(repr, choices))}): "
                f"give the stem of one, like {folder / max(choices)}"
            )
        if not choices:
            raise InputError(f"{folder} holds no matrices named like A.mtx or model.A: give the model's file")
        stem = choices[0]
    shared = {name: files for name, files in groups[""].items() if name.lower() == "period"}
    found = _manifest_variables(folder)
    for name, files in {**shared, **groups[stem]}.items():
        if len({file.name.removesuffix(".gz") for file in files}) > 1:
            raise InputError(f"{files[0]} and {files[-1].name} both give {name}: move one away")
        try:
            found[name] = _only_variable(files[0], name)
        except InputError as error:  # which matters only if the model uses it: this may be a script, model.m
            found[name] = Variable(files[0].name, partial(_refuse, error))
    return found


def _refuse(error: InputError) -> None:
    raise error


def _only_variable(file: Path, preferred: str) -> Variable:
    """The matrix of a file that is meant to hold one."""
    found = file_variables(file)
    if len(found) != 1 and preferred not in found:
        raise InputError(f"{file} has {len(found)} variables, and none is {preferred}: name it in a case")
    return replace(found.get(preferred) or next(iter(found.values())), name=file.name)


def _manifest(folder: Path) -> dict[str, Any]:
    if not (folder / MANIFEST).is_file():
        return {}
    with reading(str(folder / MANIFEST)):
        return dict(json.loads(read_text(folder / MANIFEST)))


def _manifest_variables(folder: Path) -> Variables:
    manifest = _manifest(folder)
    with reading(str(folder / MANIFEST)):
        for name in manifest.get("files", []) if "format_version" in manifest else []:
            if not (folder / name).is_file():
                raise InputError(f"{folder} lacks {name}, which its manifest lists: copy the whole folder")
    keys = [key for key in ("format_version", "period") if manifest.get(key) is not None]
    return {key: Variable(f"{key} in {MANIFEST}", partial(np.array, manifest[key])) for key in keys}


def check_replaceable(folder: Path) -> None:
    """Refuse to write over anything but an empty folder, or one that holds an earlier model and no more."""
    if not folder.exists():
        return
    if not folder.is_dir():
        raise InputError(f"cannot write the folder {folder}: a file has that name, so choose another")
    with reading(str(folder)):
        own = {MANIFEST, *_manifest(folder).get("files", [])}
        others = sorted(file.name for file in folder.iterdir() if file.name.removesuffix(".info") not in own)
    if others:
        raise InputError(f"cannot write {folder}: its {others[0]} would be lost, so choose another name")


def write(folder: Path, values: dict[str, Any], comm: Comm) -> None:
    """Write each distributed matrix, or list of them, as a PETSc file, and the numbers in a manifest."""
    manifest = {name: value for name, value in values.items() if isinstance(value, int | float)}
    files = {f"{name}.petsc": value for name, value in values.items() if name not in manifest}
    with atomic_folder(folder, comm) as temporary:
        for name, value in files.items():
            petsc.write(temporary / name, value if isinstance(value, list) else [value])
        on_root(comm, _write_manifest, temporary / MANIFEST, {**manifest, "files": sorted(files)})


def _write_manifest(path: Path, manifest: dict[str, Any]) -> None:
    with atomic_path(path) as temporary:
        temporary.write_text(json.dumps(manifest, indent=2) + "\n")
