"""The built-in models. Those on grids are cases, written as the tables that a TOML file would give."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Mapping
from typing import Any

from ltp_hpc.errors import InputError, suggestion
from ltp_hpc.linalg.parallel import Comm, communicator
from ltp_hpc.models.grids.finite_differences import grid_system
from ltp_hpc.models.structures import bridge, plate, rotor
from ltp_hpc.models.toml_keys import Table, with_settings
from ltp_hpc.models.transmission_line import transmission_line
from ltp_hpc.systems.system import LTPSystem


def _clockwise(center: list[float], radius: float, lead: float = 0.0) -> dict[str, Any]:
    """center + radius (sin(ωt + lead), cos(ωt + lead))."""
    return {"circle": {"center": center, "radius": radius, "turns": -1, "phase": math.pi / 2 - lead}}


def _unit_box(dimension: int, grid: int, period: float, source: Any, sensor: Any) -> dict[str, Any]:
    domain = [[0.0, 1.0] for _ in range(dimension)]
    return {"domain": domain, "grid": grid, "period": period, "sources": [source], "sensors": [sensor]}


_CASES = {
    "heat1d": _unit_box(1, 2500, 25.0, {"line": {"from": [0.1], "to": [0.9]}}, {"at": [0.5]}),
    "heat2d": _unit_box(2, 128, 25.0, _clockwise([0.5, 0.5], 0.4), {"at": [0.55, 0.45]}),
    "heat3d": _unit_box(3, 32, 25.0, _clockwise([0.5, 0.5, 0.5], 0.4), {"at": [0.55, 0.45, 0.5]}),
    "scanner2d": _unit_box(2, 48, 1.0, _clockwise([0.5, 0.5], 0.4), _clockwise([0.5, 0.5], 0.25, lead=1.0)),
    "stirred2d": _unit_box(2, 32, 0.5, {"at": [0.3, 0.4]}, {"at": [0.55, 0.6]})
    | {"velocity": {"cos1": [30.0, 0.0], "sin1": [0.0, 30.0]}},
}
_FUNCTIONS: dict[str, Callable[..., LTPSystem]] = {
    "transmission-line": transmission_line,
    "bridge": bridge,
    "plate": plate,
    "rotor": rotor,
}
BUILTIN_NAMES = (*_CASES, *_FUNCTIONS)


def builtin(
    name: str,
    *,
    grid: Any = None,
    samples: int | None = None,
    settings: Mapping[str, Any] | None = None,
    period: float | None = None,
    comm: Comm = None,
) -> LTPSystem:
    """The built-in model `name`, with the keys in `settings`, which may be dotted, changed."""
    if name not in BUILTIN_NAMES:
        raise InputError(f"there is no built-in model {name!r}: {suggestion(name, BUILTIN_NAMES)}")
    values = with_settings(_CASES.get(name, {}), settings)
    table = Table(with_settings(values, {"grid": grid, "samples": samples, "period": period}), name)
    if name in _CASES:
        return grid_system(table, communicator(comm))
    table.only(*(key for key in inspect.signature(_FUNCTIONS[name]).parameters if key != "comm"))
    return _FUNCTIONS[name](**table.values, comm=comm)


def _by_name(name: str, summary: str) -> Callable[..., LTPSystem]:
    def model(
        grid: Any = None, *, samples: int | None = None, comm: Comm = None, **settings: Any
    ) -> LTPSystem:
        """`grid` counts the interior points on an axis. `samples` is the number of times at which a moving source
        or sensor is taken; the default resolves it. Further keywords are keys of a case, such as `velocity`."""
        return builtin(name, grid=grid, samples=samples, settings=settings, comm=comm)

    model.__name__ = model.__qualname__ = name
    model.__doc__ = f"{summary}\n\n{inspect.getdoc(model)}"
    return model


heat1d = _by_name("heat1d", "The paper's rod: a source at 0.5 + 0.4 sin ωt, a sensor at 0.5, period 25.")
heat2d = _by_name("heat2d", "A source that circles the unit square, and a fixed sensor.")
heat3d = _by_name("heat3d", "`heat2d` at half the height of the unit cube.")
scanner2d = _by_name("scanner2d", "A source and a sensor that both circle the unit square.")
stirred2d = _by_name("stirred2d", "The flow 30 (cos ωt, sin ωt) in the unit square, so A is periodic.")
