"""Any system as a small one with a constant Q and a known distance from it."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from ltp_hpc.analysis.full_order import FullOrderRun, Snapshot, Store
from ltp_hpc.analysis.reference import Reference
from ltp_hpc.errors import NumericalError, UnstableError
from ltp_hpc.interrupts import stop_if_signalled
from ltp_hpc.linalg.ksp import SolverStatistics
from ltp_hpc.linalg.parallel import on_root
from ltp_hpc.linalg.pencil import RTOL
from ltp_hpc.linalg.petsc import Resource
from ltp_hpc.linalg.planning import check_solver
from ltp_hpc.linalg.rightmost import DENSE_FALLBACK_LIMIT, SlowConvergence
from ltp_hpc.linalg.stages import Stages
from ltp_hpc.progress import warn
from ltp_hpc.systems.assembly import DENSE_LIMIT
from ltp_hpc.systems.dense import DenseSystem
from ltp_hpc.systems.periodic import PeriodicMatrix
from ltp_hpc.systems.system import LTPSystem, as_dense, as_sparse

T = TypeVar("T")
NORM_ACCURACY = 1e-6
COARSEST = 0.1 * NORM_ACCURACY**0.5  # a surrogate this accurate has that norm with digits to spare
FINEST = 10 * RTOL  # the best relative accuracy that a surrogate is asked for
FLOQUET_MARGIN = 1e-11  # times ω: nearer to the axis than this, the side of an exponent is rounding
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


def constant_form(system: DenseSystem) -> Reference:
    """The system itself, or its Floquet form if A is periodic."""
    if not system.A.harmonics:
        return Reference(system)
    from ltp_hpc.analysis.floquet import floquet_exponents, floquet_transform

    try:
        form = floquet_transform(system)
    except NumericalError:
        if (rightmost := floquet_exponents(system.A)[0]).real >= 0:
            raise UnstableError(rightmost, "Floquet exponent") from None
        raise
    if form.exponents[0].real >= -FLOQUET_MARGIN * system.omega:
        raise UnstableError(form.exponents[0], "Floquet exponent")
    return Reference(form.system, "Floquet exponent")


class Surrogate(Resource):
    """A small system stands for itself. A large one is expanded by ADI, as far as `refine` asks.

    `finest` is the best relative accuracy that will be asked for. The small system lives on rank 0.
    """

    def __init__(
        self,
        system: LTPSystem,
        solver: str = "auto",
        finest: float = FINEST,
        stages: Stages | None = None,
        store: Store | None = None,
    ) -> None:
        super().__init__()
        self.system, self.comm, self.finest, self._store = system, system.comm, finest, store
        self.stages, self.statistics = stages or Stages(), SolverStatistics("none", "dense")
        self.run: FullOrderRun | None = None
        self._kernel: Reference | None = None
        self._lift: tuple[float, Reference] | None = None
        self.accuracy = np.inf
        self.share = 1.0  # the norm over the lifted norm, where it is far smaller
        snapshot = store.load() if store else None
        if snapshot and snapshot[0].get("floor", 0.0) > 1.01 * finest / 10:
            warn("the checkpoint is less accurate than this run needs, so the work starts again", self.comm)
            snapshot = None
        self.resumed = snapshot is not None
        try:
            self._open(solver, snapshot)
        except BaseException as error:
            self.__exit__(None, error, None)
            raise

    def _open(self, solver: str, snapshot: Snapshot | None) -> None:
        system = self.system
        if snapshot and "Q" in snapshot[0]:
            small = snapshot[0]
            B, C = (PeriodicMatrix(small[name], float(small["period"]) or None) for name in "BC")
            return self._use(lambda: Reference(DenseSystem.with_constant(small["Q"], B, C), scale=False))
        if not snapshot and takes_dense_route(system, solver):
            try:
                return self._go_dense()
            except NumericalError as error:
                if isinstance(error, UnstableError) or not system.A.harmonics:
                    raise
                warn(f"{error}: going on by harmonic balance", self.comm)
        with self.stages("setup"):
            self.run = run = self.own(
                FullOrderRun(as_sparse(system), solver, self.finest / 10, self.statistics)
            )
        try:
            if not snapshot:
                with self.stages("stability"):
                    run.prove_stable()
            with self.stages("solves"):
                run.start(snapshot)
        except SlowConvergence as error:
            self._fall_back(error)

    def _use(self, build: Callable[[], Reference]) -> None:
        def keep() -> None:
            self._kernel = build()

        with self.stages("surrogate"):
            on_root(self.comm, keep)

    def _go_dense(self) -> None:
        dense = as_dense(self.system)
        self._use(lambda: constant_form(dense))
        if self._store:
            self._store.offer(lambda: (self.apply(_arrays_of), {}), force=True)

    def _fall_back(self, error: SlowConvergence) -> None:
        if self.system.n > (DENSE_LIMIT if self.system.A.harmonics else DENSE_FALLBACK_LIMIT):
            raise error
        warn(f"{error}; going on with dense matrices", self.comm)
        self.destroy()
        self.run = None
        self._go_dense()

    @property
    def keeps_lift(self) -> bool:
        """Whether the small system has the harmonics of B and C of the model, or of its Floquet form."""
        return not (self.run and self.run.periodic)

    @property
    def has_separate_lift(self) -> bool:
        return bool(self.run and self.run.amplification > 1)

    def refine(self, accuracy: float = COARSEST) -> bool:
        """Reach this relative accuracy, or the finest. Return whether the small system has changed."""
        accuracy = max(min(accuracy, COARSEST), self.finest)
        if not (run := self.run) or accuracy >= self.accuracy:
            return False
        self.accuracy = accuracy
        self._extend(run)
        while self.has_separate_lift and run.expansion.norm:
            with self.stages("surrogate"):
                share = self.norm / run.expansion.norm
            if share > 0.3 * self.share or NORM_ACCURACY * self.share <= self.finest:
                break
            self.share = share
            self._extend(run)
        return True

    def _extend(self, run: FullOrderRun) -> None:
        self._kernel, unsaved = None, False

        def after_step() -> None:
            nonlocal unsaved
            unsaved = True
            if self._store:
                self._store.offer(run.snapshot)
            else:
                stop_if_signalled(self.comm)

        try:
            with self.stages("solves"):
                run.extend(0.7 * self.finest_lift, after_step)
        except SlowConvergence as error:
            return self._fall_back(error)
        if self._store and unsaved:
            self._store.offer(run.snapshot, force=True)

    @property
    def finest_lift(self) -> float:
        """The relative accuracy of the lift that `accuracy` needs.

        What an expansion of the kernel leaves out is orthogonal to the rest, and changes the norm only by its
        square. That is not so for a lift with both ports periodic, which must be as accurate as the norm.
        """
        if not self.run or self.run.measures_norm:
            return self.accuracy
        return max(min(self.accuracy, NORM_ACCURACY * self.share), self.finest) / self.run.amplification

    @property
    def uncertainty(self) -> float:
        """An estimate from above of the H2 distance between `kernel` and the model."""
        return self.accuracy * self.run.expansion.norm if self.run else 0.0

    @property
    def noise(self) -> float:
        """The H2 norm below which states count as beyond the model's numerical rank.

        Work that stops at a coarse accuracy has not reached that rank, so then it rules out no order.
        """
        return self.uncertainty * (FINEST / self.finest if self.accuracy == self.finest else 1.0)

    def kernel(self) -> Reference:
        """The small system for norms and errors. On rank 0 only, so call it inside `on_root`."""
        if self._kernel is None and (run := self.run):
            system = (
                run.one_sided(self.accuracy / 2) if self.has_separate_lift and run.expansion.norm else None
            )
            self._kernel = Reference(system, scale=False) if system else self.lift(0.0)
        assert self._kernel is not None
        return self._kernel

    def lift(self, accuracy: float) -> Reference:
        """The small system whose lift is that of the model, to this relative accuracy if `refine` got so far.

        It is `kernel`, unless B and C are both periodic: then it is far larger, and worth keeping coarse.
        """
        if not self.run:
            return self.kernel()
        accuracy = max(accuracy if self.has_separate_lift else 0.0, self.finest_lift)
        if self._lift is None or accuracy < self._lift[0]:
            # With one start column the expansion is small as it is, and keeps all the orders that it can offer.
            tolerance = 0.3 * (accuracy if self.run.width > 1 else min(accuracy, FINEST))
            self._lift = accuracy, Reference(self.run.surrogate(tolerance), scale=False)
        return self._lift[1]

    def apply(self, function: Callable[..., T], *args: Any) -> T:
        """function(kernel, *args), computed on rank 0 and returned on all."""
        return on_root(self.comm, lambda: function(self.kernel(), *args))

    @property
    def norm(self) -> float:
        if self.run and self.run.measures_norm:
            return self.run.expansion.norm
        return self.apply(lambda reference: reference.norm)


def _arrays_of(reference: Reference) -> dict[str, Any]:
    system = reference.system
    period = np.array(system.period or 0.0)
    return {"Q": system.Q, "B": system.B.coefficients, "C": system.C.coefficients, "period": period}
