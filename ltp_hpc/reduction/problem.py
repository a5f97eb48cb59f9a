"""What is asked of a reduction, and what its methods share: the surrogate, its balancing, and measured errors."""

from __future__ import annotations

import numbers
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import numpy as np

from ltp_hpc.analysis.floquet.exponents import least_stable
from ltp_hpc.analysis.h2.balancing import Balancing
from ltp_hpc.analysis.h2.lift_bounds import Bounds, error_bounds
from ltp_hpc.analysis.h2.outputs import output_figures
from ltp_hpc.analysis.h2.schur_system import SchurSystem
from ltp_hpc.analysis.surrogate.small_form import dense_form
from ltp_hpc.analysis.surrogate.surrogate import Surrogate
from ltp_hpc.errors import InputError, check_whole
from ltp_hpc.linalg.layout import Array
from ltp_hpc.linalg.parallel import on_root
from ltp_hpc.reduction.periods import PeriodRange, port_harmonics
from ltp_hpc.systems.dense import DenseSystem

T = TypeVar("T")


@dataclass(frozen=True)
class Request:
    """The arguments of `reduce`. `timing` holds those of a simulation that were given."""

    order: int | None = None
    tolerance: float | None = None
    harmonics: int | None = None
    solver: str = "auto"
    accuracy: float | None = None
    bases: bool = False
    timing: dict[str, Any] = field(default_factory=dict)
    with_field: bool = False
    periods: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        for value, name, least in (
            (self.order, "the order", 1),
            (self.harmonics, "the number of harmonics", 0),
        ):
            if value is not None:
                check_whole(value, name, least)
        if not (
            self.tolerance is None or (isinstance(self.tolerance, numbers.Real) and 0 < self.tolerance < 1)
        ):
            raise InputError(f"the tolerance is a relative error between 0 and 1, not {self.tolerance!r}")


@dataclass(frozen=True)
class Figures:
    """An unstable model has no `error`, and `exponent` is why. `doubt` is the error's uncertainty on the surrogate."""

    error: float | None
    doubt: float = 0.0
    bounds: Bounds | None = None
    exponent: complex | None = None


class Problem:
    """The dense half of a reduction. All but `on_root` and `measure` are for rank 0 alone."""

    def __init__(self, surrogate: Surrogate, request: Request) -> None:
        self.surrogate, self.system, self.request = surrogate, surrogate.system, request
        self._balancing: tuple[SchurSystem, Balancing] | None = None
        self._measured: WeakKeyDictionary[DenseSystem, tuple[SchurSystem, SchurSystem, Figures]] = (
            WeakKeyDictionary()
        )
        self._methods: dict[Any, Any] = {}
        varies = request.periods and all(port_harmonics(self.system))
        self.range = PeriodRange(surrogate, *request.periods) if varies and request.periods else None

    def method(self, kind: Callable[[Problem], T]) -> T:
        """The one instance of a method, so that those which start from it share its work."""
        if kind not in self._methods:
            self._methods[kind] = kind(self)
        return self._methods[kind]

    def destroy(self) -> None:
        """Methods and their parts refer to each other, and would keep the full model alive."""
        while self._methods:
            vars(self._methods.popitem()[1]).clear()

    def on_root(self, function: Callable[..., T], *args: Any, stage: str = "reduction") -> T:
        self.surrogate.condense()
        with self.surrogate.stages(stage):
            return on_root(self.system.comm, function, *args)

    def balancing(self) -> Balancing:
        """Of the lift, cut to the harmonics that are allowed."""
        lift = self.surrogate.lift()
        if self._balancing is None or self._balancing[0] is not lift:
            self._balancing = lift, Balancing(lift.truncated(self.request.harmonics))
        self._balancing[1].noise = self.surrogate.noise
        return self._balancing[1]

    def figures(self, model: DenseSystem, with_bounds: bool = False) -> Figures:
        kernel = self.surrogate.kernel()
        if self._measured.get(model, [None])[0] is not kernel:
            exponent, uncertainty = least_stable(model)
            if exponent.real >= -uncertainty:
                return Figures(None, exponent=exponent)
            form = dense_form(model)
            distance, doubt = kernel.measured_distance(form.system)
            if self.range:  # the worst relative error, in the units of this period's norm
                errors, doubts = zip(*self.range.errors(form.system).values(), strict=True)
                distance, doubt = max(errors) * kernel.norm, max(doubts) * kernel.norm
            self._measured[model] = kernel, form.system, Figures(distance, doubt + form.distance)
        _, reduced, figures = self._measured[model]
        if with_bounds and figures.bounds is None and not model.A.harmonics:
            figures = replace(figures, bounds=error_bounds(self.surrogate.exact_lift(), reduced))
            self._measured[model] = kernel, reduced, figures
        return figures

    def look_closer(self, model: DenseSystem) -> None:
        """Find the worst period of a range, at which errors are then measured too."""
        if self.range and self.figures(model).error is not None:
            self.range.look_closer(self._measured[model][1])
            self._measured.clear()

    def by_output(self, model: DenseSystem) -> tuple[Array, Array]:
        """The norm and the error of each output of a stable model; over a range, the worst of the search's periods."""
        error, (kernel, reduced, _) = self.figures(model).error, self._measured[model]
        if self.system.outputs == 1:
            return np.array([kernel.norm]), np.array([error])
        if not self.range:
            return output_figures(kernel, reduced)
        pairs = [output_figures(self.range.form(T).system, reduced.retimed(T)) for T in self.range.periods]
        norms, errors = np.moveaxis(np.array(pairs), 1, 0)
        worst = (errors / np.where(norms, norms, 1.0)).argmax(axis=0), np.arange(self.system.outputs)
        return norms[worst], errors[worst]

    def over_range(self, model: DenseSystem) -> dict[str, Any]:
        """What the report says of a stable model's range. Its norm and error are those of the worst period."""
        assert self.range is not None and self.figures(model)
        errors = self.range.surveyed
        norm = self.range.form(worst := max(errors, key=errors.__getitem__)).system.norm
        return {
            "h2_norm": norm,
            "worst_period": worst,
            "period_errors": [list(pair) for pair in errors.items()],
        }

    def measure(self, model: DenseSystem, with_bounds: bool = True) -> Figures:
        return self.on_root(self.figures, model, with_bounds, stage="error")
