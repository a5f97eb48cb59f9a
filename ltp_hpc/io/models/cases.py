"""TOML cases: a grid, a mesh, or matrices in other files."""

from __future__ import annotations

import re
import tomllib
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

from ltp_hpc.errors import InputError
from ltp_hpc.io.models.matrix_case import load_matrix_case
from ltp_hpc.linalg.parallel import Comm, communicator, on_root
from ltp_hpc.models.grids.finite_differences import GRID_KEYS, grid_system
from ltp_hpc.models.meshes.finite_elements import MESH_KEYS, mesh_system
from ltp_hpc.models.meshes.reading import read_mesh
from ltp_hpc.models.toml_keys import Table, with_settings
from ltp_hpc.systems.system import LTPSystem
from ltp_hpc.text import read_text

FORMAT_VERSION = 1


def _read_toml(path: Path) -> dict[str, Any]:
    text = read_text(path)
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        # The quoted line shows what an editor hides, such as a no-break space.
        place = re.search(r"at line (\d+)", str(error))
        line = ": " + repr(text.split("\n")[int(place[1]) - 1][:100]) if place else ""
        raise InputError(f"{path} is not valid TOML: {error}{line}") from error


def load_case(
    path: str | Path,
    *,
    grid: Any = None,
    samples: int | None = None,
    settings: Mapping[str, Any] | None = None,
    period: float | None = None,
    ports: bool = True,
    comm: Comm = None,
) -> LTPSystem:
    """The system of a case file, with the keys in `settings`, which may be dotted, changed."""
    path, comm = Path(path), communicator(comm)
    table = Table(with_settings(on_root(comm, _read_toml, path), settings), str(path))
    if (version := table.integer("format_version", FORMAT_VERSION, least=1)) > FORMAT_VERSION:
        raise table.error(
            "format_version", f"is {version}, but this ltp_hpc reads {FORMAT_VERSION}: upgrade it"
        )
    if "matrices" not in table:
        table.only(*GRID_KEYS, *MESH_KEYS, "matrices")
    kind = table.one_of("domain", "mesh", "matrices")
    if kind != "domain" and (grid is not None or "grid" in table):
        cure = "use `refine = 1` or --set refine=1 for smaller cells" if kind == "mesh" else "leave it out"
        raise table.error("grid", f"does not apply to a case with `{kind}`: {cure}")
    if kind == "matrices":
        return load_matrix_case(
            dict(table.values), path, samples=samples, period=period, ports=ports, comm=comm
        )
    table = Table(
        with_settings(table.values, {"grid": grid, "samples": samples, "period": period}), str(path)
    )
    if kind == "domain":
        return grid_system(table, comm)
    return mesh_system(table, partial(read_mesh, path.parent / Path(table.text("mesh")).expanduser()), comm)
