"""What the families are built from: random sizes, difference and element matrices, and ports."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from trials.model import Variables

Random = np.random.Generator


def decades(rng: Random, low: float, high: float) -> float:
    """Log-uniform."""
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def pick(rng: Random, *options: Any) -> Any:
    return options[rng.integers(len(options))]


def any_period(rng: Random) -> float:
    return decades(rng, 1e-5, 1e5)


def size(rng: Random, most: int = 1500) -> int:
    """States for a constant A, on either side of the product's switch at 600."""
    return int(rng.integers(700, most) if rng.random() < 0.3 else decades(rng, 30, 400))


def periodic_size(rng: Random, least: int = 8) -> int:
    """States for a periodic A, on either side of the product's switch at 64."""
    return int(rng.integers(66, 100) if rng.random() < 0.3 else decades(rng, least, 50))


def cell_peclet(rng: Random) -> float:
    return pick(rng, 2.0, rng.uniform(1.5, 2), rng.uniform(0.1, 2), decades(rng, 0.02, 1))


def nodes(n: int) -> np.ndarray:
    return np.arange(1, n + 1) / (n + 1)


def transport(n: int, peclet: float = 0.0) -> sp.csr_matrix:
    """Central differences of z_xx − v z_x on the unit interval, between walls at zero."""
    return (n + 1) ** 2 * sp.diags([1 + peclet / 2, -2, 1 - peclet / 2], [-1, 0, 1], (n, n), format="csr")


def kronecker_sum(X: sp.spmatrix, Y: sp.spmatrix) -> sp.csr_matrix:
    """The second axis runs fastest."""
    return sp.csr_matrix(sp.kron(X, sp.identity(Y.shape[0])) + sp.kron(sp.identity(X.shape[0]), Y))


def point(n: int, at: float) -> np.ndarray:
    """Linear weights."""
    return np.maximum(1 - (n + 1) * abs(nodes(n) - at), 0)


def gaussian(n: int, at: float, width: float) -> np.ndarray:
    """With its whole tail, down to underflow."""
    values = np.exp(-0.5 * ((nodes(n) - at) / width) ** 2)
    return values / values.sum()


def unit(n: int, index: int) -> np.ndarray:
    return np.eye(1, n, index % n)[0]


def assembled(blocks: Sequence[np.ndarray]) -> sp.csr_matrix:
    """A row of two-node elements."""
    width = len(blocks[0])
    index = width // 2 * np.arange(len(blocks))[:, None] + np.arange(width)
    where = np.repeat(index, width, axis=1).ravel(), np.tile(index, width).ravel()
    return sp.csr_matrix((np.ravel(blocks), where))


def rod(conductance: np.ndarray, capacity: np.ndarray) -> tuple[sp.csr_matrix, sp.csr_matrix]:
    """Stiffness and consistent mass of linear elements, from the totals of each."""
    K, M = np.array([[1, -1], [-1, 1]]), np.array([[2, 1], [1, 2]]) / 6
    return assembled([g * K for g in conductance]), assembled([c * M for c in capacity])


def bending(elements: int, length: float, EI: float, density: float) -> tuple[sp.csr_matrix, sp.csr_matrix]:
    """Stiffness and mass of Euler-Bernoulli elements, with a deflection and a slope at each node."""
    h = length / elements
    lever = np.outer([1, h, 1, h], [1, h, 1, h])
    K = np.array([[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]]) * lever * EI / h**3
    M = np.array([[156, 22, 54, -13], [22, 4, 13, -3], [54, 13, 156, -22], [-13, -3, -22, 4]]) * lever
    return assembled([K] * elements), assembled([M * density * h / 420] * elements)


def first_order(K: sp.spmatrix, D: sp.spmatrix, M: sp.spmatrix) -> Variables:
    """The states are the displacements, then the velocities."""
    eye = sp.identity(K.shape[0])
    return {"A": sp.bmat([[None, eye], [-K, -D]], format="csr"), "E": sp.block_diag([eye, M], format="csr")}


def stiffness_term(K: sp.spmatrix) -> sp.csr_matrix:
    """What more stiffness adds to the A of `first_order`."""
    return sp.csr_matrix(sp.kron([[0, 0], [-1, 0]], K))


def fixed_ports(b: np.ndarray, c: np.ndarray) -> Variables:
    return {"B": b[:, None], "C": c[None, :]}


def ports(rng: Random, inputs: Sequence[np.ndarray], outputs: Sequence[np.ndarray]) -> Variables:
    """From two profiles a side: the first of each, all four, or one side swinging between its two."""
    variables, kind = fixed_ports(inputs[0], outputs[0]), pick(rng, "one", "all", "B", "B", "C")
    if kind == "one":
        return variables
    if kind == "all":
        return {"B": np.column_stack(inputs), "C": np.vstack(outputs)}
    first, second = (v.reshape(variables[kind].shape) for v in (inputs if kind == "B" else outputs))
    waves = {f"{kind}_cos1": rng.uniform(0.2, 1) * second, f"{kind}_sin{pick(rng, 1, 2, 5)}": 0.5 * first}
    return variables | waves | {"period": any_period(rng)}
