"""Norms and errors by quadrature over frequency, for a constant A with at most one periodic port.

An input exp(iνt) gives the output y(t) exp(iνt) with a periodic y, and ‖G‖² is (1/π) ∫ mean |y|² dν over ν > 0. The
full model's y is held as piecewise polynomials, so the error, which subtracts before it squares, needs no more solves.
The variable is u, with ν = unit · sinh u, in which every decade is equally long.
"""

from __future__ import annotations

import heapq
import itertools
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.linalg as la
from numpy.polynomial import legendre

from trials.model import UNKNOWN, Figure, Model, Variables, dense, is_periodic, period, series, stride_of
from trials.resolvent import Resolvent

_DEGREE = 32
_NODES, _WEIGHTS = legendre.leggauss(_DEGREE)
_TO_SERIES = la.inv(legendre.legvander(_NODES, _DEGREE - 1))
_FLOOR = 1e-11  # of the norm: the rounding of nodes, ports and sums


class _Panel(NamedTuple):
    low: float
    high: float
    square: float  # its part of the integral
    doubt: float
    data: tuple = ()


def _refined(
    make: Callable[..., _Panel], spans: Iterable[tuple], goal: Callable[[float], float], splits: int
) -> list[_Panel]:
    """Halves the most doubtful panel until the doubts add up to goal(integral). A span is (low, high, ...)."""
    count = itertools.count()

    def entry(*span: float) -> tuple:
        panel = make(*span)
        return -panel.doubt, next(count), span, panel

    heap = sorted(entry(*span) for span in spans)
    for _ in range(splits):
        if sum(item[3].doubt for item in heap) <= goal(sum(item[3].square for item in heap)):
            break
        low, high, *rest = heapq.heappop(heap)[2]
        for half in ((low, (low + high) / 2), ((low + high) / 2, high)):
            heapq.heappush(heap, entry(*half, *rest))
    return sorted((item[3] for item in heap), key=lambda panel: panel.low)


def _spans(low: float, high: float, step: float = 3.0) -> list[tuple[float, float]]:
    return list(itertools.pairwise(np.linspace(low, high, 1 + int(np.ceil((high - low) / step)))))


def _ports(variables: Variables, dual: bool, stride: int) -> list[np.ndarray]:
    """The harmonics of B and C, from the lowest negative one. The dual model runs backwards in time."""
    B, C = (series(variables, name, stride) for name in "BC")
    pair = [X.conj().transpose(0, 2, 1) for X in (C, B)] if dual else [B, C]
    return [np.concatenate([X[:0:-1].conj(), X]) for X in pair]


def _sampled(terms: np.ndarray, K: int) -> np.ndarray:
    """Two-sided harmonics, along the first axis, at K times."""
    padded = np.zeros((K, *terms.shape[1:]), complex)
    padded[np.arange(len(terms)) - len(terms) // 2] = terms
    return scipy.fft.ifft(padded, axis=0, norm="forward")


class _Response:
    """The harmonics of the full model's y, for every frequency."""

    def __init__(self, model: Model, dual: bool, stride: int) -> None:
        A, E, axes = model.variables["A"], model.variables.get("E"), model.axes
        if dual:
            A, E, axes = A.T, None if E is None else E.T, axes and tuple(X.T for X in axes)
        self.resolvent, self.unit = Resolvent(A, E, axes), abs(model.exponent.value)
        B, C = _ports(model.variables, dual, stride)
        self.B, self.C, self.shape = B[0].real, C.reshape(-1, C.shape[2]), (*C.shape[:2], B.shape[2])
        self.enough = 1e-14 * la.norm(self.resolvent.seen(1j * self.unit, self.B, self.C)[0])
        self.fastest = 10 * np.max(np.divide(*self.resolvent.sizes))
        # Beyond the fastest pole the density falls as exp(−u) or faster, so 60 more leave nothing.
        top = np.arcsinh(self.fastest / self.unit)
        spans = _spans(0, top) + _spans(top, top + 60, 20)
        self.panels = _refined(self._panel, spans, lambda square: 1e-20 * square, 250)
        self.edges = np.array([panel.low for panel in self.panels] + [top + 60])
        self.terms = np.array([panel.data[0] for panel in self.panels])
        square, doubt, noise = np.sum([(p.square, p.doubt, p.data[1]) for p in self.panels], axis=0)
        self.norm = Figure(float(square**0.5), float(3 * doubt**0.5 + 5 * noise**0.5 + _FLOOR * square**0.5))

    def _panel(self, low: float, high: float) -> _Panel:
        u, half = low + (high - low) * (_NODES + 1) / 2, (high - low) / 2
        solved = [
            self.resolvent.seen(1j * self.unit * np.sinh(one), self.B, self.C, self.enough / np.cosh(one))
            for one in u
        ]
        root = np.sqrt(self.unit * np.cosh(u) / np.pi)
        values = root[:, None] * np.array([y.ravel() for y, _ in solved])
        noise = half * _WEIGHTS @ (root * [change for _, change in solved]) ** 2
        terms, square = _TO_SERIES @ values, half * _WEIGHTS @ np.sum(abs(values) ** 2, axis=1)
        # What the polynomial misses, squared. Halving cannot cure the part that is noise.
        missed = half * la.norm(terms[-4:]) ** 2 / _DEGREE
        doubt, noise = (missed, noise) if missed > noise else (0.0, noise + missed)
        return _Panel(low, high, square, doubt, (terms, noise))

    def __call__(self, frequencies: np.ndarray) -> np.ndarray:
        """With the axes harmonic, frequency, output, input."""
        u = np.arcsinh(frequencies / self.unit)
        index = np.clip(np.searchsorted(self.edges, u) - 1, 0, len(self.terms) - 1)
        x = 2 * (u - self.edges[index]) / np.diff(self.edges)[index] - 1
        values = np.einsum("fd,fdk->fk", legendre.legvander(np.minimum(x, 1), _DEGREE - 1), self.terms[index])
        values /= np.sqrt(self.unit * np.cosh(u) / np.pi)[:, None]
        return values.reshape(-1, *self.shape).swapaxes(0, 1)


def _schur_rounding(A: np.ndarray, S: np.ndarray, U: np.ndarray, B: np.ndarray, C: np.ndarray) -> float:
    """How far the Schur form U S U* moves the model, from refined solves at each pole's peak and corner."""
    resolvent, inputs, outputs, square = Resolvent(A, None), np.hstack(B), np.vstack(C), 0.0
    for pole in S.diagonal():
        peak = [(pole.imag, abs(pole.real))] if abs(pole.imag) > abs(pole.real) else []
        for frequency, width in [*peak, (2 * abs(pole), abs(pole))]:
            x = U @ la.solve_triangular(1j * frequency * np.eye(len(S)) - S, U.conj().T @ inputs)
            square += width * la.norm(outputs @ x - resolvent.seen(1j * frequency, inputs, outputs)[0]) ** 2
    return 5 * np.sqrt(min(len(B), len(C)) * square)


def _error(full: _Response, reduced: Variables, dual: bool, omega: float) -> Figure:
    """Both reduced ports may vary. Harmonic −m of the input port then repeats the poles about ν = mω."""
    A, (scales, _) = la.matrix_balance(dense(reduced["A"].T if dual else reduced["A"]), False, separate=True)
    S, U = la.schur(A, output="complex")
    B, C = _ports(reduced, dual, 1)
    K = scipy.fft.next_fast_len(max(len(B) + len(C) - 1, full.shape[0]))
    B, C, last = B / scales[:, None], C * scales, len(B) // 2
    slack = full.norm.accuracy + _schur_rounding(A, S, U, B, C)
    B, C, unit = U.conj().T @ B, _sampled(C @ U, K), min(full.unit, -S.diagonal().real.max())

    def panel(low: float, high: float, m: int) -> _Panel:
        # Frequencies count from mω, since a peak can be narrower than the rounding error of mω.
        u, half = low + (high - low) * (_NODES + 1) / 2, (high - low) / 2
        offset = unit * np.sinh(u)
        s = 1j * (omega * (m + np.arange(-last, last + 1))[:, None, None] + offset[:, None])
        x = np.empty((len(S), len(B), _DEGREE, B.shape[2]), complex)
        for i in reversed(range(len(S))):
            x[i] = (B[:, None, i] + np.tensordot(S[i, i + 1 :], x[i + 1 :], 1)) / (s - S[i, i])
        y = C @ _sampled(x.swapaxes(0, 1), K).reshape(K, len(S), -1)
        gap = y.reshape(K, -1, *x.shape[2:]).swapaxes(1, 2) - _sampled(full(m * omega + offset), K)
        density = np.sum(abs(gap) ** 2, axis=(0, 2, 3)) * unit * np.cosh(u) / (np.pi * K)
        return _Panel(low, high, half * _WEIGHTS @ density, half * abs(_TO_SERIES[-4:] @ density).sum())

    reach = np.arcsinh(omega / 2 / unit)
    top = np.arcsinh(max(full.fastest, 10 * la.norm(A, 2), 10 * last * omega) / unit)
    spans = [(*span, last) for span in _spans(top, top + 60, 20)]
    for m in range(last + 1):
        spans += [(*span, m) for span in _spans(-reach if m else 0, reach if m < last else top)]
    affordable = int(3e8 / (_DEGREE * len(S) * (20 * K + len(B) * len(S))))  # panels in several seconds
    if len(spans) > 3 * affordable:
        return UNKNOWN
    splits = min(max(affordable, 100), 1500)
    panels = _refined(panel, spans, lambda square: max(1e-8 * square, slack * square**0.5), splits)
    square, doubt = np.sum([(one.square, one.doubt) for one in panels], axis=0)
    return Figure(square, doubt).root().widened(slack)


def measure(model: Model, reduced: Variables | None) -> tuple[Figure, Figure]:
    """The norm, and the distance to the reduced model."""
    dual, stride = is_periodic(model.variables, "B"), stride_of(model.variables, reduced) if reduced else 1
    full = _Response(model, dual, stride)
    omega = 2 * np.pi / (stride * period(model.variables))
    return full.norm, _error(full, reduced, dual, omega) if reduced else UNKNOWN
