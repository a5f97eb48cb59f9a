"""The full-order work: show a distributed system stable, then run ADI on it from its narrower side."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from ltp_hpc.analysis.floquet.period_map import check_periodic_stability
from ltp_hpc.analysis.h2.expansion import Expansion, Lack, harmonic_outputs
from ltp_hpc.analysis.h2.gramians import amplification
from ltp_hpc.analysis.surrogate.energy import Dissipation, find_dissipation
from ltp_hpc.linalg.adi.iteration import ADI, CheckedADI
from ltp_hpc.linalg.adi.shifts import FastFirst, ProjectionShifts, ShiftStrategy, SpectrumShifts, State
from ltp_hpc.linalg.eigen.probe import Probe, adaptive_shifts, check_steps, examine, gaussian, probe_stability
from ltp_hpc.linalg.eigen.rightmost import slowest_rate
from ltp_hpc.linalg.layout import Array, to_dense
from ltp_hpc.linalg.parallel import on_root
from ltp_hpc.linalg.petsc import Resource
from ltp_hpc.linalg.solvers.harmonic import HarmonicPencil
from ltp_hpc.linalg.solvers.hill import orders
from ltp_hpc.linalg.solvers.ksp import SolverStatistics
from ltp_hpc.linalg.solvers.rates import Rates
from ltp_hpc.progress import advance
from ltp_hpc.systems.algebraic import Constraints
from ltp_hpc.systems.operators import harmonic_pencil, harmonic_start, mean_pencil
from ltp_hpc.systems.periodic import PeriodicMatrix
from ltp_hpc.systems.route import Route
from ltp_hpc.systems.scaling import (
    Scales,
    balancing_scales,
    mass_scales,
    scaled,
    version_1_scales,
    weighting_scales,
)
from ltp_hpc.systems.sparse import Port, SparseSystem

Snapshot = tuple[State, State]
_MOST_BLOCKS = 2 * 2048 + 1  # of a harmonic pencil
_TAIL_OVER_SLIP = 4.0  # about, for a run to the accuracy that its slack is for
_ROUGH_SOLVE, _ROUGH_TAIL, _ROUGH_STEPS = 0.1, 10.0, 12


class Store(Protocol):
    """Where the work is kept between runs: small arrays, and tall ones split like the system's rows."""

    def load(self) -> Snapshot | None: ...

    def offer(self, snapshot: Callable[[], Snapshot], force: bool = False) -> None:
        """Save if it is time to, or if a signal has come; then raise `Interrupted` for the signal."""


class FullOrderRun(Resource):
    """For a constant A, ADI runs on the lift. For a periodic one it runs on the harmonic pencil.

    `prove_decay`, or else `weigh` or `probe`, must come before `start`. They set the `guarantee` of its bounds.
    """

    def __init__(
        self, system: SparseSystem, route: Route, statistics: SolverStatistics, forward_width: int = 0
    ) -> None:
        """With a `forward_width`, it runs from B, on so many columns at a time."""
        super().__init__()
        self._given, self._solver, self.statistics = system, route.solver, statistics
        self.periodic, self.guarantee = bool(system.A.harmonics), "probable"
        into, out_of = system.B, system.Ct
        if forward_width:
            self.transposed = False
        elif self.periodic:
            self.transposed = (out_of.width, out_of.harmonics) < (into.width, into.harmonics)
        else:
            self.transposed = out_of.parts.shape[1] <= into.parts.shape[1]
        driving = out_of if self.transposed else into
        self.width = forward_width or (driving.width if self.periodic else driving.parts.shape[1])
        self._mean, self._hill = self.own(Resource()), self.own(Resource())
        self._harmonic: HarmonicPencil | None = None
        self._weights: Array = None  # ‖weights ∘ W‖, or for a matrix ‖weightsᵀW‖, bounds the response to W
        self._slowest: complex = 0.0  # a shift that cancels the slowest mode seen
        self._interval: SpectrumShifts | None = None
        self._steps, self._last_steps, self._small = route.steps, route.last_steps, route.small
        self._rescale(mass_scales(system))

    def _rescale(self, scales: Scales | None) -> None:
        self._scales, self.system = scales, scaled(self._given, scales)
        ports = self.system.B, self.system.Ct
        self.driving, self.observing = ports[::-1] if self.transposed else ports
        self._mean.destroy()
        self.pencil = self._mean.own(mean_pencil(self.system, self._solver, self.width, self.statistics))
        self.rates = Rates.of(self.pencil)
        self._constraints = self._mean.own(Constraints(self.system)) if self._given.algebraic else None

    @property
    def amplification(self) -> float:
        """The most by which the periodic norm can exceed the norm that the expansion measures."""
        return 1.0 if self.periodic else amplification(self.driving, self.observing)

    @property
    def measures_norm(self) -> bool:
        """Whether the expansion's own norm is the periodic norm."""
        return self.periodic or not self.driving.harmonics

    def prove_decay(self) -> bool:
        """Whether the model's energy falls, which proves it stable and bounds its responses."""
        found = find_dissipation(
            self._given, self._solver, self._observed_port(), None if self._scales else self.pencil
        )
        if found is None:
            if balancing := balancing_scales(self.system, self._scales):
                self._rescale(balancing)
            return False
        if self._given.grid is None and (evening := weighting_scales(found.left, self.system.layout)):
            self._rescale(evening)  # in these states the energy is plain, so that Ritz values are stable too
        self._weights = self._proved_weights(found)
        if self._scales:
            self._weights /= self._scales[self.transposed]
        self.guarantee = "proved"
        return True

    def _observed_port(self) -> Port | None:
        return self._given.B if self.transposed else self._given.Ct

    def _proved_weights(self, found: Dissipation) -> Array:
        observing = self._observed_port()
        assert observing is not None
        # At any one time, a function of N harmonics has at most 2N + 1 times its mean square.
        peak, spread = (2 * observing.harmonics + 1, _MOST_BLOCKS) if self.periodic else (1, 1)
        return np.sqrt(peak) * found.weights(observing, self.transposed, np.sqrt(spread / peak))

    @property
    def is_bounded(self) -> bool:
        return self._weights is not None

    def weigh(self, reachable: Array, observable: Array) -> None:
        """Bound the responses of a small model by factors of its mean Gramians, with E divided out."""
        layout, E = self._given.layout, self._given.E
        weights = reachable if self.transposed else observable
        if E is not None and not self.transposed:
            E = layout.gather(E)
            weights = on_root(layout.comm, lambda: np.linalg.solve(E.toarray().T, weights))
        self._weights = weights[layout.rows] / (
            self._scales[self.transposed][:, None] if self._scales else 1.0
        )
        self.guarantee = "proved"

    def insist(self) -> bool:
        """Allow more steps, as dense matrices cannot take over. Returns whether that is news."""
        before, self._steps = self._steps, self._last_steps
        return before < self._steps

    def examine(self, suspect: complex) -> None:
        examine(self.pencil, self.rates, suspect)

    def probe(self) -> None:
        """Show that the model is all but surely stable, or raise. For a constant A, that bounds its responses too."""
        if self.periodic and self.system.deflation:
            return None  # the search for its modes went on to one that decays
        if self.periodic:
            self.statistics.check_patience()
            return check_periodic_stability(self.system, solver=self._solver, statistics=self.statistics)
        if self.pencil.symmetric:
            slowest = slowest_rate(self.pencil, self.rates)
            if slowest <= 10 * self.rates.origin:
                slowest = -(examine(self.pencil, self.rates, complex(-slowest)) or -self.rates.origin).real
            self._slowest = slowest
        probe = probe_stability(
            self.pencil, self.rates, self._steps, self._new_interval(), self.transposed, self._observe
        )
        self._slowest = self._slowest or probe.slowest
        self._weights = np.full(self.system.layout.local, probe.gain)

    def _probe_harmonics(self) -> None:
        """A start that is constant in time bounds the mean of the observability Gramian."""
        self._weights = np.ones(self.system.layout.local)
        pencil, start = self._new_harmonic(), gaussian(self.pencil, self.transposed)
        probe = Probe(pencil, start, self._shifts(), self.transposed, self._gain, self._observe)
        try:
            while not probe.finished:
                probe.step(self._steps)
        finally:
            self._weights = self._weights * probe.gain if probe.finished else None

    def _dynamic(self, block: Array) -> Array:
        """Loads with the same response, that are zero in any algebraic equations."""
        if self._constraints is None:
            return block
        layout = self.system.layout
        columns = int(layout.max(block.size // (layout.local or 1)))
        moved = self._constraints.dynamic(block.reshape(layout.local, columns, order="F"), self.transposed)
        return moved.reshape(block.shape, order="F")

    def _gain(self, block: Array) -> float:
        layout, weights = self.system.layout, self._weights
        blocks = self._harmonic.blocks(block) if self._harmonic else 1
        parts = self._dynamic(block).reshape(layout.local, blocks * block.shape[1], order="F")
        if weights.ndim == 2:
            squares = (np.abs(layout.sum(weights.T @ parts)) ** 2).sum(axis=0)
        else:
            squares = layout.squares(parts, weights)
        if not self._harmonic or (self.guarantee == "proved" and weights.ndim == 1):
            return float(np.sqrt(squares.sum()))
        # These weights hold only for a start that is constant in time, and a harmonic peaks at √2 times that.
        sizes = np.sqrt(np.bincount(orders(blocks), squares.reshape(-1, blocks).sum(axis=0)))
        return float(sizes[0] + np.sqrt(2) * sizes[1:].sum())

    def _new_harmonic(self) -> HarmonicPencil:
        if self._harmonic is None:
            self._harmonic = self._hill.own(harmonic_pencil(self.system, self.pencil, self._solver))
        return self._harmonic

    def _new_interval(self, start: Array | None = None) -> SpectrumShifts | None:
        if self.periodic or not self.pencil.symmetric:
            return None
        self._slowest = self._slowest or max(slowest_rate(self.pencil, self.rates), 1e-5 * self.rates.origin)
        centre = 0.0 if start is None else self.rates.quotient(self.pencil, start)
        interval = SpectrumShifts.on_interval(
            self._slowest.real, self.rates.radius, self.pencil.reuse_gain, centre
        )
        self.pencil.expect(interval.poles)
        return interval

    def _shifts(self) -> ShiftStrategy:
        pencil: Any = self._harmonic or self.pencil
        bulk = self._interval or ProjectionShifts(pencil, self.transposed, not self.periodic or self._small)
        return adaptive_shifts(pencil, self.rates, self.transposed, self._gain, bulk)

    def start(self, slack: float, expected: float = 0.0, interval: bool = True) -> None:
        """Begin an expansion whose steps may slip by `slack` times its norm, which may be `expected`."""
        if self._weights is None:
            self._probe_harmonics()
        start = self._dynamic(self._first_block())
        if self.periodic and not (self._new_harmonic().direct or expected) and interval:
            expected = self._rough_norm(start)
        self._interval = self._new_interval(start) if interval else None
        shifts = self._shifts()
        if self.periodic and self._has_fast_modes(start):
            left = np.clip(_TAIL_OVER_SLIP * slack * expected / self._gain(start), 1e-13, 1e-2)
            shifts = FastFirst(self.rates.radius, left, self._rate, shifts)
        adi = CheckedADI(self._harmonic or self.pencil, start, shifts, self.transposed, self._gain)
        self.expansion = Expansion(adi, self._observe, self._gain, slack, expected)

    def destroy(self) -> None:
        # It refers back to this, so its blocks would stay until a search for garbage.
        vars(self).pop("expansion", None)
        super().destroy()

    def _first_block(self) -> Array:
        port = self.driving
        return harmonic_start(port) if self.periodic else to_dense(port.parts) * port.scales()

    def _rate(self, block: Array) -> float:
        return self.rates.quotient(self.pencil, self._new_harmonic().unstack(block))

    def _has_fast_modes(self, start: Array) -> bool:
        """Whether the start reaches the fastest modes, these are real, and harmonics are what a solve costs."""
        if self._new_harmonic().direct or not self.pencil.separable or self.rates.stiff is not None:
            return False
        return self.pencil.symmetric and self._rate(start) > self.rates.radius / 10

    def _rough_norm(self, start: Array) -> float:
        """From a run of loose solves. It spares the true run solves to rounding error while it has seen nothing."""
        adi = ADI(self._new_harmonic(), start.copy("F"), self._shifts(), self.transposed, _ROUGH_SOLVE)
        expansion = Expansion(adi, self._observe, self._gain)
        expansion.converge(_ROUGH_TAIL, _ROUGH_STEPS)
        return expansion.norm / 2

    def _observe(self, factor: Array) -> Array:
        if harmonic := self._harmonic:
            return harmonic_outputs(self.observing.project(harmonic.unstack(factor)), harmonic.blocks(factor))
        return self.observing.project(factor).lift()

    def extend(self, accuracy: float, after_step: Callable[[], None]) -> None:
        """Step until the tail is at most `accuracy` times the norm."""
        expansion = self.expansion
        while not expansion.has_reached(accuracy):
            self._step(f"reach an accuracy of {accuracy:.1e}", after_step)
            first = expansion.lacks[0].tail
            norm = expansion.norm or first
            done = np.log1p(first / (expansion.lack.tail + 1e-300)) / np.log1p(first / (accuracy * norm))
            detail = f"step {expansion.steps}, accuracy {expansion.lack.tail / norm:.1e}"
            advance("surrogate", done, detail, self.system.layout.comm)

    def extend_until(self, enough: Callable[[], float], after_step: Callable[[], None]) -> None:
        """Step until the tail is at most `enough()`, or so small that rounding hides it."""
        while self.expansion.lack.tail > enough() and not self.expansion.has_reached(0.0):
            self._step("reach the accuracy that the field needs", after_step)

    def _step(self, aim: str, after_step: Callable[[], None]) -> None:
        expansion = self.expansion
        if expansion.steps == expansion.adi.steps:
            check_steps(expansion.adi, aim, self._steps, self.statistics)
            # It was not the spectrum.
            if (
                self._interval
                and expansion.lack.tail > 1e4 * expansion.lacks[0].tail * self._interval.weights.max()
            ):
                self._interval = None
                expansion.adi.shifts = self._shifts()
        # The slowest mode is likely to hold much of the norm, which sets the accuracy of the solves.
        slowest = self._interval.poles[0] if self._interval else self._slowest
        if expansion.advance(None if expansion.steps else slowest):
            after_step()

    def channels(self) -> PeriodicMatrix:
        """What multiplies each start column to make up the driving port."""
        if self.periodic:
            return PeriodicMatrix.constant(np.eye(self.width), self.system.period)
        return self.driving.expand(np.diag(1 / self.driving.scales()))

    def snapshot(self) -> Snapshot:
        small, tall = self.expansion.state()
        small |= {"slowest": np.array(self._slowest), "guarantee": np.array(self.guarantee)}
        if harmonic := self._harmonic:
            small["harmonics"] = np.array(harmonic.blocks(*tall.values()) // 2)
            tall = {
                name: harmonic.unstack(block, 2 * int(small["harmonics"]) + 1) for name, block in tall.items()
            }
        if (weights := self._weights).ndim == 2:
            tall["weights"], weights = weights, weights[:, 0]
        return small, tall | {"vectors": np.column_stack([weights, *(self._scales or ())])}

    def resume(self, small: State, tall: State, slack: float) -> None:
        """In place of the proof of stability and `start`."""
        if migrating := "vectors" not in tall:
            self._prove_for_version_1()
        else:
            weights, *scales = tall["vectors"].T
            self._weights = tall.get("weights", weights)
            if scales:
                self._rescale(Scales(*scales))
            self.guarantee, slowest = str(small["guarantee"]), small["slowest"].item()
            self._slowest = slowest if slowest.imag else slowest.real
        self.start(slack, interval="poles" in small)
        tall = {name: block for name, block in tall.items() if name not in ("vectors", "weights")}
        if harmonic := self._harmonic:
            blocks = 2 * int(small["harmonics"]) + 1
            tall = {name: harmonic.stack(np.hsplit(X, X.shape[1] // blocks)) for name, X in tall.items()}
        if migrating:
            first = self.expansion.lacks[0]
            last = Lack(self._gain(tall["residual"]), first.tail * float(small["floor"]))
            lacks = [first] * len(small["shifts"]) + [last]
            small = small | {"lacks": np.array(lacks), "slip": np.array(last.slip)}
        self.expansion.restore(small, tall)

    def _prove_for_version_1(self) -> None:
        """Such a checkpoint has no bounds, and its states are scaled by the rule of its release."""
        proved, scales = self.prove_decay(), version_1_scales(self._given)
        if proved:
            own, old = (1.0 if each is None else each[self.transposed] for each in (self._scales, scales))
            self._weights *= own / old
        self._rescale(scales)
        if not proved:
            self.probe()
        self.guarantee = "estimated"  # its solves were not checked
