"""Norms, errors and Floquet exponents of small periodic models, from the periodic Lyapunov equation.

On K times, the transition matrix Φ(t, t − h) and the Gramian of the last h start as Taylor series for a tiny h, and
h is doubled up to T/K. That is an exact discrete model, whose Gramian follows from its monodromy matrix. Φ − I is
kept in place of Φ, so that short periods and slow modes lose no digits. K grows until two values of it agree.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np
import scipy.fft
import scipy.linalg as la

from trials.model import EPS, UNKNOWN, Figure, Variables, dense, period, series, stride_of

_TERMS = 13  # of a Taylor series whose argument is at most 1/4
_BUDGET = 6e8  # for K n² (n + 100), which the work of one resolution follows: a few seconds


def _sampled(terms: np.ndarray, K: int) -> np.ndarray:
    return scipy.fft.irfft(terms, K, axis=0) * K


def _explicit(variables: Variables, stride: int = 1) -> list[np.ndarray]:
    """The series of E⁻¹A, E⁻¹B and C."""
    A, B, C = (series(variables, name, stride) for name in "ABC")
    if "E" in variables:
        E = dense(variables["E"])
        rows = 1 / abs(E).max(axis=1, keepdims=True)
        A, B = (np.linalg.solve(rows * E, rows * X) for X in (A, B))
    return [A, B, C]


def _filter(symbol: np.ndarray, K: int) -> Callable[[np.ndarray], np.ndarray]:
    """Multiplies the harmonics of samples by `symbol`."""
    if K > 400:
        return lambda X: scipy.fft.irfft(scipy.fft.rfft(X, axis=0) * symbol[:, None, None], K, axis=0)
    matrix = la.circulant(scipy.fft.irfft(symbol, K))
    return lambda X: symbol[0].real * X[0] + (matrix @ (X - X[0]).reshape(K, -1)).reshape(X.shape)


def _speed(A: np.ndarray) -> float:
    """A bound on A(t) in the best diagonal scaling, to which the rest of the work is indifferent."""
    return float(abs(la.eigvals(abs(A).max(axis=0))).max())


def _steps(A: np.ndarray, B: np.ndarray | None, T: float) -> tuple[np.ndarray, np.ndarray | None]:
    """Φ − I and the Gramian, of the step that ends at each of the K times."""
    K, n = A.shape[:2]
    rates = 2j * np.pi / T * np.arange(K // 2 + 1)
    levels = int(np.ceil(np.log2(4 * (_speed(A) + abs(rates[-1])) * T / K)))
    h, derivative = T / K / 2**levels, _filter(rates, K)

    def taylor(term: np.ndarray, first: int) -> Iterator[np.ndarray]:
        """Φ(t, t − r) X(t − r) is exp(r (A − d/dt)) X."""
        for m in range(first, _TERMS):
            yield term
            term = (A @ term - derivative(term)) * (h / (m + 1))

    D, W = sum(taylor(h * A, 1)), None
    if B is not None:
        nodes, weights = np.polynomial.legendre.leggauss(7)
        powers = np.vander((nodes + 1) / 2, _TERMS, increasing=True) * np.sqrt(weights * h / 2)[:, None]
        L = np.concatenate(np.tensordot(powers, np.array(list(taylor(B, 0))), 1), axis=2)
        W = L @ L.transpose(0, 2, 1)
    for level in range(levels):
        earlier = _filter(np.exp(-rates * h * 2**level), K)
        if W is not None:
            step = D + np.eye(n)
            W = W + step @ earlier(W) @ step.transpose(0, 2, 1)
        before = earlier(D)
        D = D + before + D @ before
    return D, W


def _gramians(D: np.ndarray, W: np.ndarray) -> Iterator[np.ndarray]:
    """The periodic Gramian at each of the K times."""
    eye = np.eye(D.shape[1])
    M, P = 0 * eye, 0 * eye
    for j in np.roll(np.arange(len(D)), -1):
        M, P = M + D[j] + D[j] @ M, W[j] + (eye + D[j]) @ P @ (eye + D[j]).T
    for _ in range(100):
        if abs(eye + M).max() < 1e-9:
            break
        M, P = 2 * M + M @ M, P + (eye + M) @ P @ (eye + M).T
    yield P
    for j in range(1, len(D)):
        P = W[j] + (eye + D[j]) @ P @ (eye + D[j]).T
        yield P


def _resolutions(harmonics: int, n: int) -> Iterator[int]:
    K, count = 2 * harmonics + 15, 0
    while K * n * n * (n + 100) < _BUDGET * (3 if count < 2 else 1) and count < 9:
        yield K
        K, count = int(1.4 * K) | 1, count + 1


def _shaken(A: np.ndarray) -> np.ndarray:
    """Each resolution rounds A in its own way, so that their difference shows the conditioning too."""
    return A * (1 + EPS * np.random.default_rng(len(A)).integers(-2, 3, A.shape[1:]))


def _settled(at: Callable[[int], Figure], sizes: Iterator[int], goal: Callable[[float], float]) -> Figure:
    best, last = UNKNOWN, None
    for K in sizes:
        value, floor = at(K)
        if last is not None and np.isfinite(value - last):
            best = Figure(value, 5 * abs(value - last) + floor)
            if abs(value - last) <= max(goal(value), floor):
                break
        last = value
    return best


def _evened(terms: np.ndarray) -> np.ndarray:
    """The similarity that makes a tridiagonal mean nearly symmetric. Without it, advection ruins the multipliers."""
    mean = terms[0].real
    below, above = np.diag(mean, -1), np.diag(mean, 1)
    if np.triu(mean, 2).any() or np.tril(mean, -2).any() or not np.all(below * above > 0):
        return terms
    scales = 2 ** np.round(np.cumsum([0, *np.log2(below / above) / 2]))
    return terms * scales / scales[:, None]


def exponent(variables: Variables) -> Figure:
    """The largest real part of a Floquet exponent."""
    terms, T = _evened(_explicit(variables)[0]), period(variables)

    def at(K: int) -> Figure:
        A = _shaken(_sampled(terms, K))
        eye = np.eye(A.shape[1])
        near, far, logarithm = 0 * eye, eye, 0.0
        for D in _steps(A, None, T)[0]:
            near, far = near + D + D @ near, far + D @ far
            size = abs(far).max()
            far, logarithm = far / size, logarithm + np.log(size)
        logarithm += np.log(abs(la.eigvals(far)).max())
        if abs(logarithm) < 0.1:
            d = la.eigvals(near)
            logarithm = np.log1p(np.max(2 * d.real + abs(d) ** 2)) / 2
        return Figure(float(logarithm / T), 10 * EPS * _speed(A))

    return _settled(at, _resolutions(len(terms), terms.shape[1]), lambda value: 1e-7 * abs(value))


def _square(parts: list[list[np.ndarray]], T: float, margin: float, goal: Callable[[float], float]) -> Figure:
    """The norm of the sum of the models in `parts`."""
    edges = np.cumsum([0, *(part[0].shape[1] for part in parts)])
    drift = 0.0

    def at(K: int) -> Figure:
        nonlocal drift
        A = np.zeros((K, edges[-1], edges[-1]))
        for part, low, high in zip(parts, edges, edges[1:], strict=False):
            A[:, low:high, low:high] = _sampled(part[0], K)
        B, C = (np.concatenate([_sampled(part[i], K) for part in parts], axis=i) for i in (1, 2))
        pairs = zip(C, _gramians(*_steps(_shaken(A), B, T)), strict=True)
        value, bulk = np.mean([(np.sum(c @ P * c), np.sum(abs(c) @ abs(P) * abs(c))) for c, P in pairs], 0)
        drift = EPS * _speed(A[:, : edges[1], : edges[1]]) / margin
        return Figure(float(value), 1e-13 * float(bulk))

    harmonics = max(len(terms) for part in parts for terms in part)
    square = _settled(at, _resolutions(harmonics, edges[-1]), goal)
    return square.widened(2 * drift * abs(square.value))


def measure(full: Variables, reduced: Variables | None, margin: float) -> tuple[Figure, Figure]:
    """The norm, and the distance to the reduced model. `margin` is the slowest rate of decay."""
    T = period(full)
    norm = _square([_explicit(full)], T, margin, lambda value: 1e-10 * value).root()
    norm = norm.widened(1e-11 * norm.value)
    if reduced is None:
        return norm, UNKNOWN
    stride, (A, B, C) = stride_of(full, reduced), _explicit(reduced)
    parts = [_explicit(full, stride), [A, B, -C]]
    error = _square(parts, stride * T, margin, lambda value: 1e-5 * value).root()
    return norm, error.widened(norm.accuracy)
