"""The squared periodic H2 error of a model in modal form, with its derivatives.

The model's kernel is Σ_i c_i(t) exp(λ_i (t - τ)) b_i(τ)ᵀ. For given poles and b the error is quadratic in the
harmonics of c, with a banded block Toeplitz matrix, so c is solved for and eliminated (variable projection).
Its block d is -(Σ_l conj(b_il) · b_j,l-d) / (conj(λ_i) + λ_j + idω). Arrays over harmonics run from -N to N.

Let X(t) be the periodic cross Gramian of the model and the reduced one, P(t) the latter's own, and Y, R their duals:

     X' = Q X + X Q_rᵀ + B B_rᵀ          P' = Q_r P + P Q_rᵀ + B_r B_rᵀ
    -Y' = Qᵀ Y + Y Q_r + Cᵀ C_r         -R' = Q_rᵀ R + R Q_r + C_rᵀ C_r

The squared error is ‖G‖² plus the mean of trace(C_r P C_rᵀ - 2 C X C_rᵀ), or of its dual, which is quadratic in B_r.
A change δQ_r adds X δQ_rᵀ to the source of X; multiplying by Y and integrating by parts gives the last of

    ∂J/∂C_r(t) = 2 (C_r P - C X),    ∂J/∂B_r(t) = 2 (R B_r - Yᵀ B),    ∂J/∂Q_r = 2 mean(R P - Yᵀ X).

In modal form, harmonic d of column i of X is one shifted solve, (idω - conj(λ_i) - Q)⁻¹ Σ_l B_(l+d) conj(b_il).
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ltp_hpc.analysis.h2.schur_system import SchurSystem
from ltp_hpc.linalg.adi.cascade import rows_needed
from ltp_hpc.linalg.layout import Array
from ltp_hpc.linalg.schur import least_squares, shifted_back_substitution, svd
from ltp_hpc.reduction.optimal.toeplitz import Toeplitz
from ltp_hpc.systems.dense import DenseSystem
from ltp_hpc.systems.periodic import PeriodicMatrix, centred


@dataclass(frozen=True)
class Modes:
    """`poles[i]` and `b[i, l, input]`. Mode `partner[i]` is the conjugate of mode i, so the model is real."""

    poles: Array
    b: Array
    partner: Array

    @classmethod
    def of(cls, system: DenseSystem) -> Modes:
        poles, vectors = np.linalg.eig(system.Q)
        partner = np.arange(len(poles)) + np.sign(poles.imag).astype(int)  # LAPACK lists a pair together
        b = least_squares(vectors + 0j, np.hstack(list(system.B.two_sided())))
        return cls(poles + 0j, b.reshape(len(poles), -1, system.inputs), partner).moved(0.0)

    @property
    def harmonics(self) -> int:
        return self.b.shape[1] // 2

    def resized(self, harmonics: int) -> Modes:
        return replace(self, b=centred(self.b, harmonics, axis=1)).moved(0.0)

    def with_pole(self, pole: float) -> Modes:
        """One more mode, which takes the mean direction of the others' inputs and has no harmonics yet."""
        b, means = np.zeros_like(self.b[:1]), self.b[:, self.harmonics]
        b[0, self.harmonics] = svd(np.vstack([means.real, means.imag]))[2][0]
        return Modes(
            np.append(self.poles, pole), np.concatenate([self.b, b]), np.append(self.partner, len(self.b))
        )

    def moved(self, step: Array) -> Modes:
        """After a step in (poles, b), made exactly real, and with each b_i of unit norm."""
        flat, r = np.concatenate([self.poles, self.b.ravel()]) + step, len(self.poles)
        poles, b = flat[:r], flat[r:].reshape(self.b.shape)
        poles, b = (poles + poles[self.partner].conj()) / 2, (b + b[self.partner, ::-1].conj()) / 2
        b[~b.any(axis=(1, 2)), self.harmonics] = 1.0
        return Modes(poles, b / np.linalg.norm(b, axis=(1, 2), keepdims=True), self.partner)

    def system(self, c: Array, period: float | None) -> DenseSystem:
        """The real system, for `c[k, i, output]`."""
        turn = np.eye(len(self.poles), dtype=complex)
        for i in np.flatnonzero(self.partner > np.arange(len(turn))):
            turn[np.ix_([i, self.partner[i]], [i, self.partner[i]])] = np.array(
                [[1, 1], [-1j, 1j]]
            ) / np.sqrt(2)

        def real_port(two_sided: Array) -> PeriodicMatrix:
            return PeriodicMatrix(((two_sided + two_sided[::-1].conj()) / 2)[len(two_sided) // 2 :], period)

        B, Ct = real_port(turn @ self.b.transpose(1, 0, 2)), real_port(turn.conj() @ c)
        return DenseSystem.with_constant(((turn * self.poles) @ turn.conj().T).real, B, Ct.T)


class Target:
    """The system to approximate, in the coordinates of its Schur form."""

    def __init__(self, reference: SchurSystem) -> None:
        system, U = reference.system, reference.schur.U
        self.T, self.omega = reference.schur.T, system.omega
        self.period, self.norm = system.period, reference.norm
        self.B = (system.B.two_sided().transpose(0, 2, 1).reshape(-1, system.n) @ U.conj()).reshape(
            -1, system.inputs, system.n
        )
        self.C = (system.C.two_sided().reshape(-1, system.n) @ U).reshape(-1, system.outputs, system.n)
        self.harmonics = system.B.harmonics + system.C.harmonics

    def _resolvent(self, T: Array, poles: Array, F: Array) -> Array:
        """(-conj λ_i + idω - T)⁻¹ F[d, i]."""
        d = np.arange(len(F)) - len(F) // 2
        shifts = (1j * self.omega * d[:, None] - poles.conj()).ravel()
        return shifted_back_substitution(T, shifts, F.reshape(len(shifts), -1).T).T.reshape(F.shape)

    def states(self, modes: Modes) -> Array:
        """X[d, i]: the harmonics of the cross Gramian of the target's state with mode i."""
        count = modes.b.shape[1]
        F = np.zeros((len(self.B) + count - 1, len(modes.poles), len(self.T)), complex)
        for l in range(count):
            F[count - 1 - l :][: len(self.B)] += modes.b[:, l].conj() @ self.B
        return self._resolvent(self.T, modes.poles, F)

    def _within(self, harmonics: int) -> Array:
        """C, without the harmonics beyond these."""
        extra = max(len(self.C) // 2 - harmonics, 0)
        return self.C[extra : len(self.C) - extra]

    def outputs(self, X: Array, harmonics: int) -> Array:
        """So many harmonics of C(t) X_i(t): the inner products of the target with the terms of c."""
        C, n = self._within(harmonics + len(X) // 2), len(self.T)
        terms = (X.reshape(-1, n) @ C.reshape(-1, n).T).reshape(*X.shape[:2], len(C), -1)
        products = np.zeros((X.shape[1], len(C) + len(X) - 1, C.shape[1]), complex)
        for d, term in enumerate(terms):
            products[:, d : d + len(C)] += term
        return centred(products.swapaxes(0, 1), harmonics)

    def sensitivities(self, modes: Modes, X: Array, c: Array) -> Array:
        """The inner products of the target with the model's derivatives by the poles, and by b."""
        C = self._within(len(c) // 2 + len(X) // 2)
        c = np.ascontiguousarray(centred(c, len(C) // 2 + len(X) // 2).conj().swapaxes(0, 1))
        flat, windows = (
            C.reshape(-1, len(self.T)),
            sliding_window_view(c, len(C), axis=1).transpose(1, 0, 3, 2),
        )
        F = (np.ascontiguousarray(windows).reshape(-1, len(flat)) @ flat).reshape(X.shape)
        Y = self._resolvent(self.T.T[::-1, ::-1].copy(), modes.poles, F[:, :, ::-1])[:, :, ::-1]
        count = modes.b.shape[1]
        by_b = [np.einsum("qin,qan->ia", Y[count - 1 - l :][: len(self.B)], self.B) for l in range(count)]
        return np.concatenate([np.einsum("din,din->i", Y, X), np.stack(by_b, axis=1).ravel()])


class Fit:
    """The best c with `harmonics` harmonics for these modes, and `cost`, the squared error that it leaves."""

    def __init__(self, target: Target, modes: Modes, harmonics: int) -> None:
        self.target, self.modes, self.harmonics = target, modes, harmonics
        reach = 2 * modes.harmonics
        d = np.arange(-reach, reach + 1)
        # Index [d, i, j]: the integral of two modes' exponentials d harmonics apart, and the correlation of their b.
        self._gamma = -1 / (modes.poles.conj()[:, None] + modes.poles + 1j * target.omega * d[:, None, None])
        shifted = sliding_window_view(centred(modes.b, 3 * modes.harmonics, axis=1), reach + 1, axis=1)
        self._b_products = np.einsum("ila,jdal->dij", modes.b.conj(), shifted[:, ::-1])
        self._gram = Toeplitz(self._gamma * self._b_products, 2 * harmonics + 1)
        self._X = target.states(modes)
        self.c, explained = self._gram.solve(target.outputs(self._X, harmonics))
        self.cost = target.norm**2 - explained
        # Modes that cancel one another carry more rounding error than their sum.
        sizes = np.sum(np.abs(self.c) ** 2, axis=(0, 2)) / (-2 * modes.poles.real)
        self.noise = 4 * np.finfo(float).eps * (target.norm**2 + sizes.sum())

    def harmonics_for(self, cost: float) -> int:
        """The fewest that leave this cost, for a b with none."""
        gram = self._gamma[0] * self._b_products[0]
        shares = np.einsum("kio,kio->k", self.c.conj(), gram @ self.c).real[self.harmonics :].clip(0)
        return rows_needed(np.sqrt(2 * shares)[:, None], np.sqrt(max(cost - self.cost, 0.0))) - 1

    @cached_property
    def normal_equations(self) -> tuple[Array, Array, Array]:
        """For a step in (poles, b): the Gauss-Newton matrix with c eliminated, minus half the cost's
        gradient, and the squared norms of the model's derivatives."""
        b, c, gamma, b_products = self.modes.b, self.c, self._gamma, self._b_products
        (r, count, inputs), reach = b.shape, 2 * self.modes.harmonics
        flat, lagged = c.transpose(1, 2, 0).reshape(r, -1).conj(), self._gram.lagged(c)
        c_products = (
            (np.ascontiguousarray(lagged).reshape(-1, flat.shape[1]) @ flat.T)
            .reshape(-1, r, r)
            .swapaxes(1, 2)
        )
        lag = np.arange(count)[:, None] - np.arange(count) + reach
        bb = np.kron((gamma * c_products)[lag].transpose(2, 0, 3, 1).reshape(r * count, -1), np.eye(inputs))
        bp = np.einsum("lmij,jma->ilaj", (gamma**2 * c_products)[lag], b).reshape(-1, r)
        pp = 2 * (gamma**3 * b_products * c_products).sum(axis=0)
        matrix = np.block([[pp, bp.conj().T], [bp, bb]])
        descent = self.target.sensitivities(self.modes, self._X, c) - matrix[:, r:] @ b.ravel()
        # Each derivative's inner products with the terms of c are a filter, over d, of that mode's own c_j.
        filters = np.zeros((r, 2 * reach + 1, r, 1 + count * inputs), complex)
        filters[..., 0] = (gamma**2 * b_products).transpose(2, 0, 1)
        for m in range(count):
            filters[:, reach - m :][:, :count, :, 1 + m * inputs :][..., :inputs] = np.einsum(
                "lij,ila->jlia", gamma[lag[:, m]], b.conj()
            )
        explained, sizes = self._gram.explained(c, filters), matrix.diagonal().real.copy()
        places = np.arange(len(matrix)).reshape(r, -1)
        order = np.r_[places[:, 0], places[:, 1:].ravel()]
        matrix -= explained[np.ix_(order, order)]
        return matrix, descent, sizes

    def system(self) -> DenseSystem:
        return self.modes.system(self.c, self.target.period)
