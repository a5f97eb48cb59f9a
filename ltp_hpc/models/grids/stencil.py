"""This rank's rows of a sum of one-dimensional tridiagonal operators on a tensor grid."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from ltp_hpc.linalg.layout import Array, Layout, Matrix

_CHUNK = 1 << 15  # rows at a time, so that the temporaries stay in cache


def kronecker_sum(bands: Sequence[Array], weights: Sequence[Array], layout: Layout) -> Matrix:
    """Σ_a W_1 ⊗ ... ⊗ T_a ⊗ ... ⊗ W_d as CSR, with W_a = diag(weights[a]).

    `bands[a]` has three rows: for each row of T_a, its entry left of, on and right of the diagonal.
    Those that would fall outside T_a must be zero.
    """
    shape = [len(weight) for weight in weights]
    dimension = len(shape)
    strides = [math.prod(shape[axis + 1 :]) for axis in range(dimension)]
    offsets = np.array([*(-stride for stride in strides), 0, *reversed(strides)], dtype=np.int64)
    most = layout.local * (1 + sum(int(band[side].any()) for band in bands for side in (0, 2)))
    index = np.int32 if max(most, layout.n) < 2**31 else np.int64
    pointers: Array = np.zeros(layout.local + 1, index)
    columns: Array = np.empty(most, index)
    entries = np.empty(most)
    filled = 0
    for first in range(0, layout.local, _CHUNK):
        rows = layout.start + np.arange(first, min(first + _CHUNK, layout.local), dtype=np.int64)
        places = np.unravel_index(rows, shape)
        factors = [weight[place] for weight, place in zip(weights, places, strict=True)]
        values = np.zeros((len(rows), len(offsets)))
        for axis, (band, place) in enumerate(zip(bands, places, strict=True)):
            across = math.prod(factors[:axis] + factors[axis + 1 :])
            for side, slot in enumerate((axis, dimension, -1 - axis)):
                values[:, slot] += across * band[side][place]
        stored = values != 0
        ends = filled + np.cumsum(np.count_nonzero(stored, axis=1))
        pointers[first + 1 : first + 1 + len(rows)] = ends
        columns[filled : ends[-1]] = (rows[:, None] + offsets)[stored]
        entries[filled : ends[-1]] = values[stored]
        filled = ends[-1]
    return sp.csr_matrix((entries[:filled], columns[:filled], pointers), shape=(layout.local, layout.n))
