import runpy
from pathlib import Path

import meshio
import numpy as np
import pytest

from ltp_hpc.errors import InputError
from ltp_hpc.models.meshes.mesh import measures
from ltp_hpc.models.meshes.reading import read_mesh

pytestmark = pytest.mark.serial
ROOT = Path(__file__).resolve().parents[3]
POINTS = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [5, 5, 7.0]])
TRIANGLES = [("triangle", np.array([[0, 1, 2], [0, 2, 3]]))]

# The unit square. "edge" names groups of two dimensions, and a triangle and an edge are in two groups each.
NAMES = '$PhysicalNames\n4\n1 1 "edge"\n1 2 "hot side"\n2 1 "all"\n2 2 "edge"\n$EndPhysicalNames\n'
GMSH_2 = f"""$MeshFormat\n2.2 0 8\n$EndMeshFormat\n{NAMES}$Nodes
4\n1 0 0 0\n2 1 0 0\n3 1 1 0\n7 0 1 0\n$EndNodes\n$Elements\n7
1 1 2 1 1 1 2\n2 1 2 2 1 1 2\n3 1 2 9 2 2 3\n4 1 2 0 3 3 7
5 2 2 1 1 1 2 3\n6 2 2 1 2 1 3 7\n7 2 2 2 2 1 3 7\n$EndElements\n"""
GMSH_4 = f"""$MeshFormat\n4.1 0 8\n$EndMeshFormat\n{NAMES}$Entities\n0 3 2 0
1 0 0 0 1 0 0 2 1 2 0\n2 1 0 0 1 1 0 1 9 0\n3 0 1 0 1 1 0 0 0
1 0 0 0 1 1 0 1 1 0\n2 0 0 0 1 1 0 2 1 2 0\n$EndEntities
$Nodes\n1 4 1 7\n2 1 0 4\n1\n2\n3\n7\n0 0 0\n1 0 0\n1 1 0\n0 1 0\n$EndNodes\n$Elements\n5 5 1 5
1 1 1 1\n1 1 2\n1 2 1 1\n2 2 3\n1 3 1 1\n3 3 7\n2 1 2 1\n4 1 2 3\n2 2 2 1\n5 1 3 7\n$EndElements\n"""


def centers(mesh, simplices, groups):
    return {
        name: mesh.points[simplices[group]].mean(axis=(0, 1)).round(2).tolist()
        for name, group in groups.items()
    }


@pytest.mark.parametrize("text", [GMSH_2, GMSH_4], ids=["2.2", "4.1"])
@pytest.mark.parametrize(
    ("encoding", "newline"), [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r\n")]
)
def test_gmsh_groups_may_overlap_share_a_name_or_have_none(text, encoding, newline, folder):
    (folder / "square.msh").write_text(text, encoding, newline=newline)
    mesh = read_mesh(folder / "square.msh")
    assert mesh.cells.shape == (2, 3) and mesh.outer.tolist() == [True] * 4
    assert centers(mesh, mesh.cells, mesh.regions) == {"all": [0.5, 0.5], "edge": [0.33, 0.67]}
    assert centers(mesh, mesh.facets, mesh.surfaces) == {
        "edge": [0.5, 0],
        "hot side": [0.5, 0],
        "9": [1, 0.5],
    }


@pytest.mark.parametrize("text", [GMSH_2, GMSH_4], ids=["2.2", "4.1"])
def test_a_gmsh_file_cut_anywhere_is_refused_in_silence(text, folder, capfd):
    for length in range(0, len(text) - 1, 7):
        (folder / "cut.msh").write_text(text[:length])
        with pytest.raises(InputError, match=r"cut\.msh"):
            read_mesh(folder / "cut.msh")
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("$Nodes\n4", "$Nodes\n4000000000000", "claims 4000000000000 nodes"),
        ("3 1 1 0", "3 nan 1 0", "NaN"),
        ("3 1 1 0", "3 2 0 0", "1 cells of no volume"),
        ("3 1 1 0", "3 1 1 1", "surface mesh"),
        ("1 1 1 2 3", "1 1 1 2 5", "nodes that it does not hold"),
        ("5 2 2 1 1 1 2 3", "5 3 2 1 1 1 2 3 7", "has quad cells"),
    ],
)
def test_a_bad_mesh_is_refused(old, new, message, folder):
    (folder / "bad.msh").write_text(GMSH_2.replace(old, new))
    with pytest.raises(InputError, match=message):
        read_mesh(folder / "bad.msh")


@pytest.mark.parametrize("suffix", [".vtu", ".vtk", ".mesh", ".xdmf"])
def test_other_formats_give_numbered_groups_and_lose_unused_nodes(suffix, folder):
    path = folder / f"square{suffix}"
    meshio.write(path, meshio.Mesh(POINTS[:, [0, 2, 1]], TRIANGLES, cell_data={"part": [np.array([4, 6])]}))
    mesh = read_mesh(path)
    assert centers(mesh, mesh.cells, mesh.regions) == {"4": [0.67, 0.33], "6": [0.33, 0.67]}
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


def test_abaqus_sets_are_groups(folder):
    sets = {"cell_sets": {"lower": [np.array([0])]}, "point_sets": {"top": np.array([2, 3])}}
    meshio.write(folder / "square.inp", meshio.Mesh(POINTS, TRIANGLES, **sets))
    mesh = read_mesh(folder / "square.inp")
    assert centers(mesh, mesh.cells, mesh.regions) == {"lower": [0.67, 0.33]}
    assert centers(mesh, mesh.facets, mesh.surfaces) == {"top": [0.5, 1]}


def test_quadratic_cells_give_their_corners(folder, caplog):
    points = np.vstack([POINTS[:3], (POINTS[:3] + POINTS[[1, 2, 0]]) / 2])
    meshio.write(folder / "curved.vtu", meshio.Mesh(points, [("triangle6", [range(6)])]))
    assert len(read_mesh(folder / "curved.vtu").points) == 3 and "only the corners" in caplog.text


def test_the_generator_makes_the_shipped_brake_disc(folder):
    made = runpy.run_path(str(ROOT / "scripts" / "make_brake_disc.py"))["brake_disc"](48, 4, 2)
    meshio.write(folder / "binary.msh", made, file_format="gmsh22", binary=True)
    shipped, fresh = read_mesh(ROOT / "meshes" / "brake_disc.msh"), read_mesh(folder / "binary.msh")
    assert np.allclose(shipped.points, fresh.points) and len(shipped.cells) == len(fresh.cells)
    areas = {
        name: measures(fresh.points[fresh.facets[group]]).sum() for name, group in fresh.surfaces.items()
    }
    ring, band = np.pi * (0.14**2 - 0.08**2), 2 * np.pi * 0.012
    assert areas == pytest.approx(
        {"face": ring, "back": ring, "hub": 0.08 * band, "rim": 0.14 * band}, rel=4e-3
    )
    assert sum(map(len, fresh.surfaces.values())) == fresh.outer.sum()
