"""A whole small model, with its names and temperatures, in the states of its Floquet form."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ltp_hpc.analysis.floquet.transform import FloquetForm, floquet_transform
from ltp_hpc.linalg.parallel import on_root
from ltp_hpc.systems.basis import TermBasis
from ltp_hpc.systems.dense import DenseSystem
from ltp_hpc.systems.periodic import stack
from ltp_hpc.systems.system import LTPSystem, held_whole


def with_constant_state_matrix(system: LTPSystem, strict: bool) -> tuple[LTPSystem, FloquetForm]:
    """The model, which keeps no field, and the transform. Collective."""
    system = held_whole(system)
    data, background, inputs = system.data, system.background, system.inputs
    assert isinstance(data, DenseSystem)
    if background:  # its forcing is transformed as one more input
        forcing = background.terms.expand(background.forcing.T[:, :, None], data.period)
        data = replace(data, B=stack([data.B, forcing], 1))
    form = on_root(system.comm, floquet_transform, data, strict=strict)
    period = form.system.period
    if background:
        B, terms = form.system.B, TermBasis.complete(form.system.B.harmonics)
        starts = np.linalg.solve(form.P(0.0), background.tall()[:, -2:])
        background = replace(background, terms=terms, offset=background.offset.over(period))
        background = background.with_tall(np.hstack([terms.split(B)[:, :, -1].T, starts]))
        form = replace(form, system=replace(form.system, B=B @ np.eye(inputs + 1, inputs)))
    changes: dict[str, object] = {
        "data": form.system,
        "D": system.D and system.D.over(period),
        "background": background,
    }
    if system.A.harmonics:
        changes |= {"periods": (period, period), "cycles": system.cycles * (1 + form.period_doubled)}
    elif system.field and not system.periods:  # or its bare state would pass for the field
        changes["periods"] = 0.0, np.inf
    return system.changed(**changes, geometry=None, field=None, origins={}, state_names=()), form
