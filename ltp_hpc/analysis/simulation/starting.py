"""What a simulation needs of a model beside its matrices: the state to start from, and the field to watch."""

from __future__ import annotations

from typing import Any

import numpy as np

from ltp_hpc.errors import InputError
from ltp_hpc.linalg.layout import Array, Layout
from ltp_hpc.linalg.parallel import collectively
from ltp_hpc.systems.dense import DenseSystem
from ltp_hpc.systems.field import Field
from ltp_hpc.systems.system import LTPSystem


def _layout(model: LTPSystem) -> Layout:
    return Layout.serial(model.n) if isinstance(model.data, DenseSystem) else model.data.layout


def initial_state(model: LTPSystem, initial: Any) -> Array:
    """This rank's rows of x(0): the model's own, one for a uniform temperature, or a given vector."""
    layout, background = _layout(model), model.background
    if initial is None:
        return background.start if background else np.zeros(layout.local)
    with collectively(model.comm):
        given = np.asarray(initial)
        if given.dtype.kind not in "biuf" or not np.isfinite(given).all():
            raise InputError(
                "the initial state must be one finite temperature, or a vector of finite numbers"
            )
        if given.ndim and (given.size not in (layout.n, layout.local) or given.size != max(given.shape)):
            raise InputError(f"the initial state has {given.size} values, but the model has {model.n} states")
    if given.ndim:
        return given.ravel()[layout.rows if given.size != layout.local else slice(None)].astype(float)
    if background and background.warming is not None:
        return background.start + (given - background.initial) * background.warming
    if model.field and model.field.basis is None:
        return float(given) - model.field.offset
    if model.n == 1 and not model.periods:
        return np.full(layout.local, float(given))
    if given == (background.initial if background else 0):
        return initial_state(model, None)
    raise InputError(
        "this model does not know which of its states is a uniform temperature: give the state as a vector, "
        "or reduce a case that has the key `initial`"
    )


def field_of(model: Any) -> Field:
    """The field of a model that has one. Of a full model that is only matrices, the state is the field."""
    if isinstance(model, LTPSystem) and (model.field or not model.periods):
        return model.field or Field(layout := _layout(model), np.zeros(layout.local))
    raise InputError("this model does not give the field: reduce the full one again, with --with-field")
