"""Nodes and their degrees of freedom as names for states, and the files in which other codes list them."""

from __future__ import annotations

import filecmp
import re
from itertools import pairwise
from pathlib import Path

import numpy as np

from ltp_hpc.errors import InputError
from ltp_hpc.io.formats.common import damaged, reading
from ltp_hpc.io.formats.numeric_text import open_text
from ltp_hpc.linalg.layout import Array

DOF_STEP = 100
# ANSYS's names, with the numbers that Abaqus and CalculiX have for them.
DOF_NUMBERS = {"UX": 1, "UY": 2, "UZ": 3, "ROTX": 4, "ROTY": 5, "ROTZ": 6, "PRES": 8, "VOLT": 9, "TEMP": 11}


def dof_keys(nodes: Array, dofs: Array) -> Array:
    """One number for each pair, in the order of the nodes and then of the dofs."""
    return np.asarray(nodes, np.int64) * DOF_STEP + dofs


def _lists_beside(matrices: list[Path]) -> list[Path]:
    """CalculiX's .dof and ANSYS's .mapping have the name of their matrix."""
    files = (matrix.with_suffix(suffix) for matrix in matrices for suffix in (".dof", ".mapping", ".MAPPING"))
    return [file for file in files if file.is_file()]


def dofs_beside(matrices: list[Path]) -> Array | None:
    """The key of each row of these matrices, if a file beside one lists them."""
    return next(map(_read, _lists_beside(matrices)), None)


def check_same_dofs(matrices: list[Path]) -> None:
    for first, second in pairwise(_lists_beside(matrices)):
        if not filecmp.cmp(first, second, shallow=False) and not np.array_equal(_read(first), _read(second)):
            raise InputError(
                f"{first.name} and {second.name} number the equations differently: export all matrices from one run"
            )


def _read(path: Path) -> Array:
    with reading(str(path)), open_text(path) as file:
        lines = [line.upper() for line in file if re.match(r"\s*\d", line)]
        if path.suffix == ".dof":
            return dof_keys(*np.array([line.strip().split(".") for line in lines], np.int64).T)
        rows = [line.split() for line in lines]
        if [int(row[0]) for row in rows] != list(range(1, len(rows) + 1)):
            raise damaged("its equations are out of order")
        return dof_keys(
            [int(row[1]) for row in rows], [DOF_NUMBERS.get(row[2], DOF_STEP - 1) for row in rows]
        )
