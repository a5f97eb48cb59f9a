"""The discrete-time matrices that the exported code steps with."""

from __future__ import annotations

import math
import numbers
from dataclasses import dataclass

import numpy as np

from ltp_hpc.errors import InputError
from ltp_hpc.export.modal import ModalForm
from ltp_hpc.linalg.layout import Array
from ltp_hpc.systems.periodic import PeriodicMatrix


@dataclass(frozen=True, eq=False)
class DiscreteModel:
    """x(t + step) = F x(t) + G(t) u + g(t) and y(t) = C(t) x(t) + D(t) u + d(t), from x(0) = `start`.

    It is exact for an input that is held over each step. g and d are single columns, which are zero unless the
    model has temperatures. The states are the real and imaginary parts of the modes.
    """

    step: float
    F: Array
    G: PeriodicMatrix
    g: PeriodicMatrix
    C: PeriodicMatrix
    D: PeriodicMatrix
    d: PeriodicMatrix
    start: Array


def discrete_model(form: ModalForm, step: float, speed: float) -> DiscreteModel:
    for value, name in ((step, "step"), (speed, "speed")):
        if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0 < value < math.inf:  # type: ignore[operator]
            raise InputError(f"the {name} must be a positive number, not {value!r}")
    if speed != 1 and form.omega and not form.takes_speed:
        raise InputError(
            "this model holds for its own speed only: reduce the full one with --periods LOW:HIGH"
        )
    period, count = 2 * math.pi / (form.omega * speed) if form.omega else None, len(form.poles)
    # The real state is Re(parts z), and z is partsᴴ times it.
    parts = np.kron(np.eye(count), [[1], [-1j]])[
        np.column_stack([np.ones(count, bool), form.poles.imag != 0]).ravel()
    ]

    def real_part(two_sided: Array) -> PeriodicMatrix:
        return PeriodicMatrix(((two_sided + two_sided[::-1].conj()) / 2)[len(two_sided) // 2 :], period)

    G, D = real_part(parts @ (form.gains(step, speed)[:, :, None] * form.b)), form.D.retimed(period)
    inputs, one = np.eye(G.shape[1])[:, :-1], np.eye(G.shape[1])[:, -1:]
    F = (parts * np.exp(form.poles * step) @ parts.conj().T).real
    C = real_part(form.c @ parts.conj().T)
    return DiscreteModel(
        float(step), F, G @ inputs, G @ one, C, D @ inputs, D @ one, (parts @ form.start).real
    )
