import numpy as np
import pytest
import scipy.linalg as la
import skfem
from heat_references import observed_orders, rod_transfer, transfer, wall_entry, whole_matrices
from mesh_cases import PLANE, SOLID, box_mesh, dimension_of, mesh_of, moments, system_on
from mpi4py import MPI
from trials.exports import box_cells

import ltp_hpc as ltp
from ltp_hpc.models.meshes.assembly import cell_matrices
from ltp_hpc.models.meshes.partition import Part
from ltp_hpc.models.meshes.probes import Locator
from ltp_hpc.models.meshes.refinement import refined
from ltp_hpc.models.meshes.shapes import by_shape

ALL_SHAPES = pytest.mark.parametrize("shapes", PLANE + SOLID, ids="+".join)


def distorted(shapes, count=4):
    """A unit box whose inner nodes are moved, so that no quadrilateral is flat or a parallelogram."""
    points, cells = box_cells([np.linspace(0, 1, count + 1)] * dimension_of(shapes), *shapes)
    moves = np.random.default_rng(0).uniform(-0.15, 0.15, points.shape) / count
    return points + moves * (points % 0.5 != 0), cells


def bar(dimension, comm, shapes=None, **keys):
    """A thin bar of cross-section 0.1 or 0.01, heated evenly over its left end."""
    mesh = box_mesh([np.linspace(0, 1, 11), *[[0, 0.1]] * (dimension - 1)], shapes)
    end = {"at": [0] * dimension, "width": 1e4, "wall": "xmin"}
    return system_on(mesh, comm, sources=end | {"gain": 0.1 ** (dimension - 1)}, **keys)


@pytest.mark.parametrize("shapes", PLANE[:2] + SOLID[:4], ids="+".join)
@pytest.mark.parametrize(
    ("walls", "speed"), [(("neumann", "dirichlet"), 0), ((2.5, "neumann"), 3), ((1.0, 4.0), -2)]
)
def test_second_order_along_a_bar(shapes, walls, speed, comm):
    dimension, material = dimension_of(shapes), {"conductivity": 1.5, "capacity": 2.0}
    keys = {
        "walls": {"xmin": wall_entry(walls[0]), "xmax": wall_entry(walls[1])},
        "velocity": [speed, 0, 0][:dimension],
        "sensors": {"at": [0.6, 0.1, 0.1][:dimension]},
    }
    exact = rod_transfer(4.0, 0.0, 0.6, speed, walls, **material)
    levels = (2, 3) if shapes == ("pyramid",) else (1, 2)  # whose share of tetrahedra has to settle
    errors = [
        transfer(bar(dimension, comm, shapes, refine=k, **keys, **material), 4.0) - exact for k in levels
    ]
    assert observed_orders(errors) > 1.8 and abs(errors[-1]) < 2e-3 * exact


@pytest.mark.parametrize("dimension", [2, 3])
def test_two_materials_add_their_resistances_and_capacities(dimension, comm):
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
        mesh = box_mesh([np.linspace(0, 1, 5)] * 2)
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
@pytest.mark.parametrize("shapes", SOLID[:3] + SOLID[4:5], ids="+".join)
def test_a_cube_converges_to_the_norm_of_its_sine_series_in_any_shape(shapes):
    width, j = 0.08, np.arange(1, 16, 2)
    rates = np.pi**2 * sum(np.ix_(*[j**2] * 3)).ravel()
    residues = 8 * np.exp(-rates * width**2)
    exact = np.sqrt(residues @ (residues / np.add.outer(rates, rates)).sum(axis=1))
    keys = {key: {"at": [0.5] * 3, "width": width} for key in ("sources", "sensors")}
    mesh, errors = box_mesh([np.linspace(0, 1, 3)] * 3, shapes), []
    for refine in (2, 3):
        system = system_on(mesh, MPI.COMM_SELF, refine=refine, walls={"default": "dirichlet"}, **keys)
        found = ltp.measure_norm(system)
        errors.append(found.value / exact - 1)
    assert observed_orders(errors) > 1.7 and abs(errors[-1]) < 0.05 and found.guarantee == "proved"


@pytest.mark.serial
@pytest.mark.parametrize(
    ("shape", "kind", "order"),
    [
        ("triangle", skfem.MeshTri, [0, 1, 2]),
        ("quad", skfem.MeshQuad, [0, 1, 2, 3]),
        ("tetra", skfem.MeshTet, [0, 1, 2, 3]),
        ("wedge", skfem.MeshWedge1, [0, 1, 2, 3, 4, 5]),
        ("hexahedron", skfem.MeshHex, [0, 3, 1, 4, 2, 7, 5, 6]),
    ],
)
def test_distorted_cells_give_the_matrices_of_scikit_fem(shape, kind, order):
    points, cells = distorted((shape,))
    mesh = mesh_of(points, cells)
    found = cell_matrices(mesh, *np.outer([2.0, 3.0], np.ones(len(mesh.cells))), [1])
    # scikit-fem's own rule for wedges covers only half of one.
    places = [[x / 6, y / 6, 0.5 + z / 12**0.5] for x, y in ((1, 1), (4, 1), (1, 4)) for z in (-1, 1)]
    rule = {"quadrature": (np.transpose(places), np.full(6, 1 / 12))} if shape == "wedge" else {"intorder": 2}
    basis = skfem.Basis(kind(points.T.copy(), cells[shape][:, order].T.copy()), kind.elem(), **rule)
    forms = [
        lambda u, w, _: 3 * u * w,
        lambda u, w, _: 2 * (u.grad * w.grad).sum(axis=0),
        lambda u, w, _: 3 * u.grad[1] * w,
    ]
    for matrix, form in zip((found.mass, found.stiffness, *found.transports), forms, strict=True):
        assert abs(matrix - skfem.BilinearForm(form).assemble(basis)).max() < 1e-13


@pytest.mark.serial
@ALL_SHAPES
def test_the_simpler_matrices_are_below_the_true_ones(shapes):
    points, cells = distorted(shapes)
    mesh = mesh_of(points * [1, 30, 0.1][: points.shape[1]], cells)
    found = cell_matrices(mesh, *10 ** np.random.default_rng(1).uniform(-1, 1, (2, len(mesh.cells))), [])
    assert found.below_mass.min() > 0 and (found.below_stiffness > 0).nnz == len(mesh.points)
    for true, below in ((found.mass, np.diag(found.below_mass)), (found.stiffness, found.below_stiffness)):
        assert la.eigvalsh(true.toarray() - below)[0] > -1e-13 * true.max()


@pytest.mark.serial
@pytest.mark.parametrize("shapes", PLANE + SOLID[:4], ids="+".join)
def test_a_linear_field_is_exact_on_distorted_cells(shapes):
    mesh = refined(Part.whole(mesh_of(*distorted(shapes)))).mesh
    stiffness = cell_matrices(mesh, *np.ones((2, len(mesh.cells))), []).stiffness
    assert np.abs(np.delete(stiffness @ mesh.points, mesh.facets.ravel(), axis=0)).max() < 1e-13


@pytest.mark.serial
@ALL_SHAPES
def test_refinement_is_conforming_and_keeps_groups(shapes):
    dimension = dimension_of(shapes)
    mesh = refined(
        refined(Part.whole(box_mesh([[0, 0.5, 1], *[[0, 0.3, 1]] * (dimension - 1)], shapes)))
    ).mesh
    afresh = mesh_of(mesh.points, {shape.name: nodes for shape, _, nodes in by_shape(mesh.cells, dimension)})
    centre = [0.5] * dimension
    assert len(np.unique(mesh.points.round(9), axis=0)) == len(mesh.points)
    for each in (mesh, afresh):
        assert moments(each.points, each.facets[each.outer], dimension - 1) == pytest.approx(
            [2 * dimension, *centre]
        )
    assert moments(mesh.points, mesh.cells, dimension) == pytest.approx([1, *centre])
    assert moments(mesh.points, mesh.cells[mesh.regions["right"]], dimension) == pytest.approx(
        [0.5, 0.75, *centre[1:]]
    )


@pytest.mark.serial
@ALL_SHAPES
def test_points_are_found_on_a_strongly_graded_mesh_and_in_distorted_cells(shapes):
    rng, dimension = np.random.default_rng(0), dimension_of(shapes)
    graded = box_mesh([np.append(0, np.geomspace(1e-4, 1, 5))] * dimension, shapes)
    for mesh in [graded] + [mesh_of(*distorted(shapes))] * (len(shapes) == 1):
        places = np.vstack(
            [10 ** rng.uniform(-5, 0, (100, dimension)), rng.random((100, dimension)), mesh.points[::3]]
        )
        locator = Locator(mesh.points, mesh.cells)
        cells, _, hats = locator.locate(places)
        assert np.allclose(
            np.einsum("pc,pcx->px", hats, mesh.points[mesh.cells[cells]]), places, rtol=1e-8, atol=1e-10
        )
        assert (locator.locate(np.array([[1.2] * dimension, [50.0] * dimension]))[1] < -0.05).all()


@pytest.mark.serial
@ALL_SHAPES
@pytest.mark.parametrize("width", [1e-6, 0.02, 0.08])
def test_half_a_gaussian_has_its_centroid_however_narrow(shapes, width):
    dimension = dimension_of(shapes)
    mesh = box_mesh([np.linspace(0, 1, 7)] * dimension, shapes)
    center = np.array([0.0, 0.52, 0.49][:dimension])
    shares = Locator(mesh.points, mesh.cells).gaussian_columns(center[None], width)
    centroid = shares.T @ mesh.points / shares.sum()
    assert (centroid[0] - center) / width == pytest.approx([np.sqrt(2 / np.pi), 0, 0][:dimension], abs=2e-3)
