"""A model as the references see it: the variables of a model file, and what its family knows about it."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

EPS = float(np.finfo(float).eps)
Variables = dict[str, Any]  # named as in docs/model-files.md


class Figure(NamedTuple):
    """A reference value, and how far from the truth it may be."""

    value: float
    accuracy: float

    def root(self) -> Figure:
        square = max(self.value, 0.0)
        value, low = np.sqrt(square), np.sqrt(max(square - self.accuracy, 0.0))
        return Figure(float(value), float(max(np.sqrt(square + self.accuracy) - value, value - low)))

    def widened(self, by: float) -> Figure:
        return Figure(self.value, float(self.accuracy + by))


UNKNOWN = Figure(0.0, np.inf)


@dataclass
class Model:
    variables: Variables
    exponent: Figure | None = None  # the largest real part; for a periodic A the draw computes it
    case: str | None = None  # a TOML case, which the product is given in place of the variables
    axes: tuple[np.ndarray, np.ndarray] | None = None  # A is their Kronecker sum, and there is no E
    equivalent: Variables | None = None  # a smaller model with the same kernel,
    mismatch: float = 0.0  # to within this part of the norm
    files: dict[str, str] = field(default_factory=dict)  # that the case names
    written: Variables | None = None  # what the product is given, if that has another form or more modes
    lasting: Variables | None = None  # those modes, which do not decay


def dense(matrix: Any) -> np.ndarray:
    return matrix.toarray() if sp.issparse(matrix) else np.asarray(matrix)


def is_periodic(variables: Variables, name: str) -> bool:
    return any(key == f"{name}t" or key.startswith(f"{name}_") for key in variables)


def states(variables: Variables) -> int:
    return variables["A" if "A" in variables else "At"].shape[0]


def period(variables: Variables) -> float:
    return float(np.ravel(variables.get("period", 1.0))[0])


def series(variables: Variables, name: str, stride: int = 1) -> np.ndarray:
    """The X_k of X(t) = X_0 + 2 Re Σ X_k exp(ikωt), for a period `stride` times the model's own."""
    if f"{name}t" in variables:
        samples = np.moveaxis(variables[f"{name}t"], 2, 0)
        terms = np.fft.rfft(samples, axis=0) / len(samples)
        if len(samples) % 2 == 0:
            terms[-1] /= 2  # the last term is a cosine
    else:
        waves = [key for key in variables if key.startswith((f"{name}_cos", f"{name}_sin"))]
        mean = dense(variables[name])
        terms = np.zeros((1 + max((int(key[5:]) for key in waves), default=0), *mean.shape), complex)
        terms[0] = mean
        for key in waves:
            terms[int(key[5:])] += dense(variables[key]) * (0.5 if "cos" in key else -0.5j)
    spread = np.zeros((stride * (len(terms) - 1) + 1, *terms.shape[1:]), complex)
    spread[::stride] = terms
    return spread


def stride_of(full: Variables, reduced: Variables) -> int:
    """How many of the full model's periods make one of the reduced model's."""
    if not any(is_periodic(reduced, name) for name in "ABC"):
        return 1
    ratio = period(reduced) / period(full)
    if round(ratio) < 1 or abs(ratio - round(ratio)) > 1e-12:
        raise ValueError(f"the reduced model's period is {ratio} times the full model's")
    return round(ratio)
