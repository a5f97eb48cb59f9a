"""The public functions that join several layers. Every one is collective over the system's communicator."""

from __future__ import annotations

import math
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from ltp_hpc.analysis.floquet import FloquetForm
from ltp_hpc.analysis.floquet.states import with_constant_state_matrix
from ltp_hpc.analysis.h2.formulas import FORMULAS
from ltp_hpc.analysis.modes import Mode, find_modes, naming_the_states
from ltp_hpc.analysis.norms import apply_to_pair, measure_norm
from ltp_hpc.analysis.simulation import time_response
from ltp_hpc.analysis.simulation.starting import field_of
from ltp_hpc.analysis.simulation.time_grid import Simulated, default_grid
from ltp_hpc.analysis.simulation.time_response import Simulation
from ltp_hpc.analysis.unstable.splitting import split_unstable
from ltp_hpc.errors import InputError, suggestion
from ltp_hpc.export.discrete import DiscreteModel, discrete_model
from ltp_hpc.export.modal import modal_form
from ltp_hpc.export.writing import is_code_path, save_code
from ltp_hpc.interrupts import stopping_at_safe_points
from ltp_hpc.io.checkpoint import Checkpoint
from ltp_hpc.io.field_series import FRAMES, field_series
from ltp_hpc.io.fields import check_fields_path, write_fields
from ltp_hpc.io.models.load import load as load_system
from ltp_hpc.io.models.save import save as save_system
from ltp_hpc.io.models.stepped import is_stepped_file, load_stepped, save_stepped
from ltp_hpc.linalg.parallel import on_root
from ltp_hpc.linalg.stages import one_thread
from ltp_hpc.progress import silence, warn
from ltp_hpc.reduction.keeping import order_of_rest, tolerance_of_rest, with_kept_modes
from ltp_hpc.reduction.method import Method
from ltp_hpc.reduction.methods import method_named
from ltp_hpc.reduction.optimal.optimal import Optimal
from ltp_hpc.reduction.periods import checked_periods, port_harmonics
from ltp_hpc.reduction.problem import Request
from ltp_hpc.reduction.reducer import DEFAULT_TOLERANCE, Reducer
from ltp_hpc.reduction.reducing import reduce_whole, with_the_rest
from ltp_hpc.reduction.report import Result
from ltp_hpc.reduction.scaling import output_norms, with_output_gains
from ltp_hpc.systems.route import DENSE_LIMIT
from ltp_hpc.systems.stepped import SteppedModel
from ltp_hpc.systems.system import Difference, LTPSystem, warn_of_coarse_cells, warn_of_other_periods
from ltp_hpc.systems.time_invariant import taken_from_control

_WRONG_FIELD = 0.02  # of the largest rise


def require_system(system: Any, purpose: str) -> LTPSystem:
    if isinstance(system, SteppedModel):
        raise InputError(
            f"an ltv-bt model lives on a time grid and is for simulation only, not for {purpose}"
        )
    if not isinstance(system := taken_from_control(system), LTPSystem):
        raise InputError(f"{purpose} needs an LTPSystem, not a {type(system).__name__}")
    return system


def load(source: str | Path, *, comm: Any = None, **options: Any) -> LTPSystem | SteppedModel:
    """A model file, a folder of matrices, a TOML case, or a built-in model by name.

    The options are `period`, `modulate`, `grid`, `samples`, `settings` (a dict of what `--set` takes), `inputs` and
    `outputs` (those to keep), and `ports=False` for a file that lacks B or C.
    """
    if is_stepped_file(source, comm):
        return load_stepped(source, comm)
    return load_system(source, comm=comm, **options)


def save(model: LTPSystem | SteppedModel, path: str | Path) -> None:
    """Write a model, atomically, as .npz, .mat or a .petsc folder; or a small one as code, .c or .fmu."""
    if is_code_path(path):
        save_code(require_system(model, "export as code"), path)
    elif isinstance(model, SteppedModel):
        save_stepped(model, path)
    else:
        save_system(require_system(model, "saving"), path)


def discretize(model: LTPSystem, step: float, speed: float = 1.0) -> DiscreteModel:
    """The exact discrete-time matrices of a small model for inputs that are held, as its C and its FMU use them."""
    model = require_system(model, "discretising")
    found = on_root(model.comm, discrete_model, modal_form(model), step, speed)
    if model.period:
        warn_of_other_periods(model, model.period / speed, model.period / speed)
    return found


def simulate(
    system: Simulated,
    input: Any = "step",
    *,
    until: float | None = None,
    step: float | None = None,
    scheme: str | None = None,
    solver: str = "auto",
    initial: Any = None,
    speed: Any = None,
    peak: bool = False,
    field: str | Path | None = None,
    frames: int = FRAMES,
) -> Simulation:
    """The time response of a model, or of the difference of two.

    `input` is "step[:AMPLITUDE]", "pulse[:WIDTH[:AMPLITUDE]]", "sine[:OMEGA[:AMPLITUDE]]", a function of t,
    or a table `(times, values)`. `scheme` is "sdirk2" or "backward-euler". `initial` is a uniform temperature
    or a state. `speed` is a multiple of the model's own: a number, a function of t or a table. `peak` asks for
    the largest value of the field, and `field` names a .pvd file for at most so many `frames` of it.
    """
    system, timing = taken_from_control(system), {"until": until, "step": step, "speed": speed}
    with watching(system, input, field, frames, timing) as watcher:
        options: dict[str, Any] = {"scheme": scheme, "solver": solver, "initial": initial, "peak": peak}
        return time_response.simulate(system, input, watcher=watcher, **timing, **options)


def watching(system: Any, input: Any, path: str | Path | None, frames: int, timing: dict[str, Any]) -> Any:
    """A context that gives the watcher which writes the field of such a simulation, or else None."""
    if path is None:
        return nullcontext()
    grid = default_grid(system, input, *map(timing.get, ("until", "step", "speed")))
    return field_series(path, system, grid.times, frames)


def save_fields(
    result: Result, system: LTPSystem, path: str | Path, input: Any = "step", **timing: Any
) -> None:
    """Write for ParaView the basis of a reduction of `system`, and its field at the end of this simulation.

    Unless the reduction was `with_field`, that may be far off. So the full model is then simulated too.
    """
    check_fields_path(path, system)
    model, own = result.model, getattr(result.model, "field", None)
    if own is None and result.bases is None:
        raise InputError("fields need the projection bases: reduce with `with_field=True`, or `bases=True`")
    run = simulate(model, input, **timing)
    if own is not None:
        V, fields = own.basis, {"reconstructed": own.values(run.final_state)}
    else:
        V, whole = result.bases[0], field_of(system)  # type: ignore[index]
        grid = {"until": run.times[-1], "step": run.times[1]}
        true = whole.values(simulate(system, input, **timing | grid).final_state)
        fields = {"reconstructed": whole.values(V @ run.final_state[: V.shape[1]]), "full": true}  # type: ignore[index]
        parts = fields["reconstructed"] - true, true - whole.offset
        gap, rise = whole.layout.max([np.abs(part).max(initial=0.0) for part in parts])
        if gap > _WRONG_FIELD * rise:
            warn(
                f"THE RECONSTRUCTED FIELD IS WRONG by up to {gap:.3g}, or {gap / (rise or gap):.0%} of the true one: "
                f"the model's error is that of its outputs alone. {path} has the true field as `full`; "
                "for a model that gives it, reduce with --with-field",
                system.comm,
            )
    write_fields(path, system, fields | {f"basis_{j + 1}": v for j, v in enumerate(V.T)}, tuple(fields))


def _signals(system: LTPSystem, checkpoint: str | Path | None) -> Any:
    return nullcontext() if checkpoint is None else stopping_at_safe_points(system.comm)


@contextmanager
def _reducer(system: LTPSystem, request: Request, checkpoint: str | Path | None) -> Iterator[Reducer]:
    with _signals(system, checkpoint):
        store = None if checkpoint is None else Checkpoint(checkpoint, system)
        with Reducer(system, request, store) as reducer:
            yield reducer


def _given(**options: Any) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}


def _reduce_stable(
    system: LTPSystem, kind: type[Method], request: Request, scale: str | None, checkpoint: str | Path | None
) -> Result:
    norms = output_norms(system, request.solver) if scale else None
    with _reducer(
        system if norms is None else with_output_gains(system, 1 / norms), request, checkpoint
    ) as reducer:
        result = reduce_whole(reducer, kind, request)
    if norms is None or not isinstance(result.model, LTPSystem):
        return result
    result.report.update(output_scales=norms)
    return replace(result, model=with_output_gains(result.model, norms))


@one_thread
def reduce(
    system: LTPSystem,
    order: int | None = None,
    *,
    tolerance: float | None = None,
    method: str = "optimal",
    harmonics: int | None = None,
    solver: str = "auto",
    checkpoint: str | Path | None = None,
    accuracy: float | None = None,
    full_order: bool = False,
    bases: bool = False,
    input: Any = None,
    until: float | None = None,
    step: float | None = None,
    scheme: str | None = None,
    with_field: bool = False,
    periods: tuple[float, float] | str | None = None,
    scale: str | None = None,
    keep_unstable: bool = False,
) -> Result:
    """A stable reduced model of this `order`, or the smallest found within a relative `tolerance` (1e-3).

    `method` is "optimal", "irka" (Algorithm 1 of Magruder, Gugercin and Beattie), "bt", "pod" or "ltv-bt".
    `harmonics` limits those of the reduced model. `checkpoint` is a folder that keeps the full-order work.
    `accuracy` is the finest relative accuracy of that work. `full_order` makes "irka" do all its solves on
    the full model, and `bases` asks for the projection bases. The next four arguments are those of
    `simulate`: the training run of "pod", and the time grid of "ltv-bt". `with_field` makes the model give the
    whole state too. With `periods`, (low, high), it holds for all periods between, by "irka" or "bt".
    `scale="outputs"` makes each output count relative to its own norm. `keep_unstable` keeps the modes that do not
    decay as they are, within `order`; norms and errors are then those of the rest.
    """
    timing = _given(input=input, until=until, step=step, scheme=scheme)
    kind, system = method_named(method, full_order), require_system(system, "a reduction")
    if scale not in (None, "outputs") or (scale and kind.on_its_own):
        raise InputError('`scale` can only be "outputs", and needs a method that has an H2 error')
    span = None if periods is None else checked_periods(periods, system)
    own = system.period
    if span:
        warn_of_coarse_cells(system, span[0])
    if span and own and all(port_harmonics(system)) and not span[0] <= own <= span[1]:
        system = system.with_period(math.sqrt(span[0] * span[1]))
    if span and kind is Optimal:  # only the lift is the same at every period
        kind = method_named("bt" if all(port_harmonics(system)) else "irka")
    request = Request(order, tolerance, harmonics, solver, accuracy, bases, timing, with_field, span)
    kind.check(system, request)
    if keep_unstable and (kind.on_its_own or not kind.steered_by or bases):
        raise InputError(
            "--keep-unstable is for the methods optimal, irka and bt, and gives no projection bases"
        )
    if kind.on_its_own:
        if checkpoint is not None:
            warn(
                f"{kind.name} keeps nothing in a checkpoint, so a job that is stopped starts afresh",
                system.comm,
            )
        with _signals(system, checkpoint):
            return kind.on_its_own(system, request)
    request = request if order else replace(request, tolerance=tolerance or DEFAULT_TOLERANCE)
    if keep_unstable:
        started, split = time.perf_counter(), split_unstable(system, solver, with_field)
        request = replace(
            request, order=order_of_rest(split, order), tolerance=tolerance_of_rest(split, request.tolerance)
        )
        kind.check(split.rest, request)
        result = with_kept_modes(_reduce_stable(split.rest, kind, request, scale, checkpoint), split)
        result.report.update(n=system.n, seconds=system.comm.bcast(time.perf_counter() - started))
    else:
        with naming_the_states(system):
            result = _reduce_stable(system, kind, request, scale, checkpoint)
    if own and system.period != own and isinstance(result.model, LTPSystem):
        with silence():  # speeds are multiples of the model's own, also where the range leaves that out
            model = result.model.with_period(own * result.model.cycles / system.cycles)
        result.report["period"] = model.period
        return replace(result, model=model)
    return result


@one_thread
def sweep(
    system: LTPSystem,
    orders: Iterable[int],
    methods: Iterable[str] = ("optimal", "irka"),
    *,
    harmonics: int | None = None,
    solver: str = "auto",
    checkpoint: str | Path | None = None,
    accuracy: float | None = None,
    input: Any = None,
    until: float | None = None,
    step: float | None = None,
    scheme: str | None = None,
) -> list[Result]:
    """`reduce` for each method and order, with the full-order work done once. It goes on past unstable models."""
    orders, system = list(orders), require_system(system, "a sweep")
    kinds = [method_named(name) for name in ([methods] if isinstance(methods, str) else methods)]
    if not (orders and kinds) or any(kind.on_its_own for kind in kinds):
        raise InputError("a sweep needs orders, and methods that have an H2 error: optimal, irka, bt or pod")
    timing = _given(input=input, until=until, step=step, scheme=scheme)
    request = Request(None, None, harmonics, solver, accuracy, timing=timing)
    for kind, order in product(kinds, orders):
        kind.check(system, replace(request, order=order))
    with naming_the_states(system), _reducer(system, request, checkpoint) as reducer:
        results = {kind: reducer.to_orders(kind, orders) for kind in dict.fromkeys(kinds)}
        return [with_the_rest(reducer, results[kind][order]) for kind, order in product(kinds, orders)]


def h2_norm(
    system: LTPSystem | Difference,
    *,
    method: str | None = None,
    solver: str = "auto",
    accuracy: float | None = None,
    keep_unstable: bool = False,
) -> float:
    """The periodic H2 norm, without D, to about 1e-6; of `full - reduced`, the distance, to 0.1 %.

    `method` picks one of the formulas of `h2_inner_product` instead. `keep_unstable` leaves out the modes that
    do not decay.
    """
    if method is not None and keep_unstable:
        system = split_unstable(require_system(system, "this formula"), solver).rest
    if method is not None:
        return math.sqrt(max(h2_inner_product(system, system, method=method, solver=solver), 0.0))  # type: ignore[arg-type]
    if not isinstance(system, Difference):
        system = require_system(system, "the H2 norm")
    return measure_norm(system, solver, accuracy, keep_unstable=keep_unstable).value


def hinf_norm(
    system: LTPSystem | Difference,
    *,
    solver: str = "auto",
    accuracy: float | None = None,
    keep_unstable: bool = False,
) -> float:
    """The largest gain from the L2 norm of the input to that of the output, with D; also of `full - reduced`."""
    if not isinstance(system, Difference):
        system = require_system(system, "the H∞ norm")
    return measure_norm(system, solver, accuracy, kind="hinf", keep_unstable=keep_unstable).value


def modes(system: LTPSystem, count: int | None = None, *, solver: str = "auto") -> list[Mode]:
    """Each has an `exponent`, a `frequency_hz`, a `damping_ratio`, and the `states` that take most part.

    They are all of a small model, the `count` lowest of a structure, and else those that decay most slowly.
    """
    return find_modes(require_system(system, "modes"), count, solver)


@one_thread
def h2_inner_product(
    first: LTPSystem, second: LTPSystem, *, method: str = "zhou-hagiwara", solver: str = "auto"
) -> float:
    """⟨first, second⟩, by "zhou-hagiwara", as a sum over "subsystems", or by poles and "residues"."""
    if method not in FORMULAS:
        raise InputError(f"there is no formula {method!r}: {suggestion(str(method), FORMULAS)}")
    first, second = require_system(first, "this formula"), require_system(second, "this formula")
    return apply_to_pair(FORMULAS[method], first, second, solver)


@one_thread
def floquet(system: LTPSystem) -> tuple[LTPSystem, FloquetForm]:
    """The Floquet-Fourier form of a small system, and the transform: Q, P(t), exponents, monodromy, residual."""
    if (system := require_system(system, "a Floquet transform")).n > DENSE_LIMIT:
        raise InputError(
            f"a Floquet transform is dense, so it takes at most {DENSE_LIMIT} states, not {system.n}: "
            "spectrum, norm and reduce take a larger periodic A as it is"
        )
    return with_constant_state_matrix(system, strict=False)
