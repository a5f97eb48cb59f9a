"""The paper's Algorithm 1: tangential IRKA on the lift.

A step solves at the mirrored poles, along the residues, and projects. Written as two Sylvester equations it
needs no eigenvectors, and is a Riemannian gradient step (Mlinarić, Beattie, Drmač and Gugercin), so a
shorter one lowers the error where the full one cycles or loses stability. Anderson mixing speeds it up.
"""

from __future__ import annotations

import math
from collections.abc import Generator
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol
from weakref import WeakKeyDictionary

import numpy as np
import scipy.linalg as la

from ltp_hpc.analysis.h2.balancing import Balancing, are_stable
from ltp_hpc.analysis.h2.schur_system import SchurSystem
from ltp_hpc.interrupts import stop_if_signalled
from ltp_hpc.linalg.layout import Array
from ltp_hpc.linalg.parallel import on_root
from ltp_hpc.linalg.schur import Schur, least_squares, pseudo_inverse
from ltp_hpc.linalg.solvers.pencil import DensePencil, Pencil
from ltp_hpc.progress import advance
from ltp_hpc.reduction.bases import interpolation_bases
from ltp_hpc.reduction.method import Outcome
from ltp_hpc.systems.dense import DenseSystem
from ltp_hpc.systems.periodic import PeriodicMatrix
from ltp_hpc.systems.sparse import Port

TOLERANCE = 1e-6  # on the relative move of the poles under a full step
MOST_ITERATIONS = 400
_STEPS_OF_A_START, HIGH_ORDER = 60, 50
_COST_NOISE = 1e-11
_MEMORY = 6
# A start is done when so many steps gain less than this share of the squared error.
_STALL_STEPS, _STALL = 3, 2e-3
_SHORTEST_STEP = 2.0**-12


class Side(Protocol):
    """The lift L of B or of Cᵀ, in the coordinates that the iteration gives the reduced model's."""

    def coordinates(self, matrix: PeriodicMatrix) -> Array: ...

    def matrix(self, coordinates: Array) -> PeriodicMatrix: ...

    def times(self, coordinates: Array) -> Array:
        """L coordinatesᵀ, a tall block."""

    def project(self, V: Array) -> Array:
        """Vᵀ L."""


class DenseSide:
    """A lift with more columns than rows is turned so that only as many as it has rows are not zero."""

    def __init__(self, port: PeriodicMatrix) -> None:
        self._port, lift = port, port.lift()
        self._turn, triangle = la.qr(lift.T, mode="economic", check_finite=False)
        self._columns = triangle.T

    def coordinates(self, matrix: PeriodicMatrix) -> Array:
        return matrix.resized(self._port.harmonics).lift() @ self._turn

    def matrix(self, coordinates: Array) -> PeriodicMatrix:
        return PeriodicMatrix.from_lift(coordinates @ self._turn.T, self._port.shape[1], self._port.period)

    def times(self, coordinates: Array) -> Array:
        return self._columns @ coordinates.T

    def project(self, V: Array) -> Array:
        return V.T @ self._columns


_sides: WeakKeyDictionary[SchurSystem, tuple[DenseSide, DenseSide]] = WeakKeyDictionary()


class SparseSide:
    """The lift of a distributed port, cut to some harmonics, which is never formed."""

    def __init__(self, port: Port, harmonics: int | None) -> None:
        self._port = port
        self._harmonics = port.harmonics if harmonics is None else min(harmonics, port.harmonics)

    def coordinates(self, matrix: PeriodicMatrix) -> Array:
        return matrix.resized(self._harmonics).lift()

    def matrix(self, coordinates: Array) -> PeriodicMatrix:
        return PeriodicMatrix.from_lift(coordinates, self._port.width, self._port.period)

    def times(self, coordinates: Array) -> Array:
        return self._port.correlate(self.matrix(coordinates))

    def project(self, V: Array) -> Array:
        return self.coordinates(self._port.project(V))


@dataclass(frozen=True)
class _Model:
    Q: Array
    B: Array
    Ct: Array

    @cached_property
    def schur(self) -> Schur:
        return Schur(self.Q)

    @property
    def is_stable(self) -> bool:
        return bool(np.isfinite(self.Q).all()) and are_stable(self.schur.eigenvalues)

    def flat(self) -> Array:
        return np.hstack([self.Q, self.B, self.Ct])

    def like(self, flat: Array) -> _Model:
        return _Model(*np.split(flat, np.cumsum([len(self.Q), self.B.shape[1]]), axis=1))


class _Point:
    """A stable model with the projections of the full one on its bases X and Y: Yᵀ(A, E)X, YᵀB and XᵀCᵀ."""

    def __init__(self, model: _Model, projections: tuple[Array, Array, Array, Array]) -> None:
        self.model = model
        A, E, B, Ct = projections
        schur = model.schur
        left, right = schur.transposed.factor(model.Ct), schur.factor(model.B)
        own = np.linalg.norm(model.Ct.T @ right) ** 2
        self.cost = own - 2 * np.vdot(model.Ct, Ct)  # the squared error, less the full model's squared norm
        self.norm = np.sqrt(own)
        # Scaled by the model's own Gramians, the bases give back the model itself at a fixed point.
        P, Q = (pseudo_inverse(factor) for factor in (right, left))
        P, Q = P.T @ P, Q.T @ Q
        self._target = Q @ A @ P, Q @ E @ P, Q @ B, P @ Ct
        sizes = np.linalg.norm(right, axis=1) * np.linalg.norm(left, axis=1)
        rates = np.abs(model.Q.diagonal())
        rates = np.maximum(rates, -schur.rightmost.real)
        couplings = np.sqrt(np.outer(sizes, sizes) / np.add.outer(rates, rates))
        ports = np.repeat(np.sqrt(sizes)[:, None], model.B.shape[1] + model.Ct.shape[1], axis=1)
        self.weights = np.hstack([couplings, ports])  # about the H2 norm of a unit change in each entry

    def step(self, length: float) -> _Model | None:
        A, E, B, Ct = self._target
        model, rest = self.model, 1 - length
        mass = rest * np.eye(len(E)) + length * E
        if not np.isfinite(mass).all() or np.linalg.cond(mass) > 1e14:
            return None
        Q, B = (np.linalg.solve(mass, rest * old + length * new) for old, new in ((model.Q, A), (model.B, B)))
        return _Model(Q, B, rest * model.Ct + length * Ct)


def _pole_move(old: Array, new: Array) -> float:
    """The largest distance from a pole to the nearest of the other model's, relative to its size."""
    gaps = np.abs(old[:, None] - new) / np.abs(old[:, None])
    return float(max(gaps.min(axis=0).max(), gaps.min(axis=1).max()))


def _balanced(model: _Model) -> _Model:
    B, Ct = (PeriodicMatrix.constant(port) for port in (model.B, model.Ct))
    balanced = Balancing(SchurSystem(DenseSystem.with_constant(model.Q, B, Ct.T))).truncation(len(model.Q))
    return _Model(balanced.Q, balanced.B.mean, balanced.C.mean.T) if balanced.n == len(model.Q) else model


def _iterate(
    model: _Model, noise: float, most: int, norm: float
) -> Generator[_Model, tuple, tuple[_Model, int, bool]]:
    """Yields the models whose projections it needs. `noise` is the relative accuracy of those."""
    point, length = _Point(model, (yield model)), 1.0
    smallest, idle = np.inf, 0
    squares: list[float] = []
    iterates: list[Array] = []
    moves: list[Array] = []
    for iteration in range(1, most + 1):
        model, full = point.model, point.step(1.0)
        size, squares = np.inf, [*squares[-_STALL_STEPS:], norm**2 + point.cost]
        # Gains that are small but exceed the cost's own noise.
        if (
            norm
            and iteration > _STALL_STEPS
            and _COST_NOISE * norm**2 < squares[0] - squares[-1] < _STALL * squares[0]
        ):
            return model, iteration, False
        poles = np.linalg.eigvals(full.Q) if full is not None and np.isfinite(full.Q).all() else None
        if full is not None and poles is not None and are_stable(poles):
            size = np.linalg.norm(point.weights * (full.flat() - model.flat())) / point.norm
            move = _pole_move(model.schur.eigenvalues, poles)
            advance("irka", np.log(move + 1e-300) / np.log(TOLERANCE), f"iteration {iteration}")
            # The poles of states that barely count are lost in rounding, and need not settle.
            if (move <= TOLERANCE and size <= TOLERANCE) or size <= 10 * noise:
                return full, iteration, True
        # The cost is a difference of squares. Where a step is too small for it to judge, the move judges.
        slack = (_COST_NOISE if size**2 < 100 * _COST_NOISE else 0.0) * point.norm**2
        idle = 0 if size < smallest or not slack else idle + 1
        smallest = min(size, smallest)
        if idle > 2 * _MEMORY:
            length, iterates, moves, idle = length / 2, [], [], 0
        trials = []
        if (plain := point.step(length)) is not None:
            iterates = [*iterates, plain.flat()][-_MEMORY:]
            moves = [*moves, plain.flat() - model.flat()][-_MEMORY:]
            if len(moves) > 1:
                weighted = (np.array(moves) * point.weights).reshape(len(moves), -1)
                mix = least_squares(np.diff(weighted, axis=0).T, weighted[-1], 1e-10)
                trials.append(model.like(iterates[-1] - np.tensordot(mix, np.diff(iterates, axis=0), axes=1)))
        while True:
            mixed = bool(trials)
            trial = trials.pop() if mixed else point.step(length)
            if trial is not None and trial.is_stable:
                if not iterates or iteration % 25 == 0:  # the gauge drifts, and only mixing needs it fixed
                    trial, iterates, moves = _balanced(trial), [], []
                candidate = _Point(trial, (yield trial))
                if candidate.cost <= point.cost + slack:
                    point = candidate
                    break
            if not mixed:
                length, iterates, moves = length / 2, [], []
                if length < _SHORTEST_STEP:
                    return model, iteration, False
        if length < 1 and not slack and len(moves) in (0, _MEMORY) and iteration % 5 == 0:
            length, iterates, moves = 2 * length, [], []
    return point.model, most, False


def irka(
    pencil: Pencil,
    inputs: Side,
    outputs: Side,
    start: DenseSystem,
    noise: float = 1e-14,
    most: int = MOST_ITERATIONS,
    norm: float = 0.0,
) -> Outcome:
    """IRKA from a stable `start`. Every iterate is stable, and none has a larger lifted error than the last.

    Given the `norm` of the full model's lift, it also stops when the error has all but ceased to fall.
    """
    layout = pencil.layout
    first = _Model(start.Q, inputs.coordinates(start.B), outputs.coordinates(start.C.T))
    iteration = _iterate(first, noise, most, norm)

    def proceed(projections: tuple | None) -> _Model | tuple[_Model, int, bool]:
        try:
            return iteration.send(projections) if projections else next(iteration)
        except StopIteration as end:
            return end.value

    model = on_root(layout.comm, proceed, None)
    while isinstance(model, _Model):
        stop_if_signalled(layout.comm)
        X, Y = interpolation_bases(pencil, model.schur, inputs.times(model.B), outputs.times(model.Ct))
        A, E = layout.inner(Y, pencil.apply_A(X)), layout.inner(Y, pencil.apply_E(X))
        model = on_root(layout.comm, proceed, (A, E, inputs.project(Y), outputs.project(X)))
    last, iterations, converged = model
    ports = inputs.matrix(last.B), outputs.matrix(last.Ct).T
    return Outcome(DenseSystem.with_constant(last.Q, *ports), iterations, converged)


def irka_on_surrogate(balancing: Balancing, order: int, as_start: bool = False) -> Outcome:
    """From the balanced truncation. `as_start` of a descent, it stops once its steps are small beside the error."""
    start, reference = balancing.truncation(order), balancing.reference
    before = reference.lifted_distance(SchurSystem.scaled(start))
    if before <= 1e-12 * balancing.norm or not start.B.coefficients.any():
        return Outcome(start)
    if reference not in _sides:
        _sides[reference] = DenseSide(reference.system.B), DenseSide(reference.system.C.T)
    sides = _sides[reference]
    # At a high order a step is dear, and balanced truncation is already near the optimum.
    steps = math.ceil(_STEPS_OF_A_START * min(HIGH_ORDER / order, 1.0) ** 3)
    # No need to settle far below the error.
    noise = float(np.clip(1e-3 * before / balancing.norm, 1e-14, 1e-11))
    noise, most = (3e-4 * before / balancing.norm, steps) if as_start else (noise, MOST_ITERATIONS)
    outcome = irka(DensePencil(reference.schur), *sides, start, noise, most, balancing.norm * as_start)
    # Below about 1e-6 the iteration's own cost cannot tell which is better.
    after = reference.lifted_distance(SchurSystem.scaled(outcome.model))
    converged = after <= 1.01 * before and outcome.converged
    return outcome if after <= before else Outcome(start, outcome.iterations, converged)
