"""From a system with both ports periodic to one with a constant B and the same kernel.

ADI on the harmonic pencil expands g(t, t - r) in orthonormal functions of r, with coefficients that are
periodic in t. That expansion is a system with a constant B, and for it the lifted norm is the true one.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ltp_hpc.analysis.h2.expansion import Expansion, harmonic_outputs
from ltp_hpc.analysis.h2.gramians import amplification
from ltp_hpc.linalg.adi.cascade import Cascade
from ltp_hpc.linalg.adi.iteration import ADI, Gain
from ltp_hpc.linalg.adi.shifts import SpectrumShifts
from ltp_hpc.linalg.layout import Array
from ltp_hpc.linalg.schur import Schur, least_squares
from ltp_hpc.linalg.solvers.dense_harmonic import DenseHarmonicPencil
from ltp_hpc.systems.dense import DenseSystem
from ltp_hpc.systems.periodic import PeriodicMatrix, frequency


def expansion_of(schur: Schur, B: PeriodicMatrix, observe: Callable[[Array], Array], gain: Gain) -> Expansion:
    (n, inputs), blocks, omega = B.shape, 2 * B.harmonics + 1, frequency(B.period)
    start = B.lift().reshape(n, blocks, inputs).transpose(1, 0, 2).reshape(-1, inputs)
    # Each eigenvalue of the pencil weighs what its mode takes from its harmonic of B.
    poles, modes = np.linalg.eig(schur.T)
    loads = least_squares(modes, schur.U.conj().T @ np.hstack(list(B.two_sided())), 1e-8)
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

    return expansion_of(schur, system.B, observe, gain)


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
