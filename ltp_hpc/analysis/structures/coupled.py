"""A structure whose modes couple: by dampers, gyroscopic or circulatory terms, or a periodic K or D.

The basis is the lowest modes, and the static responses to a port and to the forces by which those modes couple.
It grows by half until the changes, continued as a geometric series and tripled, are small enough.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from ltp_hpc.analysis.structures.mode_sums import ModeSum
from ltp_hpc.analysis.structures.projection import NO_MASS, Projection
from ltp_hpc.analysis.structures.rigid import drifting, rigid_accuracy, rigid_lags
from ltp_hpc.interrupts import stop_if_signalled
from ltp_hpc.linalg.eigen.symmetric import DENSE_MODES, EXACT, Modes, SymmetricPencil
from ltp_hpc.linalg.layout import Array, Matrix, extended, rounded, to_dense
from ltp_hpc.linalg.parallel import on_root
from ltp_hpc.linalg.petsc import Operator, row_sizes, transposed_rows
from ltp_hpc.progress import advance
from ltp_hpc.systems.basis import TermBasis
from ltp_hpc.systems.dense import DenseSystem
from ltp_hpc.systems.periodic import frequency
from ltp_hpc.systems.structure import Structure, terms_of

_FIRST_MODES, _GROWTH = 8, 1.5
_MOST_MODES, _MOST_PERIODIC = 450, 140
_WHOLE_PERIODIC = 24  # unknowns, up to which the basis is complete at once
_NEGLIGIBLE = 1e-7  # of the largest static response
_MOST_PORT_COLUMNS, _STRONG_HARMONICS = 24, 4
_RATE_A_MODE = (
    150.0  # over the period: the fastest rate that is left to a correction, for each mode of the basis
)


class CoupledProjection(Projection):
    """`grow` must come first. Afterwards, `complete` says whether the basis leaves nothing out.

    `vectors` times `places` is the displacement for each state of the projection, then for each loose exponent.
    """

    def __init__(self, structure: Structure, pencil: SymmetricPencil) -> None:
        super().__init__(structure, pencil)
        self.count, self.complete, self.rounding = 0, False, 0.0
        self.loose_exponents: list[complex] = []  # of the motions that are left out, as they do no harm
        self._most = _MOST_PERIODIC if structure.periodic else _MOST_MODES

    @property
    def can_grow(self) -> bool:
        return not self.complete and self.count < self._most

    @property
    def covers_resonances(self) -> bool:
        """Whether it has every mode that the periodic terms can pump at first order, with any other."""
        structure, highest = self.structure, self.pencil.eigenvalues[: self.count][-1]
        harmonics = max(structure.K.harmonics, structure.D.harmonics)
        return bool(highest >= (min(harmonics, _STRONG_HARMONICS) * frequency(structure.period)) ** 2)

    def grow(self, fewest: int = 0) -> DenseSystem:
        """The projection on the next larger basis, without the rigid-body motions that do no harm."""
        pencil, n = self.pencil, self.layout.n
        self.count = max(int(_GROWTH * self.count), _FIRST_MODES + pencil.negative + pencil.rigid, fewest)
        self.complete = (
            n <= (_WHOLE_PERIODIC if self.structure.periodic else DENSE_MODES)
            or 1.6 * self.count >= pencil.count
        )
        stop_if_signalled(self.layout.comm)
        advance("modes", self.count / self._most, f"{self.count} of them", self.layout.comm)
        pencil.extend(pencil.count if self.complete else self.count)
        if self.complete and pencil.modes.vectors.shape[1] == n:
            modes = pencil.modes
        else:
            inverses = pencil.modes.inverses
            # A repeated mode stays with its twin.
            count = np.count_nonzero(inverses >= inverses[min(self.count, len(inverses)) - 1] * (1 - 1e-6))
            low = Modes(*(X[..., :count] for X in pencil.modes))
            modes = pencil.ritz(np.hstack([low.vectors, self._corrections(low)]))
            modes = self._slowed(modes, count) if self.structure.periodic else modes
        K, D = (
            {term: self._projected(X, modes.vectors) for term, X in terms_of(matrix).items()}
            for matrix in (self.structure.K, self.structure.D)
        )
        lifts = self.lifts(self.parts_on(modes.vectors))
        dampers = D[0].diagonal() + self.structure.rayleigh[1] * K[0].diagonal()
        elastic = slice(pencil.negative + pencil.rigid, None)
        self.rounding = self.lost_in_masses(
            modes.inverses[elastic], dampers[elastic], self.structure.rayleigh[0], [X[elastic] for X in lifts]
        )
        self.vectors = modes.vectors
        small, self.loose_exponents, self.places = on_root(
            self.layout.comm, self._first_order, modes.inverses, K, D, lifts, self.port_sizes()
        )
        return small

    def _slowed(self, modes: Modes, count: int) -> Modes:
        """Corrections act all but statically, and gain mass where their speed would make the Floquet form dear."""
        inverses, rate = modes.inverses, _RATE_A_MODE * count / (self.structure.period or 1.0)
        added = min(max(self.structure.rayleigh[1] / rate, rate**-2), inverses[count - 1] / 6)
        extra = (np.arange(len(inverses)) >= count) & (inverses > NO_MASS * inverses[0])
        return modes._replace(inverses=np.where(extra, (inverses**4 + added**4) ** 0.25, inverses))

    def _projected(self, rows: Matrix, vectors: Array) -> Array:
        with Operator(rows, self.layout) as operator:
            exactly = self.pencil.error > EXACT
            return self.layout.inner(vectors, rounded(operator(extended(vectors) if exactly else vectors)))

    def _couplings(self) -> Iterator[tuple[Matrix, bool]]:
        """Each matrix that the modes do not diagonalise, and whether it acts on velocities."""
        K = self.structure.K
        skew = sp.csr_matrix(K.mean - transposed_rows(K.mean, self.layout))
        skew = sp.csr_matrix(skew.multiply(abs(skew) > 1e-12 * abs(K.mean)))
        for matrices, on_velocity in (((skew / 2, *K.parts[1:]), False), (self.structure.D.parts, True)):
            yield from ((X, on_velocity) for X in matrices if self.layout.any(row_sizes(X).any()))

    def _static(self, loads: Array, low: Modes, most: int) -> Array:
        """The leading directions of what the modes lack of the responses to some loads."""
        layout = self.layout
        responses = self.pencil.solve(loads)
        size = np.sqrt(layout.sum(np.vdot(responses, loads)))
        rest = responses - low.vectors @ layout.inner(low.vectors, loads)
        gram = layout.inner(rest, rounded(self.pencil.shifted(rest, self.pencil.error > EXACT)))
        squares, directions = on_root(layout.comm, la.eigh, (gram + gram.T) / 2)
        return rest @ directions[:, squares > (_NEGLIGIBLE * size) ** 2][:, ::-1][:, :most]

    def _corrections(self, low: Modes) -> Array:
        layout, count = self.layout, len(low.inverses)
        sides = [
            sp.csc_matrix(self.ports[0].parts),
            sp.hstack([sp.csc_matrix(X.parts) for X in self.ports[1:]], "csc"),
        ]
        sides = [X[:, np.flatnonzero(layout.sum(np.ravel(abs(X).sum(axis=0))))] for X in sides]
        if layout.any(
            self.structure.massless.any()
        ):  # only the outputs are sure to leave static motions alone
            narrow, most = sides[1:], layout.n
        else:
            narrow, most = [X for X in sides if X.shape[1] <= _MOST_PORT_COLUMNS], _MOST_PORT_COLUMNS
        blocks = [self._static(to_dense(X), low, most) for X in narrow if X.shape[1]]
        # A load drives each mode about as much as its flexibility says.
        weights, forces = (
            np.sqrt(np.minimum(low.inverses * (2 * self.pencil.floor + self.pencil.shift), 1.0)),
            [],
        )
        for rows, on_velocity in self._couplings():
            motions = low.vectors * (weights / np.sqrt(low.inverses) if on_velocity else weights)
            with Operator(rows, layout) as operator:
                forces += [operator(motions, side) for side in {False, not operator.is_symmetric()}]
        if forces:
            blocks.append(self._static(np.hstack(forces), low, count // 2 + 4))
        return np.hstack([np.zeros((layout.local, 0)), *blocks])

    def _first_order(
        self,
        inverses: Array,
        K: dict[int, Array],
        D: dict[int, Array],
        lifts: list[Array],
        sizes: list[float],
    ) -> tuple[DenseSystem, list[complex], Array]:
        """The states are displacements and velocities, scaled alike; then the lags of what has no mass."""
        pencil, (alpha, beta) = self.pencil, self.structure.rayleigh
        heavy, accuracy = inverses > NO_MASS * inverses[0], rigid_accuracy(pencil)
        rigid = np.arange(pencil.negative, pencil.negative + pencil.rigid)
        turn, free, loose = np.eye(len(inverses)), 0, 0
        if len(rigid):
            scale = 1 / np.sqrt(2 * pencil.floor + pencil.shift)  # of D's entries, for a ratio of 1/2
            unsprung, loose = _untouched(list(K.values()), rigid, np.eye(len(rigid)), 10 * accuracy)
            undamped, free = _untouched([X / scale for X in D.values()], rigid, unsprung[:, :loose], accuracy)
            turn[np.ix_(rigid, rigid)] = np.hstack([undamped, unsprung[:, loose:]])
        K, D = ({term: turn.T @ X @ turn for term, X in each.items()} for each in (K, D))
        for X in K.values():
            X[rigid[:loose]] = X[:, rigid[:loose]] = 0.0
        D[0] = D[0] + alpha * np.diag(inverses) + beta * K[0]
        (B, C, V), alone = (turn.T @ X for X in lifts), rigid[:free]
        lags = rigid_lags(
            ModeSum(inverses[alone], alpha * inverses[alone], 0 * alone, B[alone], C[alone], V[alone]),
            sizes,
            accuracy,
        )
        if np.linalg.norm(C[rigid[free:loose]]) > accuracy * sizes[1]:
            raise drifting()
        moving, placed = (
            np.setdiff1d(np.flatnonzero(heavy), alone),
            np.setdiff1d(np.flatnonzero(heavy), rigid[:loose]),
        )
        idle = np.setdiff1d(np.flatnonzero(heavy & _idle(K, D, (B, np.hstack([C, V])), accuracy)), rigid)
        idle = idle[:0] if alpha or beta else idle
        moving, placed = np.setdiff1d(moving, idle), np.setdiff1d(placed, idle)
        slack = np.flatnonzero(~heavy & (beta > 0))
        rates = np.append(lags.springs / lags.dampers, np.full(len(slack), 1 / (beta or 1.0)))
        roots, terms = np.sqrt(inverses[moving]), tuple(sorted({*K, *D}, key=abs))
        q, v, n = (
            slice(len(placed)),
            slice(len(placed), len(placed) + len(moving)),
            len(placed) + len(moving) + len(rates),
        )
        left_out: list[complex] = [0j] * loose + [-alpha] * free
        left_out += [sign * np.sqrt(K[0][j, j] / inverses[j]) for j in idle for sign in (1j, -1j)]
        unplaced = np.zeros((len(turn), max(n, 1) - len(placed)))
        places = np.hstack(
            [turn[:, placed], unplaced, turn[:, np.r_[rigid[:loose], alone, np.repeat(idle, 2)]]]
        )
        if not n:
            return self.like, left_out, places
        A = np.zeros((len(terms), n, n))
        A[0, q, v], A[0, v.stop :, v.stop :] = (placed[:, None] == moving) / roots, -np.diag(rates)
        for part, term in zip(A, terms, strict=True):
            part[v, q] = -K[term][np.ix_(moving, placed)] / roots[:, None] if term in K else 0.0
            part[v, v] = -D[term][np.ix_(moving, moving)] / np.outer(roots, roots) if term in D else 0.0
        into = [
            0 * B[placed],
            B[moving] / roots[:, None],
            lags.B / lags.dampers[:, None],
            B[slack] / (beta or 1.0),
        ]
        out_of = [C[placed], V[moving] / roots[:, None], lags.C, C[slack]]
        varying = TermBasis(terms).expand(A, self.structure.period)
        return self.system(varying, np.vstack(into), np.vstack(out_of)), left_out, places


def _idle(K: dict[int, Array], D: dict[int, Array], ports: tuple[Array, Array], least: float) -> Array:
    """The modes that nothing damps or couples, and one port misses, as a shaft's torsion may be."""
    alone = K[0].diagonal() > 0
    springs = [X - (not term) * np.diag(X.diagonal()) for term, X in K.items()]
    for X, size in [*((X, np.abs(X).max()) for X in D.values()), *((X, 1.0) for X in springs)]:
        alone &= np.maximum(np.abs(X).max(axis=0), np.abs(X).max(axis=1)) <= least * size
    missed = [np.linalg.norm(X, axis=1) <= least * np.linalg.norm(X) for X in ports]
    return alone & (missed[0] | missed[1])


def _untouched(matrices: list[Array], modes: Array, within: Array, least: float) -> tuple[Array, int]:
    """Another orthonormal basis for these combinations of modes, and how many of its first no matrix touches."""
    if not within.shape[1]:
        return within, 0
    touched = np.vstack([side[:, modes] @ within for X in matrices for side in (X, X.T)])
    _, values, right = la.svd(touched, full_matrices=False)
    return within @ right[::-1].T, int(np.count_nonzero(values <= least))
