"""Rigid-body modes that no spring or damper touches."""

from __future__ import annotations

import numpy as np

from ltp_hpc.analysis.structures.mode_sums import ModeSum
from ltp_hpc.errors import UnstableError
from ltp_hpc.linalg.eigen.symmetric import SymmetricPencil
from ltp_hpc.linalg.layout import Array
from ltp_hpc.linalg.schur import narrowed


def rigid_accuracy(pencil: SymmetricPencil) -> float:
    """How much of the other modes the rounding of K may have mixed into these."""
    return max(1e-9, pencil.noise / pencil.floor / 10)


def drifting() -> UnstableError:
    return UnstableError(0.0).because(
        "that is a rigid-body mode which the inputs drive and the outputs see: hold the structure, "
        "or sense relative motion"
    )


def rigid_lags(rigid: ModeSum, sizes: list[float], accuracy: float) -> ModeSum:
    """What these modes add to the response, which is at most a velocity that dies out.

    `sizes` are those of B, C and V on all low modes, beside which a part of `accuracy` counts as none.
    """
    into = narrowed(rigid.B)

    def passes(seen: Array, size: float) -> bool:
        drives, sees = np.linalg.norm(into), np.linalg.norm(seen)
        return bool(np.linalg.norm(into.T @ seen) > accuracy * (drives * size + sees * sizes[0]))

    moves = passes(rigid.V, sizes[2])
    if passes(rigid.C, sizes[1]) or (moves and not rigid.dampers.all()):
        raise drifting()
    lags = ModeSum(
        1e-14 * rigid.masses**2 / np.where(rigid.dampers, rigid.dampers, 1.0),
        rigid.masses,
        rigid.dampers,
        rigid.B,
        rigid.V,
        0 * rigid.V,
    )
    return lags.chosen(slice(None if moves else 0))
