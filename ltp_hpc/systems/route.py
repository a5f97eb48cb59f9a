"""The one place that decides between dense and sparse work, and what each may fall back to."""

from __future__ import annotations

import math
from dataclasses import dataclass

from ltp_hpc.errors import NumericalError, OutOfPatience
from ltp_hpc.linalg.parallel import Comm
from ltp_hpc.linalg.solvers.planning import check_solver
from ltp_hpc.progress import warn
from ltp_hpc.systems.dense import DenseSystem
from ltp_hpc.systems.sparse import SparseSystem

# Numbers of states.
DENSE_LIMIT = 600  # up to here, n³ work costs less than setting up sparse solvers
_MOST_ELIMINATED = 20_000
_TINY = 64  # up to here, a sparse route is all overhead
_FULL_MATRIX_LIMIT = 2000  # for an A with few zeros, of which each factorisation costs n³ anyway
_FALLBACK_LIMIT, _PERIODIC_FALLBACK_LIMIT = 4000, 1000  # beyond which dense matrices take too much memory

# Estimated seconds on one core.
QUICK = 1.5  # what a sparse route for a periodic A takes when all goes well
_NAMED_SOLVER = 2.0  # for which a sparse route that was asked for is followed in any case
_GAMBLE = 0.4  # of a dense route's cost, that is spent on the chance that the sparse one ends sooner
_EXPONENTS = 0.25  # of the cost of the Gramians

_FEWEST_STEPS, _MOST_STEPS = 300, 5000


@dataclass(frozen=True)
class Route:
    """Work starts with dense matrices or with sparse ones, and turns to the others if that fails.

    ADI gives up after `steps` if dense matrices can take over, and after `last_steps` if they cannot. For a
    periodic A, the cost of a step varies too much for that, and it gives up after a share of the dense route's cost.
    """

    solver: str
    periodic: bool
    dense_first: bool
    may_go_dense: bool
    small: bool
    steps: int
    last_steps: int
    gramian_seconds: float

    def patience(self, dense_seconds: float) -> float:
        """The seconds of sparse work after which to turn to dense work of this cost."""
        if not (self.periodic and self.may_go_dense):
            return math.inf
        return _GAMBLE * dense_seconds + (0.0 if self.solver == "auto" else _NAMED_SOLVER)

    @property
    def exponents_patience(self) -> float:
        seconds = _EXPONENTS * self.gramian_seconds
        return (
            0.0
            if self.solver == "auto" and seconds <= QUICK and self.may_go_dense
            else self.patience(seconds)
        )

    def note_turn(self, reason: NumericalError, comm: Comm) -> None:
        """Warn that dense matrices take over, unless that is only the cheaper way and no solver was named."""
        if self.solver != "auto" or not isinstance(reason, OutOfPatience):
            warn(f"{reason}; going on with dense matrices", comm)

    def name(self, dense: bool, spectrum: bool = False, form: bool = True) -> str:
        """For the report: the way that the work, or a search for the spectrum, went in the end."""
        if dense and self.periodic:
            return "floquet" if form and not spectrum else "monodromy"
        if dense:
            return "dense"
        if spectrum:
            return "period-map" if self.periodic else "shift-invert"
        return "harmonic-balance" if self.periodic else "adi"


def choose_route(system: DenseSystem | SparseSystem, solver: str = "auto") -> Route:
    """Naming a solver asks for the sparse route. Collective."""
    check_solver(solver)
    n, periodic = _dense_size(system), bool(system.A.harmonics)
    full = isinstance(system, DenseSystem) or system.layout.sum(system.A.mean.nnz) > 0.1 * system.n**2
    gramians = _gramian_seconds(system)
    if periodic:
        first, last = gramians <= QUICK or n <= _TINY or (full and n <= DENSE_LIMIT), _PERIODIC_FALLBACK_LIMIT
    else:
        first, last = n <= (_FULL_MATRIX_LIMIT if full else DENSE_LIMIT), _FALLBACK_LIMIT
    steps = min(
        max(_FEWEST_STEPS, system.n**2 // 1500), _MOST_STEPS
    )  # a step costs about n, and dense work n³
    # Each mode of a periodic A has many harmonics.
    limits = steps * (4 if periodic else 1), 8 * steps
    return Route(solver, periodic, solver == "auto" and first, n <= last, n <= DENSE_LIMIT, *limits, gramians)


def _dense_size(system: DenseSystem | SparseSystem) -> int:
    """The states of its dense form, which has no algebraic ones; unless one rank could not eliminate those."""
    return system.n - (
        system.algebraic if isinstance(system, SparseSystem) and system.n <= _MOST_ELIMINATED else 0
    )


def _gramian_seconds(system: DenseSystem | SparseSystem) -> float:
    """About twenty doublings, on samples that resolve the harmonics of A and of the ports."""
    ports = system.B, system.C if isinstance(system, DenseSystem) else system.Ct
    samples = 9 * system.A.harmonics + 5 * max(port.harmonics for port in ports) + 30
    return 20 * samples * (2.5e-10 * (n := _dense_size(system)) ** 3 + 1.2e-7 * n**2)
