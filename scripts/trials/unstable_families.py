"""Families with modes that do not decay. The references get the stable rest, and the product gets the whole."""

from __future__ import annotations

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from trials import constant_families, monodromy, parts, periodic_families
from trials.model import Figure, Model, dense, period, states
from trials.parts import Random, decades, pick, point, ports


def _lasting(rng: Random, rate: float) -> np.ndarray:
    """An integrator, a growing mode, flutter, an undamped pair, or two of these."""
    turn = rate * decades(rng, 0.3, 10) * np.array([[0, 1], [-1, 0]])
    blocks = [np.zeros((1, 1)), rate * np.eye(1), turn + 0.1 * rate * np.eye(2), turn]
    return la.block_diag(*(blocks[j] for j in rng.permutation(4)[: pick(rng, 1, 1, 2)]))


def _joined(rng: Random, rest: Model, rate: float) -> Model:
    """The rest, in the states x + P z, beside z' = U z + b u, which adds c z to the outputs."""
    given, n, U = rest.variables, states(rest.variables), _lasting(rng, rate)
    E, loaded = sp.csr_matrix(given.get("E", sp.identity(n))), np.abs(given["B"]).max(axis=1).argmax()
    P = sp.csr_matrix(np.outer(parts.unit(n, loaded), rng.standard_normal(len(U))))
    b = rng.standard_normal((len(U), given["B"].shape[1])) * np.abs(given["B"]).max() / E[loaded, loaded]
    c = rng.standard_normal((len(given["C"]), len(U))) * np.abs(given["C"]).max()
    whole = given | {"E": sp.block_diag([E, sp.identity(len(U))], format="csr")}
    for key, X in given.items():
        mean = len(key) == 1
        if key[0] == "A":
            whole[key] = sp.bmat(
                [[X, mean * E @ P @ U - X @ P], [None, sp.csr_matrix(mean * U)]], format="csr"
            )
        elif key[0] == "B":
            whole[key] = np.vstack([X + mean * E @ P @ b, mean * b])
        elif key[0] == "C":
            whole[key] = np.hstack([X, mean * c - dense(X @ P)])
    return Model(given, rest.exponent, mismatch=1e-8, written=whole, lasting={"A": U, "B": b, "C": c})


def destabilised(rng: Random) -> Model:
    """A pipe or a line, with modes about as fast as its slowest."""
    rest = pick(rng, constant_families.advection, constant_families.delay, constant_families.rlc_line)(rng)
    return _joined(rng, rest, -rest.exponent.value * decades(rng, 0.1, 3))


def fluttering(rng: Random) -> Model:
    """The same for a periodic A."""
    rest = pick(rng, periodic_families.pulsed_flow, periodic_families.pulsed_cooling)(rng)
    rest.exponent = monodromy.exponent(rest.variables)
    return _joined(rng, rest, decades(rng, 0.05, 2) / period(rest.variables))


def insulated(rng: Random) -> Model:
    """A rod of uneven elements that loses no heat. Its rest is the sum of its other modes."""
    n = parts.size(rng, 1000)
    K, M = parts.rod(decades(rng, 1e-3, 1e3) * rng.uniform(1, 3, n - 1), rng.uniform(1, 3, n - 1))
    ends = ports(rng, *([point(n, at) for at in rng.uniform(0.1, 0.9, 2)] for _ in range(2)))
    rates, shapes = la.eigh(K.toarray(), M.toarray())
    shapes[:, 0] = 1 / np.sqrt(M.sum())

    def part(modes: slice) -> dict[str, np.ndarray]:
        V, A = shapes[:, modes], sp.diags(-rates[modes] * (np.arange(n)[modes] > 0), format="csr")
        own = {key: V.T @ X if key[0] == "B" else X @ V for key, X in ends.items() if key != "period"}
        return ends | own | {"A": A}

    exponent, whole = Figure(-rates[1], 1e-13 * rates[-1]), {"A": -K, "E": M} | ends
    return Model(part(slice(1, None)), exponent, mismatch=1e-8, written=whole, lasting=part(slice(1)))
