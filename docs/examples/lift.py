"""The lift of a reduced model: a time-invariant system with inputs and outputs for each harmonic of B and C."""

import numpy as np
from numpy_only import harmonics


def real_parts(model, name):
    """X_0, √2 Re X_1, √2 Im X_1, √2 Re X_2, ..."""
    mean, *others = np.moveaxis(harmonics(model, name), -1, 0)
    return [mean.real, *(np.sqrt(2) * part for X in others for part in (X.real, X.imag))]


def lift(model):
    if "A" not in model:
        raise ValueError("a lift needs a constant A: run `ltp-hpc floquet` on this model first")
    return model["A"], np.hstack(real_parts(model, "B")), np.vstack(real_parts(model, "C"))
