"""What dense matrices can give for a stable model, each computed when it is first worth its cost."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ltp_hpc.analysis.floquet.gramians import PeriodicGramians, periodic_gramians
from ltp_hpc.analysis.floquet.transform import floquet_seconds
from ltp_hpc.analysis.surrogate.small_form import Measured, SmallForm, dense_form
from ltp_hpc.errors import NumericalError
from ltp_hpc.linalg.layout import Array
from ltp_hpc.linalg.parallel import on_root
from ltp_hpc.linalg.stages import Stages
from ltp_hpc.progress import warn
from ltp_hpc.systems.dense import DenseSystem
from ltp_hpc.systems.route import Route
from ltp_hpc.systems.system import LTPSystem, in_good_states


@dataclass(frozen=True, eq=False)
class DenseResult:
    """Gramians give a norm alone. A `form` is on rank 0, and its `distance` on all."""

    norm: Measured
    distance: float | None = None
    form: SmallForm | None = None


class DenseRoutes:
    """Every call is collective. With `norm_only`, nothing will ask for a small system."""

    def __init__(self, system: LTPSystem, route: Route, stages: Stages, norm_only: bool) -> None:
        self._system, self._route, self._stages, self._norm_only = system, route, stages, norm_only

    @cached_property
    def _explicit(self) -> tuple[DenseSystem, Array | None]:
        return in_good_states(self._system)

    @property
    def _dense(self) -> DenseSystem:
        return self._explicit[0]

    @cached_property
    def form_seconds(self) -> float:
        """About what the form will still cost. For a constant A, the limit on ADI's steps has weighed that."""
        return on_root(self._system.comm, floquet_seconds, self._dense) if self._route.periodic else 0.0

    @cached_property
    def _form(self) -> DenseResult | None:
        dense, forms, self.form_seconds = self._dense, [], math.inf

        def build() -> DenseResult:
            forms.append(dense_form(dense))
            return DenseResult(forms[0].norm, forms[0].distance)

        try:
            with self._stages("surrogate"):
                found = on_root(self._system.comm, build)
        except NumericalError as error:
            if self._route.periodic and not self._norm_only:
                warn(f"{error}: going on by harmonic balance", self._system.comm)
            return None
        return replace(found, form=forms[0] if forms else None)

    @cached_property
    def gramians(self) -> PeriodicGramians | None:
        try:
            with self._stages("surrogate"):
                found = on_root(self._system.comm, periodic_gramians, self._dense)
        except NumericalError:
            return None
        if (states := self._explicit[1]) is None or found.factors is None:
            return found
        return replace(
            found, factors=(states @ found.factors[0], np.linalg.solve(states.T, found.factors[1]))
        )

    def accurate(self, allowed: float, seconds: float, far: float = 0.0) -> DenseResult | None:
        """A result whose norm has at most this relative uncertainty. A form may take only so many seconds.

        It may be as `far` from the model, relative to the norm, if Gramians can give that.
        """

        def by_gramians() -> DenseResult | None:
            found = self.gramians if self._norm_only and self._route.periodic else None
            return DenseResult(Measured(found.norm, found.uncertainty)) if found else None

        def by_form() -> DenseResult | None:
            return self._form if "_form" in vars(self) or self.form_seconds <= seconds else None

        form_first = self.form_seconds < self._route.gramian_seconds
        for way in (by_form, by_gramians) if form_first else (by_gramians, by_form):
            if (found := way()) and found.norm.uncertainty <= allowed * found.norm.value:
                return found
        if self._route.periodic and (rough := by_form()) and rough.norm.uncertainty <= far * rough.norm.value:
            exact = self.gramians
            if exact and exact.uncertainty <= allowed * exact.norm:
                return replace(rough, norm=Measured(exact.norm, exact.uncertainty))
        return None
