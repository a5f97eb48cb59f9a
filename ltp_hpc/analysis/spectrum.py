"""The rightmost eigenvalues of a system, or its Floquet exponents, and the verdict on its stability."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from ltp_hpc.analysis.floquet.exponents import dense_exponents
from ltp_hpc.analysis.floquet.period_map import exponent_uncertainties, sparse_floquet_exponents
from ltp_hpc.analysis.structures.exponents import Exponents, structure_exponents
from ltp_hpc.analysis.structures.opening import open_pencil
from ltp_hpc.analysis.surrogate.full_order import FullOrderRun
from ltp_hpc.analysis.surrogate.stability import require_stable
from ltp_hpc.errors import InputError, NumericalError, UndecidedError, UnstableError, check_whole
from ltp_hpc.linalg.eigen.rightmost import rightmost_eigenvalues
from ltp_hpc.linalg.layout import Array
from ltp_hpc.linalg.parallel import on_root
from ltp_hpc.linalg.petsc import Resource
from ltp_hpc.linalg.solvers.ksp import SolverStatistics
from ltp_hpc.linalg.stages import one_thread
from ltp_hpc.progress import warn
from ltp_hpc.systems.operators import mean_pencil
from ltp_hpc.systems.route import Route, choose_route
from ltp_hpc.systems.scaling import equilibrated, symmetrised
from ltp_hpc.systems.system import LTPSystem, as_sparse, in_good_states
from ltp_hpc.systems.time_invariant import taken_from_control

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
    route: str | None = None


def _of_structure(
    system: LTPSystem, count: int, solver: str, statistics: SolverStatistics
) -> Exponents | None:
    if (opened := open_pencil(system, solver, statistics)) is None:
        return None
    with opened[1]:
        return structure_exponents(*opened, count)


def verdict(system: LTPSystem, solver: str, statistics: SolverStatistics) -> tuple[bool | None, str | None]:
    """`stable` and `guarantee`, as in a `Spectrum`. Collective."""
    runs: list[FullOrderRun] = []
    route = choose_route(system.data, solver)
    with Resource() as scope:

        def open_run() -> FullOrderRun:
            runs.append(scope.own(FullOrderRun(as_sparse(system), route, statistics)))
            return runs[-1]

        try:
            return True, "proved" if require_stable(system, route, open_run) else runs[-1].guarantee
        except UnstableError as error:
            if error.hint:
                warn(f"the model is unstable; {error.hint}", system.comm)
            return False, None
        except UndecidedError as error:
            warn(str(error), system.comm)
            return None, None


def _vague(exponents: Array, uncertainties: Array) -> int:
    return int(np.count_nonzero(uncertainties > _SHARP * np.abs(exponents).max()))


def _dense(system: LTPSystem, count: int) -> tuple[Array, Array]:
    found = on_root(system.comm, dense_exponents, in_good_states(system)[0], count)
    vague = not system.A.harmonics and (found[1] > 1e-9 * np.abs(found[0])).any()
    if vague and (symmetric := symmetrised(as_sparse(system))):
        return on_root(system.comm, dense_exponents, symmetric.dense(), count)
    return found


def _sparse(
    system: LTPSystem, count: int, route: Route, statistics: SolverStatistics, stable: bool
) -> tuple[Array, Array]:
    data = as_sparse(system)
    if data.period and data.A.harmonics:
        statistics.allow(2 * route.exponents_patience)
        statistics.check_patience()
        exponents = sparse_floquet_exponents(
            equilibrated(data), count, solver=route.solver, statistics=statistics
        )
        return exponents, exponent_uncertainties(exponents, data.period)
    with mean_pencil(symmetrised(data) or equilibrated(data), route.solver, 4, statistics) as pencil:
        # A stable symmetric pencil with a definite A has a definite E.
        return rightmost_eigenvalues(pencil, count, route.steps, negative=stable and pencil.symmetric)


@one_thread
def spectrum(system: LTPSystem, count: int | None = None, *, solver: str = "auto") -> Spectrum:
    """The `count` rightmost eigenvalues of (A, E), or Floquet exponents if A is periodic. Collective.

    The default is six; for a large periodic A, where each costs much more than the last, it is one.
    """
    system = taken_from_control(system)
    route = choose_route(system.data, solver)
    if count is None:
        count = 1 if route.periodic and not (route.small or getattr(system.data, "pairs", None)) else 6
    check_whole(count, "the count")
    statistics, found = SolverStatistics("none", "dense"), None
    if own := _of_structure(system, count, solver, statistics):
        return Spectrum(own.values, own.stable, statistics, own.uncertainties, own.guarantee, "modal")
    sparse = system.n > 2 * count + 12 and not route.dense_first
    if not sparse and not route.may_go_dense:
        raise InputError(f"{count} of {system.n} eigenvalues are too many for a sparse method: ask for fewer")
    stable, guarantee = verdict(system, solver, statistics)
    if sparse:
        try:
            found = _sparse(system, count, route, statistics, guarantee == "proved")
        except NumericalError as error:
            if not route.may_go_dense:
                raise
            route.note_turn(error, system.comm)
    by_sparse = found
    if found is None:
        found = _dense(system, count)
    elif _vague(*found) and route.small:
        with suppress(NumericalError):
            found = min(found, _dense(system, count), key=lambda each: each[1].max())
    exponents, uncertainties = found
    if vague := _vague(exponents, uncertainties):
        worst = uncertainties.max()
        warn(f"rounding error leaves {vague} of the exponents uncertain, by up to {worst:.1e}", system.comm)
    return Spectrum(
        exponents, stable, statistics, uncertainties, guarantee, route.name(found is not by_sparse, True)
    )
