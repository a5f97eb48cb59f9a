"""Adding to a model of the outputs the states that carry the field and the real temperatures.

Each part is reduced on its own, and the model is their direct sum.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg as la

from ltp_hpc.linalg.layout import Array
from ltp_hpc.linalg.petsc import Operator, Resource
from ltp_hpc.linalg.solvers.ksp import SolverStatistics
from ltp_hpc.reduction.field.field_reducer import FieldModel, FieldReducer
from ltp_hpc.systems.background import Background
from ltp_hpc.systems.basis import TermBasis
from ltp_hpc.systems.dense import DenseSystem, direct_sum
from ltp_hpc.systems.field import Field
from ltp_hpc.systems.operators import mean_pencil
from ltp_hpc.systems.periodic import PeriodicMatrix
from ltp_hpc.systems.sparse import Port
from ltp_hpc.systems.system import LTPSystem, as_sparse, wrap

# An H2 error says little of the first instants, and these few states are cheap.
_FREE_TOLERANCE, _FREE_FIELD_TOLERANCE = 1e-5, 1e-4


@dataclass(frozen=True, eq=False)
class FreeResponse:
    """With no input, the state is `steady` plus a response of `system`, which is None if that is zero.

    Its three inputs, times `sizes`, are an impulse that starts it, one that warms it, and a constant that drives it.
    """

    steady: Array
    system: LTPSystem | None
    sizes: Array

    @classmethod
    def of(cls, system: LTPSystem, background: Background, solver: str) -> FreeResponse:
        data = as_sparse(system)
        layout, A = data.layout, data.A
        background = background if system.data is data else background.split_like(layout)
        forcing = dict(zip(background.terms.terms, background.forcing.T, strict=True))
        mean, steady = forcing.pop(0, np.zeros(layout.local)), np.zeros(layout.local)
        with Resource() as scope:
            if layout.any(mean.any()):
                steady = scope.own(mean_pencil(data, solver)).solve(0.0, mean[:, None])[:, 0]
                for term, part in zip(A.basis.terms[1:], A.parts[1:], strict=True):
                    forcing[term] = (
                        forcing.get(term, 0) + scope.own(Operator(part, layout))(steady[:, None])[:, 0]
                    )
            starts = background.tall()[:, -2:] - np.outer(steady, [1, 0])
            starts = starts if data.E is None else scope.own(Operator(data.E, layout))(starts)
        parts = np.zeros((layout.local, 1 + len(forcing), 3))
        parts[:, 0, :2] = starts
        for column, values in enumerate(forcing.values(), start=1):
            parts[:, column, 2] = values
        sizes = np.sqrt(layout.sum(np.einsum("nti,nti->i", parts, parts)))
        parts = (parts / np.where(sizes, sizes, 1.0)).reshape(layout.local, 3 * (1 + len(forcing)))
        port = Port(layout, parts, TermBasis((0, *forcing)), data.period)
        return cls(steady, wrap(replace(data, B=port), system.comm) if sizes.any() else None, sizes)


def _undriven(part: DenseSystem, inputs: int) -> DenseSystem:
    return DenseSystem(part.A, PeriodicMatrix.constant(np.zeros((part.n, inputs)), part.period), part.C)


def completed(
    system: LTPSystem,
    model: LTPSystem,
    field: FieldModel | None,
    reduce: Callable[[LTPSystem, float], DenseSystem],
    solver: str,
) -> LTPSystem:
    """`model` of `system`, with this field and with the system's temperatures. Collective."""
    assert isinstance(model.data, DenseSystem)
    data, background = as_sparse(system), system.background
    driven, free = [model.data, *([field.dynamics] if field else [])], list[DenseSystem]()
    fields, steady = {1: field} if field else {}, np.zeros(data.layout.local)
    if background:
        response = FreeResponse.of(system, background, solver)
        steady = response.steady
        if response.system:
            free.append(reduce(response.system, _FREE_TOLERANCE))
        if response.system and field:
            with FieldReducer(response.system, solver, SolverStatistics()) as reducer:
                fields[3] = reducer.to_tolerance(_FREE_FIELD_TOLERANCE)
            free.append(fields[3].dynamics)
    parts = driven + [_undriven(part, system.inputs) for part in free]
    model = model.changed(data=(whole := direct_sum(parts)))
    model.D = model.D and model.D.over(whole.period)
    if background:
        ports = np.zeros((1, whole.n, 3))
        if free:
            ports = direct_sum(free).over(whole.period).B.coefficients * response.sizes
            ports = np.pad(ports, ((0, 0), (whole.n - ports.shape[1], 0), (0, 0)))
        B = PeriodicMatrix(ports, whole.period)
        terms = TermBasis.complete(B.harmonics if response.sizes[2] else 0)
        offset = (background.offset + data.Ct.project(steady[:, None]).T).over(whole.period)
        start, warming = B(0.0).T[:2]
        warming = None if background.warming is None else warming
        model.background = Background(
            offset, terms.split(B)[:, :, 2].T, terms, start, background.initial, warming
        )
    if field:
        blocks = [fields[j].mixing if j in fields else np.zeros((0, part.n)) for j, part in enumerate(parts)]
        basis = np.hstack([each.basis for each in fields.values()]) if len(fields) > 1 else field.basis
        own = system.field or Field(data.layout, np.zeros(data.layout.local))
        model.field = replace(own, offset=own.offset + steady, basis=basis, mixing=la.block_diag(*blocks))
    return model
