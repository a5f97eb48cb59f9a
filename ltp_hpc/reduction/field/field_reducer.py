"""Finding the basis of a field in one pass of ADI, and the true errors of its models by a second.

The second pass expands the state's impulse response in orthonormal functions of the lag. A model's own response,
expanded by the same shifts, then differs from it term by term, and nothing cancels.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy.linalg as la
from mpi4py import MPI

from ltp_hpc.analysis.h2.series import Series
from ltp_hpc.analysis.surrogate import budget
from ltp_hpc.analysis.surrogate.stability import require_stable
from ltp_hpc.analysis.surrogate.state_run import StateRun
from ltp_hpc.errors import NumericalError, UndecidedError, UnstableError
from ltp_hpc.interrupts import stop_if_signalled
from ltp_hpc.linalg.layout import Array
from ltp_hpc.linalg.parallel import on_root
from ltp_hpc.linalg.petsc import Resource
from ltp_hpc.linalg.solvers.ksp import SolverStatistics
from ltp_hpc.progress import advance, silence, warn
from ltp_hpc.reduction.field.basis import FINEST, StateBasis
from ltp_hpc.reduction.field.projection import Projection
from ltp_hpc.systems.dense import DenseSystem
from ltp_hpc.systems.periodic import PeriodicMatrix
from ltp_hpc.systems.route import choose_route
from ltp_hpc.systems.sparse import SparseSystem
from ltp_hpc.systems.system import LTPSystem, as_sparse, wrap

_BLOCK_ENTRIES, _FEWEST_COLUMNS = 12_000_000, 8  # of one tall block on a rank, of which ADI holds several
# Shares of the error: what the first pass may leave unseen, the second pass, and the model's own expansion.
_FIRST_TAIL, _SECOND_TAIL, _MODEL_TAIL = 0.4, 0.08, 0.02
_FIRST_SLACK, _SECOND_SLACK = 0.03, 2e-3
_USUAL_EXCESS = 1.2  # of a model's error over that of the best estimate in its basis
_FIRST_PERIODS, _MISLEADING = 4, 0.04  # a relative error within those
_CLOSE, _MOST_TRIALS, _MOST_ROUNDS = 0.95, 6, 4


@dataclass(frozen=True, eq=False)
class FieldModel:
    """`dynamics` has no outputs. The field is `basis` `mixing` x, and `error` is relative, to within `uncertainty`."""

    dynamics: DenseSystem
    basis: Array
    mixing: Array
    error: float
    uncertainty: float
    guarantee: str


@dataclass(frozen=True, eq=False)
class _Share:
    """The response to some combinations of the inputs: its `series` in the basis, and a bound on the rest."""

    mixing: Array
    series: Series
    tail: float
    slip: float


def _bounded_run(system: SparseSystem, solver: str, statistics: SolverStatistics, width: int) -> StateRun:
    run = StateRun(system, choose_route(system, solver), statistics, width)
    try:
        run.insist()
        if not run.prove_decay() and not run.periodic:
            run.probe()
    except BaseException:
        run.destroy()
        raise
    return run


def _series(run: StateRun) -> Series:
    return run.expansion.series() if run.expansion.steps else Series([], [])


class FieldReducer(Resource):
    """For a system that is known to be stable. Every call is collective."""

    def __init__(self, system: LTPSystem, solver: str, statistics: SolverStatistics) -> None:
        super().__init__()
        self._data, self._comm = as_sparse(system), system.comm
        port, layout = self._data.B, self._data.layout
        self._width = max(_BLOCK_ENTRIES * self._comm.size // layout.n, _FEWEST_COLUMNS)
        if self._data.A.harmonics:
            self._mixings = [np.eye(port.width)]
        else:  # the strongest combinations come first, and the weakest need few steps or none
            gram = layout.inner(port.parts, port.parts) * np.outer(port.scales(), port.scales())
            turn = on_root(self._comm, np.linalg.eigh, gram)[1][:, ::-1]
            self._mixings = np.array_split(turn, math.ceil(len(turn) / self._width), axis=1)
        self._run = self.own(_bounded_run(self._data, solver, statistics, self._mixings[0].shape[1]))

    def prepare(self, accuracy: float, order: int | None = None) -> None:
        """Both passes, for models of this relative error, or else of about this order."""
        run, basis = self._run, StateBasis(self._run.norm, accuracy, order)
        self._basis, spread = basis, len(self._mixings) ** -0.5
        for done, mixing in enumerate(self._mixings):
            run.begin(mixing, basis.add, _FIRST_SLACK * spread * basis.accuracy, math.sqrt(basis.square))
            self._extend(
                lambda: _FIRST_TAIL * spread * basis.accuracy * math.sqrt(basis.square), "basis", done
            )
        basis.compress()
        self._outside, self._shares, self._trials = 0.0, list[_Share](), dict[int, tuple[float, float]]()
        self._norm = math.sqrt(basis.square)
        if not len(basis.vectors):
            return
        self._projection = Projection.of(self._data, run.norm, basis, self._width)
        for done, mixing in enumerate(self._mixings):
            run.begin(
                mixing, self._coordinates, _SECOND_SLACK * basis.accuracy / len(self._mixings), self._norm
            )
            self._extend(lambda: _SECOND_TAIL * spread * basis.accuracy * self._norm, "error", done)
            lack = run.expansion.lack
            self._shares.append(_Share(mixing, _series(run), lack.tail, lack.slip + run.expansion.rounding))
        terms = (
            term.reshape(-1, len(basis.vectors)) for share in self._shares for term in share.series.terms
        )
        squares = np.sum([np.einsum("ij,ij->j", term, term) for term in terms], axis=0)
        self._best = np.sqrt(max(self._outside, 0.0) + np.append(np.cumsum(squares[::-1])[::-1], 0.0))
        self._norm = float(self._best[0])

    def _extend(self, enough: Callable[[], float], stage: str, done: int) -> None:
        def after_step() -> None:
            stop_if_signalled(self._comm)
            detail = f"{len(self._basis.vectors)} vectors, step {self._run.expansion.steps}"
            advance(f"field's {stage}", done / len(self._mixings), detail, self._comm)

        self._run.extend_until(enough, after_step)

    def _coordinates(self, states: Array) -> Array:
        weighted = self._run.norm(states)
        coordinates = self._projection.coordinates(self._basis.products(weighted))
        square = self._data.layout.sum(np.einsum("ij,ij->", states, weighted))
        self._outside += square - np.vdot(coordinates, coordinates)
        return self._comm.bcast(coordinates.T)

    def _measure(self, order: int) -> tuple[float, float]:
        """On rank 0: the error of a model and its uncertainty. That of an unstable model is infinite."""
        (small, turn), size = self._projection.model(order), len(self._basis.vectors)
        square, own_tail, own_slip = max(self._outside, 0.0), 0.0, 0.0
        aim = _MODEL_TAIL * max(self._best[order], FINEST * self._norm) / math.sqrt(len(self._shares))
        with Resource() as scope, silence(progress=True):
            try:
                run = scope.own(_bounded_run(small, "direct", SolverStatistics(), self._width))
                if run.periodic and run.guarantee != "proved":
                    require_stable(wrap(small, MPI.COMM_SELF), choose_route(small), lambda: run)
            except (UnstableError, UndecidedError):
                return math.inf, 0.0
            for share in self._shares:
                run.begin(
                    share.mixing, lambda x: np.pad((turn @ x).T, ((0, 0), (0, size - order))), 0.0, self._norm
                )
                run.expansion.slack = 0.02 * aim / self._norm
                for shift in share.series.shifts:
                    run.expansion.advance(shift)
                run.extend_until(lambda: aim, stop_if_signalled)
                own, known = _series(run).terms, len(share.series.terms)
                square += sum(
                    _gap(first, second) for first, second in zip(share.series.terms, own, strict=False)
                )
                own_tail += sum(np.vdot(term, term) for term in own[known:])
                own_slip += run.expansion.lack.tail**2
        # What lies beyond the expansions is orthogonal to them, and within these bounds.
        beyond = math.sqrt(sum(share.tail**2 for share in self._shares)) + math.sqrt(own_slip)
        error, most = math.sqrt(square + own_tail), math.sqrt(square + (math.sqrt(own_tail) + beyond) ** 2)
        least = math.sqrt(square + max(math.sqrt(own_tail) - beyond, 0.0) ** 2)
        slips = sum(share.slip for share in self._shares) + 0.02 * aim * len(self._shares)
        # That of the squares that `_outside` sums.
        rounding = 1e-14 * self._norm**2 / max(error, 1e-7 * self._norm)
        return error / self._norm, (max(most - error, error - least) + slips + rounding) / self._norm

    def error_at(self, order: int) -> tuple[float, float]:
        """The relative error of the model of at most this order, and its uncertainty."""
        if not (order := min(order, len(self._basis.vectors))):
            return 0.0, 0.0
        if order not in self._trials:
            advance("field's model", min(len(self._trials) / _MOST_TRIALS, 1), f"order {order}", self._comm)
            self._trials[order] = on_root(self._comm, self._measure, order)
        return self._trials[order]

    def _least_order(self, allowed: float) -> int | None:
        """About the least that passes. Each trial shows by how much a model exceeds the best estimate in its basis."""
        most, excess = len(self._basis.vectors), _USUAL_EXCESS
        failing, passing = 0, most + 1
        while passing - failing > 1 and (len(self._trials) < _MOST_TRIALS or passing > most):
            guess = np.count_nonzero(excess * self._best > (1 + _CLOSE) / 2 * allowed * self._norm)
            order = int(np.clip(guess, failing + 1, passing - 1))
            if (error := sum(self.error_at(order))) <= allowed:
                passing = order
                if error >= _CLOSE * allowed:
                    break
            else:
                failing = order
            excess = (
                2 * excess if error == math.inf else error * self._norm / (self._best[order] or self._norm)
            )
        return passing if passing <= most else None

    def to_tolerance(self, tolerance: float) -> FieldModel:
        accuracy, allowed = tolerance, tolerance * (1 - budget.MEASURING)
        for _ in range(_MOST_ROUNDS):
            self.prepare(accuracy)
            if (order := self._least_order(allowed) if self._norm else 0) is not None:
                return self.model(order)
            if accuracy <= FINEST:
                break
            accuracy /= float(np.clip(2 * min(map(sum, self._trials.values())) / tolerance, 3, 30))
        best = min(map(sum, self._trials.values()))
        shown = (
            f"the best relative error that can be shown is {best:.3g}"
            if best < 1
            else "no model of it is stable"
        )
        raise NumericalError(f"a tolerance of {tolerance:g} cannot be reached for the field: {shown}")

    def model(self, order: int) -> FieldModel:
        """The stable model of the highest order up to this one. It frees the rest of the basis."""
        data, order = self._data, min(order, len(self._basis.vectors))
        while self.error_at(order)[0] == math.inf:
            order = order * 9 // 10
        error, uncertainty = self.error_at(order) if order or not self._norm else (1.0, 0.0)
        dynamics, mixing = DenseSystem.zero(data.inputs, data.outputs, data.period), np.zeros((0, 1))
        if order:
            dynamics, mixing = on_root(self._comm, partial(self._dense, order))
        if order and data.period:
            self._warn_of_slow_modes(on_root(self._comm, self._early_share, order), error)
        return FieldModel(dynamics, self._basis.keep(order), mixing, error, uncertainty, self._run.guarantee)

    def _early_share(self, order: int) -> float:
        """The part of a model's norm that its response has within the first periods."""
        small, turn = self._projection.model(order)
        dense = small.dense()
        Q, lift = dense.A.mean, dense.B.lift()
        gramian, step = (
            la.solve_continuous_lyapunov(Q, -lift @ lift.T),
            turn @ la.expm(_FIRST_PERIODS * (dense.period or 0.0) * Q),
        )
        whole, late = (np.vdot(X @ gramian, X) for X in (turn, step))
        return math.sqrt(max(1 - late / whole, 0.0)) if 0 <= late <= whole else 1.0

    def _warn_of_slow_modes(self, share: float, error: float) -> None:
        if (early := error / math.hypot(share, error)) > max(_MISLEADING, 3 * error):
            warn(
                f"the part cools so slowly that the norms hide its first {_FIRST_PERIODS} periods, where "
                f"the field may be {early:.0%} off, and so may the hot spot and the outputs: for those, "
                f"reduce with --tolerance {error * min(error / early, 0.1):.0e}, and compare",
                self._comm,
            )

    def _dense(self, order: int) -> tuple[DenseSystem, Array]:
        small, turn = self._projection.model(order)
        dense, unseen = small.dense(), np.zeros((self._data.outputs, order))
        return DenseSystem(
            dense.A, dense.B, PeriodicMatrix.constant(unseen, dense.period)
        ), self._projection.mixing(turn)


def _gap(first: Array, second: Array) -> float:
    """The squared distance of two terms, of which one may have more harmonics."""
    common = min(first.shape[2], second.shape[2])
    parts = first[..., :common] - second[..., :common], first[..., common:], second[..., common:]
    return float(sum(np.vdot(part, part) for part in parts))
