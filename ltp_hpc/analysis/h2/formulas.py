"""The paper's other formulas for the H2 inner product of two small systems."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ltp_hpc.analysis.h2.schur_system import SchurSystem
from ltp_hpc.errors import NumericalError
from ltp_hpc.linalg.layout import Array
from ltp_hpc.linalg.schur import Schur, triangular_sylvester
from ltp_hpc.systems.dense import DenseSystem, aligned
from ltp_hpc.systems.periodic import centred

_WORST_EIGENVECTORS = 1e7


def dense_subsystems(system: DenseSystem, schur: Schur, points: Array, harmonics: int) -> Array:
    """g[point, k, output, input] for k from -harmonics to harmonics."""
    reach = min(system.B.harmonics, system.C.harmonics + harmonics)
    B, C = centred(system.B.two_sided(), reach), centred(system.C.two_sided(), reach + harmonics)
    shifts = np.repeat(1j * system.omega * np.arange(-reach, reach + 1), system.inputs)
    values = np.empty((len(points), 2 * harmonics + 1, system.outputs, system.inputs), complex)
    with np.errstate(divide="ignore", invalid="ignore"):
        for j, s in enumerate(points):
            X = schur.resolvent(s + shifts, np.hstack(list(B))).reshape(system.n, len(B), -1)[:, ::-1]
            values[j] = [np.einsum("lon,nli->oi", C[k : k + len(B)], X) for k in range(2 * harmonics + 1)]
    return values


def subsystem_inner_products(first: SchurSystem, second: SchurSystem) -> Array:
    """⟨g_k, h_k⟩ for each k, centred on 0. Subsystem k is time-invariant, with the poles of Q - ilω for all l."""
    G, H = aligned(first.system, second.system)
    into, out_of = max(G.B.harmonics, H.B.harmonics), max(G.C.harmonics, H.C.harmonics)
    B1, B2 = (ref.schur.U.conj().T @ centred(X.B.two_sided(), into) for ref, X in ((first, G), (second, H)))
    C1, C2 = (centred(X.C.two_sided(), out_of) @ ref.schur.U for ref, X in ((first, G), (second, H)))
    products = np.zeros(len(B1) + len(C1) - 1, complex)
    for a in range(len(B1)):
        for b in range(max(a - len(C1) + 1, 0), min(a + len(C1), len(B1))):
            X = triangular_sylvester(
                first.schur.T, second.schur.T, -B1[a] @ B2[b].conj().T, 1j * (b - a) * G.omega
            )
            k = np.arange(max(a, b), min(a, b) + len(C1))
            products[k] += np.einsum("kon,kon->k", (C1[k - a] @ X).conj(), C2[k - b])
    return products


def by_subsystems(first: SchurSystem, second: SchurSystem) -> float:
    return float(subsystem_inner_products(first, second).sum().real)


def by_residues(first: SchurSystem, second: SchurSystem) -> float:
    """Σ conj(g_k(-conj μ)) · res[h_k, μ] over k and the poles μ = λ_j - ilω of the second system."""
    G, H = aligned(first.system, second.system)
    poles, vectors = np.linalg.eig(H.Q)
    if np.linalg.cond(vectors) > _WORST_EIGENVECTORS:
        raise NumericalError("the pole-residue formula needs a diagonalisable Q: use another method")
    B, C = np.linalg.solve(vectors[None], H.B.two_sided()), H.C.two_sided() @ vectors
    total = 0.0
    for l, residues in enumerate(B):
        mirrored = -(poles - 1j * (l - H.B.harmonics) * H.omega).conj()
        g = dense_subsystems(G, first.schur, mirrored, H.B.harmonics + H.C.harmonics)[:, l : l + len(C)]
        total += np.einsum("jkoi,koj,ji->", g.conj(), C, residues).real
    return float(total)


FORMULAS: dict[str, Callable[[SchurSystem, SchurSystem], float]] = {
    "zhou-hagiwara": SchurSystem.inner_product,
    "subsystems": by_subsystems,
    "residues": by_residues,
}
