"""Adaptive ADI shifts.

A step with the shift s multiplies the part of the residual at an eigenvalue λ by (λ + s)/(λ - s). Each
strategy keeps a picture of the residual as weights on points of the left half-plane, and takes the shift
that lowers their norm most for its cost, so that shifts already set up are used again.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import scipy.linalg as la

from ltp_hpc.linalg.layout import Array
from ltp_hpc.linalg.parallel import on_root
from ltp_hpc.linalg.schur import least_squares

State = dict[str, Array]
_NEARLY_REAL = 0.05  # a pair this near the real axis is ill-conditioned, and no better than a real shift
_CANDIDATES = 12
_MOST_POINTS = 150
_NARROWEST, _WIDEST, _WINDOW_ENTRIES = 14, 64, 10**8  # directions to keep, and their entries on a rank
_REMEMBERED = 24
_MOST_FOLDS = 30.0  # of e, that a sweep may span


def damping(shifts: Array, points: Array) -> Array:
    """What a step leaves at each point (columns) for each shift (rows); a complex shift brings its conjugate."""
    s = np.asarray(shifts, complex)[:, None]
    factor = np.abs((points + s) / (points - s))
    return np.where(s.imag != 0, factor * np.abs((points + s.conj()) / (points - s.conj())), factor)


def mirrored(points: Array) -> Array:
    """The shifts that cancel these eigenvalues, in the first quadrant."""
    real, imaginary = np.abs(points.real), np.abs(points.imag)
    return np.where(imaginary < _NEARLY_REAL * real, np.abs(points), real + 1j * imaginary)


def best_shift(points: Array, weights: Array, ready: list[complex], new_cost: float | None) -> complex:
    """The best of the `ready` shifts and, unless `new_cost` is None, of new ones that cost that much more."""
    order = np.argsort(-weights, kind="stable")
    # Of thousands of points the heaviest decide, and a sample of the others stands for them all.
    stride = len(order) // _MOST_POINTS + 1
    rest = order[_MOST_POINTS::stride]
    weights = np.concatenate([weights[order[:_MOST_POINTS]], np.sqrt(stride) * weights[rest]])
    points = np.concatenate([points[order[:_MOST_POINTS]], points[rest]])
    shifts, costs = np.array(ready, complex), np.ones(len(ready))
    if new_cost is not None:
        heavy = points[:_CANDIDATES]
        sizes = np.abs(heavy)
        new = np.concatenate([mirrored(heavy), sizes, np.sqrt(sizes[1:] * sizes[:-1])])
        shifts = np.concatenate([shifts, new])
        costs = np.concatenate([costs, np.full(len(new), 1 + new_cost)])
    left = np.linalg.norm(damping(shifts, points) * weights, axis=1) / np.linalg.norm(weights)
    gains = -np.log(np.maximum(left, 1e-3)) / (costs * np.where(shifts.imag != 0, 2.5, 1.0))
    best = complex(shifts[gains.argmax()])
    return best if best.imag else best.real


class ShiftStrategy:
    """Chooses shifts, and is told what each did. `state` holds all that a resumed run needs.

    `ritz` holds any estimates of eigenvalues from the last choice, and `ritz_weights` their parts in the residual.
    """

    ritz, ritz_weights = np.zeros(0, complex), np.zeros(0)

    def next(self, residual: Array, probe: Array) -> complex:
        raise NotImplementedError

    def record(self, shift: complex, directions: Iterable[Array]) -> None:
        raise NotImplementedError

    def state(self) -> tuple[State, State]:
        """Small arrays, and tall ones."""
        return {}, {}

    def restore(self, small: State, tall: State) -> None:
        pass


class SpectrumShifts(ShiftStrategy):
    """For a known spectrum, or points that cover it. With `poles`, no other shift is used."""

    def __init__(self, points: Array, weights: Array, poles: Sequence[complex] = ()) -> None:
        self.points, self.poles = points, poles
        self.first_weights = np.maximum(weights / weights.max(), 1e-14)
        self.weights = self.first_weights.copy()

    @classmethod
    def on_interval(cls, low: float, high: float, reuse_gain: float, centre: float = 0.0) -> SpectrumShifts:
        """For eigenvalues in [-high, -low]: poles in geometric progression, fewer if set-ups are dear.

        A start with the Rayleigh quotient `centre` has less of its norm the further an eigenvalue is from that.
        """
        # Rounded, so that any number of ranks takes the same shifts.
        low = 2.0 ** (np.floor(3 * np.log2(low)) / 3)
        span = np.log(max(high / low, 1.01))
        count = int(np.ceil(span / np.log(1.5 + 1.6 * reuse_gain)))
        poles = low * np.exp(span * (np.arange(count) + 0.4) / (count - 0.2))
        points = -low * np.exp(np.linspace(0, span, 16 * count))
        octaves = np.abs(np.log2(-points) - np.round(np.log2(centre))) if centre > 0 else 0 * points
        return cls(points, np.exp2(-octaves / 2), poles.tolist())

    def next(self, residual: Array, probe: Array) -> complex:
        if not self.weights.max() > 1e-30:  # the points were not quite the spectrum: go round again
            self.weights = self.first_weights.copy()
        if self.poles:  # Leja's rule: aim at the worst point
            return self.poles[damping(np.array(self.poles), self.points[[self.weights.argmax()]]).argmin()]
        return best_shift(self.points, self.weights, [], 0.0)

    def record(self, shift: complex, directions: Iterable[Array]) -> None:
        self.weights = self.weights * damping(np.array([shift]), self.points)[0]

    def state(self) -> tuple[State, State]:
        return {"points": self.points, "weights": self.weights, "poles": np.array(self.poles)}, {}

    def restore(self, small: State, tall: State) -> None:
        self.points, self.weights, self.poles = small["points"], small["weights"], small["poles"].tolist()
        self.first_weights = np.ones(len(self.points))


class ProjectionShifts(ShiftStrategy):
    """For an unknown spectrum: Ritz values on the last few ADI directions, weighted by the residual."""

    def __init__(self, pencil: Any, transposed: bool, growing: bool = True) -> None:
        self.pencil, self.transposed, self.steps = pencil, transposed, 0
        affordable = _WINDOW_ENTRIES * pencil.layout.comm.size // pencil.layout.n
        self.widest = int(np.clip(affordable, _NARROWEST, _WIDEST)) if growing else _NARROWEST
        self.used: list[complex] = []
        self.columns: list[Array] = []
        self.products = np.zeros((3, 0, 0))  # VᵀV, VᵀAV and VᵀEV

    def _extended(self, column: Array) -> tuple[Array, Array]:
        """A unit column, and the products for the basis with it added, in one pass over the basis."""
        pencil, side = self.pencil, self.transposed
        column = pencil.sketch(column)
        column = column / (pencil.layout.norm(column) or 1.0)
        images = [column, *(f(column, t) for t in (side, not side) for f in (pencil.apply_A, pencil.apply_E))]
        stacked = np.array([image[:, 0] for image in images])
        # The columns of a harmonic pencil differ in length, and end in zeros.
        inner = pencil.layout.sum(
            [stacked[:, : len(old)] @ old[: stacked.shape[1]] for old in (*self.columns, column[:, 0])]
        ).T
        products = np.pad(self.products, ((0, 0), (0, 1), (0, 1)))
        products[:, -1, :], products[:, :, -1] = inner[[0, 3, 4]], inner[:3]
        return column[:, 0], products

    def next(self, residual: Array, probe: Array) -> complex:
        _, products = self._extended(residual @ probe)
        shift, self.ritz, self.ritz_weights = on_root(self.pencil.layout.comm, self._choose, *products)
        return self.pencil.convenient(shift)

    def _choose(self, gram: Array, A: Array, E: Array) -> tuple[complex, Array, Array]:
        sizes, vectors = la.eigh(gram)
        keep = sizes > 1e-12 * sizes[-1]
        basis = vectors[:, keep] / np.sqrt(sizes[keep])
        A, E = basis.T @ A @ basis, basis.T @ E @ basis
        ritz, modes = la.eig(A, E)
        usable = np.isfinite(ritz) & (ritz != 0)
        if not usable.any():
            return 3.0 * abs(self.used[-1]) if self.used else 1.0, ritz[usable], np.zeros(0)
        ritz, images = ritz[usable], E @ modes[:, usable]
        images /= np.linalg.norm(images, axis=0) + 1e-300
        weights = np.abs(least_squares(images, basis.T @ gram[:, -1], 1e-10)) + 1e-100
        # Off the Ritz value by a hair, as an unstable one would make the shifted matrix singular.
        points = -np.maximum(np.abs(ritz.real) * (1 + 1e-7), 1e-12 * np.abs(ritz)) + 1j * ritz.imag
        return best_shift(points, weights, self.used, min(self.pencil.reuse_gain / 3, 2.0)), ritz, weights

    def record(self, shift: complex, directions: Iterable[Array]) -> None:
        self.used = [*(other for other in self.used if other != shift), shift][-_REMEMBERED:]
        self.steps += 1
        # A run that goes on long has many lightly damped modes, which a few directions cannot tell apart.
        window = min(max(self.steps // 2, _NARROWEST), self.widest)
        for direction in directions:
            column, self.products = self._extended(direction)
            self.columns = [*self.columns, column][-window:]
            self.products = self.products[:, -window:, -window:]

    def state(self) -> tuple[State, State]:
        tall = {f"direction{j}": column[:, None] for j, column in enumerate(self.columns)}
        small = {"used": np.array(self.used, complex), "products": self.products}
        return small | {"steps": np.array(self.steps)}, tall

    def restore(self, small: State, tall: State) -> None:
        self.used = [shift if shift.imag else shift.real for shift in small["used"].tolist()]
        self.products, self.steps = small["products"], int(small["steps"])
        self.columns = [tall[f"direction{j}"][:, 0] for j in range(self.products.shape[1])]


class FastFirst(ShiftStrategy):
    """Real shifts from `radius` downwards, which leave a share `left` of the modes that they pass; then `rest`.

    They are Wachspress's for an interval with no lower end, and stop near the residual's own `rate`. A periodic A has
    little time to act on fast modes, so those are gone while the residual still has few harmonics.
    """

    def __init__(
        self, radius: float, left: float, rate: Callable[[Array], float], rest: ShiftStrategy
    ) -> None:
        spacing = np.pi**2 / (2 * np.log(2 / left))
        self._poles = (radius / np.cosh(np.arange(spacing / 2, _MOST_FOLDS, spacing))).tolist()
        self._rate, self._rest = rate, rest

    def next(self, residual: Array, probe: Array) -> complex:
        if self._poles and self._poles[0] > self._rate(residual @ probe):
            return self._poles.pop(0)
        self._poles = []
        return self._rest.next(residual, probe)

    def record(self, shift: complex, directions: Iterable[Array]) -> None:
        if not self._poles:
            self._rest.record(shift, directions)

    def state(self) -> tuple[State, State]:
        small, tall = self._rest.state()
        return small | {"fast_poles": np.array(self._poles)}, tall

    def restore(self, small: State, tall: State) -> None:
        self._poles = small["fast_poles"].tolist() if "fast_poles" in small else []
        self._rest.restore(small, tall)


class SplitShifts(ShiftStrategy):
    """A strategy for the `stiff` rows and one for the rest, as no small pencil can resolve both together.

    The stiff rows have every other turn while they hold most of the residual, in the norm `size`.
    """

    def __init__(
        self, bulk: ShiftStrategy, fast: ShiftStrategy, stiff: Array, size: Callable[[Array], float]
    ) -> None:
        self.bulk, self._fast, self._stiff, self._size = bulk, fast, stiff, size
        self._chosen = bulk

    def next(self, residual: Array, probe: Array) -> complex:
        column = residual @ probe
        stiff = column * np.resize(self._stiff, len(column))[:, None]  # for each harmonic, if there are any
        its_turn = self._chosen is self.bulk and self._size(stiff) > self._size(column - stiff)
        self._chosen = self._fast if its_turn else self.bulk
        shift = self._chosen.next(stiff if its_turn else column - stiff, np.ones((1, 1)))
        self.ritz, self.ritz_weights = self._chosen.ritz, self._chosen.ritz_weights
        return shift

    def record(self, shift: complex, directions: Iterable[Array]) -> None:
        self._chosen.record(shift, directions)

    def state(self) -> tuple[State, State]:
        return self.bulk.state()

    def restore(self, small: State, tall: State) -> None:
        self.bulk.restore(small, tall)
