import logging

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp

from ltp_hpc.errors import InputError, NumericalError
from ltp_hpc.linalg.adi.iteration import ADI
from ltp_hpc.linalg.adi.shifts import ProjectionShifts
from ltp_hpc.linalg.grid import Axis, TensorGrid
from ltp_hpc.linalg.layout import Layout
from ltp_hpc.linalg.petsc import default_options
from ltp_hpc.linalg.schur import Schur
from ltp_hpc.linalg.solvers.pencil import DensePencil, SparsePencil, solve_sylvester


def plate(size, velocity=0.0, mass=False):
    h = 1 / (size + 1)
    line = sp.diags(
        [1 / h**2 + velocity / (2 * h), -2 / h**2, 1 / h**2 - velocity / (2 * h)], [-1, 0, 1], (size, size)
    )
    weights = sp.diags([1 / 8, 3 / 4, 1 / 8], [-1, 0, 1], (size, size))
    axis = Axis(h * np.arange(1, size + 1), 0.0, 1.0)
    return (
        sp.kronsum(line, line, "csr"),
        sp.kron(weights, weights, "csr") if mass else None,
        TensorGrid((axis, axis)),
    )


def pencil_of(A, E, comm, layout=None, **options):
    layout = layout or Layout.even(A.shape[0], comm)
    return SparsePencil(layout, A[layout.rows], None if E is None else E[layout.rows], **options)


def check_solves(pencil, A, E, shifts=(30.0, 20 + 300j, 20 - 300j), width=3):
    rows = pencil.layout.rows
    mass = sp.identity(A.shape[0]) if E is None else E
    exact = np.random.default_rng(0).standard_normal((A.shape[0], width))
    for shift in shifts:
        for transposed in (True, False):
            shifted = shift * mass - A
            rhs = (shifted.T if transposed else shifted) @ exact
            found = pencil.solve(shift, rhs[rows], transposed)
            assert np.iscomplexobj(found) == bool(shift.imag)
            np.testing.assert_allclose(found, exact[rows], atol=1e-7)


@pytest.mark.parametrize("route", ["direct", "geometric", "algebraic"])
@pytest.mark.parametrize(("velocity", "mass"), [(0.0, False), (0.0, True), (15.0, False), (15.0, True)])
def test_real_complex_and_transposed_solves(comm, caplog, route, velocity, mass):
    A, E, grid = plate(36, velocity, mass)
    solver = "direct" if route == "direct" else "iterative"
    with pencil_of(A, E, comm, solver=solver, grid=grid if route == "geometric" else None) as pencil:
        assert pencil.symmetric == (velocity == 0)
        check_solves(pencil, A, E)
        assert (pencil.statistics.pc == "mg") == (route == "geometric")
        assert (pencil.statistics.iterations == 0) == (route == "direct")
    assert not caplog.records


@pytest.mark.parametrize("velocity", [0.0, 15.0])
def test_the_parallel_direct_solver(comm, monkeypatch, velocity):
    monkeypatch.setattr("ltp_hpc.linalg.solvers.planning._SEQUENTIAL_NONZEROS", 0)
    A, E, _ = plate(12, velocity, mass=True)
    with pencil_of(A, E, comm, solver="direct") as pencil:
        check_solves(pencil, A, E)


def test_one_factorisation_serves_conjugate_transpose_and_many_columns(comm):
    A, E, _ = plate(12, 15.0)
    with pencil_of(A, E, comm, solver="direct", width=9) as pencil:
        check_solves(pencil, A, E, width=9)
        assert pencil.statistics.setups == 2


@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_a_rank_that_owns_no_rows(comm, solver):
    A, E, _ = plate(10, 5.0)
    layout = Layout(comm, (0,) * comm.size + (100,))
    with pencil_of(A, E, comm, layout, solver=solver) as pencil:
        check_solves(pencil, A, E)


def test_geometric_multigrid_iterations_do_not_grow_with_the_grid(comm):
    counts = []
    for size in (40, 160):
        A, E, grid = plate(size)
        with pencil_of(A, E, comm, solver="iterative", grid=grid) as pencil:
            pencil.solve(1.0, pencil.layout.random(1))
            counts.append(pencil.statistics.iterations)
    assert counts[1] <= counts[0] + 3 <= 17


def test_a_diverging_solver_gives_way_to_a_stronger_one(comm, caplog):
    A, E, _ = plate(20)
    crippled = {"ksp_max_it": 1}
    with (
        caplog.at_level(logging.WARNING),
        default_options("ltp_iterative_", crippled),
        default_options("ltp_fallback_", crippled),
        pencil_of(A, E, comm, solver="iterative") as pencil,
    ):
        check_solves(pencil, A, E, shifts=[1.0])
        assert pencil.statistics.ksp == "preonly"
    if comm.rank == 0:
        assert "DIVERGED_" in caplog.text and "a direct solver" in caplog.text


def test_a_lossless_line_is_planned_as_the_thin_problem_that_it_is(comm):
    links = sp.diags([1.0, -1.0], [0, 1], (4000, 4000))
    with pencil_of(sp.bmat([[None, links], [-links.T, None]], "csr"), None, comm) as pencil:
        assert pencil.plan.separator <= 2


def test_a_singular_matrix_fails_with_its_reason_on_every_rank(comm):
    A = sp.diags([-1.0, 2.0, -3.0, -4.0], format="csr")
    with pencil_of(A, None, comm) as pencil, pytest.raises(NumericalError, match="shift 2 failed"):
        pencil.solve(2.0, pencil.layout.random(1))


def test_a_job_that_cannot_fit_is_refused_with_the_estimate(comm, monkeypatch):
    monkeypatch.setenv("LTP_MEMORY_GB", "1e-5")
    with pytest.raises(InputError, match=r"needs about [\d.]+ GB"):
        pencil_of(*plate(30)[:2], comm)


@pytest.mark.parametrize("transposed", [False, True])
def test_sylvester_solves_match_scipy(comm, transposed):
    A, _, _ = plate(7, 9.0)
    rng = np.random.default_rng(1)
    Q, rhs = 3 * rng.standard_normal((5, 5)) - 9 * np.eye(5), rng.standard_normal((49, 5))
    exact = la.solve_sylvester((A.T if transposed else A).toarray(), Q.T, -rhs)
    np.testing.assert_allclose(
        solve_sylvester(DensePencil(Schur(A.toarray())), Schur(Q), rhs, transposed), exact, atol=1e-12
    )
    with pencil_of(A, None, comm) as pencil:
        rows = pencil.layout.rows
        np.testing.assert_allclose(
            solve_sylvester(pencil, Schur(Q), rhs[rows], transposed), exact[rows], atol=1e-12
        )


def test_adi_factors_the_gramian_with_complex_shifts_and_sheds_columns(comm):
    A, E, _ = plate(8, 60.0, mass=True)
    B = np.random.default_rng(2).standard_normal((64, 2)) @ np.array([[1.0, 0, 1], [0, 1, 1]])
    with pencil_of(A, E, comm) as pencil:
        adi, steps = ADI(pencil, B[pencil.layout.rows], ProjectionShifts(pencil, False)), []
        while adi.relative_residual > 1e-8:
            steps.append(adi.step())
    factor = np.vstack(comm.allgather(np.hstack([step.factor for step in steps])))
    Q, load = la.solve(E.toarray(), A.toarray()), la.solve(E.toarray(), B)
    np.testing.assert_allclose(factor @ factor.T, la.solve_continuous_lyapunov(Q, -load @ load.T), atol=1e-11)
    assert any(step.shift.imag for step in steps) and steps[0].mixing.shape == (3, 2) and len(steps) < 50


@pytest.mark.parametrize("shift", [1.0, 1j])
@pytest.mark.parametrize("rows", [[[0, 0, 0], [0, 1, 1], [1, 0, 1]], [[0, 1, 0], [0, 2, 0], [1, 1, 1]]])
def test_a_pattern_with_no_pivot_never_reaches_a_factorisation(comm, monkeypatch, rows, shift):
    monkeypatch.setattr("ltp_hpc.linalg.solvers.direct.splu", None)
    monkeypatch.setattr("ltp_hpc.linalg.solvers.direct.Factor._factor", None)
    E = sp.csr_matrix(np.array(rows, float))
    with pencil_of(-E, E, comm) as pencil, pytest.raises(NumericalError, match="singular"):
        pencil.solve(shift, pencil.layout.random(1))
