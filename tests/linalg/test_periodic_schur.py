import numpy as np
import pytest
import scipy.linalg as la

from ltp_hpc.errors import NumericalError
from ltp_hpc.linalg.periodic_schur import (
    leading_logarithms,
    periodic_schur,
    product_logarithms,
    separated_logarithms,
)

pytestmark = pytest.mark.serial


def disguised(logarithm, count, seed=0):
    """Factors whose product is similar to exp(logarithm), with another basis at every step."""
    rng, n = np.random.default_rng(seed), len(logarithm)
    bases = [la.qr(rng.standard_normal((n, n)))[0] * rng.uniform(0.5, 2, n) for _ in range(count)]
    step = la.expm(logarithm / count)
    return [bases[(j + 1) % count] @ step @ la.inv(bases[j]) for j in range(count)]


@pytest.mark.parametrize("seed", range(6))
def test_short_products_match_their_eigenvalues(seed):
    rng = np.random.default_rng(seed)
    factors = rng.standard_normal((1 + seed % 3, 1 + seed, 1 + seed))
    product = np.linalg.multi_dot([np.eye(1 + seed), *factors[::-1]])
    logarithms = product_logarithms(list(factors))
    assert np.all(np.diff(logarithms.real) <= 0)
    np.testing.assert_allclose(
        np.sort_complex(np.exp(logarithms)), np.sort_complex(la.eigvals(product)), 1e-10
    )


def test_a_product_beyond_the_range_of_floats():
    logarithm = la.block_diag(2000, [[-1, 2], [-2, -1]], -1.5, -900, [[-3000, 1], [-1, -3000]])
    expected = [2000, -1 + 2j, -1 - 2j, -1.5, -900, -3000 + 1j, -3000 - 1j]
    np.testing.assert_allclose(product_logarithms(disguised(logarithm, 600)), expected, atol=1e-9)


def test_a_wide_spectrum_with_no_gap():
    expected = -0.2 * np.arange(120.0)
    factors = disguised(np.diag(expected), 12)
    schur = periodic_schur(factors)
    np.testing.assert_allclose(np.sort(schur.logarithms.real)[::-1], expected, atol=1e-10)
    triangles = np.roll(schur.bases, -1, axis=0).transpose(0, 2, 1) @ factors @ schur.bases
    assert len(schur.clusters) > 3
    assert max(np.abs(triangles[:, c.stop :, c]).max(initial=0) for c in schur.clusters) < 1e-11


@pytest.mark.parametrize("count", [1, 2, 4, 6])
def test_the_leading_logarithms_reach_far_below_the_products_rounding(count):
    logarithm = la.block_diag([[-1, 2], [-2, -1]], -1.5, -90, [[-300, 1], [-1, -300]], -700)
    expected = [-1 + 2j, -1 - 2j, -1.5, -90, -300 + 1j, -300 - 1j]
    found = leading_logarithms(np.array(disguised(logarithm, 200)), count)
    np.testing.assert_allclose(found[:count], expected[:count], atol=1e-8)


@pytest.mark.parametrize("count", [1, 2, 3])
def test_a_few_columns_find_the_logarithms_before_a_gap_and_give_up_without_one(count):
    logarithm = la.block_diag(-1, [[-40, 2], [-2, -40]], np.diag(-100.0 * np.arange(1, 13)))
    factors = disguised(logarithm, 300)
    found = separated_logarithms(lambda: factors, 15, count)
    np.testing.assert_allclose(found[:count], [-1, -40 + 2j, -40 - 2j][:count], atol=1e-8)
    assert separated_logarithms(lambda: disguised(np.diag(-0.01 * np.arange(15)), 4), 15, count) is None


def test_logarithms_beyond_those_wanted_need_not_be_resolved():
    flow = 12 * (1.9 * np.eye(70, k=-1) - 2 * np.eye(70) + 0.1 * np.eye(70, k=1))
    factors = disguised(la.block_diag(0.0, -50.0, 30 * flow - 200 * np.eye(70)), 200)
    np.testing.assert_allclose(product_logarithms(factors, 2)[:2], [0, -50], atol=1e-9)
    assert len(product_logarithms(factors, 2)) < 72


def test_structured_factors_are_sorted_and_signs_are_kept():
    logarithms = product_logarithms([np.diag([1e-5, -1.0, -1.0, 1e5])] * 101)
    expected = [505 * np.log(10), 1j * np.pi, 1j * np.pi, -505 * np.log(10)]
    np.testing.assert_allclose(logarithms, expected, atol=1e-9)


def test_a_zero_factor_gives_minus_infinity():
    assert np.all(product_logarithms([np.eye(3), np.zeros((3, 3))]).real == -np.inf)


def test_a_factor_with_nan_is_refused():
    with pytest.raises(NumericalError, match="NaN"):
        product_logarithms([np.full((2, 2), np.nan)])
