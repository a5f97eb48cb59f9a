"""M q'' + D(t) q' + K(t) q = B(t) u, y = C(t) q + Cv(t) q': to first order, and back."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from ltp_hpc.errors import InputError
from ltp_hpc.linalg.layout import Array, Layout, Matrix
from ltp_hpc.linalg.petsc import diagonal_of, diagonal_rows, identity_rows, row_sizes, transposed_rows
from ltp_hpc.systems.basis import SampleBasis, TermBasis
from ltp_hpc.systems.sparse import Pairs, Port, SparseSystem, StateMatrix


def _placed(rows: Matrix, row: int, column: int) -> Matrix:
    """As one of the four blocks of a matrix whose states come in pairs."""
    return sp.kron(rows, sp.csr_matrix(([1.0], ([row], [column])), (2, 2)), "csr")


def _interleaved(port: Port, row: int) -> Matrix:
    return sp.kron(port.parts, sp.csc_matrix(([1.0], ([row], [0])), (2, 1)), "csc")


def in_one_basis(first: Port, second: Port) -> tuple[Port, Port]:
    if first.basis == second.basis:
        return first, second
    basis = SampleBasis(2 * max(first.harmonics, second.harmonics) + 1)

    def sampled(port: Port) -> Port:
        weights = np.column_stack(
            [port.basis.weights(2 * np.pi * j / basis.count) for j in range(basis.count)]
        )
        return replace(port, parts=port.parts @ sp.kron(weights, sp.identity(port.width), "csc"), basis=basis)

    return sampled(first), sampled(second)


def terms_of(matrix: StateMatrix) -> dict[int, Matrix]:
    return dict(zip(matrix.basis.terms, matrix.parts, strict=True))


def touches(matrices: Iterable[Matrix], rows: Array, layout: Layout) -> bool:
    """Whether any of these square matrices has an entry in the chosen rows, or in the same columns. Collective."""
    sides = [side for X in matrices for side in (X, transposed_rows(X, layout))]
    return layout.any(any(row_sizes(X)[rows].any() for X in sides))


@dataclass(frozen=True, eq=False)
class Structure:
    """This rank's rows. The damping is `D` + α M + β K̄, for `rayleigh` = (α, β) and the mean K̄ of K.

    `Ct` and `Vt` are the transposes of C and Cv, in one basis.
    """

    layout: Layout
    M: Matrix
    D: StateMatrix
    K: StateMatrix
    B: Port
    Ct: Port
    Vt: Port
    rayleigh: tuple[float, float] = (0.0, 0.0)

    @property
    def period(self) -> float | None:
        return self.B.period

    @property
    def periodic(self) -> bool:
        return bool(self.K.harmonics or self.D.harmonics)

    @property
    def massless(self) -> Array:
        return row_sizes(self.M) == 0

    def proportional(self) -> Matrix:
        return sp.csr_matrix(self.rayleigh[0] * self.M + self.rayleigh[1] * self.K.mean)

    def first_order(self) -> SparseSystem:
        """With the states q₁, q₁', q₂, q₂', ... Where q has neither mass nor damping, 0 stands for its q'."""
        layout, K, D = self.layout, terms_of(self.K), terms_of(self.D)
        D[0] = sp.csr_matrix(D[0] + self.proportional())
        static = self.massless & ~np.any([row_sizes(X) > 0 for X in D.values()], axis=0)
        if layout.any(abs(self.Vt.parts[np.flatnonzero(static)]).sum()):
            raise InputError(
                "Cv senses the velocity of a point with neither mass nor damping, which follows the input's "
                "derivative, so the H2 norm is infinite: give that point a mass, or sense its displacement"
            )
        zero, terms = sp.csr_matrix(self.M.shape), sorted({*K, *D}, key=lambda term: (abs(term), -term))
        parts = [-_placed(K.get(term, zero), 1, 0) - _placed(D.get(term, zero), 1, 1) for term in terms]
        parts[0] += _placed(identity_rows(layout), 0, 1)
        E = _placed(diagonal_rows(1.0 - static, layout), 0, 0) + _placed(self.M, 1, 1)
        doubled = Layout(layout.comm, tuple(2 * offset for offset in layout.offsets))
        B = replace(self.B, layout=doubled, parts=_interleaved(self.B, 1))
        Ct = replace(self.Ct, layout=doubled, parts=_interleaved(self.Ct, 0) + _interleaved(self.Vt, 1))
        A = StateMatrix(tuple(parts), TermBasis(tuple(terms)), self.period)
        return SparseSystem(doubled, A, B, Ct, E, pairs=Pairs(self.rayleigh))


class _Blocks:
    """The blocks of a first-order system, where 0 stands for the rows or columns of q, and 1 for those of q'."""

    def __init__(self, data: SparseSystem, q_first: bool = True) -> None:
        self._whole, self._paired, self._q_first, self._half = (
            data.layout,
            bool(data.pairs),
            q_first,
            data.n // 2,
        )
        halved = tuple(offset // 2 for offset in data.layout.offsets)
        self.layout = (
            Layout(data.layout.comm, halved) if data.pairs else Layout.even(self._half, data.layout.comm)
        )

    def _start(self, kind: int) -> int:
        return self._half * (kind == self._q_first)

    def __call__(self, rows: Matrix, row: int, column: int | None = None) -> Matrix:
        if column is not None:
            first = self._start(column)
            rows = rows[:, column::2] if self._paired else rows[:, first : first + self._half]
        if self._paired:
            return sp.csr_matrix(rows)[row::2]
        entries = sp.coo_matrix(rows)
        places = entries.row.astype(np.int64) + self._whole.start - self._start(row)
        own = (places >= 0) & (places < self._half)
        return self.layout.assemble(places[own], entries.col[own], entries.data[own], rows.shape[1])

    def is_zero(self, *blocks: Any) -> bool:
        return not self.layout.any(any(block.count_nonzero() for block in blocks))


def _has_block_form(data: SparseSystem, blocks: _Blocks, E: Matrix) -> bool:
    """Whether the equations for q say no more than that its derivative is q'."""
    A, *varying = data.A.parts
    top = [blocks(X, 0, column) for X in varying for column in (0, 1)]
    if not blocks.is_zero(blocks(A, 0, 0), blocks(E, 0, 1), blocks(E, 1, 0), blocks(data.B.parts, 0), *top):
        return False
    return blocks.is_zero(blocks(A, 0, 1) - blocks(E, 0, 0)) and not blocks.layout.any(
        (row_sizes(blocks(E, 0, 0)) == 0).any()
    )


def structure_of(data: SparseSystem) -> Structure | None:
    """The structure that a system was made from, or that its blocks show plainly. Collective."""
    layout = data.layout
    E = identity_rows(layout) if data.E is None else data.E
    if data.pairs:
        blocks = _Blocks(data)
    elif data.n % 2 or 2 * layout.sum(np.count_nonzero(diagonal_of(data.A.mean, layout))) > data.n:
        return None
    elif forms := [x for x in (_Blocks(data), _Blocks(data, False)) if _has_block_form(data, x, E)]:
        blocks = forms[0]
    else:
        return None

    def second_row(column: int) -> StateMatrix:
        parts = {term: -blocks(X, 1, column) for term, X in terms_of(data.A).items()}
        parts = {term: X for term, X in parts.items() if not (term and blocks.is_zero(X))}
        return StateMatrix(tuple(parts.values()), TermBasis(tuple(parts)), data.period)

    B, Ct, Vt = (
        replace(port, layout=blocks.layout, parts=blocks(port.parts, row).tocsc())
        for port, row in ((data.B, 1), (data.Ct, 0), (data.Ct, 1))
    )
    found = Structure(blocks.layout, blocks(E, 1, 1), second_row(1), second_row(0), B, Ct, Vt)
    if not (data.pairs and any(data.pairs.rayleigh)):
        return found
    found = replace(found, rayleigh=data.pairs.rayleigh)
    rest = sp.csr_matrix(found.D.mean - found.proportional())  # exactly zero where nothing was added
    return replace(found, D=replace(found.D, parts=(rest, *found.D.parts[1:])))
