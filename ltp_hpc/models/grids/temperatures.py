"""What walls with a temperature of their own add to the equations and the sensors of a grid."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse as sp

from ltp_hpc.linalg.grid import Axis, TensorGrid
from ltp_hpc.linalg.layout import Array, Layout, Matrix
from ltp_hpc.models.grids.probes import gaussian_columns
from ltp_hpc.models.probes import Probe

if TYPE_CHECKING:
    from ltp_hpc.models.grids.finite_differences import GridGeometry


def wall_forcing(geometry: GridGeometry, layout: Layout) -> Array:
    """This rank's rows of the heat that flows in from the walls at the ambient, a column for each Fourier term."""
    case, spans, terms = geometry.case, geometry.spans, geometry.case.basis.terms
    forcing = np.zeros((layout.local, len(terms)))
    if not any(case.rise(wall) for span in spans for wall in span.walls):
        return forcing
    indices = np.unravel_index(np.arange(layout.start, layout.stop), [span.size for span in spans])
    shares = np.prod([span.weights()[j] for span, j in zip(spans, indices, strict=True)], axis=0)
    capacity, still = case.material.capacity, np.zeros(len(spans))
    for axis, span in enumerate(spans):
        for wall, end, inward in zip(span.walls, (0, span.size - 1), (1, -1), strict=True):
            rows = np.flatnonzero(indices[axis] == end)
            for column, term in enumerate(terms):
                rate = wall.coefficient.get(term, 0.0) / capacity
                if wall.held:
                    rate = inward * case.velocity.get(term, still)[axis] / 2
                    rate += 0.0 if term else case.material.conductivity / capacity / span.step
                forcing[rows, column] += (
                    case.rise(wall) * rate / span.step * shares[rows] / span.weights()[end]
                )
    return forcing


def sensed_walls(
    geometry: GridGeometry, gaussians: Callable[[Probe, Array], tuple[Array, Array]]
) -> Callable[[Probe, Array], Matrix]:
    """A function that gives, as one row, the temperature that a sensor sees at each point if all unknowns are zero."""
    case = geometry.case

    def seen(probe: Probe, points: Array) -> Matrix:
        (centers, widths), rise = gaussians(probe, points), np.zeros(len(points))
        for span, along, width in zip(geometry.spans, centers.T, widths, strict=True):
            line = TensorGrid((Axis(span.nodes(), None, None),))
            shares = gaussian_columns(line, along[:, None], [width], Layout.serial(line.size))[
                [0, -1]
            ].toarray()
            shares *= [[wall.held] for wall in span.walls]
            rise = rise * (1 - shares.sum(axis=0)) + [case.rise(wall) for wall in span.walls] @ shares
        return sp.csc_matrix(case.ambient + rise)

    return seen
