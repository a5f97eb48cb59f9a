"""The one verdict on a model's stability, which `spectrum`, `norm` and `reduce` share.

Dense eigenvalues may only acquit a model. To be called unstable it needs an eigenpair that is verified on its
sparse matrices, or a Floquet exponent that a second computation confirms; and no proof that its energy falls.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from ltp_hpc.analysis.floquet.exponents import least_stable
from ltp_hpc.analysis.surrogate.full_order import FullOrderRun
from ltp_hpc.analysis.surrogate.slips import likely_slips
from ltp_hpc.errors import (
    LTPError,
    NumericalError,
    SlowConvergence,
    UndecidedError,
    UnstableError,
    refuse_unless_left,
)
from ltp_hpc.linalg.parallel import on_root
from ltp_hpc.linalg.petsc import Resource
from ltp_hpc.linalg.solvers.ksp import SolverStatistics
from ltp_hpc.progress import silence
from ltp_hpc.systems.route import Route, choose_route
from ltp_hpc.systems.system import LTPSystem, as_sparse, in_good_states


def _dense_look(system: LTPSystem) -> tuple[complex, float] | None:
    """None if the dense exponents show the model stable; else the one in doubt, and its uncertainty."""
    try:
        exponent, uncertainty = on_root(system.comm, least_stable, in_good_states(system)[0])
    except NumericalError:
        return 0j, np.inf
    return None if exponent.real < -uncertainty else (exponent, uncertainty)


def _press_charge(run: FullOrderRun, exponent: complex, uncertainty: float) -> None:
    """Raise if what the dense exponents suggest is confirmed."""
    if not run.periodic:
        run.examine(exponent)
    elif exponent.real > uncertainty or uncertainty < 1e-7 * run.rates.radius:
        refuse_unless_left(exponent, uncertainty, run.rates.radius, "Floquet exponent")


def require_stable(system: LTPSystem, route: Route, open_run: Callable[[], FullOrderRun]) -> bool:
    """Raise `UnstableError` or `UndecidedError` unless the model is stable. Collective.

    Returns whether its dense exponents showed that. If not, the run from `open_run` did.
    """
    try:
        return _judge(system, route, open_run)
    except UnstableError as error:
        rivals = likely_slips(system, error.exponent)
        error.hint = "; ".join(hint for hint, meant in rivals if _is_stable(meant))
        raise


def check_quietly(system: LTPSystem, solver: str = "auto") -> None:
    """`require_stable` on its own, with no hints and no warnings."""
    route = choose_route(system.data, solver)
    with Resource() as scope, silence():
        _judge(system, route, lambda: scope.own(FullOrderRun(as_sparse(system), route, SolverStatistics())))


def _is_stable(system: LTPSystem) -> bool:
    with suppress(LTPError):
        check_quietly(system)
        return True
    return False


def _judge(system: LTPSystem, route: Route, open_run: Callable[[], FullOrderRun]) -> bool:
    dense = route.dense_first
    if dense and (doubt := _dense_look(system)) is None:
        return True
    run = open_run()
    if run.prove_decay():
        return False
    if not dense:
        try:
            run.statistics.allow(route.exponents_patience)
            run.probe()
            return False
        except SlowConvergence as error:
            if not route.may_go_dense:
                raise UndecidedError(str(error)) from error
            if (doubt := _dense_look(system)) is None:
                route.note_turn(error, system.comm)
                return True
        finally:
            run.statistics.allow(np.inf)
    assert doubt is not None
    _press_charge(run, *doubt)
    run.insist()
    try:
        run.probe()
    except SlowConvergence as error:
        raise UndecidedError(
            f"rounding could move the exponent {doubt[0]:.6g} across the axis", doubt[0]
        ) from error
    return False
