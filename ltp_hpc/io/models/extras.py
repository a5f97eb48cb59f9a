"""What a model file holds beside matrices: names, the periods that it holds for, temperatures, and a field."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ltp_hpc.errors import InputError
from ltp_hpc.io.formats.common import Variables, shape_text
from ltp_hpc.linalg.layout import Array, Layout, to_dense
from ltp_hpc.linalg.parallel import Comm, collectively, on_root
from ltp_hpc.models.domains import Domain, GridDomain, MeshDomain
from ltp_hpc.models.meshes.shapes import SHAPES, corner_counts
from ltp_hpc.progress import warn
from ltp_hpc.systems.background import Background
from ltp_hpc.systems.basis import TermBasis
from ltp_hpc.systems.dense import DenseSystem
from ltp_hpc.systems.field import Field
from ltp_hpc.systems.forms import LocalRows
from ltp_hpc.systems.periodic import PeriodicMatrix
from ltp_hpc.systems.system import LTPSystem, as_dense, checked_names
from ltp_hpc.text import numbered

_NAMES = {
    "state": ("state_names",),
    "input": ("input_names", "InputName"),
    "output": ("output_names", "OutputName"),
}
_COLUMNS_AT_A_TIME = 16


def stored_names(model: Any) -> dict[str, Array]:
    both = {"input_names": (model.input_names, "u"), "output_names": (model.output_names, "y")}
    return {
        key: np.array(names) for key, (names, letter) in both.items() if names != numbered(letter, len(names))
    }


def needs_version_2(system: LTPSystem) -> bool:
    """Whether a reader that passed over the extras would have another model."""
    return bool(system.background or (system.field and system.field.basis is not None))


def stored_extras(system: LTPSystem) -> dict[str, Any]:
    """Arrays that rank 0 has, and `LocalRows` for those that are split over the ranks."""
    values: dict[str, Any] = stored_names(system)
    if system.state_names:
        values["state_names"] = np.array(system.state_names)
    if system.periods:
        values["periods"] = np.array(system.periods)
    if system.cycles != 1:
        values["cycles"] = np.array(float(system.cycles))
    if background := system.background:
        tall = background.tall()[:, : -1 if background.warming is None else None]
        values["background"] = (
            tall if isinstance(system.data, DenseSystem) else LocalRows(system.data.layout, tall)
        )
        values["background_terms"] = np.array(background.terms.terms, float)
        values["background_initial"] = np.array(background.initial)
        values["background_offset"] = background.offset.samples()[:, :, 0].T
    if (field := system.field) and needs_version_2(system):
        values |= _stored_domain(field.domain and field.domain.whole())
        values["field_offset"] = LocalRows(field.layout, field.offset[:, None])
        if field.basis is not None:
            values |= {"field_basis": LocalRows(field.layout, field.basis), "field_mixing": field.mixing}
    return values


def _stored_domain(domain: Domain | None) -> dict[str, Any]:
    if isinstance(domain, GridDomain):
        return {"grid": np.column_stack([domain.bounds, domain.counts, domain.walls])}
    return {
        f"mesh_{name}": getattr(domain, name) for name in ("points", "cells", "unknowns", "values") if domain
    }


def gathered(value: Any) -> Any:
    """On rank 0, a few columns at a time, so that it is not held twice."""
    if not isinstance(value, LocalRows):
        return value
    layout, rows = value.layout, value.rows
    if layout.comm.size == 1:
        return rows
    whole = np.empty(value.shape if layout.comm.rank == 0 else (0, 0), rows.dtype, order="F")
    for first in range(0, rows.shape[1], _COLUMNS_AT_A_TIME):
        if (some := layout.gather(rows[:, first : first + _COLUMNS_AT_A_TIME])) is not None:
            whole[:, first : first + _COLUMNS_AT_A_TIME] = some
    return whole


def read_names(variables: Variables, kind: str, count: int, comm: Comm) -> tuple[str, ...]:
    """Names that do not fit are no reason to refuse a model."""
    for variable in (variables[key] for key in _NAMES[kind] if key in variables):
        try:
            names = variable.load(comm)
            return checked_names(
                np.ravel(names).tolist() if isinstance(names, np.ndarray) else names, count, kind
            )
        except (InputError, TypeError):
            warn(
                f"{variable.name} is not used, as it is not a list of {count} texts, one for each {kind}",
                comm,
            )
    return checked_names(None, count, kind)


class _Reader:
    """Checked arrays of a file. A size of None is any."""

    def __init__(self, variables: Variables, comm: Comm) -> None:
        self._variables, self._comm = variables, comm

    def __contains__(self, name: str) -> bool:
        return name in self._variables

    def damaged(self, detail: str) -> InputError:
        return InputError(f"the model is not whole ({detail}): write it again")

    def _checked(self, name: str, value: Any, shape: Sequence[int | None], finite: bool) -> Array:
        array = np.asarray(to_dense(value) if not isinstance(value, list | str) else None)
        array = array.ravel() if len(shape) == 1 else array
        fits = array.ndim == len(shape) and all(
            want in (None, got) for want, got in zip(shape, array.shape, strict=True)
        )
        if array.dtype.kind not in "iuf" or not fits:
            raise self.damaged(f"{name} is {shape_text(array.shape)}, which does not fit the rest")
        if finite and array.size and not np.isfinite([array.min(), array.max()]).all():
            raise self.damaged(f"{name} holds NaN or infinity")
        return array

    def on_root(self, name: str, *shape: int | None, finite: bool = True) -> Array:
        """For rank 0 alone."""
        if name not in self:
            raise self.damaged(f"it has no {name}")
        value = self._variables[name].load(Layout.serial(0).comm)
        return self._checked(name, getattr(value, "rows", value), shape, finite)

    def small(self, name: str, *shape: int | None, finite: bool = True) -> Array:
        return on_root(self._comm, self.on_root, name, *shape, finite=finite).astype(float)

    def tall(self, name: str, height: int | None, width: int | None, kind: type = float) -> LocalRows:
        if name in self and self._variables[name].distributed:
            value = self._variables[name].load(self._comm)
            with collectively(self._comm):
                if height not in (None, value.layout.n):
                    raise self.damaged(f"{name} has {value.layout.n} rows")
                rows = self._checked(name, value.rows, (None, width), True)
            return LocalRows(value.layout, rows.astype(kind, copy=False))
        with collectively(self._comm):
            whole = (
                self.on_root(name, height, width).astype(kind, copy=False) if self._comm.rank == 0 else None
            )
        count, columns = self._comm.bcast(whole is not None and whole.shape)
        layout = Layout.even(count, self._comm)
        if self._comm.size == 1:
            return LocalRows(layout, whole)
        rows = np.empty((layout.local, columns), kind)
        for first in range(0, columns, _COLUMNS_AT_A_TIME):
            some = slice(first, first + _COLUMNS_AT_A_TIME)
            rows[:, some] = layout.scatter(None if whole is None else whole[:, some])
        return LocalRows(layout, rows)


def _background(file: _Reader, system: LTPSystem) -> Background:
    terms = TermBasis(tuple(map(int, file.small("background_terms", None))))
    if isinstance(system.data, DenseSystem):
        tall = file.small("background", system.n, None)
    else:
        tall = file.tall("background", system.n, None).rows
    if tall.shape[1] - terms.count not in (1, 2):
        raise file.damaged("background does not fit background_terms")
    offset = PeriodicMatrix.from_samples(
        file.small("background_offset", system.outputs, None).T[:, :, None], system.period
    )
    start, *warming = tall[:, terms.count :].T
    initial = file.small("background_initial", 1).item()
    return Background(offset, tall[:, : terms.count], terms, start, initial, next(iter(warming), None))


def _mesh(file: _Reader, rows: int) -> MeshDomain:
    points = file.on_root("mesh_points", None, None).astype(float)
    cells, unknowns = file.on_root("mesh_cells", None, None), file.on_root("mesh_unknowns", rows)
    if not all(x.size and 0 <= x.min() <= x.max() < len(points) for x in (cells, unknowns)) or not all(
        (points.shape[1], count) in SHAPES for count in np.unique(corner_counts(cells))
    ):
        raise file.damaged("its cells do not fit its points")
    cells, unknowns, values = (
        cells.astype(np.int64),
        unknowns.astype(np.int64),
        file.on_root("mesh_values", len(points)),
    )
    return MeshDomain(
        float(np.delete(values, unknowns).max(initial=-np.inf)), points, cells, unknowns, values
    )


def _domain(file: _Reader, layout: Layout) -> Domain | None:
    if "grid" in file:
        table = file.small("grid", None, 5, finite=False)
        if not (np.isfinite(table[:, :3]).all() and 0 < len(table) <= 3 and table[:, 2].min() >= 3):
            raise file.damaged("grid is no grid")
        grid = GridDomain(table[:, :2], tuple(map(int, table[:, 2])), table[:, 3:])
        if np.prod(grid.shape, dtype=float) != layout.n:
            raise file.damaged("grid does not fit the field")
        return grid
    if "mesh_points" not in file:
        return None
    with collectively(layout.comm):
        mesh = _mesh(file, layout.n) if layout.comm.rank == 0 else None
    held = layout.comm.bcast(mesh and mesh.held)
    return mesh or MeshDomain(held)


def _field(file: _Reader, system: LTPSystem) -> Field:
    offset = file.tall("field_offset", None if "field_mixing" in file else system.n, 1)
    layout, basis, mixing = offset.layout, None, None
    if "field_mixing" in file:
        mixing = file.small("field_mixing", None, system.n)
        basis = file.tall("field_basis", layout.n, len(mixing), np.float32).rows
    domain = _domain(file, layout)
    return Field(layout, offset.rows[:, 0], basis, mixing, domain, domain.held if domain else -np.inf)


def with_extras(system: LTPSystem, variables: Variables, version: float | None) -> LTPSystem:
    """The system with what else its file has. Files with no version may use these names for other things."""
    file = _Reader(variables, system.comm)
    system = system.changed(
        input_names=read_names(variables, "input", system.inputs, system.comm),
        output_names=read_names(variables, "output", system.outputs, system.comm),
    )
    if version and "periods" in file:
        low, high = file.small("periods", 2, finite=False).tolist()
        system.periods = low, high
    if version and "cycles" in file:
        system.cycles = max(int(file.small("cycles", 1).item()), 1)
    if version == 2:
        if "field_mixing" in file:  # which takes the whole state
            system.data = as_dense(system)
        system.background = _background(file, system) if "background" in file else None
        system.field = _field(file, system) if "field_offset" in file or "field_basis" in file else None
    return system
