"""The rightmost eigenvalues of a sparse pencil, and its stability.

Shift-and-invert finds the eigenvalues near a target, so alone it misses lightly damped ones far from the
origin. An ADI step damps every eigenvalue left of a vertical line and none right of it. So if ADI takes a
random vector to nothing, no eigenvalue is right of the line; and if it cannot, what is left shows where to look.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.linalg as la

from ltp_hpc.errors import NumericalError, UnstableError
from ltp_hpc.interrupts import stop_if_signalled
from ltp_hpc.linalg.adi import ADI
from ltp_hpc.linalg.eps import dominant_subspace
from ltp_hpc.linalg.layout import Array
from ltp_hpc.linalg.parallel import on_root
from ltp_hpc.linalg.pencil import RTOL, SparsePencil
from ltp_hpc.linalg.petsc import diagonal_of, row_sizes
from ltp_hpc.linalg.schur import AXIS_MARGIN
from ltp_hpc.linalg.shifts import ProjectionShifts, SpectrumShifts
from ltp_hpc.progress import advance

DENSE_FALLBACK_LIMIT = 4000  # states
_PROBE_RESIDUAL = 1e-5  # of a vector with entries near 1: also about the chance of missing an eigenvalue
_ORIGIN_OFFSET = (
    1e-11  # times the spectral radius, so that a zero eigenvalue leaves the shifted matrix regular
)


class SlowConvergence(NumericalError):
    """ADI ran out of steps, as it does on many lightly damped modes. A dense method may serve instead."""


def step_limit(n: int) -> int:
    """ADI steps to allow. A model that can be made dense gives up when that has become the cheaper way."""
    return max(300, n // 6) if n <= DENSE_FALLBACK_LIMIT else 5000


def sorted_rightmost(values: Array) -> Array:
    return values[np.lexsort((-values.imag, np.abs(values.imag), -values.real))]


def _gershgorin(pencil: SparsePencil) -> tuple[float, bool]:
    """About the spectral radius, and whether the discs prove the eigenvalues real and not positive."""
    layout, A, E = pencil.layout, pencil.rows, pencil.mass_rows
    sizes = row_sizes(A)
    unproved = (sizes > -2 * (1 + 1e-13) * diagonal_of(A, layout)).any()
    if E is not None:
        masses, diagonal = row_sizes(E), diagonal_of(E, layout)
        unproved |= (masses > 2 * (1 + 1e-13) * diagonal).any()
        sizes = sizes * masses / diagonal**2 if pencil.symmetric else sizes / masses
    return float(layout.max(sizes.max(initial=0.0))) or 1.0, pencil.symmetric and not layout.any(unproved)


def spectral_radius(pencil: SparsePencil) -> float:
    return _gershgorin(pencil)[0]


class _Search:
    """The pencil (A - line·E, E), with the eigenvalues found so far deflated."""

    def __init__(self, pencil: SparsePencil) -> None:
        self.pencil, self.layout, self.line = pencil, pencil.layout, 0.0
        self.radius, self.negative = _gershgorin(pencil)
        self.values = np.zeros(0, complex)
        self._right = self._left = np.zeros((self.layout.local, 0))  # bases of the subspace X, and of E X
        self._seed = 10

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

    def nearest(self, target: complex, count: int, tolerance: float = 1e-12) -> tuple[Array, Array]:
        """The eigenvalues of the shifted inverse, and the subspace of the eigenvalues nearest to `target`."""

        def inverse(block: Array) -> Array:
            # With a complex target, the real part serves both it and its conjugate (Parlett and Saad).
            return self.solve(target - self.line, self.apply_E(block), rtol=max(tolerance / 10, 1e-12)).real

        rough = tolerance > 1e-6
        start = self._without(self._right, self.random() + rough)  # the slowest mode is often of one sign
        return dominant_subspace(inverse, self.layout, count, start, tolerance, 4 if rough else None)

    def ritz_values(self, basis: Array) -> Array:
        masses = self.pencil.apply_E(basis)
        test = basis if self.pencil.symmetric else masses
        A, E = self.layout.inner(test, self.pencil.apply_A(basis)), self.layout.inner(test, masses)
        values = on_root(self.layout.comm, la.eigvals, A, E)
        if self.negative:
            return sorted_rightmost(values.real + 0j)
        return sorted_rightmost(values)

    def add(self, target: complex, count: int) -> None:
        _, basis = self.nearest(target, min(count, self.layout.n - len(self.values)))
        self._right = self.layout.orthonormal(np.hstack([self._right, basis]), 1e-6)
        self._left = self.layout.orthonormal(self.pencil.apply_E(self._right))
        self.values = self.ritz_values(self._right)


class _Probe:
    """ADI on a random vector, which goes on as the search deflates eigenvalues and moves its line right."""

    def __init__(self, search: _Search) -> None:
        self.search, self.slowest = search, complex(np.inf)
        self.adi = ADI(search, search.random(), ProjectionShifts(search, False, 0.0), floor=1e-7)

    @property
    def finished(self) -> bool:
        return self.adi.norms[-1] < _PROBE_RESIDUAL

    def try_interval(self, shifts: SpectrumShifts) -> None:
        """A symmetric pencil is most likely settled by the shifts that the main run will use anyway."""
        self.adi.shifts = shifts
        while not self.finished and shifts.weights.max() * self.adi.norms[0] > 1e-2 * _PROBE_RESIDUAL:
            if self.adi.relative_residual > 1e3:
                return
            self.adi.step()

    def suspect(self) -> complex | None:
        """A point near an eigenvalue that is not left of the line, or None if there is no such eigenvalue."""
        search, adi = self.search, self.adi
        adi.residual = search._without(search._left, adi.residual)
        adi.norms.append(search.layout.norm(adi.residual))
        adi.shifts = shifts = ProjectionShifts(search, False, search.pencil.reuse_gain)
        last = complex(np.inf)
        while not self.finished:
            if adi.steps > step_limit(search.layout.n):
                raise SlowConvergence(
                    f"{adi.steps} ADI steps could not rule out eigenvalues right of {search.line:.6g}: "
                    "the model has very many lightly damped modes, or E is singular"
                )
            self.slowest = min(self.slowest, adi.step().shift, key=lambda shift: shift.real)
            done = np.log(adi.relative_residual + 1e-300) / np.log(_PROBE_RESIDUAL / adi.norms[0])
            advance("spectrum", done, f"step {adi.steps}", search.layout.comm)
            outside = shifts.ritz.real > -1e-9 * np.abs(shifts.ritz) - 1e3 * AXIS_MARGIN * search.radius
            if outside.any():
                ritz = shifts.ritz[outside][shifts.ritz_weights[outside].argmax()]
                ritz = complex(ritz.real, abs(ritz.imag))
                if abs(ritz - last) < 1e-3 * abs(ritz) + _ORIGIN_OFFSET * search.radius:
                    return ritz + search.line + 1e-4 * abs(ritz) + _ORIGIN_OFFSET * search.radius
                last = ritz
        return None


def rightmost_eigenvalues(pencil: SparsePencil, count: int) -> Array:
    """The `count` eigenvalues of largest real part, each as often as it is repeated."""
    search = _Search(pencil)
    origin = _ORIGIN_OFFSET * search.radius
    search.add(origin, count)
    probe = _Probe(search)
    while len(search.values) < pencil.layout.n:
        search.line = float(search.values[count - 1].real)
        if search.negative:
            # A Krylov space sees one copy of a repeated eigenvalue, so look again without those found.
            edge = search.line + 1e-9 * abs(search.line)
            known = np.count_nonzero(search.values.real > edge)
            search.add(origin, 1)
            if np.count_nonzero(search.values.real > edge) == known:
                break
        elif (target := probe.suspect()) is not None:
            search.add(target, 1)
        else:
            break
    return search.values[:count]


@dataclass(frozen=True)
class Stability:
    """What proving stability has shown. `slowest` is a shift that cancels the slowest mode seen.

    If `radius` is not zero, the eigenvalues are real, and lie about between -radius and -slowest.
    """

    slowest: complex
    radius: float = 0.0


def check_stability(pencil: SparsePencil) -> Stability:
    """Raise `UnstableError`, with an eigenvalue that is to blame, unless the pencil is stable."""
    search = _Search(pencil)
    origin, margin = _ORIGIN_OFFSET * search.radius, AXIS_MARGIN * search.radius

    def refuse(values: Array) -> None:
        if values[0].real >= -margin:
            raise UnstableError(values[0] if values[0].real > margin else 1j * values[0].imag)

    slowest = 0.0
    if pencil.symmetric:
        for tolerance in (1e-2, 1e-10):
            inverses, basis = search.nearest(origin, 1, tolerance)
            slowest = -search.ritz_values(basis)[0].real
            if slowest > margin and abs(inverses[0] * (origin + slowest) - 1) < 0.1:
                break
        refuse(np.array([-slowest + 0j]))
        pencil.release()
        if search.negative:
            return Stability(slowest, search.radius)
    probe = _Probe(search)
    if pencil.symmetric:
        shifts = SpectrumShifts.on_interval(slowest, search.radius, pencil.reuse_gain)
        pencil.expect(shifts.poles)
        probe.try_interval(shifts)
        if probe.finished:
            return Stability(slowest, search.radius)
    while len(search.values) < pencil.layout.n and (target := probe.suspect()) is not None:
        search.add(target, 1)
        refuse(search.values)
    near_axis = [-value.conjugate() for value in search.values[search.values.imag >= 0][:1]]
    return Stability(min([probe.slowest, *near_axis], key=lambda shift: shift.real))
