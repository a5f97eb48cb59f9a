import numpy as np
import pytest
import scipy.linalg as la

from ltp_hpc.linalg.adi.cascade import Cascade, chain
from ltp_hpc.linalg.adi.iteration import section
from ltp_hpc.linalg.schur import Schur, least_squares, svd, triangular_sylvester

pytestmark = pytest.mark.serial


def stable(rng, n):
    return rng.standard_normal((n, n)) - (np.sqrt(n) + 1) * np.eye(n)


@pytest.mark.parametrize(("n", "columns"), [(1, 1), (7, 20), (90, 2)])
def test_the_gramian_factor_and_the_resolvent(n, columns):
    rng = np.random.default_rng(n)
    Q, B = stable(rng, n), rng.standard_normal((n, columns))
    for schur, matrix in ((Schur(Q), Q), (Schur(Q).transposed, Q.T)):
        factor, shifts = schur.factor(B), rng.standard_normal(columns) * 1j
        np.testing.assert_allclose(
            factor @ factor.T, la.solve_continuous_lyapunov(matrix, -B @ B.T), atol=1e-12
        )
        X = schur.resolvent(shifts, B)
        np.testing.assert_allclose(X * shifts - matrix @ X, B, atol=1e-12)


def test_the_recursive_sylvester_solver():
    rng = np.random.default_rng(0)
    S, T, F = Schur(stable(rng, 95)).T, Schur(stable(rng, 50)).T, rng.standard_normal((95, 50)) + 0j
    X = triangular_sylvester(S, T, F, 2j)
    np.testing.assert_allclose(S @ X + 2j * X + X @ T.conj().T, F, atol=1e-12)


def test_a_long_chain_is_compressed_within_its_tolerance():
    rng = np.random.default_rng(1)
    shifts = [complex(rate, rate * (j % 3 == 0)) for j, rate in enumerate(rng.uniform(1, 9, 110))]
    parts = [
        Cascade(S, g[:, None], 0.8**j * rng.standard_normal((len(g), 2)))
        for j, (S, g) in enumerate(map(section, shifts))
    ]
    exact, short = chain(parts, 0.0), chain(parts, 1e-5)
    np.testing.assert_allclose(short.S + short.S.T + short.G @ short.G.T, 0, atol=1e-11)
    assert np.linalg.norm(exact.H) == pytest.approx(np.linalg.norm(np.vstack([part.H for part in parts])))
    error = Schur(la.block_diag(exact.S, short.S)).factor(np.vstack([exact.G, short.G])).T @ np.vstack(
        [exact.H, -short.H]
    )
    assert len(short.S) < 60 and np.linalg.norm(error) < 2e-5


def test_another_driver_takes_over_when_the_fast_one_does_not_converge(monkeypatch):
    def failing(*arguments, **options):
        raise la.LinAlgError("SVD did not converge")

    monkeypatch.setattr(np.linalg, "lstsq", failing)
    monkeypatch.setattr(np.linalg, "svd", failing)
    matrix = np.array([[1.0, 1.0], [1.0, 1.0], [0.0, 0.0]])
    np.testing.assert_allclose(least_squares(matrix, np.array([1.0, 3.0, 5.0]), 1e-10), [1.0, 1.0])
    np.testing.assert_allclose(svd(matrix)[1], [2.0, 0.0], atol=1e-14)
