"""From a system with both ports periodic to one with a constant B and the same kernel.

ADI on the harmonic pencil expands g(t, t - r) in orthonormal functions of r, with coefficients that are
periodic in t. That expansion is a system with a constant B, and for it the lifted norm is the true one.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ltp_hpc.analysis.expansion import Expansion, harmonic_outputs
from ltp_hpc.linalg.adi import ADI
from ltp_hpc.linalg.cascade import Cascade
from ltp_hpc.linalg.harmonic import DenseHarmonicPencil
from ltp_hpc.linalg.layout import Array
from ltp_hpc.linalg.schur import Schur
from ltp_hpc.linalg.shifts import SpectrumShifts
from ltp_hpc.systems.dense import DenseSystem
from ltp_hpc.systems.periodic import PeriodicMatrix, frequency

_MOST_STEPS = 250  # where the period is short against the time constants, no small one-sided system exists


def _expansion(schur: Schur, B: PeriodicMatrix, observe: Callable[[Array], Array], scale: float) -> Expansion:
    (n, inputs), blocks, omega = B.shape, 2 * B.harmonics + 1, frequency(B.period)
    start = B.lift().reshape(n, blocks, inputs).transpose(1, 0, 2).reshape(-1, inputs)
    # Each eigenvalue of the pencil weighs what its mode takes from its harmonic of B.
    poles, modes = np.linalg.eig(schur.T)
    loads = np.linalg.lstsq(modes, schur.U.conj().T @ np.hstack(list(B.two_sided())), rcond=1e-8)[0]
    weights = np.linalg.norm(loads.reshape(n, blocks, -1), axis=2)
    points = poles[:, None] - 1j * omega * np.arange(-B.harmonics, B.harmonics + 1)
    upper = points.imag >= -1e-9 * np.abs(points)
    shifts = SpectrumShifts(points[upper], weights[upper] + 1e-300)
    return Expansion(
        ADI(DenseHarmonicPencil(schur, omega, B.harmonics), start, shifts, floor=0.0), observe, scale
    )


def _system_of(cascade: Cascade, outputs: int, period: float | None) -> DenseSystem:
    C = PeriodicMatrix.from_lift(cascade.H, outputs, period).T
    return DenseSystem.with_constant(cascade.S, PeriodicMatrix.constant(cascade.G, period), C)


def harmonic_expansion(system: DenseSystem, schur: Schur, scale: float = 0.0) -> Expansion:
    Ct, blocks = system.C.T, 2 * system.B.harmonics + 1

    def observe(factor: Array) -> Array:
        return harmonic_outputs(factor.T.reshape(-1, system.n) @ Ct, blocks)

    return _expansion(schur, system.B, observe, scale)


def with_constant_input(
    system: DenseSystem, schur: Schur, accuracy: float, most_steps: int
) -> tuple[DenseSystem, bool]:
    """The system with a constant B, and whether it came within the relative `accuracy`."""
    if not system.B.harmonics:
        return system, True
    expansion = harmonic_expansion(system, schur)
    reached = expansion.converge(accuracy, most_steps)
    return _system_of(expansion.cascade(accuracy * expansion.norm), system.outputs, system.period), reached


def from_separated(
    single: Cascade, channels: PeriodicMatrix, seen: PeriodicMatrix, accuracy: float
) -> DenseSystem | None:
    """The same for the kernel Σ ξ_j(t - τ) seen_jc(t)ᵀ channels_c(τ), with ξ the states of `single`.

    As a system that has a copy of `single` for each channel. Here one copy serves each harmonic instead.
    """
    states, period, top = len(single.S), seen.period, channels.harmonics
    inputs, outputs = channels.shape[1], seen.shape[1]
    # kernel[l, j, k, input, output] multiplies ξ_j(r) exp(-ilωr) exp(ikωt), with k counted from l - N.
    by_state = seen.two_sided().reshape(-1, states, channels.shape[0], outputs)
    kernel = np.einsum("lci,kjco->ljkio", channels.two_sided(), by_state, optimize=True).copy(order="C")
    sizes = np.sqrt((np.abs(kernel[top:]) ** 2).sum(axis=(1, 2, 3, 4))) + 1e-300
    kernel /= np.r_[sizes[:0:-1], sizes].reshape(-1, 1, 1, 1, 1)

    def observe(factor: Array) -> Array:
        functions = factor.T.reshape(factor.shape[1], 2 * top + 1, states).transpose(0, 2, 1)
        Z = PeriodicMatrix.from_lift(functions.reshape(-1, 2 * top + 1), 1, period).two_sided()
        parts = Z.reshape(2 * top + 1, -1, states) @ kernel.reshape(2 * top + 1, states, -1)
        total = np.zeros((parts.shape[1], parts.shape[2] + 2 * top * inputs * outputs), complex)
        for l, part in enumerate(parts):
            total[:, l * inputs * outputs :][:, : part.shape[1]] += part
        total = total.reshape(len(total), -1, inputs * outputs).transpose(1, 0, 2)
        return PeriodicMatrix(total[len(total) // 2 :], period).lift()

    start = PeriodicMatrix(sizes[:, None, None] * single.G.astype(complex), period)
    expansion = _expansion(Schur(single.S), start, observe, 0.0)
    if not expansion.converge(accuracy / 2, _MOST_STEPS):
        return None
    tolerance = accuracy * expansion.norm
    cascade = expansion.in_time(tolerance / 4)
    H = cascade.H.reshape(len(cascade.S), -1, inputs, outputs).transpose(0, 2, 1, 3)
    whole = Cascade(cascade.S, cascade.G, H.reshape(len(H), -1)).repeated(inputs)
    return _system_of(whole.compressed(tolerance / 4) if inputs > 1 else whole, outputs, period)
