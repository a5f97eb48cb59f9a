"""The period map of E x' = (A(t) - σE) x, matrix-free, by Radau IIA steps: ninth order and L-stable."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.polynomial import legendre

from ltp_hpc.analysis.simulation.dynamics import SparseDynamics, StageSolver
from ltp_hpc.interrupts import stop_if_signalled
from ltp_hpc.linalg.layout import Array
from ltp_hpc.linalg.memory import copies_that_fit
from ltp_hpc.linalg.parallel import on_root
from ltp_hpc.linalg.petsc import Resource
from ltp_hpc.linalg.schur import narrowed
from ltp_hpc.progress import advance

STAGES = 5
_MEMORY, _MEMORY_PER_COLUMN = 110, 20  # vectors
_MEMORY_SHARE, _FADING = 0.2, 0.8
_LEAD_IN, _LOOSEST_SOLVE = 0.7, 1e-3
_TIGHTEST_SOLVE = 1e-13


def radau_tableau(stages: int) -> tuple[Array, Array]:
    """The nodes c, and the W that takes the changes X_j - x of a collocation polynomial to its slopes."""
    roots = np.sort(legendre.legroots([0] * (stages - 1) + [-1, 1]).real)
    points = np.append(0.0, (roots + 1) / 2)
    gaps = points[:, None] - points + np.eye(stages + 1)
    products = gaps.prod(axis=1)
    slopes = products[:, None] / products / gaps
    slopes -= np.diag(slopes.sum(axis=1))
    return points[1:], slopes[1:, 1:]


class Guesses:
    """Galerkin solutions of the stage equations, in the span of recent solutions.

    Floquet modes stay close to a small subspace, so GMRES is soon left with little more to do than confirm.
    """

    def __init__(self, dynamics: SparseDynamics, columns: int) -> None:
        self._dynamics, self._layout = dynamics, dynamics.layout
        room = _MEMORY_SHARE * copies_that_fit(8.0 * max(self._layout.local, 1), self._layout.comm)
        # The dense solve must stay cheaper than the iterations that it saves.
        worthwhile = min(_MEMORY + _MEMORY_PER_COLUMN * min(columns, 8), 3 * np.sqrt(self._layout.n))
        self._capacity = int(max(min(worthwhile, room), 4 * STAGES))
        self._store = np.empty((self._layout.local, self._capacity), order="F")
        self._projections = np.zeros((1 + len(dynamics.terms), 0, 0))  # of E, and of each term of A
        self._history = np.zeros((0, 0))  # the coordinates of past solutions, the older ones faded

    @property
    def _basis(self) -> Array:
        return self._store[:, : len(self._history)]

    def predict(self, coupling: Array, times: Array, load: Array, masses: Array) -> list[Array | None]:
        """For each column of `masses`, the stages whose right-hand sides are `load` times it."""
        if not len(self._history):
            return [None] * masses.shape[1]
        projected = self._layout.sum(np.kron(load, masses.T @ self._basis))
        found = on_root(self._layout.comm, self._solve, coupling, self._dynamics.weights(times), projected)
        if found is None:
            return [None] * masses.shape[1]
        return np.hsplit((found.reshape(-1, len(self._history)) @ self._basis.T).T, len(found))

    def _solve(self, coupling: Array, weights: Array, rhs: Array) -> Array | None:
        size = len(self._history)
        matrix = np.kron(coupling, self._projections[0])
        for i, A in enumerate(np.tensordot(weights.T, self._projections[1:], axes=1)):
            matrix[i * size : (i + 1) * size, i * size : (i + 1) * size] -= A
        try:
            found = np.ascontiguousarray(np.linalg.solve(matrix, rhs.T).T)  # or `@` cannot use BLAS
        except np.linalg.LinAlgError:
            return None
        return found if np.abs(found).max() < 1e3 else None  # the steps start from unit vectors

    def learn(self, stages: Array, accuracy: float) -> None:
        layout = self._layout
        if len(self._history) + STAGES > self._capacity:
            kept = on_root(layout.comm, np.linalg.svd, self._history, full_matrices=False)[0]
            kept = kept[:, : self._capacity * 3 // 4]
            self._store[:, : kept.shape[1]] = self._basis @ kept
            self._projections, self._history = kept.T @ self._projections @ kept, kept.T @ self._history
        coordinates = layout.inner(stages, self._basis).T
        rest = stages - (coordinates.T @ self._basis.T).T
        values, right = layout.singular(rest)
        keep = values > max(accuracy, 1e-14) * layout.norm(stages) * np.sqrt(STAGES / stages.shape[1])
        keep[self._capacity - len(self._history) :] = False
        if keep.any():
            new = rest @ (right[:, keep] / values[keep])
            new = layout.orthonormal(new - (layout.inner(new, self._basis) @ self._basis.T).T, 0.1)
            coordinates = np.vstack([coordinates, layout.inner(new, stages)])
            self._extend(new)
        self._history = narrowed(np.hstack([_FADING * self._history, coordinates]))

    def _extend(self, new: Array) -> None:
        old, added = len(self._history), new.shape[1]
        self._store[:, old : old + added] = new
        self._history = np.pad(self._history, ((0, added), (0, 0)))
        self._projections = np.pad(self._projections, ((0, 0), (0, added), (0, added)))
        operators = (self._dynamics.apply_E, *self._dynamics.terms)
        images = np.vstack([apply(new, side).T for side in (False, True) for apply in operators])
        columns, rows = self._layout.sum(images @ self._basis).reshape(2, len(operators), added, old + added)
        self._projections[:, :, old:], self._projections[:, old:] = columns.transpose(0, 2, 1), rows


class PeriodMap(Resource):
    """So many equal steps over a period, with the exponents lowered by `shift`, each solved to `rtol`."""

    def __init__(
        self, dynamics: SparseDynamics, guesses: Guesses, steps: int, shift: float, rtol: float
    ) -> None:
        super().__init__()
        assert dynamics.system.period is not None
        self.layout, self.steps = dynamics.layout, steps
        self.shift, self.period = shift, dynamics.system.period
        self._dynamics, self._guesses, self.rtol = dynamics, guesses, max(rtol, _TIGHTEST_SOLVE)
        self._nodes, slopes = radau_tableau(STAGES)
        rate = steps / self.period
        self._load, self._coupling = rate * slopes.sum(axis=1), rate * slopes + shift * np.eye(STAGES)
        # A shift far to the left would make the preconditioner's matrices indefinite.
        self._solver = self.own(StageSolver(dynamics, self._coupling, max(-shift - 2 * rate, 0.0)))

    def tighten(self) -> bool:
        """Solve more accurately from now on, if rounding leaves room to."""
        before, self.rtol = self.rtol, max(self.rtol / 100, _TIGHTEST_SOLVE)
        return self.rtol < before

    def sweep(self, basis: Array) -> tuple[Array, Array]:
        """An orthonormal basis a period later, and the triangular factors that each step took out of it."""
        return self._steps(basis, np.full(self.steps, self.rtol))

    def orbit(self, basis: Array) -> tuple[list[Array], Array]:
        """The same with the basis at the start of each step, and at the end."""
        bases = [basis]
        return bases, self._steps(basis, np.full(self.steps, self.rtol), bases.append)[1]

    def lead_in(self, basis: Array) -> Array:
        """A better start than a random one, from the end of a period. What loose solves spoil early on dies out too."""
        loosest = max(_LOOSEST_SOLVE, self.rtol)
        return self._steps(basis, np.geomspace(loosest, self.rtol, int(_LEAD_IN * self.steps)))[0]

    def _steps(
        self, basis: Array, tolerances: Array, watch: Callable[[Array], object] = len
    ) -> tuple[Array, Array]:
        """The last steps of a period, one for each tolerance."""
        triangles = []
        for k, rtol in enumerate(tolerances, self.steps - len(tolerances)):
            stop_if_signalled(self.layout.comm)
            self._dynamics.statistics.check_patience()
            basis = self._step((k + self._nodes) * self.period / self.steps, basis, rtol)
            triangles.append(self.layout.triangle(basis))
            watch(basis := basis @ np.linalg.inv(triangles[-1]))
            advance(
                "Floquet exponents", k / self.steps, f"of a period in {self.steps} steps", self.layout.comm
            )
        return basis, np.array(triangles)

    def _step(self, times: Array, basis: Array, rtol: float) -> Array:
        masses = self._dynamics.apply_E(basis)
        result, news = np.empty(basis.shape, order="F"), []
        # Guesses cost more than they save once A within the step preconditions.
        quick = self._solver.follow(times[STAGES // 2])
        guesses = (
            [None] * basis.shape[1]
            if quick
            else self._guesses.predict(self._coupling, times, self._load, masses)
        )
        for j, guess in enumerate(guesses):
            stages = self._solver.solve(times, np.outer(self._load, masses[:, j]).T, guess, rtol)
            if guess is None or self.layout.any((stages != guess).any()):
                news.append(stages.T)
            result[:, j] = stages[:, -1]
        if news and not quick:
            self._guesses.learn(np.vstack(news).T, rtol / 10)
        return result
