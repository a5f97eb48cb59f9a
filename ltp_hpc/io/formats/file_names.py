"""Which file of a folder is which matrix of which model, by its name."""

from __future__ import annotations

import re
from collections import defaultdict
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import TypeAlias

from ltp_hpc.errors import InputError
from ltp_hpc.io.formats.common import Variable, reading
from ltp_hpc.io.formats.detect import file_variables

Groups: TypeAlias = dict[str, dict[str, list[Path]]]  # for each stem, the files of each variable

_NAME = r"(?P<name>[ABCDEQMK](?:_?t|_?(?:cos|sin)_?\d+)?|period)"
_ENDING = r"(?:\.(?:mtx|mm|petsc|bin|dat|npy|npz|mat|csv|tsv|txt))?(?:\.gz)?"
_USUAL = rf"(?:(?P<stem>.*?)[._-])??{_NAME}{_ENDING}", rf"{_NAME}[_-](?P<stem>.+?){_ENDING}"
# Unusual names count only if the content is a matrix. They add COMSOL's, A25, and any ending but a backup's.
_ANY_NAME = _NAME.replace("|period", "|M[ABC]|period")
_SET_ASIDE = "ba[ck]|old|orig|prev|copy|sav|te?mp|swp|log|unused|disabled|off|ignore|skip"
_ANY_ENDING = rf"(?:\.(?!{_SET_ASIDE})[a-z][a-z0-9]*)?(?:\.gz)?"
_UNUSUAL = (
    rf"(?:(?P<stem>.*?)[._-])??{_ANY_NAME}{_ANY_ENDING}",
    rf"{_ANY_NAME}(?:[_-]|(?=\d))(?P<stem>[^.]+){_ANY_ENDING}",
)
_MORE = r"(?P<name>G|Cv(?:_?t|_?(?:cos|sin)_?\d+)?|Cp|speed|rayleigh|modal_damping)"  # only beside M and K
_OF_STRUCTURES = rf"(?:(?P<stem>.*?)[._-])??{_MORE}{_ANY_ENDING}", rf"{_MORE}[_-](?P<stem>.+?){_ANY_ENDING}"
_EXCHANGE_ENDINGS = (".mmf", ".matrix", ".hb", ".rb", ".rsa", ".rua", ".rra", ".sti", ".mas")
_COMPANION_ENDINGS = (".info", ".dof", ".mapping")


def files_in(folder: Path) -> list[Path]:
    with reading(str(folder)):
        entries = sorted(folder.iterdir()) if folder.is_dir() else []
        visible = (
            x for x in entries if not x.name.startswith(".") and x.suffix.lower() not in _COMPANION_ENDINGS
        )
        return [file for file in visible if not file.is_dir()]


def matrix_in(file: Path) -> Variable | None:
    with suppress(InputError):
        if len(found := file_variables(file)) == 1:
            return replace(next(iter(found.values())), name=file.name, file=file)
    return None


def has_known_ending(file: Path, name: str) -> bool:
    ending = Path(file.name.removesuffix(".gz")).suffix.lower()
    return bool(re.fullmatch(_ENDING, ending)) or ending in (*_EXCHANGE_ENDINGS, f".{name.lower()}")


def members(groups: Groups) -> set[Path]:
    return {file for group in groups.values() for files in group.values() for file in files}


def by_name(files: list[Path], patterns: tuple[str, ...] = _UNUSUAL) -> Groups:
    groups: Groups = defaultdict(lambda: defaultdict(list))
    for file in files:
        if match := next(filter(None, (re.fullmatch(x, file.name, re.IGNORECASE) for x in patterns)), None):
            groups[match["stem"] or ""][match["name"]].append(file)
    return groups


def models(groups: Groups) -> list[str]:
    """The stems that have a state matrix."""
    return [
        stem for stem, group in groups.items() if any(name[0] in "AQaq" or name == "MA" for name in group)
    ]


def structures(groups: Groups) -> list[str]:
    """The stems that have M and K instead."""
    return [
        stem
        for stem, group in groups.items()
        if {"M", "K"} <= {name[0] for name in group} and stem not in models(groups)
    ]


def grouped(folder: Path) -> tuple[Groups, list[str]]:
    """All groups, and the stems to choose from if none is given. Unusual names never displace usual ones."""
    files = files_in(folder)
    groups = by_name(files, _USUAL)
    usual, placed = models(groups), members(groups)
    for stem, group in by_name([file for file in files if file not in placed]).items():
        for name, rivals in group.items():
            matrices = [x for x in map(matrix_in, rivals) if x]
            # Beside usual names, or a true export, a table is likelier to be some program's output.
            exports = [x for x in matrices if x.exported]
            chosen = exports or ([] if stem in usual else matrices)
            if chosen and name not in groups[stem]:
                groups[stem][name] = [x.file for x in chosen if x.file]
    for stem, group in by_name([file for file in files if file not in placed], _OF_STRUCTURES).items():
        if stem in structures(groups):
            groups[stem].update(group)
    return groups, usual or models(groups) or structures(groups) or list(groups)
