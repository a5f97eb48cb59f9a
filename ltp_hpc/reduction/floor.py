"""For each order, an error that no model of that order can beat.

Cut time at t. What a model of order r passes from inputs at t - b to outputs at t + a has rank r. With the weight
(π² a b)^(-1/4), the mean square of that Hankel operator over t is the squared H2 norm. So the singular values of
the weighted operator that lie beyond the first r are a floor under the error. The integrals are sampled.
"""

from __future__ import annotations

import numpy as np
import scipy.linalg as la

from ltp_hpc.linalg.layout import Array
from ltp_hpc.systems.dense import DenseSystem
from ltp_hpc.systems.periodic import PeriodicMatrix

_CUTS = 12
_NODES, _FEWEST_PER_OCTAVE = 500, 8
_SAMPLING = 0.9  # a margin for the error of the sampled integrals


def _weighted_responses(Q: Array, port: PeriodicMatrix, cuts: Array, lags: Array) -> list[Array]:
    """For each cut t, a factor of ∫ exp(Qb) B(t - b) B(t - b)ᵀ exp(Qᵀb) (πb)^(-1/2) db."""
    octaves, per_octave = lags.shape
    blocks = np.empty((len(cuts), len(Q), octaves, per_octave, port.shape[1]))
    for j in range(per_octave):
        change = la.expm(np.block([[Q, Q], [0 * Q, 0 * Q]]) * lags[0, j])[: len(Q), len(Q) :]  # exp(Qb) - I
        for i, lag in enumerate(lags[:, j]):
            values, weight = port(cuts - lag), np.sqrt(np.log(2) / per_octave * np.sqrt(lag / np.pi))
            blocks[:, :, i, j] = weight * (values + change @ values)
            change = change @ change + 2 * change
    return [np.linalg.qr(block.reshape(len(Q), -1).T, mode="r") for block in blocks]


def error_floors(system: DenseSystem, poles: Array) -> Array:
    """Entry r is the floor for the order r, up to the system's own. Its Q is stable, with these poles."""
    shortest = 1e-3 / max(np.abs(poles).max(), system.omega * system.harmonics)
    octaves = int(np.ceil(np.log2(20 / -poles.real.max() / shortest)))
    per_octave = max(_NODES // octaves, _FEWEST_PER_OCTAVE)
    lags = shortest * np.exp2(np.arange(octaves * per_octave) / per_octave).reshape(octaves, per_octave)
    cuts = (np.arange(_CUTS) * 0.6180339887498949 % 1) * system.period if system.harmonics else np.zeros(1)
    past = _weighted_responses(system.Q, system.B, cuts, lags)
    future = _weighted_responses(system.Q.T, system.C.T.reversed(), -cuts, lags)
    squares = np.mean([la.svdvals(O @ R.T) ** 2 for O, R in zip(future, past, strict=True)], axis=0)
    return _SAMPLING * np.sqrt(np.append(np.cumsum(squares[::-1])[::-1], 0.0))
