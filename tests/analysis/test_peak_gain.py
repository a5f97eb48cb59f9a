import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
import small_systems
from independent import random_matrices

import ltp_hpc as ltp


def test_the_published_norms():
    system = small_systems.zhou_hagiwara()
    assert ltp.hinf_norm(system) == pytest.approx(0.863668, abs=1e-6)
    through = ltp.LTPSystem(system.A, system.B(0), system.C(0), np.eye(1), period=np.pi)
    assert ltp.hinf_norm(through) == pytest.approx(1.763974, abs=2e-6)


@pytest.mark.parametrize("ratio", [0.3, 1e-2, 1e-5])
def test_a_resonance_in_turning_coordinates(ratio):
    Q = np.array([[0, 1], [-49.0, -14 * ratio]])
    system = small_systems.turning(Q, np.array([[0.0], [49.0]]), np.array([[1.0, 0.0]]), 1.3, shear=0.3)
    assert ltp.hinf_norm(system) == pytest.approx(1 / (2 * ratio * np.sqrt(1 - ratio**2)), rel=1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_against_a_truncated_transfer_function(seed):
    Q, B, C = random_matrices(seed, n=6, inputs=2)
    system = ltp.LTPSystem(Q, B, C, period=2.0)
    B, C = (np.fft.fftshift(np.fft.fft(X), axes=2) / X.shape[2] for X in (B, C))
    into, out_of = (
        sum(np.kron(np.eye(41, k=X.shape[2] // 2 - j), X[:, :, j]) for j in range(X.shape[2])) for X in (B, C)
    )
    rates = np.kron(np.diag(1j * np.pi * np.arange(-20, 21)), np.eye(6)) - np.kron(np.eye(41), Q)
    gains = [
        la.norm(out_of @ la.solve(1j * x * np.eye(246) + rates, into), 2)
        for x in np.linspace(0, np.pi / 2, 20)
    ]
    assert max(gains) * (1 - 1e-7) <= ltp.hinf_norm(system) <= max(gains) * 1.005


def test_a_large_model_and_a_difference():
    n = 900
    rates = np.geomspace(0.5, 1e4, n)
    full = ltp.LTPSystem(sp.diags(-rates), np.ones(n), np.ones(n))
    assert ltp.hinf_norm(full) == pytest.approx(np.sum(1 / rates), rel=1e-5)
    model, s = ltp.reduce(full, 3, method="bt").model, 1j * np.r_[0, np.geomspace(0.01, 1e5, 2000)]
    small = model.C(0) @ np.linalg.solve(s[:, None, None] * np.eye(3) - model.A(0), model.B(0)[None])
    gap = np.abs((1 / np.add.outer(s, rates)).sum(axis=1) - small.ravel()).max()
    assert ltp.hinf_norm(full - model) == pytest.approx(gap, rel=1e-3)
