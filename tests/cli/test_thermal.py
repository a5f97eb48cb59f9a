"""A laser on a part: the cases on which the first release misled, and names on their way through the commands."""

import copy
import csv
import json
import pickle
import warnings
from pathlib import Path

import numpy as np
import pytest
from mesh_cases import COARSE_DISC
from scipy.integrate import trapezoid
from thermal_cases import plate

import ltp_hpc as ltp

pytestmark = pytest.mark.serial
MESHES = Path(__file__).parents[2] / "meshes"
STEP = ["--input", "step:50", "--until", 4, "--step", 0.004]
PLATE = [MESHES / "laser_plate.toml", "--set", "grid=[19, 9]", "--samples", 9]


@pytest.fixture
def part(faults):
    return faults.parent / "part"


def table(path):
    names, *rows = csv.reader(Path(path).read_text(encoding="utf-8-sig").splitlines())
    return dict(zip(names, np.array(rows, float).T, strict=True))


def test_the_peak_is_within_two_per_cent_of_another_codes(run, part):
    run("reduce", part / "part.toml", "--with-field", "--tolerance", 1e-2, "--output", "part.npz")
    assert "cells under 'laser'" in run.err
    run("simulate", "part.npz", *STEP, "--peak", "--output", "peak.csv")
    ours, truth = table("peak.csv"), table(part / "step50.csv")
    np.testing.assert_allclose(ours["peak"], truth["peak"], rtol=0.02)
    np.testing.assert_allclose(ours["pyrometer"], truth["pyrometer"], atol=0.01 * truth["pyrometer"].max())


def test_the_released_field_says_that_it_is_wrong(run, part):
    import meshio

    run("reduce", part / "part.toml", "--order", 8, "--field", "f.vtu", *STEP)
    field = meshio.read("f.vtu")
    true = field.point_data["full"]
    assert "FIELD IS WRONG" in run.err and true.max() == pytest.approx(136.9, rel=0.01)
    np.testing.assert_allclose(field.points[true.argmax(), :2], [0.008, 0.007], atol=5e-4)


def test_a_default_material_is_named(run, part):
    run("simulate", part / "nocopper.toml", "--until", 0.01, "--step", 0.01)
    assert "copper" in run.err


def test_a_comparison_has_one_period_for_both(run):
    words = ["heat2d", "--grid", 8, "--samples", 5]
    run("reduce", *words, "--method", "irka", "--output", "lift.npz")
    report = run("simulate", *words, "--period", 2, "--compare", "lift.npz")
    assert report["largest_difference"] < 5e-3 * report["largest_output"] and not run.err
    run("reduce", *words, "--period", 1, "--order", 2, "--output", "own.npz")
    run("simulate", "own.npz", "--period", 2)
    assert "holds for the period 1 only" in run.err


def test_columns_go_by_name(run):
    Path("named.csv").write_text("t,heater,Laser (W),speed\n0,0,100,2\n2,0,100,2\n")
    run("simulate", *PLATE, "--input", "named.csv", "--step", 0.01, "--output", "y.csv")
    Path("plain.csv").write_text("0,100,0\n2,100,0\n")
    run("simulate", *PLATE, "--input", "plain.csv", "--step", 0.01, "--period", 2, "--output", "z.csv")
    named, plain = table("y.csv"), table("z.csv")
    assert list(named) == ["t", "laser", "heater", "thermocouple", "pyrometer"]
    np.testing.assert_allclose(list(named.values()), list(plain.values()), atol=1e-9)


@pytest.mark.parametrize("suffix", [".mat", ".npz", ".petsc"])
def test_names_stay_text(run, suffix):
    names = ["=1+1", 'a,"b" $x^$ 温度']
    settings = [word for j, x in enumerate(names) for word in ("--set", f"sensors.{j}.name={json.dumps(x)}")]
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "Glyph")
        report = run(
            "reduce",
            *PLATE,
            *settings,
            "--order",
            2,
            "--method",
            "bt",
            "--output",
            f"m{suffix}",
            "--plot",
            "m.svg",
        )
        run("simulate", f"m{suffix}", "--output", "y.csv", "--plot", "y.svg")
    assert report["output_names"] == names and len(report["output_errors"]) == 2
    assert list(table("y.csv")) == ["t", "laser", "heater", "'=1+1", names[1]]
    assert "$x^$" in Path("y.svg").read_text() and "thermocouple" not in Path("m.svg").read_text()


def test_the_brake_disc_is_converged(run):
    """Against a half-space under a fast Gaussian flux, in which heat flows only downwards."""
    words = ["--input", "step:10000", "--until", 0.25, "--step", 0.0025, "--peak", "--output", "y.csv"]
    report = run("simulate", MESHES / "brake_disc.toml", *words)
    lag, share = np.linspace(0, 3, 3001) ** 2, 0.9545  # of the Gaussian, that lies on the ring
    passage = max(trapezoid(2 * np.exp(-((x - lag) ** 2) / 2), np.sqrt(lag)) for x in np.linspace(0, 2, 41))
    flux, speed = 1e4 / (2 * np.pi * 0.015**2 * share), 2 * np.pi * 0.11 / 0.5
    expected = flux * passage * np.sqrt(0.015 / speed / (np.pi * 50 * 3.3e6))
    assert report["hot_spot"]["value"] == pytest.approx(expected, rel=0.05) and not run.err
    assert table("y.csv")["embedded"].min() > -1e-3 * expected


def test_a_coarse_disc_is_warned_of(run):
    run(
        "simulate",
        MESHES / "brake_disc.toml",
        "--set",
        f"mesh={json.dumps(COARSE_DISC['mesh'])}",
        "--until",
        0.01,
    )
    assert "under 'pad'" in run.err and "deep in one pass" in run.err


def test_small_models_and_reports_are_plain_python_objects():
    result = ltp.reduce(plate("mesh", ambient=20.0), tolerance=1e-2, with_field=True)
    peak = ltp.simulate(result.model, peak=True).peak
    for twin in (pickle.loads(pickle.dumps(result)), copy.deepcopy(result)):
        np.testing.assert_array_equal(ltp.simulate(twin.model, peak=True).peak, peak)
    assert json.loads(json.dumps(result.report, allow_nan=False)) == result.report
    assert f"{result.report.relative_error:.3e}" in str(result) and "field error" in str(result)


def test_a_slow_mode_that_hides_the_first_passes_gets_a_warning(caplog):
    walls = {"default": "neumann", "ymin": {"type": "robin", "coefficient": 1e-5}}
    ltp.reduce(
        ltp.load("heat2d", grid=6, samples=7, period=0.1, settings={"walls": walls}),
        tolerance=0.02,
        with_field=True,
    )
    assert "the norms hide its first 4 periods" in caplog.text


@pytest.mark.parametrize("name", ["heat2d", "scanner2d"])
def test_a_range_of_other_periods_keeps_the_unit_of_speed(name):
    full = ltp.load(name, grid=5, samples=5, period=1.0)
    assert ltp.reduce(full, 3, periods=(0.1, 0.2)).model.period == 1.0


def test_a_speed_shortens_only_the_step_that_the_period_asks_for():
    full = ltp.load("heat2d", grid=4, samples=5, period=1.0)
    assert len(ltp.simulate(full, until=0.005, speed=200).times) == 201


def test_cells_that_are_too_coarse_only_at_speed(caplog):
    full = ltp.load("heat2d", grid=8, samples=5)
    assert not caplog.text
    ltp.simulate(full, until=0.01, step=0.005, speed=1e4)
    assert "heat gets less than a cell deep" in caplog.text
