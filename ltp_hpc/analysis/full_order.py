"""The full-order work: prove a distributed system stable, then run ADI on it from its narrower side."""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol

import numpy as np

from ltp_hpc.analysis.expansion import Expansion, harmonic_outputs
from ltp_hpc.analysis.one_sided import from_separated
from ltp_hpc.linalg.adi import ADI
from ltp_hpc.linalg.harmonic import HarmonicPencil
from ltp_hpc.linalg.ksp import SolverStatistics
from ltp_hpc.linalg.layout import Array, to_dense
from ltp_hpc.linalg.petsc import Resource
from ltp_hpc.linalg.rightmost import SlowConvergence, Stability, check_stability, step_limit
from ltp_hpc.linalg.shifts import ProjectionShifts, ShiftStrategy, SpectrumShifts, State
from ltp_hpc.progress import advance
from ltp_hpc.systems.dense import DenseSystem
from ltp_hpc.systems.operators import harmonic_pencil, harmonic_start, mean_pencil
from ltp_hpc.systems.periodic import PeriodicMatrix
from ltp_hpc.systems.scaling import equilibrated
from ltp_hpc.systems.sparse import SparseSystem

Snapshot = tuple[State, State]


class Store(Protocol):
    """Where the work is kept between runs: small arrays, and tall ones split like the system's rows."""

    def load(self) -> Snapshot | None: ...

    def offer(self, snapshot: Callable[[], Snapshot], force: bool = False) -> None:
        """Save if it is time to, or if a signal has come; then raise `Interrupted` for the signal."""


class FullOrderRun(Resource):
    """For a constant A, ADI runs on the lift. For a periodic one it runs on the harmonic pencil.

    `floor` is the relative accuracy of the solves, and so the best that the run can reach.
    """

    def __init__(self, system: SparseSystem, solver: str, floor: float, statistics: SolverStatistics) -> None:
        super().__init__()
        self.system, self._solver, self._floor = (system := equilibrated(system)), solver, floor
        self.periodic = bool(system.A.harmonics)
        into, out_of = system.B, system.Ct
        if self.periodic:
            self.transposed = (out_of.width, out_of.harmonics) < (into.width, into.harmonics)
        else:
            self.transposed = out_of.parts.shape[1] <= into.parts.shape[1]
        self._driving, self._observing = (out_of, into) if self.transposed else (into, out_of)
        self.width = self._driving.width if self.periodic else self._driving.parts.shape[1]
        self.pencil = self.own(mean_pencil(system, solver, self.width, statistics))
        self._harmonic: HarmonicPencil | None = None
        self._stability = Stability(0.0)

    @property
    def amplification(self) -> float:
        """The most by which the periodic norm can exceed the norm that the expansion measures."""
        harmonics = 0 if self.periodic else min(self._driving.harmonics, self._observing.harmonics)
        return float(np.sqrt(2 * harmonics + 1))

    @property
    def measures_norm(self) -> bool:
        """Whether the expansion's own norm is the periodic norm."""
        return self.periodic or not self._driving.harmonics

    def prove_stable(self) -> None:
        if self.periodic:
            from ltp_hpc.analysis.period_map import check_periodic_stability

            check_periodic_stability(self.system, solver=self._solver)
        else:
            self._stability = check_stability(self.pencil)

    def start(self, snapshot: Snapshot | None = None) -> None:
        """Begin the expansion after `prove_stable`, or go on from a snapshot."""
        port = self._driving
        if snapshot:
            slowest, radius = snapshot[0]["stability"].tolist()
            self._stability = Stability(slowest, radius.real)
        if self.periodic:
            self._harmonic = self.own(harmonic_pencil(self.system, self.pencil, port.harmonics, self._solver))
        start = (
            harmonic_start(port, self._harmonic) if self._harmonic else to_dense(port.parts) * port.scales()
        )
        pencil = self._harmonic or self.pencil
        self.expansion = Expansion(
            ADI(pencil, start, self._shifts(), self.transposed, self._floor), self._observe
        )
        if snapshot:
            self._restore(*snapshot)

    def _shifts(self) -> ShiftStrategy:
        pencil, stability = self._harmonic or self.pencil, self._stability
        if not stability.radius:
            return ProjectionShifts(pencil, self.transposed, pencil.reuse_gain, growing=not self.periodic)
        shifts = SpectrumShifts.on_interval(stability.slowest.real, stability.radius, pencil.reuse_gain)
        self.pencil.expect(shifts.poles)
        return shifts

    def _observe(self, factor: Array) -> Array:
        if harmonic := self._harmonic:
            return harmonic_outputs(self._observing.project(harmonic.unstack(factor)), harmonic.blocks)
        return self._observing.project(factor).lift()

    def extend(self, accuracy: float, after_step: Callable[[], None]) -> None:
        expansion = self.expansion
        # The slowest mode can matter far more than its share of the residual shows.
        first = None if self._stability.radius else self._stability.slowest
        while expansion.accuracy > accuracy:
            if expansion.steps >= step_limit(self.system.n) * (4 if self.periodic else 1):
                raise SlowConvergence(
                    f"ADI reached an accuracy of only {expansion.accuracy:.1e} in {expansion.steps} steps: "
                    "the model has very many lightly damped modes, or E is singular"
                )
            if expansion.advance(None if expansion.steps else first):
                after_step()
            done = np.log(max(expansion.accuracy, 1e-300)) / np.log(accuracy)
            advance(
                "surrogate",
                done,
                f"step {expansion.steps}, accuracy {expansion.accuracy:.1e}",
                self.system.layout.comm,
            )

    def _channels(self) -> PeriodicMatrix:
        """What multiplies each start column to make up the driving port."""
        if self.periodic:
            return PeriodicMatrix.constant(np.eye(self.width), self.system.period)
        return self._driving.expand(np.diag(1 / self._driving.scales()))

    def _seen(self, lift: Array) -> PeriodicMatrix:
        return PeriodicMatrix.from_lift(lift, self._observing.width, self.system.period)

    def surrogate(self, accuracy: float) -> DenseSystem:
        """The expansion as a small system, compressed to a relative accuracy. It needs no communication."""
        if not self.expansion.norm:
            return DenseSystem.zero(self.system.inputs, self.system.outputs, self.system.period)
        cascade = self.expansion.cascade(accuracy * self.expansion.norm)
        driven, seen = cascade.G @ self._channels(), self._seen(cascade.H)
        if self.transposed:
            return DenseSystem.with_constant(cascade.S.T, seen, driven.T)
        return DenseSystem.with_constant(cascade.S, driven, seen.T)

    def one_sided(self, accuracy: float) -> DenseSystem | None:
        """The same kernel with one port constant, if that takes few states. It needs no communication."""
        single, channels = self.expansion.in_time(self.expansion.tail), self._channels()
        seen = self._seen(single.H.reshape(len(single.S) * channels.shape[0], -1))
        if not self.transposed:
            return from_separated(single, channels, seen, accuracy)
        dual = from_separated(single, channels.reversed(), seen.reversed(), accuracy)
        return dual and dual.dual()

    def snapshot(self) -> Snapshot:
        small, tall = self.expansion.state()
        small["stability"] = np.array([self._stability.slowest, self._stability.radius], complex)
        small["floor"] = np.array(self._floor)
        if harmonic := self._harmonic:
            small["harmonics"] = np.array(harmonic.harmonics)
            tall = {name: harmonic.unstack(block) for name, block in tall.items()}
        return small, tall

    def _restore(self, small: State, tall: State) -> None:
        if harmonic := self._harmonic:
            harmonic.resize(int(small["harmonics"]))
            tall = {name: harmonic.stack(X, X.shape[1] // harmonic.blocks) for name, X in tall.items()}
        self.expansion.restore(small, tall)
