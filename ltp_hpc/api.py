"""The public functions that join several layers. Every one is collective over the system's communicator."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any

from ltp_hpc.analysis.floquet import FloquetForm, floquet_transform
from ltp_hpc.analysis.h2.formulas import FORMULAS
from ltp_hpc.analysis.norms import apply_to_pair, measure_norm
from ltp_hpc.analysis.simulation.time_response import simulate
from ltp_hpc.errors import InputError, suggestion
from ltp_hpc.interrupts import deferred_signals
from ltp_hpc.io.checkpoint import Checkpoint
from ltp_hpc.io.fields import write_fields
from ltp_hpc.io.models.load import load as load_system
from ltp_hpc.io.models.save import save as save_system
from ltp_hpc.io.models.stepped import is_stepped_file, load_stepped, save_stepped
from ltp_hpc.linalg.parallel import on_root
from ltp_hpc.linalg.stages import one_thread
from ltp_hpc.reduction.methods import method_named
from ltp_hpc.reduction.problem import Request
from ltp_hpc.reduction.reducer import DEFAULT_TOLERANCE, Reducer
from ltp_hpc.reduction.report import Result
from ltp_hpc.systems.route import DENSE_LIMIT
from ltp_hpc.systems.stepped import SteppedModel
from ltp_hpc.systems.system import Difference, LTPSystem, as_dense, wrap


def require_system(system: Any, purpose: str) -> LTPSystem:
    if isinstance(system, SteppedModel):
        raise InputError(
            f"an ltv-bt model lives on a time grid and is for simulation only, not for {purpose}"
        )
    if not isinstance(system, LTPSystem):
        raise InputError(f"{purpose} needs an LTPSystem, not a {type(system).__name__}")
    return system


def load(source: str | Path, *, comm: Any = None, **options: Any) -> LTPSystem | SteppedModel:
    """A model file, a folder of matrices, a TOML case, or a built-in model by name.

    The options are `period`, `modulate`, `grid`, `samples` and `settings` (a dict of what `--set` takes).
    """
    if is_stepped_file(source, comm):
        return load_stepped(source, comm)
    return load_system(source, comm=comm, **options)


def save(model: LTPSystem | SteppedModel, path: str | Path) -> None:
    """Write a model, atomically, as .npz, .mat or a .petsc folder."""
    if isinstance(model, SteppedModel):
        save_stepped(model, path)
    else:
        save_system(require_system(model, "saving"), path)


def save_fields(
    result: Result, system: LTPSystem, path: str | Path, input: Any = "step", **timing: Any
) -> None:
    """Write for ParaView the basis V of a reduction of `system`, and V x_r at the end of this simulation."""
    if result.bases is None:
        raise InputError("fields need the projection bases: reduce with `bases=True`")
    V, state = result.bases[0], simulate(result.model, input, **timing).final_state
    write_fields(
        path, system, {"reconstructed": V @ state} | {f"basis_{j + 1}": v for j, v in enumerate(V.T)}
    )


@contextmanager
def _reducer(system: LTPSystem, request: Request, checkpoint: str | Path | None) -> Iterator[Reducer]:
    with nullcontext() if checkpoint is None else deferred_signals():
        store = None if checkpoint is None else Checkpoint(checkpoint, system)
        with Reducer(system, request, store) as reducer:
            yield reducer


def _given(**options: Any) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}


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
) -> Result:
    """A stable reduced model of this `order`, or the smallest found within a relative `tolerance` (1e-3).

    `method` is "optimal", "irka" (Algorithm 1 of Magruder, Gugercin and Beattie), "bt", "pod" or "ltv-bt".
    `harmonics` limits those of the reduced model. `checkpoint` is a folder that keeps the full-order work.
    `accuracy` is the finest relative accuracy of that work. `full_order` makes "irka" do all its solves on
    the full model, and `bases` asks for the projection bases. The last four arguments are those of
    `simulate`: the training run of "pod", and the time grid of "ltv-bt".
    """
    timing = _given(input=input, until=until, step=step, scheme=scheme)
    kind = method_named(method, full_order)
    request = Request(order, tolerance, harmonics, solver, accuracy, bases, timing)
    kind.check(require_system(system, "a reduction"), request)
    if kind.on_its_own:
        return kind.on_its_own(system, request)
    tolerance = tolerance or DEFAULT_TOLERANCE
    with _reducer(system, request if order else replace(request, tolerance=tolerance), checkpoint) as reducer:
        return reducer.to_order(kind, order) if order else reducer.to_tolerance(kind, tolerance)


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
    orders = list(orders)
    kinds = [method_named(name) for name in ([methods] if isinstance(methods, str) else methods)]
    if not (orders and kinds) or any(kind.on_its_own for kind in kinds):
        raise InputError("a sweep needs orders, and methods that have an H2 error: optimal, irka, bt or pod")
    timing = _given(input=input, until=until, step=step, scheme=scheme)
    request = Request(None, None, harmonics, solver, accuracy, timing=timing)
    for kind, order in product(kinds, orders):
        kind.check(require_system(system, "a sweep"), replace(request, order=order))
    with _reducer(system, request, checkpoint) as reducer:
        results = {kind: reducer.to_orders(kind, orders) for kind in dict.fromkeys(kinds)}
    return [results[kind][order] for kind, order in product(kinds, orders)]


def h2_norm(
    system: LTPSystem | Difference,
    *,
    method: str | None = None,
    solver: str = "auto",
    accuracy: float | None = None,
) -> float:
    """The periodic H2 norm, without D, to about 1e-6; of `full - reduced`, the distance, to 0.1 %.

    `method` picks one of the formulas of `h2_inner_product` instead.
    """
    if method is not None:
        return math.sqrt(max(h2_inner_product(system, system, method=method, solver=solver), 0.0))  # type: ignore[arg-type]
    if not isinstance(system, Difference):
        require_system(system, "the H2 norm")
    return measure_norm(system, solver, accuracy).value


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
    if require_system(system, "a Floquet transform").n > DENSE_LIMIT:
        raise InputError(
            f"a Floquet transform is dense, so it takes at most {DENSE_LIMIT} states, not {system.n}: "
            "spectrum, norm and reduce take a larger periodic A as it is"
        )
    form = on_root(system.comm, floquet_transform, as_dense(system), strict=False)
    return wrap(form.system, system.comm, system.D), form
