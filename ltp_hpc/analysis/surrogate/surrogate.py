"""Any stable system as a small one with a constant Q and a known distance from it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from ltp_hpc.analysis.h2.schur_system import SchurSystem, root_uncertainty
from ltp_hpc.analysis.h2.separated import SeparatedLift
from ltp_hpc.analysis.surrogate import budget
from ltp_hpc.analysis.surrogate.condensing import lifted_form, one_sided_form, rough_lift, separated_lift
from ltp_hpc.analysis.surrogate.dense_routes import DenseRoutes
from ltp_hpc.analysis.surrogate.full_order import FullOrderRun, Snapshot, Store
from ltp_hpc.analysis.surrogate.small_form import Measured, SmallForm
from ltp_hpc.analysis.surrogate.stability import require_stable
from ltp_hpc.errors import InputError, NumericalError, OutOfPatience, SlowConvergence
from ltp_hpc.interrupts import stop_if_signalled
from ltp_hpc.linalg.parallel import on_root
from ltp_hpc.linalg.petsc import Resource
from ltp_hpc.linalg.solvers.ksp import SolverStatistics
from ltp_hpc.linalg.stages import Stages
from ltp_hpc.systems.dense import DenseSystem
from ltp_hpc.systems.periodic import PeriodicMatrix
from ltp_hpc.systems.route import QUICK, choose_route
from ltp_hpc.systems.system import LTPSystem, as_sparse

T = TypeVar("T")
_NARROW = 8  # columns; with more, exact solves are dear because they shed none
_RESTART_MARGIN, _MOST_RESTARTS = 1e-2, 2
_MORE_DIGITS = 10.0  # times the cost of a dense norm that rounding has left rough: what a better one is worth
_MOST_DECADES = 125
_USELESS = 0.1  # the relative uncertainty of a norm that is refused


class Surrogate(Resource):
    """A small system stands for itself. A large one is expanded by ADI, as far as `refine` asks.

    `finest` is the best accuracy that may be asked for, and `likely` the best that is expected to be.
    Raises unless the model is stable. The small system lives on rank 0. With `norm_only`, there may be none.
    """

    def __init__(
        self,
        system: LTPSystem,
        solver: str = "auto",
        finest: float = budget.FINEST,
        likely: float = budget.USUAL,
        stages: Stages | None = None,
        store: Store | None = None,
        norm_only: bool = False,
        snapshot: Snapshot | None = None,
    ) -> None:
        """`snapshot` is the work to go on from, which the `store` held."""
        super().__init__()
        self.system, self.comm, self.finest, self._store = system, system.comm, finest, store
        self.stages, self.statistics = stages or Stages(), SolverStatistics("none", "dense")
        self._norm_only, self._likely, self.resumed = norm_only, max(likely, finest), snapshot is not None
        self._reset(system, solver)
        try:
            self._resume(snapshot) if snapshot else self._open()
        except BaseException as error:
            self.__exit__(None, error, None)
            raise

    def _reset(self, model: LTPSystem, solver: str) -> None:
        """Forget all work, and do what follows on this model."""
        self._model, self.route, self._lift_accuracy = (
            model,
            choose_route(model.data, solver),
            budget.FIRST_LIFT,
        )
        self.run: FullOrderRun | None = None
        self._dense, self._out_of_patience = (
            DenseRoutes(model, self.route, self.stages, self._norm_only),
            False,
        )
        self.accuracy = np.inf
        self.share = 1.0  # the norm over the lifted norm, where it is far smaller
        self._form: SmallForm | None = None
        self._lift: tuple[float, SchurSystem] | None = None
        self._separated: tuple[SeparatedLift, float] | None = None
        self._norm: Measured | None = None
        self._distance: float | None = None
        _check_units(model)

    def _end_run(self) -> None:
        self.destroy()

    def _open_run(self) -> FullOrderRun:
        if self.run is None:
            with self.stages("setup"):
                self.run = self.own(FullOrderRun(as_sparse(self._model), self.route, self.statistics))
        return self.run

    def _open(self) -> None:
        with self.stages("stability"):
            dense = require_stable(self._model, self.route, self._open_run)
        # No sparse work can mend entries that are inexact themselves, as those of a Floquet form are.
        inexact = np.any(getattr(self._model.data, "noise", 0.0))
        if dense and self._try_dense(QUICK, budget.ROUGH_NORM if inexact else budget.NORM_ACCURACY):
            return
        run = self._open_run()

        def start() -> None:
            if not run.is_bounded and (dense or self._out_of_patience):
                with self.stages("stability"):
                    self._bound(run)
            with self.stages("solves"):
                run.start(self._slack)

        if dense:  # sparse factors keep the digits that a Schur form has lost
            run.insist()
        self.statistics.allow(self.route.patience(self.route.gramian_seconds))
        self._persevere(start)

    def _bound(self, run: FullOrderRun) -> None:
        if run.prove_decay():
            return
        if not run.periodic:
            run.probe()
        elif not run.system.algebraic and (gramians := self._dense.gramians) and gramians.factors:
            run.weigh(*gramians.factors)

    def _try_dense(
        self, seconds: float = np.inf, allowed: float = budget.NORM_ACCURACY, far: float = 0.0
    ) -> bool:
        """Whether a dense route that takes at most so long is accurate, and has now taken over."""
        if (found := self._dense.accurate(allowed, seconds, far)) is None:
            return False
        self._end_run()
        self.run = self._separated = None
        self._form, self._norm, self._distance = found.form, found.norm, found.distance
        if self._store:
            distance = {"distance": np.array(self._distance)}
            self._store.offer(lambda: (self.apply(arrays_of) | distance, {}), force=True)
        return True

    def _persevere(self, work: Callable[[], None]) -> None:
        """Do some of the run's work. If ADI is slow, turn to a dense route, or where that is no better, go on."""
        while run := self.run:
            try:
                return work()
            except OutOfPatience as error:
                if self._leave_slow_run():
                    self.route.note_turn(error, self.comm)
                    return
            except SlowConvergence as error:
                if not self.route.may_go_dense:
                    raise
                last_chance = not run.insist()
                if self._try_dense(allowed=_USELESS if last_chance else budget.NORM_ACCURACY):
                    self.route.note_turn(error, self.comm)
                elif last_chance:
                    raise

    def _leave_slow_run(self) -> bool:
        """Whether a dense route has taken over. The second time, the run has had as long as a form is worth."""
        again, self._out_of_patience = self._out_of_patience, True
        if self._try_dense(
            np.inf if again else QUICK, far=min(budget.ROUGH_FORM * self._likely, budget.COARSEST)
        ):
            return True
        if again and self._norm_only and self._try_dense(allowed=budget.ROUGH_NORM):
            return True
        worth = np.inf if again else self._dense.form_seconds
        if not again and self._norm_only and np.isinf(worth):
            worth = _MORE_DIGITS * (self.route.gramian_seconds + QUICK)
        self.statistics.allow(self.route.patience(worth))
        return False

    def _resume(self, snapshot: Snapshot) -> None:
        small = snapshot[0]
        if "Q" not in small:
            return self._open_run().resume(*snapshot, self._slack)
        if "distance" not in small:  # version 1 has none, and only the model itself can give it
            return self._open()
        form = self._form = SmallForm(SchurSystem(system_in(small)), float(small["distance"]))
        self._norm, self._distance = self._on_root(lambda: form.norm), form.distance

    @property
    def guarantee(self) -> str:
        """What `distance` and the norm's uncertainty are: "proved", "probable" or "estimated"."""
        return self.run.guarantee if self.run else "proved"

    @property
    def route_taken(self) -> str:
        return self.route.name(dense=self.run is None, form=self._distance is not None)

    @property
    def keeps_lift(self) -> bool:
        """Whether the small system has the harmonics of B and C of the model, or of its Floquet form."""
        return not (self.run and self.run.periodic)

    @property
    def has_separate_lift(self) -> bool:
        return bool(self.run and self.run.amplification > 1)

    def _for_lift(self, accuracy: float) -> float:
        """The relative accuracy of the lift that `accuracy` needs.

        What an expansion of the kernel leaves out is orthogonal to the rest, and changes the norm only by its
        square. That is not so for a lift with both ports periodic, which must be as accurate as the norm.
        """
        if not self.run or self.run.measures_norm:
            return accuracy
        return max(min(accuracy, budget.NORM_ACCURACY) * self.share, self.finest) / self.run.amplification

    @property
    def finest_lift(self) -> float:
        return self._for_lift(self.accuracy)

    @property
    def _slack(self) -> float:
        run = self.run
        free = run and run.pencil.plan.direct and not run.periodic and run.width <= _NARROW
        accuracy = min(self.finest if free else self._likely, budget.NORM_ACCURACY)
        return budget.SOLVES * self._for_lift(accuracy)

    def refine(self, accuracy: float = budget.COARSEST) -> bool:
        """Reach this relative accuracy, or the finest. Return whether the small system has changed."""
        accuracy = max(min(accuracy, budget.COARSEST), self.finest)
        if not (run := self.run) or accuracy > 0.9 * self.accuracy:
            return False
        self.accuracy = accuracy
        self._extend(run)
        while self.has_separate_lift and run.expansion.norm:
            share = self.norm.value / run.expansion.norm
            if share > 0.3 * self.share or budget.NORM_ACCURACY * self.share <= self.finest:
                break
            self.share = share
            self._extend(run)
        return True

    def _extend(self, run: FullOrderRun) -> None:
        self._form = self._separated = self._norm = self._distance = None
        unsaved, accuracy = False, self.finest_lift
        allowed = min(accuracy, budget.NORM_ACCURACY)  # a slip changes the norm to first order

        def after_step() -> None:
            nonlocal unsaved
            unsaved = True
            if self._store:
                self._store.offer(run.snapshot)
            else:
                stop_if_signalled(self.comm)

        def slipped() -> bool:
            lack, norm = run.expansion.lack, run.expansion.norm
            return lack.tail < norm and lack.slip > max(allowed * norm, run.expansion.rounding)

        def extend() -> None:
            run.expansion.slack = min(run.expansion.slack, budget.SOLVES * allowed)
            for restarts in range(_MOST_RESTARTS + 1):
                if not slipped() or restarts == _MOST_RESTARTS:
                    run.extend(budget.TAIL * accuracy, after_step)
                if not slipped() or restarts == _MOST_RESTARTS:
                    return
                slack = budget.SOLVES * max(_RESTART_MARGIN * allowed, self._for_lift(self.finest))
                run.start(slack, run.expansion.norm)

        with self.stages("solves"):
            self._persevere(extend)
        if self._store and unsaved and self.run:
            self._store.offer(run.snapshot, force=True)

    def _separate(self) -> Measured:
        assert self.run is not None
        lift, distance = self._separated = separated_lift(self.run, budget.COMPRESSION * self.finest_lift)
        return Measured(lift.norm, distance + root_uncertainty(lift.norm, lift.lifted_norm))

    def _condense(self) -> float:
        assert self.run is not None
        self._form = self._separated and one_sided_form(*self._separated, budget.COMPRESSION * self.accuracy)
        if self._form is None:
            # With one start column the expansion is small as it is, and keeps all the orders that it can offer.
            accuracy = self.finest_lift if self.run.width > 1 else min(self.finest_lift, budget.FINEST)
            self._form = lifted_form(self.run, budget.COMPRESSION * accuracy)
            self._lift = self.finest_lift, self._form.system
        return self._form.distance

    def _on_root(self, build: Callable[[], T]) -> T:
        with self.stages("surrogate"):
            return on_root(self.comm, build)

    @property
    def norm(self) -> Measured:
        """Collective."""
        if self._norm is None and (run := self.run):
            if self.has_separate_lift and run.expansion.norm:
                self._norm = self._on_root(self._separate)
            elif run.measures_norm or not run.expansion.norm:
                self._norm = Measured(run.expansion.norm, run.amplification * run.expansion.norm_uncertainty)
            else:  # the driving port is periodic, and the lift weighs an even number of samples differently
                self._distance = self._on_root(self._condense)
                self._norm = self._on_root(lambda: self._form.norm)  # type: ignore[union-attr]
        assert self._norm is not None
        if not np.isfinite(self._norm.value + self._norm.uncertainty):
            raise NumericalError("the model's gain is too large for double precision")
        return self._norm

    def condense(self) -> float:
        """Build the small system if the expansion has grown, and return `distance`. Collective."""
        if self.norm and self._distance is None:
            self._distance = self._on_root(self._condense)
        assert self._distance is not None
        return self._distance

    @property
    def distance(self) -> float:
        """A bound on the H2 distance between `kernel` and the model. Collective."""
        return self.condense()

    @property
    def noise(self) -> float:
        """The H2 norm below which states count as beyond the model's numerical rank.

        Work that stops at a coarse accuracy has not reached that rank, so then it rules out no order.
        """
        accuracy = budget.FINEST if self.accuracy == self.finest else self.accuracy
        return accuracy * self.run.expansion.norm if self.run else 0.0

    def kernel(self) -> SchurSystem:
        """The small system for norms and errors. On rank 0 only, after `condense`."""
        assert self._form is not None
        return self._form.system

    def at_period(self, period: float) -> SmallForm:
        """For a constant A, the small system at another period. On rank 0 only, after `condense`."""
        assert self._form is not None
        if not (self.run and self._separated):
            return replace(self._form, system=self._form.system.retimed(period))
        lift, distance = self._separated
        form = one_sided_form(lift.retimed(period), distance, budget.COMPRESSION * self.accuracy)
        form = form or lifted_form(self.run, budget.COMPRESSION * self.finest_lift)
        return replace(form, system=form.system.retimed(period))

    def release(self) -> None:
        """Free the solvers, which are set up again if they are needed."""
        if self.run:
            self.run.pencil.release()

    def exact_lift(self) -> SchurSystem | SeparatedLift:
        """The lift at its full accuracy, for bounds. On rank 0 only, after `condense`."""
        return self._separated[0] if self._separated else self.kernel()

    def refine_lift(self, accuracy: float) -> bool:
        """Take `lift` a step towards this relative accuracy. Return whether it has changed."""
        if not self.has_separate_lift or self._lift_accuracy <= max(accuracy, self.finest_lift):
            return False
        self._lift_accuracy = max(budget.AIM * accuracy, budget.LEVEL * self._lift_accuracy)
        return True

    def lift(self) -> SchurSystem:
        """The small system whose lift is that of the model. On rank 0 only, after `condense`.

        It is `kernel`, unless B and C are both periodic: then it is far larger, and worth keeping coarse.
        """
        if not (self.run and self.has_separate_lift):
            return self.kernel()
        accuracy = max(self._lift_accuracy, self.finest_lift)
        if self._lift is None or accuracy < self._lift[0]:
            self._lift = accuracy, rough_lift(self.run, 0.3 * accuracy)
        return self._lift[1]

    def apply(self, function: Callable[..., T], *args: Any) -> T:
        """function(kernel, *args), computed on rank 0 and returned on all."""
        self.condense()
        return on_root(self.comm, lambda: function(self.kernel(), *args))


def _check_units(system: LTPSystem) -> None:
    """Norms are taken from squares, which must neither overflow nor vanish."""
    data = system.data
    if isinstance(data, DenseSystem):
        sizes = [np.abs(X.coefficients).max() for X in (data.B, data.C)]
    else:
        sizes = data.layout.max([abs(X.parts).max() if data.layout.local else 0.0 for X in (data.B, data.Ct)])
    if all(sizes) and np.abs([*np.log10(sizes), np.log10(sizes).sum()]).max() > _MOST_DECADES:
        raise InputError(
            f"B and C have entries of up to {sizes[0]:.0e} and {sizes[1]:.0e}, whose squares double precision "
            "cannot hold: give the inputs or outputs in other units"
        )


def arrays_of(reference: SchurSystem) -> dict[str, Any]:
    system = reference.system
    period = np.array(system.period or 0.0)
    return {"Q": system.Q, "B": system.B.coefficients, "C": system.C.coefficients, "period": period}


def system_in(arrays: dict[str, Any]) -> DenseSystem:
    B, C = (PeriodicMatrix(arrays[name], float(arrays["period"]) or None) for name in "BC")
    return DenseSystem.with_constant(arrays["Q"], B, C)
