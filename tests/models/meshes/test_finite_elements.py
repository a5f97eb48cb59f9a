import numpy as np
import pytest
import scipy.linalg as la
import skfem
from heat_references import observed_orders, rod_transfer, transfer, wall_entry, whole_matrices
from mpi4py import MPI

from ltp_hpc.models.meshes import finite_elements
from ltp_hpc.models.meshes.finite_elements import mesh_system
from ltp_hpc.models.meshes.mesh import Mesh, distinct, faces_of, measures
from ltp_hpc.models.meshes.probes import Locator
from ltp_hpc.models.toml_keys import Table


def box_mesh(*axes):
    """A box whose region `right` is x > 1/2."""
    box = (skfem.MeshTri if len(axes) == 2 else skfem.MeshTet).init_tensor(*map(np.array, axes))
    points, cells, facets = (
        box.p.T,
        box.t.T.astype(np.int64),
        box.facets.T[box.boundary_facets()].astype(np.int64),
    )
    right = np.flatnonzero(points[cells, 0].mean(axis=1) > 0.5)
    return Mesh(points, cells, facets, np.ones(len(facets), bool), {"right": right}, {})


def system_on(mesh, comm, **keys):
    return mesh_system(Table({"mesh": "box", **keys}, "case"), lambda: mesh, comm)


def bar(dimension, comm, **keys):
    """A thin bar of cross-section 0.1 or 0.01, heated evenly over its left end."""
    mesh = box_mesh(np.linspace(0, 1, 11), *[[0, 0.1]] * (dimension - 1))
    end = {"at": [0] * dimension, "width": 1e4, "wall": "xmin"}
    return system_on(mesh, comm, sources=end | {"gain": 0.1 ** (dimension - 1)}, **keys)


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize(
    ("walls", "speed"), [(("neumann", "dirichlet"), 0), ((2.5, "neumann"), 3), ((1.0, 4.0), -2)]
)
def test_second_order_along_a_bar(dimension, walls, speed, comm):
    material = {"conductivity": 1.5, "capacity": 2.0}
    keys = {
        "walls": {"xmin": wall_entry(walls[0]), "xmax": wall_entry(walls[1])},
        "velocity": [speed, 0, 0][:dimension],
        "sensors": {"at": [0.6, 0.1, 0.1][:dimension]},
    }
    exact = rod_transfer(4.0, 0.0, 0.6, speed, walls, **material)
    errors = [transfer(bar(dimension, comm, refine=k, **keys, **material), 4.0) - exact for k in (1, 2)]
    assert observed_orders(errors) > 1.8 and abs(errors[-1]) < 2e-3 * exact


@pytest.mark.parametrize("dimension", [2, 3])
def test_two_materials_add_their_resistances_and_capacities(dimension, comm, monkeypatch):
    monkeypatch.setattr(finite_elements, "_CELLS_AT_A_TIME", 50)
    materials = {"right": {"conductivity": 8.0, "capacity": 3.0}}
    keys = {"walls": {"xmax": {"coefficient": 5.0}}, "sensors": {"at": [0] * dimension}, "refine": 1}
    system = bar(dimension, comm, conductivity=2.0, materials=materials, **keys)
    assert transfer(system, 0.0).item() == pytest.approx(0.5 / 2 + 0.5 / 8 + 1 / 5, rel=1e-8)
    A, _, _, E = whole_matrices(system)
    assert E.sum() == pytest.approx(0.1 ** (dimension - 1) * (0.5 + 1.5))
    assert (A != A.T).nnz == 0 and (E != E.T).nnz == 0


def test_periodic_terms_freeze_to_the_constant_case(comm):
    def cooled(velocity, coefficient):
        walls = {"ymax": {"coefficient": coefficient}}
        return bar(2, comm, period=2 * np.pi, velocity=velocity, walls=walls, sensors={"at": [1, 0]})

    periodic = cooled({"mean": [1, 0], "sin1": [0, 2]}, {"mean": 3, "cos2": 1})
    frozen = cooled([1, 2 * np.sin(0.7)], 3 + np.cos(1.4))
    assert np.allclose(periodic.A(0.7).toarray(), frozen.A.mean.toarray())


@pytest.mark.serial
def test_a_square_converges_to_the_norm_of_heat2d():
    circle = {"center": [0.5, 0.5], "radius": 0.4, "turns": -1, "phase": np.pi / 2}
    keys = {"period": 25, "samples": 25, "sources": {"circle": circle}, "sensors": {"at": [0.55, 0.45]}}
    errors = []
    for refine in (1, 2, 3):
        mesh = box_mesh(*[np.linspace(0, 1, 5)] * 2)
        data = system_on(mesh, MPI.COMM_SELF, refine=refine, walls={"default": "dirichlet"}, **keys).data
        rates, V = la.eigh(-data.A.mean.toarray(), data.E.toarray())
        residues = (data.B.parts.T @ V) * (data.Ct.parts.T @ V)
        errors.append(
            np.sqrt((residues.T @ residues / np.add.outer(rates, rates)).sum() / 25) / 0.1409529776 - 1
        )
    assert observed_orders(errors).mean() > 1.7 and abs(errors[-1]) < 3e-3


def test_the_unknowns_are_ordered_in_a_narrow_band(comm):
    A = whole_matrices(bar(2, comm, refine=2, walls={"xmax": "dirichlet"}, sensors={"at": [0, 0]}))[0].tocoo()
    assert np.abs(A.row - A.col).max() <= 10  # twice the nodes across


@pytest.mark.serial
@pytest.mark.parametrize("dimension", [2, 3])
def test_refinement_is_conforming_and_keeps_groups(dimension):
    mesh = box_mesh([0, 0.5, 1], *[[0, 0.3, 1]] * (dimension - 1)).refined().refined()
    faces, which = distinct(faces_of(mesh.cells))
    assert np.array_equal(faces[np.bincount(which) == 1], distinct(mesh.facets)[0])
    assert measures(mesh.points[mesh.cells]).sum() == pytest.approx(1)
    assert measures(mesh.points[mesh.facets]).sum() == pytest.approx(2 * dimension)
    assert np.array_equal(
        np.sort(mesh.regions["right"]), np.flatnonzero(mesh.points[mesh.cells, 0].min(axis=1) >= 0.5)
    )


@pytest.mark.serial
@pytest.mark.parametrize("dimension", [2, 3])
def test_points_are_found_on_a_strongly_graded_mesh(dimension):
    rng = np.random.default_rng(dimension)
    mesh = box_mesh(*[np.append(0, np.geomspace(1e-4, 1, 5))] * dimension)
    places = np.vstack([10 ** rng.uniform(-5, 0, (300, dimension)), mesh.points[::7]])
    locator = Locator(mesh.points, mesh.cells)
    assert np.allclose(locator.point_columns(places).T @ mesh.points, places, rtol=1e-9, atol=1e-14)
    assert (locator.locate(np.array([[1.2] * dimension, [50.0] * dimension]))[1].min(axis=1) < -0.05).all()


@pytest.mark.serial
@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize("width", [1e-6, 0.02, 0.08])
def test_half_a_gaussian_has_its_centroid_however_narrow(dimension, width):
    mesh = box_mesh(*[np.linspace(0, 1, 7)] * dimension)
    center = np.array([0.0, 0.52, 0.49][:dimension])
    centroid = Locator(mesh.points, mesh.cells).gaussian_columns(center[None], width).T @ mesh.points
    assert (centroid[0] - center) / width == pytest.approx([np.sqrt(2 / np.pi), 0, 0][:dimension], abs=2e-3)
