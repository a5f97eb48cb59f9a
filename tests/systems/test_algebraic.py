"""Systems with a singular E, against their eliminated forms."""

import numpy as np
import pytest
import scipy.io
import scipy.linalg as la
import scipy.sparse as sp
import structure_cases as cases

import ltp_hpc as ltp


def descriptor(seed, n=40, dynamic=25):
    rng = np.random.default_rng(seed)
    A = sp.random(n, n, 0.15, random_state=seed).toarray() - np.diag(rng.uniform(5, 30, n))
    B, C, masses = rng.normal(size=(n, 2)), rng.normal(size=(3, n)), rng.uniform(0.5, 2, dynamic)
    own, rest = slice(dynamic), slice(dynamic, n)
    left, right = A[own, rest] @ la.inv(A[rest, rest]), C[:, rest] @ la.inv(A[rest, rest])
    explicit = [(X[own] - left @ X[rest]) / masses[:, None] for X in (A[:, own], B)]
    return (
        (A, B, C, np.diag(np.pad(masses, (0, n - dynamic)))),
        (*explicit, C[:, own] - right @ A[rest, own]),
        -right @ B[rest],
    )


@pytest.mark.parametrize("solver", ["auto", "direct"])
@pytest.mark.parametrize("disguise", ["none", "permuted", "mixed"])
def test_index_one(solver, disguise):
    (A, B, C, E), explicit, feedthrough = descriptor(len(disguise))
    rng, identity = np.random.default_rng(1), np.eye(len(A))
    left, right = (
        {"none": identity, "permuted": rng.permutation(identity), "mixed": identity + np.eye(40, k=20 * k)}[
            disguise
        ]
        for k in (-1, 1)
    )
    system = ltp.LTPSystem(
        sp.csr_matrix(left @ A @ right), left @ B, C @ right, E=sp.csr_matrix(left @ E @ right)
    )
    np.testing.assert_allclose(system.D.mean, feedthrough, atol=1e-12)
    found = ltp.measure_norm(system, solver)
    assert found.value == pytest.approx(cases.lyapunov_norm(*explicit), rel=1e-6)
    assert (found.route == "adi") == (solver == "direct")
    result = ltp.reduce(system, 4, solver=solver)
    assert result.report.h2_error == pytest.approx(cases.distance(explicit, result.model), rel=5e-3)
    np.testing.assert_allclose(result.model.D.mean, feedthrough, atol=1e-12)
    rate = la.eigvals(explicit[0]).real.max()
    assert ltp.spectrum(system, 2, solver=solver).exponents[0].real == pytest.approx(rate, rel=1e-6)
    steady = (feedthrough - explicit[2] @ la.solve(*explicit[:2])).sum(axis=1)
    np.testing.assert_allclose(
        ltp.simulate(system, until=-20 / rate, step=-0.2 / rate).outputs[-1], steady, rtol=1e-6
    )
    gain = feedthrough + explicit[2] @ la.solve(3j * np.eye(25) - explicit[0], explicit[1])
    np.testing.assert_allclose(ltp.response(system, [3.0], 0, solver=solver).values[0, 0], gain, atol=1e-7)


def test_a_higher_index_is_named():
    A, E = np.array([[-1.0, 1.0], [1.0, 0.0]]), np.diag([1.0, 0.0])
    with pytest.raises(ltp.InputError, match="index is above 1"):
        ltp.LTPSystem(A, np.ones(2), np.ones(2), E=E)


def test_a_circuit_of_index_two_is_refused(data):
    with pytest.raises(ltp.InputError, match="index is above 1"):
        ltp.load(data / "unsupported" / "MNA_1.mat", ports=False)


@pytest.mark.serial
def test_a_power_grid(data):
    file = scipy.io.loadmat(data / "unsupported" / "bips98_606.mat")
    found = ltp.measure_norm(ltp.LTPSystem(file["A"] - 0.05 * file["E"], file["b"], file["c"], E=file["E"]))
    assert found.route == "adi" and found.value == pytest.approx(176.8062618, rel=1e-7)
