"""A small model in modal form, which can be stepped exactly at any step and speed."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import scipy.linalg as la
from scipy.sparse.csgraph import connected_components

from ltp_hpc.analysis.floquet.states import with_constant_state_matrix
from ltp_hpc.errors import InputError, NumericalError
from ltp_hpc.linalg.layout import Array
from ltp_hpc.linalg.schur import spectral_part
from ltp_hpc.progress import warn
from ltp_hpc.systems.dense import DenseSystem
from ltp_hpc.systems.periodic import PeriodicMatrix, frequency, stack
from ltp_hpc.systems.system import LTPSystem, as_dense, held_whole

LARGEST = 2000  # states
_WORST_CONDITION = 1e7
_NUDGE = 1e-9  # of each entry's size: what parts repeated eigenvalues, at about the cost of their rounding
_MISMATCH = 1e-5
_ZERO = 1e-12  # of the size of Q
_SWINGS = {1: 0.0, 2: 1e-7, 3: 1e-5}  # for so many integrators in a row, beside the slowest rate


@dataclass(frozen=True, eq=False)
class ModalForm:
    """z' = `poles` z + Σ b[k] exp(ikφ) v and y = Re Σ c[k] exp(ikφ) z + D(φ) v, with k from -N to N.

    v is the inputs and then a 1, which carries the temperatures. Of a conjugate pair, one mode is kept. The phase φ
    runs at `omega` times the speed, which may be between `speeds`.
    """

    poles: Array
    b: Array
    c: Array
    D: PeriodicMatrix
    start: Array
    warming: Array | None
    initial: float
    omega: float
    speeds: tuple[float, float]
    input_names: tuple[str, ...]
    output_names: tuple[str, ...]

    @property
    def takes_speed(self) -> bool:
        return self.speeds[0] < self.speeds[1]

    def gains(self, step: float, speed: float) -> Array:
        """What a step from φ = 0 makes of each harmonic of b, while v is held."""
        rates = 1j * self.omega * speed * (np.arange(len(self.b)) - len(self.b) // 2)[:, None]
        gaps = (self.poles - rates) * step
        return step * np.exp(rates * step) * np.where(gaps, np.expm1(gaps) / np.where(gaps, gaps, 1), 1)


def _seen_states(system: DenseSystem) -> Array:
    """Those that are coupled to some output. The states of a field are not."""
    blocks = connected_components(system.A.coefficients.any(axis=0), directed=False)[1]
    seen = system.C.coefficients.any(axis=(0, 1))
    return np.flatnonzero(np.isin(blocks, blocks[seen] if seen.any() else blocks[0]))


def _as_slow_swings(chains: Array, rate: float) -> tuple[Array, Array]:
    """Integrators in a row have no modes. They become a pendulum so slow that it neither grows nor soon turns."""
    left, values, right = la.svd(chains)
    unit = chains / (values[0] or 1.0)
    length = next((k for k in _SWINGS if la.norm(np.linalg.matrix_power(unit, k)) <= _ZERO), None)
    if length is None:
        raise NumericalError("the model has more than three integrators in a row, and so no modal form")
    links = np.flatnonzero(values > _ZERO * values[0])
    pulls = (_SWINGS[length] * np.minimum(values[links], rate)) ** 2 / values[links]
    poles, vectors = la.eig(chains - right[links].T * pulls @ left[:, links].T)
    return 1j * poles.imag, vectors


def _eigenvectors(Q: Array, B: Array, C: Array, omega: float) -> tuple[Array, Array]:
    """Of Q or, if it is nearly defective, of a neighbour with the same response (Davies, 2007)."""
    poles, vectors = la.eig(Q)
    if np.linalg.cond(vectors) <= _WORST_CONDITION:
        return poles, vectors
    if count := np.count_nonzero(zero := np.abs(poles) <= _ZERO * la.norm(Q)):
        V, W = spectral_part(Q, count, np.abs)
        slow, vectors = _as_slow_swings(W.T @ Q @ V, np.abs(poles[~zero]).min(initial=omega or np.inf))
        if count == len(Q):
            return slow, V @ vectors
        X, Y = spectral_part(Q, len(Q) - count, lambda values: -np.abs(values))
        poles, others = _eigenvectors(Y.T @ Q @ X, Y.T @ B, C @ X, omega)
        return np.append(poles, slow), np.hstack([X @ others, V @ vectors])
    sizes = np.sqrt(np.outer(np.abs(Q).max(axis=1), np.abs(Q).max(axis=0)))
    poles, vectors = la.eig(Q + _NUDGE * sizes * np.random.default_rng(0).uniform(-1, 1, Q.shape))
    points = np.unique(np.abs(poles.real) + 1j * np.abs(poles.imag)) + 1e-8 * np.abs(poles).max()
    into, out_of = np.linalg.solve(vectors, B), C @ vectors
    pairs = [
        (C @ np.linalg.solve(s * np.eye(len(Q)) - Q, B), out_of / (s - poles) @ into)
        for s in points[:: len(points) // 20 + 1]
    ]
    if max(la.norm(exact - modal) for exact, modal in pairs) > _MISMATCH * max(
        la.norm(exact) for exact, _ in pairs
    ):
        raise NumericalError(
            "the model has no accurate modal form, as its modes are nearly parallel: reduce it first"
        )
    return poles, vectors


def _small(system: LTPSystem) -> LTPSystem:
    """Dense, with only the states that matter, and a constant A."""
    system = held_whole(system)
    data, background = as_dense(system), system.background
    kept = np.eye(data.n)[:, _seen_states(data)]
    background = background and background.with_tall(kept.T @ background.tall())
    return system.changed(data=data.projected(kept, kept), background=background)


def modal_form(system: LTPSystem) -> ModalForm:
    """Collective. Only rank 0's result is to be used, as the others may differ by rounding."""
    if system.n > LARGEST and not isinstance(system.data, DenseSystem):
        raise InputError(f"a model of {system.n:,} states is too large to be made into code: reduce it first")
    small = _small(system)
    low, high = system.periods or (0.0, math.inf)
    speeds = (system.period / high, system.period / low if low else math.inf) if system.period else (1.0, 1.0)
    if small.A.harmonics:
        small, speeds = with_constant_state_matrix(small, strict=True)[0], (1.0, 1.0)
    data, background = small.data, small.background
    assert isinstance(data, DenseSystem)
    forcing, D, offset = (
        PeriodicMatrix.constant(np.zeros(shape), data.period)
        for shape in ((data.n, 1), (data.outputs, data.inputs), (data.outputs, 1))
    )
    if background:
        forcing, offset = (
            background.terms.expand(background.forcing.T[:, :, None], data.period),
            background.offset,
        )
    D = stack([small.D or D, offset], 1)
    scales = data.scales_for_A()
    data = DenseSystem(data.A, stack([data.B, forcing], 1), data.C).with_scales(scales)
    poles, vectors = _eigenvectors(data.Q, data.B.lift(), data.C.T.lift().T, data.omega)
    integrators = np.count_nonzero(np.abs(la.eigvals(data.Q)) <= _ZERO * la.norm(data.Q))
    if swing := np.abs(poles.imag[np.argsort(np.abs(poles))[:integrators]]).max(initial=0.0):
        limit = f"their drift holds to 0.1 % until t = {0.05 / swing:.0e}"
        warn(f"integrators in a row are stepped as a very slow swing: {limit}", system.comm)
    kept = poles.imag >= 0
    into, out_of = np.linalg.inv(vectors)[kept], (vectors * np.where(poles.imag, 2, 1))[:, kept]
    starts = into @ ((background.tall()[:, -2:] if background else np.zeros((data.n, 2))) / scales[:, None])
    return ModalForm(
        poles[kept],
        into @ data.B.two_sided(),
        data.C.two_sided() @ out_of,
        D,
        starts[:, 0],
        starts[:, 1] if background and background.warming is not None else None,
        background.initial if background else 0.0,
        frequency(data.period),
        speeds if data.harmonics or D.harmonics else (1.0, 1.0),
        system.input_names,
        system.output_names,
    )
