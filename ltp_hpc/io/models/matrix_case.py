"""Cases that say where each matrix is, and which states, inputs and outputs to keep."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ltp_hpc.errors import suggestion
from ltp_hpc.io.formats import folder as folders
from ltp_hpc.io.formats.common import Variable, Variables
from ltp_hpc.io.formats.detect import file_variables
from ltp_hpc.io.models.extras import with_extras
from ltp_hpc.io.models.lookalikes import warn_of_unused, without_lookalikes
from ltp_hpc.io.models.modulation import with_modulation
from ltp_hpc.io.models.naming import (
    MASS_NAME,
    SENSORS,
    SQUARES,
    in_scope,
    standard_name,
    standard_variables,
    struct_of,
    term_of,
)
from ltp_hpc.io.models.picking import picked, with_chosen_states
from ltp_hpc.io.models.points import MOTION, Track, moves, points
from ltp_hpc.io.models.second_order import PARAMETERS, is_second_order, lettered, with_letters
from ltp_hpc.io.models.stored_matrices import (
    Reading,
    StoredMatrices,
    about,
    built_from,
    checked_version,
    stored_parameters,
    stored_period,
)
from ltp_hpc.io.models.variables import variables_at
from ltp_hpc.linalg.parallel import Comm, on_root
from ltp_hpc.models.toml_keys import Table
from ltp_hpc.progress import warn
from ltp_hpc.systems.gains import with_gains
from ltp_hpc.systems.system import LTPSystem, checked_names, checked_period

_SETTINGS = (
    "file",
    "period",
    "drop_states",
    "keep_azimuth",
    "inputs",
    "outputs",
    "symmetric",
    "input_names",
    "output_names",
)
_PLACES = ("file", "variable", "nodes", "states")
_EXAMPLES = ("A", "B", "C", "D", "E", "At", "Bt", "Ct", "Dt", "A_cos1", "A_sin1", "B_cos1", "C_cos1")


_OF_STRUCTURES = ("M", "K", "D", "G", "B", "C", "Cv", "Kt", "Bt", "Ct", "K_cos1", "K_sin1", *PARAMETERS)


def load_matrix_case(
    table: dict[str, Any],
    path: Path,
    *,
    samples: int | None,
    period: float | None,
    ports: bool = True,
    comm: Comm,
) -> LTPSystem:
    """The system of a case with a `[matrices]` table. Its files are found from the folder of `path`."""
    case = Table(table if samples is None else {**table, "samples": samples}, str(path))
    case.only("format_version", "matrices", "modulation", "period", "samples", *PARAMETERS)
    matrices, asked = case.table("matrices"), checked_period(period)
    with about(path):
        matrices.only(
            *_SETTINGS, *_EXAMPLES, *_OF_STRUCTURES, *_keys(matrices, False), *_keys(matrices, True)
        )
        period = asked or case.number("period", None, positive=True)
        found = on_root(comm, variables_at, _file_in(matrices, path.parent)) if "file" in matrices else {}
        structural = _is_of_a_structure(matrices, found)
        keys = _keys(matrices, structural)
        matrices.only(*_SETTINGS, *(_OF_STRUCTURES if structural else _EXAMPLES), *keys)
        placed = {key: name for key, name in keys.items() if not _only_changes(matrices, key, found)}
        named = on_root(comm, _named_variables, matrices, placed, found, path.parent, structural)
        settled = {name[0] for name in placed.values() if not term_of(name)}
        nearby = {} if "file" in matrices or "E" in settled else on_root(comm, _masses_beside, named)
        spins = "Γ" in named or (structural and "Γ" not in settled and "G" in in_scope(found))
        tracks = on_root(comm, _tracks, case, placed, spins, path.parent)
        given = _parameters(case, PARAMETERS[not spins :] if structural else (), tracks)

        def build(comm: Comm) -> LTPSystem:
            scope = _beside(found, named, partial(with_letters, path, comm=comm) if structural else dict)
            chosen = standard_variables(without_lookalikes(path, scope, comm), settled, structural) | named
            contents = StoredMatrices.read(
                path, chosen, list(found), comm, _readings(matrices, keys, placed, chosen),
                stored_parameters(scope, given, comm) if structural else None, ports,
            )  # fmt: skip
            if {"field_offset", "background_terms"} & set(found) and (keys or "drop_states" in matrices):
                warn(
                    f"{path}: the file's field and temperatures are left out, as the case changes its matrices",
                    comm,
                )
            lacks_mass = "E" not in contents.values and "E" not in settled
            unused = {
                name: x
                for name, x in (nearby | scope).items()
                if lacks_mass or structural or not MASS_NAME.search(name)
            }
            warn_of_unused(path, unused, chosen, contents.n, lacks_mass, comm)
            return with_chosen_states(
                contents, scope, matrices, stored_period(path, chosen, period, comm) or _pass_time(tracks)
            )

        system = built_from([*found.values(), *named.values()], build, comm)
        if tracks:  # a period that the caller asks for changes the speeds
            own = (case.number("period", None) or _pass_time(tracks) if asked else None) or system.period
            system = _moving(system, tracks, own, case.integer("samples", None, least=1))
        system = picked(_with_names(system, matrices, in_scope(found) if not keys else {}), matrices)
        return with_modulation(system, case, path.parent, bool(tracks))


def _keys(matrices: Table, structural: bool) -> dict[str, str]:
    """Those that are matrices, with their standard names."""
    names = {key: standard_name(lettered(key) if structural else key) or " " for key in matrices}
    return {
        key: name
        for key, name in names.items()
        if name[0].isupper() and key.isascii() and not (structural and key[0] in "AaQqEed")
    }


def _is_of_a_structure(matrices: Table, found: Variables) -> bool:
    if any(name[0] == "A" for name in _keys(matrices, False).values()):
        return False
    if any(name[0] == "A" for name in _keys(matrices, True).values()):
        return True
    return is_second_order([*matrices, *in_scope(found)])


def _parameters(case: Table, used: tuple[str, ...], tracks: dict[str, Track]) -> dict[str, Any]:
    """The speed and the damping, from above or under `[matrices]`. One that nothing uses is refused."""
    given = {
        key: table.get(key) for table in (case.table("matrices"), case) for key in PARAMETERS if key in table
    }
    for key in given:
        if key not in used and not (key == "speed" and any("speed" not in x.entry for x in tracks.values())):
            needs = (
                "a gyroscopic G, or a moving port that has none"
                if key == "speed"
                else "a structure, with M and K"
            )
            raise case.error(key, f"is for {needs}: leave it out")
    return {key: value for key, value in given.items() if key in used}


def _tracks(case: Table, placed: dict[str, str], spins: bool, folder: Path) -> dict[str, Track]:
    """The ports that move. The case's own speed serves them, unless it is a rotor's."""
    matrices = case.table("matrices")
    entries = {name: matrices.table(key) for key, name in placed.items() if matrices.is_table(key)}
    moving = {name: entry for name, entry in entries.items() if moves(entry)}
    for entry in moving.values():
        if "nodes" not in entry and "states" not in entry:
            raise entry.error("", "moves, so it needs the `nodes` or `states` that it passes")
    if set(SENSORS) & set(moving) and set(SENSORS) <= set(placed.values()):
        raise matrices.error("C", "and Cv cannot be added where one of them moves: keep one")
    speed = (
        None
        if spins or not moving
        else case.number("speed", matrices.number("speed", None, positive=True), positive=True)
    )
    return {name: Track.of(entry, speed, folder) for name, entry in moving.items()}


def _pass_time(tracks: dict[str, Track]) -> float | None:
    return max(filter(None, (track.period for track in tracks.values())), default=None)


def _moving(
    system: LTPSystem, tracks: dict[str, Track], period: float | None, samples: int | None
) -> LTPSystem:
    if period is None:
        raise next(iter(tracks.values())).entry.error(
            "", "moves, so it needs a `speed`, or the case a `period`"
        )
    gains = {name: on_root(system.comm, track.gain, period, samples) for name, track in tracks.items()}
    return with_gains(system, gains.get("B"), gains.get("C") or gains.get("Ψ"), system.period)


def _file_in(table: Table, folder: Path) -> Path:
    return folder / Path(table.text("file")).expanduser()


def _only_changes(matrices: Table, key: str, found: Variables) -> bool:
    """Whether the entry is like `A = { scale = -1 }`, and so leaves the matrix where it usually is."""
    return (
        bool(found) and matrices.is_table(key) and not any(place in matrices.table(key) for place in _PLACES)
    )


def _readings(
    matrices: Table, keys: dict[str, str], placed: dict[str, str], chosen: Variables
) -> dict[str, Reading]:
    """A scale for a whole matrix that stays where it is holds for all its terms."""
    usual = Reading(symmetric=matrices.boolean("symmetric", None))
    readings = dict.fromkeys(chosen, usual)
    for key in sorted(filter(matrices.is_table, keys), key=len):
        name, entry = keys[key], matrices.table(key)
        entry.only(*_PLACES, "dof", "scale", "format", *(["symmetric"] if name[0] in SQUARES else MOTION))
        form = entry.text("format", None, choices=("table", "triplets"))
        scale = readings[name].scale if key not in placed and name in readings else 1.0
        reading = Reading(entry.number("scale", scale), entry.boolean("symmetric", usual.symmetric), form)
        whole = key not in placed and not term_of(name)
        if not (names := [other for other in chosen if other == name or (whole and other[0] == name[0])]):
            raise matrices.error(key, "is not in the file: give its `variable` or `file`")
        readings |= dict.fromkeys(names, reading)
    return readings


def _masses_beside(named: Variables) -> Variables:
    """The files next to that of A whose names suggest a mass matrix."""
    file = next((variable.file for name, variable in named.items() if name[0] == "A"), None)
    others = folders.other_matrices(file.parent) if file else {}
    return {
        name: x for name, x in others.items() if MASS_NAME.search(name) or name.lower().startswith("cmat")
    }


def _beside(found: Variables, named: Variables, spell: Callable[[Variables], Variables]) -> Variables:
    """Where to look for the matrices that the case does not name: in the same struct as those it does."""
    sources = {variable.source for name, variable in named.items() if name != "period"}
    structs = {struct_of(name, variable) for name, variable in found.items() if variable.source in sources}
    if "A" in named and named["A"].name.rpartition(".")[2] == "MA":  # COMSOL's, which goes with its MC
        found = {name: x for name, x in found.items() if name.rpartition(".")[2] not in ("A", "B")}
    if structs:
        found = {
            name: variable
            for name, variable in found.items()
            if struct_of(name, variable) in structs or name.lower() == "period"
        }
    return {
        name: variable for name, variable in spell(in_scope(found)).items() if variable.source not in sources
    }


def _named_variables(
    matrices: Table, keys: dict[str, str], found: Variables, folder: Path, structural: bool
) -> Variables:
    named = {}
    for key, name in (keys | ({"period": "period"} if "period" in matrices else {})).items():
        value = matrices.get(key)
        if key == "period" and not isinstance(value, str | dict):
            named[key] = Variable("matrices.period", partial(np.array, matrices.number(key, positive=True)))
        elif value is not False:
            named[lettered(key) if structural else key] = _variable(matrices, key, name, found, folder)
    return standard_variables(named, structural=structural)


def _variable(matrices: Table, key: str, name: str, found: Variables, folder: Path) -> Variable:
    """`key = "variable"` in the case's own file, or `key = { file = ..., variable = ... }`."""
    if not matrices.is_table(key):
        if not isinstance(matrices.get(key), str):
            raise matrices.wrong(key, 'a variable\'s name in quotes, or { file = "..." }')
        if "file" not in matrices:
            raise matrices.error(key, 'names a variable, so give its `file`; or write { file = "..." }')
        return _look_up(matrices, key, found, matrices.text("file"))
    entry = matrices.table(key)
    if "nodes" in entry or "states" in entry:
        return points(entry, name, folder)
    if key == "period":
        entry.only("file", "variable")
    if "file" not in entry and "file" in matrices:
        return _look_up(entry, "variable", found, matrices.text("file"))
    file = _file_in(entry, folder)
    variables = file_variables(file, numbered="variable" in entry)
    if "variable" in entry or (len(variables) != 1 and key not in variables):
        variable = _look_up(entry, "variable", variables, entry.text("file"))
    else:
        variable = variables.get(key) or next(iter(variables.values()))
    return (
        variable if variable.name == file.name else replace(variable, name=f"{variable.name} of {file.name}")
    )


def _look_up(table: Table, key: str, variables: Variables, file: str) -> Variable:
    variables = {x.name: x for x in variables.values() if x.file is not None} | variables
    if (name := str(table.get(key))) not in variables:
        raise table.error(key, f"is {name!r}, but {file} has no such variable: {suggestion(name, variables)}")
    return variables[name]


def _with_names(system: LTPSystem, matrices: Table, found: Variables) -> LTPSystem:
    """With the file's own extras, which suit only the matrices and states that it has, and the case's names."""
    version = checked_version(
        {name: found[name] for name in ["format_version"] if name in found}, system.comm
    )
    system = with_extras(system, found, None if "drop_states" in matrices else version)
    for kind, count in (("input", system.inputs), ("output", system.outputs)):
        if (key := f"{kind}_names") in matrices:
            names = matrices.get(key)
            setattr(
                system, key, checked_names(names if isinstance(names, list | str) else [names], count, kind)
            )
    return system
