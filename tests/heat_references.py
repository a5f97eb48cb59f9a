"""Closed forms and small helpers for the tests of grids and meshes."""

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg as spla


def rod_transfer(s, source, sensor, velocity, walls, conductivity=1.0, capacity=1.0):
    """z(sensor) where c (s z + v z') = k z'' + δ(x - source) on [0, 1], for source ≤ sensor.

    A wall is "dirichlet", "neumann" or a Robin coefficient.
    """
    roots = np.roots([conductivity, -capacity * velocity, -capacity * s])

    def solution(wall, end, normal):
        """The value and the slope of a solution that suits one wall."""
        condition = (
            np.ones(2)
            if wall == "dirichlet"
            else normal * conductivity * roots + (wall != "neumann" and wall)
        )
        factors = condition[::-1] * [1, -1]
        return lambda x: (factors @ np.exp(roots * (x - end)), factors @ (roots * np.exp(roots * (x - end))))

    left, right = solution(walls[0], 0, -1), solution(walls[1], 1, 1)
    (u, du), (w, dw) = left(source), right(source)
    return u * right(sensor)[0] / (conductivity * (du * w - u * dw))


def wall_entry(wall):
    return wall if isinstance(wall, str) else {"type": "robin", "coefficient": wall}


def whole_matrices(system):
    """A(0), B(0), C(0)ᵀ and E on every rank."""
    data = system.data
    rows = [data.A(0), data.B(0), data.Ct(0), data.E]
    A, B, Ct, E = (X if X is None else system.comm.bcast(data.layout.gather(X)) for X in rows)
    return A, B, Ct, sp.identity(data.n) if E is None else E


def transfer(system, s):
    """C (sE - A)⁻¹ B, with every matrix as it is at t = 0."""
    A, B, Ct, E = whole_matrices(system)
    return Ct.T @ spla.splu(sp.csc_matrix(s * E - A)).solve(B)


def observed_orders(errors):
    errors = np.abs(np.ravel(errors))
    return np.log2(errors[:-1] / errors[1:])
