"""Finding out early, where that is cheap, that a mass matrix is singular."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import structural_rank
from scipy.sparse.linalg import lsqr, splu

from ltp_hpc.linalg.layout import Matrix
from ltp_hpc.linalg.parallel import on_root
from ltp_hpc.systems.explicit import singular_mass_error
from ltp_hpc.systems.forms import LocalRows

_MOST_GATHERED = 20_000
_MOST_TESTED = 200_000
_LARGEST_CONDITION = 1e14


def check_mass(E: Any) -> None:
    """Refuse a singular E. Any other fault of it, such as its shape, is left to `LTPSystem`."""
    if len(E.shape) != 2 or E.shape[0] != E.shape[1]:
        return
    if not isinstance(E, LocalRows):
        _check_whole(E)
    elif E.layout.n <= _MOST_GATHERED:
        on_root(E.layout.comm, _check_whole, E.layout.gather(E.rows))


def _check_whole(E: Matrix) -> None:
    E = sp.csr_matrix(E, copy=True)
    E.eliminate_zeros()
    n = E.shape[0]
    if empty := np.count_nonzero(np.diff(E.indptr) == 0):
        raise singular_mass_error(f" ({empty} of its {n} rows are zero)")
    if E.diagonal().all():
        if E.nnz == n:
            return
    elif (rank := structural_rank(E)) < n:
        raise singular_mass_error(f" (its pattern allows a rank of at most {rank}, not {n})")
    if n <= _MOST_TESTED and not _is_invertible(_equilibrated(E)):
        raise singular_mass_error(" to rounding error")


def _equilibrated(E: Matrix) -> Matrix:
    """Ruiz's scaling, in place: the units of the states and equations must not decide the matter."""
    rows = np.repeat(np.arange(E.shape[0]), np.diff(E.indptr))
    for _ in range(30):
        sizes = np.abs(E.data)
        across, down = np.bincount(rows, sizes), np.bincount(E.indices, sizes)
        E.data /= np.sqrt(across)[rows] * np.sqrt(down)[E.indices]
        if np.abs(np.log(np.concatenate([across, down]))).max() < 0.3:
            break
    return E


def _is_invertible(E: Matrix) -> bool:
    # A random vector is in the range of no singular matrix. For a mass matrix, a few products show it is.
    target = np.random.default_rng(0).standard_normal(E.shape[0])
    solution = lsqr(E, target, atol=0, btol=1e-7, iter_lim=200)[0]
    if np.linalg.norm(E @ solution - target) < 1e-6 * np.linalg.norm(target):
        return True
    if E.shape[0] > _MOST_GATHERED and E.nnz > 10 * _MOST_GATHERED:
        return True  # its factors could cost more than the work that is to come
    try:
        factors = splu(E.tocsc())
    except RuntimeError:
        return False
    with np.errstate(all="ignore"):
        direction = factors.solve(target)
        growth = np.linalg.norm(factors.solve(direction / np.linalg.norm(direction), "T"))
    return bool(0 < growth < _LARGEST_CONDITION)
