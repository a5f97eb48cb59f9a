"""Small thermal cases, and their equations as dense matrices for independent solutions."""

import numpy as np
import scipy.sparse as sp
from mesh_cases import box_mesh, system_on
from mpi4py import MPI
from scipy.integrate import solve_ivp

from ltp_hpc.models.grids.finite_differences import grid_system
from ltp_hpc.models.toml_keys import Table

LASER = {"name": "laser", "circle": {"center": [0.5, 0.5], "radius": 0.25}, "width": 0.2}
SENSORS = [{"name": "near", "at": [0.7, 0.5]}, {"name": "far", "at": [0.1, 0.1], "gain": 1e-3}]
COOLED = {"default": {"type": "robin", "coefficient": 3.0}, "xmin": "dirichlet"}
PULSED = {"default": {"type": "robin", "coefficient": {"mean": 3.0, "cos1": 2.0}}}


def plate(kind, comm=MPI.COMM_WORLD, cells=8, **keys):
    """The unit square under a circling source, on a grid or on a mesh."""
    keys = {"period": 0.5, "samples": 9, "walls": COOLED, "sources": [LASER], "sensors": SENSORS} | keys
    if kind == "grid":
        return grid_system(Table({"domain": [[0, 1], [0, 1]], "grid": cells - 1, **keys}, "case"), comm)
    return system_on(box_mesh([np.linspace(0, 1, cells + 1)] * 2), comm, **keys)


def rows(model, block):
    """All rows of a block that the ranks share."""
    return np.concatenate(model.comm.allgather(block.toarray() if sp.issparse(block) else block))


def integrated(model, signal, times, speed=lambda t: 1.0):
    """The outputs of a small model by `solve_ivp`, with the phase as one more state."""
    background = model.background

    def slope(t, state):
        x, clock = state[:-1], state[-1]
        forcing = background.forcing_at(np.array([clock]))[:, 0] if background else 0.0
        return np.append(model.A(clock) @ x + model.B(clock) @ signal(t) + forcing, speed(t))

    start = np.append(background.start if background else np.zeros(model.n), 0.0)
    states = solve_ivp(slope, times[[0, -1]], start, "LSODA", times, rtol=1e-8, atol=1e-10).y.T
    return np.array(
        [
            model.C(clock) @ x
            + (model.D(clock) @ signal(t) if model.D else 0.0)
            + (background.offset(clock)[:, 0] if background else 0.0)
            for t, x, clock in zip(times, states[:, :-1], states[:, -1], strict=True)
        ]
    )
