"""Points and Gaussians on a mesh, as their integrals against each node's hat function."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from ltp_hpc.linalg.layout import Array, Matrix
from ltp_hpc.models.meshes.shapes import Shape, by_shape, children, inverses, rule, volume_weights
from ltp_hpc.models.probes import GAUSSIAN_REACH

_POINTS_AT_A_TIME = 256
_QUADRATURE_ORDER = 5
_LARGEST_PIECE = 1.5  # radius, in standard deviations, of an element that one quadrature rule may cover
_NEWTON_STEPS = 20
_NEWTON_TOLERANCE = 1e-10  # of a cell's size


def _balls(corners: Array) -> tuple[Array, Array]:
    """The centre and radius of a ball round each element."""
    centers = corners.mean(axis=1)
    offsets = corners - centers[:, None]
    return centers, np.sqrt(np.einsum("scx,scx->sc", offsets, offsets).max(axis=1))


def _pulled_back(shape: Shape, corners: Array, places: Array) -> Array:
    """Where each place is in the reference shape of its cell. NaN where Newton's method fails, far outside."""
    corners, places = corners - corners[:, :1], places - corners[:, 0]
    found = np.tile(shape.corners.mean(axis=0), (len(places), 1))
    tolerances, active = _NEWTON_TOLERANCE * np.abs(corners).max(axis=(1, 2)), np.arange(len(places))
    with np.errstate(all="ignore"):
        for _ in range(_NEWTON_STEPS):
            misses = places[active] - np.einsum("pc,pcx->px", shape.values(found[active]), corners[active])
            unsettled = ~(np.abs(misses).max(axis=1) <= tolerances[active])
            active, misses = active[unsettled], misses[unsettled]
            if not len(active):
                break
            J = corners[active].transpose(0, 2, 1) @ shape.gradients(found[active])
            found[active] += (inverses(J) @ misses[:, :, None])[:, :, 0]
    found[active] = np.nan
    return found


def _gaussian_integrals(shape: Shape, corners: Array) -> Array:
    """Of exp(-|x|²/2) against each hat function. Large elements are split until the quadrature resolves it."""
    integrals = np.zeros(corners.shape[:2])
    # A piece is a part of the element `parent`, and is held as the hat functions at its corners.
    whole = np.broadcast_to(np.eye(shape.size), (len(corners), shape.size, shape.size))
    pending = [(shape, np.arange(len(corners)), whole)]
    while pending:
        kind, parent, pieces = pending.pop()
        places, quadrature = pieces @ corners[parent], rule(kind, _QUADRATURE_ORDER)
        middles, radii = _balls(places)
        reached = np.linalg.norm(middles, axis=1) - radii < GAUSSIAN_REACH
        small, large = reached & (radii <= _LARGEST_PIECE), reached & (radii > _LARGEST_PIECE)
        samples = quadrature.values @ places[small]
        density = np.exp(-np.einsum("pqx,pqx->pq", samples, samples) / 2)
        at_corners = (density * volume_weights(places[small], quadrature)) @ quadrature.values
        np.add.at(integrals, parent[small], np.einsum("pc,pcn->pn", at_corners, pieces[small]))
        for child, split in children(kind) if large.any() else ():
            smaller = (split @ pieces[large][:, None]).reshape(-1, child.size, shape.size)
            pending.append((child, np.repeat(parent[large], len(split)), smaller))
    return integrals


class Locator:
    """Finds the elements near a point: cells, or else facets, which are of one `dimension` less.

    There is one k-d tree for each octave of sizes, so that on a graded mesh a search misses no large
    element, and returns few small ones.
    """

    def __init__(self, points: Array, elements: Array, dimension: int | None = None) -> None:
        from scipy.spatial import KDTree

        self.points, self.elements, self.dimension = points, elements, dimension or points.shape[1]
        self.centers, self.radii = np.empty((len(elements), points.shape[1])), np.empty(len(elements))
        for _, indices, nodes in by_shape(elements, self.dimension):
            self.centers[indices], self.radii[indices] = _balls(points[nodes])
        octaves = np.floor(np.log2(self.radii.max(initial=0.0) / self.radii))
        groups = [np.flatnonzero(octaves == octave) for octave in np.unique(octaves)]
        self.trees = [
            (KDTree(self.centers[group], balanced_tree=False), group, self.radii[group].max())
            for group in groups
        ]

    def near(self, places: Array, reach: float = 0.0, growth: float = 1.0) -> tuple[Array, Array]:
        """Pairs of a place and an element whose ball, times `growth`, is within `reach` of it."""
        owners, found = [np.zeros(0, np.int64)], [np.zeros(0, np.int64)]
        for tree, group, radius in self.trees:
            hits = tree.query_ball_point(places, growth * radius + reach, return_sorted=False)
            owners.append(np.repeat(np.arange(len(places)), [len(hit) for hit in hits]))
            found.append(group[np.concatenate(hits).astype(np.int64)])
        owner, element = np.concatenate(owners), np.concatenate(found)
        distances = np.linalg.norm(places[owner] - self.centers[element], axis=1)
        close = distances <= growth * self.radii[element] + reach
        return owner[close], element[close]

    def _candidates(self, places: Array) -> tuple[Array, Array, Array, Array]:
        """Pairs of a place and a cell near it, how deep it is in the cell, and the hat functions there."""
        owner, cell = self.near(places, growth=1.2)
        depths, values = np.empty(len(cell)), np.zeros((len(cell), self.elements.shape[1]))
        for shape, pairs, nodes in by_shape(self.elements[cell], self.dimension):
            inside = _pulled_back(shape, self.points[nodes], places[owner[pairs]])
            depths[pairs], values[pairs, : shape.size] = shape.depths(inside), shape.values(inside)
        return owner, cell, np.nan_to_num(depths, nan=-np.inf), values

    def locate(self, places: Array) -> tuple[Array, Array, Array]:
        """The cell that each place is deepest in, that depth as a share of the cell, and the hat functions.

        Outside the mesh the depth is negative, and far outside it is -∞.
        """
        cells, depths = np.zeros(len(places), np.int64), np.full(len(places), -np.inf)
        values = np.zeros((len(places), self.elements.shape[1]))
        for first in range(0, len(places), _POINTS_AT_A_TIME):
            owner, cell, depth, hats = self._candidates(places[first : first + _POINTS_AT_A_TIME])
            order = np.lexsort((cell, -depth))
            best = order[np.unique(owner[order], return_index=True)[1]]
            found = first + owner[best]
            cells[found], depths[found], values[found] = cell[best], depth[best], hats[best]
        return cells, depths, values

    def gaussian_columns(self, centers: Array, width: float) -> Matrix:
        """The integral of a Gaussian at each center against each hat function, in units of its width."""
        columns = [self._gaussian(center, width) for center in centers]
        nodes, values = (np.concatenate(part) for part in zip(*columns, strict=True))
        pointers = np.cumsum([0, *(len(column[0]) for column in columns)])
        return sp.csc_matrix((values, nodes, pointers), shape=(len(self.points), len(centers)))

    def _gaussian(self, center: Array, width: float) -> tuple[Array, Array]:
        elements = self.elements[self.near(center[None], GAUSSIAN_REACH * width)[1]]
        integrals = np.zeros(elements.shape)
        for shape, indices, nodes in by_shape(elements, self.dimension):
            integrals[indices, : shape.size] = _gaussian_integrals(
                shape, (self.points[nodes] - center) / width
            )
        touched, which = np.unique(elements.ravel(), return_inverse=True)
        return touched, np.bincount(which, integrals.ravel()).astype(float)
