"""The public system class, and the difference of two systems."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Sequence
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from petsc4py import PETSc

from ltp_hpc.errors import InputError, check_whole
from ltp_hpc.linalg.layout import Array, Layout, Matrix
from ltp_hpc.linalg.parallel import Comm, collectively, communicator, of_size
from ltp_hpc.progress import warn
from ltp_hpc.systems.algebraic import without_algebraic_outputs
from ltp_hpc.systems.assembly import assemble, small_matrix
from ltp_hpc.systems.background import Background
from ltp_hpc.systems.dense import DenseSystem, common_period
from ltp_hpc.systems.field import Field
from ltp_hpc.systems.forms import Parts, missing_period_error, to_parts
from ltp_hpc.systems.null_spaces import with_zeros_for_null_spaces
from ltp_hpc.systems.periodic import PeriodicMatrix
from ltp_hpc.systems.second_order import assemble_structure, with_modal_damping
from ltp_hpc.systems.sparse import Port, SparseSystem, StateMatrix
from ltp_hpc.text import numbered


def checked_period(period: Any) -> float | None:
    if period is None:
        return None
    if isinstance(period, bool) or not isinstance(period, numbers.Real) or not 0 < float(period) < math.inf:
        raise InputError(f"the period must be a positive number, not {period!r}")
    return float(period)


def checked_names(names: Any, count: int, kind: str) -> tuple[str, ...]:
    """One for each input or output. An empty name stands for the usual u1 or y1."""
    usual = numbered({"input": "u", "output": "y", "state": "x"}[kind], count)
    names = usual if names is None else [names] if isinstance(names, str) else list(names)
    if len(names) != count or not all(isinstance(name, str) for name in names):
        raise InputError(f"{kind}_names must be a list of {count} texts, one for each {kind}")
    return tuple(str(name) or own for name, own in zip(names, usual, strict=True))


def warn_of_other_periods(model: LTPSystem, shortest: float, longest: float) -> None:
    """Warn if a reduced model is used at periods that its error was not measured for."""
    low, high = model.periods or (0.0, math.inf)
    if shortest < low * (1 - 1e-6) or longest > high * (1 + 1e-6):
        own = f"the period {low:g} only" if low == high else f"periods from {low:g} to {high:g}"
        used = (
            f"{shortest:g}"
            if math.isclose(shortest, longest, rel_tol=1e-6)
            else f"{shortest:g} to {longest:g}"
        )
        warn(
            f"the reduced model holds for {own}, and may be far off at {used}: "
            "reduce the full model with --periods LOW:HIGH, or at that --period",
            model.comm,
        )


def warn_of_coarse_cells(system: LTPSystem, period: float) -> None:
    """If the cells that suit the case's own speed do not suit this shorter period."""
    case = getattr(system.geometry, "case", None)
    for name, shortest in case.resolved.items() if case else ():
        if period < shortest:
            warn(
                f"at periods below {shortest:.2g}, heat gets less than a cell deep under {name!r} in one pass. "
                "The temperatures near it may then be far off: use smaller cells there, and compare",
                system.comm,
            )


def _communicator_of(matrix: Any, comm: Comm) -> Comm:
    return communicator(matrix.getComm() if comm is None and isinstance(matrix, PETSc.Mat) else comm)


def _parts_of(
    matrices: dict[str, Any], required: str, period: float | None, samples: int | None, comm: Comm
) -> tuple[dict[str, Parts], float | None]:
    """Of those that are given; and the period, which one of them may bring."""
    period, parts = checked_period(period), {}
    if samples is not None and (not isinstance(samples, numbers.Integral) or samples < 1):
        raise InputError(f"samples must be a positive whole number, not {samples!r}")
    for name, value in matrices.items():
        if isinstance(value, PeriodicMatrix):
            period = period or value.period
            value = dict(enumerate(value.over(period).coefficients))
        if value is not None or name in required:
            parts[name] = to_parts(value, name, period, samples, comm)
            if parts[name].basis.harmonics and period is None:
                raise missing_period_error(name)
    return parts, period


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
    input_names: tuple[str, ...]
    output_names: tuple[str, ...]
    state_names: tuple[str, ...] = ()  # if its file has them
    origins: dict[str, str]  # for a model from files: the file or variable that became each matrix
    geometry: Any = None  # the case and its grid or mesh, for plots; None for a model that is only matrices
    field: Field | None = None
    background: Background | None = None
    # For a reduced model: the shortest and the longest period that it holds for.
    periods: tuple[float, float] | None = None
    cycles = 1  # of the full model in one period, which a Floquet form may have doubled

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
        input_names: Sequence[str] | None = None,
        output_names: Sequence[str] | None = None,
    ) -> None:
        comm = _communicator_of(A, comm)
        parts, period = _parts_of({"A": A, "B": B, "C": C, "D": D, "E": E}, "ABC", period, samples, comm)
        parts = with_zeros_for_null_spaces(parts, "E", "A", comm) if "E" in parts else parts
        data = assemble(parts["A"], parts["B"], parts["C"], parts.get("E"), period, comm)
        D = small_matrix(parts["D"], (data.outputs, data.inputs), "D", period) if "D" in parts else None
        self._adopt(data, D, comm, input_names, output_names)

    @classmethod
    def second_order(
        cls,
        M: Any,
        D: Any,
        K: Any,
        B: Any,
        C: Any = None,
        Cv: Any = None,
        *,
        G: Any = None,
        speed: float | None = None,
        rayleigh: Sequence[float] | None = None,
        modal_damping: float | Sequence[float] | None = None,
        modes: int | None = None,
        period: float | None = None,
        samples: int | None = None,
        comm: Comm = None,
        input_names: Sequence[str] | None = None,
        output_names: Sequence[str] | None = None,
    ) -> LTPSystem:
        """M q'' + (D(t) + speed G) q' + K(t) q = B(t) u, y = C(t) q + Cv(t) q', with the states q₁, q₁', q₂, ...

        D, and one of C and Cv, may be None. `rayleigh` = (α, β) adds α M + β times the mean of K to D. With
        `modal_damping`, a ratio or one for each mode, the model is the superposition of its lowest `modes` (300).
        """
        comm, given = _communicator_of(M, comm), {"M": M, "D": D, "G": G, "K": K, "B": B, "C": C, "Cv": Cv}
        parts, period = _parts_of(given, "MKB", period, samples, comm)
        structure = assemble_structure(
            with_zeros_for_null_spaces(parts, "M", "DGK", comm), speed, rayleigh, period, comm
        )
        if modes is not None:
            check_whole(modes, "the number of modes")
        if modal_damping is not None:
            structure = with_modal_damping(structure, modal_damping, modes)
        system = cls.__new__(cls)
        system._adopt(structure.first_order(), None, comm, input_names, output_names)
        return system

    def _adopt(
        self,
        data: DenseSystem | SparseSystem,
        D: PeriodicMatrix | None,
        comm: Comm,
        inputs: Any,
        outputs: Any,
    ) -> None:
        if isinstance(data, SparseSystem) and data.algebraic:
            if data.algebraic == data.n:
                raise InputError("the mass matrix is zero, so the model has no dynamics")
            data, more = without_algebraic_outputs(data)
            D = D + more if D and more else D or more
        self.data, self.comm, self.origins = data, comm, {}
        self.D = D if D and D.coefficients.any() else None
        self.input_names = checked_names(inputs, self.inputs, "input")
        self.output_names = checked_names(outputs, self.outputs, "output")

    @classmethod
    def _wrap(
        cls, data: DenseSystem | SparseSystem, comm: Comm, D: PeriodicMatrix | None = None, **more: Any
    ) -> LTPSystem:
        """A system around storage that the package built itself, and so needs no checks."""
        system = cls.__new__(cls)
        system.data, system.comm, system.origins = data, comm, {}
        system.D = None if D is None else D.over(data.period)
        system.input_names, system.output_names = numbered("u", data.inputs), numbered("y", data.outputs)
        vars(system).update(more)
        return system

    def changed(self, **attributes: Any) -> LTPSystem:
        """A copy that shares all but these."""
        system = LTPSystem.__new__(LTPSystem)
        vars(system).update(vars(self), **attributes)
        return system

    def with_period(self, period: float) -> LTPSystem:
        """The same model at another speed. A reduced one warns if it does not hold for that."""
        period, background = checked_period(period) or 0.0, self.background
        warn_of_other_periods(self, period, period)
        return self.changed(
            data=self.data.retimed(period),
            D=self.D and self.D.retimed(period),
            background=background and replace(background, offset=background.offset.retimed(period)),
        )

    def __copy__(self) -> LTPSystem:
        return self.changed()

    def __deepcopy__(self, memo: dict[int, Any]) -> LTPSystem:
        return self.changed(**{name: deepcopy(x, memo) for name, x in vars(self).items() if name != "comm"})

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"comm": self.comm.size}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, comm=of_size(state["comm"]))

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


def held_whole(system: LTPSystem) -> LTPSystem:
    """The same for a whole model, with its temperatures. Collective."""
    data, background = system.data, system.background
    if background and isinstance(data, SparseSystem):
        tall, E = data.layout.gather(background.tall()), data.gathered().E
        if E is not None:
            tall[:, :-2] = np.linalg.solve(E.toarray(), tall[:, :-2])
        background = background.with_tall(system.comm.bcast(tall))
    return system.changed(data=as_dense(system), background=background)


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
        outline = whole.changed(data=data, geometry=None, field=None, background=None)
    system = comm.bcast(outline) if comm.size > 1 or not outline else outline
    if isinstance(data := system.data, SparseSystem):
        width = 2 if data.pairs else 1  # a pair stays on one rank
        layout = Layout(comm, tuple(width * x for x in Layout.even(data.n // width, comm).offsets))
        data = data.mapped(layout, lambda _: layout.scatter(next(matrices, None)))
    return system.changed(data=data, comm=comm)
