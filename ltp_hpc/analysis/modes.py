"""The modes of a model: frequency, damping and the states that take most part.

A state's part is |v w| for the right and left vectors, averaged over a period, which no choice of units changes.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import scipy.linalg as la

from ltp_hpc.analysis.floquet.steps import grid_size
from ltp_hpc.analysis.floquet.subspaces import leading_vectors
from ltp_hpc.analysis.floquet.transform import floquet_transform
from ltp_hpc.analysis.spectrum import spectrum
from ltp_hpc.analysis.structures.exponents import structure_exponents
from ltp_hpc.analysis.structures.opening import open_pencil
from ltp_hpc.errors import LTPError, NumericalError, UnstableError, check_whole
from ltp_hpc.linalg.eigen.subspace import nearby_subspaces
from ltp_hpc.linalg.layout import Array, Layout
from ltp_hpc.linalg.parallel import on_root
from ltp_hpc.linalg.solvers.ksp import SolverStatistics
from ltp_hpc.linalg.stages import one_thread
from ltp_hpc.progress import silence
from ltp_hpc.systems.dense import DenseSystem
from ltp_hpc.systems.operators import mean_pencil
from ltp_hpc.systems.periodic import PeriodicMatrix, frequency
from ltp_hpc.systems.route import choose_route
from ltp_hpc.systems.scaling import equilibrating_scales, scaled
from ltp_hpc.systems.system import LTPSystem, as_dense, as_sparse
from ltp_hpc.text import listed

_MOST_STATES, _WORTH_NAMING = 3, 0.1  # of the largest part
_COUNT, _PERIODIC_COUNT = 10, 3  # of a large model
_SHAPE_TOLERANCE, _SAME = 1e-6, 1e-6
_ZERO = 1e-12  # of the fastest mode


@dataclass(frozen=True, eq=False)
class Mode:
    """One of a conjugate pair. `shares` are those of the `states`, of 1 in all.

    `right` and `left` are this rank's rows of the dominant harmonic of its vectors; for M and K, of q and M q̄.
    """

    exponent: complex
    states: tuple[str, ...]
    shares: tuple[float, ...]
    right: Array = field(repr=False)
    left: Array = field(repr=False)

    @property
    def frequency_hz(self) -> float:
        """The undamped one, |λ| / 2π, for a mode that oscillates."""
        return abs(self.exponent) / (2 * np.pi) if self.exponent.imag else 0.0

    @property
    def damping_ratio(self) -> float:
        return -self.exponent.real / abs(self.exponent) + 0.0 if self.exponent else 0.0

    def reported(self) -> dict[str, Any]:
        return {
            "exponent": [self.exponent.real, self.exponent.imag],
            "frequency_hz": self.frequency_hz,
            "damped_frequency_hz": self.exponent.imag / (2 * np.pi),
            "damping_ratio": self.damping_ratio,
            "states": list(self.states),
            "shares": list(self.shares),
        }


@dataclass(frozen=True, eq=False)
class _Rows:
    """Where the vectors of a model's modes lie, and what their rows are called."""

    layout: Layout
    names: Sequence[str]
    letter: str = "x"

    def leading(self, parts: Array) -> tuple[tuple[str, ...], tuple[float, ...]]:
        parts = parts.round(9)  # so that equal parts come in the order of the states
        own = np.argsort(-parts, kind="stable")[:_MOST_STATES]
        found = [(-parts[j], self.layout.start + j) for j in own]
        found = sorted(pair for each in self.layout.comm.allgather(found) for pair in each)[:_MOST_STATES]
        found = [(-part, j) for part, j in found if part <= _WORTH_NAMING * found[0][0]]
        names = (self.names[j] if self.names else f"{self.letter}{j + 1}" for _, j in found)
        return tuple(names), tuple(float(part) for part, _ in found)

    def mode(self, exponent: complex, right: Array, left: Array, omega: float) -> Mode:
        """From samples of both vectors over a period, a row for each time."""
        layout, parts = self.layout, np.abs(right * left).mean(axis=0)
        if layout.sum(parts.sum()) <= 1e-13 * layout.norm(right) * layout.norm(left) / len(
            right
        ):  # a Jordan block
            parts, left = (np.abs(right) ** 2).mean(axis=0), right.conj()
        parts = parts / (layout.sum(parts.sum()) or 1.0)
        into, out_of = np.fft.fft(right, axis=0), np.fft.ifft(left, axis=0)
        squares, orders = np.abs(into) ** 2, np.fft.fftfreq(len(right), 1 / len(right)).round().astype(int)
        weights = layout.sum(squares @ (parts / (squares.sum(axis=0) + 1e-300)))
        k = orders[(weights if exponent.imag else weights * (orders >= 0) * (1 + (orders > 0))).argmax()]
        exponent, into, out_of = complex(exponent + 1j * k * omega), into[k], out_of[k]
        if exponent.imag < 0:
            exponent, into, out_of = exponent.conjugate(), into.conj(), out_of.conj()
        return Mode(exponent, *self.leading(parts), into, out_of)


def _eigenvectors(Q: Array, zero: float = 0.0) -> list[tuple[complex, Array, Array]]:
    """One of each conjugate pair."""
    values, left, right = la.eig(Q, left=True)
    zero = max(zero, _ZERO * np.abs(values).max())
    values = values.real * (np.abs(values.real) > zero) + 1j * values.imag * (np.abs(values.imag) > zero)
    return [
        (value, x, y.conj()) for value, x, y in zip(values, right.T, left.T, strict=True) if value.imag >= 0
    ]


def _floquet_vectors(system: DenseSystem) -> tuple[list[tuple[complex, Array, Array]], Array, float]:
    """Those of Q, samples of P(t), and the frequency of P."""
    if not system.A.harmonics:
        return _eigenvectors(system.Q), np.eye(system.n)[None], 0.0
    ports = PeriodicMatrix.constant(np.zeros((system.n, 1)), system.period)
    with silence():
        form = floquet_transform(DenseSystem(system.A, ports, ports.T), strict=False)
    return _eigenvectors(form.Q), form.P.samples(grid_size(form.P.harmonics)), frequency(form.P.period)


def _dense_modes(system: DenseSystem, names: Sequence[str]) -> list[Mode]:
    vectors, P, omega = _floquet_vectors(system)
    rows, inverse = _Rows(Layout.serial(system.n), names), np.linalg.inv(P)
    return [
        rows.mode(value, P @ x.real + 1j * (P @ x.imag), y.real @ inverse + 1j * (y.imag @ inverse), omega)
        for value, x, y in vectors
    ]


def _of_small(system: LTPSystem) -> list[Mode]:
    dense = as_dense(system)
    names = system.state_names if dense.n == system.n else _dynamic_names(system)
    own = Layout.even(dense.n, system.comm).rows
    found = on_root(system.comm, _dense_modes, dense, names)
    return [replace(mode, right=mode.right[own], left=mode.left[own]) for mode in found]


def _dynamic_names(system: LTPSystem) -> list[str]:
    data = as_sparse(system)
    assert data.E is not None
    dynamic = np.unique(np.concatenate(system.comm.allgather(data.E.nonzero()[1])))
    return [system.state_names[j] if system.state_names else f"x{j + 1}" for j in dynamic]


def _of_structure(system: LTPSystem, count: int | None, solver: str) -> list[Mode] | None:
    if (opened := open_pencil(system, solver, SolverStatistics())) is None:
        return None
    with opened[1] as pencil:
        with silence():
            found = structure_exponents(*opened, 2 * (count or _COUNT))
        projection, rows = found.projection, _Rows(pencil.layout, (), "q")
        vectors, P, omega = on_root(system.comm, _floquet_vectors, found.small)
        places, loose = np.split(projection.places, [found.small.n], axis=1)
        shapes = [(value, P @ x @ places.T) for value, x, _ in vectors]
        shapes += [
            (complex(value), x[None])
            for value, x in zip(projection.loose_exponents, loose.T, strict=True)
            if value.imag >= 0
        ]
        modes = []
        for value, shape in sorted(shapes, key=lambda pair: abs(pair[0])):
            if shape.any() and (abs(value) <= found.highest or value.real > 0):
                right = shape @ projection.vectors.T
                modes.append(rows.mode(value, right, pencil.M(right.conj().T).T, omega))
    # A free motion has the exponent 0 twice, and is one mode.
    still = [mode for mode in modes if not mode.exponent][: max(pencil.rigid, 1)]
    modes = sorted(still + [mode for mode in modes if mode.exponent], key=lambda mode: abs(mode.exponent))
    return modes[: count or (None if projection.complete else _COUNT)]


def _near(system: LTPSystem, targets: Sequence[complex], solver: str) -> list[Mode]:
    """For a large constant A, the modes at these eigenvalues, with all copies of each."""
    data, modes, doubt = as_sparse(system), list[Mode](), 0.0
    scales, rows = equilibrating_scales(data), _Rows(data.layout, system.state_names)
    units = scales.right if scales else 1.0
    with mean_pencil(scaled(data, scales), solver, 4) as pencil, silence():
        for target in (complex(x.real, abs(x.imag)) for x in targets):
            if any(abs(mode.exponent - target) <= 10 * _SAME * abs(target) + 10 * doubt for mode in modes):
                continue

            def choose(values: Array, doubts: Array, target: complex = target) -> Array:
                gaps = np.abs(values.real + 1j * np.abs(values.imag) - target)
                return gaps <= gaps.min() + _SAME * abs(target) + doubts

            V, W, small, doubt = nearby_subspaces(pencil, target, choose, _SHAPE_TOLERANCE)
            masses = pencil.apply_E(W, True)
            for value, x, y in on_root(system.comm, _eigenvectors, small, doubt * (abs(target) <= doubt)):
                value = value.real + 0j if abs(value.imag) <= doubt else value
                modes.append(rows.mode(value, (units * (V @ x))[None], (masses @ y / units)[None], 0.0))
    return modes


def _of_large(system: LTPSystem, count: int | None, solver: str) -> list[Mode]:
    data = as_sparse(system)
    if not data.A.harmonics:
        count = count or _COUNT
        with silence():
            found = spectrum(system, count, solver=solver).exponents
            if np.count_nonzero(found.imag >= 0) < count and 4 * count + 12 < system.n:
                found = spectrum(system, 2 * count, solver=solver).exponents
        modes = _near(system, found[found.imag >= 0][:count], solver)
    else:
        count, scales = count or _PERIODIC_COUNT, equilibrating_scales(data)

        def wanted(values: Array, doubts: Array) -> int:
            last = np.flatnonzero(np.cumsum(values.imag >= 0) >= count)
            return (
                int(np.count_nonzero(values.real >= values[last[0]].real - 10 * doubts))
                if len(last)
                else len(values)
            )

        leading = leading_vectors(scaled(data, scales), solver, wanted, count + 2)
        assert leading is not None
        vectors = leading[0].scaled(1 / scales.left, 1 / scales.right) if scales else leading[0]
        V, W = (
            X.samples(grid_size(max(vectors.V.harmonics, vectors.W.harmonics)))
            for X in (vectors.V, vectors.EtW)
        )
        rows, omega = _Rows(data.layout, system.state_names), frequency(vectors.V.period)
        small = on_root(system.comm, _eigenvectors, vectors.kept, leading[1])
        modes = [rows.mode(value, V @ x, W @ y, omega) for value, x, y in small]
    return sorted(modes, key=lambda mode: -mode.exponent.real)[:count]


@one_thread
def find_modes(system: LTPSystem, count: int | None = None, solver: str = "auto") -> list[Mode]:
    """By rising |λ|: all of a small model, the lowest of a structure, and else those that decay most slowly."""
    if count is not None:
        check_whole(count, "the count")
    route = choose_route(system.data, solver)
    modes = _of_structure(system, count, solver)
    if modes is None and (route.dense_first or system.n <= 4 * (count or _COUNT) + 12):
        try:
            modes = _of_small(system)
        except NumericalError:  # as where A(t) is too stiff for a Floquet transform
            if not route.periodic:
                raise
    return sorted(modes or _of_large(system, count, solver), key=lambda mode: abs(mode.exponent))[:count]


def _states_at_fault(system: LTPSystem, exponent: complex) -> list[str]:
    route, omega = choose_route(system.data), system.data.omega if system.A.harmonics else 0.0
    if route.dense_first or getattr(system.data, "pairs", None):
        modes = find_modes(system)
    else:
        modes = _of_large(system, 1, "auto") if route.periodic else _near(system, [exponent], "auto")
    slack = 1e-4 * abs(exponent) + 1e-7 * (omega or max(abs(mode.exponent) for mode in modes))
    worst = max(mode.exponent.real for mode in modes)
    if worst < exponent.real - slack:
        return []
    lasting = [mode for mode in modes if mode.exponent.real >= min(worst, 0.0)]
    return list(
        dict.fromkeys(
            name for mode in sorted(lasting, key=lambda mode: -mode.exponent.real) for name in mode.states
        )
    )


@contextmanager
def naming_the_states(*systems: LTPSystem) -> Iterator[None]:
    """Add to the refusal of an unstable model the states at fault, and the way out. Collective."""
    try:
        yield
    except UnstableError as error:
        states: list[str] = []
        for system in systems:
            with suppress(LTPError), silence():
                states = states or _states_at_fault(system, error.exponent)
        fault = f"the states that take most part are {listed(map(repr, states))}" if states else ""
        cure = (
            "--keep-unstable makes `reduce` and `norm` keep the modes that do not decay, and work on the rest"
        )
        error.hint = "; ".join(filter(None, (error.hint, fault, cure)))
        raise
