"""What is said of a mesh that does not hang together, or lacks a material."""

import numpy as np
import pytest
from mesh_cases import PLANE, SOLID, box_mesh, dimension_of, system_on
from model_files import written
from trials.exports import box_cells, gmsh_mesh

import ltp_hpc as ltp

CASE = """mesh = "two.msh"\nconductivity = 1\nwalls.default = { coefficient = 2 }
sources.at = [0.4, 0.5]\nsensors = [{ at = [0.7, 0.5] }, { at = [1.3, 0.5], name = "far" }]"""


def load(comm, folder, caplog, start=1.0, rows=3, **settings):
    """Two squares side by side, each with its own nodes; and the warnings."""
    (left, first), (right, second) = (
        box_cells([np.linspace(x, x + 1, 3), np.linspace(0, 1, count)], "quad")
        for x, count in ((0, 3), (start, rows))
    )
    groups = {"left": first, "right": {"quad": second["quad"] + len(left)}}
    written(comm, folder / "two.msh", gmsh_mesh(np.vstack([left, right]), groups))
    caplog.clear()
    return ltp.load(written(comm, folder / "case.toml", CASE), settings=settings), comm.bcast(caplog.text)


@pytest.mark.parametrize(
    ("name", "settings", "norm", "warning"),
    [
        ("two_parts", {}, 0.1963949, "2 separate bodies"),
        ("elset_second", {}, 0.0719961, ""),
        *((name, {}, 0.0942176, "") for name in ("moved", "thermal", "two_node_blocks")),
        *((name, {}, 0.1960743, "") for name in ("partitioned", "parametric")),
        ("unmerged_across", {}, 0, "2 separate bodies and has coincident nodes at 7 places"),
        ("unmerged_across", {"merge": True}, 0.0942176, ""),
    ],
)
def test_the_meshes_that_the_first_release_misread(comm, faults, caplog, name, settings, norm, warning):
    system = ltp.load(faults.parent / "meshes" / f"{name}.toml", settings=settings | {"conductivity": 1})
    said = comm.bcast(caplog.text)
    assert warning in said if warning else not said
    assert ltp.h2_norm(system) == pytest.approx(norm, abs=1e-7)


def test_a_forgotten_material_is_named(comm, faults, caplog):
    ltp.load(faults.parent / "part" / "nocopper.toml", samples=1)
    assert "'copper' have only the default material, k = 1 and c = 1" in comm.bcast(caplog.text)


def test_merging_joins_two_bodies(comm, folder, caplog):
    apart, said = load(comm, folder, caplog, 1 + 1e-7)
    assert "2 separate bodies and has coincident nodes at 3 places" in said and "`merge = true`" in said
    assert "no heat from 'source 0' can reach 'far', so" in said
    joined, said = load(comm, folder, caplog, 1 + 1e-7, merge=True)
    assert (apart.n, joined.n, said) == (18, 15, "")
    assert "2 separate bodies: no heat" in load(comm, folder, caplog, 1.01, merge=True)[1]
    assert load(comm, folder, caplog, 1.01, merge=0.012)[0].n == 15
    assert load(comm, folder, caplog, 1.01, merge=0.009, scale=0.8)[0].n == 15
    with pytest.raises(ltp.InputError, match="could collapse cells"):
        load(comm, folder, caplog, merge=0.3)


def test_faces_that_touch_without_matching_are_reported(comm, folder, caplog):
    for options in ({"rows": 4, "merge": True}, {"rows": 5, "merge": True}, {"start": 0.9}):
        assert "touch or overlap without sharing a face" in load(comm, folder, caplog, **options)[1]


def test_an_insulated_body_and_a_source_on_a_held_wall(comm, folder, caplog):
    said = load(comm, folder, caplog, 1.1, walls={"xmin": "dirichlet"})[1]
    assert "the body around (1.6, 0.5) has only insulated walls" in said
    said = load(comm, folder, caplog, merge=True, walls={"xmin": "dirichlet"}, sources={"at": [0, 0.3]})[1]
    assert "can reach 'sensor 0' and 'far'" in said


def test_an_empty_table_says_that_the_default_material_is_meant(comm, folder, caplog):
    materials = {"LEFT": {"conductivity": 5}}
    assert "'right' have only the default" in load(comm, folder, caplog, merge=True, materials=materials)[1]
    assert not load(comm, folder, caplog, merge=True, materials=materials | {"right": {}})[1]


@pytest.mark.parametrize("shapes", PLANE + SOLID, ids="+".join)
def test_a_sound_mesh_of_thin_cells_gets_no_warning(comm, caplog, shapes):
    axes = [[0, 1e-4, 0.5, 1], [0, 30, 31], [0, 0.01, 0.02]][: dimension_of(shapes)]
    at = {"at": [0] * len(axes)}
    system_on(box_mesh(axes, shapes), comm, capacity=2, walls={"xmax": "dirichlet"}, sources=at, sensors=at)
    assert not caplog.text
