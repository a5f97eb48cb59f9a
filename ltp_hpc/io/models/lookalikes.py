"""Variables and files that resemble a part of the model, and are not used."""

from __future__ import annotations

import math
import re
from contextlib import suppress
from pathlib import Path
from typing import Any

import scipy.sparse as sp

from ltp_hpc.errors import InputError
from ltp_hpc.io.formats.common import Variable, Variables
from ltp_hpc.io.models.naming import MASS_NAME, STIFFNESS_NAME, standard_name
from ltp_hpc.io.models.second_order import PARAMETERS
from ltp_hpc.io.models.stored_matrices import read_number
from ltp_hpc.linalg.parallel import Comm
from ltp_hpc.progress import warn
from ltp_hpc.text import listed

_OTHER_NAME = re.compile(r"^[A-E]_?(\d+|mat|matrix|full|cos.*|sin.*)$|^[A-E][._]", re.IGNORECASE)
_SMALL_FILE = 1 << 25  # bytes, up to which variables are read only to see what they are


def _peek(variable: Variable, comm: Comm) -> Any:
    with suppress(InputError):
        return variable.load(comm)
    return None


def _shape(value: Any) -> tuple[int, ...]:
    return (1, 1, len(value)) if isinstance(value, list) else getattr(value, "shape", ())


def without_lookalikes(path: Path, variables: Variables, comm: Comm) -> Variables:
    """The variables, less the extra ones that only have a matrix's name, with a word on any that may matter."""
    matrices = {name: known[0] for name in variables if (known := standard_name(name)) and known[0].isupper()}
    in_capitals = {letter for name, letter in matrices.items() if name[0].isupper()}
    all_capitals = in_capitals >= set("ABC") & set(matrices.values())
    kept = dict(variables)
    for name, letter in matrices.items():
        if name == "dt" and (all_capitals or math.prod(_shape(_peek(variables[name], comm))) == 1):
            del kept[name]  # a time step
        elif name[0].islower() and all_capitals and "_" not in name:
            sizes = _shape(_peek(variables[name], comm)) if letter not in in_capitals else ()
            if name != "e" or len(sizes) != 2 or not sizes[0] == sizes[1] > 1:
                del kept[name]
            if name == "d" and sizes:
                warn(f"{path}: d is not used, as A, B and C are capitals; call a feedthrough D", comm)
    with suppress(InputError):
        if "Ts" in variables and read_number(variables["Ts"], comm):
            warn(f"{path}: Ts suggests a discrete-time model, but it is read as continuous", comm)
    return kept


def _is_like_a_mass(value: Any, n: int) -> bool:
    if not sp.issparse(value) or value.shape != (n, n) or value.dtype.kind != "f":
        return False
    return bool(value.diagonal().min() > 0 and abs(value - value.T).max() <= 1e-10 * abs(value).max())


def warn_of_unused(
    path: Path, found: Variables, used: Variables, n: int, lacks_mass: bool, comm: Comm
) -> None:
    """Of those `found` beside the `used` ones that look like matrices of a model with n states."""
    taken = {variable.source for variable in used.values()}
    small = lacks_mass and comm.bcast(path.is_file() and path.stat().st_size < _SMALL_FILE)
    masses, others = list[str](), list[str]()
    for name, variable in found.items():
        if variable.source in taken or standard_name(name) or name in PARAMETERS:
            continue
        massive = bool(MASS_NAME.search(name))
        suspect = massive or bool(STIFFNESS_NAME.search(name) or _OTHER_NAME.search(name))
        if variable.file is not None:
            suspect = suspect or variable.exported
        elif (suspect or small) and not (name == "M" and lacks_mass):
            value = _peek(variable, comm)
            massive = massive or _is_like_a_mass(value, n)
            suspect = (suspect or massive) and n in _shape(value) and (n > 1 or massive)
        if suspect:
            (masses if massive and lacks_mass else others).append(variable.name)
    if masses:
        verb = "is" if len(masses) == 1 else "are"
        warn(
            f"{path}: {listed(masses)} {verb} not used; if it is the mass matrix, call it E, or name it in a case",
            comm,
        )
    if others:
        verb = "is not used, but looks" if len(others) == 1 else "are not used, but look"
        warn(
            f"{path}: {listed(others)} {verb} like part of the model: a case can say which matrix is which",
            comm,
        )
