import numpy as np
import pytest
from stepping_systems import random_system

from ltp_hpc import models
from ltp_hpc.analysis.simulation.time_response import simulate
from ltp_hpc.errors import InputError
from ltp_hpc.reduction.pod import Pod
from ltp_hpc.systems.system import as_dense, as_sparse, wrap


def test_the_basis_is_the_singular_vectors_of_all_snapshots(comm):
    full = models.heat1d(grid=40, samples=25)
    data, state, states = as_dense(full), np.zeros(40), []
    for t in 0.25 * np.arange(1, 101):
        state = np.linalg.solve(np.eye(40) - 0.25 * data.Q, state + 0.25 * data.B(t)[:, 0])
        states.append(state)
    vectors, values, _ = np.linalg.svd(np.transpose(states))
    rows = as_sparse(full)
    pod = Pod(wrap(rows, comm), until=25, step=0.25, scheme="backward-euler")
    assert pod.singular_values[:12] == pytest.approx(values[:12], rel=1e-9)
    overlap = rows.layout.inner(pod.basis(6), vectors[rows.layout.rows, :6])
    assert np.abs(overlap) == pytest.approx(np.eye(6), abs=1e-8)


@pytest.mark.parametrize("kind", ["dense", "mass"])
def test_the_model_is_a_galerkin_projection_and_exact_at_full_rank(comm, kind):
    system, data = random_system(comm, kind)
    pod = Pod(system, "sine:2", until=2, step=0.1)
    assert pod.rank == pod.model(9).n == 5
    error = simulate(system - wrap(pod.model(9), comm, system.D), "pulse", until=2, step=0.2)
    assert np.abs(error.outputs).max() < 1e-8
    V, E = pod.basis(3), np.eye(5)
    if kind == "mass":
        V, E = (np.vstack(comm.allgather(X)) for X in (V, system.data.E.toarray()))
    expected = np.linalg.solve(V.T @ E @ V, V.T @ E @ data.A(0.3) @ V)
    assert pod.model(3).A(0.3) == pytest.approx(expected, abs=1e-11)


def test_refusals(comm):
    system, _ = random_system(comm, "rows", periodic=False)
    with pytest.raises(InputError, match="at rest"):
        Pod(system, "step:0", until=1, step=0.5)
    with pytest.raises(InputError, match="order"):
        Pod(system, until=1, step=0.5).model(0)
