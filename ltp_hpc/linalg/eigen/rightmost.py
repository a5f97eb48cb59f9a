"""The rightmost eigenvalues of a sparse pencil.

Shift-and-invert finds the eigenvalues near a target, so alone it misses lightly damped ones far from the
origin. An ADI step damps every eigenvalue left of a vertical line and none right of it. So if ADI takes a
random vector to nothing, no eigenvalue is right of the line; and if it cannot, what is left shows where to look.
"""

from __future__ import annotations

import numpy as np
import scipy.linalg as la

from ltp_hpc.interrupts import stop_if_signalled
from ltp_hpc.linalg.adi.iteration import ADI
from ltp_hpc.linalg.adi.shifts import ShiftStrategy
from ltp_hpc.linalg.eigen.eps import dominant_subspace
from ltp_hpc.linalg.eigen.probe import Suspects, adaptive_shifts, check_steps
from ltp_hpc.linalg.layout import Array
from ltp_hpc.linalg.parallel import on_root
from ltp_hpc.linalg.solvers.ksp import ROUNDING
from ltp_hpc.linalg.solvers.pencil import RTOL, Pencil, SparsePencil
from ltp_hpc.linalg.solvers.rates import Rates
from ltp_hpc.progress import advance

_VANISHED = 1e-5  # of a vector with entries near 1: also about the chance of missing an eigenvalue


def sorted_rightmost(values: Array) -> Array:
    return values[np.lexsort((-values.imag, np.abs(values.imag), -values.real))]


def distances_to(values: Array, others: Array) -> Array:
    """From each value to the nearest of the others."""
    return np.array([np.abs(others - value).min() for value in values])


class _Search(Pencil):
    """The pencil (A - line·E, E), with the eigenvalues found so far deflated."""

    def __init__(self, pencil: SparsePencil, rates: Rates, seed: int = 10) -> None:
        self.pencil, self.rates, self.layout, self.line = pencil, rates, pencil.layout, 0.0
        self.reuse_gain, self.values = pencil.reuse_gain, np.zeros(0, complex)
        self.requests: list[tuple[complex, int]] = []
        self._right = self._left = np.zeros((self.layout.local, 0))  # bases of the subspace X, and of E X
        self._seed = seed

    def _without(self, basis: Array, block: Array) -> Array:
        return block - basis @ self.layout.inner(basis, block) if basis.shape[1] else block

    def apply_E(self, block: Array, transposed: bool = False) -> Array:
        if transposed:
            return self.pencil.apply_E(self._without(self._left, block), True)
        return self._without(self._left, self.pencil.apply_E(block))

    def apply_A(self, block: Array, transposed: bool = False) -> Array:
        block = self._without(self._left, block) if transposed else block
        product = self.pencil.apply_A(block, transposed) - self.line * self.pencil.apply_E(block, transposed)
        return product if transposed else self._without(self._left, product)

    def solve(self, shift: complex, rhs: Array, transposed: bool = False, rtol: float = RTOL) -> Array:
        stop_if_signalled(self.layout.comm)
        return self._without(self._right, self.pencil.solve(shift + self.line, rhs, rtol=rtol))

    def random(self) -> Array:
        self._seed += 1
        return self.layout.random(1, self._seed)

    def nearest(self, target: complex, count: int, tolerance: float = 1e-12) -> Array:
        """A basis for the eigenvalues nearest to `target`."""

        def inverse(block: Array) -> Array:
            # With a complex target, the real part serves both it and its conjugate (Parlett and Saad).
            return self.solve(target - self.line, self.apply_E(block), rtol=max(tolerance / 10, 1e-12)).real

        rough = tolerance > 1e-6
        start = self._without(self._right, self.random() + rough)  # the slowest mode is often of one sign
        basis = dominant_subspace(inverse, self.layout, count, start, tolerance, 4 if rough else None)[1]
        if self.rates.stiff is None and not self.layout.any(not self.pencil.dynamic_rows().all()):
            return basis
        # What is left of the start in stiff or algebraic rows would swamp a product with A. One more solve clears it.
        basis = inverse(basis)
        return basis / np.sqrt(self.layout.sum((basis**2).sum(axis=0)))

    def _projected(self, basis: Array) -> tuple[Array, Array]:
        masses = self.pencil.apply_E(basis)
        test = basis if self.pencil.symmetric else masses
        return self.layout.inner(test, self.pencil.apply_A(basis)), self.layout.inner(test, masses)

    def ritz_values(self, basis: Array) -> Array:
        return sorted_rightmost(on_root(self.layout.comm, la.eigvals, *self._projected(basis)))

    def add(self, target: complex, count: int) -> None:
        if len(self.values) >= self.layout.n:
            return
        self.requests.append((target, count))
        basis = self.nearest(target, min(count, self.layout.n - len(self.values)))
        self._right = self.layout.orthonormal(np.hstack([self._right, basis]), 1e-6)
        self._left = self.layout.orthonormal(self.pencil.apply_E(self._right))
        self.values = self.ritz_values(self._right)

    def rounding(self, count: int) -> Array:
        """About how far the rounding of the entries of A and E can move the first eigenvalues found."""
        layout, pencil = self.layout, self.pencil
        values, vectors = on_root(layout.comm, la.eig, *self._projected(self._right))
        moves = []
        for value in self.values[:count]:
            x = self._right @ vectors[:, [np.abs(values - value).argmin()]]
            mass = np.abs(layout.inner(x.conj(), Ex := pencil.apply_E(x))).item()
            mass = mass if pencil.symmetric else layout.norm(x) * layout.norm(Ex)
            moves.append(ROUNDING / 4 * layout.sum(pencil.sizes(value) @ np.abs(x[:, 0]) ** 2) / mass)
        return np.array(moves)

    def suspect(self, adi: ADI, most_steps: int) -> complex | None:
        """A point near an eigenvalue that is not left of the line, or None if there is no such eigenvalue."""
        for _ in range(2):  # the part to remove has grown by many decades
            adi.residual = self._without(self._left, adi.residual)
        adi.norms.append(self.layout.norm(adi.residual))
        adi.shifts = adaptive_shifts(self, self.rates, False, self.layout.norm)
        suspects = Suspects(self.rates.origin + 1e-4 * abs(self.line))
        while adi.norms[-1] >= _VANISHED:
            check_steps(
                adi, f"rule out eigenvalues right of {self.line:.6g}", most_steps, self.pencil.statistics
            )
            adi.step()
            done = np.log(adi.relative_residual + 1e-300) / np.log(_VANISHED / adi.norms[0])
            advance("spectrum", done, f"step {adi.steps}", self.layout.comm)
            if (ritz := suspects.among(adi.shifts)) is not None:
                return ritz + self.line + 1e-4 * abs(ritz) + self.rates.origin
        return None


def slowest_rate(pencil: SparsePencil, rates: Rates) -> float:
    """Roughly minus the eigenvalue of a symmetric pencil that is nearest to zero."""
    search = _Search(pencil, rates)
    slowest = -search.ritz_values(search.nearest(rates.origin, 1, 1e-2))[0].real
    pencil.release()
    return float(slowest)


def rightmost_eigenvalues(
    pencil: SparsePencil, count: int, most_steps: int = 300, negative: bool = False
) -> tuple[Array, Array]:
    """The `count` eigenvalues of largest real part, each as often as it is repeated, and their uncertainties.

    `negative` says that they are known to be real and negative.
    """
    search = _Search(pencil, rates := Rates.of(pencil))
    search.add(rates.origin, count)
    adi = ADI(search, search.random() * pencil.dynamic_rows(), ShiftStrategy(), floor=1e-7)
    while len(search.values) < pencil.layout.n:
        search.line = float(search.values[count - 1].real)
        if negative:
            # A Krylov space sees one copy of a repeated eigenvalue, so look again without those found.
            edge = search.line + 1e-9 * abs(search.line)
            known = np.count_nonzero(search.values.real > edge)
            search.add(rates.origin, 1)
            if np.count_nonzero(search.values.real > edge) == known:
                break
        elif (target := search.suspect(adi, most_steps)) is not None:
            search.add(target, 1)
        else:
            break
    values = search.values[:count]
    floor = search.rounding(count) + 1e-10 * np.abs(values)
    if negative:
        values = values.real + 0j
        if pencil.mass_rows is None:
            return values, floor
    # Far from normal, or with an ill-conditioned E, other starts and targets give other values.
    again = _Search(pencil, rates, seed=1000)
    for target, wanted in search.requests:
        again.add(target + 1e-5 * abs(target) + rates.origin, wanted)
    return values, 10 * distances_to(values, again.values) + floor
