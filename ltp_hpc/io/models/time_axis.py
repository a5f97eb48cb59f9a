"""The time axis of stored samples, and the slips that are common along it."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from ltp_hpc.errors import InputError
from ltp_hpc.io.formats.common import shape_text
from ltp_hpc.linalg.layout import Matrix
from ltp_hpc.systems.forms import LocalRows

_SAME = 1e-9  # of the step between neighbouring samples


def state_count(A: Any) -> int:
    """n, from the state matrix or its samples."""
    shape = (A[0] if isinstance(A, list) else A).shape
    if len(shape) == 3:
        return shape[1]  # wherever the time axis is
    return shape[0] if len(shape) == 2 and 1 not in shape else 1


def with_time_last(value: Any, letter: str, name: str, n: int) -> Any:
    """Samples as a list of matrices or, if each is a vector, as one matrix with a column for each."""
    if isinstance(value, list):
        return value
    shape = value.shape
    if len(shape) == 3:
        if letter != "D" and not _fits(shape[:2], letter, n) and _fits(shape[1:], letter, n):
            raise InputError(
                f"{name} is {shape_text(shape)}, so its time axis seems to be first: put it last, "
                "with numpy.moveaxis(X, 0, -1) or MATLAB's permute(X, [2 3 1])"
            )
        return list(np.moveaxis(value, -1, 0))
    if len(shape) > 3:
        raise InputError(f"{name} is {shape_text(shape)}, but samples need rows × columns × times")
    if letter == "A" and n > 1:
        return [value]  # MATLAB drops a last axis of length one
    if isinstance(value, LocalRows):
        return value
    value = np.reshape(value, (-1, 1)) if len(shape) < 2 else value
    height = 1 if letter == "D" else n
    return value.T if value.shape[0] != height == value.shape[1] else value


def _fits(shape: tuple[int, ...], letter: str, n: int) -> bool:
    if letter == "A":
        return shape == (n, n)
    return shape[letter == "C"] == n or sorted(shape) == [1, n]


def doubts(stored: Any, value: Any, letter: str, n: int) -> list[str]:
    """What may be wrong with `stored`, which `with_time_last` made into `value`, as ends of sentences."""
    found = []
    shape = (*value[0].shape, len(value)) if isinstance(value, list) else value.shape
    could_be_first = _fits(shape[1:], letter, n) if len(shape) == 3 else shape[0] == shape[1]
    if not isinstance(stored, list) and letter != "D" and could_be_first and min(shape[0], shape[-1]) > 1:
        found.append(
            f"is {shape_text(shape)}, so time could be its first axis or its last: it is read as last"
        )
    if shape[-1] >= 3 and _repeats_first(value, shape[-1]):
        found.append(
            "ends with a sample that repeats its first: samples are read as t = jT/K for j < K, "
            "so drop the last if it is the one at t = T"
        )
    return found


def _repeats_first(value: Any, count: int) -> bool:
    def sample(j: int) -> Matrix:
        if isinstance(value, list):
            return getattr(value[j], "rows", value[j])
        rows = getattr(value, "rows", value)
        return rows[:, [j]] if sp.issparse(rows) else rows[:, j]

    first, second, before, last = map(sample, (0, 1, count - 2, count - 1))
    if not first.shape == second.shape == before.shape == last.shape:
        return False
    gaps = np.array(
        [abs(left - right).sum() for left, right in ((last, first), (first, second), (last, before))]
    )
    if isinstance(one := value[0] if isinstance(value, list) else value, LocalRows):
        gaps = one.layout.sum(gaps)
    # A signal that rests at either end, as a pulse does, repeats its first sample by right.
    return bool(gaps[0] < _SAME * gaps[1:].min())
