"""The Galerkin projections of a system on the first vectors of a basis."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from ltp_hpc.analysis.surrogate.state_run import StateNorm
from ltp_hpc.errors import NumericalError
from ltp_hpc.linalg.layout import Array, Layout
from ltp_hpc.linalg.petsc import Operator, Resource
from ltp_hpc.reduction.field.basis import StateBasis
from ltp_hpc.systems.sparse import Port, SparseSystem

_ROUNDING = 1e-11


@dataclass(frozen=True, eq=False)
class Projection:
    """With U the vectors, the columns of U `upper`⁻¹ are orthonormal. `A` and `B` are the parts in those."""

    system: SparseSystem
    upper: Array
    A: list[Array]
    B: Array

    @classmethod
    def of(cls, system: SparseSystem, norm: StateNorm, basis: StateBasis, width: int) -> Projection:
        """Collective. It holds `width` vectors at a time in double precision."""
        layout, gram, B = system.layout, [], []
        A: list[list[Array]] = [[] for _ in system.A.parts]
        with Resource() as scope:
            terms = [scope.own(Operator(part, layout)) for part in system.A.parts]
            for first in range(0, len(basis.vectors), width):
                some = basis.vectors[first : first + width].T.astype(float)
                gram.append(basis.products(norm(some)))
                B.append(layout.inner(system.B.parts, tested := norm.tested(some)).T)
                for rows, term in zip(A, terms, strict=True):
                    rows.append(basis.products(term(tested, True)).T)
        try:
            upper = la.cholesky(np.hstack(gram))
        except la.LinAlgError:
            raise NumericalError(
                "the field has no norm, as E is symmetric but not positive definite"
            ) from None
        inverse = layout.comm.bcast(la.solve_triangular(upper, np.eye(len(upper))))
        return cls(
            system, upper, [inverse.T @ np.vstack(rows) @ inverse for rows in A], inverse.T @ np.vstack(B)
        )

    def coordinates(self, products: Array) -> Array:
        """In the orthonormal columns, from inner products with the vectors."""
        return la.solve_triangular(self.upper, products, trans="T")

    def model(self, order: int) -> tuple[SparseSystem, Array]:
        """A system on one rank with no outputs, and its states in the orthonormal columns.

        Where A is symmetric and constant, that of the model is diagonal.
        """
        parts, turn, layout = [X[:order, :order] for X in self.A], np.eye(order), Layout.serial(order)
        if len(parts) == 1 and la.norm(parts[0] - parts[0].T) <= _ROUNDING * la.norm(parts[0]):
            rates, turn = la.eigh(parts[0])
            parts = [np.diag(rates)]
        A = replace(self.system.A, parts=tuple(map(sp.csr_matrix, parts)))
        B = replace(self.system.B, layout=layout, parts=turn.T @ self.B[:order])
        return SparseSystem(layout, A, B, Port(layout, np.zeros((order, 1)), type(A.basis)(), B.period)), turn

    def mixing(self, turn: Array) -> Array:
        """The weights of the vectors for each state of a model."""
        return la.solve_triangular(self.upper[: len(turn), : len(turn)], turn)
