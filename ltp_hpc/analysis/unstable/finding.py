"""The vectors of the modes that do not decay, for each kind of model."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.linalg as la

from ltp_hpc.analysis.floquet.exponents import disturbed, lasting_count
from ltp_hpc.analysis.floquet.subspaces import leading_vectors
from ltp_hpc.analysis.structures.exponents import structure_exponents
from ltp_hpc.analysis.structures.opening import open_pencil
from ltp_hpc.analysis.structures.rigid import rigid_accuracy
from ltp_hpc.analysis.surrogate.stability import check_quietly
from ltp_hpc.errors import NumericalError, UndecidedError, UnstableError
from ltp_hpc.linalg.eigen.subspace import nearby_subspaces
from ltp_hpc.linalg.eigen.symmetric import SymmetricPencil
from ltp_hpc.linalg.layout import Array
from ltp_hpc.linalg.parallel import on_root
from ltp_hpc.linalg.petsc import Operator
from ltp_hpc.linalg.schur import spectral_part
from ltp_hpc.linalg.solvers.ksp import SolverStatistics
from ltp_hpc.linalg.solvers.rates import Rates
from ltp_hpc.progress import silence
from ltp_hpc.systems.deflation import Deflation
from ltp_hpc.systems.dense import DenseSystem
from ltp_hpc.systems.operators import mean_pencil
from ltp_hpc.systems.periodic import PeriodicMatrix, stack
from ltp_hpc.systems.scaling import equilibrating_scales, scaled
from ltp_hpc.systems.sparse import SparseSystem
from ltp_hpc.systems.structure import Structure
from ltp_hpc.systems.system import LTPSystem, as_sparse, wrap

_MOST_KEPT = 64  # of a large model
_MOVED = 1e-4  # of the fastest rate: where the modes of a large model are put, which is among its other ones


def _on_the_axis(deflation: Deflation, doubt: float) -> Deflation:
    """With no growth or decay that is only rounding error, so that an integrator stays one."""
    form, turn = la.schur(deflation.kept)
    for j in np.flatnonzero(np.abs(form.diagonal(1) * form.diagonal(-1)) <= doubt**2):
        if abs(form[j + 1, j]) > abs(
            form[j, j + 1]
        ):  # a Jordan block, which rounding has made a slow rotation
            order = np.r_[:j, j + 1, j, j + 2 : len(form)]
            form, turn = form[order][:, order], turn[:, order]
        form[j + 1, j] = 0.0
    form[np.diag_indices_from(form)] *= np.abs(form.diagonal()) > doubt
    V, W, EV, EtW = (X @ turn for X in (deflation.V, deflation.W, deflation.EV, deflation.EtW))
    return replace(deflation, V=V, W=W, EV=EV, EtW=EtW, kept=form)


def _dense_vectors(Q: Array, scales: Array, count: int) -> tuple[Array, Array]:
    V, W = spectral_part(Q * scales.T / scales, count, lambda values: -values.real)
    return V * scales, W / scales


def of_dense(system: DenseSystem, margin: float) -> Deflation | None:
    """For a constant A, on one rank. Modes that decay more slowly than `margin` count too."""
    values, count, doubt = lasting_count(system, margin)
    if not count:
        return None
    V, W = _dense_vectors(system.Q, system.state_scales()[:, None], count)
    rate = float(np.median(np.abs(values[count:]))) if count < system.n else 1 + np.abs(values).max()
    right, left = (PeriodicMatrix.constant(X, system.period) for X in (V, W))
    return _on_the_axis(Deflation(right, left, right, left, W.T @ system.Q @ V, rate), doubt)


def port_errors(system: DenseSystem, deflation: Deflation) -> tuple[float, float]:
    """How far the shares of B and C in these modes move, if they are found again from a disturbed A."""
    V, W, scales = deflation.V.mean, deflation.W.mean, system.state_scales()[:, None]
    X, Y = (Z[::-1] for Z in _dense_vectors(disturbed(system).mean[::-1, ::-1], scales[::-1], V.shape[1]))
    B, Ct = system.B.lift(), system.C.T.lift()
    return la.norm((V @ (W.T @ B) - X @ (Y.T @ B)) / scales), la.norm(
        (W @ (V.T @ Ct) - Y @ (X.T @ Ct)) * scales
    )


def _joined(first: Deflation | None, second: Deflation) -> Deflation:
    if first is None:
        return second
    V, W, EV, EtW = (
        stack([getattr(X, name) for X in (first, second)], 1) for name in ("V", "W", "EV", "EtW")
    )
    return Deflation(V, W, EV, EtW, la.block_diag(first.kept, second.kept), second.rate)


def _constant(data: SparseSystem, V: Array, W: Array, kept: Array, rate: float) -> Deflation:
    right, left = (PeriodicMatrix.constant(X, data.period) for X in (V, W))
    return Deflation.of(right, left, kept, rate, data.E, data.layout)


def _of_constant(data: SparseSystem, solver: str) -> Deflation | None:
    """Each verdict on what is left names one more place to look, until it finds that stable."""
    while True:
        try:
            check_quietly(wrap(data, data.layout.comm), solver)
        except (UnstableError, UndecidedError) as error:
            if (near := error.exponent) is None:
                raise
        else:
            return data.deflation
        if data.deflation and len(data.deflation.kept) >= _MOST_KEPT:
            raise NumericalError(f"more than {_MOST_KEPT} modes do not decay, which is too many to keep")
        with mean_pencil(data, solver, 4) as pencil, silence():
            near = complex(near.real, abs(near.imag))
            V, W, small, doubt = nearby_subspaces(pencil, near, lambda values, doubts: values.real >= -doubts)
            rate = data.deflation.rate if data.deflation else _MOVED * Rates.of(pencil).radius
        data = replace(
            data, deflation=_joined(data.deflation, _on_the_axis(_constant(data, V, W, small, rate), doubt))
        )


def _of_periodic(data: SparseSystem, solver: str, margin: float) -> Deflation | None:
    def wanted(values: Array, doubts: Array) -> int:
        return int(np.count_nonzero(values.real >= -doubts - margin))

    found = leading_vectors(data, solver, wanted)
    return found and _on_the_axis(*found)


def of_sparse(system: LTPSystem, solver: str, margin: float) -> Deflation | None:
    """`margin` counts only for a periodic A. Collective."""
    data = as_sparse(system)
    even = scaled(data, scales := equilibrating_scales(data))
    found = _of_periodic(even, solver, margin) if data.A.harmonics else _of_constant(even, solver)
    return found.scaled(1 / scales.left, 1 / scales.right) if found and scales else found


def _rigid_vectors(structure: Structure, pencil: SymmetricPencil) -> tuple[Array, Array] | None:
    """Each motion gives a displacement, and one that nothing damps also a velocity. None if periodic terms feel one."""
    layout, (alpha, _), accuracy = structure.layout, structure.rayleigh, rigid_accuracy(pencil)
    shapes = pencil.modes.vectors[:, : pencil.rigid] / np.sqrt(pencil.modes.inverses[: pencil.rigid])

    def forces(rows: Array, transposed: bool) -> tuple[Array, Array]:
        with Operator(rows, layout) as matrix, Operator(abs(rows), layout) as sizes:
            return matrix(shapes, transposed), sizes(np.abs(shapes), transposed)

    for rows in (*structure.K.parts, *structure.D.parts[1:]):
        pairs = [forces(rows, transposed) for transposed in (False, True)]
        if any(layout.norm(force) > accuracy * layout.norm(size) for force, size in pairs):
            return None
    masses, (drag, sizes), (left_drag, _) = (
        pencil.M(shapes),
        forces(structure.D.mean, False),
        forces(structure.D.mean, True),
    )
    both = np.vstack([drag, left_drag])
    values, turn = layout.singular(np.vstack([both, np.zeros((pencil.rigid, pencil.rigid))]))
    untouched = turn[:, values <= accuracy * layout.norm(sizes)]
    left_drag = left_drag - left_drag @ untouched @ untouched.T + alpha * masses
    free = untouched[:, : 0 if alpha else None]
    V, W = np.zeros((2, 2 * layout.local, pencil.rigid + free.shape[1]))
    V[::2, : pencil.rigid], V[1::2, pencil.rigid :] = shapes, shapes @ free
    W[::2, : pencil.rigid], W[1::2, : pencil.rigid], W[::2, pencil.rigid :] = left_drag, shapes, masses @ free
    return V, W


def of_free_structure(system: LTPSystem, solver: str) -> Deflation | None:
    """The rigid-body motions of a model with M and K, if it has some and all its other modes decay. Collective."""
    data = system.data
    if not (isinstance(data, SparseSystem) and data.pairs):
        return None
    if (opened := open_pencil(system, solver, SolverStatistics())) is None:
        return None
    with opened[1] as pencil, silence():
        if pencil.negative or not pencil.rigid or (vectors := _rigid_vectors(*opened)) is None:
            return None
        (V, W), count, rigid = vectors, vectors[0].shape[1], pencil.rigid
        found = structure_exponents(*opened, count + 2)
        if np.count_nonzero(found.values.real >= -1e-12 * np.abs(found.values)) != count:
            return None
        rate = float(np.sqrt(pencil.floor))
    with Operator(data.E, data.layout) as E:
        W = W @ on_root(system.comm, np.linalg.inv, data.layout.inner(E(V), W))
    kept = np.zeros((count, count))
    kept[:rigid, rigid:] = data.layout.inner(W, np.kron(V[1::2, rigid:], [[1], [0]]))[:rigid]
    return replace(_constant(data, V, W, kept, rate), rigid=True)
