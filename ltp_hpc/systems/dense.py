"""Small systems in NumPy: surrogates, Floquet forms and reduced models."""

from __future__ import annotations

from dataclasses import dataclass, replace
from fractions import Fraction
from functools import reduce

import numpy as np
import scipy.linalg as la

from ltp_hpc.errors import InputError
from ltp_hpc.linalg.layout import Array
from ltp_hpc.systems.periodic import PeriodicMatrix, Timed, stack

_LARGEST_PERIOD_RATIO = 16


@dataclass(frozen=True, eq=False)
class DenseSystem(Timed):
    """x' = A(t) x + B(t) u, y = C(t) x. The three matrices carry the same period.

    Where E was divided out, that has left errors of about `noise` in each entry of A, and `port_noise` of B.
    """

    A: PeriodicMatrix
    B: PeriodicMatrix
    C: PeriodicMatrix
    noise: Array | float = 0.0
    port_noise: float = 0.0

    @classmethod
    def with_constant(cls, Q: Array, B: PeriodicMatrix, C: PeriodicMatrix) -> DenseSystem:
        return cls(PeriodicMatrix.constant(Q, B.period), B, C)

    @classmethod
    def zero(cls, inputs: int, outputs: int, period: float | None) -> DenseSystem:
        """The least system with no response: one stable state that nothing reaches."""
        B, C = (PeriodicMatrix.constant(np.zeros(shape), period) for shape in ((1, inputs), (outputs, 1)))
        return cls.with_constant(-np.eye(1), B, C)

    @property
    def n(self) -> int:
        return self.A.shape[0]

    @property
    def inputs(self) -> int:
        return self.B.shape[1]

    @property
    def outputs(self) -> int:
        return self.C.shape[0]

    @property
    def harmonics(self) -> int:
        return max(self.A.harmonics, self.B.harmonics, self.C.harmonics)

    @property
    def Q(self) -> Array:
        """The state matrix, which must be constant."""
        return np.asarray(self.A)

    def dual(self) -> DenseSystem:
        """The system with the kernel g(-τ, -t)ᵀ, which has the same norm, and B and C exchanged."""
        return DenseSystem(self.A.T.reversed(), self.C.T.reversed(), self.B.T.reversed())

    def truncated(self, harmonics: int) -> DenseSystem:
        """G_[N]: B and C cut to N harmonics."""
        return DenseSystem(self.A, self.B.truncated(harmonics), self.C.truncated(harmonics))

    def projected(self, V: Array, W: Array) -> DenseSystem:
        """The Petrov-Galerkin model for bases with WᵀV = I."""
        return DenseSystem(W.T @ self.A @ V, W.T @ self.B, self.C @ V)

    def lifted(self) -> DenseSystem:
        """The paper's time-invariant H, with real inputs and outputs for the harmonics of B and C."""
        return DenseSystem.with_constant(
            self.Q, PeriodicMatrix.constant(self.B.lift()), PeriodicMatrix.constant(self.C.T.lift().T)
        )

    def over(self, period: float | None) -> DenseSystem:
        """The same system, expanded over a whole multiple of its period."""
        return DenseSystem(self.A.over(period), self.B.over(period), self.C.over(period))

    def retimed(self, period: float | None) -> DenseSystem:
        return replace(self, A=self.A.retimed(period), B=self.B.retimed(period), C=self.C.retimed(period))

    def scaled(self) -> DenseSystem:
        """The same system with its states scaled by powers of two, so that rounding treats them alike."""
        return self.with_scales(self.state_scales())

    def with_scales(self, scales: Array) -> DenseSystem:
        """The same system in the states x / scales."""
        A, B, C = (X.coefficients for X in (self.A, self.B, self.C))
        parts = A * (scales / scales[:, None]), B / scales[:, None], C * scales
        A, B, C = (PeriodicMatrix(X, self.period) for X in parts)
        return DenseSystem(A, B, C)

    def state_scales(self) -> Array:
        """Scales that balance the rows and columns of A, at little cost to the sizes of B and C."""
        entries, first = np.abs(self.A.coefficients).sum(axis=0), self.scales_for_A()
        size = la.norm(entries * first / first[:, None])
        # As for a flow: it gains little, and makes the ports exponentially large.
        if size > la.norm(entries) / 2:
            first = np.ones(self.n)
        ports = [np.linalg.norm(X.lift(), axis=1) * d for X, d in ((self.B, 1 / first), (self.C.T, first))]
        if not all(X.any() for X in ports):
            return self.scales_for_A()
        # B and C join as one more state, which ties together blocks that A leaves uncoupled. Each weighs
        # as one row of the balanced A, so that it cannot make A larger.
        sizes = np.pad(entries * first / first[:, None], (0, 1))
        sizes[:-1, -1], sizes[-1, :-1] = ((size or 1.0) / np.sqrt(self.n) * X / la.norm(X) for X in ports)
        scales = _balancing(sizes)
        return first * scales[:-1] / scales[-1]

    def scales_for_A(self) -> Array:
        return _balancing(np.abs(self.A.coefficients).sum(axis=0))

    def __sub__(self, other: DenseSystem) -> DenseSystem:
        return direct_sum([self, DenseSystem(other.A, other.B, -other.C)])


def direct_sum(systems: list[DenseSystem]) -> DenseSystem:
    """Systems with the same inputs, whose outputs are added, over their common period."""
    period = reduce(common_period, (system.period if system.harmonics else None for system in systems))
    systems = [system.over(period or systems[0].period) for system in systems]
    ends = np.cumsum([system.n for system in systems])
    A = np.zeros((max(system.A.harmonics for system in systems) + 1, ends[-1], ends[-1]), complex)
    for system, end in zip(systems, ends, strict=True):
        A[: system.A.harmonics + 1, end - system.n : end, end - system.n : end] = system.A.coefficients
    B, C = stack([system.B for system in systems], 0), stack([system.C for system in systems], 1)
    return DenseSystem(PeriodicMatrix(A, B.period), B, C)


def _balancing(sizes: Array) -> Array:
    np.fill_diagonal(sizes, 0)  # a large diagonal would hide the imbalance from LAPACK
    with np.errstate(invalid="ignore"):  # SciPy reads large scales as a permutation too
        return la.matrix_balance(sizes, permute=False, separate=True)[1][0]


def common_period(first: float | None, second: float | None) -> float | None:
    """The least common multiple of two periods, where None fits any."""
    if first is None or second is None:
        return first or second
    ratio = Fraction(first / second).limit_denominator(_LARGEST_PERIOD_RATIO)
    if not 0 < ratio.numerator <= _LARGEST_PERIOD_RATIO or abs(ratio * second / first - 1) > 1e-9:
        raise InputError(f"the periods {first:.12g} and {second:.12g} have no small common multiple")
    return first * ratio.denominator


def aligned(left: DenseSystem, right: DenseSystem) -> tuple[DenseSystem, DenseSystem]:
    """Both systems over their common period."""
    period = common_period(*(system.period if system.harmonics else None for system in (left, right)))
    return left.over(period or left.period), right.over(period or left.period)
