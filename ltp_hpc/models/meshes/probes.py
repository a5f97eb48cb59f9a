"""Points and Gaussians on a mesh, as their integrals against each node's hat function."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from ltp_hpc.linalg.layout import Array, Matrix
from ltp_hpc.models.meshes.mesh import children, measures
from ltp_hpc.models.probes import GAUSSIAN_REACH

_POINTS_AT_A_TIME = 256
_QUADRATURE_ORDER = 5
_LARGEST_PIECE = 1.5  # radius, in standard deviations, of a simplex that one quadrature rule may cover


def _balls(corners: Array) -> tuple[Array, Array]:
    """The centre and radius of a ball round each simplex."""
    centers = corners.mean(axis=1)
    offsets = corners - centers[:, None]
    return centers, np.sqrt(np.einsum("scx,scx->sc", offsets, offsets).max(axis=1))


def _quadrature(corners: int) -> tuple[Array, Array]:
    """Barycentric points, and weights of sum 1, on a simplex."""
    from skfem.quadrature import get_quadrature
    from skfem.refdom import RefLine, RefTet, RefTri

    points, weights = get_quadrature({2: RefLine, 3: RefTri, 4: RefTet}[corners], _QUADRATURE_ORDER)
    return np.vstack([1 - points.sum(axis=0), points]).T, weights / weights.sum()


class Locator:
    """Finds the simplices near a point.

    There is one k-d tree for each octave of sizes, so that on a graded mesh a search misses no large
    simplex, and returns few small ones.
    """

    def __init__(self, points: Array, simplices: Array) -> None:
        from scipy.spatial import KDTree

        self.points, self.simplices = points, simplices
        self.centers, self.radii = _balls(points[simplices])
        octaves = np.floor(np.log2(self.radii.max() / self.radii))
        groups = [np.flatnonzero(octaves == octave) for octave in np.unique(octaves)]
        self.trees = [
            (KDTree(self.centers[group], balanced_tree=False), group, self.radii[group].max())
            for group in groups
        ]

    def near(self, places: Array, reach: float = 0.0, growth: float = 1.0) -> tuple[Array, Array]:
        """Pairs of a place and a simplex whose ball, times `growth`, is within `reach` of it."""
        owners, found = [], []
        for tree, group, radius in self.trees:
            hits = tree.query_ball_point(places, growth * radius + reach, return_sorted=False)
            owners.append(np.repeat(np.arange(len(places)), [len(hit) for hit in hits]))
            found.append(group[np.concatenate(hits).astype(np.int64)])
        owner, simplex = np.concatenate(owners), np.concatenate(found)
        distances = np.linalg.norm(places[owner] - self.centers[simplex], axis=1)
        close = distances <= growth * self.radii[simplex] + reach
        return owner[close], simplex[close]

    def locate(self, places: Array) -> tuple[Array, Array]:
        """The cell that each place is deepest in, and its barycentric coordinates there.

        Outside the mesh some coordinate is negative, and far outside all are -∞.
        """
        cells = np.zeros(len(places), np.int64)
        coordinates = np.full((len(places), self.simplices.shape[1]), -np.inf)
        for first in range(0, len(places), _POINTS_AT_A_TIME):
            owner, cell = self.near(places[first : first + _POINTS_AT_A_TIME], growth=1.2)
            owner += first
            corners = self.points[self.simplices[cell]]
            edges = (corners[:, 1:] - corners[:, :1]).transpose(0, 2, 1)
            rest = np.linalg.solve(edges, (places[owner] - corners[:, 0])[:, :, None])[:, :, 0]
            candidates = np.column_stack([1 - rest.sum(axis=1), rest])
            order = np.argsort(-candidates.min(axis=1), kind="stable")
            best = order[np.unique(owner[order], return_index=True)[1]]
            cells[owner[best]], coordinates[owner[best]] = cell[best], candidates[best]
        return cells, coordinates

    def point_columns(self, places: Array) -> Matrix:
        """The hat functions at each place. One just outside the mesh moves onto its boundary."""
        cells, coordinates = self.locate(places)
        weights = np.maximum(coordinates, 0)
        weights /= weights.sum(axis=1, keepdims=True)
        indices = self.simplices[cells].ravel(), np.repeat(np.arange(len(places)), weights.shape[1])
        return sp.csc_matrix((weights.ravel(), indices), shape=(len(self.points), len(places)))

    def gaussian_columns(self, centers: Array, width: float) -> Matrix:
        """The share of each node in a Gaussian at each center. Out of reach of all, a column is zero."""
        rule = _quadrature(self.simplices.shape[1])
        columns = [self._gaussian(center, width, *rule) for center in centers]
        nodes, values = (np.concatenate(part) for part in zip(*columns, strict=True))
        pointers = np.cumsum([0, *(len(column[0]) for column in columns)])
        return sp.csc_matrix((values, nodes, pointers), shape=(len(self.points), len(centers)))

    def _gaussian(self, center: Array, width: float, rule: Array, weights: Array) -> tuple[Array, Array]:
        """Simplices that are large beside the Gaussian are split until the quadrature resolves it."""
        nodes = self.simplices[self.near(center[None], GAUSSIAN_REACH * width)[1]]
        count = nodes.shape[1]
        corners = (self.points[nodes] - center) / width
        sizes, integrals = measures(corners), np.zeros(nodes.shape)
        split = np.eye(count)[children(count)].mean(axis=2)
        # A piece is a part of the simplex `parent`, and is held as its corners, in barycentric form.
        parent, pieces = np.arange(len(nodes)), np.broadcast_to(np.eye(count), (len(nodes), count, count))
        while len(parent):
            places = pieces @ corners[parent]
            middles, radii = _balls(places)
            reached = np.linalg.norm(middles, axis=1) - radii < GAUSSIAN_REACH
            small, large = reached & (radii <= _LARGEST_PIECE), reached & (radii > _LARGEST_PIECE)
            samples = rule @ places[small]
            density = np.exp(-np.einsum("pqx,pqx->pq", samples, samples) / 2) * weights
            shares = np.einsum("pc,pcn->pn", density @ rule, pieces[small])
            np.add.at(integrals, parent[small], shares * sizes[parent[small], None])
            pieces = (split @ pieces[large][:, None]).reshape(-1, count, count)
            parent, sizes = np.repeat(parent[large], len(split)), sizes / len(split)
        touched, which = np.unique(nodes.ravel(), return_inverse=True)
        return touched, np.bincount(which, integrals.ravel()) / (integrals.sum() or 1.0)
