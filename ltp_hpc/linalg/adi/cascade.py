"""Input-normal systems, S + Sᵀ + G Gᵀ = 0, built from all-pass sections and compressed as they grow."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.linalg as la

from ltp_hpc.linalg.layout import Array
from ltp_hpc.linalg.schur import Schur, narrowed, svd

_CHUNK = 100  # states to add between compressions


@dataclass(frozen=True)
class Cascade:
    """ξ' = S ξ + G u, y = Hᵀ ξ. Its states are orthonormal in time, so its H2 norm is that of H."""

    S: Array
    G: Array
    H: Array

    def compressed(self, tolerance: float) -> Cascade:
        """Balanced truncation. One Gramian is the identity, so it is an orthogonal projection, and keeps that."""
        outputs = narrowed(self.H)
        basis = svd(Schur(self.S.T).factor(outputs))[0]
        basis = basis[:, : rows_needed(basis.T @ outputs, tolerance)]
        return Cascade(basis.T @ self.S @ basis, basis.T @ self.G, basis.T @ self.H)

    def sections(self) -> list[Cascade]:
        """Sections of one real pole or one pair, which `chain` joins to this system again."""
        T, U = la.schur(self.S.T)
        starts = [k for k in range(len(T)) if k == 0 or not T[k, k - 1]]
        G, H = U.T @ self.G, U.T @ self.H
        return [
            Cascade(T[a:b, a:b].T, G[a:b], H[a:b]) for a, b in zip(starts, [*starts[1:], len(T)], strict=True)
        ]

    def repeated(self, channels: int) -> Cascade:
        """One copy for each of several inputs. The columns of H are those of the first input, then the second."""
        same = np.eye(channels)
        return Cascade(
            np.kron(self.S, same), np.kron(self.G, same), self.H.reshape(len(self.S) * channels, -1)
        )


def rows_needed(rows: Array, tolerance: float) -> int:
    """How many leading rows to keep, at least one, so that the norm of the others is within `tolerance`."""
    tails = np.sqrt(np.cumsum(np.sum(rows[::-1] ** 2, axis=1)))
    return max(int(np.count_nonzero(tails > tolerance)), 1)


def chain(sections: Sequence[Cascade], tolerance: float) -> Cascade:
    """Each section feeds the next with u - Gᵀξ. They are joined from the last, which is the least seen."""
    S, G, outputs, kept = sections[-1].S, sections[-1].G, [sections[-1].H], 0
    for first in reversed(sections[:-1]):
        if len(S) - kept >= _CHUNK:
            whole = Cascade(S, G, np.vstack(outputs)).compressed(tolerance / 2)
            S, G, outputs, kept = whole.S, whole.G, [whole.H], len(whole.S)
        S = np.block([[first.S, np.zeros((len(first.S), len(S)))], [-G @ first.G.T, S]])
        G, outputs = np.vstack([first.G, G]), [first.H, *outputs]
    return Cascade(S, G, np.vstack(outputs)).compressed(tolerance)
