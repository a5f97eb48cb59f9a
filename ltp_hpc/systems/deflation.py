"""Some modes of a distributed system moved to a rate of decay, with no change to its sparse matrices."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ltp_hpc.linalg.layout import Array, Layout, rounded
from ltp_hpc.linalg.petsc import Operator
from ltp_hpc.linalg.solvers.harmonic import HarmonicPencil
from ltp_hpc.linalg.solvers.hill import resized
from ltp_hpc.linalg.solvers.pencil import RTOL, SparsePencil
from ltp_hpc.linalg.solvers.rates import Rates
from ltp_hpc.systems.periodic import PeriodicMatrix, product

_CORRECTIONS = 8  # of a solve that had to step aside from a moved eigenvalue


@dataclass(frozen=True, eq=False)
class Deflation:
    """This rank's rows of V(t) and W(t), with A V - E V' = E V Λ and Wᵀ E V = I, and those of E V and Eᵀ W.

    It stands for the state matrix A - E V (Λ + `rate`) Wᵀ E. Λ is `kept`. `rigid` says that the modes are a
    structure's rigid-body motions and that no output sees them, so that its own route may leave them where they are.
    """

    V: PeriodicMatrix
    W: PeriodicMatrix
    EV: PeriodicMatrix
    EtW: PeriodicMatrix
    kept: Array
    rate: float
    rigid: bool = False
    doubt: float = 0.0  # about the relative error of V and W, where that is more than rounding

    @classmethod
    def of(
        cls, V: PeriodicMatrix, W: PeriodicMatrix, kept: Array, rate: float, E: Any, layout: Layout
    ) -> Deflation:
        """Collective."""
        if E is None:
            return cls(V, W, V, W, kept, rate)
        with Operator(E, layout) as mass:
            return cls(V, W, _changed(V, mass), _changed(W, lambda X: mass(X, True)), kept, rate)

    def mapped(self, *moves: Callable[[Array], Array]) -> Deflation:
        """With one move applied to the rows of all four, or one to each."""
        names = "V", "W", "EV", "EtW"
        pairs = zip(names, moves * (4 // len(moves)), strict=True)
        changed: dict[str, Any] = {name: _changed(getattr(self, name), move) for name, move in pairs}
        return replace(self, **changed)

    def scaled(self, left: Array, right: Array) -> Deflation:
        factors = 1 / right, 1 / left, left, right
        return self.mapped(*(np.asarray(factor)[:, None].__mul__ for factor in factors))

    @property
    def move(self) -> Array:
        return self.kept + self.rate * np.eye(len(self.kept))

    def change(self) -> PeriodicMatrix:
        """What it adds to A. It is dense, and needs all rows on this rank."""
        return -product(self.EV @ self.move, self.EtW.T)

    def rounding(self) -> Array:
        """About the error of each entry of that, which a mode that decays very slowly feels."""
        into, out_of = (np.abs(X.two_sided()).sum(axis=0) for X in (self.EV, self.EtW))
        return np.finfo(float).eps * into @ np.abs(self.move) @ out_of.T

    def sides(self, transposed: bool) -> tuple[PeriodicMatrix, PeriodicMatrix]:
        """X and Y, such that X Yᵀ takes a load to its part in these modes."""
        return (self.EtW, self.V) if transposed else (self.EV, self.W)


def _changed(X: PeriodicMatrix, move: Callable[[Array], Array]) -> Any:
    lift = move(X.lift())
    return None if lift is None else PeriodicMatrix.from_lift(lift, X.shape[1], X.period)


def periodic_inner(left: PeriodicMatrix, right: PeriodicMatrix, layout: Layout) -> PeriodicMatrix:
    """left(t)ᵀ right(t), from this rank's rows of both."""
    return PeriodicMatrix(layout.sum(product(left.T, right).coefficients), left.period or right.period)


class DeflatedPencil(SparsePencil):
    """For a constant A. Solves are those of the pencil as it was, on loads that leave the moved modes alone."""

    def deflate(self, deflation: Deflation) -> DeflatedPencil:
        self._rate, self._move = deflation.rate, deflation.move
        self._sides = [[X.mean for X in deflation.sides(transposed)] for transposed in (False, True)]
        self._poles, self._clearance = np.linalg.eigvals(deflation.kept), Rates.of(self).origin
        return self

    def _change(self, block: Array, transposed: bool) -> Array:
        into, out_of = self._sides[transposed][0], self._sides[not transposed][0]
        return into @ ((self._move.T if transposed else self._move) @ self.layout.inner(out_of, block))

    def apply_A(self, block: Array, transposed: bool = False) -> Array:
        return super().apply_A(block, transposed) - self._change(block, transposed)

    def defect(self, shift: complex, rhs: Array, solution: Array, transposed: bool = False) -> Array:
        return super().defect(shift, rhs, solution, transposed) - self._change(solution, transposed)

    def _split_solve(self, shift: complex, rhs: Array, transposed: bool, rtol: float) -> Array:
        (loads, tests), (masses, vectors) = self._sides[transposed], self._sides[not transposed]
        own = self.layout.inner(tests, rhs)
        rest = SparsePencil.solve(self, shift, rhs - loads @ own, transposed, rtol)
        return np.asfortranarray(
            rest + vectors @ (own / (shift + self._rate) - self.layout.inner(masses, rest))
        )

    def solve(self, shift: complex, rhs: Array, transposed: bool = False, rtol: float = RTOL) -> Array:
        if shift.imag < 0:
            return self.solve(shift.conjugate(), rhs.conj(), transposed, rtol).conj()
        shift = shift if shift.imag else shift.real
        clearance = self._clearance + 1e-6 * abs(shift)
        if np.abs(shift - self._poles).min() >= clearance / 2:
            return self._split_solve(shift, rhs, transposed, rtol)
        solution = correction = self._split_solve(shift + clearance, rhs, transposed, rtol)
        for _ in range(_CORRECTIONS):
            if self.layout.norm(correction) <= rtol * self.layout.norm(solution):
                break
            correction = rounded(clearance * self.apply_E(correction, transposed))
            correction = self._split_solve(shift + clearance, correction, transposed, rtol)
            solution = solution + correction
        return solution


class ConfinedPencil(HarmonicPencil):
    """For a periodic A, whose modes stay where they are. ADI keeps its residual clear of them."""

    deflation: Deflation

    def confined(self, block: Array, transposed: bool, grow: bool = False) -> Array:
        loads, tests = self.deflation.sides(transposed)
        functions = []
        for X in self.functions(block):
            load = PeriodicMatrix.from_lift(X, 1, loads.period)
            whole = (load - product(loads, periodic_inner(tests, load, self.layout))).lift()
            tails = self.tails(whole)
            needed = 2 * np.count_nonzero(tails > 1e-11 * tails[0]) - 1 if grow else 0
            functions.append(resized(whole, max(needed, X.shape[1])))
        return self._padded(tuple(functions))
