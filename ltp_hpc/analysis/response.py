"""The frequency and impulse responses of a periodic system.

The input exp(st) gives the steady output Σ g_k(s) exp((s + ikω)t), where, for a constant A,

    g_k(s) = Σ_l C_(k-l) ((s + ilω) E - A)⁻¹ B_l + D_k.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.linalg as la

from ltp_hpc.analysis.floquet.exponents import disturbed
from ltp_hpc.analysis.h2.expansion import harmonic_outputs
from ltp_hpc.analysis.h2.formulas import dense_subsystems
from ltp_hpc.analysis.norms import is_noise
from ltp_hpc.analysis.structures.surrogates import open_surrogate
from ltp_hpc.analysis.surrogate import budget
from ltp_hpc.analysis.unstable.splitting import split_unstable
from ltp_hpc.errors import InputError, NumericalError, UndecidedError, UnstableError
from ltp_hpc.linalg.layout import Array
from ltp_hpc.linalg.parallel import on_root
from ltp_hpc.linalg.schur import Schur
from ltp_hpc.linalg.solvers.harmonic import HarmonicPencil
from ltp_hpc.linalg.solvers.pencil import ROUGH, SparsePencil
from ltp_hpc.progress import advance, warn
from ltp_hpc.systems.dense import DenseSystem, common_period, direct_sum
from ltp_hpc.systems.gains import Gain, with_gains
from ltp_hpc.systems.operators import harmonic_pencil, harmonic_start, mean_pencil
from ltp_hpc.systems.periodic import PeriodicMatrix, centred, frequency
from ltp_hpc.systems.route import choose_route
from ltp_hpc.systems.sparse import Port, SparseSystem
from ltp_hpc.systems.system import LTPSystem, as_dense, as_sparse
from ltp_hpc.systems.time_invariant import taken_from_control

_MOST_SHIFTS = 60  # beyond this many, one ADI run is cheaper than a solve at each
_UNEVEN, _MOST_ROUNDS = 30.0, 3
_SAFETY, _ROUNDING = 10.0, 1e-14


def small_form(system: LTPSystem, solver: str, accuracy: float = 0.0) -> tuple[DenseSystem, float]:
    """A small system with a constant Q and nearly the same kernel, and their H2 distance.

    The model need not be stable. A small one with a constant A then stands for itself.
    """

    def of_stable(model: LTPSystem) -> tuple[DenseSystem, float]:
        with open_surrogate(model, solver, budget.finest_for(model), accuracy) as surrogate:
            surrogate.refine(accuracy)
            return surrogate.apply(lambda kernel: kernel.system), surrogate.distance

    try:
        return of_stable(system)
    except (UnstableError, UndecidedError):
        if not system.A.harmonics and choose_route(system.data, solver).dense_first:
            return as_dense(system), 0.0
    split = split_unstable(system, solver)
    rest, distance = of_stable(split.rest)
    return direct_sum([rest, split.kept]) if split.kept else rest, distance


def _noise(pencil: SparsePencil | HarmonicPencil, port: Port, shift: complex, rhs: Array, X: Array) -> Array:
    """What the error of a solve can add to each output (rows) for each input, from a second solve for it."""
    error = np.abs(pencil.solve(shift, pencil.defect(shift, rhs, X), rtol=ROUGH))
    layout, inputs = port.layout, X.shape[1]
    error, X = (np.abs(Y).T.reshape(inputs, -1, layout.local or 1).sum(axis=1).T for Y in (error, X))
    if isinstance(pencil, HarmonicPencil) or pencil.statistics.ksp != "preonly":
        error[:] = layout.max(error.max(axis=0, initial=0.0))  # a few iterations do not carry it everywhere
    seen = layout.inner(abs(port.parts), (_SAFETY * error + _ROUNDING * X)[: layout.local])
    return np.tensordot(port.basis.scales() ** 2, seen.reshape(-1, port.width, inputs), axes=1) * 2


def _by_shifted_solves(
    system: SparseSystem, points: Array, harmonics: int, solver: str
) -> tuple[Array, Array]:
    reach, m = min(system.B.harmonics, system.Ct.harmonics + harmonics), system.inputs
    values = np.zeros((len(points), 2 * harmonics + 1, system.outputs, m), complex)
    noise = np.zeros((len(points), system.outputs, m))
    with mean_pencil(system, solver, m, use="small entries") as pencil:
        for l in range(-reach, reach + 1):
            # The means of B(t) cos lωt and of -B(t) sin lωt are the real and imaginary parts of B_l.
            wave = np.zeros((abs(l) + 1, 2 * m, m), complex)
            wave[-1] = np.vstack([np.eye(m), 1j * np.sign(l) * np.eye(m)]) / (2 if l else 1)
            B = system.B.correlate(PeriodicMatrix(wave, system.period)) @ np.kron([[1], [1j]], np.eye(m))
            for j, s in enumerate(points):
                X = pencil.solve(shift := complex(s + 1j * l * system.omega), B)
                seen = system.Ct.project(X.real).two_sided() + 1j * system.Ct.project(X.imag).two_sided()
                values[j] += centred(seen, reach + harmonics)[reach - l :][: values.shape[1]].swapaxes(1, 2)
                noise[j] += _noise(pencil, system.Ct, shift, B, X)
                pencil.release()
            advance("response", (l + reach + 1) / (2 * reach + 1), comm=system.layout.comm)
    return values, noise


def _by_harmonic_balance(
    system: SparseSystem, points: Array, harmonics: int, solver: str
) -> tuple[Array, Array]:
    values, noise = [], []
    with (
        mean_pencil(system, solver, 16, use="small entries") as mean,
        harmonic_pencil(system, mean, solver) as pencil,
    ):

        def seen(X: Array) -> Array:
            lift = harmonic_outputs(system.Ct.project(pencil.unstack(X)), pencil.blocks(X))
            return centred(PeriodicMatrix.from_lift(lift, system.outputs, None).two_sided(), harmonics)

        for j, s in enumerate(points):
            X = pencil.solve(complex(s), B := harmonic_start(system.B), rtol=1e-10)
            values.append((seen(X.real) + 1j * seen(X.imag)).transpose(0, 2, 1))
            noise.append(_noise(pencil, system.Ct, complex(s), B, X))
            advance("response", (j + 1) / len(points), comm=system.layout.comm)
    return np.array(values), np.array(noise)


def _from_small_form(
    small: DenseSystem, distance: float, period: float | None, points: Array, harmonics: int
) -> tuple[Array, Array]:
    stride = round(small.period / period) if small.period and period else 1  # 2 if Floquet doubled the period

    def values_of(system: DenseSystem) -> tuple[Array, Schur]:
        schur = Schur((system := system if distance else system.scaled()).Q)
        return dense_subsystems(system, schur, points, stride * harmonics)[:, ::stride], schur

    values, schur = values_of(small)
    if not distance:  # the model itself, whose rounding error is measured
        moved = np.abs(values - values_of(replace(small, A=disturbed(small)))[0])
        return values, (_SAFETY * moved + _ROUNDING * np.abs(values)).max(axis=1)
    # An error of some H2 norm is largest if it is one peak, which is as wide as the nearest pole is far.
    gaps = points[:, None] - schur.eigenvalues
    if small.B.harmonics:
        turns = np.clip(np.round(gaps.imag / small.omega), -small.B.harmonics, small.B.harmonics)
        gaps = gaps - 1j * small.omega * turns
    widths = np.maximum(np.abs(gaps).min(axis=1), 1e-300)
    noise = _SAFETY * distance / np.sqrt(widths)
    return values, noise[:, None, None]


def _by_small_form(system: LTPSystem, points: Array, harmonics: int, solver: str) -> tuple[Array, Array]:
    """Its error is one figure for all channels, so where it hides weak ones, they are made as strong as the rest."""
    into, out_of, best = np.ones(system.inputs), np.ones(system.outputs), (0.0, np.inf)
    even = system
    for _ in range(_MOST_ROUNDS):
        small = small_form(even, solver)
        values, noise = on_root(system.comm, _from_small_form, *small, system.period, points, harmonics)
        units = np.outer(out_of, into)
        better = units * noise <= best[1]
        best = np.where(better[:, None], units * values, best[0]), np.minimum(units * noise, best[1])
        sizes = np.abs(values).max(axis=(0, 1))
        if not (np.isfinite(values).all() and sizes.any() and _lost(best[0], best[1][:, None]).any()):
            break
        rows = np.where(sizes.any(axis=1), sizes.max(axis=1), sizes.max())
        columns = np.where(sizes.any(axis=0), (sizes / rows[:, None]).max(axis=0), 1.0)
        if rows.max() <= _UNEVEN * rows.min() * columns.min():
            break
        into, out_of = into * columns, out_of * rows
        even = with_gains(system, Gain.scaling(1 / into), Gain.scaling(1 / out_of), system.period)
    return best if np.isfinite(values).all() else (values, noise)


def _subsystems(system: LTPSystem, s: Any, harmonics: int, solver: str) -> tuple[Array, Array]:
    """g_k(s), and an estimate from above of the error of each value."""
    points = np.atleast_1d(np.asarray(s, complex))
    if points.ndim != 1 or not points.size or not np.isfinite(points).all() or harmonics < 0:
        raise InputError("give at least one finite frequency, and a number of harmonics that is not negative")
    data = system.data
    ports = data.B.harmonics, (data.C if isinstance(data, DenseSystem) else data.Ct).harmonics
    shifts = len(points) * (5 if data.A.harmonics else 2 * min(ports[0], ports[1] + harmonics) + 1)
    # Left of the axis, a surrogate need not be near the model.
    few = shifts <= _MOST_SHIFTS or (points.real < 0).any()
    if few and not choose_route(data, solver).dense_first:
        solve = _by_harmonic_balance if data.A.harmonics else _by_shifted_solves
        values, noise = solve(as_sparse(system), points, harmonics, solver)
    else:
        values, noise = _by_small_form(system, points, harmonics, solver)
    if not (finite := np.isfinite(values).all(axis=(1, 2, 3))).all():
        raise NumericalError(f"the model has a pole at s = {points[finite.argmin()]:.6g}")
    noise = np.broadcast_to(noise[:, None], values.shape).copy()
    if not data.A.harmonics:
        noise[:, np.abs(np.arange(-harmonics, harmonics + 1)) > sum(ports)] = 0
    values = values if system.D is None else values + centred(system.D.two_sided(), harmonics)
    if lost := np.count_nonzero(_lost(values, noise)):
        where = f"at {lost} of {len(points)} frequencies"
        which = ", in some channel" * (system.inputs * system.outputs > 1)
        warn(f"{where} the response is below the noise, of up to {noise.max():.1e}{which}", system.comm)
    return values, noise


def _lost(values: Array, noise: Array) -> Array:
    """For each point, whether some output's response to some input is below the noise in all its harmonics."""
    return is_noise(np.abs(values).max(axis=1), noise.max(axis=1)).any(axis=(1, 2))


def subsystems(system: LTPSystem, s: Any, harmonics: int = 2, *, solver: str = "auto") -> Array:
    """g_k(s) at complex points, as an array [point, k + harmonics, output, input]. Collective."""
    return _subsystems(taken_from_control(system), s, harmonics, solver)[0]


def harmonic_transfer_function(
    system: LTPSystem, s: complex, harmonics: int = 2, *, solver: str = "auto"
) -> Array:
    """The matrix whose block (k, l) is g_(k-l)(s + ilω), for k and l from -harmonics to harmonics. Collective."""
    system, k = taken_from_control(system), np.arange(-harmonics, harmonics + 1)
    g = subsystems(system, s + 1j * frequency(system.period) * k, 2 * harmonics, solver=solver)
    return np.block([[g[l + harmonics, row - l + 2 * harmonics] for l in k] for row in k])


@dataclass(frozen=True, eq=False)
class Response:
    """`values[j, k + harmonics]` is g_k(i frequencies[j]), of the shape outputs × inputs.

    `noise` is an estimate from above of the error of each value.
    """

    frequencies: Array
    values: Array
    period: float | None
    noise: Array = 0.0

    @property
    def below_noise(self) -> Array:
        """For each value, whether not even its first digit is known."""
        return is_noise(self.values, self.noise)

    @property
    def lost(self) -> Array:
        """For each frequency, whether that holds for all harmonics of some input and output."""
        return _lost(self.values, np.broadcast_to(self.noise, self.values.shape))

    @property
    def harmonics(self) -> int:
        return self.values.shape[1] // 2

    def steady_output(self, times: Any, index: int = 0, amplitudes: Any = 1.0) -> Array:
        """y(t), a row for each time, once the transient of u = amplitudes · sin(frequencies[index] t) is gone."""
        k = np.arange(-self.harmonics, self.harmonics + 1)
        rates = self.frequencies[index] + frequency(self.period) * k
        gains = self.values[index] @ np.broadcast_to(amplitudes, self.values.shape[3])
        return (np.exp(1j * np.multiply.outer(times, rates)) @ gains).imag


def response(
    system: LTPSystem,
    frequencies: Any,
    harmonics: int = 2,
    *,
    period: float | None = None,
    solver: str = "auto",
) -> Response:
    """The subsystems g_k, for |k| up to `harmonics`, at angular frequencies. Collective.

    With `period`, k counts the harmonics of that one: for a model whose period the Floquet transform doubled.
    """
    system = taken_from_control(system)
    frequencies, period = np.atleast_1d(np.asarray(frequencies, float)), period or system.period
    own, given = 1, 1
    if period and system.period and system.harmonics:
        common = common_period(period, system.period) or period
        own, given = round(common / system.period), round(common / period)
    reach = -(-harmonics * given // own)
    found = _subsystems(system, 1j * frequencies, reach, solver)
    k, missed = np.divmod(np.arange(-harmonics, harmonics + 1) * given, own)
    values, noise = (X[:, k + reach] * (missed == 0)[:, None, None] for X in found)
    return Response(frequencies, values, period, noise)


def default_frequencies(system: LTPSystem, solver: str = "auto") -> Array:
    """200 on a logarithmic scale, from below the slowest pole and ω to above the poles that count."""
    small = small_form(system, solver, 1e-3)[0]
    sizes = on_root(system.comm, lambda: np.abs(np.linalg.eigvals(small.Q)))
    sizes = sizes[sizes > 0] if sizes.any() else np.ones(1)
    low, high = min(sizes.min(), small.omega or np.inf), max(min(sizes.max(), 1e3 * sizes.min()), small.omega)
    return np.geomspace(low / 10, 3 * high, 200)


def impulse_response(system: LTPSystem, t: Any, tau: Any = 0.0, *, solver: str = "auto") -> Array:
    """g(t, τ), the output at t of an impulse at τ, without D. Arrays of times broadcast. Collective."""
    small = small_form(system, solver)[0]
    (t, tau) = np.broadcast_arrays(np.asarray(t, float), np.asarray(tau, float))

    def kernel() -> Array:
        values = np.zeros((*t.shape, small.outputs, small.inputs))
        for at in filter(lambda at: t[at] >= tau[at], np.ndindex(t.shape)):
            values[at] = small.C(t[at]) @ la.expm(small.Q * (t[at] - tau[at])) @ small.B(tau[at])
        return values

    return on_root(system.comm, kernel)
