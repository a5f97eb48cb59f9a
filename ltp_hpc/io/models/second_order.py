"""Files and cases with M and K. Their matrices take letters of the first-order format, and so its readers."""

from __future__ import annotations

import re
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from ltp_hpc.errors import InputError
from ltp_hpc.io.formats.common import Variable, Variables
from ltp_hpc.io.formats.triplets import Entries
from ltp_hpc.io.models.naming import SECOND_ORDER, standard_name
from ltp_hpc.linalg.parallel import Comm
from ltp_hpc.progress import warn

PARAMETERS = ("speed", "rayleigh", "modal_damping", "modes")
_NAME = re.compile(r"(C_?[vp]|[MKDG])(_?t|_?(?i:cos|sin)_?\d+)?", re.ASCII)
_LETTERS = {own: letter for letter, own in SECOND_ORDER.items()} | {"Cp": "C"}


def lettered(name: str) -> str:
    """K_cos1 as A_cos1, and so on."""
    match = _NAME.fullmatch(name)
    return _LETTERS[match[1].replace("_", "")] + (match[2] or "") if match else name


def _letters(names: Iterable[str]) -> set[str]:
    return {known[0] for name in names if (known := standard_name(name))}


def is_second_order(names: Iterable[str]) -> bool:
    names = list(names)
    own = _letters(map(lettered, filter(_NAME.fullmatch, names)))
    # A lower-case q is likelier to be the structure's coordinates than a state matrix.
    return own >= {"A", "E"} and "A" not in _letters(name for name in names if name not in ("q", "a"))


def _is_square(variable: Variable, comm: Comm) -> bool:
    with suppress(InputError):
        if isinstance(value := variable.load(comm), Entries):
            return bool(value.rows.max() == value.columns.max() or len(set(value.shape)) == 1)
        return len(set((value[0] if isinstance(value, list) else value).shape[:2])) == 1
    return False


def with_letters(path: Path, variables: Variables, comm: Comm) -> Variables:
    """Where there is no D, other traditions call the damping C or E."""
    found, damping = _letters(map(lettered, variables)), ""
    if "Δ" not in found:
        sensors = [x for name, x in variables.items() if name[0] == "C" and standard_name(name)]
        if "E" in variables:
            damping = "E"
            warn(f"{path}: beside M and K, E is read as the damping matrix; call it D to say so", comm)
        elif sensors and "B" not in found and _is_square(sensors[0], comm):
            damping = "C"

    def renamed(name: str) -> str:
        if not (known := standard_name(name)) or _NAME.fullmatch(name):
            return lettered(name)
        if name[0] == damping:
            return "Δ" + name[1:]
        return f"{name}_unused" if known[0] in "ADE" else name

    return {renamed(name): variable for name, variable in variables.items()}
