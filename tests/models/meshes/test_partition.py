"""A mesh that ranks refine and assemble in parts gives the model of one rank, row for row."""

import numpy as np
import pytest
from heat_references import whole_matrices
from mesh_cases import PLANE, SOLID, dimension_of, mesh_of, system_on
from mpi4py import MPI
from trials.exports import box_cells

import ltp_hpc as ltp
from ltp_hpc.models.meshes import finite_elements, partition
from ltp_hpc.models.meshes.partition import split


def assert_same(system, alone):
    for found, true in zip(whole_matrices(system), whole_matrices(alone), strict=True):
        assert found.shape == true.shape and abs(found - true).max() <= 1e-12 * abs(true).max()


@pytest.mark.parametrize("shapes", PLANE[2:] + SOLID, ids="+".join)
def test_any_shapes_with_all_that_a_case_can_have(shapes, comm, monkeypatch):
    monkeypatch.setattr(finite_elements, "_CELLS_A_RANK", 0)
    dimension = dimension_of(shapes)
    points, cells = box_cells([np.array([0, 0.2, 0.5, 1])] * dimension, *shapes)
    mesh = mesh_of(points, cells)
    keys = {
        "refine": 2 if shapes in (PLANE[2], SOLID[0], SOLID[4]) else 1,
        "period": 1.0,
        "ambient": 20.0,
        "velocity": [1, 0, 2][:dimension],
        "materials": {"right": {"conductivity": 3.0}},
        "walls": {
            "xmin": {"type": "dirichlet", "temperature": 30.0},
            "ymin": {"type": "dirichlet", "temperature": 50.0},
            "xmax": {"coefficient": {"mean": 2.0, "cos1": 1.0}, "temperature": 10.0},
        },
        "sources": {"at": [0.5, 1, 0.5][:dimension], "width": 0.2, "wall": "ymax"},
        "sensors": {"line": {"from": [0.0] * dimension, "to": [1.0] * dimension}},
    }
    system, alone = (system_on(mesh, each, **keys) for each in (comm, MPI.COMM_SELF))
    assert_same(system, alone)
    rows = system.data.layout.rows
    np.testing.assert_allclose(system.background.forcing, alone.background.forcing[rows], atol=1e-10)
    np.testing.assert_allclose(system.background.offset(0.1), alone.background.offset(0.1))
    found, true = (each.field.domain.whole() for each in (system, alone))
    for name in ("points", "cells", "unknowns", "values") if comm.rank == 0 else ():
        np.testing.assert_allclose(getattr(found, name), getattr(true, name), atol=1e-14)
    assert system.field.domain.place(5, comm) == pytest.approx(true.points[true.unknowns[5]])


def test_bodies_that_a_wall_divides_and_ranks_with_no_cell(comm, caplog):
    points, cells = box_cells([np.linspace(0, 1, 2)] * 2, "quad")
    keys = {"sources": {"at": [0.5, 0.5]}, "walls": {"default": {"coefficient": 1.0}}}
    one = mesh_of(points, cells)
    assert_same(*(system_on(one, each, sensors={"at": [1, 1]}, **keys) for each in (comm, MPI.COMM_SELF)))
    two = mesh_of(np.vstack([points, points + 2]), {"quad": np.vstack([cells["quad"], cells["quad"] + 4])})
    keys |= {"sensors": [{"at": [1, 1], "name": "near"}, {"at": [2, 2], "name": "far"}], "refine": 3}
    system = system_on(two, comm, **keys)
    assert ("can reach 'far', so" in caplog.text) == (comm.rank == 0)
    assert_same(system, system_on(two, MPI.COMM_SELF, **keys))
    with pytest.raises(ltp.InputError, match="outside the domain"):
        system_on(two, comm, **keys | {"sensors": {"at": [1.5, 1.5]}})


@pytest.mark.parametrize("by_petsc", [True, False])
def test_the_parts_are_even_and_share_few_nodes(comm, monkeypatch, by_petsc):
    if not by_petsc:
        monkeypatch.setattr(partition, "_partitioner", lambda: None)
    points, cells = box_cells([np.linspace(0, 1, 41)] * 2, "triangle")
    shuffled = np.random.default_rng(0).permutation(len(points))
    mesh = mesh_of(points[np.argsort(shuffled)], {"triangle": shuffled[cells["triangle"]]})
    part = split(mesh if comm.rank == 0 else None, comm)
    assert np.array_equal(part.cells, split(mesh if comm.rank == 0 else None, comm).cells)
    assert len(part.cells) == pytest.approx(3200 / comm.size, rel=0.15)
    assert part.layout.n < 41**2 * (1 + 0.1 * comm.size)
