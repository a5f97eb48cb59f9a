"""Making each output count relative to its own norm."""

from __future__ import annotations

import numpy as np

from ltp_hpc.analysis.h2.outputs import output_figures
from ltp_hpc.analysis.structures.surrogates import open_surrogate
from ltp_hpc.linalg.layout import Array
from ltp_hpc.systems.gains import Gain, with_gains
from ltp_hpc.systems.system import LTPSystem, as_sparse

_KNOWN, _MOST_ROUNDS = 100.0, 3  # times the distance of the surrogate: a norm that is known to 1 %


def with_output_gains(system: LTPSystem, gains: Array) -> LTPSystem:
    return with_gains(system, None, Gain.scaling(gains), system.period)


def output_norms(system: LTPSystem, solver: str) -> Array:
    """To 1 %, and 1 for an output that cannot be told from zero. Weak ones are amplified to show. Collective."""
    port = as_sparse(system).Ct
    sizes = port.layout.sum(np.ravel(abs(port.parts).sum(axis=0))).reshape(-1, port.width).max(axis=0)
    units = np.where(sizes, sizes, 1.0)
    for _ in range(_MOST_ROUNDS):
        with open_surrogate(with_output_gains(system, 1 / units), solver) as surrogate:
            surrogate.refine()
            norms = surrogate.apply(lambda kernel: output_figures(kernel, kernel)[0])
            known = norms > (least := _KNOWN * surrogate.distance)
        units = units * (np.maximum(norms, least) if least else np.where(known, norms, 1.0))
        if (known | (sizes == 0)).all():
            break
    return np.where(known, units, 1.0)
