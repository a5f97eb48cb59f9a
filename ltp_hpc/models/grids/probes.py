"""Points and Gaussians on a tensor grid, as their integrals against each node's hat function."""

from __future__ import annotations

import math

import numpy as np
import scipy.sparse as sp
from scipy.special import erf

from ltp_hpc.linalg.grid import Axis, TensorGrid
from ltp_hpc.linalg.layout import Array, Layout, Matrix
from ltp_hpc.models.probes import GAUSSIAN_REACH


def point_columns(grid: TensorGrid, points: Array, layout: Layout) -> Matrix:
    """This rank's rows of the multilinear weights of each point."""
    rows: Array = np.zeros((len(points), 1), np.int64)
    values: Array = np.ones((len(points), 1))
    for axis, coordinates in zip(grid.axes, points.T, strict=True):
        nodes, weights = axis.weights(coordinates)
        rows = (rows[:, :, None] * len(axis.nodes) + nodes[:, None]).reshape(len(points), -1)
        values = (values[:, :, None] * weights[:, None]).reshape(len(points), -1)
    own = (rows >= layout.start) & (rows < layout.stop)
    places = rows[own] - layout.start, np.nonzero(own)[0]
    return sp.csc_matrix((values[own], places), shape=(layout.local, len(points)))


def _with_walls(axis: Axis) -> Array:
    """The coordinates of all nodes of an axis, the ones held at zero included."""
    below, above = ([] if wall is None else [wall] for wall in (axis.zero_below, axis.zero_above))
    return np.concatenate([below, axis.nodes, above])


def _gaussian_weights(axis: Axis, knots: Array, center: float, width: float) -> tuple[Array, Array]:
    """The nodes that a Gaussian reaches, and its share on each of what lies between the walls."""
    if not width:
        nodes, weights = axis.weights(np.array([center]))
        return nodes[weights > 0], weights[weights > 0]
    first = max(int(np.searchsorted(knots, center - GAUSSIAN_REACH * width)) - 1, 0)
    last = int(np.searchsorted(knots, center + GAUSSIAN_REACH * width, side="right")) + 1
    s = (knots[first:last] - center) / width
    mass = np.diff(erf(s / np.sqrt(2))) / 2
    moment = -np.diff(np.expm1(-s * s / 2)) / np.sqrt(2 * np.pi)
    upper = (moment - s[:-1] * mass) / np.diff(s)
    weights = (np.append(mass - upper, 0) + np.append(0, upper)) / mass.sum()
    nodes = first + np.arange(len(s), dtype=np.int64) - (axis.zero_below is not None)
    free = (nodes >= 0) & (nodes < len(axis.nodes))
    return nodes[free], weights[free]


def gaussian_columns(grid: TensorGrid, centers: Array, widths: Array, layout: Layout) -> Matrix:
    """This rank's rows of the weights of a Gaussian at each center, with a width for each axis."""
    plane = math.prod(grid.shape[1:])
    knots = [_with_walls(axis) for axis in grid.axes]
    indices, entries = [], []
    for center in centers:
        (rows, values), *others = (
            _gaussian_weights(axis, along, x, width)
            for axis, along, x, width in zip(grid.axes, knots, center, widths, strict=True)
        )
        near = ((rows + 1) * plane > layout.start) & (rows * plane < layout.stop)
        rows, values = rows[near], values[near]
        for size, (nodes, weights) in zip(grid.shape[1:], others, strict=True):
            rows, values = np.add.outer(rows * size, nodes).ravel(), np.outer(values, weights).ravel()
        own = (rows >= layout.start) & (rows < layout.stop)
        indices.append(rows[own] - layout.start)
        entries.append(values[own])
    pointers = np.cumsum([0, *map(len, indices)])
    return sp.csc_matrix(
        (np.concatenate(entries), np.concatenate(indices), pointers), shape=(layout.local, len(centers))
    )
