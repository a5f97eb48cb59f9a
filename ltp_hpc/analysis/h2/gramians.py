"""H2 norms and inner products of small systems with a constant Q, by their periodic Gramians.

The cross Gramian X(t) = Σ X_m exp(imωt) of two systems splits by harmonic,

    (Q - imω) X_m + X_m Q̃ᵀ + (B B̃ᵀ)_m = 0,    ⟨G, G̃⟩ = Σ_m trace(X_m (Cᵀ C̃)_mᴴ),

which is the formula of Zhou and Hagiwara with one Schur form for each system.
"""

from __future__ import annotations

import numpy as np

from ltp_hpc.errors import UnstableError
from ltp_hpc.linalg.layout import Array
from ltp_hpc.linalg.schur import AXIS_MARGIN, Schur, narrowed, shifted_back_substitution, triangular_sylvester
from ltp_hpc.systems.dense import DenseSystem, aligned
from ltp_hpc.systems.periodic import PeriodicMatrix
from ltp_hpc.systems.sparse import Port

_MANY = 24  # harmonics, and states
_MODAL_AGREEMENT = 2e-13
_ENTRIES_AT_A_TIME = 1 << 18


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
    """The coefficients of `turn` X(t) side by side, so that a harmonic of a product is one multiplication."""

    def __init__(self, matrix: PeriodicMatrix, turn: Array) -> None:
        self.top, self.width = matrix.harmonics, matrix.shape[1]
        self.columns = turn @ np.hstack(list(matrix.two_sided()))

    def between(self, low: int, high: int) -> Array:
        return self.columns[:, (low + self.top) * self.width : (high + self.top + 1) * self.width]

    def correlation(self, other: _Harmonics, m: int) -> Array:
        """Σ_k X_k Y_(k-m)ᴴ."""
        low, high = max(-self.top, m - other.top), min(self.top, m + other.top)
        return self.between(low, high) @ other.between(low - m, high - m).conj().T


class _Form:
    """A system in the coordinates of its Schur form or, if `modal`, of its eigenvectors."""

    def __init__(self, system: DenseSystem, schur: Schur, modal: bool = False) -> None:
        V = schur.eigenvectors if modal else None
        self.schur, self.omega, self.modal = schur, system.omega, V is not None
        self.B = _Harmonics(system.B, schur.U.conj().T if V is None else np.linalg.inv(V))
        self.C = _Harmonics(system.C.T, (schur.U if V is None else V).conj().T)


def _terms(first: _Form, second: _Form, harmonics: range) -> Array:
    """The inner product's term for each harmonic. `first` may be modal only if `second` is."""
    loads = np.array([first.B.correlation(second.B, m) for m in harmonics])
    turns, T = 1j * first.omega * np.array(harmonics), first.schur.T
    shifts = turns[:, None, None] - second.schur.eigenvalues.conj()
    if first.modal:
        X = loads / (shifts - T.diagonal()[:, None])
    elif second.modal:
        X = shifted_back_substitution(T, shifts.ravel(), np.hstack(list(loads)))
        X = X.reshape(len(T), len(turns), -1).swapaxes(0, 1)
    else:
        X = [triangular_sylvester(T, second.schur.T, -F, -turn) for F, turn in zip(loads, turns, strict=True)]
    pairs = zip(harmonics, X, strict=True)
    return np.array([(2 if m else 1) * np.vdot(first.C.correlation(second.C, m), x).real for m, x in pairs])


def gramian_inner_product(
    first: DenseSystem, first_schur: Schur, second: DenseSystem, second_schur: Schur
) -> float:
    first, second = aligned(first, second)
    left, right = _Form(first, first_schur), _Form(second, second_schur)
    count = min(left.B.top + right.B.top, left.C.top + right.C.top) + 1
    (mean,) = _terms(left, right, range(1))
    if count >= _MANY and second.n >= _MANY and second_schur.eigenvectors is not None:
        # Far faster, and taken where it gives the mean to rounding error.
        modal = _Form(first, first_schur, first_schur is second_schur), _Form(second, second_schur, True)
        if abs(_terms(*modal, range(1))[0] - mean) <= _MODAL_AGREEMENT * abs(mean):
            left, right = modal
    stride = _ENTRIES_AT_A_TIME // (first.n * second.n) + 1
    batches = (range(m, min(m + stride, count)) for m in range(1, count, stride))
    return float(mean + sum(_terms(left, right, batch).sum() for batch in batches))
