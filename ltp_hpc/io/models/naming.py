"""Which variable of a file is which matrix of the model."""

from __future__ import annotations

import json
import re
from collections.abc import Iterable

from ltp_hpc.errors import InputError
from ltp_hpc.io.formats.common import Variables

_MATRIX = re.compile(r"([A-EQa-eq])(?:_?(t)|_?((?i:cos|sin))_?(\d+))?", re.ASCII)
_NUMBERS = ("period", "format_version")
_MOST_HARMONICS = 100_000


def term_name(letter: str, term: int) -> str:
    """X, X_cosk or X_sink, for the term 0, k or -k."""
    return f"{letter}_{'cos' if term > 0 else 'sin'}{abs(term)}" if term else letter


def term_of(name: str) -> int | None:
    """The inverse of `term_name`, and None for samples."""
    if name[1:] == "t":
        return None
    return int(name[5:] or 0) * (-1 if "sin" in name else 1)


def standard_name(name: str) -> str | None:
    """The name in the model file format that `name` is a spelling of."""
    if name.lower() in _NUMBERS:
        return name.lower()
    if not (match := _MATRIX.fullmatch(name)):
        return None
    letter, sampled, wave, harmonic = match.groups()
    letter = letter.upper().replace("Q", "A")
    if not wave:
        return letter + (sampled or "")
    if not 0 < int(harmonic) <= _MOST_HARMONICS:
        raise InputError(f"{name}: harmonics count from 1 to {_MOST_HARMONICS}, and the mean is {letter}")
    return f"{letter}_{wave.lower()}{int(harmonic)}"


def _distance(name: str) -> int:
    """Of two spellings the nearer to the standard one wins, and the other is an extra variable."""
    if name.lower() in _NUMBERS:
        return int(name != name.lower())
    return 2 * name[:1].islower() + name.startswith(("Q", "q"))


def in_scope(variables: Variables) -> Variables:
    """The top-level variables, joined by the fields of the struct that holds the model, if one does."""
    scopes: dict[str, Variables] = {"": {}}
    for name, variable in variables.items():
        struct, _, field = name.rpartition(".")
        scopes.setdefault(struct, {})[field] = variable
    counts = {
        struct: len({(standard_name(name) or " ")[0] for name in fields} & set("ABC"))
        for struct, fields in scopes.items()
    }
    best = [struct for struct, count in counts.items() if count == max(counts.values())]
    if best[0] and len(best) > 1:
        raise InputError(
            f"the structs {' and '.join(best)} each hold a model: name the variables of one "
            f"in a TOML case, like A = {json.dumps(best[0] + '.A')} under [matrices]"
        )
    numbers = {name: variable for name, variable in scopes[""].items() if name.lower() in _NUMBERS}
    return numbers | scopes[best[0]]


def standard_variables(variables: Variables, skip: Iterable[str] = ()) -> Variables:
    """The variables that have a meaning, by their standard names, but for the letters in `skip`."""
    spellings: dict[str, str] = {}
    for name in sorted(variables, key=_distance):
        if (standard := standard_name(name)) is None or standard[0] in skip:
            continue
        rivals = [
            other
            for key, other in spellings.items()
            if key == standard or (key[0] == standard[0] and "t" in (key[1:], standard[1:]))
        ]
        if not rivals:
            spellings[standard] = name
        elif _distance(rivals[0]) == _distance(name):
            raise InputError(
                f"{rivals[0]} and {name} both give {standard if standard in _NUMBERS else standard[0]}: "
                "keep one, or name the one to use in a TOML case"
            )
    return {standard: variables[name] for standard, name in spellings.items()}


def missing_matrices(chosen: Variables, names: list[str]) -> str | None:
    """What to say if A, B or C is absent from a file that has the variables `names`."""
    missing = [letter for letter in "ABC" if not any(name[0] == letter for name in chosen)]
    if not missing:
        return None
    problem = "there is no " + _series(missing, "or")
    if "A" in missing and {"m", "k"} <= {name.rpartition(".")[2].lower() for name in names}:
        return (
            f"{problem}; M and K make this a second-order model, M q'' + D q' + K q = B u: write it in "
            "first order, with E = [I 0; 0 M], A = [0 I; -K -D], B = [0; B], C = [C 0], and no D"
        )
    listing = ", ".join(names[:12]) + (f" and {len(names) - 12} more" if len(names) > 12 else "")
    if guess := _family(names):
        lines = ", ".join(f"{letter} = {json.dumps(name)}" for letter, name in guess.items())
        cure = f"name the variables in a TOML case, with the file and {lines} under [matrices]"
    else:
        roles = {"A": "the state matrix A", "B": "the input matrix B", "C": "the output matrix C"}
        wanted = _series([roles[letter] for letter in missing], "and")
        cure = f"add {wanted}, or say where to look in a TOML case, under [matrices]"
    return f"{problem} among its variables ({listing or 'none'}): {cure}"


def _series(items: list[str], last: str) -> str:
    return f" {last} ".join(filter(None, [", ".join(items[:-1]), items[-1]]))


def _family(names: list[str]) -> dict[str, str]:
    """Names that differ only in the letters A, B and C, like AMat, BMat and CMat."""
    for name in sorted(names, key=len):
        for match in re.finditer("A", name):
            family = {X: name[: match.start()] + X + name[match.end() :] for X in "ABCDE"}
            if family["B"] in names and family["C"] in names:
                return {letter: member for letter, member in family.items() if member in names}
    return {}
