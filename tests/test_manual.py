"""The manual's own code and commands, as a reader would copy them."""

import csv
import json
import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from ltp_hpc.cli.arguments import parse, split_petsc_options
from ltp_hpc.cli.main import main

pytestmark = pytest.mark.serial
ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def commands(page):
    lines = "".join(blocks(page, "sh")).replace("\\\n", " ").splitlines()
    found = (
        re.match(r"(?:mpiexec -n \d+ |srun --mpi=pmix )?(?:\.venv/bin/)?ltp-hpc ([a-z].*)", line)
        for line in lines
    )
    return [shlex.split(match[1], comments=True) for match in found if match]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_command_parses_and_every_link_leads_somewhere(page):
    for words in commands(page):
        assert parse(split_petsc_options(words)[0]).command == words[0]
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings]


def test_the_tutorial(folder, monkeypatch):
    monkeypatch.chdir(folder)
    page, reports = ROOT / "docs" / "tutorial.md", {}
    exec(blocks(page, "python")[0], {})
    for words in commands(page):
        assert main([*words, "--report", "report.json"]) == 0
        reports[words[0]] = json.loads(Path("report.json").read_text())
    np.testing.assert_allclose(
        np.array(reports["spectrum"]["exponents"])[:, 0], -(np.pi**2) * np.array([1, 4, 9]), rtol=1e-5
    )
    example = [sys.executable, ROOT / "docs" / "examples" / "with_solve_ivp.py", "small.mat"]
    assert np.loadtxt(subprocess.run(example, capture_output=True, check=True).stdout.splitlines()).shape == (
        11,
        3,
    )
    assert reports["reduce"]["relative_error"] <= 1e-3
    assert reports["norm"]["h2_norm"] == pytest.approx(reports["reduce"]["h2_error"], rel=3e-3)
    assert reports["simulate"]["largest_difference"] < 1e-3 * reports["simulate"]["largest_output"]


def follow(page, folder, environment):
    """Run a page's shell blocks in the folder."""
    path = f"{Path(sys.executable).parent}{os.pathsep}{environment['PATH']}"
    script, settings = "".join(blocks(ROOT / "docs" / page, "sh")), environment | {"PATH": path}
    done = subprocess.run(["sh", "-ec", script], cwd=folder, env=settings, capture_output=True, text=True)
    assert done.returncode == 0 and "warning" not in done.stderr, done.stderr
    return done.stdout


@pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler")
def test_from_a_mesh_to_the_hot_spot(folder, launch_environment):
    for file in (ROOT / "meshes").glob("brake_disc.*"):
        shutil.copy(file, folder)
    follow("heat.md", folder, launch_environment)
    ours, fmu = (
        np.genfromtxt(folder / f"{x}.csv", delimiter=",", names=True) for x in ("temperatures", "fmu")
    )
    rise = ours["peak"].max() - 20
    assert ours["face"].max() - 20 == pytest.approx(rise, rel=0.05) and (folder / "hot.png").exists()
    np.testing.assert_allclose(np.interp(ours["t"], fmu["time"], fmu["face"]), ours["face"], atol=0.05 * rise)


def test_from_m_and_k_to_a_bridge(folder, launch_environment):
    printed = follow("structures.md", folder, launch_environment)
    assert "+28.31" in printed and float(re.search(r"difference .*relative: (\S+)\)", printed)[1]) < 2e-3
    static = 1e5 * 30**3 / (48 * 1e11)
    assert 1 < np.genfromtxt(folder / "fast.csv", delimiter=",", names=True)["midspan"].max() / static < 1.3


def test_from_lin_files_to_a_reduced_turbine(folder, launch_environment):
    shutil.copy(ROOT / "docs" / "examples" / "write_lin.py", folder)
    printed = follow("turbines.md", folder, launch_environment)
    assert float(re.search(r"difference .*relative: (\S+)\)", printed)[1]) < 0.1
    modes = list(csv.DictReader((folder / "modes.csv").read_text().splitlines()))
    assert modes[0]["states"] == "yaw" and abs(float(modes[0]["real"])) < 1e-8
    flap = np.sqrt(16 + 1.5 * (0.4 * np.pi) ** 2) / (2 * np.pi)
    assert [float(mode["frequency_hz"]) for mode in modes[-3:]] == pytest.approx([flap] * 3, rel=0.02)


def test_the_python_example(folder, monkeypatch, capsys):
    monkeypatch.chdir(folder)
    exec(blocks(ROOT / "docs" / "python.md", "python")[0], {})
    reported, measured = map(float, capsys.readouterr().out.split())
    assert reported == pytest.approx(measured, rel=1e-3) and (folder / "reduced.mat").exists()
