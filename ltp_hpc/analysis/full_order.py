"""The full-order work: prove a distributed system stable, then run ADI on it from its narrower side."""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol

import numpy as np

from ltp_hpc.analysis.expansion import Expansion, harmonic_outputs, realisation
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
    """For a constant A, ADI runs on the lift. For a periodic one it runs on the harmonic pencil."""

    def __init__(self, system: SparseSystem, solver: str, floor: float, statistics: SolverStatistics) -> None:
        super().__init__()
        self.system, self._solver, self._floor = (system := equilibrated(system)), solver, floor
        self.periodic = bool(system.A.harmonics)
        into, out_of = (
            (port.width, port.harmonics) if self.periodic else port.parts.shape[1]
            for port in (system.B, system.Ct)
        )
        self.transposed = out_of <= into if not self.periodic else out_of < into
        self._driving, self._observing = (system.Ct, system.B) if self.transposed else (system.B, system.Ct)
        width = 16 if self.periodic else self._driving.parts.shape[1]
        self.pencil = self.own(mean_pencil(system, solver, width, statistics))
        self._harmonic: HarmonicPencil | None = None
        self.stability: Stability | None = None

    def prove_stable(self) -> None:
        if self.periodic:
            from ltp_hpc.analysis.period_map import check_periodic_stability

            check_periodic_stability(self.system, solver=self._solver)
        self.stability = Stability(0.0) if self.periodic else check_stability(self.pencil)

    def start(self, snapshot: Snapshot | None = None) -> None:
        """Begin the expansion after `prove_stable`, or go on from a snapshot."""
        if snapshot:
            slowest, radius = snapshot[0]["stability"].tolist()
            self.stability = Stability(slowest, radius.real)
        assert self.stability is not None
        port, shifts = self._driving, None
        pencil = self.pencil
        if self.periodic:
            pencil = self._harmonic = self.own(
                harmonic_pencil(self.system, pencil, port.harmonics, self._solver)
            )
            start = harmonic_start(port, pencil)
        else:
            start = to_dense(port.parts) * port.scales()
        strategy: ShiftStrategy = ProjectionShifts(
            pencil, self.transposed, pencil.reuse_gain, 12 if self.periodic else 16
        )
        if self.stability.radius:
            slowest, radius = self.stability.slowest.real, self.stability.radius
            strategy = shifts = SpectrumShifts.on_interval(slowest, radius, pencil.reuse_gain)
        self.expansion = Expansion(ADI(pencil, start, strategy, self.transposed, self._floor), self._observe)
        if snapshot:
            self._restore(*snapshot)
        self.pencil.expect(shifts.poles if shifts else ())

    def _observe(self, factor: Array) -> Array:
        if self._harmonic:
            return harmonic_outputs(
                self._observing.project(self._harmonic.unstack(factor)), self._harmonic.blocks
            )
        return self._observing.project(factor).lift()

    @property
    def amplification(self) -> float:
        """The most by which the periodic norm can exceed the norm that the expansion measures."""
        return (
            1.0
            if self.periodic
            else float(np.sqrt(2 * min(self.system.B.harmonics, self.system.Ct.harmonics) + 1))
        )

    @property
    def measures_norm(self) -> bool:
        """Whether the expansion's own norm is the periodic norm."""
        return self.periodic or not self._driving.harmonics

    def extend(self, accuracy: float, after_step: Callable[[], None]) -> None:
        expansion, adi = self.expansion, self.expansion.adi
        assert self.stability is not None
        # The slowest mode can matter far more than its share of the residual shows.
        first = None if self.stability.radius else self.stability.slowest
        while expansion.accuracy > accuracy:
            if adi.steps >= step_limit(self.system.n) * (4 if self.periodic else 1):
                raise SlowConvergence(
                    f"ADI reached an accuracy of only {expansion.accuracy:.1e} in {adi.steps} steps: "
                    "the model has very many lightly damped modes, or E is singular"
                )
            expansion.advance(None if adi.steps else first)
            after_step()
            done = np.log(max(expansion.accuracy, 1e-300)) / np.log(accuracy)
            advance(
                "surrogate",
                done,
                f"step {adi.steps}, accuracy {expansion.accuracy:.1e}",
                self.system.layout.comm,
            )

    def one_sided(self, accuracy: float) -> DenseSystem | None:
        """The same kernel with one port constant, if that takes few states. It needs no communication."""
        single, driving, period = (
            self.expansion.in_time(accuracy / 2 * self.expansion.norm / self.amplification),
            self._driving,
            self.system.period,
        )
        channels = driving.expand(np.diag(1 / driving.scales()))
        seen = PeriodicMatrix.from_lift(
            single.H.reshape(len(single.S) * channels.shape[0], -1), self._observing.width, period
        )
        if self.transposed:  # build the dual, whose time runs backwards
            channels, seen = channels.reversed(), seen.reversed()
        system = from_separated(single, channels, seen, accuracy / 2)
        return system and (system.dual() if self.transposed else system)

    def surrogate(self, tolerance: float) -> DenseSystem:
        """The expansion as a small system. It needs no communication."""
        period, driving = self.system.period, self._driving
        if not self.expansion.norm:
            return DenseSystem.zero(self.system.inputs, self.system.outputs, period)
        cascade = self.expansion.cascade(tolerance)
        S, G, H = cascade.S, cascade.G, cascade.H
        driven = PeriodicMatrix.constant(G, period) if self.periodic else driving.expand(G / driving.scales())
        return realisation(
            S, driven, PeriodicMatrix.from_lift(H, self._observing.width, period), self.transposed
        )

    def snapshot(self) -> Snapshot:
        assert self.stability is not None
        small, tall = self.expansion.state()
        small["stability"] = np.array([self.stability.slowest, self.stability.radius], complex)
        small["floor"] = np.array(self.expansion.adi.floor)
        if self._harmonic:
            small["harmonics"] = np.array(self._harmonic.harmonics)
            tall = {name: self._harmonic.unstack(block) for name, block in tall.items()}
        return small, tall

    def _restore(self, small: State, tall: State) -> None:
        if harmonic := self._harmonic:
            harmonic.resize(int(small["harmonics"]))
            tall = {
                name: harmonic.stack(block, block.shape[1] // harmonic.blocks) for name, block in tall.items()
            }
        self.expansion.restore(small, tall)
