"""The sparse routes of a reduction. They also run on complex PETSc."""

import independent
import numpy as np
import pytest
import scipy.sparse as sp
from mpi4py import MPI

import ltp_hpc as ltp


def check_report(system, result):
    report = result.report
    assert report.stable and report.h2_error == pytest.approx(
        independent.distance(system, result.model), rel=5e-3
    )
    assert report.h2_error <= report.sharp_error_bound <= report.error_bound


@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_the_error_of_an_advective_model_with_both_ports_moving(solver):
    system = ltp.models.scanner2d(grid=7, samples=3, velocity=[12, 5])
    result = ltp.reduce(system, 4, method="irka", solver=solver)
    check_report(system, result)
    assert result.report.solver["solves"] and result.report.h2_norm == pytest.approx(
        ltp.h2_norm(system), rel=1e-6
    )


@pytest.mark.parametrize("solver", ["auto", "direct"])
def test_an_error_near_1e_minus_7_is_still_true(solver):
    system = ltp.models.heat1d(grid=100, samples=25)
    result = ltp.reduce(system, 17, method="irka", solver=solver)
    assert 1e-8 < result.report.relative_error < 1.5e-7
    check_report(system, result)


@pytest.mark.parametrize("samples", [5, 6])
def test_plain_irka_agrees_with_irka_on_the_surrogate(samples):
    system = ltp.models.heat2d(grid=10, samples=samples, velocity=[6, 0])
    fast, plain = (
        ltp.reduce(system, 5, method="irka", solver="direct", full_order=plain) for plain in (False, True)
    )
    assert plain.report.converged and plain.report.solver["setups"] > fast.report.solver["setups"]
    assert ltp.h2_norm(fast.model - plain.model) < 1e-2 * fast.report.h2_error


def test_the_bases_project_the_full_model_to_the_reduced_one(comm):
    Q, B, C = independent.random_matrices(2, inputs=2)
    E = np.eye(12) + 0.1 * np.eye(12, k=1)
    result = ltp.reduce(
        ltp.LTPSystem(sp.csr_matrix(E @ Q), np.tensordot(E, B, 1), C, E=E, period=2.0),
        3,
        method="irka",
        bases=True,
    )
    V, W = (np.vstack(comm.allgather(basis)) for basis in result.bases)
    np.testing.assert_allclose(W.T @ E @ V, np.eye(3), atol=1e-10)
    np.testing.assert_allclose(W.T @ E @ Q @ V, result.model.A(0), atol=1e-4)
    np.testing.assert_allclose(C[:, :, 0] @ V, result.model.C(0), atol=1e-4)


def test_each_half_of_a_split_communicator_reduces_its_own_model(comm):
    half = comm.Split(comm.rank % 2)
    grid = 40 + 10 * (comm.rank % 2)
    found, alone = (
        ltp.reduce(
            ltp.models.heat1d(grid=grid, samples=5, comm=each), 4, method="irka", solver="direct"
        ).report
        for each in (half, MPI.COMM_SELF)
    )
    assert found.ranks == half.size and found.h2_error == pytest.approx(alone.h2_error, rel=1e-6)
    half.Free()


@pytest.mark.parametrize("solver", ["auto", "direct", "iterative"])
def test_one_state_leaves_other_ranks_with_no_rows(solver):
    system = ltp.LTPSystem(sp.csr_matrix([[-2.0]]), ltp.Fourier(1.0, [1.0]), 3.0, period=1.0)
    result = ltp.reduce(system, 3, solver=solver)
    assert result.model.n == 1 and result.report.relative_error < 1e-9
    assert result.report.h2_norm == pytest.approx(np.sqrt(9 * 1.5 / 4))


@pytest.mark.parametrize("solver", ["auto", "direct"])
def test_an_order_above_the_numerical_rank_gives_the_exact_model_and_says_so(comm, caplog, solver):
    system = ltp.LTPSystem(sp.diags(-np.repeat([1.0, 3.0, 9.0], 10)), np.ones(30), np.ones(30))
    result = ltp.reduce(system, 8, method="irka", solver=solver)
    np.testing.assert_allclose(np.sort(np.linalg.eigvals(result.model.A(0))), [-9, -3, -1], rtol=1e-7)
    assert ("only 3 of the 8" in caplog.text) == (comm.rank == 0)


@pytest.mark.parametrize("solver", ["auto", "direct"])
@pytest.mark.parametrize("request_", [{"order": 3}, {}])
def test_a_zero_input_gives_the_zero_model(solver, request_):
    system = ltp.LTPSystem(sp.diags(-np.arange(1.0, 9)), np.zeros((8, 1, 3)), np.ones(8), period=1.0)
    report = ltp.reduce(system, solver=solver, **request_).report
    assert (report.order, report.h2_norm, report.h2_error, report.relative_error) == (1, 0, 0, 0)


def test_a_periodic_state_matrix_reduces_without_a_floquet_transform():
    A, B, C, E = independent.periodic_state_matrices(2, n=6)
    system = ltp.LTPSystem(A, B, C, E=E, period=1.0)
    result = ltp.reduce(system, tolerance=1e-2, method="irka", solver="direct")
    assert result.report.error_bound is None and result.report.relative_error <= 1e-2
    assert result.report.h2_error == pytest.approx(
        independent.distance(ltp.floquet(system)[0], result.model), rel=5e-3
    )


def test_the_order_is_kept_when_truncation_makes_most_of_the_error():
    system = ltp.models.heat2d(grid=12, samples=9)
    sparse, dense = (
        ltp.reduce(system, 13, method="bt", harmonics=1, solver=s).report for s in ("direct", "auto")
    )
    assert sparse.order == dense.order == 13 and sparse.h2_error == pytest.approx(dense.h2_error, rel=1e-4)


@pytest.mark.parametrize("harmonics", [(3, 2), (2, 3)])
def test_the_bounds_from_a_separated_lift_are_those_of_the_dense_system(harmonics):
    system = independent.random_system(5, sparse=True, n=7, inputs=2, outputs=2, harmonics=harmonics)
    sparse, dense = (
        ltp.reduce(system, 4, method="bt", harmonics=1, solver=s).report for s in ("direct", "auto")
    )
    assert (sparse.route, dense.route) == ("adi", "dense")
    for key in (
        "h2_norm",
        "truncation_error",
        "lifted_norm",
        "lifted_error",
        "error_bound",
        "sharp_error_bound",
    ):
        assert sparse[key] == pytest.approx(dense[key], rel=1e-3 if "error" in key else 1e-6), key
