"""The proof that a model's energy falls, and the bound on its responses that follows.

Let E be symmetric, with E ≥ M and S(t) = -(A + Aᵀ)/2 ≥ D at all times, for positive diagonal M and D. Then xᵀE x
falls at least at the rate 2 xᵀD x, so the response L x to E x(0) = W has at most the squared norm
‖L D⁻¹ Lᵀ‖ · trace(WᵀM⁻¹W) / 2. The same holds for the transposed model, and so with L and Wᵀ exchanged.

M and D come from the first of these that works: a positive vector v with N v > 0, for a comparison matrix N with no
positive entry off its diagonal, which a mesh supplies cell by cell; Cholesky factorisations on one rank, for
finite-element matrices from files; or the first again with weighted equations, for flows that gain energy on the way.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ltp_hpc.linalg.layout import Array, Layout, Matrix
from ltp_hpc.linalg.petsc import (
    Operator,
    Resource,
    SolveFailure,
    diagonal_of,
    diagonal_rows,
    off_diagonal,
    row_sizes,
    transposed_rows,
)
from ltp_hpc.linalg.solvers.definite import below_by_factors, below_by_solves, below_by_vector, dominance
from ltp_hpc.linalg.solvers.ksp import ROUNDING
from ltp_hpc.linalg.solvers.pencil import SparsePencil
from ltp_hpc.systems.sparse import Port, SparseSystem

_MOST_FACTORED_CORNERS = 36
_FINE_CORNERS = 256  # for a second try, where a coefficient comes near zero
_CORNER_ENTRIES = 10**7  # to hold at once
_POWER_STEPS = 8
_STIFF = 100.0  # a row takes the exchanged bound where that is this much smaller


@dataclass(frozen=True, eq=False)
class Dissipation:
    """This rank's entries of D and M, for the model with its equations multiplied by `left`."""

    layout: Layout
    damping: Array
    mass: Array
    left: Array | float = 1.0

    def weights(self, observing: Port, transposed: bool, spread: float = 1.0) -> Array:
        """The w with which ‖w ∘ W‖ bounds the lifted response to W. The exchanged bound counts `spread` times."""
        at_port, at_start = (self.left, 1.0) if transposed else (1.0, self.left)
        lift = _absolute_lift(observing)
        damped, massive = (self._norm(lift, at_port / np.sqrt(X)) for X in (self.damping, self.mass))
        return at_start * self._combined(damped[0], spread * massive[1])

    def state_weights(self, sizes: Array) -> Array:
        """The same for the whole state, in a norm that is at most that of the diagonal matrix of these `sizes`."""
        damped, massive = (
            self.layout.max((sizes / self.damping).max(initial=0.0)),
            self.layout.sum((sizes / self.mass).sum()),
        )
        return self.left * self._combined(np.sqrt(damped), np.sqrt(massive))

    def _combined(self, damped: float, massive: float) -> Array:
        """From the 2-norm of L D^(-1/2) and the Frobenius norm of L M^(-1/2)."""
        usual = damped / np.sqrt(2 * self.mass)
        # No shift need reach a penalty's modes, as they are gone before the port has seen much.
        exchanged = massive / np.sqrt(2 * self.damping)
        stiff = _STIFF * exchanged < usual
        halves = np.sqrt(2) if self.layout.any(stiff.any()) else 1.0
        return halves * np.where(stiff, exchanged, usual)

    def _norm(self, lift: Matrix, scales: Array) -> tuple[float, float]:
        """A bound on the 2-norm of diag(scales) lift, by Collatz and Wielandt, and its Frobenius norm."""
        layout, K = self.layout, sp.csc_matrix(lift.multiply(scales[:, None]))
        if not (size := layout.max(K.data.max(initial=0.0))):
            return 0.0, 0.0
        K /= size
        least = whole = layout.sum(K.data @ K.data)
        vector = np.ones(K.shape[1])
        for _ in range(_POWER_STEPS):
            image = layout.sum(K.T @ (K @ vector))
            least, vector = min(least, (image / vector).max()), image / image.max() + 1e-12
        return size * np.sqrt(least), size * np.sqrt(whole)


def _absolute_lift(port: Port) -> Matrix:
    return abs(sp.csc_matrix(port.parts)) @ sp.diags(port.scales())


def find_dissipation(
    system: SparseSystem, solver: str, observing: Port | None = None, pencil: SparsePencil | None = None
) -> Dissipation | None:
    """The proof, if one is found, made sharp for the `observing` port. `pencil`, of the mean of A, saves a set-up."""
    layout = system.layout
    if system.deflation or layout.any((diagonal_of(system.A.mean, layout) >= 0).any()):
        return None
    if (mass := _below_mass(system)) is None:
        return None
    load = mass / layout.sum(mass.sum())
    if observing is not None:
        lift = _absolute_lift(observing)
        density = lift @ layout.sum(lift.T @ np.ones(layout.local))
        load = load + density / (layout.sum(density.sum()) or 1.0)
    mean = system.A.mean if pencil and pencil.symmetric else _symmetric(system.A.mean, layout)
    symmetric = [mean, *(_symmetric(X, layout) for X in system.A.parts[1:])]
    simpler = mean if system.minorants is None else mean + system.minorants.excess
    for fewest in (0, _FINE_CORNERS) if _varies(symmetric, layout) else (0,):
        comparison = _comparison(system, [simpler, *symmetric[1:]], fewest)
        with Resource() as scope:
            if pencil is None or comparison is not pencil.rows:
                pencil = scope.own(SparsePencil(layout, comparison, solver=solver, grid=system.grid))
            if (damping := below_by_solves(pencil, load)) is not None:
                break
    if damping is None:
        damping = _below_corners(system, symmetric, mass)
    return _weighted(system, solver, mass) if damping is None else Dissipation(layout, damping, mass)


def _symmetric(rows: Matrix, layout: Layout) -> Matrix:
    return sp.csr_matrix((rows + transposed_rows(rows, layout)) / 2)


def has_symmetric_mass(system: SparseSystem) -> bool:
    """Whether E is symmetric, with a positive diagonal. Collective."""
    layout, E = system.layout, system.E
    if E is None or system.minorants is not None:
        return True
    unsymmetric = row_sizes(sp.csr_matrix(E - _symmetric(E, layout))) > 16 * ROUNDING * row_sizes(E)
    return not layout.any((unsymmetric | (diagonal_of(E, layout) <= 0)).any())


def _below_mass(system: SparseSystem) -> Array | None:
    layout, E = system.layout, system.E
    if E is None:
        return np.ones(layout.local)
    if system.minorants is not None:
        return diagonal_of(system.minorants.mass, layout)
    if not has_symmetric_mass(system):
        return None
    mass, diagonal = dominance(E, layout), diagonal_of(E, layout)
    return below_by_factors(E, diagonal, layout) if layout.any((mass <= diagonal / 10).any()) else mass


def _varies(symmetric: list[Matrix], layout: Layout) -> bool:
    return layout.any(any(X.count_nonzero() for X in symmetric[1:]))


def _comparison(system: SparseSystem, symmetric: list[Matrix], fewest_corners: int = 0) -> Matrix:
    """-N, with no positive entry of N off its diagonal and xᵀS(t) x ≥ |x|ᵀN |x| at all times.

    S is at least a sum of squared differences |x_i| - |x_j| and of squares x_i², and N has the least of each.
    """
    layout, mean = system.layout, symmetric[0]
    if not _varies(symmetric, layout):
        if not layout.any(np.count_nonzero(mean.data < 0) > layout.local):  # only the diagonal is negative
            return mean
        return sp.csr_matrix(
            abs(off_diagonal(mean, layout)) + diagonal_rows(diagonal_of(mean, layout), layout)
        )
    pattern = off_diagonal(sum(abs(X) for X in symmetric), layout).tocoo()
    entries = np.array([np.ravel(X[pattern.row, pattern.col]) if pattern.nnz else [] for X in symmetric])
    diagonals = np.array([diagonal_of(X, layout) for X in symmetric])
    by_row = sp.csr_matrix(
        (np.ones(pattern.nnz), (pattern.row, np.arange(pattern.nnz))), (layout.local, pattern.nnz)
    )
    edges, losses = np.full(pattern.nnz, np.inf), np.full(layout.local, np.inf)
    corners = system.A.basis.corners(fewest_corners)
    for weights in np.array_split(
        corners, min(len(corners) * pattern.nnz // _CORNER_ENTRIES + 1, len(corners))
    ):
        # An entry that changes sign passes through zero between the corners.
        sizes = weights @ entries
        edges = np.minimum(edges, (sizes * np.sign(entries[0])).min(axis=0).clip(0))
        losses = np.minimum(losses, (-(weights @ diagonals).T - by_row @ np.abs(sizes.T)).min(axis=1))
    couplings = sp.csr_matrix((edges, (pattern.row, pattern.col)), mean.shape)
    return sp.csr_matrix(couplings - diagonal_rows(losses + by_row @ edges, layout))


def _corner_matrices(system: SparseSystem, symmetric: list[Matrix]) -> Iterator[Matrix]:
    return system.A.basis.at_corners(symmetric) if _varies(symmetric, system.layout) else iter(symmetric[:1])


def _below_corners(system: SparseSystem, symmetric: list[Matrix], mass: Array) -> Array | None:
    damping = np.full(system.layout.local, np.inf)
    for count, corner in enumerate(_corner_matrices(system, symmetric)):
        below = below_by_factors(-corner, mass, system.layout) if count < _MOST_FACTORED_CORNERS else None
        if below is None:
            return None
        damping = np.minimum(damping, below)
    return damping


def _weighted(system: SparseSystem, solver: str, mass: Array) -> Dissipation | None:
    """Flows and reactions may gain energy and still lose a weighted one.

    If Â is A with the sizes of its entries off the diagonal, and Â v < 0 and Âᵀw < 0 for positive v and w, the
    weights are w / v. Two steps of inverse iteration give vectors for which rounding does not hide those signs.
    """
    layout = system.layout
    if system.E is not None and layout.any(off_diagonal(system.E, layout).count_nonzero()):
        return None
    majorant = _comparison(system, [system.A.mean])
    right = left = np.ones((layout.local, 1))
    try:
        with SparsePencil(layout, majorant, solver=solver, grid=system.grid) as pencil, pencil.tentatively():
            for _ in range(2):
                right = pencil.solve(0.0, mass[:, None] * right / layout.norm(right))
                left = pencil.solve(0.0, mass[:, None] * left / layout.norm(left), True)
                if layout.any(not ((right > 0) & (left > 0) & (np.maximum(right, left) < 1e100)).all()):
                    return None
    except SolveFailure:
        return None
    weights = (left / right)[:, 0]
    rows = [sp.csr_matrix(X.multiply(weights[:, None])) for X in system.A.parts]
    comparison = _comparison(system, [_symmetric(X, layout) for X in rows])
    with Operator(comparison, layout) as operator:
        damping = below_by_vector(
            -operator(right)[:, 0], right[:, 0], -diagonal_of(comparison, layout), layout
        )
    return None if damping is None else Dissipation(layout, damping, weights * mass, weights)
