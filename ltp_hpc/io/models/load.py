"""One way in for every kind of model: a file, a folder, a stem, a case or a built-in name."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from ltp_hpc import models
from ltp_hpc.errors import InputError, suggestion
from ltp_hpc.io.formats import folder
from ltp_hpc.io.models.cases import load_case
from ltp_hpc.io.models.extras import with_extras
from ltp_hpc.io.models.lookalikes import warn_of_unused, without_lookalikes
from ltp_hpc.io.models.naming import in_scope, standard_name, standard_variables
from ltp_hpc.io.models.picking import picked, with_chosen_states
from ltp_hpc.io.models.second_order import PARAMETERS, is_second_order, lettered, with_letters
from ltp_hpc.io.models.stored_matrices import (
    StoredMatrices,
    about,
    built_from,
    checked_version,
    stored_parameters,
    stored_period,
)
from ltp_hpc.io.models.variables import is_stem, variables_at
from ltp_hpc.linalg.parallel import Comm, communicator, on_root
from ltp_hpc.models.toml_keys import Table
from ltp_hpc.systems.gains import modulated
from ltp_hpc.systems.system import LTPSystem, checked_period


def load(
    source: str | os.PathLike[str],
    *,
    period: float | None = None,
    modulate: float | None = None,
    grid: int | None = None,
    samples: int | None = None,
    settings: Mapping[str, Any] | None = None,
    inputs: Sequence[int | str] | None = None,
    outputs: Sequence[int | str] | None = None,
    ports: bool = True,
    comm: Comm = None,
) -> LTPSystem:
    """The system in a model file, a folder of matrices or a TOML case, or a built-in one. Collective.

    `period` gives or replaces the period. `modulate=W` multiplies input and output j of a time-invariant
    model by cos jWt, and sums them. `grid`, `samples` and `settings` are for cases and built-in models; a file
    with M and K takes its speed and damping as `settings`. Without `ports`, B and C may be absent.
    `inputs` and `outputs` are those to keep, by name or by number from 1.
    """
    if not isinstance(source, str | os.PathLike) or not os.fspath(source):
        raise InputError(f"a model is given by its path or its built-in name, not by {source!r:.60}")
    comm, period, path = communicator(comm), checked_period(period), Path(os.path.expanduser(source))
    if modulate is not None and period is not None:
        raise InputError("--modulate W makes the period 2π/W, so leave out --period")
    options: dict[str, Any] = {"grid": grid, "samples": samples, "settings": settings}
    if isinstance(source, str) and source in models.BUILTIN_NAMES:
        system = models.builtin(source, **options, period=period, comm=comm)
    elif path.suffix.lower() == ".toml":
        system = load_case(path, **options, ports=ports, period=period, comm=comm)
    else:
        on_root(comm, _check_exists, path)
        for option, value in (("--grid", grid), ("--samples", samples)):
            if value is not None:
                raise _only_for_cases(option, path)
        system = _load_file(path, period, settings or {}, ports, comm)
    kept = {key: value for key, value in (("inputs", inputs), ("outputs", outputs)) if value is not None}
    system = picked(system, Table(kept, str(path), "--"))
    with about(path):
        return system if modulate is None else modulated(system, modulate)


def _only_for_cases(option: str, path: Path) -> InputError:
    return InputError(f"{option} is for cases and built-in models, but {path} is a model file")


def _check_exists(path: Path) -> None:
    if os.path.exists(path) or is_stem(path):
        return
    names = list(models.BUILTIN_NAMES) if path.parent == Path() else []
    if os.path.isdir(path.parent) and os.access(path.parent, os.R_OK):
        names += [*os.listdir(path.parent), *filter(None, folder.stems(path.parent))]
    if not (near := suggestion(path.name, names)).endswith("?"):
        near = f"check the path, or choose a built-in model ({', '.join(models.BUILTIN_NAMES)})"
    raise InputError(f"{path} does not exist: {near}")


def _load_file(
    path: Path, period: float | None, settings: Mapping[str, Any], ports: bool, comm: Comm
) -> LTPSystem:
    with about(path):
        variables = on_root(comm, variables_at, path)
        structural = is_second_order(scope := in_scope(variables))
    if settings and not structural:
        raise _only_for_cases("--set", path)
    Table(settings, str(path)).only(*PARAMETERS)
    with about(path):
        version = checked_version({name: scope[name] for name in ["format_version"] if name in scope}, comm)

        def build(comm: Comm) -> LTPSystem:
            own = with_letters(path, scope, comm) if structural else scope
            chosen = standard_variables(without_lookalikes(path, own, comm), structural=structural)
            parameters = stored_parameters(scope, settings, comm) if structural else None
            contents = StoredMatrices.read(path, chosen, list(variables), comm, None, parameters, ports)
            warn_of_unused(path, own, chosen, contents.n, "E" not in contents.values and not version, comm)
            quiet = bool(version and "periods" in scope)
            return with_chosen_states(
                contents, scope, Table({}, str(path)), stored_period(path, chosen, period, comm, quiet)
            )

        used = [x for name, x in scope.items() if standard_name(lettered(name) if structural else name)]
        system = with_extras(built_from(used, build, comm), scope, version)
        return system.with_period(period) if period else system
