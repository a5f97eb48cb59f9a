"""The files in docs/examples run as a user would run them, and give what the product or a closed form gives."""

import runpy
import shutil
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg as la
from petsc4py import PETSc

import ltp_hpc as ltp

EXAMPLES = Path(__file__).resolve().parents[1] / "docs" / "examples"
PERIOD = 3.0
# Runs a script where the named packages cannot be imported.
WITHOUT = """
import os, runpy, sys
sys.modules.update(dict.fromkeys(sys.argv[1].split()))
sys.argv = sys.argv[2:]
sys.path.insert(0, os.path.dirname(sys.argv[0]))
runpy.run_path(sys.argv[0], run_name="__main__")
"""


def random_system(periodic_A=False, feedthrough=False):
    random = np.random.default_rng(0).standard_normal

    def terms(*shape):
        return ltp.Fourier(random(shape), cos={1: random(shape)}, sin={1: random(shape), 2: random(shape)})

    A = 0.3 * random((6, 6)) - np.diag(np.arange(2.0, 8))
    if periodic_A:
        A = ltp.Fourier(A, sin=[0.3 * random((6, 6))])
    return ltp.LTPSystem(A, terms(6, 2), terms(3, 6), terms(3, 2) if feedthrough else None, period=PERIOD)


@pytest.fixture(scope="module")
def reduced():
    return ltp.reduce(random_system(), order=4, method="bt").model


@pytest.fixture(params=["reduced", "periodic A and D"])
def model(request, reduced):
    return reduced if request.param == "reduced" else random_system(periodic_A=True, feedthrough=True)


@pytest.fixture
def run(launch_environment, folder):
    def run(*command):
        done = subprocess.run(
            list(map(str, command)),
            env=launch_environment,
            cwd=folder,
            capture_output=True,
            text=True,
            timeout=120,
        )
        assert done.returncode == 0, done.stderr
        return done.stdout.splitlines()

    return run


@pytest.fixture
def run_on(run, folder):
    def run_on(model, script, without="", name="model.mat"):
        ltp.save(model, folder / name)
        return run(sys.executable, "-c", WITHOUT, f"ltp_hpc petsc4py {without}", EXAMPLES / script, name)

    return run_on


def assert_is_response(lines, model, signal):
    table = np.loadtxt(lines)
    expected = ltp.simulate(model, signal, until=PERIOD, step=PERIOD / 4000)
    np.testing.assert_allclose(table[:, 0], expected.times[::400], atol=1e-7)
    np.testing.assert_allclose(table[:, 1:], expected.outputs[::400], atol=2e-5 * abs(expected.outputs).max())


def figures(lines):
    return [float(line.split(":")[1]) for line in lines]


@pytest.mark.serial
def test_numpy_alone_gives_the_step_response(run_on, model):
    assert_is_response(run_on(model, "numpy_only.py", "scipy", "model.npz"), model, lambda t: np.ones(2))


@pytest.mark.serial
def test_solve_ivp_gives_the_response_to_a_sine(run_on, model):
    assert_is_response(run_on(model, "with_solve_ivp.py"), model, lambda t: np.full(2, np.sin(t)))


@pytest.mark.serial
@pytest.mark.skipif(not shutil.which("octave-cli"), reason="Octave is not installed")
def test_octave_gives_the_step_response(run, folder, model):
    ltp.save(model, folder / "model.mat")
    code = "[t, y] = step_response('model.mat'); dlmwrite(stdout, [t y], ' ')"
    lines = run("octave-cli", "--norc", "--no-history", "--path", EXAMPLES, "--eval", code)
    assert_is_response(lines, model, lambda t: np.ones(2))


@pytest.mark.serial
@pytest.mark.parametrize("library", ["control", "pymor"])
def test_the_lift_in_another_library(run_on, reduced, library):
    if not find_spec(library):
        pytest.skip(f"{library} is not installed")
    # The lift's norm depends on B and C only through the means of B Bᵀ and Cᵀ C.
    A, times = reduced.A(0), np.arange(32) * PERIOD / 32
    gramian = la.solve_continuous_lyapunov(
        A, -np.mean([reduced.B(t) @ reduced.B(t).T for t in times], axis=0)
    )
    norm = np.sqrt(np.mean([np.trace(reduced.C(t) @ gramian @ reduced.C(t).T) for t in times]))
    expected = [norm, la.eigvals(A).real.max()]
    assert figures(run_on(reduced, f"with_{library}.py")) == pytest.approx(expected, rel=1e-9)


def rod_norm(modes=2001):
    """Of the PDE behind petsc_matrices.py, by its sine series. Only odd modes reach the sensor."""
    k = np.arange(1, modes, 2) * np.pi
    steady = (4 / k**2) @ (1 / np.add.outer(k**2, k**2)) @ (4 / k**2)
    swing = (2 / np.pi) ** 2 / (2 * np.pi**2)
    return np.sqrt(steady + swing / 2)


@pytest.mark.serial
def test_petsc_matrices_under_mpiexec(run):
    if not shutil.which("mpiexec"):
        pytest.skip("mpiexec is not on the path")
    norm, error = figures(run("mpiexec", "-n", 2, sys.executable, EXAMPLES / "petsc_matrices.py"))
    assert norm == pytest.approx(rod_norm(), rel=1e-5)
    assert 0 < error < 2e-3


def test_petsc_matrices_stay_as_their_owner_left_them(comm):
    example = runpy.run_path(str(EXAMPLES / "petsc_matrices.py"))
    owned, twins = (example["assemble"](2000, PETSc.Comm(comm)) for _ in range(2))
    references = [item.getRefCount() for item in owned]
    result = example["reduce"](*owned)
    assert result.report.h2_norm == pytest.approx(rod_norm(), rel=1e-5)
    assert [item.getRefCount() for item in owned] == references
    assert all(item.equal(twin) for item, twin in zip(owned, twins, strict=True))
    for item in (*owned, *twins):
        item.destroy()
