"""The algebraic equations of a system whose E has rows and columns of zeros. Their index must be 1."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from ltp_hpc.errors import InputError, NumericalError
from ltp_hpc.linalg.layout import Array, to_dense
from ltp_hpc.linalg.petsc import Operator, Resource, diagonal_rows, row_sizes, transposed_rows
from ltp_hpc.linalg.solvers.pencil import SparsePencil
from ltp_hpc.progress import silence
from ltp_hpc.systems.explicit import singular_mass_error
from ltp_hpc.systems.periodic import PeriodicMatrix, product
from ltp_hpc.systems.scaling import scaled_rows
from ltp_hpc.systems.sparse import SparseSystem

_LARGEST_CONDITION = 1e13
_CANCELLED = 1e-12
_COLUMNS_AT_A_TIME = 32


def _higher_index() -> InputError:
    return InputError(
        "E is singular, and the algebraic equations do not determine their states, so the model's index is above 1 "
        "(as for a loop of capacitors and voltage sources, or a rigid constraint): remove those equations, "
        "or give them a small resistance or compliance"
    )


class Constraints(Resource):
    """`rows` marks this rank's algebraic equations, and `columns` its algebraic states. Every call is collective."""

    def __init__(self, system: SparseSystem) -> None:
        super().__init__()
        assert system.E is not None
        layout, A = system.layout, system.A.mean
        self.layout, self.rows = layout, row_sizes(system.E) == 0
        self.columns = row_sizes(transposed_rows(system.E, layout)) == 0
        if layout.sum(self.rows.sum()) != layout.sum(self.columns.sum()):
            raise singular_mass_error(", with other numbers of zero rows and zero columns")
        own = scaled_rows(A, layout, 1.0 * self.rows, 1.0 * self.columns)
        # The other rows only make it square and regular.
        rest = (
            system.E
            if layout.any((self.rows != self.columns).any())
            else diagonal_rows(1.0 * ~self.rows, layout)
        )
        matrix = sp.csr_matrix(own - rest)
        matrix.eliminate_zeros()
        self._A, self._pencil = self.own(Operator(A, layout)), self.own(SparsePencil(layout, matrix))

    def check_index(self) -> None:
        sizes = self._pencil.sizes(0.0)[:, None]
        try:
            with silence():
                found = self.solve(loads := sizes * (2 + self.layout.random(1)))
        except NumericalError as error:
            raise _higher_index() from error
        with Operator(abs(self._pencil.rows), self.layout) as absolute:
            growth = (absolute(np.abs(found)) / loads).max(initial=0.0)
        if not self.layout.max(growth) < _LARGEST_CONDITION:
            raise _higher_index()

    def solve(self, block: Array, transposed: bool = False) -> Array:
        """The algebraic states that these loads in the algebraic equations give, when the other states are zero."""
        given, found = (self.columns, self.rows) if transposed else (self.rows, self.columns)
        return found[:, None] * self._pencil.solve(0.0, given[:, None] * block, transposed, 1e-13)

    def acts_on(self, block: Array, transposed: bool = False) -> bool:
        return self.layout.any(abs(block[np.flatnonzero(self.columns if transposed else self.rows)]).sum())

    def dynamic(self, block: Array, transposed: bool = False) -> Array:
        """The loads that act alike on the dynamic states, and are zero in the algebraic equations."""
        if not self.acts_on(block, transposed):
            return block
        moved = block + self._A(self.solve(block, transposed), transposed)
        return moved * ~(self.columns if transposed else self.rows)[:, None]


def without_algebraic_outputs(system: SparseSystem) -> tuple[SparseSystem, PeriodicMatrix | None]:
    """The system with a C that sees only dynamic states, and the feedthrough that this leaves. Collective."""
    layout, port = system.layout, system.Ct
    with Constraints(system) as constraints:
        varying = [(X, transposed_rows(X, layout)) for X in system.A.parts[1:]]
        if layout.any(
            any(
                row_sizes(X)[constraints.rows].any() or row_sizes(Y)[constraints.columns].any()
                for X, Y in varying
            )
        ):
            raise InputError(
                "the periodic terms of A act on algebraic states, where E is singular: eliminate those states, "
                "or give them a small mass"
            )
        constraints.check_index()
        if not constraints.acts_on(port.parts, True):
            return system, None
        parts, gains, driven = [], [], system.B
        for first in range(0, port.parts.shape[1], _COLUMNS_AT_A_TIME):
            some = to_dense(port.parts[:, first : first + _COLUMNS_AT_A_TIME])
            parts.append(sp.csc_matrix(constraints.dynamic(some, True)))
            states = constraints.solve(some, True)
            gain, size = layout.inner(states, driven.parts), layout.inner(np.abs(states), abs(driven.parts))
            gains.append(np.where(np.abs(gain) > _CANCELLED * size, gain, 0.0))
    # A row for each part of C, of which each output takes its own with the weights of C's basis.
    through, weights = driven.expand(np.vstack(gains)), port.expand(np.eye(port.parts.shape[1])).T
    return replace(system, Ct=replace(port, parts=sp.hstack(parts, "csc"))), product(
        weights, through
    ).trimmed(_CANCELLED)
