"""A reduced model that lives on a time grid, and whose order may change from step to step."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ltp_hpc.linalg.layout import Array
from ltp_hpc.linalg.parallel import Comm, of_size
from ltp_hpc.systems.system import Difference, LTPSystem
from ltp_hpc.text import numbered


@dataclass(frozen=True, eq=False, repr=False)
class SteppedModel:
    """x_(k+1) = F[k] x_k + G[k] u_(k+1) and y_k = C[k] x_k + D[k] u_k at t_k = k·step, from x_0 = 0.

    It stands for the backward Euler steps of a full model, and is for `simulate` only. F and G have an
    entry for each step; C, D and `hankel_singular_values` have one for each time. All ranks hold it whole.
    """

    step: float
    F: list[Array]
    G: list[Array]
    C: list[Array]
    D: Array | None
    hankel_singular_values: list[Array]
    comm: Comm
    names: tuple[tuple[str, ...], tuple[str, ...]] = ((), ())  # of the inputs and outputs, if they have any

    # It fits a model of any period in a difference.
    period = None
    harmonics = 0

    @property
    def times(self) -> Array:
        return self.step * np.arange(len(self.C))

    @property
    def orders(self) -> Array:
        """The number of states at each time. At t = 0 none can be reached."""
        return np.array([C.shape[1] for C in self.C])

    @property
    def n(self) -> int:
        """The largest order."""
        return int(self.orders.max())

    @property
    def inputs(self) -> int:
        return self.G[0].shape[1]

    @property
    def outputs(self) -> int:
        return len(self.C[0])

    @property
    def input_names(self) -> tuple[str, ...]:
        return self.names[0] or numbered("u", self.inputs)

    @property
    def output_names(self) -> tuple[str, ...]:
        return self.names[1] or numbered("y", self.outputs)

    def __reduce__(self) -> tuple[Any, ...]:
        return _restored, (vars(self) | {"comm": self.comm.size},)

    def __sub__(self, other: Any) -> Difference:
        return _difference(self, other)

    def __rsub__(self, other: Any) -> Difference:
        return _difference(other, self)

    def __repr__(self) -> str:
        return (
            f"SteppedModel(orders={self.orders[1:].min()} to {self.n}, inputs={self.inputs}, "
            f"outputs={self.outputs}, step={self.step:g}, until={self.times[-1]:g})"
        )


def _restored(state: dict[str, Any]) -> SteppedModel:
    return SteppedModel(**state | {"comm": of_size(state["comm"])})


def _difference(left: Any, right: Any) -> Any:
    models = all(isinstance(side, LTPSystem | SteppedModel) for side in (left, right))
    return Difference(left, right) if models else NotImplemented
