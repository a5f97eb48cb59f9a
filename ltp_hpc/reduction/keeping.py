"""A reduced model of a stable rest, joined again by the modes that do not decay."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.linalg as la

from ltp_hpc.analysis.unstable.splitting import Split
from ltp_hpc.errors import InputError, NumericalError
from ltp_hpc.reduction.report import Report, Result
from ltp_hpc.systems.background import Background
from ltp_hpc.systems.basis import TermBasis
from ltp_hpc.systems.dense import DenseSystem, direct_sum
from ltp_hpc.systems.periodic import stack
from ltp_hpc.systems.system import LTPSystem, as_sparse


def order_of_rest(split: Split, order: int | None) -> int | None:
    """Collective."""
    if order is None or order > split.count:
        return order and order - split.count
    data = as_sparse(split.rest)
    if order == split.count and not all(data.layout.any(abs(port.parts).sum()) for port in (data.B, data.Ct)):
        return 1
    raise InputError(
        f"the order counts the {split.count} modes that do not decay, so it must be more than that, not {order}"
    )


def tolerance_of_rest(split: Split, tolerance: float | None) -> float | None:
    if tolerance and tolerance < 2 * split.doubt:
        raise NumericalError(
            f"the tolerance {tolerance:g} is out of reach: the rest is known to {split.doubt:.0e}"
        )
    return tolerance and tolerance - split.doubt


def _joined(backgrounds: list[Background], period: float | None) -> Background:
    forcings = [
        each.terms.expand(each.forcing.T[:, :, None], each.offset.period).over(period) for each in backgrounds
    ]
    forcing, first = stack(forcings, 0), backgrounds[0]
    terms, starts = (
        TermBasis.complete(forcing.harmonics),
        np.vstack([each.tall()[:, -2:] for each in backgrounds]),
    )
    whole = replace(first, terms=terms, offset=first.offset.over(period))
    return whole.with_tall(np.hstack([terms.split(forcing)[:, :, 0].T, starts]))


def with_kept_modes(result: Result, split: Split) -> Result:
    """They are the last states."""
    model, report, kept = result.model, Report(result.report, **split.reported()), split.kept
    if kept is None:
        return replace(result, report=report)
    assert isinstance(model, LTPSystem) and isinstance(model.data, DenseSystem)
    report["error_uncertainty"] += split.doubt * report.h2_norm
    report["guarantee"] = split.weakened(report.guarantee)
    empty = not (report.h2_norm or model.background or model.field)
    whole = direct_sum([kept] if empty else [model.data, kept])
    background, field = model.background, model.field
    if background and split.background:
        background = _joined([background, split.background], whole.period)
    if field:
        sizes = field.layout.max(np.abs(split.shapes).max(axis=0, initial=0.0))
        basis = np.hstack([field.basis, (split.shapes / sizes).astype(np.float32)])
        field = replace(field, basis=basis, mixing=la.block_diag(field.mixing, np.diag(sizes)))
    periods = model.periods
    if split.rest.A.harmonics or split.rest.periods:
        periods = split.rest.periods or (whole.period or 0.0, whole.period or np.inf)
        report["periods"] = [None if period == np.inf else period for period in periods]
    model = model.changed(
        data=whole,
        D=model.D and model.D.over(whole.period),
        background=background,
        field=field,
        periods=periods,
    )
    report.update(order=whole.n, harmonics=whole.harmonics, period=whole.period)
    return replace(result, model=model, report=report)
