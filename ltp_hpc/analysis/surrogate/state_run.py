"""ADI with the whole state as its output, from a few combinations of the inputs at a time."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ltp_hpc.analysis.surrogate.energy import Dissipation, has_symmetric_mass
from ltp_hpc.analysis.surrogate.full_order import FullOrderRun
from ltp_hpc.linalg.layout import Array, to_dense
from ltp_hpc.linalg.petsc import Operator, Resource, row_sizes
from ltp_hpc.linalg.solvers.ksp import SolverStatistics
from ltp_hpc.systems.operators import harmonic_start
from ltp_hpc.systems.route import Route
from ltp_hpc.systems.sparse import Port, SparseSystem


class StateNorm(Resource):
    """‖x‖² = xᵀE x. Where E is not symmetric with a positive diagonal, it is ‖E x‖² instead."""

    def __init__(self, system: SparseSystem) -> None:
        super().__init__()
        self.layout, self._symmetric = system.layout, has_symmetric_mass(system)
        self._E = None if system.E is None else self.own(Operator(system.E, system.layout))

    def tested(self, block: Array) -> Array:
        """The W with Wᵀ E x the inner product of `block` and x."""
        return block if self._E is None or self._symmetric else self._E(block)

    def __call__(self, block: Array) -> Array:
        """The same with Wᵀ x."""
        return block if self._E is None else self._E(self.tested(block), not self._symmetric)

    def squares(self, block: Array) -> Array:
        return self.layout.sum(np.einsum("ij,ij->j", block, self(block)))


class StateRun(FullOrderRun):
    """`see` takes states, as columns, to a row for each. Its bounds hold in the `StateNorm`."""

    def __init__(self, system: SparseSystem, route: Route, statistics: SolverStatistics, width: int) -> None:
        super().__init__(system, route, statistics, forward_width=width)
        self.norm = self.own(StateNorm(system))
        self.see: Callable[[Array], Array] = self._sizes
        self._mixing: Array = None

    def _sizes(self, states: Array) -> Array:
        return np.sqrt(self.norm.squares(states).clip(0))[:, None]

    def _observed_port(self) -> Port | None:
        return None

    def _proved_weights(self, found: Dissipation) -> Array:
        E = self._given.E
        return found.state_weights(np.ones(self._given.layout.local) if E is None else row_sizes(E))

    def destroy(self) -> None:
        vars(self).pop("see", None)  # it refers to this, or to its owner
        super().destroy()

    def begin(self, mixing: Array, see: Callable[[Array], Array], slack: float, expected: float) -> None:
        """`start`, from these combinations of the columns that drive the model."""
        self._mixing, self.see = mixing, self._sizes  # which serves any bounds that are still to be found
        self.start(slack, expected)
        self.see = see

    def _first_block(self) -> Array:
        port = self.driving
        if self.periodic:
            return np.asfortranarray(harmonic_start(port) @ self._mixing)
        return np.asfortranarray(to_dense(port.parts @ (port.scales()[:, None] * self._mixing)))

    def _observe(self, factor: Array) -> Array:
        states = self._harmonic.unstack(factor) if self._harmonic else factor
        seen = self.see(states * self._scales.right[:, None] if self._scales else states)
        return seen.reshape(factor.shape[1], -1)  # the harmonics of a column, side by side
