"""Models kept as a file for each matrix: all of a folder, or the files that share a stem."""

from __future__ import annotations

import json
from collections.abc import Container
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ltp_hpc.errors import InputError
from ltp_hpc.io.atomic import atomic_folder, atomic_path
from ltp_hpc.io.formats import foreign, petsc
from ltp_hpc.io.formats.common import Variable, Variables, reading
from ltp_hpc.io.formats.detect import file_variables
from ltp_hpc.io.formats.file_names import (
    by_name,
    files_in,
    grouped,
    has_known_ending,
    matrix_in,
    members,
    models,
    structures,
)
from ltp_hpc.io.formats.npy_rows import read_rows, write_rows
from ltp_hpc.linalg.parallel import Comm, on_root
from ltp_hpc.progress import warn
from ltp_hpc.systems.forms import LocalRows
from ltp_hpc.text import read_text

MANIFEST = "manifest.json"
_MOST_OTHERS = 1000  # files that are opened only to see whether they hold a matrix


def stems(folder: Path) -> list[str]:
    """The stems of the models in a folder."""
    groups = grouped(folder)[0]
    return models(groups) + structures(groups)


def stem_of(file: Path) -> str | None:
    """The stem of the model that a file is one matrix of."""
    groups = grouped(file.parent)[0].items()
    return next((stem for stem, group in groups if any(file in files for files in group.values())), None)


def other_matrices(folder: Path, stem: str = "", placed: Container[Path] = ()) -> Variables:
    """By file name, the matrices that have this stem in their names, and are not `placed` in a model."""
    files = [file for file in files_in(folder) if file not in placed and stem in file.name]
    return {file.name: variable for file in files[:_MOST_OTHERS] if (variable := matrix_in(file))}


def variables(folder: Path, stem: str | None = None) -> Variables:
    """The matrices with this stem, or those of the folder's only model; and any others, by their files' names."""
    groups, choices = grouped(folder)
    if stem is None and len(choices) > 1 and (models(groups) or structures(groups)):
        raise InputError(
            f"{folder} holds several models ({', '.join(map(repr, choices))}): "
            f"give the stem of one, like {folder / max(choices)}"
        )
    own = next(iter(choices), "") if stem is None else stem
    others = other_matrices(
        folder, stem or "", members({key: groups[key] for key in (own, *models(groups), *structures(groups))})
    )
    if not (groups[own] or others):
        raise _empty(folder)
    shared = {name: files for name, files in groups[""].items() if name.lower() == "period"}
    found = _manifest_variables(folder)
    for name, files in {**shared, **groups[own]}.items():
        if len({file.name.removesuffix(".gz") for file in files}) > 1:
            raise InputError(f"{files[0]} and {files[-1].name} both give {name}: move one away")
        found[name] = _variable_if_used(files[0], name)
    odd = [(name, files[0]) for name, files in groups[own].items() if not has_known_ending(files[0], name)]
    if len(odd) == 1 and odd[0][0][0] in "DE":
        warn(
            f"{odd[0][1]} is read as {odd[0][0]}, though its ending is unlike the others: if that is wrong, move it"
        )
    for name, (file, *_) in by_name(files_in(folder))[own].items():
        if groups[own] and name not in found and name[0] in "ABCDE":  # perhaps damaged past knowing
            others[file.name] = replace(_variable_if_used(file, name), file=file, exported=True)
    return others | found


def _empty(folder: Path) -> InputError:
    for file in files_in(folder):
        if advice := foreign.advice_by_ending(file):
            return InputError(f"{folder} holds no matrices that can be read, and {file.name} {advice}")
    return InputError(f"{folder} holds no matrices named like A.mtx or model.A: give the model's file")


def _variable_if_used(file: Path, name: str) -> Variable:
    """A fault matters only if the model uses the file, which may be a script, model.m."""
    try:
        return _only_variable(file, name)
    except InputError as error:
        return Variable(file.name, partial(_refuse, error))


def _refuse(error: InputError) -> None:
    raise error


def _only_variable(file: Path, preferred: str) -> Variable:
    """The matrix of a file that is meant to hold one."""
    found = file_variables(file)
    if len(found) != 1 and preferred not in found:
        raise InputError(f"{file} has {len(found)} variables, and none is {preferred}: name it in a case")
    return replace(found.get(preferred) or next(iter(found.values())), name=file.name, file=file)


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
    found = {key: Variable(f"{key} in {MANIFEST}", partial(np.array, manifest[key])) for key in keys}
    arrays = (folder / Path(name).name for name in manifest.get("files", []) if "format_version" in manifest)
    return found | {
        x.stem: Variable(x.name, partial(read_rows, x), True, x) for x in arrays if x.suffix == ".npy"
    }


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


def write(folder: Path, values: dict[str, Any], arrays: dict[str, Any], comm: Comm) -> None:
    """Write each distributed matrix or list of them as a PETSc file, numbers in a manifest, and `arrays` as .npy."""
    manifest = {name: value for name, value in values.items() if isinstance(value, int | float)}
    files = {f"{name}.petsc": value for name, value in values.items() if name not in manifest}
    with atomic_folder(folder, comm) as temporary:
        for name, value in files.items():
            petsc.write(temporary / name, value if isinstance(value, list) else [value])
        for name, value in arrays.items():
            if isinstance(value, LocalRows):
                write_rows(temporary / f"{name}.npy", value.rows, comm)
            else:
                on_root(comm, np.save, temporary / f"{name}.npy", value)
        names = sorted([*files, *(f"{name}.npy" for name in arrays)])
        on_root(comm, _write_manifest, temporary / MANIFEST, {**manifest, "files": names})


def _write_manifest(path: Path, manifest: dict[str, Any]) -> None:
    with atomic_path(path) as temporary:
        temporary.write_text(json.dumps(manifest, indent=2) + "\n")
