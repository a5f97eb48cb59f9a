"""The dominant invariant subspace of a period map, whose multipliers may be clustered or decades apart.

Orthogonal iteration, with a QR factorisation at each step, separates those far apart in a sweep or two and
keeps the small ones accurate. Where it is slow, SLEPc's Krylov-Schur method finds the next group of them.
"""

from __future__ import annotations

import numpy as np

from ltp_hpc.analysis.floquet.radau import PeriodMap
from ltp_hpc.errors import NumericalError
from ltp_hpc.linalg.eigen.eps import dominant_subspace
from ltp_hpc.linalg.layout import Array, Layout
from ltp_hpc.linalg.parallel import on_root
from ltp_hpc.linalg.periodic_schur import product_logarithms
from ltp_hpc.linalg.petsc import IS_COMPLEX

_GROUP_WIDTH = 6.0  # in log |multiplier|
_GOOD_SWEEP = 0.2  # what a sweep must leave of the residual, for orthogonal iteration to go on
_SMALLEST_KRYLOV = 12
_NOISE_GAIN = 1e6  # by which a non-normal map may magnify the error of its solves


def growths(triangles: Array) -> Array:
    """How much each column grew in a sweep, as a logarithm."""
    return np.log(np.abs(triangles.diagonal(axis1=1, axis2=2))).sum(axis=0)


def orthonormal_in_order(layout: Layout, block: Array) -> Array:
    """An orthonormal basis whose leading columns span those of the block."""
    for _ in range(2):
        block = block @ np.linalg.inv(layout.triangle(block))
    return block


def _residuals(layout: Layout, basis: Array, image: Array) -> Array:
    """For each j, how far the first j columns are from an invariant subspace."""
    inner = layout.inner(basis, image)
    outside = layout.sum(((image - basis @ inner) ** 2).sum(axis=0))
    return np.sqrt([outside[:j].sum() + (inner[j:, :j] ** 2).sum() for j in range(1, len(inner) + 1)])


class DominantSubspace:
    """`basis` tends to an invariant subspace with the `count` largest multipliers, the largest first."""

    def __init__(self, layout: Layout, count: int) -> None:
        self.layout, self.count, self._seed = layout, count, 100
        self.restart()

    def _random(self, columns: int) -> Array:
        self._seed += 1
        return self.layout.random(columns, self._seed)

    def restart(self) -> None:
        """Start from random columns. If they would leave next to nothing out, take the whole space."""
        width = self.layout.n if self.layout.n <= self.count + 2 else self.count
        self.basis, self._fresh = orthonormal_in_order(self.layout, self._random(width)), True

    def advance(self, period_map: PeriodMap) -> Array:
        """One sweep, and the growths in it."""
        self.basis, triangles = period_map.sweep(self.basis)
        return growths(triangles)

    def logarithms(self, period_map: PeriodMap, tolerance: float) -> Array:
        """Converge, and return the logarithms of the `count` largest multipliers."""
        layout, last = self.layout, (0, np.inf)
        if self._fresh:
            self.basis, self._fresh = period_map.lead_in(self.basis), False
        for _ in range(20 + 8 * self.count):
            start = self.basis
            self.basis, triangles = period_map.sweep(start)
            residuals = _residuals(layout, start, self.basis)
            settled = int(np.flatnonzero(residuals <= tolerance).max(initial=-1)) + 1
            if settled >= self.count:
                factors = np.concatenate([triangles, layout.inner(start, self.basis)[None]])
                return on_root(layout.comm, product_logarithms, factors[:, :settled, :settled])[: self.count]
            residual = residuals[settled:].min()
            if settled > last[0] or residual < _GOOD_SWEEP * last[1]:
                last = settled, residual
            elif residual < _NOISE_GAIN * period_map.rtol and period_map.tighten():
                last = settled, np.inf  # it may have stalled on that noise, and not on a cluster
            else:
                self._next_group(period_map, settled, growths(triangles), tolerance)
                last = settled, np.inf
        raise NumericalError(
            f"the period map's multipliers did not converge (residual {residual:.1e}): "
            "they are too sensitive, so ask for fewer, or scale the states alike"
        )

    def _next_group(self, period_map: PeriodMap, settled: int, expected: Array, tolerance: float) -> None:
        """Replace the columns after the settled ones by the next group of multipliers of similar size."""
        layout, known, scale = self.layout, self.basis[:, :settled], expected[settled:].max()
        wanted = max(np.count_nonzero(expected[settled : self.count] > scale - _GROUP_WIDTH), 1)
        # Far larger multipliers are deflated at every step, or their rounding errors would swamp the rest.
        carried = known[:, : settled if (expected[:settled] > scale + _GROUP_WIDTH).any() else 0]

        def deflated(block: Array) -> Array:
            return block - known @ layout.inner(known, block)

        def operator(block: Array) -> Array:
            images = np.zeros(block.shape)
            for j, column in enumerate(deflated(block).T):
                if (size := layout.norm(column)) > 1e-12 * layout.norm(block):
                    image, triangles = period_map.sweep(np.column_stack([carried, column / size]))
                    factors = triangles[:, -1, -1]
                    growth = np.clip(growths(triangles)[-1] - scale, -300, 300)
                    images[:, j] = size * np.prod(np.sign(factors)) * np.exp(growth) * image[:, -1]
            return deflated(images)

        moduli = np.zeros(0)
        while known.shape[1] < layout.n:
            asked = 1 if len(moduli) else wanted
            size = max(2 * asked + 2, _SMALLEST_KRYLOV)
            start = deflated(self._random(1))
            values, found = dominant_subspace(operator, layout, asked, start, tolerance / 10, size)
            sizes = np.abs(values)
            if len(moduli) and sizes[0] <= np.sort(moduli)[-wanted] * (1 + 10 * tolerance):
                break
            kept = np.count_nonzero(sizes >= sizes[asked - 1] * (1 - tolerance))
            moduli = np.append(moduli, sizes[:kept])
            # Only real SLEPc's basis is ordered.
            found = layout.orthonormal(deflated(found if IS_COMPLEX else found[:, :kept]), 1e-3)
            known = np.hstack([known, found])
            # A Krylov space sees one copy of a repeated multiplier, so a group needs another look.
            if wanted == 1:
                break
        rest = self.basis[:, known.shape[1] : self.count]
        rest = rest + 1e-3 * self._random(rest.shape[1]) / np.sqrt(layout.n)
        self.basis = orthonormal_in_order(layout, np.hstack([known, rest]))
