"""The one verdict on a model's stability, which `spectrum`, `norm` and `reduce` share.

Dense eigenvalues may only acquit a model. To be called unstable it needs an eigenpair that is verified on its
sparse matrices, or a Floquet exponent that a second computation confirms; and no proof that its energy falls.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ltp_hpc.analysis.exponents import least_stable
from ltp_hpc.analysis.full_order import FullOrderRun
from ltp_hpc.errors import NumericalError, UndecidedError, refuse_unless_left
from ltp_hpc.linalg.adi import SlowConvergence
from ltp_hpc.linalg.parallel import on_root
from ltp_hpc.linalg.planning import check_solver
from ltp_hpc.linalg.probe import DENSE_FALLBACK_LIMIT
from ltp_hpc.progress import warn
from ltp_hpc.systems.assembly import DENSE_LIMIT
from ltp_hpc.systems.dense import DenseSystem
from ltp_hpc.systems.system import LTPSystem, as_dense

_FULL_MATRIX_LIMIT = 2000  # states, for an A with few zeros, of which each factorisation costs n³ anyway
_SPARSE_FLOQUET_LIMIT = 64  # states; a larger sparse A(t) is faster by harmonic balance


def takes_dense_route(system: LTPSystem, solver: str) -> bool:
    """Whether to work on the system in NumPy. Naming a solver asks for the sparse route."""
    check_solver(solver)
    data = system.data
    if solver != "auto":
        return False
    is_full = isinstance(data, DenseSystem) or data.layout.sum(data.A.mean.nnz) > 0.1 * data.n**2
    if data.A.harmonics:
        return data.n <= (DENSE_LIMIT if is_full else _SPARSE_FLOQUET_LIMIT)
    return data.n <= (_FULL_MATRIX_LIMIT if is_full else DENSE_LIMIT)


def may_go_dense(system: LTPSystem) -> bool:
    return system.n <= (DENSE_LIMIT if system.A.harmonics else DENSE_FALLBACK_LIMIT)


def _dense_look(system: LTPSystem) -> tuple[complex, float] | None:
    """None if the dense exponents show the model stable; else the one in doubt, and its uncertainty."""
    try:
        exponent, uncertainty = on_root(system.comm, least_stable, as_dense(system).A)
    except NumericalError:
        return 0j, np.inf
    return None if exponent.real < -uncertainty else (exponent, uncertainty)


def _press_charge(run: FullOrderRun, exponent: complex, uncertainty: float) -> None:
    """Raise if what the dense exponents suggest is confirmed."""
    if not run.periodic:
        run.examine(exponent)
    elif exponent.real > uncertainty or uncertainty < 1e-7 * run.rates.radius:
        refuse_unless_left(exponent, uncertainty, run.rates.radius, "Floquet exponent")


def require_stable(system: LTPSystem, solver: str, open_run: Callable[[], FullOrderRun]) -> bool:
    """Raise `UnstableError` or `UndecidedError` unless the model is stable. Collective.

    Returns whether its dense exponents showed that. If not, the run from `open_run` did.
    """
    dense = takes_dense_route(system, solver)
    if dense and (doubt := _dense_look(system)) is None:
        return True
    run = open_run()
    if run.prove_decay():
        return False
    if not dense:
        try:
            run.probe()
            return False
        except SlowConvergence as error:
            if not may_go_dense(system):
                raise UndecidedError(str(error)) from error
            if (doubt := _dense_look(system)) is None:
                warn(f"{error}; going on with dense matrices", system.comm)
                return True
    assert doubt is not None
    _press_charge(run, *doubt)
    run.insist()
    try:
        run.probe()
    except SlowConvergence as error:
        raise UndecidedError(f"rounding could move the exponent {doubt[0]:.6g} across the axis") from error
    return False
