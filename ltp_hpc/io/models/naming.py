"""Which variable of a file is which matrix of the model."""

from __future__ import annotations

import json
import re
from collections.abc import Iterable

from ltp_hpc.errors import InputError
from ltp_hpc.io.formats.common import Variable, Variables
from ltp_hpc.text import listed

_MATRIX = re.compile(r"([A-EQa-eqΔΓΨ])(?:_?(t)|_?((?i:cos|sin))_?(\d+))?", re.ASCII)
# What each letter stands for in a file with M and K. The Greek ones occur only there.
SECOND_ORDER = {"A": "K", "E": "M", "Δ": "D", "Γ": "G", "Ψ": "Cv"}
SQUARES, SENSORS = "AEΔΓ", "CΨ"
_NUMBERS = ("period", "format_version")
_MOST_HARMONICS = 100_000
_COMSOL = {"MA": "A", "MB": "B", "MC": "E", "Mc": "E", "M": "E"}
# In a thermal analysis, the heat capacity takes the place of the damping matrix.
MASS_NAME = re.compile(r"mass|capac|damp|dmpv|\.mas$|^(M[MCE]?|E)([_.\d]|mat|$)", re.IGNORECASE)
STIFFNESS_NAME = re.compile(r"stif|conduct|\.sti$|^KK?([_.\d]|mat|$)", re.IGNORECASE)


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


def spoken(name: str, structural: bool) -> str:
    """As users write it."""
    return SECOND_ORDER.get(name[0], name[0]) + name[1:] if structural else name


def _distance(name: str) -> int:
    """Of two spellings the nearer to the standard one wins, and the other is an extra variable."""
    if name.lower() in _NUMBERS:
        return int(name != name.lower())
    return 2 * name[:1].islower() + name.startswith(("Q", "q"))


def struct_of(name: str, variable: Variable) -> str:
    """The struct that a variable is a field of, or nothing. The dots of a file's name mean none."""
    return name.rpartition(".")[0] if variable.file is None else ""


def _from_comsol(fields: Variables) -> Variables:
    """COMSOL's model is MC x' = MA x + MB u. If it also gave A and B, those have MC divided out."""
    if not ({"MA", "MB"} <= set(fields) and {"MC", "Mc", "M"} & set(fields)):
        return fields
    kept = {name: variable for name, variable in fields.items() if name not in _COMSOL}
    if {"A", "B"} <= set(fields):
        return kept
    renamed = {letter: fields[name] for name, letter in reversed(_COMSOL.items()) if name in fields}
    return renamed | kept | {"A": fields["MA"], "B": fields["MB"]}


def in_scope(variables: Variables) -> Variables:
    """The top-level variables, joined by the fields of the struct that holds the model, if one does."""
    scopes: dict[str, Variables] = {"": {}}
    for name, variable in variables.items():
        struct = struct_of(name, variable)
        scopes.setdefault(struct, {})[name.removeprefix(f"{struct}.")] = variable
    scopes = {struct: _from_comsol(fields) for struct, fields in scopes.items()}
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
    # A matrix's name outside the struct means nothing, but other names are kept, to be warned of.
    outside = {
        name: x for name, x in scopes[""].items() if name.lower() in _NUMBERS or not _MATRIX.fullmatch(name)
    }
    return outside | scopes[best[0]]


def standard_variables(variables: Variables, skip: Iterable[str] = (), structural: bool = False) -> Variables:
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
            first, second, both = (spoken(x, structural) for x in (rivals[0], name, standard[0]))
            raise InputError(
                f"{first} and {second} both give {standard if standard in _NUMBERS else both}: "
                "keep one, or name the one to use in a TOML case"
            )
    return {standard: variables[name] for standard, name in spellings.items()}


def missing_matrices(
    chosen: Variables, names: list[str], needed: str = "ABC", structural: bool = False
) -> str | None:
    """What to say if a matrix that is needed is absent from a file that has the variables `names`."""
    present = {"C" if name[0] in SENSORS else name[0] for name in chosen}
    if not (missing := [letter for letter in needed + "E" * structural if letter not in present]):
        return None
    if structural:
        ports = "; `spectrum` needs no ports, nor `load(..., ports=False)`" * set("BC").issuperset(missing)
        return (
            f"the structure has no {listed((SECOND_ORDER.get(x, x) for x in missing), 'or')}: add that, or write "
            f"a TOML case, with the file and lines like B = {{ states = [1] }} under [matrices]{ports}"
        )
    problem = "there is no " + listed(missing, "or")
    fields = {name.rpartition(".")[2].lower() for name in names}
    K, M = (next(filter(kind.search, names), None) for kind in (STIFFNESS_NAME, MASS_NAME))
    mass = json.dumps(M) if M else '{ file = "..." } for any mass matrix'
    heat = f"A = {{ variable = {json.dumps(K or 'K')}, scale = -1 }} and E = {mass}"
    if "A" in missing and "ma" in fields:
        cure = "COMSOL's MA needs MB and the mass matrix MC beside it, so export all three, with `static` off"
    elif guess := _family(names):
        lines = ", ".join(f"{letter} = {json.dumps(name)}" for letter, name in guess.items())
        cure = f"name the variables in a TOML case, with the file and {lines} under [matrices]"
    elif "A" in missing and K:
        cure = (
            f"for heat conduction, write a TOML case with the file, the ports, {heat} under [matrices]; "
            "for a structure, name K and M there"
        )
    else:
        roles = {"A": "the state matrix A", "B": "the input matrix B", "C": "the output matrix C"}
        wanted = listed(roles[letter] for letter in missing)
        cure = f"add {wanted}, or say where to look in a TOML case, under [matrices]"
    return f"{problem} among its variables ({listed(names, most=13) or 'none'}): {cure}"


def _family(names: list[str]) -> dict[str, str]:
    """Names that differ only in the letters A, B and C, like AMat, BMat and CMat."""
    for name in sorted(names, key=len):
        for match in re.finditer("A", name):
            family = {X: name[: match.start()] + X + name[match.end() :] for X in "ABCDE"}
            if family["B"] in names and family["C"] in names:
                return {letter: member for letter, member in family.items() if member in names}
    return {}
