import independent
import numpy as np
import pytest
import scipy.io
import scipy.linalg as la
import scipy.sparse as sp

import ltp_hpc as ltp


def test_the_predicted_steady_output_matches_a_simulation():
    Q, B, C = independent.random_matrices(0, n=5, inputs=2, outputs=2)
    system = ltp.LTPSystem(Q - np.eye(5), B, C, np.arange(12.0).reshape(2, 2, 3), period=2.0)
    run = ltp.simulate(system, lambda t: np.array([1.0, -2.0]) * np.sin(1.7 * t), until=14.0, step=2e-3)
    predicted = ltp.response(system, 1.7, harmonics=3).steady_output(run.times[-500:], amplitudes=[1.0, -2.0])
    np.testing.assert_allclose(predicted, run.outputs[-500:], atol=2e-4)


@pytest.mark.parametrize("frequencies", [[0.0, 3.0], np.linspace(0, 9, 20)], ids=["solves", "surrogate"])
def test_large_scale_routes_give_the_dense_subsystems(frequencies):
    system = independent.random_system(1, sparse=True, inputs=2)
    exact = ltp.response(system, frequencies).values
    np.testing.assert_allclose(ltp.response(system, frequencies, solver="direct").values, exact, atol=1e-8)


def test_harmonic_balance_gives_the_subsystems_of_the_floquet_form():
    A, B, C, E = independent.periodic_state_matrices(1, n=5)
    system = ltp.LTPSystem(A, B, C, E=E, period=1.0)
    found, exact = (ltp.subsystems(system, [0.0, 2j], solver=solver) for solver in ("direct", "auto"))
    np.testing.assert_allclose(found, exact, atol=1e-8)


def test_the_harmonic_transfer_function_is_that_of_the_toeplitz_matrices():
    system = ltp.LTPSystem([[-1.0]], ltp.Fourier(1.0, [1.0]), ltp.Fourier(2.0, sin=[2.0]), period=2 * np.pi)
    B, C = la.toeplitz([1, 0.5, 0, 0, 0, 0, 0]), la.toeplitz([2, -1j, 0, 0, 0, 0, 0])
    exact = C @ np.diag(1 / (0.4j + 1j * np.arange(-3, 4) + 1)) @ B
    np.testing.assert_allclose(ltp.harmonic_transfer_function(system, 0.4j, 2), exact[1:-1, 1:-1], atol=1e-14)


def test_the_impulse_response_of_a_scalar_periodic_equation():
    system = ltp.LTPSystem(ltp.Fourier(-1.0, [0.8]), ltp.Fourier(1.0, sin=[0.5]), 1.0, period=2 * np.pi)
    t, tau = np.array([0.2, 1.0, 7.5]), 0.6
    exact = np.exp(tau - t + 0.8 * (np.sin(t) - np.sin(tau))) * (1 + 0.5 * np.sin(tau)) * (t >= tau)
    np.testing.assert_allclose(ltp.impulse_response(system, t, tau)[:, 0, 0], exact, atol=1e-10)


def test_a_pole_on_the_axis_is_an_error_and_not_a_nan():
    with pytest.raises(ltp.NumericalError, match="pole at"):
        ltp.response(ltp.LTPSystem([[0.0]], 1.0, 1.0), [0.0, 1.0])


@pytest.mark.serial
def test_the_space_station_has_its_published_magnitudes_and_hankel_singular_values(data):
    published, system = scipy.io.loadmat(data / "slicot/iss.mat"), ltp.load(data / "slicot/iss.mat")
    values = ltp.response(system, published["w"].ravel()[::7], harmonics=0).values[:, 0]
    np.testing.assert_allclose(
        np.abs(values).transpose(0, 2, 1).reshape(-1, 9), published["mag"][::7], rtol=1e-7
    )
    hankel = ltp.reduce(system, 10, method="bt").report.hankel_singular_values
    np.testing.assert_allclose(hankel[:150], np.sort(published["hsv"].ravel())[::-1][:150], rtol=1e-5)


def test_the_spectrum_of_strong_advection_has_its_closed_form():
    grid, velocity = 30, np.array([50.0, 20.0])
    h, modes = 1 / (grid + 1), np.arange(1, grid + 1)
    x, y = (2 * (np.sqrt(1 - (v * h / 2) ** 2) * np.cos(np.pi * h * modes) - 1) / h**2 for v in velocity)
    found = ltp.spectrum(ltp.models.scanner2d(grid=grid, samples=3, velocity=velocity.tolist()), 5)
    np.testing.assert_allclose(found.exponents, np.sort(np.add.outer(x, y).ravel())[::-1][:5], rtol=1e-10)
    assert found.stable


def test_the_spectrum_of_an_unstable_model_is_given_and_flagged():
    found = ltp.spectrum(
        ltp.LTPSystem(sp.diags(np.r_[-np.arange(1.0, 40), 7.0]), np.ones(40), np.ones(40)), 2, solver="direct"
    )
    np.testing.assert_allclose(found.exponents, [7.0, -1.0])
    assert not found.stable


def test_the_noise_of_an_unstable_models_response_covers_its_rounding():
    A = np.diag([3.0, -1.0]) - 1e13 * np.array([[1.0, -1.0], [-1.0, 1.0]])  # tied, so x' = x + u / 2
    found = ltp.response(ltp.LTPSystem(A, [1.0, 0.0], [1.0, 0.0]), [0.5], harmonics=0)
    assert abs(found.values.item() - 0.5 / (0.5j - 1)) <= found.noise.item()


def test_two_models_are_compared_in_frequency_and_in_time():
    first, second = (ltp.LTPSystem([[-rate]], 1.0, 1.0) for rate in (1.0, 2.0))
    assert ltp.compare_responses(first, second, [0.0], 0).largest_difference == pytest.approx(0.5)
    runs = ltp.compare_simulations(first, second, until=20.0, step=0.01)
    assert runs.difference[-1, 0] == pytest.approx(0.5) and len(runs.second.times) == 2001
