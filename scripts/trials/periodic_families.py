"""Families with a periodic A. They are small enough for a monodromy matrix, which decides their stability."""

from __future__ import annotations

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from trials import parts
from trials.model import Model
from trials.parts import Random, decades, fixed_ports, gaussian, pick, point, transport, unit


def pulsed_flow(rng: Random) -> Model:
    """A pipe whose flow pulses or reverses, with a cell Péclet number of up to 2 at its peak."""
    n, T = parts.periodic_size(rng, 15), parts.any_period(rng)
    peak, share = rng.uniform(0.3, 2), rng.uniform(0.1, 0.7)
    rate = decades(rng, 1e-3, 10) / (T * peak * n)  # the period is that many times of flight
    A = rate * transport(n, peak * (1 - share))
    wave = rate * (transport(n, peak * share) - transport(n))
    source, sensor = rng.uniform(0.1, 0.3), rng.uniform(0.6, 0.9)
    width = max(rng.uniform(0.015, 0.05), 0.5 / n)
    ends = pick(rng, (point(n, source), point(n, sensor)), [gaussian(n, x, width) for x in (source, sensor)])
    return Model({"A": A, pick(rng, "A_cos1", "A_sin1"): wave, "period": T} | fixed_ports(*ends))


def pulsed_cooling(rng: Random) -> Model:
    """A wall with a pulsed jet on one face. The period is from 1e-8 to 10 times the time of conduction."""
    n, T = parts.periodic_size(rng), parts.any_period(rng)
    conduction = T / decades(rng, 1e-8, 10)
    K, M = parts.rod(np.full(n - 1, 50.0 * n), np.full(n - 1, 50 * conduction / n))
    M = pick(rng, M, sp.diags(M @ np.ones(n), format="csr"))
    jet = sp.diags(50 * decades(rng, 0.1, 30) * unit(n, -1), format="csr")
    waves = {"A_cos1": -rng.uniform(0.2, 0.7) * jet, "A_sin2": -rng.uniform(0, 0.3) * jet}
    ends = fixed_ports(point(n, rng.uniform(0.1, 0.9)), point(n, rng.uniform(0.3, 0.95)))
    if rng.random() < 0.3:
        ends["B_sin1"] = 0.8 * ends["B"]
    return Model({"A": -K - jet, "E": M, "period": T} | waves | ends)


def parametric(rng: Random) -> Model:
    """A string of masses whose tension swings at about twice its first frequency: Mathieu's, if there is one."""
    m, T, mass = parts.periodic_size(rng, 2) // 2, parts.any_period(rng), decades(rng, 1e-6, 1e3)
    damping = decades(rng, 5e-3, 5e-2)
    first = np.pi / T * (1 + damping * rng.uniform(-0.5, 0.5))
    M, K = mass * sp.identity(m), -transport(m)
    K = K * (mass * first**2 / la.eigvalsh(K.toarray())[0])
    variables = parts.first_order(K, damping * (first * M + K / first), M)
    depth = 4 * damping * pick(rng, rng.uniform(0.2, 0.95), rng.uniform(0.7, 1), rng.uniform(1.1, 2))
    ends = fixed_ports(np.kron([0, 1], unit(m, m // 3)), np.kron([1, 0], unit(m, 2 * m // 3)))
    return Model(variables | ends | {"A_cos1": parts.stiffness_term(depth * K), "period": T})


def rotor(rng: Random) -> Model:
    """A cracked steel shaft with a gyroscopic disc, on two damped bearings, in SI units."""
    elements, length = pick(rng, 2, 3, 4, 5, 6, 8, 9), rng.uniform(0.4, 2)
    radius, m = length / rng.uniform(40, 80), 2 * elements + 2
    EI, density = 2.1e11 * np.pi * radius**4 / 4, 7850 * np.pi * radius**2
    shaft, M = parts.bending(elements, length, EI, density)
    node, disc = 2 * (elements // 2), density * length * rng.uniform(0.5, 3)
    polar = disc * (length / 8) ** 2 / 2
    M = M + sp.diags(disc * unit(m, node) + polar / 2 * unit(m, node + 1))
    bearings = sp.diags(unit(m, 0) + unit(m, -2)) * (48 * EI / length**3 * decades(rng, 1, 30))
    first = np.sqrt(la.eigvalsh((shaft + bearings).toarray(), M.toarray())[0])
    speed, damping = first * rng.uniform(0.3, 2.5), decades(rng, 1e-2, 5e-2)
    K = sp.block_diag([shaft + bearings, shaft + rng.uniform(0.6, 1) * bearings])
    M = sp.block_diag([M, M])
    spin = sp.kron([[0, 1], [-1, 0]], sp.diags(speed * polar * unit(m, node + 1)))
    variables = parts.first_order(K, damping * (first * M + 0.2 * K / first) + spin, M)
    element = parts.bending(1, length / elements, EI, density)[0].toarray()
    crack = rng.uniform(0.02, 0.2) * parts.assembled(
        [element * (e == elements // 2) for e in range(elements)]
    )
    variables["A_cos2"] = parts.stiffness_term(sp.kron([[1, 0], [0, -1]], crack))
    variables["A_sin2"] = parts.stiffness_term(sp.kron([[0, 1], [1, 0]], crack))
    ends = fixed_ports(unit(4 * m, 2 * m + node), unit(4 * m, pick(rng, 0, m) + node))
    return Model(variables | ends | {"period": 2 * np.pi / speed})


def switched(rng: Random) -> Model:
    """An LC tank that feeds an RC ladder, given by samples: a boost converter, or a pumped capacitor."""
    n, T, samples = parts.periodic_size(rng, 2), parts.any_period(rng), int(rng.integers(6, 25))
    pumped, impedance, damping = rng.random() < 0.6, decades(rng, 0.1, 100), decades(rng, 0.02, 0.1)
    pitch = np.pi / T * (rng.uniform(0.97, 1.03) if pumped else decades(rng, 0.02, 1))
    base = np.zeros((n, n))
    if n > 2:
        ladder = parts.rod(np.full(n - 2, damping * (n - 2) / 2), np.ones(n - 2))[0]
        base[1:, 1:] = -ladder.toarray() / impedance
    base[0, 0] -= damping * impedance
    base[-1, -1] -= damping / impedance
    storage = np.array([impedance, 1 / impedance, *[damping / (n * impedance)] * (n - 2)]) / pitch
    on = np.arange(samples) < max(1, round(rng.uniform(0.3, 0.7) * samples))
    At = np.repeat(base[:, :, None], samples, axis=2)
    if pumped:
        At[0, 1], At[1, 0] = -1 - damping * rng.uniform(0.5, 5) * (2 * on - 1), 1
    else:
        At[0, 1], At[1, 0] = -1.0 * on, on
    ends = fixed_ports(unit(n, 0), unit(n, -1))
    return Model({"At": At, "E": sp.diags(storage, format="csr"), "period": T} | ends)
