"""The public functions that join several layers. Every one is collective over the system's communicator."""

from __future__ import annotations

import math
import time
from collections.abc import Iterable
from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ltp_hpc.analysis.norms import apply_to_pair, measure_norm
from ltp_hpc.errors import InputError, suggestion
from ltp_hpc.interrupts import deferred_signals
from ltp_hpc.linalg.parallel import on_root
from ltp_hpc.linalg.stages import one_blas_thread
from ltp_hpc.reduction.reducer import DEFAULT_TOLERANCE, Reducer, check_request
from ltp_hpc.reduction.report import Result, report_of
from ltp_hpc.systems.assembly import DENSE_LIMIT
from ltp_hpc.systems.stepped import SteppedModel
from ltp_hpc.systems.system import Difference, LTPSystem, as_dense, wrap

if TYPE_CHECKING:
    from ltp_hpc.analysis.floquet import FloquetForm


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
    from ltp_hpc.io.load import load as load_system
    from ltp_hpc.io.stepped import is_stepped_file, load_stepped

    if is_stepped_file(source, comm):
        return load_stepped(source, comm)
    return load_system(source, comm=comm, **options)


def save(model: LTPSystem | SteppedModel, path: str | Path) -> None:
    """Write a model, atomically, as .npz, .mat or a .petsc folder."""
    from ltp_hpc.io.save import save as save_system
    from ltp_hpc.io.stepped import save_stepped

    if isinstance(model, SteppedModel):
        save_stepped(model, path)
    else:
        save_system(require_system(model, "saving"), path)


def _reducer(system: LTPSystem, checkpoint: str | Path | None, **options: Any) -> Reducer:
    if checkpoint is None:
        return Reducer(system, **options)
    from ltp_hpc.io.checkpoint import Checkpoint

    return Reducer(system, store=Checkpoint(checkpoint, system), **options)


def _given(**options: Any) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}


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
    require_system(system, "a reduction")
    check_request(method, order, tolerance)
    if full_order and (method != "irka" or system.A.harmonics):
        raise InputError("full-order iteration is for the method irka, on a model with a constant A")
    if bases and (method not in ("irka", "bt", "pod") or system.A.harmonics):
        raise InputError("only irka, bt and pod project on constant bases, and only if A is constant")
    training = _given(input=input, until=until, step=step, scheme=scheme)
    with one_blas_thread(), nullcontext() if checkpoint is None else deferred_signals():
        if method == "ltv-bt":
            return _on_time_grid(system, order, tolerance, solver, until, step)
        options = {"solver": solver, "harmonics": harmonics, "accuracy": accuracy, "full_order": full_order}
        tolerance = None if order else tolerance or DEFAULT_TOLERANCE
        with _reducer(system, checkpoint, training=training, tolerance=tolerance, **options) as reducer:
            if order is not None:
                return reducer.to_order(method, order, bases)
            return reducer.to_tolerance(method, tolerance or DEFAULT_TOLERANCE, bases)


def _on_time_grid(
    system: LTPSystem,
    order: int | None,
    tolerance: float | None,
    solver: str,
    until: float | None,
    step: float | None,
) -> Result:
    from ltp_hpc.reduction.ltv_bt import ltv_balanced_truncation

    started = time.perf_counter()
    model = ltv_balanced_truncation(
        system, order=order, tolerance=tolerance, until=until, step=step, solver=solver
    )
    absent = ("h2_norm", "harmonics", "stable", "h2_error", "relative_error", "truncation_error")
    figures = dict.fromkeys((*absent, "error_bound", "sharp_error_bound", "guarantee"))
    orders = [int(order) for order in model.orders]
    figures.update(
        order=max(orders), orders=orders, method="ltv-bt", iterations=len(orders) - 1, converged=True
    )
    return Result(model, report_of(system, started, resumed=False, **figures))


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
    require_system(system, "a sweep")
    orders, methods = list(orders), [methods] if isinstance(methods, str) else list(methods)
    jobs = [(method, order) for method in methods for order in orders]
    for job in jobs:
        check_request(*job)
    if not jobs or "ltv-bt" in methods:
        raise InputError("a sweep needs orders, and methods that have an H2 error: optimal, irka, bt or pod")
    training = _given(input=input, until=until, step=step, scheme=scheme)
    options = {"solver": solver, "harmonics": harmonics, "accuracy": accuracy, "training": training}
    with (
        one_blas_thread(),
        nullcontext() if checkpoint is None else deferred_signals(),
        _reducer(system, checkpoint, **options) as reducer,
    ):
        results = {
            job: reducer.to_order(*job)
            for job in sorted(set(jobs), key=lambda job: (methods.index(job[0]), job[1]))
        }
    return [results[job] for job in jobs]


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
    with one_blas_thread():
        return measure_norm(system, solver, accuracy).value


def h2_inner_product(
    first: LTPSystem, second: LTPSystem, *, method: str = "zhou-hagiwara", solver: str = "auto"
) -> float:
    """⟨first, second⟩, by "zhou-hagiwara", as a sum over "subsystems", or by poles and "residues"."""
    from ltp_hpc.analysis.formulas import FORMULAS

    if method not in FORMULAS:
        raise InputError(f"there is no formula {method!r}: {suggestion(str(method), FORMULAS)}")
    first, second = require_system(first, "this formula"), require_system(second, "this formula")
    with one_blas_thread():
        return apply_to_pair(FORMULAS[method], first, second, solver)


def floquet(system: LTPSystem) -> tuple[LTPSystem, FloquetForm]:
    """The Floquet-Fourier form of a small system, and the transform: Q, P(t), exponents, monodromy, residual."""
    from ltp_hpc.analysis.floquet import floquet_transform

    if require_system(system, "a Floquet transform").n > DENSE_LIMIT:
        raise InputError(
            f"a Floquet transform is dense, so it takes at most {DENSE_LIMIT} states, not {system.n}: "
            "spectrum, norm and reduce take a larger periodic A as it is"
        )
    with one_blas_thread():
        form = on_root(system.comm, floquet_transform, as_dense(system), strict=False)
    return wrap(form.system, system.comm, system.D), form
