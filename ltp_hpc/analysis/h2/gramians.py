"""H2 norms and inner products of small systems with a constant Q, by their periodic Gramians.

The cross Gramian X(t) = Σ X_m exp(imωt) of two systems splits by harmonic,

    (Q - imω) X_m + X_m Q̃ᵀ + (B B̃ᵀ)_m = 0,    ⟨G, G̃⟩ = Σ_m trace(X_m (Cᵀ C̃)_mᴴ),

which is the formula of Zhou and Hagiwara with one Schur form for each system.
"""

from __future__ import annotations

import numpy as np

from ltp_hpc.errors import UnstableError
from ltp_hpc.linalg.layout import Array
from ltp_hpc.linalg.schur import AXIS_MARGIN, Schur, narrowed, triangular_sylvester
from ltp_hpc.systems.dense import DenseSystem, aligned
from ltp_hpc.systems.periodic import PeriodicMatrix
from ltp_hpc.systems.sparse import Port


def stable_schur(Q: Array) -> Schur:
    schur = Schur(Q)
    if schur.rightmost.real >= -AXIS_MARGIN * np.abs(schur.eigenvalues).max():
        raise UnstableError(schur.rightmost)
    return schur


def is_one_sided(system: DenseSystem) -> bool:
    """Whether B or C is constant, so that the periodic norm equals the lifted one."""
    return not (system.B.harmonics and system.C.harmonics)


def amplification(first: PeriodicMatrix | Port, second: PeriodicMatrix | Port) -> float:
    """The most by which the periodic norm of a system with these ports can exceed its lifted norm."""
    return float(np.sqrt(2 * min(first.harmonics, second.harmonics) + 1))


def lifted_norm(system: DenseSystem, schur: Schur) -> float:
    """The H2 norm of the lift, from a factor of the Gramian of its narrower side."""
    B, Ct = system.B.lift(), system.C.T.lift()
    if B.shape[1] > Ct.shape[1]:
        B, Ct, schur = Ct, B, schur.transposed
    if Ct.shape[1] < len(Ct):
        return float(np.linalg.norm(Ct.T @ schur.U @ schur.triangular_factor(B)))
    factor = schur.complex_factor(B)
    return float(np.linalg.norm(narrowed(np.hstack([factor.real, factor.imag])).T @ Ct))


class _Harmonics:
    """The coefficients of Uᴴ X(t) side by side, so that a harmonic of a product is one multiplication."""

    def __init__(self, matrix: PeriodicMatrix, schur: Schur) -> None:
        self.top, self.width = matrix.harmonics, matrix.shape[1]
        self.columns = schur.U.conj().T @ np.hstack(list(matrix.two_sided()))

    def between(self, low: int, high: int) -> Array:
        return self.columns[:, (low + self.top) * self.width : (high + self.top + 1) * self.width]

    def correlation(self, other: _Harmonics, m: int) -> Array:
        """Σ_k X_k Y_(k-m)ᴴ."""
        low, high = max(-self.top, m - other.top), min(self.top, m + other.top)
        return self.between(low, high) @ other.between(low - m, high - m).conj().T


def gramian_inner_product(
    first: DenseSystem, first_schur: Schur, second: DenseSystem, second_schur: Schur
) -> float:
    first, second = aligned(first, second)
    B1, C1 = _Harmonics(first.B, first_schur), _Harmonics(first.C.T, first_schur)
    B2, C2 = _Harmonics(second.B, second_schur), _Harmonics(second.C.T, second_schur)
    total = 0.0
    for m in range(min(B1.top + B2.top, C1.top + C2.top) + 1):
        X = triangular_sylvester(first_schur.T, second_schur.T, -B1.correlation(B2, m), -1j * m * first.omega)
        total += (2 if m else 1) * np.vdot(C1.correlation(C2, m), X).real
    return float(total)
