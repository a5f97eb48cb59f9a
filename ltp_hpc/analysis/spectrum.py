"""The rightmost eigenvalues of a system, or its Floquet exponents."""

from __future__ import annotations

import numbers
from dataclasses import dataclass

import numpy as np

from ltp_hpc.analysis.surrogate import FLOQUET_MARGIN, takes_dense_route
from ltp_hpc.errors import InputError
from ltp_hpc.linalg.ksp import SolverStatistics
from ltp_hpc.linalg.layout import Array
from ltp_hpc.linalg.parallel import on_root
from ltp_hpc.linalg.rightmost import (
    DENSE_FALLBACK_LIMIT,
    SlowConvergence,
    rightmost_eigenvalues,
    sorted_rightmost,
    spectral_radius,
)
from ltp_hpc.linalg.schur import AXIS_MARGIN
from ltp_hpc.progress import warn
from ltp_hpc.systems.assembly import DENSE_LIMIT
from ltp_hpc.systems.dense import DenseSystem
from ltp_hpc.systems.operators import mean_pencil
from ltp_hpc.systems.periodic import frequency
from ltp_hpc.systems.scaling import equilibrated, symmetrised
from ltp_hpc.systems.system import LTPSystem, as_dense, as_sparse


@dataclass(frozen=True)
class Spectrum:
    """`exponents` are rightmost first. One on the imaginary axis, to rounding error, is not `stable`."""

    exponents: Array
    stable: bool
    statistics: SolverStatistics


def dense_margin(system: LTPSystem | DenseSystem, exponents: Array) -> float:
    """How far left of the axis the rightmost of all a system's exponents must be, for it to be stable."""
    return (
        FLOQUET_MARGIN * frequency(system.period)
        if system.A.harmonics
        else AXIS_MARGIN * np.abs(exponents).max()
    )


def _dense(system: DenseSystem) -> tuple[Array, float]:
    if system.A.harmonics:
        from ltp_hpc.analysis.floquet import floquet_exponents

        values = floquet_exponents(system.A)
    else:
        values = sorted_rightmost(np.linalg.eigvals(system.Q) + 0j)
    return values, dense_margin(system, values)


def _sparse(system: LTPSystem, count: int, solver: str, statistics: SolverStatistics) -> tuple[Array, float]:
    data = as_sparse(system)
    if data.A.harmonics:
        from ltp_hpc.analysis.period_map import sparse_floquet_exponents

        return sparse_floquet_exponents(equilibrated(data), count, solver=solver), FLOQUET_MARGIN * data.omega
    data = symmetrised(data) or equilibrated(data)
    with mean_pencil(data, solver, 4, statistics) as pencil:
        return rightmost_eigenvalues(pencil, count), AXIS_MARGIN * spectral_radius(pencil)


def spectrum(system: LTPSystem, count: int | None = None, *, solver: str = "auto") -> Spectrum:
    """The `count` rightmost eigenvalues of (A, E), or Floquet exponents if A is periodic. Collective.

    The default is six; for a large periodic A, where each costs much more than the last, it is one.
    """
    if count is None:
        count = 1 if system.A.harmonics and system.n > DENSE_LIMIT else 6
    if not isinstance(count, numbers.Integral) or count < 1:
        raise InputError(f"the count must be a positive whole number, not {count!r}")
    statistics, found = SolverStatistics("none", "dense"), None
    if system.n > 2 * count + 12 and not takes_dense_route(system, solver):
        try:
            found = _sparse(system, count, solver, statistics)
        except SlowConvergence as error:
            if system.n > DENSE_FALLBACK_LIMIT:
                raise
            warn(f"{error}; going on with dense matrices", system.comm)
    elif system.n > DENSE_FALLBACK_LIMIT:
        raise InputError(f"{count} of {system.n} eigenvalues are too many for a sparse method: ask for fewer")
    values, margin = found or on_root(system.comm, _dense, as_dense(system))
    return Spectrum(values[:count], bool(values[0].real < -margin), statistics)
