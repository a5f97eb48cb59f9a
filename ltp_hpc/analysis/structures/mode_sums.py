"""Sums of uncoupled oscillators: their H2 norms in closed form, and a small first-order system for them."""

from __future__ import annotations

from dataclasses import dataclass, fields

import numpy as np
import scipy.linalg as la

from ltp_hpc.analysis.h2.gramians import amplification
from ltp_hpc.analysis.h2.schur_system import SchurSystem
from ltp_hpc.analysis.surrogate.small_form import SmallForm
from ltp_hpc.linalg.layout import Array
from ltp_hpc.linalg.schur import Schur
from ltp_hpc.systems.dense import DenseSystem
from ltp_hpc.systems.periodic import PeriodicMatrix

_ROWS_AT_A_TIME = 256
_CRITICAL = 1e-9  # how near to critical damping two poles may come, as their residues cancel
_WIDEST_SPREAD = 1e13  # of the poles of one small system, beyond which rounding hides the slowest
_WORTH_COMPRESSING = 60  # states
_PRUNED = 0.2  # of the distance that is allowed, for poles that are simply left out


@dataclass(frozen=True, eq=False)
class ModeSum:
    """mass q'' + damper q' + spring q = B u and y = Cᵀq + Vᵀq'. The ports are lifts, with a row for each mode."""

    masses: Array
    dampers: Array
    springs: Array
    B: Array
    C: Array
    V: Array

    def _arrays(self) -> list[Array]:
        return [getattr(self, each.name) for each in fields(self)]

    def chosen(self, modes: Array) -> ModeSum:
        return ModeSum(*(X[modes] for X in self._arrays()))

    def __add__(self, other: ModeSum) -> ModeSum:
        return ModeSum(*map(np.concatenate, zip(self._arrays(), other._arrays(), strict=True)))

    def inner_product(self, other: ModeSum) -> float:
        total = 0.0
        for first in range(0, len(self.masses), _ROWS_AT_A_TIME):
            some = self.chosen(slice(first, first + _ROWS_AT_A_TIME))
            apart = np.outer(some.springs, other.masses) - np.outer(some.masses, other.springs)
            slow = np.outer(some.dampers, other.masses) + np.outer(some.masses, other.dampers)
            fast = np.outer(some.dampers, other.springs) + np.outer(some.springs, other.dampers)
            seen = slow * (some.C @ other.C.T)
            if self.V.any() or other.V.any():
                seen += fast * (some.V @ other.V.T) + apart * (some.C @ other.V.T - some.V @ other.C.T)
            total += float(np.vdot(some.B @ other.B.T, seen / (apart**2 + slow * fast)))
        return total

    def poles(self) -> tuple[Array, Array, Array]:
        """One of each conjugate pair, and each real one; its mode; and its residue, but for B."""
        gaps, least = self.dampers**2 - 4 * self.masses * self.springs, _CRITICAL * self.dampers**2
        roots = np.sqrt(np.where(np.abs(gaps) < least, least, gaps) + 0j)
        fast, real = -(self.dampers + roots) / (2 * self.masses), np.flatnonzero(roots.imag == 0)
        modes = np.append(np.arange(len(roots)), real)
        slow = np.where(
            np.abs(gaps) < least, fast + roots / self.masses, self.springs / (self.masses * fast)
        )[real]
        poles = np.append(fast, slow)
        return (
            poles,
            modes,
            (self.C[modes] + poles[:, None] * self.V[modes]) / np.append(-roots, roots[real])[:, None],
        )

    def realised(self, like: DenseSystem, allowed: float) -> tuple[DenseSystem, float]:
        """A system with the ports of `like` and few states, whose lift is within `allowed`; and its distance."""
        poles, modes, residues = self.poles()
        residues = residues * np.where(poles.imag, 2, 1)[:, None]
        into, out_of = np.linalg.norm(self.B[modes], axis=1), np.linalg.norm(residues, axis=1)
        sizes = into * out_of / np.sqrt(-2 * poles.real)
        too_fast = np.abs(poles) > _WIDEST_SPREAD * -poles.real.max(initial=-np.inf)
        order = np.lexsort((sizes, ~too_fast))
        count = max(np.count_nonzero(np.cumsum(sizes[order]) <= _PRUNED * allowed), int(too_fast.sum()))
        pruned, kept = float(sizes[order[:count]].sum()), np.sort(order[count:])
        if not len(kept):
            return DenseSystem.zero(like.inputs, like.outputs, like.period), pruned
        scales = np.sqrt(out_of[kept] / into[kept])[:, None]
        whole = _in_real_form(poles[kept], self.B[modes[kept]] * scales, residues[kept] / scales, like)
        form = SmallForm(whole, pruned)
        if whole.system.n > _WORTH_COMPRESSING:  # modes that overlap need far fewer states
            form = form.leaner(allowed - pruned, lifted=True)
        return form.system.system, form.distance


def in_modal_form(form: SmallForm) -> SmallForm:
    """The same with a diagonal Schur form, in which later work is far cheaper; if its modes are far from parallel."""
    whole, system = form.system, form.system.system
    if (vectors := whole.schur.eigenvectors) is None:
        return form
    poles = whole.schur.eigenvalues
    poles = np.where(np.abs(poles.imag) > 1e-12 * np.abs(poles), poles, poles.real)
    largest = vectors[np.abs(vectors).argmax(axis=0), np.arange(system.n)]
    vectors, upper = vectors * (np.abs(largest) / largest), poles.imag >= 0  # real, where a pole is
    B, C = (
        np.linalg.solve(vectors, system.B.lift()),
        vectors.T @ system.C.T.lift() * np.where(poles.imag, 2, 1)[:, None],
    )
    modal = _in_real_form(poles[upper], B[upper], C[upper], system)
    distance = amplification(system.B, system.C) * modal.lifted_distance(whole)
    return SmallForm(modal, form.distance + distance) if distance <= 1e-8 * whole.lifted_norm else form


def _in_real_form(poles: Array, B: Array, C: Array, like: DenseSystem) -> SchurSystem:
    """Of z' = pole z + B u and y = Re C z. Its Q is normal, so its Schur form is diagonal."""
    real = np.column_stack([np.ones(len(poles), bool), poles.imag != 0]).ravel()
    Q = la.block_diag(*([[p.real, -p.imag], [p.imag, p.real]] if p.imag else p.real for p in poles))
    U = la.block_diag(*(np.array([[1, 1], [-1j, 1j]]) / np.sqrt(2) if p.imag else 1.0 + 0j for p in poles))
    T = np.diag(np.column_stack([poles, poles.conj()]).ravel()[real])
    B, C = (
        np.stack(pair, axis=1).reshape(len(real), -1)[real] for pair in ((B.real, B.imag), (C.real, -C.imag))
    )
    into, out_of = (
        PeriodicMatrix.from_lift(X, width, like.period) for X, width in ((B, like.inputs), (C, like.outputs))
    )
    return SchurSystem(DenseSystem.with_constant(Q, into, out_of.T), Schur(Q, (T, U)))
