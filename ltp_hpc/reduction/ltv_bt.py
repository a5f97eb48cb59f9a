"""Balanced truncation with time-varying bases, after Lang, Saak and Stykel.

With the Gramians P = Z Zᵀ and Q = L Lᵀ at one time, the singular value decomposition Lᵀ E Z = U Σ Yᵀ gives
the bases V = Z Y Σ^(-1/2) and W = L U Σ^(-1/2). It is the backward Euler step that is projected,

    Wᵀ(E - hA) V z_(k+1) = Wᵀ E V_k z_k + h Wᵀ B u,    with all else at t_(k+1),

so the bases may jump, and change their size, with no derivative of them needed.
"""

from __future__ import annotations

import time
from dataclasses import replace

import numpy as np

from ltp_hpc.analysis.simulation.dynamics import Dynamics, with_dynamics
from ltp_hpc.analysis.simulation.time_grid import TimeGrid, default_grid
from ltp_hpc.errors import NumericalError
from ltp_hpc.interrupts import stop_if_signalled
from ltp_hpc.linalg.layout import Array
from ltp_hpc.linalg.memory import require_memory
from ltp_hpc.linalg.parallel import on_root
from ltp_hpc.linalg.schur import svd
from ltp_hpc.progress import advance
from ltp_hpc.reduction.differential_lyapunov import cycle_length, gramian_factors
from ltp_hpc.reduction.method import Method
from ltp_hpc.reduction.problem import Request
from ltp_hpc.reduction.report import Result, report_of
from ltp_hpc.systems.dense import DenseSystem
from ltp_hpc.systems.stepped import SteppedModel
from ltp_hpc.systems.system import LTPSystem

DEFAULT_TOLERANCE = 1e-4
_TOLERANCE_WITH_ORDER = 1e-6
_TIGHTEST_ACCURACY = 1e-12
_COARSENING = 4  # each step costs two Lyapunov equations, so take fewer than a simulation would
_TYPICAL_RANK = 16
_TASK = "time-varying Gramians"


class TimeVaryingTruncation(Method):
    name, projects = "ltv-bt", False

    @classmethod
    def check(cls, system: LTPSystem, request: Request) -> None:
        super().check(system, replace(request, order=None))  # it takes an order and a tolerance together

    @staticmethod
    def on_its_own(system: LTPSystem, request: Request) -> Result:
        started, grid = time.perf_counter(), {name: request.timing.get(name) for name in ("until", "step")}
        model = ltv_balanced_truncation(
            system, order=request.order, tolerance=request.tolerance, solver=request.solver, **grid
        )
        absent = "h2_norm harmonics stable h2_error relative_error truncation_error error_bound guarantee"
        figures, orders = dict.fromkeys([*absent.split(), "sharp_error_bound"]), model.orders.tolist()
        figures.update(
            order=max(orders), orders=orders, method="ltv-bt", iterations=len(orders) - 1, converged=True
        )
        return Result(model, report_of(system, started, resumed=False, **figures))


def ltv_balanced_truncation(
    system: LTPSystem,
    *,
    order: int | None = None,
    tolerance: float | None = None,
    until: float | None = None,
    step: float | None = None,
    solver: str = "auto",
) -> SteppedModel:
    """A model of the system's backward Euler steps up to `until`. Collective.

    Each time keeps the Hankel singular values above `tolerance` times its largest, but at most `order`.
    """
    tolerance = Request(order, tolerance).tolerance or (_TOLERANCE_WITH_ORDER if order else DEFAULT_TOLERANCE)
    grid = default_grid(system, "step", until, step)
    if step is None:
        grid = default_grid(system, "step", grid.until, grid.until / -(-grid.steps // _COARSENING))
    if isinstance(system.data, DenseSystem):  # or compressing a factor would drop the states of small scale
        system = system.changed(data=on_root(system.comm, system.data.scaled))
    F, G, C, values = with_dynamics(system, solver, _balance, grid, order, tolerance, width=_TYPICAL_RANK)
    D = None if system.D is None else system.D(grid.times)
    return SteppedModel(grid.step, F, G, C, D, values, system.comm, (system.input_names, system.output_names))


def _observability_factors(dynamics: Dynamics, grid: TimeGrid, accuracy: float) -> list[Array]:
    """The factors from the last time back to the first step. Those that repeat share their memory."""
    factors: list[Array] = []
    cycles = [cycle_length(dynamics, grid.step, dual) for dual in (True, False)]
    # The least that will be held: every factor of a cycle here, and one cycle of the other Gramian.
    held = min(cycles[0] or grid.steps, grid.steps) + min(cycles[1] or 1, grid.steps)
    for factor in gramian_factors(dynamics, grid.times[:0:-1], grid.step, True, accuracy):
        stop_if_signalled(dynamics.layout.comm)
        factors.append(factor)
        if len(factors) == 2:
            require_memory(held * factor.nbytes, f"the Gramians of {grid.steps} steps", dynamics.layout.comm)
        advance(_TASK, len(factors) / grid.steps / 2, f"rank {factor.shape[1]}", dynamics.layout.comm)
    return factors


def _balance(dynamics: Dynamics, grid: TimeGrid, order: int | None, tolerance: float) -> list[list[Array]]:
    layout, h, accuracy = dynamics.layout, grid.step, max(tolerance / 30, _TIGHTEST_ACCURACY)
    observable = _observability_factors(dynamics, grid, accuracy)
    F, G, C, hankel_values = [], [], [np.zeros((dynamics.system.outputs, 0))], [np.zeros(0)]
    EV = np.zeros((layout.local, 0))
    times = grid.times[1:]
    for t, Z in zip(times, gramian_factors(dynamics, times, h, False, accuracy), strict=True):
        stop_if_signalled(layout.comm)
        L, (B, Ct) = observable.pop(), dynamics.ports(t)
        left, values, right = on_root(
            layout.comm, _truncate, layout.inner(L, dynamics.apply_E(Z)), order, tolerance
        )
        W, V = L @ left, Z @ right
        before, EV = layout.inner(W, EV), dynamics.apply_E(V)
        implicit = layout.inner(W, EV - h * dynamics.apply_A(t, V))
        F.append(on_root(layout.comm, _divide, implicit, before, t))
        G.append(on_root(layout.comm, _divide, implicit, h * layout.inner(W, B), t))
        C.append(layout.inner(Ct, V))
        hankel_values.append(values)
        advance(_TASK, (1 + t / grid.until) / 2, f"order {V.shape[1]}", layout.comm)
    return [F, G, C, hankel_values]


def _truncate(hankel: Array, order: int | None, tolerance: float) -> tuple[Array, Array, Array]:
    """U Σ^(-1/2) and Y Σ^(-1/2) as far as they are kept, with all of Σ between them."""
    left, values, right = svd(hankel)
    kept = values[values > max(tolerance, 1e-14) * values.max(initial=0.0)][:order]
    return left[:, : len(kept)] / np.sqrt(kept), values, right[: len(kept)].T / np.sqrt(kept)


def _divide(implicit: Array, rhs: Array, t: float) -> Array:
    try:
        return np.linalg.solve(implicit, rhs)
    except np.linalg.LinAlgError as error:
        raise NumericalError(f"the reduced step to t = {t:.6g} is singular: change the order") from error
