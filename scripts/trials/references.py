"""The true figures of a model: which method gives its norm and error, and the rightmost eigenvalue of a constant A."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from trials import frequency, monodromy
from trials.model import EPS, UNKNOWN, Figure, Model, Variables, dense, is_periodic, period, series, states
from trials.resolvent import Resolvent


class Truth(NamedTuple):
    exponent: Figure
    norm: Figure = UNKNOWN
    error: Figure = UNKNOWN
    reduced_unstable: bool = False
    kept_error: float = 0.0


def _part(model: Variables, own: slice) -> Variables:
    """Some states of a reduced model, which the others do not drive."""
    cuts = {"A": (own, own), "B": (own,), "C": (slice(None), own)}
    return {key: X[cuts[key[0]]] if key[0] in cuts else X for key, X in model.items()}


def _kept_error(true: Variables, found: Variables, T: float) -> float:
    """The relative distance of two impulse responses, at a few times."""

    def kernel(model: Variables, t: float, lag: float) -> np.ndarray:
        def at(name: str, time: float) -> np.ndarray:
            terms = series(model, name)
            k = np.arange(len(terms))
            return np.tensordot((1 + (k > 0)) * np.exp(2j * np.pi * k * time / period(model)), terms, 1).real

        return at("C", t) @ la.expm(lag * dense(model["A"])) @ at("B", t - lag)

    scale = 1 / (la.norm(dense(true["A"])) or 1 / T)
    first, second = (np.array([kernel(X, 0.3 * j * T, j * scale) for j in range(4)]) for X in (true, found))
    return float(la.norm(first - second) / la.norm(first))


def truth(model: Model, reduced: Variables | None) -> Truth:
    full = model.variables
    if model.exponent.value > 0:
        return Truth(model.exponent)
    kept_error = 0.0
    if model.lasting and reduced is not None:
        rest = states(reduced) - states(model.lasting)
        kept_error = _kept_error(model.lasting, _part(reduced, slice(rest, None)), period(full))
        reduced = _part(reduced, slice(rest))
    unstable = reduced is not None and bool(la.eigvals(dense(reduced["A"])).real.max() >= 0)
    reduced = None if unstable else reduced
    if is_periodic(full, "A") or (is_periodic(full, "B") and is_periodic(full, "C")):
        norm, error = monodromy.measure(model.equivalent or full, reduced, -model.exponent.value)
    else:
        norm, error = frequency.measure(model, reduced)
    slack = model.mismatch * norm.value
    return Truth(model.exponent, norm.widened(slack), error.widened(slack), unstable, kept_error)


def tridiagonal_spectrum(A: sp.spmatrix) -> np.ndarray:
    """Ascending. Where opposite entries have one sign A is similar to a symmetric matrix, however non-normal."""
    return la.eigvalsh_tridiagonal(A.diagonal(), np.sqrt(A.diagonal(1) * A.diagonal(-1)))


def tridiagonal_exponent(*axes: sp.spmatrix) -> Figure:
    """Of the Kronecker sum of tridiagonal matrices."""
    spectra = [tridiagonal_spectrum(A) for A in axes]
    return Figure(float(sum(s[-1] for s in spectra)), 50 * EPS * float(sum(abs(s).max() for s in spectra)))


def slowest_exponent(A: sp.spmatrix, E: sp.spmatrix | None) -> Figure:
    """The real part of the eigenvalue nearest to 0, from the inverse pencil, in which a penalty is harmless."""
    resolvent, n = Resolvent(A, E), A.shape[0]
    V, eye = np.random.default_rng(0).standard_normal((n, min(n, 10))), sp.identity(n, format="csr")
    rows, values = np.ones((n, 1)), []
    for sweep in range(40):
        V = rows * la.qr(V / rows, mode="economic")[0]
        image = -resolvent.seen(0j, (resolvent.E @ V).real, eye)[0].real
        inverse = la.eigvals((V / rows).T @ (image / rows))
        values.append(1 / inverse[np.argmax(abs(inverse))])
        V = image
        if sweep == 3:  # displacements and velocities differ by many decades
            rows = np.linalg.norm(V, axis=1, keepdims=True)
            rows = np.maximum(rows, 1e-6 * rows.max())
    return Figure(float(values[-1].real), float(10 * np.ptp(np.real(values[-10:])) + 1e-9 * abs(values[-1])))


def dense_exponent(A: np.ndarray) -> Figure:
    """For a nearly normal A. Its transpose gives the same eigenvalues with other rounding errors."""
    first, second = (float(la.eigvals(X).real.max()) for X in (A, A.T[::-1][:, ::-1]))
    return Figure(first, 10 * abs(first - second) + 100 * EPS * float(la.norm(A, 1)))
