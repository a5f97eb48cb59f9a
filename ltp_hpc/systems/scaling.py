"""Diagonal scaling of a distributed system whose states differ by many decades."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from ltp_hpc.linalg.layout import Array, Layout, Matrix
from ltp_hpc.linalg.pencil import SparsePencil
from ltp_hpc.linalg.petsc import Operator, diagonal_of, identity_rows, local_rows
from ltp_hpc.systems.sparse import Port, SparseSystem

_HARMLESS_RANGE = 1e3  # milder scales are left alone, as multigrid likes a matrix as it was assembled
_SWEEPS = 80


def _range(scales: Array, layout: Layout) -> float:
    return float(layout.max(scales.max(initial=0.0)) * layout.max((1 / scales).max(initial=0.0)))


def scaled_rows(rows: Matrix, layout: Layout, left: Array, right: Array) -> Matrix:
    """diag(left) X diag(right), from this rank's part of each."""
    with Operator(rows, layout) as operator:
        vectors = [operator.own(vector) for vector in operator.matrix.createVecs()]
        for vector, values in zip(vectors, (left, right), strict=True):
            vector.array[:] = values
        operator.matrix.diagonalScale(*vectors)
        return local_rows(operator.matrix)


def _scaled_port(port: Port, scales: Array) -> Port:
    parts = (
        port.parts.multiply(scales[:, None]).tocsc()
        if sp.issparse(port.parts)
        else scales[:, None] * port.parts
    )
    return replace(port, parts=parts)


def _scaled(system: SparseSystem, left: Array, right: Array) -> SparseSystem:
    layout = system.layout
    A = replace(system.A, parts=tuple(scaled_rows(part, layout, left, right) for part in system.A.parts))
    E = None if system.E is None else scaled_rows(system.E, layout, left, right)
    return SparseSystem(layout, A, _scaled_port(system.B, left), _scaled_port(system.Ct, right), E)


def _balancing_scales(system: SparseSystem) -> Array:
    """Osborne's iteration, on all states at once: d such that rows and columns of D⁻¹ A D weigh alike."""
    layout, scales = system.layout, np.ones((system.layout.local, 1))
    sizes = sum((abs(part) for part in system.A.parts[1:]), abs(system.A.mean))
    couplings = (sizes - sizes.multiply(identity_rows(layout))).tocsr()
    with Operator(couplings, layout) as A:
        if A.is_symmetric() and layout.any(couplings.count_nonzero()):
            return scales[:, 0]
        into, out_of = (
            np.asarray(abs(port.parts).sum(axis=1)).reshape(-1, 1) for port in (system.B, system.Ct)
        )
        # B and C only decide for blocks that A leaves uncoupled.
        overlap = layout.sum(np.vdot(into, out_of))
        weight = (
            1e-3 * np.sqrt(layout.sum(np.abs(diagonal_of(sizes, layout)).sum()) / overlap) if overlap else 0.0
        )
        for _ in range(_SWEEPS):
            rows, columns = (
                (A(scales) + weight * into) / scales,
                (A(1 / scales, True) + weight * out_of) * scales,
            )
            ratios = np.divide(rows, columns, out=np.ones_like(rows), where=(rows > 0) & (columns > 0))
            if layout.max(np.abs(np.log(ratios)).max(initial=0.0)) < 0.7:
                break
            scales *= ratios**0.3
    return scales[:, 0]


def equilibrated(system: SparseSystem) -> SparseSystem:
    """A system with the same input-output map, and with states of like size if they were far from it."""
    if system.grid:
        return system
    layout = system.layout
    if system.E is not None:
        masses = np.abs(diagonal_of(system.E, layout))
        if not layout.any((masses == 0).any()) and _range(masses, layout) > _HARMLESS_RANGE**2:
            scales = np.exp2(np.round(-np.log2(masses) / 2))
            system = _scaled(system, scales, scales)
    scales = np.exp2(np.round(np.log2(_balancing_scales(system))))
    return _scaled(system, 1 / scales, scales) if _range(scales, layout) > _HARMLESS_RANGE else system


def symmetrised(system: SparseSystem) -> SparseSystem | None:
    """The system with A made symmetric by a diagonal similarity, if there is one and E is diagonal.

    Advection gives such an A. Its eigenvalues are ill-conditioned as it stands, and not once it is symmetric.
    Only A and E are meant for use: B and C are left as they were.
    """
    layout, A, identity = system.layout, system.A.mean, identity_rows(system.layout)
    if system.E is not None and layout.any((system.E - system.E.multiply(identity)).count_nonzero()):
        return None
    with Operator(A, layout) as operator:
        if operator.is_symmetric():
            return None
        products = A.multiply(local_rows(operator.own(operator.matrix.transpose(PETSc.Mat())))).tocsr()
    if layout.any(products.count_nonzero() != A.count_nonzero() or (products.data < 0).any()):
        return None
    symmetric = products.sqrt().multiply(A.sign()).tocsr()
    # The similarity d has log d_i - log d_j = log(a_ij / s_ij) on every edge: fit it, and see if it fits.
    edges = sp.coo_matrix(abs(A - A.multiply(identity)))
    edges.eliminate_zeros()
    gaps = (
        np.log(edges.data / np.abs(np.asarray(symmetric[edges.row, edges.col]).ravel()))
        if edges.nnz
        else edges.data
    )
    degrees, sums = (np.bincount(edges.row, weights, layout.local) for weights in (np.ones(edges.nnz), gaps))
    laplacian = (edges.sign() - identity.multiply(degrees[:, None])).tocsr()
    with SparsePencil(layout, laplacian, grid=system.grid) as graph:
        logarithms = graph.solve(1e-3 / layout.n**2 + 1e-13, sums[:, None])
        for _ in range(3):
            logarithms += graph.solve(
                1e-3 / layout.n**2 + 1e-13, sums[:, None] + graph.apply_A(logarithms), rtol=1e-3
            )
    squares = layout.sum(np.vdot(gaps, gaps))
    if abs(squares - 2 * layout.sum(np.vdot(sums, logarithms))) > 1e-11 * squares:
        return None
    return replace(system, A=replace(system.A, parts=(symmetric,)))
