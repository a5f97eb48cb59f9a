"""A model as the sum of its modes that do not decay, and of a stable rest that has the model's own states."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from mpi4py import MPI

from ltp_hpc.analysis.floquet.states import with_constant_state_matrix
from ltp_hpc.analysis.h2.schur_system import SchurSystem
from ltp_hpc.analysis.surrogate import budget
from ltp_hpc.analysis.surrogate.small_form import dense_form
from ltp_hpc.analysis.unstable.finding import of_dense, of_free_structure, of_sparse, port_errors
from ltp_hpc.errors import InputError, NumericalError, UndecidedError
from ltp_hpc.linalg.layout import Array, Layout, to_dense
from ltp_hpc.linalg.parallel import on_root
from ltp_hpc.linalg.petsc import row_sizes
from ltp_hpc.progress import silence, warn
from ltp_hpc.systems.background import Background
from ltp_hpc.systems.basis import TermBasis
from ltp_hpc.systems.deflation import Deflation, periodic_inner
from ltp_hpc.systems.dense import DenseSystem
from ltp_hpc.systems.periodic import PeriodicMatrix, product
from ltp_hpc.systems.route import choose_route
from ltp_hpc.systems.scaling import equilibrating_scales
from ltp_hpc.systems.sparse import Port, SparseSystem
from ltp_hpc.systems.system import Difference, LTPSystem, as_sparse, held_whole

_NEUTRAL = 1e-6  # no sampled A(t) has more digits
_ROUGH = 1e-5  # of the norm of the rest: what a Floquet form may lose of it
_CANCELLED = 1e-10  # what is left of a port that only these modes have
_CHEAP_ENTRIES = 2e7  # of a port that is made dense
_SAME_MODES = 1e-5  # the relative distance of two kept parts


@dataclass(frozen=True, eq=False)
class Split:
    """`kept` is None for a stable model. `background` is its share of any, and `shapes` are its fields.

    `doubt` is about the share of its norm by which the rest may be off, beyond what its own figures allow for.
    """

    rest: LTPSystem
    kept: DenseSystem | None = None
    background: Background | None = None
    shapes: Array | None = None
    doubt: float = 0.0

    @property
    def count(self) -> int:
        return self.kept.n if self.kept else 0

    @property
    def exponents(self) -> Array:
        return np.sort_complex(np.linalg.eigvals(self.kept.Q))[::-1] if self.kept else np.zeros(0)

    def weakened(self, guarantee: str) -> str:
        return "estimated" if self.doubt > budget.NORM_ACCURACY else guarantee

    def reported(self) -> dict[str, object]:
        return {
            "kept": self.count,
            "kept_exponents": [[x.real + 0.0, x.imag] for x in self.exponents.tolist()],
        }


def _without(load: PeriodicMatrix, deflation: Deflation, transposed: bool, layout: Layout) -> PeriodicMatrix:
    loads, tests = deflation.sides(transposed)
    return load - product(loads, periodic_inner(tests, load, layout))


def _uncancelled(rest: Array, whole: Array, units: Array, layout: Layout) -> Array:
    """With zeros for columns of which only rounding error is left, both as they are and in these units."""
    left = [
        layout.squares(rest, weights) > _CANCELLED**2 * layout.squares(whole, weights)
        for weights in (np.ones(layout.local), units)
    ]
    return rest * (left[0] | left[1])


def _split_port(
    port: Port, deflation: Deflation, transposed: bool, change: bool, units: Array
) -> tuple[PeriodicMatrix, Port]:
    """That of the kept modes, and with `change` the port without them."""
    layout, (loads, tests) = port.layout, deflation.sides(transposed)
    if tests.harmonics:
        whole = port.local().over(tests.period)
        rest = _without(whole, deflation, transposed, layout)
        basis = TermBasis.complete(rest.harmonics)
        return periodic_inner(tests, whole, layout), Port(
            layout, np.hstack(list(basis.split(rest))), basis, rest.period
        )
    own = layout.inner(port.parts, tests.mean).T
    if change:
        parts = to_dense(port.parts)
        port = replace(port, parts=_uncancelled(parts - loads.mean @ own, parts, units, layout))
    return port.expand(own), port


def _split_background(
    whole: Background, deflation: Deflation, layout: Layout, units: Array
) -> tuple[Background, Background]:
    period = deflation.V.period
    forcing = whole.terms.expand(whole.forcing.T[:, :, None], whole.offset.period).over(period)
    starts = whole.tall()[:, -2:]
    own = layout.inner(deflation.EtW(0.0), starts)

    def background(forcing: PeriodicMatrix, starts: Array, offset: PeriodicMatrix) -> Background:
        terms = TermBasis.complete(forcing.harmonics)
        tall = np.hstack([terms.split(forcing)[:, :, 0].T, starts])
        return replace(whole, terms=terms, offset=offset.over(period)).with_tall(tall)

    kept = background(periodic_inner(deflation.W, forcing, layout), own, whole.offset - whole.offset)
    starts = _uncancelled(starts - deflation.V(0.0) @ own, starts, 1 / units, layout)
    return kept, background(_without(forcing, deflation, False, layout), starts, whole.offset)


def _by(system: LTPSystem, data: SparseSystem, deflation: Deflation, states: bool) -> Split:
    """One port without the modes is enough for the outputs, and the other may stay sparse."""
    layout, period = data.layout, deflation.V.period
    widths = [port.parts.shape[1] for port in (data.B, data.Ct)]
    cheap = [width == min(widths) or width * layout.n <= _CHEAP_ENTRIES for width in widths]
    left, right = equilibrating_scales(data) or np.ones((2, layout.local))
    B, into = _split_port(data.B, deflation, False, states or (cheap[0] and not deflation.rigid), left)
    Ct, out_of = _split_port(data.Ct, deflation, True, cheap[1] or deflation.rigid, right)
    A, cycles = data.A, round(period / data.period) if period and data.period else 1
    A = replace(A, basis=TermBasis(tuple(cycles * term for term in A.basis.terms)), period=period)
    own, background = (
        _split_background(system.background, deflation, layout, right) if system.background else (None, None)
    )
    rest = system.changed(
        data=replace(data, A=A, B=into, Ct=out_of, deflation=deflation),
        D=system.D and system.D.over(period),
        background=background,
        cycles=system.cycles * cycles,
    )
    kept = DenseSystem.with_constant(deflation.kept, B, Ct.T)
    return Split(rest, kept, own, deflation.V.mean if states else None, deflation.doubt)


def _port_sizes(system: DenseSystem) -> Array:
    return np.array([np.linalg.norm(X.lift()) for X in (system.B, system.C.T)])


def _small_split(system: LTPSystem, margin: float) -> Split | None:
    dense = system.data
    assert isinstance(dense, DenseSystem)
    if (deflation := of_dense(dense, margin)) is None:
        return None
    found = _by(system, SparseSystem.from_dense(dense, MPI.COMM_SELF), deflation, False)
    data, noise = as_sparse(found.rest), dense.noise + deflation.rounding()
    rest = DenseSystem(dense.A + deflation.change(), data.B.local(), data.Ct.local().T, noise)
    whole, left = (_port_sizes(X.with_scales(dense.state_scales())) for X in (dense, rest))
    errors = dense.port_noise * whole + port_errors(dense, deflation)
    rest = replace(rest, port_noise=float((errors[left > 0] / left[left > 0]).sum()))
    return replace(found, rest=found.rest.changed(data=rest))


def _dense_split(system: LTPSystem, margin: float) -> Split:
    if system.A.harmonics:
        with silence():
            small, form = with_constant_state_matrix(system, strict=True)
        small = small.changed(data=replace(form.system, noise=form.defect, port_noise=form.port_defect))
    else:
        small = held_whole(system).changed(field=None, geometry=None)
    found = on_root(system.comm, _small_split, small, margin)
    return Split(system) if found is None else replace(found, rest=found.rest.changed(comm=system.comm))


def _dense_loss(rest: DenseSystem) -> float:
    norm = dense_form(rest).norm
    return norm.uncertainty / (norm.value or 1.0)


def _loss(split: Split) -> float:
    """The share of the norm of the rest that the Floquet vectors may have lost. Collective."""
    rest = split.rest
    if split.kept and isinstance(rest.data, DenseSystem):
        return on_root(rest.comm, _dense_loss, rest.data)
    return split.doubt


def _neutral_rate(system: LTPSystem) -> float:
    """A mode that decays more slowly may owe that to the last digits of the periodic terms. Collective."""
    data = as_sparse(system)
    sizes = sum(row_sizes(part) for part in data.A.parts[1:])
    masses = np.ones(data.layout.local) if data.E is None else row_sizes(data.E)
    swing = data.layout.max((sizes / np.where(masses > 0, masses, np.inf)).max(initial=0.0))
    return _NEUTRAL * min(1 / (system.period or 1.0), float(swing))


def split_unstable(
    system: LTPSystem, solver: str = "auto", states: bool = False, margin: float = 0.0
) -> Split:
    """With `states`, the two parts also add up to the model's state, and not only to its outputs. Collective."""
    route = choose_route(system.data, solver)
    if route.periodic:
        if states:
            raise InputError("a field with modes that do not decay needs a constant A")
        margin = max(margin, _neutral_rate(system))
    if rigid := of_free_structure(system, solver):
        return _by(system, as_sparse(system), rigid, states)

    def sparse() -> Split:
        found = of_sparse(system, solver, margin)
        return Split(system) if found is None else _by(system, as_sparse(system), found, states)

    def dense() -> Split:
        return _dense_split(system, margin)

    if states or not route.may_go_dense:
        found = sparse()
    else:
        first, second = (dense, sparse) if route.dense_first else (sparse, dense)
        try:
            found = first()
        except NumericalError as error:
            if not route.dense_first and not isinstance(error, UndecidedError):
                route.note_turn(error, system.comm)
            found = second()
        else:
            with suppress(NumericalError):
                if route.periodic and (loss := _loss(found)) > _ROUGH and _loss(other := second()) < loss:
                    found = other
    if found.doubt > budget.NORM_ACCURACY:
        fault = "another mode hardly decays, or has nearly the multiplier of a kept one"
        warn(f"{fault}, so the rest is known only to about {found.doubt:.0e} of its norm", system.comm)
    return found


def _kept_distance(first: DenseSystem, second: DenseSystem) -> float:
    """The relative H2 distance of two kept parts, once both are damped alike."""
    poles = np.concatenate([np.linalg.eigvals(X.Q) for X in (first, second)])
    rate = poles.real.max() + (np.abs(poles).max() + first.omega or 1.0)
    damped = [
        SchurSystem.scaled(DenseSystem.with_constant(X.Q - rate * np.eye(X.n), X.B, X.C))
        for X in (first, second)
    ]
    return damped[0].distance(damped[1]) / (max(each.norm for each in damped) or 1.0)


def split_both(pair: Difference, solver: str = "auto") -> tuple[Difference, Split]:
    """The difference of the rests, and the split of the larger model. It warns if the kept parts differ."""
    large, small = sorted((pair.left, pair.right), key=lambda system: -system.n)
    first = split_unstable(large, solver)
    second = split_unstable(small, margin=-2 * first.exponents.real.min(initial=0.0))
    parts = [each.kept or DenseSystem.zero(large.inputs, large.outputs, None) for each in (first, second)]
    if (gap := on_root(large.comm, _kept_distance, *parts)) > _SAME_MODES:
        warn(
            f"the models' modes that do not decay differ by {gap:.1e}, and this distance leaves them out",
            large.comm,
        )
    return Difference(first.rest, second.rest), replace(first, doubt=first.doubt + second.doubt)
