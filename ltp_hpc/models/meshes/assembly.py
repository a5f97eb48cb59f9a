"""The finite-element matrices of a mesh, with a row for every node.

scikit-fem gives the quadratures. It has no pyramids and no meshes of mixed shapes, so the sums are done here.
"""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from ltp_hpc.linalg.layout import Array, Matrix
from ltp_hpc.models.meshes.mesh import Mesh
from ltp_hpc.models.meshes.shapes import (
    Shape,
    by_shape,
    determinants,
    inverses,
    jacobians,
    rule,
    volume_weights,
)


class CellMatrices(NamedTuple):
    """∫ c u w, ∫ k ∇u·∇w, and ∫ c (∂u/∂x) w for each axis that was asked for.

    The diagonal `below_mass` and the graph Laplacian `below_stiffness` are simpler matrices below the first two.
    """

    mass: Matrix
    stiffness: Matrix
    transports: list[Matrix]
    below_mass: Array
    below_stiffness: Matrix


class _Sum:
    """A sparse matrix, as local matrices that are added a batch at a time to spare memory."""

    def __init__(self, n: int) -> None:
        self._shape = n, n
        self._batches: list[Matrix] = [sp.coo_matrix(self._shape)]

    def add(self, nodes: Array, local: Array) -> None:
        size = nodes.shape[1]
        indices = np.repeat(nodes, size, axis=1).ravel(), np.tile(nodes, size).ravel()
        self._batches.append(sp.csr_matrix((local.ravel(), indices), shape=self._shape).tocoo())

    def total(self) -> Matrix:
        batches, self._batches = self._batches, []
        rows, columns, values = (
            np.concatenate([getattr(X, x) for X in batches]) for x in ("row", "col", "data")
        )
        total = sp.csr_matrix((values, (rows, columns)), shape=self._shape)
        total.eliminate_zeros()
        return total


def _mass(shape: Shape, weights: Array) -> Array:
    values = rule(shape).values
    return np.tensordot(weights, values[:, :, None] * values[:, None], 1)


def _stiffness(gradients: Array, weights: Array) -> Array:
    """From gradients as (element, point, corner, coordinate)."""
    weights = weights.sum(axis=1, keepdims=True) if gradients.shape[1] == 1 else weights
    columns = (gradients * np.sqrt(weights)[:, :, None, None]).transpose(0, 2, 1, 3)
    columns = columns.reshape(*columns.shape[:2], -1)
    return columns @ columns.transpose(0, 2, 1)


@cache
def _below_reference(shape: Shape) -> tuple[Array, Array]:
    """The largest multiples of its own diagonal, and of its edges' Laplacian, below the reference's matrices."""
    weights, _, gradients = rule(shape)
    mass, stiffness = _mass(shape, weights), _stiffness(gradients[None], weights[None])[0]
    differences = np.eye(shape.size)[shape.edges[:, 0]] - np.eye(shape.size)[shape.edges[:, 1]]
    laplacian = differences.T @ differences
    # Both matrices of the second pair vanish on constants, so one corner is held.
    pairs = (mass, np.diag(mass.diagonal())), (stiffness[1:, 1:], laplacian[1:, 1:])
    of_mass, of_stiffness = (la.eigvalsh(*pair)[0] * (1 - 1e-12) for pair in pairs)
    return of_mass * mass.diagonal(), of_stiffness * laplacian


def cell_matrices(mesh: Mesh, conductivities: Array, capacities: Array, axes: list[int]) -> CellMatrices:
    n = len(mesh.points)
    mass, stiffness, below_stiffness, *transports = (_Sum(n) for _ in range(3 + len(axes)))
    below_mass = np.zeros(n)
    for shape, indices, nodes in by_shape(mesh.cells, mesh.dimension):
        quadrature, k, c = rule(shape), conductivities[indices, None], capacities[indices, None]
        J = jacobians(mesh.points[nodes], quadrature.gradients)
        stretch, gradients = np.abs(determinants(J)), quadrature.gradients @ inverses(J)
        weights = stretch * quadrature.weights
        mass.add(nodes, _mass(shape, c * weights))
        stiffness.add(nodes, _stiffness(gradients, k * weights))
        for axis, transport in zip(axes, transports, strict=True):
            slopes = gradients[..., axis] * (c * weights)[:, :, None]
            transport.add(nodes, quadrature.values.T @ slopes)
        # At each point, the gradient on the reference shape is at most ‖J‖ times the true one.
        diagonal, laplacian = _below_reference(shape)
        least = (k * stretch / np.einsum("epxa,epxa->ep", J, J)).min(axis=1)
        below_stiffness.add(nodes, least[:, None, None] * laplacian)
        np.add.at(below_mass, nodes, np.outer((c * stretch).min(axis=1), diagonal))
    return CellMatrices(
        mass.total(), stiffness.total(), [X.total() for X in transports], below_mass, below_stiffness.total()
    )


def facet_mass(points: Array, facets: Array) -> Matrix:
    """∫ u w over the facets."""
    mass = _Sum(len(points))
    for shape, _, nodes in by_shape(facets, points.shape[1] - 1):
        mass.add(nodes, _mass(shape, volume_weights(points[nodes], rule(shape))))
    return mass.total()
