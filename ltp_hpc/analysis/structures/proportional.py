"""A structure with a constant symmetric K and Rayleigh damping, whose modes do not couple.

Lanczos on F⁻¹M, from the narrower port, finds the modes that matter and a quadrature of all others. Its residual bounds
what is missing at each frequency, and that bound is integrated. For velocities, or β = 0, three times the change since
a basis 1.4 times smaller stands for it.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from ltp_hpc.analysis.h2.gramians import amplification
from ltp_hpc.analysis.structures.mode_sums import ModeSum
from ltp_hpc.analysis.structures.projection import NO_MASS, Lack, Projection, Unsuited
from ltp_hpc.analysis.structures.rigid import rigid_accuracy, rigid_lags
from ltp_hpc.analysis.structures.tail_bound import Rayleigh, tail_bounds
from ltp_hpc.errors import UnstableError
from ltp_hpc.interrupts import stop_if_signalled
from ltp_hpc.linalg.eigen.lanczos import Lanczos, Ritz
from ltp_hpc.linalg.eigen.symmetric import DENSE_MODES, SymmetricPencil
from ltp_hpc.linalg.layout import Array, Matrix, extended, rounded, to_dense
from ltp_hpc.linalg.memory import copies_that_fit
from ltp_hpc.linalg.parallel import on_root
from ltp_hpc.linalg.petsc import Operator, row_sizes
from ltp_hpc.linalg.schur import least_squares
from ltp_hpc.progress import advance
from ltp_hpc.systems.dense import DenseSystem
from ltp_hpc.systems.structure import Structure

_ROUNDING = 100 * np.finfo(float).eps
_FIRST_VECTORS, _GROWTH = 16, 1.15
_MOST_VECTORS, _MOST_FOR_A_SYSTEM = 3000, 1200
_LOOK_BACK, _SAFETY = 1.4, 3.0  # an estimate is so many times the change since the basis was so much smaller
_PROOF_WORTH = 2.0  # times the vectors that the estimate asks for
_SKEW = 1e-4  # of the basis: beyond this, rounding has spoilt it
_COLUMNS_AT_A_TIME = 32
_COMPRESSION = 0.4  # of the distance


def rayleigh_of(structure: Structure) -> tuple[float, float] | None:
    """(α, β), if the whole damping is α M + β K to rounding error, with neither negative."""
    layout, M, K, D = structure.layout, structure.M, structure.K.mean, structure.D.mean
    with Operator(K, layout) as stiffness:
        if structure.periodic or not stiffness.is_symmetric():
            return None
    if not layout.any(D.count_nonzero()):
        return structure.rayleigh
    sizes = np.where(sizes := row_sizes(D), sizes, np.inf)
    rows = [sp.csr_matrix(X.multiply(1 / sizes[:, None])) for X in (M, K, D)]
    gram = layout.sum([[X.multiply(Y).sum() for Y in rows] for X in rows[:2]])
    units = np.sqrt(gram.diagonal()) + 1e-300
    rates = np.zeros(2)
    for _ in range(2):  # the second time on what is left, as M may be tiny beside K
        left = rows[2] - rates[0] * rows[0] - rates[1] * rows[1]
        loads = layout.sum([X.multiply(left).sum() for X in rows[:2]]) / units
        rates += on_root(layout.comm, least_squares, gram[:, :2] / np.outer(units, units), loads) / units
    alpha, beta = np.where(rates * units > _ROUNDING * (np.abs(rates) @ units), rates, 0.0).tolist()
    left = row_sizes(sp.csr_matrix(D - alpha * M - beta * K))
    if layout.any((left > _ROUNDING * (alpha * row_sizes(M) + beta * row_sizes(K))).any()):
        return None
    return structure.rayleigh[0] + alpha, structure.rayleigh[1] + beta


def rightmost_pole(eigenvalue: float, rayleigh: tuple[float, float]) -> complex:
    damper = rayleigh[0] + rayleigh[1] * eigenvalue
    root = np.sqrt(damper**2 - 4 * eigenvalue + 0j)
    if root.imag or damper <= 0:
        return complex(root - damper) / 2
    return complex(-2 * eigenvalue / (damper + root))


class ProportionalProjection(Projection):
    """Lanczos from the narrower port. Raises `UnstableError` unless the response dies out."""

    def __init__(self, structure: Structure, pencil: SymmetricPencil, rayleigh: tuple[float, float]) -> None:
        super().__init__(structure, pencil)
        self._damping = Rayleigh(*rayleigh, pencil.shift, pencil.floor)
        self._lanczos: Lanczos | None = None
        if pencil.negative:
            raise UnstableError(rightmost_pole(pencil.eigenvalues[0], rayleigh)).because(
                "K is not positive semidefinite"
            )
        rigid = pencil.modes.inverses[: pencil.rigid]
        lifts = self.lifts(self.parts_on(pencil.modes.vectors[:, : pencil.rigid]))
        self._lags = rigid_lags(
            ModeSum(rigid, rayleigh[0] * rigid, 0 * rigid, *lifts), self.port_sizes(), rigid_accuracy(pencil)
        )
        if not any(rayleigh):
            raise UnstableError(1j * np.sqrt(2 * pencil.floor)).because(
                "the structure has no damping: give `rayleigh` or `modal_damping`; "
                "for heat conduction, M x' + K x = B u, name A = -K and E = M in a case"
            )
        self._amplification = amplification(structure.B, structure.Ct)
        self._history: list[tuple[int, ModeSum, float]] = []
        self._parts = [np.zeros((0, port.parts.shape[1])) for port in self.ports]
        self._excess = self._excess_damping()
        self._other_square: float | None = None
        self.lack, self.norm = Lack(np.inf, np.inf, "estimated"), 0.0

    def _excess_damping(self) -> Array:
        """What the rounding of a given D adds to the damping of the lowest modes, which for a fine beam is much."""
        vectors, inverses = self.pencil.modes
        alpha, beta = np.subtract((self._damping.alpha, self._damping.beta), self.structure.rayleigh)
        with Operator(self.structure.D.mean, self.layout) as D:
            given = self.layout.sum(np.einsum("ij,ij->j", vectors, rounded(D(extended(vectors)))))
        return (given - alpha * inverses - beta * (1 - self.pencil.shift * inverses))[self.pencil.rigid :]

    def _start(self) -> Lanczos:
        layout, scaled = (
            self.layout,
            [sp.csc_matrix(port.parts) @ sp.diags(port.scales()) for port in self.ports],
        )
        sides = [scaled[0].tocsc(), sp.hstack(scaled[1:], "csc")]
        used = [np.flatnonzero(layout.sum(np.ravel(abs(X).sum(axis=0)))) for X in sides]
        # Only the outputs are sure to leave alone the motions that have neither mass nor damping.
        self._driving = int(len(used[1]) <= len(used[0]) or layout.any(self.structure.massless.any()))
        self._other = sides[1 - self._driving][:, used[1 - self._driving]]
        self._provable = bool(self._damping.beta) and not layout.any(scaled[2].count_nonzero())
        loads = to_dense(sides[self._driving][:, used[self._driving]])
        return Lanczos(self.pencil, layout.orthonormal(loads / np.sqrt(layout.sum((loads**2).sum(axis=0)))))

    def _modes(self, ritz: Ritz, parts: list[Array]) -> ModeSum:
        inverses, known = ritz.inverses, self.pencil.modes.inverses[self.pencil.rigid :]
        springs = 1 - self.pencil.shift * inverses
        dampers = self._damping.alpha * inverses + self._damping.beta * springs
        if len(known):
            gaps = np.abs(inverses[:, None] - known)
            dampers += np.where(gaps.min(axis=1) < 1e-6 * inverses, self._excess[gaps.argmin(axis=1)], 0.0)
        least = NO_MASS * inverses.max(initial=0.0)
        modes = ModeSum(np.maximum(inverses, 1e-5 * least), dampers, springs, *self.lifts(parts))
        return modes.chosen((inverses > least) | (self._damping.beta > 0)) + self._lags

    def _rounding(self) -> tuple[float, float]:
        """Relative: what the solves and D's entries leave in the response, whose peaks move, and in the norm."""
        pencil, damping = self.pencil, self._damping
        lowest, inverses = 2 * pencil.floor, pencil.modes.inverses[pencil.rigid :]
        ratio = min((damping.alpha + damping.beta * lowest) / (2 * np.sqrt(lowest)), 1.0)
        solves = max(pencil.refined_error, min(pencil.error, 1e-12)) * (1 + pencil.shift / lowest)
        dampers = damping.alpha * inverses + damping.beta * (1 - pencil.shift * inverses)
        heavy = inverses > NO_MASS * pencil.modes.inverses[0]
        excess = np.abs(self._excess[heavy] / dampers[heavy])
        left = ratio * excess.max(initial=0.0) + excess[-1:].sum()
        return solves * (10 + 1 / ratio) + left, 10 * solves + left

    def _compliance(self, loads: Matrix) -> float:
        """The trace of loadsᵀ F⁻¹ loads, from above. Samples of a path have no more directions than it has nodes."""
        layout, total = self.layout, 0.0
        # With its rows of one size, only what is truly dependent looks so.
        pattern = sp.diags(1 / np.where(sizes := row_sizes(sp.csr_matrix(loads)), sizes, 1.0)) @ loads
        values, turn = on_root(layout.comm, np.linalg.eigh, layout.sum((pattern.T @ pattern).toarray()))
        turn = turn[:, values > _ROUNDING * values.max(initial=0.0)]
        for first in range(0, turn.shape[1], _COLUMNS_AT_A_TIME):
            stop_if_signalled(layout.comm)
            advance("bound", first / turn.shape[1], f"of {turn.shape[1]} solves", layout.comm)
            some = loads @ turn[:, first : first + _COLUMNS_AT_A_TIME]
            total += layout.sum(np.vdot(some, self.pencil.solve(some, 1e-8)))
        return total * (1 + 1e-7)

    def _bound(self, ritz: Ritz, parts: list[Array]) -> tuple[float, float] | None:
        if self._other_square is None:
            self._other_square = self._compliance(self._other)
        scaled = [rows * port.scales() for rows, port in zip(parts[:2], self.ports, strict=False)]
        ports = scaled[self._driving], scaled[1 - self._driving]
        return on_root(
            self.layout.comm, tail_bounds, self._damping, ritz, *ports, self._other_square, self.norm
        )

    def _estimate(self) -> tuple[float, float]:
        count, modes, norm = self._history[-1]
        earlier = [entry for entry in self._history if _LOOK_BACK * entry[0] <= count]
        if not earlier:
            return np.inf, np.inf
        _, before, then = earlier[-1]
        square = norm**2 + then**2 - 2 * on_root(self.layout.comm, modes.inner_product, before)
        distance = _SAFETY * float(np.sqrt(max(square, 1e-15 * norm**2)))
        return distance, min(_SAFETY * abs(norm - then) + distance**2 / (norm or 1.0), distance)

    def _grow(self, lanczos: Lanczos) -> None:
        wanted = (
            self.layout.n if self.layout.n <= DENSE_MODES else max(_GROWTH * lanczos.count, _FIRST_VECTORS)
        )
        while lanczos.count < wanted and not lanczos.exhausted:
            lanczos.step()
        new = self.parts_on(lanczos.vectors[:, len(self._parts[0]) :])
        self._parts = [np.vstack(pair) for pair in zip(self._parts, new, strict=True)]
        self._ritz = lanczos.ritz()
        self._turned = [self._ritz.turn.T @ rows for rows in self._parts]
        modes = self._modes(self._ritz, self._turned)
        self.norm = float(np.sqrt(max(on_root(self.layout.comm, modes.inner_product, modes), 0.0)))
        self._history = [*self._history[-5:], (lanczos.count, modes, self.norm)]

    def reach(self, distance: float, norm: float, for_system: bool) -> None:
        """Grow until `lack`, that of the lift, is within these relative accuracies, or the basis is too large."""
        lanczos = self._lanczos = self._lanczos or self._start()
        room = copies_that_fit(8.0 * self.layout.n / self.layout.comm.size, self.layout.comm) / 3
        most, enough = min(_MOST_FOR_A_SYSTEM if for_system else _MOST_VECTORS, room), np.inf
        rounding = self._rounding()
        aims = np.maximum([(1 - _COMPRESSION) * distance / self._amplification, norm], rounding)

        def excess(lack: tuple[float, float]) -> float:
            return float(np.max(np.divide(lack, aims * (self.norm or 1.0))))

        if not self._history:
            self._grow(lanczos)
        while True:
            last, lack, guarantee = _GROWTH * lanczos.count > most, self._estimate(), "estimated"
            enough = min(enough, lanczos.count if excess(lack) <= 1 else np.inf)
            if lanczos.exhausted:
                lack, guarantee = (0.0, 0.0), "proved"
            elif self._provable and (excess(lack) <= 100 or last):
                bound = self._bound(self._ritz, self._turned)
                self._provable, last = bound is not None, last or lanczos.count > _PROOF_WORTH * enough + 100
                if bound and (not last or excess(bound) <= max(excess(lack), 2)):
                    lack, guarantee = bound, "proved"
            stop_if_signalled(self.layout.comm)
            advance(
                "surrogate",
                1 / max(np.log(excess(lack) + 1), 1),
                f"{lanczos.count} vectors",
                self.layout.comm,
            )
            if excess(lack) <= 1 or last or lanczos.exhausted:
                if lanczos.skewness() > _SKEW:
                    raise Unsuited
                inverses, lifts = self._ritz.inverses, self.lifts(self._turned)
                dampers = self._damping.beta * (1 - self.pencil.shift * inverses)
                rounding = np.add(
                    rounding, self.lost_in_masses(inverses, dampers, self._damping.alpha, lifts)
                )
                self.lack = Lack(
                    lack[0] + self.norm * rounding[0], lack[1] + self.norm * rounding[1], guarantee
                )
                return
            self._grow(lanczos)

    @property
    def distance(self) -> float:
        """That of the periodic system, which with both ports periodic can exceed the lift's."""
        return self._amplification * self.lack.distance

    def small_system(self, accuracy: float) -> tuple[DenseSystem, Lack]:
        """After `reach`, for about this relative distance."""
        allowed = max(_COMPRESSION * accuracy * self.norm / self._amplification, self.lack.distance / 3)
        modes = self._history[-1][1]
        small, added = on_root(self.layout.comm, modes.realised, self.like, allowed)
        distance = self.distance + self._amplification * added
        return small, self.lack._replace(distance=distance)
