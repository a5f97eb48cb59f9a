"""Surrogates of structures, and the choice between them and the general one."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ltp_hpc.analysis.h2.gramians import is_one_sided
from ltp_hpc.analysis.h2.schur_system import SchurSystem
from ltp_hpc.analysis.structures.coupled import CoupledProjection
from ltp_hpc.analysis.structures.mode_sums import in_modal_form
from ltp_hpc.analysis.structures.opening import open_pencil
from ltp_hpc.analysis.structures.projection import Lack, Unsuited
from ltp_hpc.analysis.structures.proportional import ProportionalProjection, rayleigh_of
from ltp_hpc.analysis.surrogate import budget
from ltp_hpc.analysis.surrogate.full_order import Snapshot, Store
from ltp_hpc.analysis.surrogate.small_form import Measured, SmallForm, dense_form
from ltp_hpc.analysis.surrogate.stability import require_stable
from ltp_hpc.analysis.surrogate.surrogate import Surrogate, arrays_of, system_in
from ltp_hpc.errors import NumericalError, UnstableError
from ltp_hpc.linalg.eigen.symmetric import SymmetricPencil
from ltp_hpc.linalg.petsc import Resource
from ltp_hpc.linalg.solvers.ksp import SolverStatistics
from ltp_hpc.linalg.stages import Stages
from ltp_hpc.progress import silence
from ltp_hpc.systems.dense import DenseSystem
from ltp_hpc.systems.structure import Structure
from ltp_hpc.systems.system import LTPSystem, as_dense, wrap

_FIRST_ACCURACY = 2e-5  # until an error is known that asks for more: each digit takes many modes
_SAFETY = 3.0
_FINEST_COUPLED = 1e-7
_WORTH_MODES = 150  # states
_LONGEST_FORM, _ROUGHEST_FORM = 20.0, 1e-5  # seconds, and its relative distance


class StructureSurrogate(Surrogate):
    """The surrogate of a projection, which is replaced when that grows. Its figures include what that lacks."""

    def __init__(
        self,
        system: LTPSystem,
        structure: Structure,
        pencil: SymmetricPencil,
        statistics: SolverStatistics,
        stages: Stages,
        finest: float,
        likely: float,
        store: Store | None,
        norm_only: bool,
    ) -> None:
        Resource.__init__(self)
        self.system, self.comm, self.stages, self.statistics = system, system.comm, stages, statistics
        self.finest, self._likely, self._norm_only, self._saves = finest, likely, norm_only, store
        self._pencil, self._structure, self._store = pencil, structure, None
        self.accuracy, self.resumed, self.run, self.share = np.inf, False, None, 1.0
        self._lack, self._reached = Lack(np.inf, np.inf, "estimated"), np.inf
        self._closed_norm: Measured | None = None
        self._general = False

    def _begin(self, small: DenseSystem) -> None:
        self._end_run()
        statistics, self.statistics = self.statistics, SolverStatistics()
        try:
            with silence():
                self._reset(wrap(small, self.comm), "auto")
                self._open()
        finally:
            self.statistics = statistics

    def _project(self, accuracy: float) -> bool:
        """Reach this accuracy as nearly as may be. Return whether there is a new small system."""
        raise NotImplementedError

    def _take_general_route(self, accuracy: float) -> bool:
        self._end_run()
        self._general, self._lack, self._closed_norm = True, Lack(0.0, 0.0, "proved"), None
        self._reset(self.system, "auto")
        Surrogate._open(self)
        super().refine(accuracy)
        return True

    def resume(self, snapshot: Snapshot) -> None:
        small = snapshot[0]
        self._begin(system_in(small))
        self._lack = Lack(float(small["lack"][0]), float(small["lack"][1]), str(small["guarantee"]))
        self._closed_norm, self._reached, self.resumed = (
            Measured(*small["norm"].tolist()),
            float(small["reached"]),
            True,
        )

    def _snapshot(self) -> Snapshot:
        norm, figures = (
            self.norm,
            {"lack": (self.distance, 0.0), "guarantee": self.guarantee, "reached": self._reached},
        )
        figures["norm"] = norm.value, norm.uncertainty
        return self.apply(arrays_of) | {name: np.array(value) for name, value in figures.items()}, {}

    def refine(self, accuracy: float = budget.COARSEST) -> bool:
        if self._general:
            return super().refine(accuracy)
        accuracy = max(min(accuracy, budget.COARSEST), self.finest)
        if self._reached == np.inf and self._likely == budget.USUAL:
            accuracy = max(accuracy, _FIRST_ACCURACY)
        if accuracy > 0.9 * self._reached:
            self.accuracy = self._reached
            return False
        self._reached = accuracy
        try:
            changed, self.accuracy = self._project(accuracy), accuracy
        except Unsuited:
            return self._take_general_route(accuracy)
        if changed and self._saves:
            self._saves.offer(self._snapshot, force=True)
        return changed

    @property
    def guarantee(self) -> str:
        return max(self._lack.guarantee, super().guarantee, key=budget.GUARANTEES.index)

    @property
    def route_taken(self) -> str:
        return super().route_taken if self._general else "modal"

    @property
    def norm(self) -> Measured:
        if self._closed_norm:
            return self._closed_norm
        own = super().norm
        return Measured(own.value, own.uncertainty + self._lack.norm)

    def condense(self) -> float:
        super().norm  # noqa: B018
        return super().condense() + self._lack.distance

    def at_period(self, period: float) -> SmallForm:
        form = super().at_period(period)
        return SmallForm(form.system, form.distance + self._lack.distance)

    def _end_run(self) -> None:
        Resource.destroy(self)

    def destroy(self) -> None:
        super().destroy()
        self._pencil.destroy()


class ProportionalSurrogate(StructureSurrogate):
    projection: ProportionalProjection

    def _project(self, accuracy: float) -> bool:
        projection, structure, before = self.projection, self._structure, self._lack.distance
        # With both ports periodic, the norm is not the lift's, and only the distance bounds its error.
        two_sided = bool(structure.B.harmonics and structure.Ct.harmonics)
        for_system, aim = two_sided or not self._norm_only, min(accuracy, budget.NORM_ACCURACY)
        accuracy = aim if two_sided and self._norm_only else accuracy
        with self.stages("solves"):
            projection.reach(accuracy if for_system else 1.0, aim, for_system)
        self._closed_norm = None if two_sided else Measured(projection.norm, projection.lack.norm)
        if not for_system:
            self._lack = projection.lack
            return True
        if projection.distance > before / 3:  # it is at its limit
            return False
        with self.stages("surrogate"):
            small, lack = projection.small_system(accuracy)
        self._lack = lack._replace(norm=lack.distance)
        self._begin(small)
        return True


def _rough_distance(first: SchurSystem, second: SchurSystem) -> float:
    """With both ports periodic, from squares: they give seven digits, at a small share of the cost of more."""
    if is_one_sided(first.system - second.system):
        return first.lifted_distance(second)
    return float(np.sqrt(abs(first.norm**2 - 2 * first.inner_product(second) + second.norm**2)))


class _TooDear(Exception):
    """A larger basis has no Floquet form that is accurate and affordable, so the last one stands."""


class CoupledSurrogate(StructureSurrogate):
    """What a projection lacks is estimated from how far the last ones were apart."""

    projection: CoupledProjection
    _changes: tuple[tuple[float, float], ...] = ()
    _last: tuple[SchurSystem | None, float] | None = None

    _stuck = False

    def _open(self) -> None:
        """Harmonic balance is slow on lightly damped modes, so it is only for a model that has no Floquet form."""
        if self.route.periodic:
            with self.stages("stability"):
                require_stable(self._model, replace(self.route, dense_first=True), self._open_run)
            if self._try_dense(_LONGEST_FORM, _ROUGHEST_FORM) if self._norm_only else self._try_form():
                return
            if self._changes:
                raise _TooDear
        super()._open()

    def _try_form(self) -> bool:
        def build() -> tuple[Measured, float]:
            whole = dense_form(as_dense(self._model), _LONGEST_FORM)
            self._form = whole.leaner(_FINEST_COUPLED * whole.norm.value)
            return whole.norm, self._form.distance

        try:
            norm, distance = self._on_root(build)
        except NumericalError:
            return False
        if norm.uncertainty > _ROUGHEST_FORM * norm.value:
            self._form = None
            return False
        self._end_run()
        self.run, self._norm, self._distance = None, norm, distance
        return True

    def _to_modal_form(self) -> float:
        assert self._form is not None
        self._form = in_modal_form(self._form)
        return self._form.distance

    def _next(self, accuracy: float) -> None:
        """A mode that one basis makes unstable must be so in the next too."""
        projection, suspect = self.projection, None
        while True:
            with self.stages("solves"):
                small = projection.grow()
            try:
                self._begin(small)
                return self._refine_small(accuracy)
            except UnstableError as error:
                rate = error.exponent.real
                if not projection.can_grow or (
                    suspect is not None and abs(rate - suspect) <= 0.02 * abs(rate)
                ):
                    raise
                suspect = rate

    def _refine_small(self, accuracy: float) -> None:
        self.accuracy = np.inf
        with silence():
            Surrogate.refine(self, accuracy / 3)

    def _measure(self) -> None:
        self._lack = Lack(0.0, 0.0, "proved")
        if self.projection.complete:
            rounding = self.projection.rounding * self.norm.value
            self._lack = Lack(rounding, rounding, "proved")
            return
        norm, last = self.norm.value, self._last
        self._last = None if self._norm_only else self.apply(lambda kernel: kernel), norm
        if last:
            distance = 0.0 if last[0] is None else self.apply(_rough_distance, last[0])
            self._changes += ((distance, abs(norm - last[1])),)
        if len(self._changes) < 2:
            distance, change = self._changes[0] if self._changes else (np.inf, np.inf)
            self._lack = Lack(_SAFETY * distance, _SAFETY * change, "estimated")
            return
        # The changes fall about geometrically. One that is small by chance counts for little.
        earlier, latest = np.array(self._changes[-2:])
        ratios = np.clip(latest / (earlier + 1e-300), 0.1, 0.7)
        distance, change = _SAFETY * np.maximum(latest, ratios * earlier / 3) * ratios / (1 - ratios)
        self._lack = Lack(float(distance), float(change), "estimated")

    def _project(self, accuracy: float) -> bool:
        changed, projection = False, self.projection
        accuracy = max(accuracy, _FINEST_COUPLED)

        def suffices() -> bool:
            norm = self._last[1] if self._last else 0.0
            return (
                self._lack.distance
                <= 0.8 * accuracy / budget.AIM * norm  # a further basis is too dear for a margin
                and self._lack.norm <= min(accuracy, budget.NORM_ACCURACY) * norm
            )

        while (
            projection.can_grow
            and not self._stuck
            and not (len(self._changes) > 1 and suffices() and projection.covers_resonances)
        ):
            self._closed_norm, before = None, dict(vars(self))
            try:
                self._next(accuracy)
            except _TooDear:
                vars(self).update(before, _stuck=True)
            else:
                self._measure()
                changed = True
        if (
            changed
            and not (self._norm_only or self.run or self.route.periodic)
            and self._model.n > _WORTH_MODES
        ):
            self._distance = self._on_root(self._to_modal_form)
        if not changed and self.run:
            self._refine_small(accuracy)
            return True
        return changed


def open_surrogate(
    system: LTPSystem,
    solver: str = "auto",
    finest: float = budget.FINEST,
    likely: float = budget.USUAL,
    stages: Stages | None = None,
    store: Store | None = None,
    norm_only: bool = False,
) -> Surrogate:
    """The `Surrogate` that suits the system. Work in a checkpoint goes on by the route that it began on."""
    stages, statistics, snapshot = stages or Stages(), SolverStatistics(), store.load() if store else None
    with stages("stability"):
        opened = None if snapshot and "lack" not in snapshot[0] else open_pencil(system, solver, statistics)
    if opened is None:
        return Surrogate(system, solver, finest, likely, stages, store, norm_only, snapshot)
    structure, pencil = opened
    settings = system, structure, pencil, statistics, stages, finest, likely, store, norm_only
    surrogate: ProportionalSurrogate | CoupledSurrogate
    try:
        if (rayleigh := rayleigh_of(structure)) is None:
            surrogate = CoupledSurrogate(*settings)
            surrogate.projection = CoupledProjection(structure, pencil)
        else:
            surrogate = ProportionalSurrogate(*settings)
            surrogate.projection = ProportionalProjection(structure, pencil, rayleigh)
        if snapshot:
            surrogate.resume(snapshot)
    except BaseException as error:
        pencil.__exit__(None, error, None)
        raise
    return surrogate
