"""From a system with both ports periodic to one with a constant B and the same kernel.

ADI on the harmonic pencil expands g(t, t - r) in orthonormal functions of r, with coefficients that are
periodic in t. That expansion is a system with a constant B, and for it the lifted norm is the true one.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ltp_hpc.analysis.h2.expansion import Expansion, harmonic_outputs
from ltp_hpc.analysis.h2.gramians import amplification
from ltp_hpc.analysis.h2.series import Realisation, Series
from ltp_hpc.linalg.adi.cascade import Cascade
from ltp_hpc.linalg.adi.iteration import ADI, Gain
from ltp_hpc.linalg.adi.shifts import SpectrumShifts
from ltp_hpc.linalg.layout import Array
from ltp_hpc.linalg.schur import Schur, triangular_sylvester
from ltp_hpc.linalg.solvers.harmonic import DenseHarmonicPencil
from ltp_hpc.systems.dense import DenseSystem
from ltp_hpc.systems.periodic import PeriodicMatrix, frequency

_MOST_STEPS = 400  # where the period is short against the time constants, no small one-sided system exists
_ROUNDING = 1e-14


def _expansion(schur: Schur, B: PeriodicMatrix, observe: Callable[[Array], Array], gain: Gain) -> Expansion:
    (n, inputs), blocks, omega = B.shape, 2 * B.harmonics + 1, frequency(B.period)
    start = B.lift().reshape(n, blocks, inputs).transpose(1, 0, 2).reshape(-1, inputs)
    # Each eigenvalue of the pencil weighs what its mode takes from its harmonic of B.
    poles, modes = np.linalg.eig(schur.T)
    loads = np.linalg.lstsq(modes, schur.U.conj().T @ np.hstack(list(B.two_sided())), rcond=1e-8)[0]
    weights = np.linalg.norm(loads.reshape(n, blocks, -1), axis=2)
    points = poles[:, None] - 1j * omega * np.arange(-B.harmonics, B.harmonics + 1)
    upper = points.imag >= -1e-9 * np.abs(points)
    shifts = SpectrumShifts(points[upper], weights[upper] + 1e-300)
    pencil = DenseHarmonicPencil(schur, omega, B.harmonics)
    return Expansion(ADI(pencil, start, shifts, floor=0.0), observe, gain)


def system_of(cascade: Cascade, outputs: int, period: float | None) -> DenseSystem:
    C = PeriodicMatrix.from_lift(cascade.H, outputs, period).T
    return DenseSystem.with_constant(cascade.S, PeriodicMatrix.constant(cascade.G, period), C)


def harmonic_expansion(system: DenseSystem, schur: Schur) -> Expansion:
    Ct, blocks = system.C.T, 2 * system.B.harmonics + 1
    observable = amplification(system.B, Ct) * schur.transposed.factor(Ct.lift())

    def observe(factor: Array) -> Array:
        return harmonic_outputs(factor.T.reshape(-1, system.n) @ Ct, blocks)

    def gain(residual: Array) -> float:
        return float(np.linalg.norm(residual.T.reshape(-1, system.n) @ observable))

    return _expansion(schur, system.B, observe, gain)


def with_constant_input(
    system: DenseSystem, schur: Schur, accuracy: float, most_steps: int
) -> tuple[DenseSystem, float]:
    """The system with a constant B, to about the relative `accuracy` if the steps allow, and the accuracy reached."""
    if not system.B.harmonics:
        return system, 0.0
    expansion = harmonic_expansion(system, schur)
    expansion.converge(accuracy, most_steps)
    if not expansion.norm:
        return DenseSystem.zero(system.inputs, system.outputs, system.period), np.inf
    cascade = expansion.series().cascade(accuracy * expansion.norm)
    return system_of(cascade, system.outputs, system.period), expansion.distance / expansion.norm


def from_separated(
    single: Realisation, channels: PeriodicMatrix, seen: PeriodicMatrix, accuracy: float
) -> tuple[Expansion, Series] | None:
    """The expansion of the kernel Σ ξ_j(t - τ) seen_jc(t)ᵀ channels_c(τ), with ξ the states of `single`.

    As a system that has a copy of `single` for each channel. Here one copy serves each harmonic instead.
    """
    schur, period, top = single.schur, seen.period, channels.harmonics
    states, inputs, outputs = len(schur.Q), channels.shape[1], seen.shape[1]
    # kernel[l, j, k, input, output] multiplies ξ_j(r) exp(-ilωr) exp(ikωt), with k counted from l - N.
    by_state = seen.two_sided().reshape(-1, states, channels.shape[0], outputs)
    kernel = np.einsum("lci,kjco->ljkio", channels.two_sided(), by_state, optimize=True).copy(order="C")
    sizes = np.sqrt((np.abs(kernel[top:]) ** 2).sum(axis=(1, 2, 3, 4))) + 1e-300
    kernel /= np.r_[sizes[:0:-1], sizes].reshape(-1, 1, 1, 1, 1)
    kernel = kernel.reshape(2 * top + 1, states, -1)

    def harmonics_of(factor: Array) -> PeriodicMatrix:
        functions = factor.T.reshape(factor.shape[1], 2 * top + 1, states).transpose(0, 2, 1)
        return PeriodicMatrix.from_lift(functions.reshape(-1, 2 * top + 1), 1, period)

    def observe(factor: Array) -> Array:
        parts = harmonics_of(factor).two_sided().reshape(2 * top + 1, -1, states) @ kernel
        total = np.zeros((parts.shape[1], parts.shape[2] + 2 * top * inputs * outputs), complex)
        for l, part in enumerate(parts):
            total[:, l * inputs * outputs :][:, : part.shape[1]] += part
        total = total.reshape(len(total), -1, inputs * outputs).transpose(1, 0, 2)
        return PeriodicMatrix(total[len(total) // 2 :], period).lift()

    gramians = np.array([_observability(schur, block) for block in kernel[top:]])

    def gain(residual: Array) -> float:
        """The responses to the harmonics of the residual, added as if they were in phase."""
        W = harmonics_of(residual).coefficients
        norms = np.sqrt(np.abs(W.conj().transpose(0, 2, 1) @ (gramians @ W))).ravel()
        return float(2 * norms.sum() - norms[0])

    start = PeriodicMatrix(sizes[:, None, None] * single.cascade.G.astype(complex), period)
    expansion = _expansion(schur, start, observe, gain)
    if not (expansion.converge(accuracy, _MOST_STEPS) and expansion.norm):
        return None
    series = expansion.series()
    terms = (H.reshape(len(H), -1, inputs, outputs).transpose(0, 2, 1, 3) for H in series.terms)
    return expansion, Series(series.shifts, [H.reshape(len(H), inputs, -1) for H in terms])


def _observability(schur: Schur, H: Array) -> Array:
    """An X with wᴴX w at least the squared norm of Hᵀ exp(Q t) w."""
    T, U, ends = schur.transposed.T, schur.transposed.U, schur.transposed.U.conj().T @ H.conj()
    X = triangular_sylvester(T, T, -ends @ ends.conj().T)
    return U @ (X + _ROUNDING * np.diag(np.abs(X.diagonal()))) @ U.conj().T
