"""The variables that a path leads to, whether it is a file, a folder or a stem."""

from __future__ import annotations

import os
from pathlib import Path

from ltp_hpc.io.formats import folder, openfast
from ltp_hpc.io.formats.common import Variables
from ltp_hpc.io.formats.detect import file_variables
from ltp_hpc.io.models import turbine


def _stem(path: Path) -> str:
    return path.name.rstrip("._-")


def is_stem(path: Path) -> bool:
    """Whether `path` is the common start of the names of a model's files."""
    return os.path.isdir(path.parent) and (
        _stem(path) in folder.stems(path.parent) or bool(turbine.files_at(path))
    )


def variables_at(path: Path) -> Variables:
    """The variables of a model. The file of one of its matrices stands for all that share its stem."""
    files = [] if path.is_dir() and folder.stems(path) else turbine.files_at(path)
    if files and (path not in files or openfast.is_linearisation(path)):
        return turbine.variables(path, files)
    if path.is_dir():
        return folder.variables(path)
    if not path.exists() and is_stem(path):
        return folder.variables(path.parent, _stem(path))
    if len(file_variables(path)) == 1 and (stem := folder.stem_of(path)) in folder.stems(path.parent):
        return folder.variables(path.parent, stem)
    return file_variables(path, numbered=True)
