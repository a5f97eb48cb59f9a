"""The harmonic (Hill) pencil of a periodic state matrix: ξ ↦ A(t) ξ - E ξ' on periodic functions ξ(t).

A function is held by its coefficients on 1, √2 cos ωt, -√2 sin ωt, √2 cos 2ωt, ..., which are the columns
of the real lift. A tall block stacks them: this rank's rows of the first coefficient, then of the second.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from ltp_hpc.errors import NumericalError
from ltp_hpc.linalg.layout import Array, Layout, Matrix
from ltp_hpc.linalg.memory import require_memory
from ltp_hpc.linalg.petsc import Operator, Resource, SolveFailure, identity_rows
from ltp_hpc.linalg.schur import Schur
from ltp_hpc.linalg.solvers.ksp import ROUNDING, ShellSolver
from ltp_hpc.linalg.solvers.pencil import ROUGH, RTOL, SparsePencil
from ltp_hpc.progress import warn

PREFIX = "ltp_harmonic_"
_MOST_HARMONICS = 2048
_DIRECT_STATES = 64  # for so few, the mean is often a poor preconditioner, and a factorisation is cheap
_SHIFT_RATIO = 2.0  # between the real shifts whose solvers precondition the harmonics


def _functions(terms: Sequence[int], phases: Array) -> Array:
    """1, cos kθ or sin kθ (rows) for the terms 0, k or -k."""
    angles = np.outer(np.abs(terms), phases)
    return np.where(np.array(terms)[:, None] >= 0, np.cos(angles), np.sin(angles))


def _multiplier(term: int, harmonics: int) -> Matrix:
    """The symmetric matrix that multiplies a function by a term, and drops the harmonics beyond the last."""
    count = 2 * harmonics + abs(term) + 1
    phases = 2 * np.pi * np.arange(count) / count
    terms = np.array([0, *(sign * k for k in range(1, harmonics + 1) for sign in (1, -1))])
    basis = (
        _functions(terms.tolist(), phases) * np.where(terms == 0, 1.0, np.sqrt(2) * np.sign(terms))[:, None]
    )
    product = (basis * _functions([term], phases)) @ basis.T / count
    return sp.csr_matrix(np.where(np.abs(product) > 0.1, product, 0.0))


def _derivative(omega: float, harmonics: int) -> Matrix:
    rates = np.zeros(2 * harmonics + 1)
    rates[1::2] = omega * np.arange(1, harmonics + 1)
    below = sp.dia_matrix((rates[None], [-1]), shape=(len(rates), len(rates))).tocsr()
    return below - below.T


def padded(block: Array, rows: int) -> Array:
    """The same functions, with zeros for more harmonics."""
    if len(block) == rows:
        return block
    longer = np.zeros((rows, block.shape[1]), block.dtype, order="F")
    longer[: len(block)] = block
    return longer


class HarmonicPencil(Resource):
    """The pencil for A(t) = mean + Σ terms, where `terms` maps k to the rows of cos kωt and -k to sin kωt.

    A solve adds harmonics until what spills beyond them is within its tolerance, so it can return more rows than it
    was given. It is GMRES preconditioned by the mean; or, if `direct`, a factorisation of the whole operator.
    """

    def __init__(
        self, mean: SparsePencil, terms: dict[int, Matrix], omega: float, harmonics: int, solver: str = "auto"
    ) -> None:
        super().__init__()
        self.mean, self.layout, self.omega, self._rows = mean, mean.layout, omega, terms
        self._terms = {term: self.own(Operator(rows, self.layout)) for term, rows in terms.items()}
        self._reach = max(map(abs, terms), default=0)
        self._assembled: SparsePencil | None = None
        self.direct = solver == "direct" or (solver == "auto" and self.layout.n <= _DIRECT_STATES)
        self.reuse_gain = 3.0 if self.direct else 0.0
        mean.expect(capacity=12)
        self.resize(harmonics + self._reach)

    @property
    def blocks(self) -> int:
        return 2 * self.harmonics + 1

    def resize(self, harmonics: int) -> None:
        if harmonics > max(_MOST_HARMONICS, 2 * self._reach):
            raise NumericalError(f"the state needs more than {_MOST_HARMONICS} harmonics: is A(t) smooth?")
        self.harmonics = harmonics
        what = f"harmonic balance with {harmonics} harmonics"
        require_memory(8.0 * self.layout.local * self.blocks * 24, what, self.layout.comm)
        wide = {term: _multiplier(term, harmonics + abs(term))[:, : self.blocks] for term in self._terms}
        self._multipliers = {term: matrix[: self.blocks] for term, matrix in wide.items()}
        self._spills = {term: matrix[self.blocks :] for term, matrix in wide.items()}
        self._derivative = _derivative(self.omega, harmonics)
        self._drop_assembled()

    def unstack(self, block: Array) -> Array:
        """n rows, with the coefficients of the first function, then of the second."""
        block = padded(block, self.layout.local * self.blocks)
        return block.reshape(self.layout.local, self.blocks * block.shape[1], order="F")

    def stack(self, coefficients: Array, width: int) -> Array:
        return coefficients.reshape(coefficients.size // width, width, order="F")

    def _shifted_product(self, shift: complex, X: Array, transposed: bool) -> Array:
        """(shift E - A(t) + E d/dt) of one function, given by its n-row coefficients."""
        rates = (self._derivative @ X.T).T
        result = self.mean.apply_E(shift * X + (-rates if transposed else rates), transposed)
        result -= self.mean.apply_A(X, transposed)
        for term, operator in self._terms.items():
            result -= operator((self._multipliers[term] @ X.T).T, transposed)
        return result

    def apply_A(self, block: Array, transposed: bool = False) -> Array:
        functions = np.split(self.unstack(block), block.shape[1], axis=1)
        products = [self._shifted_product(0.0, X, transposed).ravel(order="F") for X in functions]
        return -np.array(products).T

    def apply_E(self, block: Array, transposed: bool = False) -> Array:
        return self.stack(self.mean.apply_E(self.unstack(block), transposed), block.shape[1])

    def _spill(self, block: Array, transposed: bool) -> Array:
        """The harmonics of A(t) ξ(t) beyond the last one, which `apply_A` drops."""
        spill = np.zeros((self.layout.local, 2 * self._reach, block.shape[1]), block.dtype, order="F")
        for j, X in enumerate(np.split(self.unstack(block), block.shape[1], axis=1)):
            for term, operator in self._terms.items():
                spill[:, : 2 * abs(term), j] += operator((self._spills[term] @ X.T).T, transposed)
        return self.stack(spill, block.shape[1])

    def _sizes(self, shift: complex, transposed: bool) -> Array:
        rates = abs(shift) + self.omega * ((np.arange(self.blocks) + 1) // 2)
        terms = sum(operator.sizes(transposed) for operator in self._terms.values())
        return np.concatenate([self.mean.sizes(rate, transposed) + terms for rate in rates])

    def defect(
        self, shift: complex, rhs: Array, solution: Array, transposed: bool = False
    ) -> tuple[Array, Array]:
        """As for a `SparsePencil`. The defect has more harmonics than the solution."""
        defect = padded(rhs, len(solution)) + self.apply_A(solution, transposed)
        defect = defect - (shift if shift.imag else shift.real) * self.apply_E(solution, transposed)
        noise = ROUNDING * self._sizes(shift, transposed)[:, None] * solution
        return np.asfortranarray(np.vstack([defect, self._spill(solution, transposed)])), noise

    def solve(self, shift: complex, rhs: Array, transposed: bool = False, rtol: float = RTOL) -> Array:
        solution, shift = None, shift if shift.imag else shift.real
        if self.layout.any(len(rhs) > self.layout.local * self.blocks):  # a defect
            self.resize(self.harmonics + self._reach)
        while True:
            rhs = padded(rhs, self.layout.local * self.blocks)
            if not self.direct:
                try:
                    solution = self._iterate(shift, rhs, transposed, rtol, solution)
                except SolveFailure as failure:
                    warn(f"harmonic balance: {failure}: going on with a direct solver", self.layout.comm)
                    self.direct = True
            if self.direct:
                solution = self._factor_and_solve(shift, rhs, transposed)
            if not (missing := self._missing_harmonics(shift, rhs, solution, transposed, rtol)):
                return solution
            self.resize(self.harmonics + missing)

    def _missing_harmonics(
        self, shift: complex, rhs: Array, solution: Array, transposed: bool, rtol: float
    ) -> int:
        norm = self.layout.norm
        if rtol >= ROUGH or not (spill := norm(self._spill(solution, transposed))):
            return 0
        allowed = max(
            rtol * norm(rhs), ROUNDING / 2 * norm(self._sizes(shift, transposed)[:, None] * solution)
        )
        if spill <= allowed:
            return 0
        squares = self.layout.sum(np.linalg.norm(self.unstack(solution), axis=0) ** 2)
        tails = np.sqrt(np.cumsum(squares.reshape(-1, self.blocks).sum(axis=0)[::-1])[::-1][1::2])
        decay = np.log(tails[-self._reach - 1] / tails[-self._reach]) if self.harmonics > self._reach else 0.0
        return int(np.clip(np.log(spill / allowed) / max(decay, 1e-3) + 1, 2, max(self.harmonics // 2, 4)))

    def _iterate(
        self, shift: complex, rhs: Array, transposed: bool, rtol: float, guess: Array | None
    ) -> Array:
        shape = (self.layout.local, self.blocks)
        is_complex = bool(shift.imag) or np.iscomplexobj(rhs)
        rhs = rhs.astype(complex, order="F") if is_complex else rhs

        def product(x: Array) -> Array:
            return self._shifted_product(shift, x.reshape(shape, order="F"), transposed).ravel(order="F")

        def precondition(x: Array) -> Array:
            return self._precondition(shift, x.reshape(shape, order="F"), transposed).ravel(order="F")

        precondition(rhs[:, 0])  # so that no set-up can fail inside PETSc's own call
        solution = np.empty_like(rhs, order="F")
        guesses = [None] * rhs.shape[1] if guess is None else padded(guess, len(rhs)).T
        sizes = self._sizes(shift, transposed)
        with ShellSolver(product, precondition, sizes, self.layout.comm, PREFIX, is_complex) as gmres:
            for j, start in enumerate(guesses):
                solution[:, j], iterations = gmres.solve(rhs[:, j], rtol, start)
                self.mean.statistics.iterations += iterations
        self.mean.statistics.solves += rhs.shape[1]
        self.mean.statistics.ksp = "gmres"
        return solution

    def _precondition(self, shift: complex, X: Array, transposed: bool) -> Array:
        """Each harmonic through the mean at a real shift of about the size of its own complex one."""
        frequencies = abs(shift.imag) + self.omega * ((np.arange(self.blocks) + 1) // 2)
        sizes = np.hypot(shift.real, frequencies)
        sizes[0] = sizes[0] or self.omega / 2
        levels = np.round(np.log(sizes) / np.log(_SHIFT_RATIO))
        result = np.empty_like(X, order="F")
        for level in np.unique(levels):
            columns = slice(*np.flatnonzero(levels == level)[[0, -1]] + [0, 1])
            result[:, columns] = self.mean.precondition(_SHIFT_RATIO**level, X[:, columns], transposed)
        return result

    def _factor_and_solve(self, shift: complex, rhs: Array, transposed: bool) -> Array:
        """The assembled operator numbers the harmonics of a state together, so that ranks keep their rows."""
        mean, local = self.mean, self.layout.local
        if self._assembled is None:
            mass = identity_rows(self.layout) if mean.mass_rows is None else mean.mass_rows
            same = sp.identity(self.blocks, format="csr")
            A = sp.kron(mean.rows, same, "csr") - sp.kron(mass, self._derivative, "csr")
            A = sum((sp.kron(rows, self._multipliers[term], "csr") for term, rows in self._rows.items()), A)
            layout = dataclasses.replace(
                self.layout, offsets=tuple(self.blocks * k for k in self.layout.offsets)
            )
            E = sp.kron(mass, same, "csr")
            self._assembled = SparsePencil(layout, A, E, solver="direct", statistics=mean.statistics)
        order = np.arange(local * self.blocks).reshape(self.blocks, local).T.ravel()
        solution = self._assembled.solve(shift, rhs[order], transposed)
        return np.asfortranarray(solution[np.argsort(order)])

    def _drop_assembled(self) -> None:
        if self._assembled is not None:
            self._assembled.destroy()
        self._assembled = None

    def destroy(self) -> None:
        self._drop_assembled()
        super().destroy()


class DenseHarmonicPencil:
    """The harmonic pencil of a small constant Q, on one rank. Its harmonics do not couple."""

    def __init__(self, schur: Schur, omega: float, harmonics: int) -> None:
        self.schur, self.layout = schur, Layout.serial(len(schur.Q) * (2 * harmonics + 1))
        self.rates = omega * np.arange(harmonics + 1)
        self._derivative = _derivative(omega, harmonics)

    def apply_A(self, block: Array, transposed: bool = False) -> Array:
        X = block.T.reshape(block.shape[1], -1, len(self.schur.Q))
        Q, D = (self.schur.Q.T, self._derivative.T) if transposed else (self.schur.Q, self._derivative)
        return np.array([(function @ Q.T - D @ function).ravel() for function in X]).T

    def apply_E(self, block: Array, transposed: bool = False) -> Array:
        return block

    def solve(self, shift: complex, rhs: Array, transposed: bool = False, rtol: float = RTOL) -> Array:
        """For a real right-hand side, and not transposed: take the dual system for that."""
        n, width = len(self.schur.Q), rhs.shape[1]
        X = rhs.T.reshape(width, -1, n)
        upper = np.concatenate([X[:, :1], X[:, 1::2] + 1j * X[:, 2::2]], axis=1).reshape(-1, n).T

        def resolvent(s: complex) -> Array:
            return self.schur.resolvent(np.tile(s + 1j * self.rates, width), upper).T.reshape(width, -1, n)

        positive = resolvent(shift)
        negative = (resolvent(shift.conjugate()) if shift.imag else positive).conj()
        Y = np.empty(X.shape, complex)
        Y[:, 0], Y[:, 1::2] = positive[:, 0], (positive + negative)[:, 1:] / 2
        Y[:, 2::2] = (positive - negative)[:, 1:] / 2j
        return (Y if shift.imag else Y.real).reshape(width, -1).T
