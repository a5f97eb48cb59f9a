import runpy
from pathlib import Path

import meshio
import numpy as np
import pytest
from mesh_cases import groups_of, moments
from trials.exports import box_cells

from ltp_hpc.errors import InputError
from ltp_hpc.models.meshes.reading import read_mesh

pytestmark = pytest.mark.serial
ROOT = Path(__file__).resolve().parents[3]
POINTS = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [5, 5, 7.0]])
TRIANGLES = [("triangle", np.array([[0, 1, 2], [0, 2, 3]]))]


@pytest.mark.parametrize("suffix", [".vtu", ".vtk", ".mesh", ".xdmf"])
def test_other_formats_give_numbered_groups_and_lose_unused_nodes(suffix, folder):
    path = folder / f"square{suffix}"
    meshio.write(path, meshio.Mesh(POINTS[:, [0, 2, 1]], TRIANGLES, cell_data={"part": [np.array([4, 6])]}))
    mesh = read_mesh(path)
    assert groups_of(mesh)[0] == {"4": [0.5, 0.666667, 0.333333], "6": [0.5, 0.333333, 0.666667]}
    assert mesh.points.shape == (4, 2)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(InputError, match="square"):
        read_mesh(path)


@pytest.mark.parametrize("suffix", [".msh", ".mdpa", ".dat", ".ply", ".off", ".node"])
def test_no_reader_waits_for_the_rest_of_a_truncated_file(suffix, folder):
    path = folder / f"cut{suffix}"
    cells = [("tetra", [[0, 1, 2, 4]])] if suffix == ".node" else [("triangle", TRIANGLES[0][1].astype("i4"))]
    meshio.write(path, meshio.Mesh(POINTS, cells))
    assert len(read_mesh(path).points) == 4
    content = path.read_bytes()
    for length in range(0, len(content) * 3 // 4, 9):
        path.write_bytes(content[:length])
        with pytest.raises(InputError, match="cut"):
            read_mesh(path)


def test_a_deck_that_meshio_writes_keeps_its_sets(folder):
    sets = {"cell_sets": {"lower": [np.array([0])]}, "point_sets": {"top": np.array([2, 3])}}
    meshio.write(folder / "square.inp", meshio.Mesh(POINTS, TRIANGLES, **sets))
    assert groups_of(read_mesh(folder / "square.inp")) == (
        {"lower": [0.5, 0.666667, 0.333333]},
        {"top": [1, 0.5, 1]},
    )


@pytest.mark.parametrize("suffix", [".vtu", ".vtk", ".med"])
def test_mixed_shapes_in_other_formats(suffix, folder):
    points, cells = box_cells([[0, 1], [0, 2], [0, 1, 2, 3, 4]], "wedge", "tetra", "hexahedron", "pyramid")
    meshio.write(folder / f"bar{suffix}", meshio.Mesh(points, cells))
    mesh = read_mesh(folder / f"bar{suffix}")
    assert moments(mesh.points, mesh.cells, 3) == pytest.approx([8, 0.5, 1, 2])
    assert moments(mesh.points, mesh.facets, 2) == pytest.approx([28, 0.5, 1, 2])


def test_a_format_or_a_shape_that_is_not_read_is_named(folder):
    (folder / "part.cdb").write_text("/COM,ANSYS RELEASE\n")
    meshio.write(folder / "part.vtu", meshio.Mesh(POINTS, [("polygon", [range(5)])]))
    for name, message in (("part.cdb", "ANSYS archive: export"), ("part.vtu", "has polygon cells")):
        with pytest.raises(InputError, match=message):
            read_mesh(folder / name)


def test_quadratic_cells_give_their_corners(folder, caplog):
    points = np.vstack([POINTS[:3], (POINTS[:3] + POINTS[[1, 2, 0]]) / 2])
    meshio.write(folder / "curved.vtu", meshio.Mesh(points, [("triangle6", [range(6)])]))
    assert len(read_mesh(folder / "curved.vtu").points) == 3 and "only the corners" in caplog.text


def test_the_generator_makes_the_shipped_brake_disc(folder):
    made = runpy.run_path(str(ROOT / "scripts" / "make_brake_disc.py"))["brake_disc"](96, 8, 10)
    meshio.write(folder / "binary.msh", made, file_format="gmsh22", binary=True)
    shipped, fresh = read_mesh(ROOT / "meshes" / "brake_disc.msh"), read_mesh(folder / "binary.msh")
    assert np.allclose(shipped.points, fresh.points) and len(shipped.cells) == len(fresh.cells)
    areas = {name: values[0] for name, values in groups_of(fresh)[1].items()}
    ring, band = np.pi * (0.14**2 - 0.08**2), 2 * np.pi * 0.012
    assert areas == pytest.approx(
        {"face": ring, "back": ring, "hub": 0.08 * band, "rim": 0.14 * band}, rel=4e-3
    )
    assert sum(map(len, fresh.surfaces.values())) == fresh.outer.sum()
