"""The harmonic (Hill) operator of a periodic state matrix: ξ ↦ A(t) ξ - E ξ' on periodic functions ξ(t).

A function is held by its coefficients on 1, √2 cos ωt, -√2 sin ωt, √2 cos 2ωt, ..., which are the columns
of the real lift. A tall block stacks them: this rank's rows of the first coefficient, then of the second.
Its length says how many harmonics it has.
"""

from __future__ import annotations

import dataclasses
from functools import lru_cache

import numpy as np
import scipy.sparse as sp

from ltp_hpc.linalg.layout import Array, Layout, Matrix
from ltp_hpc.linalg.petsc import Operator, Resource, identity_rows
from ltp_hpc.linalg.solvers.ksp import ROUNDING
from ltp_hpc.linalg.solvers.pencil import SparsePencil


def orders(blocks: int) -> Array:
    """The harmonic of each coefficient."""
    return (np.arange(blocks) + 1) // 2


@lru_cache(maxsize=4096)
def multiplier(term: int, rows: int, columns: int) -> Matrix:
    """From the coefficients of a function to those of its product with cos kθ or sin kθ, for the term k or -k."""

    def two_sided(blocks: int) -> Matrix:
        k, j = orders(blocks), np.arange(blocks)
        values = np.where(j % 2, np.sqrt(0.5), np.where(j, 1j * np.sqrt(0.5), 0.5))
        places = np.r_[top + k, top - k], np.r_[j, j]
        return sp.csr_matrix((np.r_[values, values.conj()], places), shape=(2 * top + 1, blocks))

    top, weight = max(rows, columns) // 2 + abs(term), 0.5 if term > 0 else -0.5j
    wave = sp.diags([weight, np.conj(weight)], [-abs(term), abs(term)], (2 * top + 1, 2 * top + 1))
    product = sp.csr_matrix((two_sided(rows).conj().T @ wave @ two_sided(columns)).real)
    product.data = np.where(np.abs(product.data) > 0.6, np.sqrt(0.5), 0.5) * np.sign(product.data.round(1))
    product.eliminate_zeros()
    return product


@lru_cache(maxsize=256)
def derivative(omega: float, blocks: int) -> Matrix:
    rates = omega * orders(blocks) * (np.arange(blocks) % 2)
    below = sp.dia_matrix((rates[None], [-1]), shape=(blocks, blocks)).tocsr()
    return below - below.T


def resized(X: Array, blocks: int) -> Array:
    """The n-row coefficients of one function, cut or padded with zeros."""
    if blocks <= X.shape[1]:
        return X[:, :blocks]
    longer = np.zeros((len(X), blocks), X.dtype, order="F")
    longer[:, : X.shape[1]] = X
    return longer


class HillOperator(Resource):
    """For A(t) = mean + Σ terms, where `terms` maps k to the rows of cos kωt and -k to those of sin kωt."""

    def __init__(self, mean: SparsePencil, terms: dict[int, Matrix], omega: float) -> None:
        super().__init__()
        self.mean, self.layout, self.omega, self.rows = mean, mean.layout, omega, terms
        self._terms = {term: self.own(Operator(rows, self.layout)) for term, rows in terms.items()}
        self.statistics = mean.statistics
        self.reach = max(map(abs, terms), default=0)

    def blocks(self, *tall: Array) -> int:
        """The coefficients of each function in the longest of these. Collective, as a rank may have no rows."""
        known = max(map(len, tall)) // (self.layout.local or 1)
        return known if min(np.diff(self.layout.offsets)) else int(self.layout.max(known))

    def functions(self, block: Array, blocks: int | None = None) -> list[Array]:
        """The n-row coefficients of each column, as they are or resized."""
        shape = self.layout.local, self.blocks(block)
        return [resized(column.reshape(shape, order="F"), blocks or shape[1]) for column in block.T]

    def unstack(self, block: Array, blocks: int | None = None) -> Array:
        """n rows, with the coefficients of the first function, then of the second."""
        functions = self.functions(block, blocks)
        return np.hstack(functions) if len(functions) > 1 else functions[0]

    @staticmethod
    def stack(functions: list[Array]) -> Array:
        columns = [X.ravel(order="F") for X in functions]
        return np.array(columns).T if len(columns) > 1 else columns[0][:, None]

    def tails(self, X: Array) -> Array:
        """For each harmonic of one function, the norm of it and of all beyond it."""
        squares = self.layout.sum(np.einsum("ij,ij->j", X, X.conj() if np.iscomplexobj(X) else X).real)
        return np.sqrt(np.cumsum(np.bincount(orders(len(squares)), squares)[::-1])[::-1])

    def varying(self, X: Array, rows: Array, columns: Array, transposed: bool) -> Array:
        """The coefficients `rows` of (A(t) - mean) ξ(t), where X holds the coefficients `columns` of ξ."""
        products = (
            operator((_chosen(term, tuple(rows), tuple(columns)) @ X.T).T, transposed)
            for term, operator in self._terms.items()
        )
        total = next(products)
        for product in products:
            total += product
        return total

    def product(self, shift: complex, X: Array, transposed: bool, spill: bool = False) -> Array:
        """(A(t) - shift E - E d/dt) of one function; with `spill`, also its harmonics beyond those of X."""
        blocks = X.shape[1]
        result = self.varying(X, range(blocks + 2 * self.reach * spill), range(blocks), transposed)
        rates = (_shifted_derivative(shift, -self.omega if transposed else self.omega, blocks) @ X.T).T
        result = result.astype(rates.dtype, order="F", copy=False)
        result[:, :blocks] += self.mean.apply_A(X, transposed)
        result[:, :blocks] -= self.mean.apply_E(rates, transposed)
        return result

    def apply_A(self, block: Array, transposed: bool = False) -> Array:
        return self.stack([self.product(0.0, X, transposed) for X in self.functions(block)])

    def apply_E(self, block: Array, transposed: bool = False) -> Array:
        return self.stack([self.mean.apply_E(X, transposed) for X in self.functions(block)])

    def mass_sizes(self, transposed: bool = False) -> Array | float:
        return self.mean.mass_sizes(transposed)

    def rounding(self, shift: complex, X: Array, transposed: bool) -> Array:
        """How large rounding alone would make the residual of one function."""
        rates = abs(shift) + self.omega * orders(X.shape[1])
        steady = self.mean.sizes(0.0, transposed) + sum(
            term.sizes(transposed) for term in self._terms.values()
        )
        masses = self.mass_sizes(transposed) * np.ones(len(X))
        return ((ROUNDING * steady + np.outer(ROUNDING * rates, masses)) * X.T).T

    def residual(self, shift: complex, rhs: Array, X: Array, transposed: bool) -> Array:
        """Of one function, with all its harmonics."""
        result = self.product(shift, X, transposed, spill=True)
        result = resized(
            result.astype(np.result_type(result, rhs), copy=False), max(result.shape[1], rhs.shape[1])
        )
        result[:, : rhs.shape[1]] += rhs
        return result

    def defect(self, shift: complex, rhs: Array, solution: Array, transposed: bool = False) -> Array:
        """As for a `SparsePencil`. The defect has more harmonics than the solution."""
        shift, pairs = (
            shift if shift.imag else shift.real,
            zip(*map(self.functions, (rhs, solution)), strict=True),
        )
        return self.stack([self.residual(shift, W, X, transposed) for W, X in pairs])

    def noise(self, shift: complex, solution: Array, transposed: bool = False) -> Array:
        return self.stack([self.rounding(shift, X, transposed) for X in self.functions(solution)])

    def assembled(self, blocks: int) -> tuple[Layout, Matrix, Matrix]:
        """The pencil as matrices. They number the harmonics of a state together, so that ranks keep their rows."""
        mean, same = self.mean, sp.identity(blocks, format="csr")
        mass = identity_rows(self.layout) if mean.mass_rows is None else mean.mass_rows
        A = sp.kron(mean.rows, same, "csr") - sp.kron(mass, derivative(self.omega, blocks), "csr")
        A = sum(
            (sp.kron(rows, multiplier(term, blocks, blocks), "csr") for term, rows in self.rows.items()), A
        )
        offsets = tuple(blocks * offset for offset in self.layout.offsets)
        return dataclasses.replace(self.layout, offsets=offsets), A, sp.kron(mass, same, "csr")


@lru_cache(maxsize=4096)
def _chosen(term: int, rows: tuple[int, ...], columns: tuple[int, ...]) -> Matrix:
    return multiplier(term, rows[-1] + 1, columns[-1] + 1)[list(rows)][:, list(columns)]


@lru_cache(maxsize=64)
def _shifted_derivative(shift: complex, omega: float, blocks: int) -> Matrix:
    return sp.csr_matrix(derivative(omega, blocks) + shift * sp.identity(blocks))
