import logging

import numpy as np
import pytest
import scipy.linalg as la
import small_systems
from stepping_systems import by_rows, from_terms

from ltp_hpc import models
from ltp_hpc.analysis.floquet.period_map import check_periodic_stability, sparse_floquet_exponents
from ltp_hpc.analysis.floquet.radau import radau_tableau
from ltp_hpc.analysis.floquet.transform import floquet_exponents
from ltp_hpc.analysis.spectrum import verdict
from ltp_hpc.analysis.surrogate.energy import find_dissipation
from ltp_hpc.errors import InputError, UnstableError
from ltp_hpc.linalg.solvers.ksp import SolverStatistics
from ltp_hpc.systems.dense import DenseSystem
from ltp_hpc.systems.periodic import PeriodicMatrix
from ltp_hpc.systems.system import as_dense, as_sparse

# A search takes thousands of tiny collective steps, so most of these run on one rank only.

TURN = np.array([[0.0, -1.0], [1.0, 0.0]])


def unforced(A, comm, E=None):
    ones = PeriodicMatrix.constant(np.ones((A.shape[0], 1)), A.period)
    return by_rows(DenseSystem(A, ones, ones.T), comm, E).data


def disguised(Q, period):
    """A periodic A whose exponents are the eigenvalues of Q."""
    ones = np.ones((len(Q), 1))
    return small_systems.turning(Q, ones, ones.T, period, shear=0.3).A


def beside_stable_states(A, count=4):
    """A, and so many more states that a search does not span the whole space."""
    coefficients = np.pad(A.coefficients, ((0, 0), (0, count), (0, count)))
    coefficients[0, -count:, -count:] = -np.diag(5.0 + np.arange(count))
    return PeriodicMatrix(coefficients, A.period)


@pytest.mark.serial
def test_the_tableau_integrates_polynomials_of_degree_eight():
    nodes, slopes = radau_tableau(5)
    weights = la.inv(slopes)[-1]
    assert [weights @ nodes**k for k in range(9)] == pytest.approx(1 / np.arange(1, 10), rel=1e-12)


@pytest.mark.serial
@pytest.mark.parametrize("count", [1, 3])
def test_graded_exponents_of_a_stirred_grid(count):
    model = models.stirred2d(grid=4, velocity={"cos1": [6, 0], "sin1": [0, 6]})
    found = sparse_floquet_exponents(as_sparse(model), count, solver="iterative" if count == 1 else "auto")
    assert found == pytest.approx(floquet_exponents(as_dense(model).A)[:count], rel=1e-7)


@pytest.mark.serial
@pytest.mark.parametrize(
    ("blocks", "period", "expected"),
    [
        ([-np.eye(2) + 2 * TURN, np.diag([-1.5, -9, -10, -11])], 1.0, [-1 + 2j, -1 - 2j, -1.5]),
        ([-np.diag([1, 1, 1.01, 1.02, 1.5, 2])], 0.5, [-1, -1, -1.01]),
        ([-np.diag([60, 80, 80.1, 80.2, 90])], 1.0, [-60, -80]),
    ],
    ids=["complex", "clustered and repeated", "a cluster far below the first"],
)
def test_known_exponents_with_a_mass_matrix(comm, blocks, period, expected):
    Q = la.block_diag(*blocks)
    E = np.eye(len(Q)) + 0.1 * np.random.default_rng(0).standard_normal(Q.shape)
    found = sparse_floquet_exponents(unforced(disguised(Q, period), comm, E), len(expected))
    assert found == pytest.approx(expected, rel=1e-7)


def test_a_distributed_search_finds_a_cluster(comm):
    A = from_terms([-np.diag([1, 1.1, 1.2, 3]), 0.1 * np.eye(4, k=1), np.eye(4)], 1.0)  # triangular
    assert sparse_floquet_exponents(unforced(A, comm), 1) == pytest.approx([-1], rel=1e-7)


def test_negative_multipliers_and_a_count_above_n(comm):
    system = by_rows(small_systems.zhou_hagiwara(period=np.pi / 2).data, comm).data
    assert sparse_floquet_exponents(system, 6) == pytest.approx([-1 + 2j, -2 + 2j], rel=1e-7)
    with pytest.raises(InputError, match="count"):
        sparse_floquet_exponents(system, 0)


@pytest.mark.serial
@pytest.mark.parametrize("frequency", [0.0, 80.0])
def test_an_unstable_model_with_a_stable_mean_is_refused(comm, frequency):
    A = small_systems.vinograd().A
    if frequency:  # steps that suit the period would damp this oscillation
        coefficients = np.kron(A.coefficients, np.eye(2))
        coefficients[0] += frequency * np.kron(np.eye(2), TURN)
        A = PeriodicMatrix(coefficients, A.period)
    assert la.eigvals(A.mean).real.max() < 0
    with pytest.raises(UnstableError, match="Floquet exponent") as refusal:
        check_periodic_stability(unforced(beside_stable_states(A), comm))
    assert refusal.value.exponent.real == pytest.approx(2, rel=1e-4)


@pytest.mark.serial
def test_a_sign_in_doubt_is_refined(comm):
    check_periodic_stability(unforced(disguised(np.diag([-1e-6, -1.0]), 1.0), comm))
    with pytest.raises(UnstableError, match="imaginary axis"):
        check_periodic_stability(unforced(disguised(np.diag([0.0, -1.0]), 1.0), comm))


@pytest.mark.serial
def test_damped_models_pass_without_an_exponent(comm, caplog):
    with caplog.at_level(logging.INFO, "ltp_hpc"):
        assert verdict(models.stirred2d(grid=6), "direct", SolverStatistics()) == (True, "proved")
    assert "Floquet" not in caplog.text
    system = unforced(disguised(np.array([[-30.0, 200], [0, -40]]), 1.0), comm)
    assert not find_dissipation(system, "auto")
    check_periodic_stability(system)


@pytest.mark.parametrize("seed", range(3))
def test_the_proof_of_decay_is_sound_and_nearly_sharp(comm, seed):
    A = from_terms(np.random.default_rng(seed).standard_normal((3, 4, 4)), 1.0)
    A = A - PeriodicMatrix.constant(A.mean, 1.0)
    edge = max(la.eigvalsh(X + X.T)[-1] / 2 for X in A.samples(200))
    for factor in (0.999, 1.1):
        system = unforced(A - PeriodicMatrix.constant(factor * edge * np.eye(4), 1.0), comm)
        assert bool(find_dissipation(system, "auto")) == (factor > 1)


def test_an_indefinite_mass_matrix_proves_nothing(comm):
    E = np.array([[1.0, 2.0], [2.0, 1.0]])
    A = la.inv(E) @ from_terms([-np.eye(2), TURN, 0 * TURN], 1.0)
    assert not find_dissipation(unforced(A, comm, E), "auto")


@pytest.mark.serial
def test_the_steps_do_not_damp_a_fast_oscillation_out_of_sight(comm):
    mean = la.block_diag(-np.diag([0.5, 3.0, 9.0]), 0.01 * np.eye(2) + 200 * np.pi * TURN)
    A = from_terms([mean, np.diag([1.0, 0, 0, 0, 0]), 0 * mean], 1.0)
    assert sparse_floquet_exponents(unforced(A, comm), 1)[0].real == pytest.approx(0.01, rel=1e-4)
