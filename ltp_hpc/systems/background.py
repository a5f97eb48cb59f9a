"""What a model does with no input: real temperatures make it affine."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ltp_hpc.linalg.layout import Array, Layout
from ltp_hpc.systems.basis import TermBasis
from ltp_hpc.systems.periodic import PeriodicMatrix, frequency


@dataclass(frozen=True, eq=False)
class Background:
    """E x' = A x + B u + f(t) and y = C x + D u + `offset`(t), from x(0) = `start`.

    The tall arrays have the rows of the system's B that this rank holds. f(t) has the columns of `forcing` as
    its `terms`. `start` is for the uniform temperature `initial`, and each degree more adds `warming` to it, if
    the model can tell.
    """

    offset: PeriodicMatrix
    forcing: Array
    terms: TermBasis
    start: Array
    initial: float
    warming: Array | None

    def forcing_at(self, times: Array) -> Array:
        """f(t), a column for each time."""
        phases = frequency(self.offset.period) * times
        return self.forcing @ self.terms.weights(phases[:, None]).T

    def tall(self) -> Array:
        """All that has a row for each state, side by side. The last column is `warming`, or zero."""
        warming = np.zeros(len(self.start)) if self.warming is None else self.warming
        return np.column_stack([self.forcing, self.start, warming])

    def with_tall(self, tall: Array) -> Background:
        warming = None if self.warming is None else tall[:, -1]
        return replace(self, forcing=tall[:, :-2], start=tall[:, -2], warming=warming)

    def split_like(self, layout: Layout) -> Background:
        """That of a small system, with only this rank's rows."""
        return self.with_tall(self.tall()[layout.rows])
