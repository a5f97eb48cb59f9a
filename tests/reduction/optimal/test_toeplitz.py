import numpy as np
import pytest

from ltp_hpc.reduction.optimal.toeplitz import Toeplitz

pytestmark = pytest.mark.serial


@pytest.mark.parametrize(("reach", "count", "r"), [(0, 5, 3), (2, 9, 3), (4, 3, 2), (1, 21, 1)])
def test_it_acts_as_the_dense_matrix(reach, count, r):
    rng = np.random.default_rng(reach)

    def random(*shape):
        return rng.standard_normal(shape) + 1j * rng.standard_normal(shape)

    blocks = random(2 * reach + 1, r, r)
    blocks = blocks + blocks[::-1].conj().swapaxes(1, 2)
    blocks[reach] += 20 * r * (reach + 1) * np.eye(r)
    dense = sum(np.kron(np.eye(count, k=d - reach), block) for d, block in enumerate(blocks))
    toeplitz, c, filters = Toeplitz(blocks, count), random(count, r, 2), random(r, 2 * reach + 1, r, 4)

    solution, product = toeplitz.solve(c)
    np.testing.assert_allclose(dense @ solution.reshape(-1, 2), c.reshape(-1, 2), atol=1e-12)
    assert product == pytest.approx(np.vdot(c, solution).real)

    padded = np.pad(c, ((reach, reach), (0, 0), (0, 0)))
    lagged = np.array([padded[d : d + count] for d in range(2 * reach + 1)])
    columns = np.einsum("dkjo,jdim->okijm", lagged, filters).reshape(2, count * r, 4 * r)
    explained = sum(F.conj().T @ np.linalg.solve(dense, F) for F in columns)
    np.testing.assert_allclose(toeplitz.explained(c, filters), explained, atol=1e-11)
