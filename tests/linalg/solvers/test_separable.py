from functools import reduce

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve

from ltp_hpc.linalg.grid import Axis, TensorGrid
from ltp_hpc.linalg.layout import Layout
from ltp_hpc.linalg.petsc import default_options
from ltp_hpc.linalg.solvers.pencil import SparsePencil


def box(shape, peclet=0.0, masses=False, seed=0):
    """Uneven conduction along each axis, with walls that differ, and a flow of this Péclet number over each."""
    rng, lines, weights = np.random.default_rng(seed), [], []
    for size in shape:
        links, drift = size**2 * rng.uniform(1, 2, size - 1), peclet / (2 * size)
        diagonal = -np.r_[links, 0] - np.r_[3.0 * size, links]
        weights.append(rng.uniform(1, 1.5, size) if masses else np.ones(size))
        lines.append(sp.diags([links * (1 + drift), diagonal, links * (1 - drift)], [-1, 0, 1]))
        lines[-1] = sp.diags(1 / weights[-1]) @ lines[-1]
    E = sp.diags(reduce(np.kron, weights), format="csr")
    A = (E @ reduce(lambda first, last: sp.kronsum(last, first), lines)).tocsr()
    grid = TensorGrid(tuple(Axis(np.arange(1.0, size + 1), 0.0, size + 1.0) for size in shape))
    return A, E if masses else None, grid


def pencil_of(A, E, grid, comm, **options):
    layout = Layout.even(A.shape[0], comm)
    return SparsePencil(layout, A[layout.rows], None if E is None else E[layout.rows], grid=grid, **options)


def check_solves(pencil, A, E):
    rows, mass = pencil.layout.rows, sp.identity(A.shape[0]) if E is None else E
    real = np.random.default_rng(1).standard_normal((A.shape[0], 3))
    for shift, rhs in ((30.0, real), (20 + 300j, real), (20 - 300j, real + 1j), (5.0, real * (1 - 2j))):
        for transposed in (False, True):
            shifted = (shift * mass - A).astype(complex)
            exact = spsolve((shifted.T if transposed else shifted).tocsc(), rhs + 0j)
            found = pencil.solve(shift, rhs[rows], transposed)
            np.testing.assert_allclose(found, exact[rows], atol=1e-10 * np.abs(exact).max())


@pytest.mark.parametrize("shape", [(23, 17), (7, 5, 8)])
@pytest.mark.parametrize(("peclet", "masses"), [(0.0, False), (0.0, True), (1.0, False), (1.0, True)])
def test_solves_match_a_factorisation(comm, shape, peclet, masses):
    A, E, grid = box(shape, peclet, masses)
    with pencil_of(A, E, grid, comm) as pencil:
        check_solves(pencil, A, E)
        assert pencil.statistics.pc == "fast diagonalisation"


@pytest.mark.parametrize(
    "reason", ["one odd cell", "a fast flow", "a named solver", "an option", "tiny entries"]
)
def test_it_is_not_used_where_it_would_be_wrong_or_unasked(comm, caplog, reason):
    A, E, grid = box((23, 17), peclet=20.0 * (reason == "a fast flow"))
    if reason == "one odd cell":
        A[200, 200] *= 1 + 1e-7
    options = {"a named solver": {"solver": "direct"}, "tiny entries": {"use": "small entries"}}.get(
        reason, {}
    )
    with (
        default_options("ltp_direct_", {"pc_type": "lu"} if reason == "an option" else {}),
        pencil_of(A, E, grid, comm, **options) as pencil,
    ):
        check_solves(pencil, A, E)
        assert pencil.separable is None and not caplog.records


@pytest.mark.parametrize("shift", [7.0, 7 + 40j])
def test_pairs_of_harmonics_are_solved_to_single_precision(comm, shift):
    A, E, grid = box((12, 9), 1.0, masses=True)
    rates, exact = np.array([3.0, 900.0]), np.random.default_rng(2).standard_normal((108, 4))
    turned = (E @ exact)[:, [1, 0, 3, 2]] * np.repeat(rates, 2) * [1, -1, 1, -1]
    with pencil_of(A, E, grid, comm) as pencil:
        rows = pencil.layout.rows
        found = pencil.separable.solve_pairs(shift, rates, ((shift * E - A) @ exact + turned)[rows], False)
    np.testing.assert_allclose(found, exact[rows], atol=1e-3)
