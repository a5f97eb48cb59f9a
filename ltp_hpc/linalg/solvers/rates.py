"""How fast the rows of a pencil are, which sets the scales of shifts and margins."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ltp_hpc.linalg.layout import Array
from ltp_hpc.linalg.petsc import diagonal_of
from ltp_hpc.linalg.solvers.pencil import SparsePencil

_GAP = 4  # empty decades, above which rows are a kind of their own
_DECADES = 330  # on either side of 1
_ORIGIN_OFFSET = 1e-11


@dataclass(frozen=True, eq=False)
class Rates:
    """`radius` is about the spectral radius without the `stiff` rows, such as those of penalty constraints.

    These are this rank's part of a minority that is far faster than all the rest, or None if there is none.
    """

    radius: float
    stiff: Array | None

    @classmethod
    def of(cls, pencil: SparsePencil) -> Rates:
        layout, rates = pencil.layout, pencil.sizes(0.0)
        if (E := pencil.mass_rows) is not None:
            masses = pencil.mass_sizes()
            with np.errstate(divide="ignore", invalid="ignore"):
                rates = rates * masses / diagonal_of(E, layout) ** 2 if pencil.symmetric else rates / masses
            rates = np.where(masses, rates, 0.0)  # an algebraic equation has no rate
        decades = np.floor(np.log10(rates[rates > 0])).astype(int) + _DECADES
        counts = layout.sum(np.bincount(decades, minlength=2 * _DECADES))
        filled = np.flatnonzero(counts)
        gaps = (np.diff(filled) > _GAP) & (2 * np.cumsum(counts[filled])[:-1] > counts.sum())
        stiff = rates >= 10.0 ** (filled[gaps.argmax()] + 2 - _DECADES) if gaps.any() else None
        return cls(
            float(layout.max((rates if stiff is None else rates[~stiff]).max(initial=0.0))) or 1.0, stiff
        )

    @property
    def origin(self) -> float:
        """A shift next to zero, at which a zero eigenvalue leaves the matrix regular."""
        return _ORIGIN_OFFSET * self.radius

    def quotient(self, pencil: SparsePencil, start: Array) -> float:
        """About the mean rate of E⁻¹ start, without its stiff rows."""
        load = start @ np.cos(np.arange(start.shape[1]) ** 2) * (1 if self.stiff is None else ~self.stiff)
        state = load / np.where(masses := pencil.mass_sizes(), masses, np.inf)
        sums = pencil.layout.sum([-state @ pencil.apply_A(state[:, None])[:, 0], state @ load])
        return float(sums[0] / sums[1]) if sums[1] else 0.0
