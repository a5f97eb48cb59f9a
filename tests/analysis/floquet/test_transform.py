import numpy as np
import pytest
import scipy.linalg as la
from scipy.integrate import solve_ivp
from scipy.special import iv
from small_systems import cart3, integrated_norm, lossy_mathieu, stiff, turning, vinograd, zhou_hagiwara

from ltp_hpc.analysis.floquet.transform import floquet_exponents, floquet_transform, monodromy
from ltp_hpc.analysis.h2.schur_system import SchurSystem
from ltp_hpc.errors import InputError, NumericalError
from ltp_hpc.models.built_in import stirred2d
from ltp_hpc.systems.dense import DenseSystem
from ltp_hpc.systems.periodic import PeriodicMatrix
from ltp_hpc.systems.system import LTPSystem, as_dense

pytestmark = pytest.mark.serial


def h2_norm_dense(system):
    return SchurSystem.scaled(system).norm


def norm(form):
    return h2_norm_dense(form.system)


def oscillator(damping, frequency):
    return np.array([[-damping, frequency], [-frequency, -damping]])


def disguised(Q, period=2.0, shear=0.0):
    """A time-invariant system in turning coordinates, and its norm."""
    rng = np.random.default_rng(1)
    B, C = rng.standard_normal((len(Q), 2)), rng.standard_normal((2, len(Q)))
    exact = np.sqrt(np.trace(C @ la.solve_continuous_lyapunov(Q, -B @ B.T) @ C.T))
    return as_dense(turning(Q, B, C, period, shear=shear)), exact


def random_system(seed, period=2.0):
    """Periodic in A, B and C, with its rightmost exponent at -1."""
    rng = np.random.default_rng(seed)
    n = 1 + seed % 6
    A, B, C = (
        PeriodicMatrix.from_samples(rng.standard_normal((5, *shape)), period)
        for shape in ((n, n), (n, 2), (3, n))
    )
    shift = PeriodicMatrix.constant((floquet_exponents(A)[0].real + 1) * np.eye(n), period)
    return DenseSystem(A - shift, B, C)


@pytest.mark.parametrize(("beta", "expected"), [(0.0, 0.7322909258), (0.5, 0.5610767574)])
def test_zhou_hagiwara(beta, expected, caplog):
    form = floquet_transform(as_dense(zhou_hagiwara(beta)))
    np.testing.assert_allclose(form.exponents, [-1, -2], atol=1e-12)
    assert norm(form) == pytest.approx(expected, abs=1e-10)
    assert not form.period_doubled and "doubled" not in caplog.text


def test_negative_multipliers_double_the_period(caplog):
    form = floquet_transform(as_dense(zhou_hagiwara(period=np.pi / 2)))
    np.testing.assert_allclose(form.multipliers, -np.exp([-np.pi / 2, -np.pi]), atol=1e-12)
    np.testing.assert_allclose(form.exponents, [-1 + 2j, -2 + 2j], atol=1e-12)
    assert form.period_doubled and form.system.period == np.pi and "doubled period" in caplog.text
    assert norm(form) == pytest.approx(0.7322909258, abs=1e-10)


def test_lossy_mathieu():
    assert norm(floquet_transform(as_dense(lossy_mathieu()))) == pytest.approx(1.1533245077, abs=1e-10)


@pytest.mark.parametrize(("model", "expected"), [(stiff, [0, -24]), (vinograd, [2, -13])])
def test_exponents_that_simpler_methods_miss(model, expected):
    system = as_dense(model())
    np.testing.assert_allclose(floquet_exponents(system.A), expected, atol=1e-11)
    Q = floquet_transform(system, strict=False).Q
    np.testing.assert_allclose(np.sort(la.eigvals(Q).real)[::-1], expected, atol=1e-7)


def test_an_ill_conditioned_transform_is_refused_or_flagged(caplog):
    system = as_dense(stiff())  # its fast Floquet vector swells and shrinks by exp(20)
    with pytest.raises(NumericalError, match="condition"):
        floquet_transform(system)
    assert floquet_transform(system, strict=False).condition > 1e8
    assert "inexact" in caplog.text


def test_strong_advection_has_exponents_but_no_transform(comm):
    grid, h = 8, 1 / 9
    up, down = np.eye(grid, k=1), np.eye(grid, k=-1)
    axis = PeriodicMatrix(np.array([(up + down - 2 * np.eye(grid)) / h**2, 7.5j * (up - down) / h]), 0.5)
    rates = floquet_exponents(axis).real  # the square's exponents are sums of those of its two axes
    system = as_dense(stirred2d(grid, comm=comm))
    expected = np.sort(np.add.outer(rates, rates).ravel())[::-1]
    np.testing.assert_allclose(floquet_exponents(system.A).real, expected, rtol=1e-7)
    with pytest.raises(NumericalError, match="cannot be trusted"):
        floquet_transform(system)


def test_cart3(data):
    form = floquet_transform(as_dense(cart3(data)))
    np.testing.assert_allclose(np.abs(form.multipliers[:3]), [0.749124, 0.691705, 0.691705], atol=1e-6)
    assert norm(form) == pytest.approx(4677.83545, abs=1e-5)
    unstable = as_dense(cart3(data, azimuth=True))
    assert np.exp(floquet_exponents(unstable.A)[0] * unstable.period) == pytest.approx(1.00005, abs=5e-6)


HALF_TURN = oscillator(1, np.pi / 2)
HARD = {
    "stiff": np.diag(-np.geomspace(0.3, 1500, 6)) + np.eye(6, k=1),
    "repeated": np.diag([-1.0, -1, -1, -40, -40]),
    "defective": np.eye(5, k=1) - np.eye(5),
    "defective complex": np.kron(np.eye(2), oscillator(1, 40)) + np.eye(4, k=2),
    "negative pair": la.block_diag(HALF_TURN, -3),
    "no gaps": np.diag(-np.linspace(0.3, 20, 40)),
    "parallel eigenvectors": 15 * np.eye(30, k=1) - 20 * np.eye(30) + 5 * np.eye(30, k=-1),
}


@pytest.mark.parametrize("shear", [0.0, 1.5])
@pytest.mark.parametrize("name", HARD)
def test_turning_coordinates_keep_the_norm(name, shear):
    system, exact = disguised(HARD[name], shear=shear)
    form = floquet_transform(system)
    assert norm(form) == pytest.approx(exact, rel=1e-10)
    assert form.residual < 1e-8 and form.condition < 100 and not form.period_doubled
    expected = np.sort(la.eigvals(HARD[name]).real)[::-1]
    # A Jordan block of size m moves its eigenvalue by the m-th root of any error.
    np.testing.assert_allclose(form.exponents.real, expected, atol=5e-3 if name == "defective" else 1e-6)


def test_defective_negative_multipliers():
    system, exact = disguised(np.kron(np.eye(2), HALF_TURN) + np.eye(4, k=2), shear=1.0)
    assert norm(floquet_transform(system)) == pytest.approx(exact, rel=1e-10)


def test_equal_negative_multipliers_need_no_doubling():
    single = as_dense(lossy_mathieu())
    A, B, C = (
        PeriodicMatrix(np.array([np.kron(np.eye(2), term) for term in X.coefficients]), X.period)
        for X in (single.A, single.B, single.C)
    )
    form = floquet_transform(DenseSystem(A, B, C))
    assert np.all(form.multipliers.real < 0) and not form.period_doubled
    assert norm(form) == pytest.approx(np.sqrt(2) * 1.1533245077, abs=1e-9)


@pytest.mark.parametrize("frequencies", [(17.3, 160.49, 933.1), (100, 200, 400), (100 + 1e-7, 200, 400.0001)])
def test_fast_modes_keep_their_frequencies_even_when_their_multipliers_coincide(frequencies):
    system, exact = disguised(la.block_diag(*(oscillator(0.01, w) for w in frequencies)), period=2 * np.pi)
    form = floquet_transform(system)
    np.testing.assert_allclose(np.sort(la.eigvals(form.Q).imag)[3:], frequencies, atol=1.001)
    assert form.P.harmonics <= 8
    assert np.all(np.abs(form.exponents.imag) <= 0.5)
    assert norm(form) == pytest.approx(exact, rel=1e-9)


def test_many_states():
    rng = np.random.default_rng(0)
    modes = [oscillator(0.02 * w, w) for w in rng.uniform(1, 100, 30)]
    system, exact = disguised(la.block_diag(*modes, np.diag(-np.geomspace(0.3, 100, 20))), shear=0.3)
    assert norm(floquet_transform(system)) == pytest.approx(exact, rel=1e-10)


@pytest.mark.parametrize("seed", range(12))
def test_the_transform_is_a_change_of_coordinates(seed):
    system = random_system(seed)
    form, n, period = floquet_transform(system), system.n, system.period
    times = [0.37, period]
    run = solve_ivp(
        lambda t, x: (system.A(t) @ x.reshape(n, n)).ravel(),
        *((0, period), np.eye(n).ravel(), "DOP853", times),
        rtol=1e-12,
        atol=1e-14,
    )
    for t, transition in zip(times, run.y.T.reshape(-1, n, n), strict=True):
        P = form.P(t)
        np.testing.assert_allclose(P @ la.expm(form.Q * t) @ la.inv(form.P(0.0)), transition, atol=1e-10)
        np.testing.assert_allclose(P @ form.system.B(t), system.B(t), atol=1e-10)
        np.testing.assert_allclose(form.system.C(t), system.C(t) @ P, atol=1e-10)
    np.testing.assert_allclose([form.monodromy, monodromy(system.A)], [transition] * 2, atol=1e-11)
    assert form.exponents.real.sum() == pytest.approx(np.trace(system.A.mean), abs=1e-10)
    assert form.period_doubled == np.any((form.multipliers.real < 0) & (abs(form.multipliers.imag) < 1e-14))


def test_the_norm_matches_the_lyapunov_differential_equation():
    system = random_system(4)
    assert norm(floquet_transform(system)) == pytest.approx(integrated_norm(system), rel=1e-10)


@pytest.mark.parametrize("seed", [3, 4, 5])
def test_states_scaled_over_twelve_decades(seed):
    system = random_system(seed)
    scales = np.geomspace(1e-6, 1e6, system.n)
    scaled = system.projected(np.diag(scales), np.diag(1 / scales))
    form = floquet_transform(system)
    assert norm(floquet_transform(scaled)) == pytest.approx(norm(form), rel=1e-11)
    np.testing.assert_allclose(floquet_exponents(scaled.A), form.exponents, atol=1e-11)


def test_one_state():
    form = floquet_transform(as_dense(LTPSystem(lambda t: -1 + 3 * np.cos(t), 1.0, 1.0, period=2 * np.pi)))
    t = np.linspace(0, 6, 7)
    np.testing.assert_allclose(np.abs(form.P(t)).ravel(), np.exp(3 * np.sin(t)) / np.sqrt(iv(0, 6)), 1e-10)
    assert form.Q.item() == pytest.approx(-1, abs=1e-12)


def test_a_constant_matrix_given_as_samples_is_left_alone():
    Q = la.block_diag(oscillator(1, 10.25), -1e7)
    ports = PeriodicMatrix.constant(np.ones((3, 1)), 2 * np.pi)
    form = floquet_transform(
        DenseSystem(PeriodicMatrix.from_samples(np.array([Q] * 7), 2 * np.pi), ports, ports.T)
    )
    np.testing.assert_allclose(form.Q, Q, rtol=1e-15)
    np.testing.assert_array_equal(form.P(0.3), np.eye(3))
    np.testing.assert_allclose(form.exponents, [-1 + 0.25j, -1 - 0.25j, -1e7], rtol=1e-13)
    np.testing.assert_allclose(form.monodromy[:2, :2], la.expm(2 * np.pi * Q[:2, :2]), atol=1e-10)


def test_extreme_stiffness_keeps_the_leading_exponents(caplog):
    system, _ = disguised(np.diag([-1.0, -30, -1e8]), shear=0.5)
    np.testing.assert_allclose(floquet_exponents(system.A), [-1, -30], atol=1e-6)
    assert "1 of its Floquet exponents" in caplog.text
    with pytest.raises(NumericalError, match="too stiff"):
        floquet_transform(system)


def test_growth_beyond_the_range_of_floats():
    A = turning(np.diag([900.0, -5]), np.ones((2, 1)), np.ones((1, 2)), period=2.0).A
    np.testing.assert_allclose(floquet_exponents(A), [900, -5], atol=1e-9)
    with pytest.raises(NumericalError, match="overflows"):
        monodromy(A)


def test_a_period_is_needed():
    with pytest.raises(InputError, match="period"):
        floquet_transform(as_dense(LTPSystem(-np.eye(2), np.ones(2), np.ones(2))))
