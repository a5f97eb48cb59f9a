"""Families with a constant A. Each gives its rightmost eigenvalue by a route that suits it."""

from __future__ import annotations

import numpy as np
import scipy.linalg as la
import scipy.signal
import scipy.sparse as sp

from trials import parts
from trials.model import Figure, Model
from trials.parts import Random, decades, gaussian, pick, point, ports, transport, unit
from trials.references import dense_exponent, slowest_exponent, tridiagonal_exponent, tridiagonal_spectrum


def _points(rng: Random, n: int, low: float, high: float) -> list[np.ndarray]:
    return [point(n, at) for at in rng.uniform(low, high, 2)]


def advection(rng: Random) -> Model:
    """A tracer in a pipe."""
    n = parts.size(rng)
    A = decades(rng, 1e-6, 1e2) * transport(n, parts.cell_peclet(rng))
    ends = ports(rng, _points(rng, n, 0.1, 0.4), _points(rng, n, 0.4, 0.9))
    return Model({"A": A} | ends, tridiagonal_exponent(A))


def delay(rng: Random) -> Model:
    """A river, whose sensor sees a weak source beside it long before the strong one far upstream."""
    n = parts.size(rng)
    A = decades(rng, 1e-8, 1) * transport(n, rng.uniform(0.5, 2))
    sensor = rng.uniform(0.8, 0.95)
    near = decades(rng, 1e-6, 1e-1) * point(n, sensor - rng.uniform(0, 2) / n)
    inputs = [far + near for far in _points(rng, n, 0.05, 0.2)]
    ends = ports(rng, inputs, [point(n, sensor), point(n, sensor + 0.01)])
    return Model({"A": A} | ends, tridiagonal_exponent(A))


def amplifier(rng: Random) -> Model:
    """A convectively unstable flow: a wave grows by up to e⁴⁰ on its way out. Some are globally unstable."""
    n = parts.size(rng)
    peclet = min(rng.uniform(20, 200) / n, 1.5)
    speed, x = peclet * (n + 1), parts.nodes(n)
    profile = pick(rng, np.ones(n), 1 - (2 * x - 1) ** 2)
    A = transport(n, peclet)
    if rng.random() < 0.2:
        A = A + sp.diags(0.1 * speed**2 * profile)
        second, first = tridiagonal_spectrum(A)[-2:]
        A = A + (rng.uniform(0.2, 0.8) * (first - second) - first) * sp.identity(n)
    else:
        A = A + sp.diags(min(rng.uniform(0.3, 0.95) * speed**2 / 4, 32 * speed) * profile)
    A = decades(rng, 1e-4, 1) * A
    ends = ports(rng, _points(rng, n, 0.05, 0.2), _points(rng, n, 0.7, 0.95))
    return Model({"A": A} | ends, tridiagonal_exponent(A))


def shear(rng: Random) -> Model:
    """Lift-up: rolls drive streaks and feel nothing back, so energy grows by the Reynolds number squared."""
    n, reynolds = parts.size(rng) // 2, decades(rng, 1e2, 1e6)
    rolls, streaks = ((transport(n) - k**2 * sp.identity(n)) / reynolds for k in rng.uniform(1, 4, 2))
    streaks = pick(rng, streaks, rolls)  # the second makes every eigenvalue defective
    slope = sp.diags(pick(rng, np.ones(n), 1.2 - 2 * parts.nodes(n)))
    A = sp.bmat([[rolls, None], [slope, streaks]], format="csr")
    inputs = [np.kron([1, 0], gaussian(n, at, 0.05)) for at in rng.uniform(0.1, 0.5, 2)]
    outputs = [np.kron([0, 1], c) for c in _points(rng, n, 0.1, 0.5)]
    return Model({"A": A} | ports(rng, inputs, outputs), max(map(tridiagonal_exponent, (rolls, streaks))))


def plume(rng: Random) -> Model:
    """Narrow Gaussian ports far apart in a wind, in two dimensions: they overlap by 1e-20 to 1e-300."""
    n = max(parts.size(rng), 120)
    ny = int(np.sqrt(n / 3))
    nx, rate = n // ny, decades(rng, 1e-5, 10)
    X, Y = rate * transport(nx, parts.cell_peclet(rng)), rate * transport(ny, rng.uniform(-0.5, 0.5))
    width = rng.uniform(0.012, 0.045)

    def blobs(low: float, high: float) -> list[np.ndarray]:
        places = rng.uniform([low, 0.35], [high, 0.65], (2, 2))
        return [np.kron(gaussian(nx, x, width), gaussian(ny, y, 3 * width)) for x, y in places]

    variables = {"A": parts.kronecker_sum(X, Y)} | ports(rng, blobs(0.1, 0.2), blobs(0.75, 0.9))
    return Model(variables, tridiagonal_exponent(X, Y), axes=(X.toarray(), Y.toarray()))


def contrast(rng: Random) -> Model:
    """Layers from foam to a heat pipe, in SI units, with a consistent mass matrix and a cooled face."""
    n, layers = parts.size(rng), int(rng.integers(2, 7))
    k = rng.permutation([0.02, 2e4, *(decades(rng, 0.02, 2e4) for _ in range(layers - 2))])
    c = np.array([decades(rng, 1e3, 4e6) for _ in range(layers)])
    h = decades(rng, 1e-3, 1) / n * rng.uniform(0.3, 1, layers)
    layer = np.arange(n - 1) * layers // (n - 1)
    K, M = parts.rod((k / h)[layer], (c * h)[layer])
    A = -K - sp.diags(decades(rng, 10, 1e4) * unit(n, -1))
    ends = ports(rng, [unit(n, 0), point(n, 0.3)], _points(rng, n, 0.05, 0.95))
    return Model({"A": A, "E": M} | ends, slowest_exponent(A, M))


def penalty(rng: Random) -> Model:
    """A steel rod whose ends are held by a huge diagonal entry, as finite-element codes do."""
    n = parts.size(rng)
    h = decades(rng, 0.01, 1) / n * rng.uniform(0.7, 1.3, n - 1)
    K, M = parts.rod(50 / h, 3.6e6 * h)
    M = pick(rng, M, sp.diags(M @ np.ones(n), format="csr"))
    A = -K - sp.diags(decades(rng, 1e6, 1e36) * (unit(n, 0) + pick(rng, 0, 1, 1) * unit(n, -1)))
    inputs = [pick(rng, point(n, 0.3), gaussian(n, 0.3, 0.1), np.ones(n) / n), point(n, 0.5)]
    return Model({"A": A, "E": M} | ports(rng, inputs, _points(rng, n, 0.2, 0.9)), slowest_exponent(A, M))


def beam(rng: Random) -> Model:
    """A steel cantilever or bridge in first-order form and SI units, with Rayleigh damping."""
    elements, length = parts.size(rng, 1000) // 4, decades(rng, 0.05, 50)
    side = length / rng.uniform(20, 100)
    EI, density = 2.1e11 * side**4 / 12, 7850 * side**2
    K, M = parts.bending(elements, length, EI, density)
    held, root = pick(rng, ([0, 1], 1.875), ([0, 2 * elements], np.pi))
    free = np.delete(np.arange(2 * elements + 2), held)
    K, M = K[free][:, free], M[free][:, free]
    first, damping = (root / length) ** 2 * np.sqrt(EI / density), decades(rng, 2e-3, 5e-2)
    variables = parts.first_order(K, damping * (first * M + K / (pick(rng, 1, 10) * first)), M)
    places = [1.0 * (free == 2 * node) for node in rng.integers(elements // 4 + 1, elements, 4)]
    sensed = pick(rng, [1, 0], [1, 0], [0, 1])
    ends = ports(rng, [np.kron([0, 1], b) for b in places[:2]], [np.kron(sensed, c) for c in places[2:]])
    return Model(variables | ends, slowest_exponent(variables["A"], variables["E"]))


def rlc_line(rng: Random) -> Model:
    """A lossy ladder in henries and farads, with a resistor at each end. Currents and voltages alternate."""
    sections = parts.size(rng, 800) // 2
    n, impedance, L = 2 * sections, decades(rng, 20, 400), decades(rng, 1e-10, 1e-3)
    loss = decades(rng, max(0.3, sections / 100), 10) / sections  # the reference must resolve every peak
    drain = np.tile([loss * impedance, decades(rng, 1e-3, 1) * loss / impedance], sections)
    drain[[0, -1]] += decades(rng, 0.1, 10) * impedance, decades(rng, 0.1, 10) / impedance
    A = sp.diags([np.ones(n - 1), -drain, -np.ones(n - 1)], [-1, 0, 1], format="csr")
    storage = np.tile([L, L / impedance**2], sections)
    ends = ports(rng, [unit(n, 0), unit(n, 2)], [unit(n, -1), unit(n, sections | 1)])
    energy = A.toarray() / np.sqrt(np.outer(storage, storage))
    return Model({"A": A, "E": sp.diags(storage, format="csr")} | ends, dense_exponent(energy))


def companion(rng: Random) -> Model:
    """An analogue low-pass filter as `tf2ss` gives it, with coefficients that span up to 70 decades."""
    n, corner = int(rng.integers(3, 13)), decades(rng, 1e-3, 1e6)
    poles = (
        pick(rng, scipy.signal.buttap(n), scipy.signal.cheb1ap(n, 1), scipy.signal.besselap(n))[1] * corner
    )
    polynomial = np.poly(poles).real
    A, b, c = la.companion(polynomial), unit(n, 0), polynomial[-1] * unit(n, -1)
    inputs, outputs = [b, 0.5 * b], [c, np.roll(c, -1) / corner]
    if rng.random() < 0.5:
        A, inputs, outputs = A.T, outputs, inputs
    exponent = Figure(float(poles.real.max()), 1e-8 * corner)
    return Model({"A": sp.csr_matrix(A)} | ports(rng, inputs, outputs), exponent)


def runaway(rng: Random) -> Model:
    """A reacting slab, or a slab heated by a fast oscillator, a little to either side of instability."""
    n, rate = parts.size(rng), decades(rng, 1e-4, 1e2)
    growth = pick(rng, 1, 1, -1) * decades(rng, 1e-3, 5)
    if rng.random() < 0.5:
        A = transport(n) + sp.diags(30 * gaussian(n, 0.5, 0.2) * n / 2)
        A = rate * (A + (growth - tridiagonal_spectrum(A)[-1]) * sp.identity(n))
        exponent = tridiagonal_exponent(A)
    else:
        pitch = abs(growth) * decades(rng, 10, 1e4)
        drive = sp.csr_matrix(np.outer(point(n - 2, 0.5), [n, 0]))
        swing = sp.csr_matrix([[growth, pitch], [-pitch, growth]])
        A = rate * sp.bmat([[transport(n - 2), drive], [None, swing]], format="csr")
        exponent = Figure(rate * growth, 1e-14 * rate * pitch)
    inputs = [b + pick(rng, 1, 1e-3) * unit(n, -1) for b in _points(rng, n, 0.1, 0.5)]
    return Model({"A": A} | ports(rng, inputs, _points(rng, n, 0.4, 0.9)), exponent)


def scanner(rng: Random) -> Model:
    """A Gaussian source and a Gaussian sensor that both move along a rod."""
    n, T, samples = parts.size(rng), parts.any_period(rng), int(rng.integers(5, 26))
    rate = decades(rng, 1e-3, 1e2) / T
    angles = 2 * np.pi * np.arange(samples) / samples

    def moving() -> np.ndarray:
        path = 0.5 + rng.uniform(0.05, 0.15) * np.sin(pick(rng, 1, 1, 2) * angles + rng.uniform(0, 6))
        return np.column_stack([gaussian(n, at, 0.04) for at in path])

    B, C = n * moving(), moving()
    # The modes are sines. Those beyond the 64th take less than 1e-13 from each of these ports.
    waves = np.pi * np.arange(1, min(n, 64) + 1)
    modes = np.sqrt(2 / (n + 1)) * np.sin(np.outer(waves, parts.nodes(n)))
    rate = float(np.float32(rate))  # so that the entries of A are exact
    poles = -rate * (2 * (n + 1) * np.sin(waves / (2 * n + 2))) ** 2
    full = {"A": rate * transport(n), "Bt": B[:, None], "Ct": C[None], "period": T}
    modal = {"A": np.diag(poles), "Bt": (modes @ B)[:, None], "Ct": (modes @ C)[None], "period": T}
    return Model(full, Figure(poles[0], 1e-12 * rate), equivalent=modal, mismatch=1e-12)
