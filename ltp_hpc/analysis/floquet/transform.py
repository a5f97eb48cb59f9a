"""Floquet exponents, and the transform x = P(t) z that makes a small system's state matrix constant.

Transition steps (`steps.py`) go into a periodic Schur form, whose clusters each get a real logarithm (`vectors.py`).
Of the exponents λ + ikω, Q takes the one that centres the spectrum of the Floquet vector, so a lightly damped mode far
above ω keeps its frequency and P stays smooth. The steps double until their samples resolve P.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.linalg as la
from scipy.sparse.csgraph import connected_components

from ltp_hpc.analysis.floquet.steps import (
    MOST_STEPS,
    Steps,
    grid_size,
    most_steps,
    shifted_samples,
    steps_for,
    transition_steps,
    without_rounding,
)
from ltp_hpc.analysis.floquet.vectors import floquet_vectors
from ltp_hpc.errors import InputError, NumericalError
from ltp_hpc.linalg.layout import Array
from ltp_hpc.linalg.periodic_schur import (
    leading_logarithms,
    periodic_schur,
    product_logarithms,
    rightmost_first,
    scaled_product,
    separated_logarithms,
)
from ltp_hpc.progress import advance, warn
from ltp_hpc.systems.dense import DenseSystem
from ltp_hpc.systems.periodic import PeriodicMatrix, frequency

_FEWEST_SAMPLES = 64
_NEGLIGIBLE_HARMONIC = 1e-13
_LOUDEST_NOISE = 1e-8
# The largest residual and condition. A norm of the Floquet form can lose the square of the condition.
_TRUSTED, _TOLERATED = (1e-7, 1e6), (1e-4, 1e10)
_FASTEST_DECAY = 16.0  # the logarithm of the decay in one step that leaves a mode above rounding error
_EASY_DECAY = 8.0  # the same that leaves it twelve digits


@dataclass(frozen=True, eq=False)
class FloquetForm:
    """x = P(t) z turns a system into `system`: z' = Q z + P⁻¹B u, y = C P z.

    `exponents`, `multipliers` and `monodromy` are those of the given period, also when `period_doubled` says
    that P and `system` have twice that. The monodromy matrix is P(T) exp(QT) P(0)⁻¹.

    `residual` is the largest P⁻¹(P' - AP + PQ), which is what Q lacks to be exact, relative to the decay
    rates of the modes that it couples. `condition` is that of P over a period, once the states are balanced.
    `defect` is the mean size of each entry of what Q lacks, and `port_defect` the share that the ports lack.
    """

    system: DenseSystem
    Q: Array
    P: PeriodicMatrix
    exponents: Array
    multipliers: Array
    monodromy: Array
    residual: float
    condition: float
    period_doubled: bool
    defect: Array | float = 0.0
    port_defect: float = 0.0


def floquet_exponents(A: PeriodicMatrix, quiet: bool = False, count: int | None = None) -> Array:
    """One exponent of each family λ + ikω, with its imaginary part in (-ω/2, ω/2], rightmost first.

    Those of a system too stiff for its fastest modes to be followed are left out, with a warning unless `quiet`.
    With `count`, only so many are sure to be there, which costs far less.
    """
    labels = connected_components(np.abs(A.coefficients).any(axis=0), connection="strong")[1]
    found, floor = [], -np.inf
    for label in np.unique(labels):  # no scaling balances a reducible matrix, but its blocks are independent
        states = np.flatnonzero(labels == label)
        block, _ = _balanced(PeriodicMatrix(A.coefficients[:, states[:, None], states], A.period))
        if not (block.harmonics and A.period):
            found.append(_folded(la.eigvals(block.mean), A.period))
            continue
        if count and 2 * count < len(states):
            steps, logarithms = _leading(block, count)
        else:
            steps = transition_steps(block)
            logarithms = product_logarithms(steps.factors)
        logarithms = logarithms + steps.growth
        found.append(logarithms.real / A.period + 1j * logarithms.imag / A.period)  # a lost mode may be -inf
        if not steps.complete:
            floor = max(floor, (steps.growth - _FASTEST_DECAY * steps.count) / A.period)
    exponents = rightmost_first(np.concatenate(found))
    if (lost := np.count_nonzero(exponents[:count].real < floor)) and not quiet:
        warn(f"A(t) is so stiff that {lost} of its Floquet exponents, all left of {floor:.3g}, are left out")
    return exponents[exponents.real >= floor]


def _leading(A: PeriodicMatrix, count: int) -> tuple[Steps, Array]:
    """The leading logarithms of steps that are just short enough for them, or as many as can be afforded."""
    assert A.period is not None
    n, rates = A.shape[0], np.sort(-la.eigvals(A.mean).real)
    fewest, most = steps_for(rates[count - 1] - rates[0], A.period, np.exp(_EASY_DECAY / 2)), MOST_STEPS
    while True:
        steps = transition_steps(A, fewest := min(fewest, most), complete=False)
        if (logarithms := separated_logarithms(steps.one_by_one, n, count)) is None:
            if steps.count > (most := most_steps(n)):
                continue
            logarithms = leading_logarithms(steps.factors, count)
        decay = -logarithms[count - 1].real / steps.count
        if decay <= _EASY_DECAY or max(steps.count, fewest) >= most:
            return steps, logarithms
        fewest = max(steps.count, fewest) * (2 if decay < 1.5 * _EASY_DECAY else 8)


def floquet_seconds(system: DenseSystem) -> float:
    """About what `floquet_transform` will take, from the steps that the mean of A needs, if they fit."""
    assert system.period is not None
    n, spread = system.n, np.ptp(la.eigvals(system.A.mean).real)
    steps = max(steps_for(spread, system.period), _FEWEST_SAMPLES, 16 * system.A.harmonics)
    return steps * _step_seconds(n) if steps <= most_steps(n) else np.inf


def _step_seconds(n: int) -> float:
    return 5.5e-9 * n**3 + 6e-7 * n**2 + 1e-4


def monodromy(A: PeriodicMatrix) -> Array:
    """The transition matrix from 0 to T. Multipliers far below the largest are lost in its rounding error."""
    if A.period is None:
        raise InputError("a monodromy matrix needs a period: give `period`, or --period T")
    balanced, scales = _balanced(A)
    if balanced.harmonics:
        return _monodromy(transition_steps(balanced), scales)
    exponent = balanced.mean * A.period
    growth = la.eigvals(exponent).real.max()
    step = PeriodicMatrix.constant(la.expm(exponent - growth * np.eye(len(exponent))), A.period)
    return _monodromy(Steps(step, 1, growth, False), scales)


def floquet_transform(system: DenseSystem, *, strict: bool = True) -> FloquetForm:
    """The same system with a constant real state matrix. Raises NumericalError if that cannot be trusted.

    Unless `strict`, a form good enough to look at or simulate, but not for norms, only gets a warning.
    """
    form = _form(system, *(_TRUSTED if strict else _TOLERATED))
    if form.residual > _TRUSTED[0] or form.condition > _TRUSTED[1]:
        quality = _quality(form.residual, form.condition)
        warn(f"the Floquet form is inexact: {quality}; take norms from the original model")
    return form


def rough_transform(system: DenseSystem, seconds: float = np.inf) -> FloquetForm:
    """The same for a caller that weighs the form's `defect` itself, and so can do with a larger residual.

    If it may take only so many `seconds`, P(t) is resolved only as far as the loudest noise.
    """
    return _form(system, _TOLERATED[0], _TRUSTED[1], seconds)


def _quality(residual: float, condition: float) -> str:
    return f"its residual is {residual:.1e}, and P(t) has the condition {condition:.1e}"


def _form(
    system: DenseSystem, largest_residual: float, largest_condition: float, seconds: float = np.inf
) -> FloquetForm:
    period, scales = system.period, system.state_scales()
    if period is None:
        raise InputError("a Floquet transform needs a period: give `period`, or --period T")
    balanced = system.with_scales(scales)
    A = without_rounding(balanced.A)
    if A.harmonics:
        try:
            P, steps, exponents = _periodic_factor(A, largest_condition, seconds)
            Q, (defect, turned), residual, condition = _constant_factor(A.over(P.period), P)
        except (la.LinAlgError, FloatingPointError) as error:
            raise _untrustworthy("P(t) is too ill-conditioned for double precision") from error
        if not (residual <= largest_residual and condition <= largest_condition):
            raise _untrustworthy(_quality(residual, condition))
        balanced = balanced.over(P.period)
        B, lost_in = _transformed_port(np.linalg.solve, P, balanced.B)
        Ct, lost_out = _transformed_port(np.matmul, P.T, balanced.C.T)
        C, defects = Ct.T, (defect, max(lost_in, lost_out) + turned)
        P, transition = PeriodicMatrix(scales[:, None] * P.coefficients, P.period), _monodromy(steps, scales)
    else:
        Q, B, C, P = system.A.mean, system.B, system.C, PeriodicMatrix.constant(np.eye(system.n), period)
        constant, defects = system.A.truncated(0), (0.0, 0.0)
        transition, exponents = monodromy(constant), floquet_exponents(constant)
        residual, condition = 0.0, 1.0
    if doubled := P.period != period:
        warn(
            "a negative Floquet multiplier has no real logarithm, so the Floquet form has "
            f"the doubled period {P.period:.6g}"
        )
    transformed, multipliers = DenseSystem.with_constant(Q, B, C), np.exp(exponents * period)
    return FloquetForm(
        transformed, Q, P, exponents, multipliers, transition, residual, condition, doubled, *defects
    )


def _untrustworthy(reason: str) -> NumericalError:
    return NumericalError(
        f"the Floquet transform cannot be trusted: {reason}; keep the model's periodic A(t)"
    )


def _balanced(A: PeriodicMatrix) -> tuple[PeriodicMatrix, Array]:
    """D⁻¹ A D, and the diagonal of D."""
    port = PeriodicMatrix.constant(np.zeros((A.shape[0], 1)), A.period)
    scales = DenseSystem(A, port, port.T).state_scales()
    return without_rounding(PeriodicMatrix(A.coefficients * scales / scales[:, None], A.period)), scales


def _folded(exponents: Array, period: float | None) -> Array:
    omega = frequency(period)
    return exponents - 1j * omega * np.ceil(exponents.imag / omega - 0.5 - 1e-13) if omega else exponents


def _monodromy(steps: Steps, scales: Array) -> Array:
    product, growth = scaled_product(steps.factors)
    if growth + steps.growth > np.log(np.finfo(float).max):
        raise NumericalError("the model is so unstable that its monodromy matrix overflows")
    return np.exp(growth + steps.growth) * (scales[:, None] * product / scales)


def _resolved(
    samples: Array, period: float | None, negligible: float, enough: float = _NEGLIGIBLE_HARMONIC
) -> PeriodicMatrix | None:
    """The interpolant without the harmonics that are negligible or noise; None for too few samples."""
    X = PeriodicMatrix.from_samples(samples, period)
    sizes = np.linalg.norm(X.coefficients, axis=1)
    # Each column for itself.
    sizes = (sizes / np.maximum(sizes.max(axis=0), np.finfo(float).tiny)).max(axis=1)
    upper_half, tail = sizes[len(sizes) // 2 :].max(), sizes[-len(sizes) // 8 :].max()
    if tail > enough and upper_half > min(4 * tail, _LOUDEST_NOISE):
        return None
    # Noise that the dynamics have integrated falls as 1/k.
    noise = np.minimum(3 * tail * len(sizes) / np.arange(1, len(sizes) + 1), _LOUDEST_NOISE)
    return X.truncated(int(np.flatnonzero(sizes > np.maximum(negligible, noise)).max(initial=0)))


def _periodic_factor(
    A: PeriodicMatrix, largest_condition: float, seconds: float
) -> tuple[PeriodicMatrix, Steps, Array]:
    """P(t), from finer and finer grids until one resolves it, with that grid's steps and the exponents."""
    assert A.period is not None
    count, most = _FEWEST_SAMPLES, int(min(most_steps(A.shape[0]), seconds / _step_seconds(A.shape[0])))
    enough = _LOUDEST_NOISE if seconds < np.inf else _NEGLIGIBLE_HARMONIC
    while count <= most:
        advance("Floquet transform", np.log2(count / 32) / np.log2(most / 16), f"{count} steps or more")
        steps = transition_steps(A, count)
        if not steps.complete or steps.count > most:
            raise _untrustworthy(f"A(t) is too stiff for {most} steps a period")
        count, schur = steps.count, periodic_schur(steps.factors)
        with np.errstate(over="raise", invalid="raise", divide="raise"):
            samples = floquet_vectors(steps.factors, schur)
        if (condition := _condition(samples[:: len(samples) // 8])) > largest_condition:
            raise _untrustworthy(f"P(t) has the condition {condition:.1e}")
        if P := _resolved(samples, A.period * (len(samples) // count), 1e-15, enough):
            return P, steps, rightmost_first((schur.logarithms + steps.growth) / A.period)
        count *= 2
    raise _untrustworthy(f"{most} samples a period do not resolve P(t)")


def _condition(samples: Array) -> float:
    values = np.linalg.svd(samples, compute_uv=False)
    return float(values.max() / max(values.min(), np.finfo(float).eps * values.max()))


def _constant_factor(A: PeriodicMatrix, P: PeriodicMatrix) -> tuple[Array, tuple[Array, float], float, float]:
    """Q, its `_lasting_defect`, the residual, and the condition of P.

    Q is the mean of P⁻¹(AP - P'). An error in P then changes it by a similarity, to first order, and so
    leaves the slow exponents of a stiff system alone.
    """
    assert P.period is not None
    grid = grid_size(max(P.harmonics, A.harmonics) + 4)
    derivative = P.derivative()

    def state_matrices(offset: float) -> Array:
        a, p, slope = (shifted_samples(X, grid, offset / grid) for X in (A, P, derivative))
        return np.linalg.solve(p, a @ p - slope)

    Q = state_matrices(0.0).mean(axis=0)
    # The Gramians weigh each mode by the time that it lasts, counted up to about a period.
    damped = Q - max(la.eigvals(Q).real.max() + 1 / P.period, 0) * np.eye(len(Q))
    left, right = (_gramian_factor(matrix) for matrix in (damped.T, damped))
    lacks = state_matrices((np.sqrt(5) - 1) / 2) - Q
    defects = left.T @ lacks @ right
    worst = defects[np.linalg.norm(defects, axis=(1, 2)).argmax()]
    return Q, _lasting_defect(Q, lacks, P.period), float(la.norm(worst, 2)), _condition(P.samples(grid))


def _lasting_defect(Q: Array, lacks: Array, period: float) -> tuple[Array, float]:
    """The sizes of what Q lacks once a change of states I + Γ(t) has removed its fast ripple, and the size of Γ."""
    harmonics = PeriodicMatrix.from_samples(lacks, period).coefficients
    rates = frequency(period) * np.arange(len(harmonics))[:, None, None]
    sizes = np.abs(Q).sum(axis=0) + np.abs(Q).sum(axis=1)
    ripple = np.where(rates > sizes[:, None] + sizes, harmonics, 0.0)
    change = PeriodicMatrix(ripple / (1j * np.maximum(rates, rates[1])), period).samples(len(lacks))
    left = lacks - PeriodicMatrix(ripple, period).samples(len(lacks)) + Q @ change - change @ Q
    return np.sqrt(np.mean(left**2, axis=0)), float(
        np.linalg.norm(change, axis=(1, 2)).max() / np.sqrt(len(Q))
    )


def _gramian_factor(Q: Array) -> Array:
    values, vectors = la.eigh(la.solve_continuous_lyapunov(Q, -np.eye(len(Q))))
    return vectors * np.sqrt(np.abs(values))


def _transformed_port(
    apply: Callable[[Array, Array], Array], P: PeriodicMatrix, X: PeriodicMatrix
) -> tuple[PeriodicMatrix, float]:
    """apply(P(t), X(t)), resolved, and the share that this drops.

    P is sampled on interleaved grids, as X may have far more harmonics.
    """
    grid = grid_size(P.harmonics + 8)
    fewest = 2 + 3 * X.harmonics // grid
    for grids in fewest * 2 ** np.arange(7):
        samples = X.samples(grid * grids)
        for offset in range(grids):
            samples[offset::grids] = apply(
                shifted_samples(P, grid, offset / len(samples)), samples[offset::grids]
            )
        if port := _resolved(samples, P.period, _NEGLIGIBLE_HARMONIC):
            return port, float(la.norm(samples - port.samples(len(samples))) / (la.norm(samples) or 1.0))
    raise _untrustworthy(f"{len(samples)} samples a period do not resolve its inputs and outputs")
