import tomllib
from pathlib import Path

import numpy as np
import pytest
from heat_references import transfer, whole_matrices
from mesh_cases import COARSE_DISC

from ltp_hpc import models
from ltp_hpc.errors import InputError
from ltp_hpc.io.models.cases import load_case

MESHES = Path(__file__).resolve().parents[3] / "meshes"
EXAMPLES = [
    path for path in sorted(MESHES.glob("*.toml")) if "matrices" not in tomllib.loads(path.read_text())
]
SQUARE = """# température
domain = [[0, 1], [0, 1]]
grid = 5
period = 2
[[sources]]
circle = { center = [0.5, 0.5], radius = 0.3 }
[[sensors]]
at = [0.4, 0.5]
"""


@pytest.fixture
def write(folder, comm):
    def write(text, encoding="utf-8"):
        if comm.rank == 0:
            (folder / "case.toml").write_bytes(text.encode(encoding))
        return folder / "case.toml"

    return write


@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.stem)
def test_in_each_example_every_source_warms_every_sensor(path):
    system = load_case(path, samples=5)
    gains = transfer(system, 0.0)
    assert gains.shape == (system.outputs, system.inputs) and (gains > 0).all()


def test_a_file_of_version_1_reads_as_the_built_in_model():
    path = Path(__file__).resolve().parents[2] / "formats" / "case_v1.toml"
    ours, theirs = load_case(path, grid=6, samples=7), models.scanner2d(6, samples=7, velocity=[4, 2])
    for left, right in zip(ours.data.matrices(), theirs.data.matrices(), strict=True):
        assert np.allclose(left.toarray(), right.toarray(), rtol=1e-12)


def test_the_brake_disc_keeps_its_books():
    settings = {"walls.hub.coefficient": 80.0, "refine": 1} | COARSE_DISC
    system = load_case(MESHES / "brake_disc.toml", samples=3, settings=settings)
    A, B, _, E = whole_matrices(system)
    ring, rims = np.pi * (0.14**2 - 0.08**2), 2 * np.pi * (0.14 + 0.08) * 0.012
    assert E.sum() == pytest.approx(3.3e6 * ring * 0.012, rel=4e-3)  # the rims are 48-gons
    assert -A.sum() == pytest.approx(80 * (2 * ring + rims), rel=4e-3)
    assert B.sum() == pytest.approx(1)
    domain = system.field.domain.whole()
    if system.comm.rank == 0:
        heated = domain.points[domain.unknowns[B[:, 0] > 0]]
        assert np.allclose(heated[:, 2], 0.012)


def test_scale_changes_the_units_of_a_mesh():
    ports = {"sources": {"at": [0.22, 0, 0]}, "sensors": {"at": [0.22, 0, 0]}}
    E = whole_matrices(load_case(MESHES / "brake_disc.toml", settings={"scale": 2, **ports} | COARSE_DISC))[3]
    assert E.sum() == pytest.approx(8 * 3.3e6 * np.pi * (0.14**2 - 0.08**2) * 0.012, rel=4e-3)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_windows_file_reads_the_same(encoding, write):
    expected = transfer(load_case(write(SQUARE)), 1.0)
    assert transfer(load_case(write(SQUARE.replace("\n", "\r\n"), encoding)), 1.0) == expected


def test_arguments_override_the_file_and_a_still_case_needs_no_period(write):
    system = load_case(write(SQUARE), grid=3, samples=9, period=4.0, settings={"walls.xmin": "Neumann"})
    assert (system.n, system.harmonics, system.period) == (12, 4, 4.0)
    still = load_case(write(SQUARE.replace("period = 2", "")), settings={"sources": {"at": [0.5, 0.5]}})
    assert (still.harmonics, still.period) == (0, None)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("grid = 5", "grid =\xa05", r"not valid TOML.*line 3.*xa05"),
        ("grid = 5", "grid = 5\nformat_version = 2", "format_version is 2"),
        ("domain", "domian", "did you mean 'domain'"),
        ("[[sources]]", "[[source]]", "did you mean 'sources'"),
        ("radius", "raduis", r"'sources.0.circle.raduis': did you mean 'radius'"),
        ("grid = 5", "", "grid is missing"),
        ("grid = 5", "grid = true", "grid must be a whole number"),
        ("grid = 5", "grid = [5, 0]", "at least 1"),
        ("grid = 5", "grid = [5, 5, 5]", "a list of 2"),
        ("grid = 5", 'grid = 5\nmesh = "a.msh"', "exactly one of domain, mesh, matrices"),
        ("[0, 1]]", "[1, 1]]", "low < high"),
        ("[0, 1]]", "[1]]", "lists of 2 finite numbers"),
        ("[0, 1]]", "[0, 1e300]]", "too large or too small"),
        ("period = 2", "", "period is missing"),
        ("period = 2", "period = 0", "period must be a positive number"),
        ("period = 2", 'period = "2"', "period must be a positive number"),
        ("period = 2", "period = 2\ndiffusivity = nan", "diffusivity must be a positive number"),
        ("period = 2", "period = 2\ndiffusivity = 1e308", "too large or too small"),
        ("period = 2", "period = 2\ndiffusivity = 1\nconductivity = 1", "not both"),
        ("period = 2", "period = 2\nvelocity.cos_1 = [1, 1]", "did you mean 'cos1'"),
        ("period = 2", 'period = 2\nwalls.zmin = "neumann"', "unknown key 'walls.zmin'"),
        ("period = 2", 'period = 2\nwalls.xmin = "neuman"', "did you mean 'neumann'"),
        ("period = 2", 'period = 2\nwalls.xmin = "robin"', "takes a coefficient"),
        ("period = 2", "period = 2\nwalls.xmin.coefficient = { mean = 1, sin1 = 2 }", "falls to -1"),
        ("0.3 }", "0.500001, phase = 0.1 }", r"sources.0 leaves the domain at"),
        ("0.3 }", "-0.3 }", "radius must be a positive number"),
        ("0.3 }", "0.3, turns = 1.5 }", "turns must be a whole number"),
        ("0.3 }", "0.3 }\nat = [0, 0]", "but has at and circle"),
        ("0.3 }", "0.3 }\nwidth = 0", "width must be a positive number"),
        ("0.3 }", '0.3 }\nwidth = 0.01\nwall = "xmin"', "out of reach of its wall"),
        ("0.3 }", '0.3 }\nwidth = 0.01\nwall = "x_min"', "did you mean 'xmin'"),
        ("at = [0.4, 0.5]", "at = [0.4, 1.5]", r"sensors.0 is outside the domain at \(0.4, 1.5\)"),
        ("at = [0.4, 0.5]", "at = [0.4, inf]", "2 finite numbers"),
        ("at = [0.4, 0.5]", "waypoints = [[0, 0], [1, 1]]\ntimes = [0, 2]", "fractions of the period"),
        ("[[sensors]]\nat = [0.4, 0.5]", "", r"add a table headed \[\[sensors\]\]"),
    ],
)
def test_a_bad_grid_case_is_refused(old, new, message, write):
    with pytest.raises(InputError, match=f"case.toml.*{message}"):
        load_case(write(SQUARE.replace(old, new)))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"mesh": "brake_disk.msh"}, "does not exist: did you mean 'brake_disc.msh'"),
        ({"mesh": 3}, "mesh must be text"),
        ({"grid": 3}, "--set refine=1"),
        ({"refine": -1}, "at least 0"),
        ({"refine": 12}, "GB of memory"),
        ({"samples": 10**13}, "GB of memory"),
        ({"walls.rims": "dirichlet"}, "no group of faces in brake_disc.msh: did you mean 'rim'"),
        ({"materials.irn.capacity": 1}, "no group of cells in brake_disc.msh: did you mean 'iron'"),
        ({"materials.iron.density": 1}, "unknown key 'materials.iron.density'"),
        ({"sources.wall": "back", "sources.width": 1e-3}, "out of reach of its wall 'back'"),
        ({"sensors.0.at": [0.1, 0]}, "a list of 3 finite numbers"),
        ({"sensors.0.at": [0, 0, 0.006]}, "sensors.0 is outside the domain"),
        ({"samples": 2, "sensors.0": {"waypoints": [[0.1, 0, 0], [-0.1, 0, 0]]}}, "leaves the domain"),
    ],
)
def test_a_bad_mesh_case_is_refused(settings, message):
    with pytest.raises(InputError, match=message):
        load_case(MESHES / "brake_disc.toml", settings=settings)


def test_a_sensor_on_the_true_rim_moves_onto_the_polygon(comm, caplog):
    place = [0.14 * np.cos(0.06), 0.14 * np.sin(0.06), 0.006]
    system = load_case(
        MESHES / "brake_disc.toml", samples=1, settings={"sensors": {"at": place}} | COARSE_DISC
    )
    assert whole_matrices(system)[2].sum() == pytest.approx(1)
    assert ("is moved onto it" in caplog.text) == (comm.rank == 0)


@pytest.mark.parametrize(
    ("name", "nodes", "wall", "place"),
    [
        ("annulus", 60 - 15, "exter", [0.2, 0.2]),
        ("beams", 289 - 10, "fixed", [0.05, 0.1, 0.5]),
        ("plate", 7475 - 1171, "sides", [0.75, 0.08, 0.1]),
    ],
)
def test_public_meshes_load(name, nodes, wall, place, data, write):
    path = write(f"mesh = '{data}/meshes/{name}.msh'\nsources.at = {place}\nsensors.at = {place}")
    system = load_case(path, settings={f"walls.{wall}": "dirichlet"})
    assert system.n == nodes and transfer(system, 0.0) > 0


def test_a_public_surface_mesh_is_refused(data):
    with pytest.raises(InputError, match=r"heatsink\.msh is a surface mesh"):
        load_case(MESHES / "brake_disc.toml", settings={"mesh": str(data / "meshes" / "heatsink.msh")})
