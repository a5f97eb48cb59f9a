"""Norms and errors by quadrature over frequency, for a constant A with at most one periodic port.

Every solve is refined against the matrices as given, with residuals in extended precision, so penalties, bad scaling
and non-normality cost nothing, or show in the accuracy. Errors are subtracted before they are squared.
"""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.integrate import quad_vec
from scipy.linalg import lapack
from scipy.sparse.csgraph import reverse_cuthill_mckee

from trials.model import UNKNOWN, Figure, Model, Variables, dense, is_periodic, series, stride_of

Solve = Callable[[np.ndarray], np.ndarray]
_FLOOR = 1e-11  # of the norm: the rounding of nodes, ports and sums


class Resolvent:
    """Solves (sE − A) x = b."""

    def __init__(self, A: sp.spmatrix, E: sp.spmatrix | None, axes: tuple | None = None) -> None:
        A = sp.csr_matrix(A)
        E = sp.identity(A.shape[0], format="csr") if E is None else sp.csr_matrix(E)
        self.A, self.E = A.astype(np.clongdouble), E.astype(np.clongdouble)
        self.sizes = [dense(abs(X).max(axis=1)).ravel() for X in (A, E)]
        self.schur = axes and [la.schur(axis, output="complex") for axis in axes]
        pattern = abs(A) + abs(E)
        self.order = reverse_cuthill_mckee(sp.csr_matrix(pattern + pattern.T), symmetric_mode=True)
        parts = [X[self.order][:, self.order].tocoo() for X in (A, E)]
        self.width = w = max(int(abs(X.row - X.col).max()) for X in parts)
        self.bands = np.zeros((2, 3 * w + 1, A.shape[0]))
        for band, X in zip(self.bands, parts, strict=True):
            band[2 * w + X.row - X.col, X.col] = X.data
        self.rows = self.order[
            np.clip(np.arange(-2 * w, w + 1)[:, None] + np.arange(A.shape[0]), 0, A.shape[0] - 1)
        ]

    def _banded(self, s: complex) -> Solve:
        weights, w = 1 / (self.sizes[0] + abs(s) * self.sizes[1]), self.width  # so that the pivots are fair
        lu, pivots, _ = lapack.zgbtrf((s * self.bands[1] - self.bands[0]) * weights[self.rows], w, w)

        def solve(b: np.ndarray) -> np.ndarray:
            x = np.empty(b.shape, complex)
            x[self.order] = lapack.zgbtrs(lu, w, w, (weights[:, None] * b)[self.order], pivots)[0]
            return x

        return solve

    def _separable(self, s: complex) -> Solve:
        (S, U), (T, V) = self.schur
        shifted = S - s * np.eye(len(S))

        def column(b: np.ndarray) -> np.ndarray:
            # The axes are real, so the transpose of the second is V T* V*.
            X, scale, _ = lapack.ztrsyl(shifted, T, -U.conj().T @ b.reshape(len(S), -1) @ V, tranb="C")
            return (U @ X @ V.conj().T).ravel() / scale

        return lambda b: np.column_stack([column(one) for one in b.T])

    def seen(self, s: complex, B: np.ndarray, C: np.ndarray, enough: float = 0.0) -> tuple[np.ndarray, float]:
        """C (sE − A)⁻¹ B, and the size of its last correction."""
        solve = self._separable(s) if self.schur else self._banded(s)
        first = solve(B.astype(complex))
        x, y = first.astype(np.clongdouble), C @ first
        for _ in range(4):
            step = solve((B + self.A @ x - s * (self.E @ x)).astype(complex))
            x, change = x + step, C @ step
            y, noise = y + change, float(np.linalg.norm(change))
            if noise <= max(1e-12 * np.linalg.norm(y), enough):
                break
        return y, noise


def _lift(terms: np.ndarray, harmonics: int) -> np.ndarray:
    """The rows X_0, √2 Re X_1, √2 Im X_1, ..., padded with zeros."""
    rows = np.zeros((2 * harmonics + 1, *terms.shape[1:]))
    rows[0], end = terms[0].real, 2 * len(terms) - 1
    rows[1:end:2], rows[2:end:2] = np.sqrt(2) * terms[1:].real, np.sqrt(2) * terms[1:].imag
    return rows.reshape(-1, terms.shape[2])


def _ports(variables: Variables, dual: bool, stride: int) -> tuple[np.ndarray, np.ndarray]:
    """The constant port as columns, and the lift of the other as rows."""
    B, C = series(variables, "B", stride), series(variables, "C", stride)
    constant, other = (C[0].T, B.transpose(0, 2, 1)) if dual else (B[0], C)
    return constant.real, _lift(other, len(other) - 1)


def _integral(density: Callable[[float], float], unit: float, edges: list[float], **goal: float) -> Figure:
    """(1/π) ∫ density dν over ν = unit · sinh u, which makes every decade equally long."""

    def integrand(u: float) -> float:
        return density(unit * np.sinh(u)) * unit * np.cosh(u) / np.pi

    value, error = quad_vec(integrand, 0, edges[-1], points=edges[:-1], quadrature="gk21", **goal)
    return Figure(float(value), 3 * float(error))


def measure(model: Model, reduced: Variables | None) -> tuple[Figure, Figure]:
    """The norm, and the distance to the reduced model."""
    full, dual = model.variables, is_periodic(model.variables, "B")
    turn = (lambda X: X.T) if dual else (lambda X: X)
    axes = model.axes and tuple(map(turn, model.axes))
    resolvent = Resolvent(turn(full["A"]), turn(full["E"]) if "E" in full else None, axes)
    B, C = _ports(full, dual, stride_of(full, reduced) if reduced else 1)
    C, unit = C.astype(complex), abs(model.exponent.value)
    enough = 1e-14 * np.linalg.norm(resolvent.seen(1j * unit, B, C)[0]) * unit

    @functools.cache
    def response(frequency: float) -> tuple[np.ndarray, float]:
        return resolvent.seen(1j * frequency, B, C, enough / (unit + frequency))

    # Beyond the fastest pole the density falls as exp(−u) or faster, so 40 more leave nothing.
    top = np.arcsinh(10 * np.max(resolvent.sizes[0] / resolvent.sizes[1]) / unit)
    edges = [*np.arange(2, top, 2), *(top + np.array([1, 4, 10, 20, 40]))]
    square = _integral(
        lambda f: np.linalg.norm(response(f)[0]) ** 2, unit, edges, epsabs=0, epsrel=1e-11, limit=1500
    )
    noise = _integral(lambda f: response(f)[1] ** 2, unit, edges, epsabs=np.inf, limit=1).value ** 0.5
    slack = 10 * noise + _FLOOR * square.root().value
    norm = square.root().widened(slack)
    if reduced is None or is_periodic(reduced, "C" if dual else "B"):
        return norm, UNKNOWN

    Ar, (Br, Cr) = turn(dense(reduced["A"])), _ports(reduced, dual, 1)
    small, Cr = Resolvent(Ar, None), Cr.astype(complex)

    @functools.cache
    def gap(frequency: float) -> tuple[float, float]:
        y, (z, noise) = response(frequency)[0], small.seen(1j * frequency, Br, Cr)
        difference = np.zeros((max(len(y), len(z)), y.shape[1]), complex)
        difference[: len(y)] = y
        difference[: len(z)] -= z
        return np.linalg.norm(difference) ** 2, noise**2

    poles = la.eigvals(Ar)
    sharp = poles[poles.imag > 100 * abs(poles.real)]  # peaks that the nodes could step over
    marks = np.arcsinh(np.ravel(sharp.imag + np.outer([-30, -3, 3, 30], sharp.real)) / unit)
    edges = sorted([*edges, *marks])
    square = _integral(lambda f: gap(f)[0], unit, edges, epsabs=(10 * slack) ** 2, epsrel=1e-7, limit=800)
    noise = _integral(lambda f: gap(f)[1], unit, edges, epsabs=np.inf, limit=1).value ** 0.5
    return norm, square.root().widened(slack + 10 * noise)
