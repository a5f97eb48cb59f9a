"""Families that reach the product as M, D and K, or with a singular E. References see an explicit form."""

from __future__ import annotations

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from trials import parts, periodic_families
from trials.model import Figure, Model, Variables, dense
from trials.parts import Random, decades, pick, ports, unit
from trials.references import dense_exponent


def _exponent(K: np.ndarray, D: np.ndarray, M: np.ndarray) -> Figure:
    """In the coordinates of the modes, from the inverse pencil, which keeps the digits of the low ones."""
    inverses, shapes = la.eigh(M, K)
    omega, shapes = np.diag(inverses**-0.5), shapes * inverses**-0.5
    found = dense_exponent(np.block([[0 * omega, omega], [-omega, -shapes.T @ D @ shapes]]))
    return found.widened(1e-7 * abs(found.value))


def _in_first_order(K: np.ndarray, D: np.ndarray, M: np.ndarray, ends: Variables, velocity: bool) -> Model:
    variables = parts.first_order(*map(sp.csr_matrix, (K, D, M)))
    for key, X in ends.items():
        if key[0] == "B":
            variables[key] = np.concatenate([0 * X, X])
        else:
            variables[key] = np.concatenate([0 * X, X] if velocity else [X, 0 * X], 1) if key[0] == "C" else X
    return Model(variables, _exponent(K, D, M))


def membrane(rng: Random) -> Model:
    """A taut sheet of uneven density, with Rayleigh damping and perhaps dashpots. A square one has double modes."""
    counts = pick(rng, rng.integers(4, 12, 2), rng.integers(21, 25, 2), np.full(2, 21))
    n, first, ratio = int(counts.prod()), decades(rng, 0.1, 1e4), decades(rng, 5e-3, 5e-2)
    K = -dense(parts.kronecker_sum(*map(parts.transport, counts))) * first**2 / 20
    M = np.diag(1 + pick(rng, 0, 1) * rng.random(n))
    rayleigh = ratio * first, ratio / (pick(rng, 1, 5) * first)
    dashpots = np.diag(np.isin(np.arange(n), rng.integers(0, n, pick(rng, 0, 0, 3))) * first * n / 50)
    places, velocity = [unit(n, j) for j in rng.integers(0, n, 4)], rng.random() < 0.2
    ends = ports(rng, places[:2], places[2:])
    model = _in_first_order(K, dashpots + rayleigh[0] * M + rayleigh[1] * K, M, ends, velocity)
    ends = {"Cv" + key[1:] if velocity and key[0] == "C" else key: X for key, X in ends.items()}
    model.written = {"M": sp.csc_matrix(M), "D": sp.csc_matrix(dashpots), "K": sp.csc_matrix(K)}
    model.written |= ends | {"rayleigh": rayleigh}
    return model


def lumped(rng: Random) -> Model:
    """A cantilever with point masses, whose slopes have none. The references have those condensed."""
    elements, length = int(decades(rng, 4, 60)), decades(rng, 0.1, 30)
    K = dense(parts.bending(elements, length, 2e6 * length**4, 1.0)[0])[2:, 2:]
    masses = 80 * length**3 / elements * rng.uniform(0.5, 1.5, elements)
    condensed = K[::2, ::2] - K[::2, 1::2] @ la.solve(K[1::2, 1::2], K[1::2, ::2])
    first, ratio = la.eigvalsh(np.diag(masses), condensed)[-1] ** -0.5, decades(rng, 5e-3, 5e-2)
    dampers = 2 * ratio * first * masses * (1 + pick(rng, 0, 3) * rng.random(elements))
    places = [unit(elements, j) for j in rng.integers(elements // 3, elements, 4)]
    ends = ports(rng, places[:2], places[2:])
    beta = ratio / first * (elements > 7)  # the references can resolve only so many sharp peaks
    condensed = (condensed + condensed.T) / 2
    model = _in_first_order(condensed, np.diag(dampers) + beta * condensed, np.diag(masses), ends, False)
    if beta:  # the slopes, which no port sees, relax at this rate
        model.exponent = max(model.exponent, Figure(-1 / beta, 1e-9 / beta))
    model.mismatch = 1e-15 * elements**4 / ratio  # what condensing loses
    model.written = {"K": sp.csc_matrix(K), "rayleigh": [0.0, beta]}
    for name, values in (("M", masses), ("D", dampers)):
        model.written[name] = sp.diags(np.kron(values, [1, 0]), format="csc")
    for key, X in ends.items():
        axis = {"B": 0, "C": 1}.get(key[0])
        model.written[key] = X if axis is None else np.insert(X, range(1, elements + 1), 0, axis)
    return model


def spinning(rng: Random) -> Model:
    """The cracked rotor, as its owner has it."""
    model = periodic_families.rotor(rng)
    first, half = model.variables, model.variables["A"].shape[0] // 2
    model.written = {"M": first["E"][half:, half:], "D": -first["A"][half:, half:], "period": first["period"]}
    model.written |= {"K" + key[1:]: -X[half:, :half] for key, X in first.items() if key[0] == "A"}
    model.written |= {"B": first["B"][half:], "C": first["C"][:, :half]}
    return model


def network(rng: Random) -> Model:
    """A grid of resistors, with a capacitor at only some nodes, and perhaps some that float between two."""
    counts = pick(rng, rng.integers(4, 14, 2), rng.integers(34, 42, 2))
    n, siemens, farads = int(counts.prod()), decades(rng, 1e-6, 1), decades(rng, 1e-13, 1e-3)
    A = siemens * parts.kronecker_sum(*(parts.transport(m, rng.uniform(0, 1)) for m in counts))
    grounded = rng.random(n) < 0.6
    pairs = rng.permutation(np.flatnonzero(~grounded))[: 2 * pick(rng, 0, 2)]
    pairs = pairs[: len(pairs) // 2 * 2].reshape(-1, 2)
    across = np.array([*np.eye(n)[grounded], *(unit(n, i) - unit(n, j) for i, j in pairs)])
    capacities = farads * rng.uniform(0.1, 1, len(across))
    places = [unit(n, j) for j in rng.integers(0, n, 4)]
    ends = ports(rng, places[:2], places[2:])
    # The states are the capacitors' voltages, and the nodes see them through the network's resistances.
    resistances = la.inv(-dense(A))
    conductances = la.inv(across @ resistances @ across.T)
    into, out_of = conductances @ across @ resistances, resistances @ across.T @ conductances
    variables = {"A": sp.csr_matrix(-conductances / capacities[:, None])}
    for key, X in ends.items():
        variables[key] = X
        if key[0] == "B":
            variables[key] = np.einsum("ij,j...->i...", into / capacities[:, None], X)
        elif key[0] == "C":
            variables[key] = np.einsum("pj...,ji->pi...", X, out_of)
    model = Model(variables, dense_exponent(dense(variables["A"])), mismatch=1e-11)
    model.written = {"A": A, "E": sp.csc_matrix(across.T * capacities @ across)} | ends
    return model
