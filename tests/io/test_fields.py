import errno
from pathlib import Path
from urllib.parse import unquote

import meshio
import numpy as np
import pytest
from mesh_cases import PLANE, box_mesh, system_on

from ltp_hpc import models
from ltp_hpc.errors import InputError
from ltp_hpc.io import fields
from ltp_hpc.io.fields import write_fields
from ltp_hpc.io.models.cases import load_case
from ltp_hpc.plots.geometry import draw_geometry
from ltp_hpc.systems.system import LTPSystem

MESHES = Path(__file__).resolve().parents[2] / "meshes"
NAME = 'mode <1> & "é"'


@pytest.mark.parametrize("suffix", [".vtk", ".vtu"])
@pytest.mark.parametrize(("name", "grid"), [("heat1d", [1]), ("heat2d", [3, 5]), ("heat3d", [2, 3, 4])])
def test_a_grid_field_lands_on_its_nodes(name, grid, suffix, folder, monkeypatch):
    monkeypatch.setattr(fields, "_SLAB", 12)
    system = models.builtin(name, grid=grid, settings={"walls.xmax": "neumann"})
    nodes = np.meshgrid(*(axis.nodes for axis in system.data.grid.axes), indexing="ij")
    values = (1 + sum(10**j * x for j, x in enumerate(nodes))).ravel()[system.data.layout.rows]
    write_fields(folder / f"field{suffix}", system, {NAME: values, "twice": 2 * values[:, None]})
    file = meshio.read(folder / f"field{suffix}")
    points, data = (
        file.points[:, : len(grid)],
        {unquote(key): x.ravel() for key, x in file.point_data.items()},
    )
    free = (points > 1e-9).all(axis=1) & (points[:, 1:] < 1 - 1e-9).all(axis=1)
    assert np.allclose(data[NAME], free * (1 + file.points @ [1, 10, 100]))
    assert np.array_equal(data["twice"], 2 * data[NAME])
    extents = np.ptp(points[file.cells[0].data], axis=1)
    assert np.allclose(extents, 1 / (np.array(grid) + 1)) and extents.prod(axis=1).sum() == pytest.approx(1)


@pytest.mark.parametrize("suffix", [".vtk", ".vtu"])
def test_a_mesh_field_lands_on_its_nodes(suffix, folder):
    place = [0.1, 0.02, 0.005]
    settings = {"walls.hub": "dirichlet", "sensors": {"at": place}}
    system = load_case(MESHES / "brake_disc.toml", samples=1, settings=settings)
    write_fields(
        folder / f"field{suffix}", system, {NAME: system.C(0), "one": np.ones(system.data.layout.local)}
    )
    file = meshio.read(folder / f"field{suffix}")
    data = {unquote(key): x.ravel() for key, x in file.point_data.items()}
    assert data[NAME] @ file.points == pytest.approx(place)
    assert np.array_equal(data["one"], np.hypot(*file.points[:, :2].T) > 0.081)


@pytest.mark.parametrize("shapes", [PLANE[-1], ("wedge", "tetra", "hexahedron", "pyramid")], ids="+".join)
def test_a_mesh_of_mixed_shapes_is_written_right_side_out(comm, folder, shapes):
    mesh = box_mesh([[1, 0], [0, 2], range(5)][-2 if shapes in PLANE else 0 :], shapes)
    at = {"at": [0.25] * mesh.dimension}
    system = system_on(mesh, comm, sources=at, sensors=at)
    write_fields(folder / "field.vtu", system, {"sensor": system.C(0)})
    file = meshio.read(folder / "field.vtu")
    assert file.point_data["sensor"] @ file.points[:, : mesh.dimension] == pytest.approx(at["at"])
    assert sorted(block.type for block in file.cells) == sorted(shapes)
    for block in file.cells:
        edges = {"quad": [1, 3], "triangle": [1, 2], "hexahedron": [1, 3, 4], "pyramid": [1, 3, 4]}
        corners = file.points[block.data, : mesh.dimension]
        assert (np.linalg.det(corners[:, edges.get(block.type, [1, 2, 3])] - corners[:, :1]) > 0).all()


def test_a_failed_write_ends_on_every_rank_and_keeps_the_earlier_file(folder, monkeypatch):
    system = models.heat2d(4)
    values = {"a": np.ones(system.data.layout.local), "b": np.ones(system.data.layout.local)}
    write_fields(folder / "field.vtk", system, values)
    earlier = (folder / "field.vtk").read_bytes()

    def full_disk(axes, slabs):
        yield next(slabs["a"]).tobytes()
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setitem(fields._STREAMS, ".vtk", full_disk)
    for path, given, message in (
        ("field.vtk", values, "the disk is full"),
        ("nowhere/field.vtu", values, "folder does not exist"),
        ("field.png", values, "end the name in .vtu or .vtk"),
        ("field.vtk", {"a": np.ones(99)}, "must be a real vector"),
    ):
        with pytest.raises(InputError, match=message):
            write_fields(folder / path, system, given)
    with pytest.raises(InputError, match="not only matrices"):
        write_fields(folder / "field.vtk", LTPSystem(-np.eye(1), np.eye(1), np.eye(1)), values)
    assert [path.read_bytes() for path in folder.iterdir()] == [earlier]


@pytest.mark.serial
@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("name", ["rod", "laser_plate", "block", "brake_disc"])
def test_the_plot_shows_each_path_and_names_stay_text(name):
    from matplotlib.figure import Figure

    system = load_case(MESHES / f"{name}.toml", samples=1, settings={"sources.0.name": r"$\nonsense$"})
    figure = Figure(layout="constrained")
    draw_geometry(figure, system.geometry)
    figure.draw_without_rendering()
    axes = figure.axes[0]
    assert len(axes.lines) >= 2 * (system.inputs + system.outputs)
    assert figure.axes[1].get_legend().texts[0].get_text() == r"\$\nonsense\$"
