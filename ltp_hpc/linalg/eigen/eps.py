"""SLEPc's Krylov-Schur method for an operator that is a Python function."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from slepc4py import SLEPc

from ltp_hpc.errors import NumericalError
from ltp_hpc.linalg.layout import Array, Layout
from ltp_hpc.linalg.petsc import IS_COMPLEX, Resource, reason_name
from ltp_hpc.linalg.solvers.ksp import shell_matrix

PREFIX = "ltp_eigen_"


def dominant_subspace(
    operator: Callable[[Array], Array],
    layout: Layout,
    count: int,
    start: Array,
    tolerance: float,
    krylov_size: int | None = None,
    absolute: bool = False,
) -> tuple[Array, Array]:
    """At least `count` eigenvalues of largest modulus, and a real orthonormal basis of their invariant subspace.

    `operator` is linear, and maps real tall blocks to real ones. `start` is one column.
    """
    errors: list[Exception] = []

    def product(x: Array) -> Array:
        # An error must not unwind through PETSc. It is the same on all ranks, so it can wait.
        if not errors:
            try:
                if np.iscomplexobj(x) and layout.any(x.imag.any()):
                    return operator(np.column_stack([x.real, x.imag])) @ [1, 1j]
                return operator(x.real[:, None].copy())[:, 0]
            except Exception as error:
                errors.append(error)
        return x

    with Resource() as scope:
        matrix = scope.own(shell_matrix(product, layout.local, layout.comm, IS_COMPLEX))
        initial = scope.own(matrix.createVecRight())
        initial.array[:] = start[:, 0]
        eps = scope.own(SLEPc.EPS().create(layout.comm))
        eps.setOptionsPrefix(PREFIX)
        eps.setOperators(matrix)
        eps.setProblemType(SLEPc.EPS.ProblemType.NHEP)
        eps.setDimensions(count, min(krylov_size or max(2 * count + 2, count + 12), layout.n))
        eps.setTolerances(tolerance, 300)
        eps.setConvergenceTest(SLEPc.EPS.Conv.ABS if absolute else SLEPc.EPS.Conv.REL)
        eps.setInitialSpace([initial])
        eps.setFromOptions()
        eps.solve()
        if errors:
            raise errors[0]
        if eps.getConverged() < count:
            reason = reason_name(SLEPc.EPS.ConvergedReason, eps.getConvergedReason())
            raise NumericalError(
                f"EPS found {eps.getConverged()} of {count} eigenvalues, and stopped with {reason}"
            )
        basis = np.column_stack([scope.own(vector).array_r for vector in eps.getInvariantSubspace()])
        values = np.array([eps.getEigenvalue(i) for i in range(eps.getConverged())], complex)
    if IS_COMPLEX:  # the real and imaginary parts span the subspace together with its conjugate
        basis = layout.orthonormal(np.hstack([basis.real, basis.imag]), max(1e-5, min(100 * tolerance, 0.1)))
    return values, basis
