"""Diagonal scaling of a distributed system whose states differ by many decades."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from ltp_hpc.linalg.layout import Array, Layout, Matrix
from ltp_hpc.linalg.petsc import Operator, diagonal_of, identity_rows, local_rows, off_diagonal
from ltp_hpc.linalg.solvers.pencil import SparsePencil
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
    parts = sp.diags(scales) @ port.parts if len(scales) else port.parts
    return replace(port, parts=parts.tocsc() if sp.issparse(parts) else parts)


class Scales(NamedTuple):
    """This rank's factors for the equations and for the states, which are powers of two."""

    left: Array
    right: Array


def scaled(system: SparseSystem, scales: Scales | None) -> SparseSystem:
    if scales is None:
        return system
    layout, (left, right) = system.layout, scales
    A = replace(system.A, parts=tuple(scaled_rows(part, layout, left, right) for part in system.A.parts))
    E = None if system.E is None else scaled_rows(system.E, layout, left, right)
    ports = _scaled_port(system.B, left), _scaled_port(system.Ct, right)
    return SparseSystem(
        layout, A, *ports, E, deflation=system.deflation and system.deflation.scaled(left, right)
    )


def mass_scales(system: SparseSystem) -> Scales | None:
    """Scales that even out the diagonal of E, if it spans very many decades."""
    if system.grid or system.E is None:
        return None
    masses = np.abs(diagonal_of(system.E, system.layout))
    if system.layout.any((masses == 0).any()) or _range(masses, system.layout) <= _HARMLESS_RANGE**2:
        return None
    scales = np.exp2(np.round(-np.log2(masses) / 2))
    return Scales(scales, scales)


def _port_sizes(system: SparseSystem) -> list[Array]:
    return [np.asarray(abs(port.parts).sum(axis=1)).reshape(-1, 1) for port in (system.B, system.Ct)]


def _osborne(system: SparseSystem, port_size: float) -> Iterator[tuple[Array, float, float]]:
    """Osborne's iteration, on all states at once: d such that rows and columns of D⁻¹ A D weigh alike.

    Each iterate comes with the size of A, and the product of those of B and C, in its scaling.
    """
    layout, scales = system.layout, np.ones((system.layout.local, 1))
    sizes = sum((abs(part) for part in system.A.parts[1:]), abs(system.A.mean))
    diagonal, (into, out_of) = layout.sum(diagonal_of(sizes, layout).sum()), _port_sizes(system)
    # B and C only decide for blocks that A leaves uncoupled.
    weight = 1e-3 * np.sqrt(diagonal / port_size) if port_size else 0.0
    with Operator(couplings := off_diagonal(sizes, layout), layout) as A:
        symmetric = A.is_symmetric() and layout.any(couplings.count_nonzero())
        for _ in range(_SWEEPS + 1):
            image = A(scales)
            ends = layout.norm(into / scales) * layout.norm(out_of * scales) if port_size else 1.0
            yield scales[:, 0], layout.sum((image / scales).sum()) + diagonal, ends
            rows, columns = (image + weight * into) / scales, (A(1 / scales, True) + weight * out_of) * scales
            ratios = np.divide(rows, columns, out=np.ones_like(rows), where=(rows > 0) & (columns > 0))
            if symmetric or layout.max(np.abs(np.log(ratios)).max(initial=0.0)) < 0.7:
                break
            scales = scales * ratios**0.3


def _with_similarity(before: Scales | None, scales: Array, layout: Layout) -> Scales | None:
    scales = np.exp2(np.round(np.log2(scales)))
    if _range(scales, layout) <= _HARMLESS_RANGE:
        return None
    left, right = before or (1.0, 1.0)
    return Scales(left / scales, right * scales)


def balancing_scales(system: SparseSystem, before: Scales | None) -> Scales | None:
    """For a system that is scaled by `before`: all its scales, if further ones make it much less sensitive."""
    if system.grid:
        return None
    layout = system.layout
    iterates = _osborne(system, float(np.prod([layout.norm(sizes) for sizes in _port_sizes(system)])))
    best, first_size, first_ends = next(iterates)
    for scales, size, ends in iterates:
        # Balancing a flow gains next to nothing in A, and makes the ports exponentially large.
        if size < first_size / 3 or (size < 2 * first_size and ends < first_ends / _HARMLESS_RANGE):
            best = scales
    return _with_similarity(before, best, layout)


def weighting_scales(weights: Array | float, layout: Layout) -> Scales | None:
    """The similarity that makes a sum of squares with these weights a plain one."""
    return _with_similarity(None, np.broadcast_to(weights, layout.local) ** -0.5, layout)


def version_1_scales(system: SparseSystem) -> Scales | None:
    """The scales of the states in a checkpoint of version 1, which does not hold them."""
    if system.grid:
        return None
    before = mass_scales(system)
    *_, (scales, *_) = _osborne(
        even := scaled(system, before), system.layout.sum(np.vdot(*_port_sizes(even)))
    )
    return _with_similarity(before, scales, system.layout) or before


def equilibrating_scales(system: SparseSystem) -> Scales | None:
    before = mass_scales(system)
    return balancing_scales(scaled(system, before), before) or before


def equilibrated(system: SparseSystem) -> SparseSystem:
    """A system with the same input-output map, and with states of like size if they were far from it."""
    return scaled(system, equilibrating_scales(system))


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
    means = np.ravel(symmetric[edges.row, edges.col]) if edges.nnz else edges.data
    gaps = np.log(edges.data / np.abs(means))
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
