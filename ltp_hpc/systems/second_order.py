"""Checking a caller's M, D and K against each other, and making a system of them."""

from __future__ import annotations

import math
import numbers
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from ltp_hpc.errors import InputError
from ltp_hpc.linalg.eigen.symmetric import SymmetricPencil
from ltp_hpc.linalg.layout import Layout, to_dense
from ltp_hpc.linalg.parallel import Comm
from ltp_hpc.linalg.petsc import Operator, transposed_rows
from ltp_hpc.linalg.solvers.ksp import SolverStatistics
from ltp_hpc.progress import warn
from ltp_hpc.systems.assembly import layout_for, port_of, state_matrix_of
from ltp_hpc.systems.basis import TermBasis
from ltp_hpc.systems.forms import Parts
from ltp_hpc.systems.sparse import Port, StateMatrix
from ltp_hpc.systems.structure import Structure, in_one_basis

MODES = 300  # of a model with modal damping
_MOST_STATIC = 100  # columns of a port, whose static responses join those modes


def _rates(values: Any, name: str, wanted: str, count: int | None = None) -> list[float]:
    found = np.ravel(values).tolist()
    numeric = all(
        isinstance(x, numbers.Real) and not isinstance(x, bool) and 0 <= float(x) < math.inf for x in found
    )
    if not (found and numeric and count in (None, len(found))):
        raise InputError(f"{name} must be {wanted}, not {values!r:.60}")
    return list(map(float, found))


def assemble_structure(
    parts: dict[str, Parts], speed: Any, rayleigh: Any, period: float | None, comm: Comm
) -> Structure:
    """`parts` has M, K and B, and any of D, G, C and Cv."""
    layout = layout_for(parts["K"], "K", comm)
    zero = StateMatrix((sp.csr_matrix((layout.local, layout.n)),), TermBasis(), period)
    M, D, G, K = (state_matrix_of(parts[x], layout, period, x, "K") if x in parts else zero for x in "MDGK")
    if M.harmonics or G.harmonics:
        raise InputError(f"{'M' if M.harmonics else 'G'} must be constant")
    if speed is None and layout.any(G.mean.count_nonzero()):
        warn("the model has a gyroscopic matrix G but no `speed`, so it is taken at rest", comm)
    if speed is not None:
        if isinstance(speed, bool) or not isinstance(speed, numbers.Real) or not math.isfinite(speed):
            raise InputError(f"the speed must be a finite number, not {speed!r}")
        D = replace(D, parts=(sp.csr_matrix(D.mean + speed * G.mean), *D.parts[1:]))
    ports = {x: port_of(parts[x], x, layout, period, "K") for x in ("B", "C", "Cv") if x in parts}
    if not (sensor := ports.get("C") or ports.get("Cv")):
        raise InputError("a structure needs C or Cv for its outputs")
    unseen = replace(sensor, parts=sp.csc_matrix(sensor.parts.shape))
    Ct, Vt = ports.get("C", unseen), ports.get("Cv", unseen)
    if Ct.width != Vt.width:
        raise InputError(f"C has {Ct.width} outputs and Cv has {Vt.width}, but they add up to one y")
    alpha, beta = (
        (0.0, 0.0) if rayleigh is None else _rates(rayleigh, "rayleigh", "two numbers, α ≥ 0 and β ≥ 0", 2)
    )
    return Structure(layout, M.mean, D, K, ports["B"], *in_one_basis(Ct, Vt), (alpha, beta))


def with_modal_damping(structure: Structure, ratios: Any, modes: int | None) -> Structure:
    """The superposition of the lowest modes and of the static response to a port, each with its damping ratio."""
    ratios = _rates(ratios, "modal_damping", "a damping ratio, or a list of them from the lowest mode up")
    layout = structure.layout
    with Operator(stiffness := structure.K.mean, layout) as operator:
        if skewed := not operator.is_symmetric():  # the modes are those of its symmetric part
            stiffness = sp.csr_matrix((stiffness + transposed_rows(stiffness, layout)) / 2)
    with SymmetricPencil(stiffness, structure.M, layout, "auto", SolverStatistics()) as pencil:
        pencil.extend(count := modes or MODES)
        vectors = pencil.modes.vectors[:, : min(count, pencil.count)]
        sensors = sp.hstack([sp.csc_matrix(port.parts) for port in (structure.Ct, structure.Vt)], "csc")
        loads = min(sensors, sp.csc_matrix(structure.B.parts), key=lambda X: X.shape[1])
        if vectors.shape[1] < layout.n and loads.shape[1] <= _MOST_STATIC:
            static = pencil.solve(to_dense(loads))
            rest = static - vectors @ layout.inner(vectors, loads)
            sizes = [layout.sum(np.einsum("ij,ij->j", X, pencil.shifted(X))) for X in (rest, static)]
            vectors = np.hstack([vectors, rest[:, sizes[0] > 1e-16 * sizes[1]]])
        vectors, inverses = pencil.ritz(vectors)
        inverses[inverses < 1e-14 * inverses[0]] = 0.0
        springs = np.where(np.arange(len(inverses)) < pencil.rigid, 0.0, 1 - pencil.shift * inverses)
    small, elastic = Layout.even(len(inverses), layout.comm), np.cumsum(springs > 0) - 1
    dampers = 2 * np.take(ratios, elastic, mode="clip") * np.sqrt(springs.clip(0) * inverses)

    def projected(matrix: StateMatrix, mean: Any) -> StateMatrix:
        parts = []
        for part in matrix.parts:
            with Operator(part, layout) as operator:
                parts.append(layout.inner(vectors, operator(vectors)))
        parts[0] = mean(parts[0])
        return replace(matrix, parts=tuple(sp.csr_matrix(X[small.rows]) for X in parts))

    def seen(port: Port) -> Port:
        return replace(port, layout=small, parts=layout.inner(port.parts, vectors).T[small.rows])

    D = projected(structure.D, lambda X: X + np.diag(dampers))
    K = projected(structure.K, lambda X: np.diag(springs) + (X - X.T) / 2 * skewed)
    M = sp.diags(inverses, format="csr")[small.rows]
    B, Ct, Vt = map(seen, (structure.B, structure.Ct, structure.Vt))
    return Structure(small, M, D, K, B, Ct, Vt, structure.rayleigh)
