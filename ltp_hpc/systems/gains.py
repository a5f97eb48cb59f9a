"""Periodic gains on the inputs and outputs of a system."""

from __future__ import annotations

import math
import numbers
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from ltp_hpc.errors import InputError
from ltp_hpc.linalg.layout import Array
from ltp_hpc.systems.basis import Basis, TermBasis
from ltp_hpc.systems.dense import DenseSystem
from ltp_hpc.systems.periodic import product
from ltp_hpc.systems.sparse import Port
from ltp_hpc.systems.system import LTPSystem
from ltp_hpc.text import numbered


@dataclass(frozen=True, eq=False)
class Gain:
    """W(t) = Σ w_j(t) parts[j], with a row for each old input or output and a column for each new one."""

    basis: Basis
    parts: Array

    @classmethod
    def selecting(cls, chosen: list[int] | range, count: int) -> Gain:
        return cls(TermBasis(), np.eye(count)[None][:, :, list(chosen)])

    @classmethod
    def scaling(cls, factors: Array) -> Gain:
        return cls(TermBasis(), np.diag(factors)[None])

    @classmethod
    def of_cosines(cls, count: int) -> Gain:
        """The column (1, cos ωt, cos 2ωt, ...)."""
        return cls(TermBasis(tuple(range(count))), np.eye(count)[:, :, None])

    def names(self, old: tuple[str, ...], letter: str) -> tuple[str, ...]:
        """A new channel that is made of one old one keeps its name, if that had any."""
        given = [
            None if name == usual else name
            for name, usual in zip(old, numbered(letter, len(old)), strict=True)
        ]
        sources = [np.flatnonzero(column) for column in self.parts.any(axis=0).T]
        usual = numbered(letter, len(sources))
        return tuple(
            (len(rows) == 1 and given[rows[0]]) or name for rows, name in zip(sources, usual, strict=True)
        )


def modulated(system: LTPSystem, omega: float) -> LTPSystem:
    """The paper's third example: input and output j, from 0, are multiplied by cos jωt and summed."""
    if isinstance(omega, bool) or not isinstance(omega, numbers.Real) or not 0 < float(omega) < math.inf:
        raise InputError(f"the modulation frequency must be a positive number, not {omega!r}")
    if system.harmonics or (system.D is not None and system.D.harmonics):
        raise InputError("only a time-invariant model can be modulated, and this one is periodic already")
    gains = Gain.of_cosines(system.inputs), Gain.of_cosines(system.outputs)
    return with_gains(system, *gains, period=2 * math.pi / float(omega))


def with_gains(
    system: LTPSystem, inputs: Gain | None, outputs: Gain | None, period: float | None
) -> LTPSystem:
    """The system with B W, Vᵀ C and Vᵀ D W, for W = `inputs` and V = `outputs`. No rank communicates.

    `period` must be the system's own, unless that is time-invariant.
    """
    inputs = inputs or Gain.selecting(range(system.inputs), system.inputs)
    outputs = outputs or Gain.selecting(range(system.outputs), system.outputs)
    W, V = (gain.basis.expand(gain.parts, period) for gain in (inputs, outputs))
    data = system.data
    if isinstance(data, DenseSystem):
        data = data.over(period)
        data = DenseSystem(data.A, product(data.B, W), product(V.T, data.C))
    else:
        B, Ct = _port(data.B, inputs, "B", period), _port(data.Ct, outputs, "C", period)
        data = replace(data, A=replace(data.A, period=period), B=B, Ct=Ct)
    D = None if system.D is None else product(V.T, product(system.D.over(period), W))
    if background := system.background:
        background = replace(background, offset=product(V.T, background.offset.over(period)))
    names = {
        "input_names": inputs.names(system.input_names, "u"),
        "output_names": outputs.names(system.output_names, "y"),
    }
    return system.changed(data=data, D=D and D.over(data.period), background=background, **names)


def _port(port: Port, gain: Gain, name: str, period: float | None) -> Port:
    if not gain.basis.harmonics:
        basis, mixing = port.basis, sp.kron(sp.identity(port.basis.count), gain.parts[0], format="csc")
    elif not port.harmonics:
        basis, mixing = gain.basis, sp.csc_matrix(np.hstack(list(gain.parts)))
    else:
        raise InputError(f"{name} is periodic already: only a constant {name} can be modulated")
    mixing.eliminate_zeros()
    parts = port.parts @ mixing
    return Port(port.layout, parts.tocsc() if sp.issparse(parts) else parts, basis, period)
