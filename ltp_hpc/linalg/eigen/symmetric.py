"""The lowest modes of a stiffness and a mass matrix, K φ = λ M φ, and the solves that they need.

All goes through F = K + σ M, which is positive definite. A mode has φᵀF φ = 1, and the eigenvalue θ = 1 / (λ + σ)
of F⁻¹M. So a rigid-body mode, λ = 0, and a motion with no mass, θ = 0, are like any other.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from ltp_hpc.errors import NumericalError, UndecidedError
from ltp_hpc.interrupts import stop_if_signalled
from ltp_hpc.linalg.eigen.eps import dominant_subspace
from ltp_hpc.linalg.layout import Array, Layout, Matrix, extended, rounded
from ltp_hpc.linalg.parallel import on_root
from ltp_hpc.linalg.petsc import Operator, Resource, SolveFailure, diagonal_of, diagonal_rows, transposed_rows
from ltp_hpc.linalg.solvers.inertia import negative_eigenvalues
from ltp_hpc.linalg.solvers.ksp import SolverStatistics
from ltp_hpc.linalg.solvers.pencil import SparsePencil
from ltp_hpc.progress import advance

_EPSILON = np.finfo(float).eps
DENSE_MODES = 400  # unknowns, up to which all modes are found at once
_FIRST_MODES = 10
EXACT = 1e-12  # the relative error of a solve that is not worth a correction
_MOST_CORRECTIONS, _MOST_SHIFTS = 8, 12
_DEPENDENT = 1e-13  # of a Gram matrix


class NotDefinite(NumericalError):
    """No K + σ M is positive definite, or M is not semidefinite."""


class Modes(NamedTuple):
    """This rank's rows of `vectors`, with their θ, the largest first."""

    vectors: Array
    inverses: Array


class SymmetricPencil(Resource):
    """K and M are symmetric to rounding error. Every call is collective.

    `modes` are the lowest found so far. The first `negative` have λ < 0, and the next `rigid` have λ = 0 to within
    `noise`. It is proved that all others have λ > `floor`.
    """

    def __init__(
        self, K: Matrix, M: Matrix, layout: Layout, solver: str, statistics: SolverStatistics
    ) -> None:
        super().__init__()
        self.layout, self._statistics, self._solver = (
            layout,
            statistics,
            "direct" if solver == "auto" else solver,
        )
        self._rows, self._factor = (
            [sp.csr_matrix((X + transposed_rows(X, layout)) / 2) for X in (K, M)],
            self.own(Resource()),
        )
        self.K, self.M = self.own(Operator(K, layout)), self.own(Operator(M, layout))
        masses, springs = diagonal_of(M, layout), np.abs(diagonal_of(K, layout))
        self.count = int(layout.sum(np.count_nonzero(masses)))  # of modes
        self._scales = np.sqrt(np.where(masses, masses, layout.max(masses.max(initial=0.0))))[:, None]
        held = (masses > 0) & (springs > 0)
        logarithms, rows = layout.sum([np.log(springs[held] / masses[held]).sum(), np.count_nonzero(held)])
        try:
            if (
                self.negatives(self._rows[1] + diagonal_rows(np.where(masses, 1e-10 * masses, 1.0), layout))
                != 0
            ):
                raise NotDefinite("M is not positive semidefinite")
            self._settle(64 * _EPSILON * np.exp(logarithms / max(rows, 1)))
        except BaseException as error:
            self.__exit__(None, error, None)
            raise

    def negatives(self, rows: Matrix) -> int | None:
        """The number of negative eigenvalues of a symmetric matrix; None if it is singular."""
        self._statistics.setups += 1
        try:
            return negative_eigenvalues(sp.csr_matrix(rows), self.layout)
        except SolveFailure:
            return None

    def _below(self, eigenvalue: float) -> int | None:
        """How many λ are less than this."""
        return self.negatives(self._rows[0] - eigenvalue * self._rows[1])

    def _settle(self, shift: float) -> None:
        """Find a shift, from one that is next to zero, and classify the lowest modes."""
        for _ in range(_MOST_SHIFTS):
            try:
                self._start(shift)
            except (SolveFailure, la.LinAlgError):
                shift *= 1e3
                continue
            others = self.negative + self.rigid
            wanted = 2 * self.floor - 2 * min(self.eigenvalues[0], 0.0)
            if others and not wanted / 30 < shift < 30 * wanted:  # or the solves lose digits to those modes
                shift = wanted
                continue
            if self._below(self.floor) == others:
                return
            while self._below(-shift) != 0 and shift < 1e30 * self.floor:
                shift *= 100
            shift *= 2
        raise NotDefinite("K + σ M is not positive definite")

    def _start(self, shift: float) -> None:
        self._factor.destroy()
        self.shift, matrix = shift, sp.csr_matrix(-self._rows[0] - shift * self._rows[1])
        self._pencil = self._factor.own(
            SparsePencil(self.layout, matrix, solver=self._solver, statistics=self._statistics)
        )
        self.modes, self.error = Modes(np.zeros((self.layout.local, 0)), np.zeros(0)), 1.0
        with self._pencil.tentatively():
            self._pencil.prepare(0.0)
        self.error, self.refined_error = self._measure_solves()
        while True:
            self.extend(len(self.modes.inverses) + _FIRST_MODES)
            values, vectors = self.eigenvalues, np.abs(self.modes.vectors[:, : len(self.eigenvalues)])
            with Operator(abs(self._rows[0]), self.layout) as sizes:
                spread = self.layout.sum(np.einsum("ij,ij->j", vectors, sizes(vectors)))
            noises = 4 * _EPSILON * spread * (values + shift) + 100 * _EPSILON * shift
            self.negative, self.rigid = int((values < -noises).sum()), int((np.abs(values) <= noises).sum())
            if (others := self.negative + self.rigid) < len(values) or len(values) >= self.count:
                break
        self.noise = float(noises[self.negative : others].max(initial=0.0))
        self.floor = float(values[others] / 2 if others < len(values) else shift)
        if self.noise > self.floor / 30:
            raise UndecidedError("the rounding of K's entries is as large as its lowest eigenvalues")

    @property
    def eigenvalues(self) -> Array:
        """λ, of the modes that have mass."""
        return 1 / self.modes.inverses[self.modes.inverses > 0][: self.count] - self.shift

    def shifted(self, block: Array, exactly: bool = False) -> Array:
        """F block. On a smooth motion K cancels, which extended precision mends."""
        block = extended(block) if exactly else block
        return self.K(block) + self.shift * self.M(block)

    def _correction(self, loads: Array, solution: Array) -> tuple[Array, float]:
        correction = self._pencil.solve(0.0, rounded(loads - self.shifted(solution, True)))
        sizes = (self.layout.squares(X, self._scales[:, 0]) for X in (correction, solution))
        return correction, float(np.sqrt(np.max(next(sizes) / (next(sizes) + 1e-300))))

    def _measure_solves(self) -> tuple[float, float]:
        """The relative error of a smooth solution, as it comes and once it is corrected."""
        loads = self.M(self._pencil.solve(0.0, self.M(1 + self.layout.random(2))))
        solution, errors = self._pencil.solve(0.0, loads), list[float]()
        while len(errors) < 2 or EXACT < errors[-1] < errors[-2] / 4:
            correction, error = self._correction(loads, solution)
            solution, errors = solution + correction, [*errors, error]
        return errors[0], max(errors[-1], _EPSILON)

    def solve(self, loads: Array, accuracy: float = EXACT) -> Array:
        """F⁻¹ loads, corrected until it has about this relative accuracy."""
        stop_if_signalled(self.layout.comm)
        solution, error = self._pencil.solve(0.0, loads), self.error
        for _ in range(_MOST_CORRECTIONS):
            if error <= max(accuracy, self.refined_error):
                break
            solution, error = solution + self._correction(loads, solution)[0], 3 * error * self.error
        return solution

    def ritz(self, block: Array) -> Modes:
        """The best modes in the span of a block. The second pass has graded matrices, and so keeps all digits."""
        for exactly in (False, self.error > EXACT):
            products = rounded(self.shifted(block, exactly)), self.M(block)
            inverses, turn = on_root(
                self.layout.comm, _small_modes, *(self.layout.inner(block, X) for X in products)
            )
            block = block @ turn
        return Modes(np.asfortranarray(block), inverses)

    def without_modes(self, block: Array) -> Array:
        """Less its part in the modes that are known."""
        vectors, inverses = self.modes
        return block - vectors @ (self.layout.inner(vectors, self.M(block)) / inverses[:, None])

    def extend(self, count: int) -> None:
        """Find at least so many modes. A copy of a repeated one that is missed comes first in the next call."""
        layout, known = self.layout, len(self.modes.inverses)
        if (count := min(count, self.count)) <= known:
            return
        if layout.n <= max(DENSE_MODES, 2 * count):
            self.modes = self.ritz(
                on_root(layout.comm, self._all_modes, *map(layout.gather, self._rows))[layout.rows]
            )
            return

        def inverse(block: Array) -> Array:
            loads = self.M(self.without_modes(block / self._scales))
            return self._scales * self.without_modes(self.solve(loads, 1e-8))

        advance("modes", 0.0, f"{count} of them", layout.comm)
        found = dominant_subspace(
            inverse, layout, count - known, inverse(layout.random(1, seed=known)), 1e-9
        )[1]
        # One more solve clears what the start has left in stiff or massless rows.
        self.modes = self.ritz(np.hstack([self.modes.vectors, inverse(found) / self._scales]))

    def _all_modes(self, K: Matrix, M: Matrix) -> Array:
        return la.eigh(M.toarray(), (K + self.shift * M).toarray())[1]


def _small_modes(F: Array, M: Array) -> tuple[Array, Array]:
    if (F.diagonal() < 0).any():
        raise la.LinAlgError("K + σ M is not positive definite")
    scales = np.where(F.diagonal(), F.diagonal(), np.inf) ** -0.5
    values, vectors = la.eigh(scales[:, None] * (F + F.T) / 2 * scales)
    kept = values > _DEPENDENT * values[-1]
    # Where nothing is left out, the inverse root keeps each vector near itself, and so M graded.
    basis = (
        scales[:, None]
        * (vectors[:, kept] / np.sqrt(values[kept]))
        @ (vectors.T if kept.all() else np.eye(kept.sum()))
    )
    inverses, turn = la.eigh(basis.T @ ((M + M.T) / 2) @ basis)
    return inverses[::-1].clip(0), basis @ turn[:, ::-1]
