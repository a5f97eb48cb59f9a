"""What rounding error does to the response of a small system, and the scaling of its states that does least.

A change Δ of Q changes the kernel by at most ‖L_βᵀ Δ L‖ / √(2β) in the H2 norm, to first order. L is a factor of
the reachability Gramian, and L_β one of the observability Gramian of Q + β, for any β that leaves this stable.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ltp_hpc.linalg.layout import Array
from ltp_hpc.linalg.schur import Schur, narrowed
from ltp_hpc.systems.dense import DenseSystem
from ltp_hpc.systems.periodic import PeriodicMatrix

_EPSILON = np.finfo(float).eps
_SAFETY = 4.0  # the terms are typical sizes, or one sample
HARMLESS = 1e-10  # of the norm: not worth more work to lower


@dataclass(frozen=True, eq=False)
class Inexact:
    """What is known to be wrong in a system beyond rounding: each entry of Q, and its ports, relatively."""

    entries: Array | float = 0.0
    ports: float = 0.0

    def scaled(self, scales: Array) -> Inexact:
        return Inexact(self.entries * scales / scales[:, None], self.ports)


@dataclass(frozen=True, eq=False)
class RoundingEffect:
    """`distance` is from the system as given to the one of its Schur form. `scales` would even out its Gramians."""

    distance: float
    scales: Array


def _squares(factor: Array) -> Array:
    return (np.abs(factor) ** 2).sum(axis=1)


def _peak(port: PeriodicMatrix) -> float:
    """The sum of the sizes of a port's harmonics, over its mean size."""
    sizes = np.linalg.norm(port.two_sided(), axis=(1, 2))
    return float(sizes.sum() / (np.linalg.norm(sizes) or 1.0))


def rounding_effect(system: DenseSystem, schur: Schur, inexact: Inexact | None = None) -> RoundingEffect:
    inexact, U = inexact or Inexact(), schur.U
    B, Ct = narrowed(system.B.lift()), narrowed(system.C.T.lift())
    reachable = schur.complex_factor(B)
    turned = U.conj().T @ reachable
    moved, p = (schur.Q @ U - U @ schur.T) @ turned, _squares(reachable)
    spread = ((_EPSILON * schur.Q) ** 2 + inexact.entries**2) @ p
    solving = np.abs(_EPSILON * schur.T) ** 2 @ _squares(turned)
    lifted, best, rate = np.linalg.norm(Ct.T @ reachable), (np.inf, p), -schur.rightmost.real / 2
    # A long delay needs a β far below the slowest decay.
    while True:
        with np.errstate(all="ignore"):
            observable = schur.shifted(rate).transposed.complex_factor(Ct)
            q = _squares(observable)
            square = np.linalg.norm(observable.T @ moved) ** 2 + q @ spread
            square += _squares(U.T @ observable) @ solving
            ports = np.linalg.norm(B) * np.sqrt(q.sum()) + np.linalg.norm(Ct) * np.sqrt(p.sum())
            distance = np.sqrt(square / (2 * rate)) + (2 * _EPSILON + inexact.ports) * ports
        improving = not distance > best[0] / 2 and rate > -1e-6 * schur.rightmost.real
        best, rate = (distance, q) if distance < best[0] else best, rate / 8
        if (
            np.linalg.norm(observable.T @ B) < 3 * lifted
            or distance <= HARMLESS / _SAFETY * lifted
            or not improving
        ):
            break
    p, q = (X + _EPSILON**2 * X.max() + 1e-300 for X in (p, best[1]))
    distance = _SAFETY * min(map(_peak, (system.B, system.C))) * best[0]
    return RoundingEffect(float(distance), np.exp2(np.round((np.log2(p) - np.log2(q)) / 4)))
