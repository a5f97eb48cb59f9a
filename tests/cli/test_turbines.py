"""The commands of a turbine's owner."""

import csv
import json

import numpy as np
import pytest

import ltp_hpc as ltp
from ltp_hpc.cli.main import run_words


@pytest.fixture
def report_of(comm, folder):
    def report_of(*words):
        assert run_words([*map(str, words), "--report", str(folder / "report.json")], comm) == 0
        report = json.loads((folder / "report.json").read_text())
        comm.Barrier()
        return report

    return report_of


def test_modes_are_followed_through_a_crossing(report_of, folder):
    for step, stiffness in enumerate((1.0, 3.0, 9.0)):
        A = np.block([[np.zeros((2, 2)), np.eye(2)], [-np.diag([stiffness, 4.0]), -0.1 * np.eye(2)]])
        ltp.save(ltp.LTPSystem(A, np.ones(4), np.ones(4)), folder / f"{step}.npz")
    files = "--output", folder / "modes.csv", "--plot", folder / "campbell.png"
    report = report_of("modes", *(folder / f"{step}.npz" for step in range(3)), *files)
    assert report["modes"][0]["damping_ratio"] == pytest.approx(0.05) and (folder / "campbell.png").exists()
    rows = csv.DictReader((folder / "modes.csv").read_text().splitlines())
    first = [2 * np.pi * float(row["frequency_hz"]) for row in rows if row["mode"] == "1"]
    assert first == pytest.approx([1, 3**0.5, 3])


def test_a_name_with_a_comma_picks_a_channel_of_both_models(report_of, folder):
    for name, gain in (("first", 3.0), ("second", 1.0)):
        system = ltp.LTPSystem(-2 * np.eye(1), [[gain]], [[1.0], [5.0]], output_names=["a, (m)", "b, (m)"])
        ltp.save(system, folder / f"{name}.npz")
    words = folder / "first.npz", "--minus", folder / "second.npz", "--outputs", "b, (m)"
    assert report_of("norm", *words, "--kind", "hinf")["hinf_norm"] == pytest.approx(5.0)


def test_a_weak_channel_is_not_lost_beside_a_strong_one():
    A, gains = np.diag([-1.0, -2.0]), np.array([1e9, 1e-6])
    found = ltp.response(ltp.LTPSystem(A, np.ones(2), np.diag(gains)), [0.1, 1, 10], 0)
    np.testing.assert_allclose(found.values[:, 0, :, 0], gains / (1j * found.frequencies[:, None] + [1, 2]))
    assert not found.below_noise.any()
