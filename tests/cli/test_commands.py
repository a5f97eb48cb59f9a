"""The commands, run inside the test's own ranks."""

import json
import sys
from pathlib import Path

import numpy as np
import pytest
import small_systems
from mpi4py import MPI

import ltp_hpc as ltp
from ltp_hpc.cli.arguments import parse, split_petsc_options

HEAT = ["heat2d", "--grid", "8", "--samples", "5"]
serial = pytest.mark.serial


def test_reduce_writes_a_model_whose_distance_is_the_reported_error(run, comm):
    report = run(
        "reduce", *HEAT, "--order", 3, "--method", "irka", "--solver", "iterative", "--output", "small.mat"
    )
    assert (report["n"], report["ranks"], report["order"], report["harmonics"]) == (64, comm.size, 3, 2)
    assert report["solver"]["ksp"] == "cg" and f"{report['relative_error']:.3e}" in run.out and not run.err
    assert run("norm", *HEAT, "--minus", "small.mat")["h2_norm"] == pytest.approx(
        report["h2_error"], rel=1e-3
    )


@serial
def test_a_version_1_report_has_no_key_that_is_gone_or_changed(run):
    stored = json.loads((Path(__file__).parents[1] / "formats" / "report-v1.json").read_text())
    report = run("reduce", *HEAT, "--order", 3, "--method", "irka")
    assert {key: type(report[key]) for key in stored} == {key: type(value) for key, value in stored.items()}
    assert report["h2_error"] == pytest.approx(stored["h2_error"], rel=1e-6)


def test_export_and_spectrum(run):
    run("export", *HEAT, "--set", "diffusivity=2", "--output", "full.npz")
    report = run("spectrum", "full.npz", "--count", 3)
    modes = -8 * 81 * np.sin(np.pi / 18 * np.array([1, 2])) ** 2
    np.testing.assert_allclose(
        report["exponents"], [[2 * modes[0], 0], [modes.sum(), 0], [modes.sum(), 0]], atol=1e-9
    )
    assert report["stable"] is True


def test_bases_and_field(run, comm):
    run(
        "reduce",
        *HEAT,
        "--order",
        3,
        "--bases",
        "bases",
        "--field",
        "field.vtu",
        "--output",
        "r.npz",
        "--until",
        5,
    )
    V, W = np.load("bases/V.npy"), np.load("bases/W.npy")
    np.testing.assert_allclose(W.T @ V, np.eye(3), atol=1e-10)
    if comm.rank == 0:
        import meshio

        field = meshio.read("field.vtu").point_data["reconstructed"].reshape(10, 10)
        alone = ltp.models.heat2d(grid=8, samples=5, comm=MPI.COMM_SELF)
        exact = ltp.simulate(alone, until=5.0).final_state
        assert field.sum() == pytest.approx(exact.sum(), rel=0.3)


@serial
def test_simulate_takes_a_table_and_compares(run):
    np.savez("lag.npz", A=[[-1.0]], B=[[1.0]], C=[[1.0]])
    np.savez("double.npz", A=[[-1.0]], B=[[2.0]], C=[[1.0]])
    Path("ramp.csv").write_text("u;Time\n0;0\n2,0;2,0\n")
    words = ["--input", "ramp.csv", "--step", 0.002, "--compare", "double.npz", "--output", "y.csv"]
    report = run("simulate", "lag.npz", *words)
    table = np.genfromtxt("y.csv", delimiter=",", names=True)
    np.testing.assert_allclose(table["y1"], table["t"] - 1 + np.exp(-table["t"]), atol=1e-6)
    np.testing.assert_allclose(table["y1_difference"], -table["y1"], atol=1e-12)
    assert report["largest_difference"] == pytest.approx(1 + np.exp(-2), rel=1e-5)


@serial
def test_floquet_with_a_doubled_period_still_compares(run):
    ltp.save(small_systems.zhou_hagiwara(0.0, np.pi / 2), "full.npz")
    report = run("floquet", "full.npz", "--output", "form.npz")
    assert report["period_doubled"] and report["residual"] < 1e-8 and "doubl" in run.err
    assert run("norm", "full.npz", "--minus", "form.npz")["h2_norm"] < 1e-9
    assert (
        run("response", "full.npz", "--frequencies", "0.1:10:4", "--compare", "form.npz")[
            "largest_difference"
        ]
        < 1e-9
    )
    assert (
        run("simulate", "full.npz", "--step", 1e-3, "--until", 3, "--compare", "form.npz")[
            "largest_difference"
        ]
        < 1e-5
    )


def test_ltv_bt_gives_a_model_for_simulation_only(run):
    model = ["heat1d", "--grid", 20, "--samples", 5]
    assert (
        run("reduce", *model, "--method", "ltv-bt", "--until", 4, "--step", 1, "--output", "r.npz")[
            "h2_error"
        ]
        is None
    )
    report = run("simulate", *model, "--compare", "r.npz")
    assert report["largest_difference"] < 1e-2 * report["largest_output"]
    assert "simulation only" in run("norm", "r.npz", status=2)


@serial
def test_sweep_tabulates_each_method_and_order(run):
    report = run("sweep", *HEAT, "--orders", "2:6:2", "--methods", "irka,bt", "--output", "table.csv")
    table = np.genfromtxt("table.csv", delimiter=",", names=True, dtype=None, encoding="utf-8")
    assert table["order"].tolist() == [2, 4, 6] * 2 and (table["h2_error"][:3] <= table["h2_error"][3:]).all()
    assert table["h2_error"].tolist() == [row["h2_error"] for row in report["results"]]


@serial
@pytest.mark.parametrize(
    "words",
    [
        ["reduce", "--order", 2, "--method", "bt"],
        ["spectrum"],
        ["simulate"],
        ["response"],
        ["sweep", "--orders", 2, "--methods", "bt"],
    ],
    ids=lambda words: words[0],
)
def test_a_plot_shows_the_models_name_as_it_is(run, words):
    name = r"_a $\bad{$.npz"
    ltp.save(ltp.models.heat1d(grid=6, samples=3), name)
    run(words[0], name, *words[1:], "--plot", "plot.svg")
    assert name in Path("plot.svg").read_text()


@serial
def test_the_wind_turbine_reduces_from_its_case(run, data):
    case = Path(__file__).parents[2] / "meshes" / "cart3.toml"
    report = run("reduce", case, "--order", 8, "--method", "bt")
    assert report["h2_norm"] == pytest.approx(4677.83545, rel=1e-8) and report["stable"]


def test_a_discrete_time_model_is_refused_as_unstable(run, data):
    assert "eigenvalue +0.9059" in run("reduce", data / "unsupported/heat-disc.mat", status=3)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["reduce", "heat2", "--order", 2], "heat2d"),
        (["reduce", *HEAT, "--ordr", 2], "did you mean '--order'"),
        (["reduce", *HEAT, "--order", "two"], "invalid int"),
        (["reduce", "heat3d", "--grid", 9999, "--output", "nowhere/r.mat"], "folder does not exist"),
        (["reduce", "heat3d", "--grid", 9999], "GB"),
        (["reduce", *HEAT, "--output", "r.txt"], ".npz"),
        (["reduce", *HEAT, "--plot", "report.json"], ".png"),
        (["simulate", *HEAT, "--output", "report.json"], "already an input or an output"),
        (["norm", *HEAT, "--set", "velocity=[1,"], "not a TOML value"),
        (["sweep", *HEAT, "--orders", "4:2"], "must name from 1"),
        (["floquet", "stirred2d", "--grid", 40], "at most 600 states"),
    ],
)
def test_a_refusal_is_one_line_and_leaves_earlier_outputs_alone(run, comm, words, message):
    if comm.rank == 0:
        Path("report.json").write_text("earlier")
    text = run(*words, status=2)
    assert message in text and text.count("\n") == 1 and Path("report.json").read_text() == "earlier"


@serial
def test_doctor_finds_a_working_installation_and_names_a_missing_library(run, monkeypatch):
    assert run("doctor")["problems"] == [] and "everything works" in run.out
    monkeypatch.setitem(sys.modules, "h5py", None)
    run("doctor", status=3)
    assert "pip install h5py" in run.out


@serial
def test_options_with_one_dash_go_to_petsc():
    line = "reduce -log_view heat2d --period -1 -ltp_iterative_ksp_rtol -1e-3 -ksp_view --order 2"
    ours, theirs = split_petsc_options(line.split())
    assert theirs == ["-log_view", "-ltp_iterative_ksp_rtol", "-1e-3", "-ksp_view"]
    assert (parse(ours).model, parse(ours).period, parse(ours).order) == ("heat2d", -1, 2)


@serial
def test_options_reach_whichever_model_they_are_for(run):
    run("export", *HEAT, "--period", 3, "--output", "full.npz")
    assert run("norm", "full.npz", "--minus", *HEAT, "--period", 3)["h2_norm"] < 1e-12
    np.savez("still.npz", A=[[-1.0]], B=[[1.0]], C=[[1.0]])
    np.savez("moving.npz", A=[[-1.0]], B=[[1.0]], B_cos1=[[2.0]], C=[[1.0]])
    assert run("norm", "moving.npz", "--period", 3, "--minus", "moving.npz")["h2_norm"] < 1e-12
    run("export", "moving.npz", "--period", 2 * np.pi, "--output", "timed.npz")
    report = run("response", "still.npz", "--compare", "timed.npz", "--frequencies", 0)
    assert report["largest_difference"] == pytest.approx(np.sqrt(0.5))


@serial
def test_an_undamped_system_is_not_stable(run):
    np.savez(
        "mathieu.npz", A=[[0, 1], [-2.0, 0]], A_cos1=[[0, 0], [0.1, 0]], B=[[0], [1]], C=[[1, 0]], period=1.0
    )
    assert not run("floquet", "mathieu.npz")["stable"] and not run("spectrum", "mathieu.npz")["stable"]
