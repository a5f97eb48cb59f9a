import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
import small_systems
import structure_cases

import ltp_hpc as ltp


def oscillator(frequency, ratio):
    return frequency * np.array([[0, 1], [-1, -2 * ratio]])


def test_a_frequency_far_above_the_period_keeps_its_branch():
    Q, ripple = la.block_diag(oscillator(3.0, 0.1), oscillator(40.0, 0.01)), 1e-3 * np.ones((4, 4))
    modes = ltp.modes(ltp.LTPSystem(ltp.Fourier(Q, [ripple]), np.ones(4), np.ones(4), period=1.0))
    assert [2 * np.pi * x.frequency_hz for x in modes] == pytest.approx([3.0, 40.0], rel=1e-5)
    assert [x.damping_ratio for x in modes] == pytest.approx([0.1, 0.01], rel=1e-4)
    assert [set(x.states) for x in modes] == [{"x1", "x2"}, {"x3", "x4"}]


def test_floquet_exponents_are_not_those_of_a_frozen_A():
    assert [x.exponent.real for x in ltp.modes(small_systems.vinograd())] == pytest.approx([2, -13])


def test_a_large_model_has_each_copy_of_a_mode():
    modes = ltp.modes(ltp.models.heat2d(grid=30, samples=3), 4)
    axis = 4 * 31**2 * np.sin(np.pi * np.array([1, 2]) / 62) ** 2
    assert [-x.exponent.real for x in modes] == pytest.approx(np.add.outer(axis, axis).ravel())


def test_a_large_periodic_model():
    n = 700
    A = sp.block_diag([sp.diags(-np.linspace(5, 50, n - 2)), oscillator(9.0, 0.02)])
    swing = sp.diags(np.r_[np.linspace(0, 1, n - 2), 0.1, 0.1])  # whose mean is zero, so no exponent moves
    system = ltp.LTPSystem(ltp.Fourier(A, [swing]), np.ones(n), np.ones(n), period=1.0)
    (mode,) = ltp.modes(system, 1)
    assert (2 * np.pi * mode.frequency_hz, mode.damping_ratio) == pytest.approx((9.0, 0.02), rel=1e-6)
    assert set(mode.states) == {"x699", "x700"}


def test_a_structure():
    M, K = structure_cases.chain(150)
    ends = structure_cases.at(150, 3)
    modes = ltp.modes(ltp.LTPSystem.second_order(M, None, K, ends, ends.T, rayleigh=(0, 1e-3)), 4)
    rates = np.sqrt(la.eigvalsh(K.toarray(), M.toarray())[:4])
    assert [2 * np.pi * x.frequency_hz for x in modes] == pytest.approx(rates)
    assert [x.damping_ratio for x in modes] == pytest.approx(5e-4 * rates)


def test_modes_keep_their_numbers_where_their_frequencies_cross():
    systems = [
        ltp.LTPSystem(
            la.block_diag(oscillator(x, 0.01), oscillator(2.0, 0.05)) + 1e-3, np.ones(4), np.ones(4)
        )
        for x in (1.0, 1.8, 2.3, 3.0)
    ]
    assert ltp.follow_modes(systems, [ltp.modes(x) for x in systems]) == [[1, 2], [1, 2], [2, 1], [2, 1]]


def test_the_published_modes_of_a_turbine(data):
    modes = ltp.modes(ltp.load(data / "openfast" / "nrel5mw_ws03", ports=False))
    found = np.array([(x.frequency_hz, 100 * x.damping_ratio) for x in modes])
    for published in ((0.314027, 0.438602), (0.331407, 6.034431), (0.626342, 2.481166)):
        assert np.abs(found / published - 1).max(axis=1).min() < 1e-4
