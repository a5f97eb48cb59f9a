import numpy as np
import pytest
import scipy.sparse as sp

import ltp_hpc as ltp


def hint(A, E=None, **options):
    n = (A.mean if isinstance(A, ltp.Fourier) else A).shape[0]
    with pytest.raises(ltp.UnstableError) as caught:
        ltp.h2_norm(ltp.LTPSystem(A, np.ones(n), np.ones(n), E=E, **options))
    return "sign may be wrong" in str(caught.value), "discrete-time" in str(caught.value)


@pytest.mark.parametrize("n", [20, 900])
def test_an_unstable_model_gets_the_hint_that_would_make_it_stable(n):
    K, M = sp.diags([-1.0, 2.1, -1.0], [-1, 0, 1], (n, n)), sp.diags([1.0, 4.0, 1.0], [-1, 0, 1], (n, n))
    assert hint(50 * K, M) == hint(-50 * K, -M) == (True, False)
    assert hint(M - 2 * K, M + 2 * K) == (False, True)  # Crank-Nicolson
    assert hint(50 * K - 2 * M, M) == hint(3 * M - 50 * K, M) == (False, False)


def test_a_periodic_model_gets_the_hint_and_spectrum_gives_it_too(comm, caplog):
    A = np.array([[3.0, 1], [0, 2]])
    assert hint(ltp.Fourier(A, cos=[np.eye(2)]), period=1.0) == (True, False)
    assert ltp.spectrum(ltp.LTPSystem(A, [1, 0], [0, 1])).stable is False
    assert "sign may be wrong" in comm.bcast(caplog.text)


def test_the_hints_on_real_files(data, faults):
    for path, words in (
        (data / "unsupported/heat-disc.mat", "discrete"),
        (faults / "../matrices/plus_K", "sign"),
    ):
        with pytest.raises(ltp.UnstableError, match=words):
            ltp.h2_norm(ltp.load(path))
