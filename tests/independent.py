"""Dense references that share no code with the package, and seeded random systems."""

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from mpi4py import MPI

import ltp_hpc as ltp


def random_matrices(seed, n=12, inputs=1, outputs=1, harmonics=(2, 1)):
    """A stable Q, and samples of B and C with time last."""
    rng = np.random.default_rng(seed)
    Q = rng.standard_normal((n, n)) - np.diag(np.geomspace(0.1, 20, n))
    Q -= (la.eigvals(Q).real.max() + 0.5) * np.eye(n)
    return (
        Q,
        rng.standard_normal((n, inputs, 2 * harmonics[0] + 1)),
        rng.standard_normal((outputs, n, 2 * harmonics[1] + 1)),
    )


def random_system(seed, period=2.0, sparse=False, comm=None, **sizes):
    Q, B, C = random_matrices(seed, **sizes)
    return ltp.LTPSystem(sp.csr_matrix(Q) if sparse else Q, B, C, period=period, comm=comm)


def whole(system):
    """E⁻¹A, and functions for E⁻¹B(t) and C(t) at arrays of times, on every rank, from the public calls."""
    data = system.data
    distributed = hasattr(data, "layout")

    def rows(block):
        block = block.toarray() if sp.issparse(block) else block
        return np.vstack(system.comm.allgather(block)) if distributed else block

    def interpolant(function):
        count, period = 2 * system.harmonics + 1, system.period or 1.0
        coefficients = np.fft.fft([function(period * j / count) for j in range(count)], axis=0) / count
        rates = 2j * np.pi * np.fft.fftfreq(count, period / count)
        return lambda t: np.tensordot(np.exp(np.multiply.outer(t, rates)), coefficients, axes=1).real

    inverse = la.inv(rows(data.E)) if distributed and data.E is not None else np.eye(system.n)
    B, C = interpolant(lambda t: inverse @ rows(system.B(t))), interpolant(lambda t: rows(system.C(t).T).T)
    return inverse @ rows(system.A(0.0)), B, C


def _quadrature(systems, combine):
    """The mean over t of the integral over r of combine(g(t, t - r) of each system), by Gauss's rule."""
    forms = [whole(system) for system in systems]

    def integrate():
        period = max(system.period or 0.0 for system in systems) or 1.0
        harmonics = max(system.harmonics * round(period / (system.period or period)) for system in systems)
        modal = [(*la.eig(Q), B, C) for Q, B, C in forms]
        poles = np.concatenate([form[0] for form in modal])
        end, edges = 22 / -poles.real.max(), [0.0, 0.3 / np.abs(poles).max()]
        while edges[-1] < end:
            alive = poles[poles.real * edges[-1] > -22]
            turning = np.abs(alive.imag).max() + harmonics * 2 * np.pi / period
            edges.append(edges[-1] + min(edges[-1], 4 / (turning + 1e-30)))
        nodes, weights = np.polynomial.legendre.leggauss(12)
        t, total = period * np.arange(4 * harmonics + 1) / (4 * harmonics + 1), 0.0
        ends = [(values, C(t) @ vectors, la.inv(vectors), B) for values, vectors, B, C in modal]
        for a, b in zip(edges, edges[1:], strict=False):  # noqa: RUF007
            r = a + (b - a) * (nodes + 1) / 2
            kernels = [
                (
                    (left * np.exp(np.outer(r, values))[:, None, None])
                    @ (np.tensordot(B(t - r[:, None]), inverse, (2, 1)).swapaxes(2, 3))
                ).real
                for values, left, inverse, B in ends
            ]
            total += (b - a) / 2 * weights @ combine(*kernels).sum(axis=(2, 3)).mean(axis=1)
        return total

    comm = systems[0].comm or MPI.COMM_SELF
    return comm.bcast(integrate() if comm.rank == 0 else None)


def norm(system):
    return np.sqrt(_quadrature([system], np.square))


def distance(first, second):
    """The kernels are subtracted before they are squared, so a small distance is not lost."""
    return np.sqrt(_quadrature([first, second], lambda g, h: (g - h) ** 2))


def inner_product(first, second):
    return _quadrature([first, second], np.multiply)


def penzl(comm=None):
    ends = np.r_[np.full(6, 10.0), np.ones(1000)]
    modes = [np.array([[-1.0, w], [-w, -1.0]]) for w in (100, 200, 400)]
    return ltp.LTPSystem(sp.block_diag([*modes, sp.diags(-np.arange(1.0, 1001))]), ends, ends, comm=comm)


def periodic_state_matrices(seed, n=8):
    """Terms of a stable sparse A(t), and E, B and C, with nothing special about them."""
    rng = np.random.default_rng(seed)
    mean = sp.diags([1.0, -3.0, 1.3], [-1, 0, 1], (n, n)) - sp.diags(np.linspace(0, 10, n))
    cos, sin = (sp.diags([rng.standard_normal(n - 1), rng.standard_normal(n)], [1, 0]) / 2 for _ in range(2))
    E = sp.diags([0.1, 1.0, 0.2], [-1, 0, 1], (n, n))
    return (
        ltp.Fourier(mean, {1: cos}, {2: sin}),
        rng.standard_normal((n, 2, 3)),
        rng.standard_normal((1, n, 5)),
        E,
    )
