"""The one place that decides between dense and sparse work, and what each may fall back to."""

from __future__ import annotations

from dataclasses import dataclass

from ltp_hpc.linalg.solvers.planning import check_solver
from ltp_hpc.systems.dense import DenseSystem
from ltp_hpc.systems.sparse import SparseSystem

# Numbers of states.
DENSE_LIMIT = 600  # up to here, n³ work costs less than setting up sparse solvers
_FULL_MATRIX_LIMIT = 2000  # for an A with few zeros, of which each factorisation costs n³ anyway
_SPARSE_FLOQUET_LIMIT = 64  # a larger sparse A(t) is faster by harmonic balance
_FALLBACK_LIMIT = 4000

_FEWEST_STEPS, _MOST_STEPS = 300, 5000


@dataclass(frozen=True)
class Route:
    """Work starts with dense matrices or with sparse ones, and turns to the others if that fails.

    ADI gives up after `steps` if dense matrices can take over, and after `last_steps` if they cannot.
    """

    solver: str
    periodic: bool
    dense_first: bool
    may_go_dense: bool
    small: bool
    steps: int
    last_steps: int

    def name(self, dense: bool, spectrum: bool = False) -> str:
        """For the report: the way that the work, or a search for the spectrum, went in the end."""
        if dense:
            return "floquet" if self.periodic else "dense"
        if spectrum:
            return "period-map" if self.periodic else "shift-invert"
        return "harmonic-balance" if self.periodic else "adi"


def choose_route(system: DenseSystem | SparseSystem, solver: str = "auto") -> Route:
    """Naming a solver asks for the sparse route. Collective."""
    check_solver(solver)
    n, periodic = system.n, bool(system.A.harmonics)
    full = isinstance(system, DenseSystem) or system.layout.sum(system.A.mean.nnz) > 0.1 * n**2
    if periodic:
        first, last = DENSE_LIMIT if full else _SPARSE_FLOQUET_LIMIT, DENSE_LIMIT
    else:
        first, last = _FULL_MATRIX_LIMIT if full else DENSE_LIMIT, _FALLBACK_LIMIT
    steps = min(max(_FEWEST_STEPS, n**2 // 1500), _MOST_STEPS)  # a step costs about n, and dense work n³
    # Each mode of a periodic A has many harmonics.
    limits = steps * (4 if periodic else 1), 8 * steps
    return Route(solver, periodic, solver == "auto" and n <= first, n <= last, n <= DENSE_LIMIT, *limits)
