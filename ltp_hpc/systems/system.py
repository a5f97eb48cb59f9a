"""The public system class, and the difference of two systems."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from petsc4py import PETSc

from ltp_hpc.errors import InputError
from ltp_hpc.linalg.layout import Array, Layout, Matrix
from ltp_hpc.linalg.parallel import Comm, collectively, communicator
from ltp_hpc.systems.assembly import assemble, small_matrix
from ltp_hpc.systems.dense import DenseSystem, common_period
from ltp_hpc.systems.forms import missing_period_error, to_parts
from ltp_hpc.systems.periodic import PeriodicMatrix
from ltp_hpc.systems.sparse import Port, SparseSystem, StateMatrix


def checked_period(period: Any) -> float | None:
    if period is None:
        return None
    if isinstance(period, bool) or not isinstance(period, numbers.Real) or not 0 < float(period) < math.inf:
        raise InputError(f"the period must be a positive number, not {period!r}")
    return float(period)


class LTPSystem:
    """E x' = A(t) x + B(t) u, y = C(t) x + D(t) u, real and of period T.

    A matrix is a NumPy array or a SciPy sparse matrix, the same on every rank, or a distributed PETSc
    matrix, of which each rank copies its own rows. A periodic one is any of:

    - `Samples`, a list of matrices, or a three-dimensional array with time last;
    - `Fourier`, or a dict of the complex coefficients {k: X_k} for k ≥ 0;
    - a function of t, sampled until it is resolved, or `samples` times.

    Every call on a system is collective over `comm`: by default that of a PETSc A, or else the world.
    """

    data: DenseSystem | SparseSystem
    D: PeriodicMatrix | None
    comm: Comm
    geometry: Any  # the domain, for plots and fields; None for a model that is only matrices
    origins: dict[str, str]  # for a model from files: the file or variable that became each matrix

    def __init__(
        self,
        A: Any,
        B: Any,
        C: Any,
        D: Any = None,
        *,
        E: Any = None,
        period: float | None = None,
        samples: int | None = None,
        comm: Comm = None,
    ) -> None:
        self.comm = communicator(A.getComm() if comm is None and isinstance(A, PETSc.Mat) else comm)
        self.geometry, self.origins = None, {}
        period = checked_period(period)
        if samples is not None and (not isinstance(samples, numbers.Integral) or samples < 1):
            raise InputError(f"samples must be a positive whole number, not {samples!r}")
        parts = {}
        for name, value in zip("ABCDE", (A, B, C, D, E), strict=True):
            if isinstance(value, PeriodicMatrix):
                period = period or value.period
                value = dict(enumerate(value.over(period).coefficients))
            if value is not None or name in "ABC":
                parts[name] = to_parts(value, name, period, samples, self.comm)
                if parts[name].basis.harmonics and period is None:
                    raise missing_period_error(name)
        self.data = assemble(parts["A"], parts["B"], parts["C"], parts.get("E"), period, self.comm)
        self.D = None
        if D is not None:
            feedthrough = small_matrix(parts["D"], (self.outputs, self.inputs), "D", period)
            self.D = feedthrough if feedthrough.coefficients.any() else None

    @classmethod
    def _wrap(
        cls,
        data: DenseSystem | SparseSystem,
        comm: Comm,
        D: PeriodicMatrix | None = None,
        geometry: Any = None,
        origins: dict[str, str] | None = None,
    ) -> LTPSystem:
        """A system around storage that the package built itself, and so needs no checks."""
        system = cls.__new__(cls)
        system.data, system.comm, system.geometry, system.origins = data, comm, geometry, origins or {}
        system.D = None if D is None else D.over(data.period)
        return system

    @property
    def n(self) -> int:
        return self.data.n

    @property
    def inputs(self) -> int:
        return self.data.inputs

    @property
    def outputs(self) -> int:
        return self.data.outputs

    @property
    def period(self) -> float | None:
        return self.data.period

    @property
    def harmonics(self) -> int:
        """The highest harmonic of A, B or C."""
        return self.data.harmonics

    @property
    def A(self) -> PeriodicMatrix | StateMatrix:
        """`A(t)` is the matrix at time t. For a distributed system it is this rank's rows."""
        return self.data.A

    @property
    def B(self) -> PeriodicMatrix | Port:
        """`B(t)` is the matrix at time t. For a distributed system it is this rank's rows."""
        return self.data.B

    @property
    def C(self) -> Callable[[float], Matrix]:
        """`C(t)` is the matrix at time t. For a distributed system it is this rank's columns."""
        data = self.data
        return data.C if isinstance(data, DenseSystem) else lambda t: data.Ct(t).T

    def __sub__(self, other: LTPSystem) -> Difference:
        return Difference(self, other) if isinstance(other, LTPSystem) else NotImplemented

    def __repr__(self) -> str:
        return f"LTPSystem(n={self.n}, inputs={self.inputs}, outputs={self.outputs}, period={self.period})"


@dataclass(frozen=True)
class Difference:
    """`left - right`, kept as two systems so that its norm suffers no cancellation."""

    left: LTPSystem
    right: LTPSystem

    def __post_init__(self) -> None:
        sizes = [f"{system.inputs} inputs and {system.outputs} outputs" for system in (self.left, self.right)]
        if sizes[0] != sizes[1]:
            raise InputError(f"a model with {sizes[0]} cannot be compared with one with {sizes[1]}")
        common_period(*(system.period if system.harmonics else None for system in (self.left, self.right)))


wrap = LTPSystem._wrap


def as_dense(system: LTPSystem) -> DenseSystem:
    """The system on every rank, with E divided out. Only for small n."""
    return system.data if isinstance(system.data, DenseSystem) else system.data.dense()


def in_good_states(system: LTPSystem) -> tuple[DenseSystem, Array | None]:
    """The same in states z that lose less to an ill-conditioned E, and T with x = T z; None if there are none."""
    data = system.data
    return (data, None) if isinstance(data, DenseSystem) else data.explicit(turn=True)


def as_sparse(system: LTPSystem) -> SparseSystem:
    data = system.data
    return data if isinstance(data, SparseSystem) else SparseSystem.from_dense(data, system.comm)


def from_root(build: Callable[[], LTPSystem], comm: Comm) -> LTPSystem:
    """Build a system on rank 0 alone, with `comm=MPI.COMM_SELF`, and share out its rows or its error."""
    with collectively(comm):
        whole = build() if comm.rank == 0 else None
    outline, matrices = None, iter(())
    if whole is not None:
        data = whole.data
        if isinstance(data, SparseSystem):
            matrices = iter(data.matrices())
            data = data.mapped(Layout(None, (0, data.n)), lambda matrix: np.empty(0))
        outline = data, whole.D, whole.geometry, whole.origins
    data, D, geometry, origins = comm.bcast(outline) if comm.size > 1 or not outline else outline
    if isinstance(data, SparseSystem):
        layout = Layout.even(data.n, comm)
        data = data.mapped(layout, lambda _: layout.scatter(next(matrices, None)))
    return wrap(data, comm, D, geometry, origins)
