"""The number of negative eigenvalues of a sparse symmetric matrix, from the pivots of its factorisation."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc
from scipy.sparse.linalg import splu

from ltp_hpc.linalg.layout import Layout, Matrix
from ltp_hpc.linalg.parallel import on_root
from ltp_hpc.linalg.petsc import (
    Resource,
    SolveFailure,
    create_matrix,
    default_options,
    failing_together,
    has_package,
)
from ltp_hpc.linalg.solvers.mumps import factor_by_mumps

PREFIX = "ltp_inertia_"
_SMALL = 3000  # unknowns, for which MUMPS is all overhead


def _by_elimination(matrix: Matrix) -> int:
    try:
        factor = splu(
            sp.csc_matrix(matrix), "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True}
        )
    except RuntimeError:
        factor = None
    if factor is None or (factor.perm_r != factor.perm_c).any():
        raise SolveFailure("the matrix has a zero pivot")
    return int(np.count_nonzero(factor.U.diagonal() < 0))


def negative_eigenvalues(rows: Matrix, layout: Layout) -> int:
    """Raises `SolveFailure` if the matrix is singular. Collective. Without MUMPS, rank 0 factors it alone."""
    if layout.n <= _SMALL or not has_package("mumps"):
        return on_root(layout.comm, _by_elimination, layout.gather(sp.csr_matrix(rows)))
    with Resource() as scope:
        matrix, pc = scope.own(create_matrix(rows, layout)), scope.own(PETSc.PC())
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)

        def attempt() -> PETSc.PC:
            pc.destroy().create(layout.comm)
            pc.setOptionsPrefix(PREFIX)
            pc.setOperators(matrix)
            pc.setType("cholesky")
            pc.setFactorSolverType("mumps")
            with failing_together(layout.comm, "the factorisation failed"):
                pc.setFromOptions()
                pc.setUp()
            return pc

        # ScaLAPACK would hide the last pivots, and the factors are not needed.
        with default_options(PREFIX, {"mat_mumps_icntl_13": 1, "mat_mumps_icntl_31": 1}):
            factor_by_mumps(PREFIX, attempt)
        return scope.own(pc.getFactorMatrix()).getMumpsInfog(12)
