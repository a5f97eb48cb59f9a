"""One reduction from end to end: the outputs by a method, and then the field and the temperatures."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ltp_hpc.errors import InputError, NumericalError
from ltp_hpc.linalg.memory import peak_memory_mb
from ltp_hpc.linalg.petsc import Resource
from ltp_hpc.progress import silence
from ltp_hpc.reduction.bt import BalancedTruncation
from ltp_hpc.reduction.completing import completed
from ltp_hpc.reduction.field.field_reducer import FieldModel, FieldReducer
from ltp_hpc.reduction.method import Method
from ltp_hpc.reduction.problem import Request
from ltp_hpc.reduction.reducer import Reducer
from ltp_hpc.reduction.report import Report, Result
from ltp_hpc.systems.dense import DenseSystem
from ltp_hpc.systems.system import LTPSystem, as_dense

_LOOSEST_OUTPUTS = 0.1


def _by_truncation(system: LTPSystem, tolerance: float) -> DenseSystem:
    with silence(), Reducer(system, Request(tolerance=tolerance)) as reducer:
        model = reducer.to_tolerance(BalancedTruncation, tolerance).model
    assert isinstance(model, LTPSystem)
    return as_dense(model)


def _sharing(
    reducer: Reducer, fields: FieldReducer, kind: type[Method], order: int
) -> tuple[Result, FieldModel]:
    """The outputs get the states that make them as good as the field, and at most half."""
    fields.prepare(0.0, order)
    tolerance = float(np.clip(fields.error_at(order)[0], 1e-6, _LOOSEST_OUTPUTS))
    enough = reducer.problem.method(BalancedTruncation).orders_for
    reducer.surrogate.refine()
    result = reducer.to_order(
        kind, int(np.clip(enough(tolerance * reducer.surrogate.norm.value)[0], 1, order // 2))
    )
    return result, fields.model(order - result.model.n)


def reduce_whole(reducer: Reducer, kind: type[Method], request: Request) -> Result:
    """Collective."""
    surrogate, field = reducer.surrogate, None
    if request.with_field and surrogate.system.field and surrogate.system.field.basis is not None:
        raise InputError("this model is reduced already: for a smaller field, reduce the full model again")
    with Resource() as scope:

        def field_reducer() -> FieldReducer:
            return scope.own(FieldReducer(surrogate.system, request.solver, surrogate.statistics))

        if request.order and request.with_field:
            with surrogate.stages("field"):
                result, field = _sharing(reducer, field_reducer(), kind, request.order)
        elif request.order:
            result = reducer.to_order(kind, request.order)
        else:
            assert request.tolerance is not None
            result = reducer.to_tolerance(kind, request.tolerance)
            if request.with_field:
                surrogate.release()
                with surrogate.stages("field"):
                    field = field_reducer().to_tolerance(request.tolerance)
    return with_the_rest(reducer, result, field)


def with_the_rest(reducer: Reducer, result: Result, field: FieldModel | None = None) -> Result:
    """The result of a method, with this field and the system's temperatures."""
    surrogate, system, model = reducer.surrogate, reducer.surrogate.system, result.model
    if not (field or system.background):
        return result
    assert isinstance(model, LTPSystem)
    with surrogate.stages("temperatures" if system.background else "field"):
        try:
            whole = completed(system, model, field, _by_truncation, reducer.problem.request.solver)
        except NumericalError as error:
            raise NumericalError(
                f"the response to the case's temperatures could not be reduced: {error}"
            ) from error
    report = Report(result.report, order=whole.n, output_order=model.n, harmonics=whole.harmonics)
    if field:
        report.update(
            field_order=field.dynamics.n, field_error=field.error, field_uncertainty=field.uncertainty
        )
        if field.guarantee != "proved" and report.guarantee == "proved":
            report["guarantee"] = field.guarantee
    if system.background:
        report["background_order"] = whole.n - model.n - (field.dynamics.n if field else 0)
    seconds, stages = system.comm.bcast((reducer.seconds, dict(surrogate.stages.seconds)))
    report.update(seconds=seconds, stages=stages, peak_memory_mb=peak_memory_mb(system.comm))
    report["solver"] = surrogate.statistics.reported()
    return replace(result, model=whole, report=report)
