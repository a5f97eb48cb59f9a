"""The rightmost eigenvalues of a system, or its Floquet exponents, and the verdict on its stability."""

from __future__ import annotations

import numbers
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from ltp_hpc.analysis.exponents import dense_exponents
from ltp_hpc.analysis.full_order import FullOrderRun
from ltp_hpc.analysis.period_map import exponent_uncertainties, sparse_floquet_exponents
from ltp_hpc.analysis.stability import may_go_dense, require_stable, takes_dense_route
from ltp_hpc.errors import InputError, NumericalError, UndecidedError, UnstableError
from ltp_hpc.linalg.ksp import SolverStatistics
from ltp_hpc.linalg.layout import Array
from ltp_hpc.linalg.parallel import on_root
from ltp_hpc.linalg.petsc import Resource
from ltp_hpc.linalg.probe import DENSE_FALLBACK_LIMIT
from ltp_hpc.linalg.rightmost import rightmost_eigenvalues
from ltp_hpc.linalg.stages import one_blas_thread
from ltp_hpc.progress import warn
from ltp_hpc.systems.assembly import DENSE_LIMIT
from ltp_hpc.systems.operators import mean_pencil
from ltp_hpc.systems.scaling import equilibrated, symmetrised
from ltp_hpc.systems.system import LTPSystem, as_dense, as_sparse

_SHARP = 1e-6  # an exponent that is less certain than this share of its size gets a warning


@dataclass(frozen=True)
class Spectrum:
    """`exponents` are rightmost first, each within about its entry of `uncertainties` of a true one.

    `stable` is the verdict of `h2_norm` and `reduce` too. It is None where rounding error prevents one, and
    False for an exponent on the imaginary axis. `guarantee` says how sure a True is.
    """

    exponents: Array
    stable: bool | None
    statistics: SolverStatistics
    uncertainties: Array = field(default_factory=lambda: np.zeros(0))
    guarantee: str | None = None


def verdict(system: LTPSystem, solver: str, statistics: SolverStatistics) -> tuple[bool | None, str | None]:
    """`stable` and `guarantee`, as in a `Spectrum`. Collective."""
    runs: list[FullOrderRun] = []
    with Resource() as scope:

        def open_run() -> FullOrderRun:
            runs.append(scope.own(FullOrderRun(as_sparse(system), solver, statistics)))
            return runs[-1]

        try:
            return True, "proved" if require_stable(system, solver, open_run) else runs[-1].guarantee
        except UnstableError:
            return False, None
        except UndecidedError as error:
            warn(str(error), system.comm)
            return None, None


def _vague(exponents: Array, uncertainties: Array) -> int:
    return int(np.count_nonzero(uncertainties > _SHARP * np.abs(exponents).max()))


def _dense(system: LTPSystem, count: int) -> tuple[Array, Array]:
    found = on_root(system.comm, dense_exponents, as_dense(system).A, count)
    vague = not system.A.harmonics and (found[1] > 1e-9 * np.abs(found[0])).any()
    if vague and (symmetric := symmetrised(as_sparse(system))):
        return on_root(system.comm, dense_exponents, symmetric.dense().A, count)
    return found


def _sparse(
    system: LTPSystem, count: int, solver: str, statistics: SolverStatistics, stable: bool
) -> tuple[Array, Array]:
    data = as_sparse(system)
    if data.period and data.A.harmonics:
        exponents = sparse_floquet_exponents(equilibrated(data), count, solver=solver)
        return exponents, exponent_uncertainties(exponents, data.period)
    with mean_pencil(symmetrised(data) or equilibrated(data), solver, 4, statistics) as pencil:
        # A stable symmetric pencil with a definite A has a definite E.
        return rightmost_eigenvalues(pencil, count, negative=stable and pencil.symmetric)


def spectrum(system: LTPSystem, count: int | None = None, *, solver: str = "auto") -> Spectrum:
    """The `count` rightmost eigenvalues of (A, E), or Floquet exponents if A is periodic. Collective.

    The default is six; for a large periodic A, where each costs much more than the last, it is one.
    """
    if count is None:
        count = 1 if system.A.harmonics and system.n > DENSE_LIMIT else 6
    if not isinstance(count, numbers.Integral) or count < 1:
        raise InputError(f"the count must be a positive whole number, not {count!r}")
    sparse = system.n > 2 * count + 12 and not takes_dense_route(system, solver)
    if not sparse and system.n > DENSE_FALLBACK_LIMIT:
        raise InputError(f"{count} of {system.n} eigenvalues are too many for a sparse method: ask for fewer")
    statistics, found = SolverStatistics("none", "dense"), None
    with one_blas_thread():
        stable, guarantee = verdict(system, solver, statistics)
        if sparse:
            try:
                found = _sparse(system, count, solver, statistics, guarantee == "proved")
            except NumericalError as error:
                if not may_go_dense(system):
                    raise
                warn(f"{error}; going on with dense matrices", system.comm)
        if found is None:
            found = _dense(system, count)
        elif _vague(*found) and system.n <= DENSE_LIMIT:
            with suppress(NumericalError):
                found = min(found, _dense(system, count), key=lambda each: each[1].max())
    exponents, uncertainties = found
    if vague := _vague(exponents, uncertainties):
        warn(
            f"rounding error leaves {vague} of the exponents uncertain, by up to {uncertainties.max():.1e}",
            system.comm,
        )
    return Spectrum(exponents, stable, statistics, uncertainties, guarantee)
