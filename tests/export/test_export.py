"""Exported C, FMUs and discrete-time matrices, against `solve_ivp`."""

import ctypes
import shutil
import subprocess
import zipfile

import numpy as np
import pytest
import scipy.linalg as la
import small_systems
from thermal_cases import LASER, SENSORS, integrated, plate

import ltp_hpc as ltp

pytestmark = pytest.mark.serial
needs_compiler = pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler")
NAME = 'a "*/ ??/ \\n <&> é'
STEP, TIMES = 5e-4, np.linspace(0, 1, 2001)


def thermal():
    keys = {"sources": [LASER | {"name": NAME}], "sensors": [SENSORS[0], SENSORS[0] | {"name": "time"}]}
    full = plate("mesh", ambient=20.0, initial=21.0, **keys)
    return ltp.reduce(full, tolerance=1e-2, periods=(0.1, 5.0), with_field=True).model


def with_feedthrough():
    random = np.random.default_rng(0).standard_normal
    A = 3 * random((5, 5)) - 8 * np.eye(5)
    return ltp.LTPSystem(A, random((5, 2, 5)), random((3, 5, 3)), random((3, 2, 3)), period=0.4)


def defective():
    return ltp.LTPSystem(np.eye(3, k=1) * 5 - 4 * np.eye(3), np.eye(3)[:, 2], np.eye(3)[0])


def drifting():
    """Two free bodies and a mode, as `keep_unstable` leaves them, under a periodic load."""
    A = la.block_diag([[-1, 9], [-9, -1]], np.kron([[0, 1], [0, 0]], [[1, 0.3], [0, 2]]), 0.0)
    random = np.random.default_rng(0).standard_normal
    return ltp.LTPSystem(A, random((7, 1, 3)), random((2, 7)), period=0.4)


def three_integrators():
    return ltp.LTPSystem(np.eye(3, k=1), np.ones(3), np.eye(3)[0])


MODELS = thermal, with_feedthrough, defective, drifting, three_integrators, small_systems.lossy_mathieu


@pytest.fixture(scope="module", params=MODELS)
def model(request):
    return request.param()


def signal(model):
    return lambda t: 10 * np.cos(3 * t + np.arange(model.inputs))


def ramp(model):
    return (lambda t: 0.5 + 2 * t) if model.period and not model.A.harmonics else (lambda t: 1.0)


def assert_follows(outputs, model, speed):
    expected = integrated(model, signal(model), TIMES, speed)
    np.testing.assert_allclose(outputs, expected, atol=1e-3 * np.abs(expected - expected[0]).max())


class Compiled:
    def __init__(self, model, folder):
        ltp.save(model, folder / "2 fast.c")
        flags = "-std=c99 -pedantic -Wall -Wextra -Werror -O1 -shared -fPIC -o library.so"
        subprocess.run(["cc", *flags.split(), "2 fast.c", "-lm"], cwd=folder, check=True)
        self.library, self.state = ctypes.CDLL(str(folder / "library.so")), np.zeros(1 + 2 * model.n)
        self.outputs = np.zeros(model.outputs)
        self.library.model_2_fast_reset(self.state.ctypes)

    def step(self, inputs, speed, step):
        self.library.model_2_fast_step(self.state.ctypes, inputs.ctypes, *map(ctypes.c_double, (speed, step)))

    def output(self, inputs):
        self.library.model_2_fast_output(self.state.ctypes, inputs.ctypes, self.outputs.ctypes)
        return self.outputs.copy()


@needs_compiler
def test_the_c_follows_solve_ivp(model, folder):
    code, u, speed, outputs = Compiled(model, folder), signal(model), ramp(model), []
    for t in TIMES:
        outputs.append(code.output(u(t)))
        code.step(u(t + STEP / 2), speed(t + STEP / 2), STEP)
    assert_follows(outputs, model, speed)
    names = (ctypes.c_char_p * model.inputs).in_dll(code.library, "model_2_fast_input_names")
    assert tuple(name.decode() for name in names) == model.input_names
    assert "alloc" not in (folder / "2 fast.c").read_text()


@needs_compiler
@pytest.mark.parametrize("step", [1e-9, 0.37, 1e4])
def test_any_step_is_exact_and_python_has_the_same_matrices(model, folder, step):
    code, u, matrices = Compiled(model, folder), signal(model)(0.0), ltp.discretize(model, step)
    x = matrices.start
    for k in range(3):
        code.step(u, 1.0, step)
        x = matrices.F @ x + matrices.G(k * step) @ u + matrices.g(k * step)[:, 0]
    t = 3 * step
    found = matrices.C(t) @ x + matrices.D(t) @ u + matrices.d(t)[:, 0]
    scale = np.abs(integrated(model, lambda t: u, TIMES[::100])).max()
    np.testing.assert_allclose(code.output(u), found, atol=1e-6 * scale)
    radius = np.abs(np.linalg.eigvals(matrices.F)).max()
    assert radius < 1 if ltp.spectrum(model).stable else radius == pytest.approx(1, abs=1e-14)
    if step < 1:
        expected = integrated(model, lambda t: u, np.array([0, t]))[-1]
        np.testing.assert_allclose(found, expected, atol=1e-5 * scale)


@needs_compiler
def test_the_fmu_is_valid_and_follows_solve_ivp(model, folder):
    import fmpy.validation

    ltp.save(model, path := str(folder / "model.fmu"))
    assert fmpy.validation.validate_fmu(path) == []
    description = fmpy.read_model_description(path)
    inputs, outputs = (
        [x for x in description.modelVariables if x.causality == kind] for kind in ("input", "output")
    )
    assert [x.name for x in inputs[: model.inputs]] == list(model.input_names)
    fmu = fmpy.instantiate_fmu(fmpy.extract(path, folder / "open"), description)
    fmu.setupExperiment(startTime=0.0)
    fmu.enterInitializationMode()
    fmu.exitInitializationMode()
    u, speed, found = signal(model), ramp(model), []

    def hold(t):
        fmu.setReal([x.valueReference for x in inputs], [*u(t), speed(t)][: len(inputs)])

    for t in TIMES:
        hold(t)
        found.append(fmu.getReal([x.valueReference for x in outputs]))
        hold(t + STEP / 2)
        fmu.doStep(t, STEP)
    fmu.terminate()
    fmu.freeInstance()
    assert_follows(found, model, speed)


def test_without_a_compiler_the_fmu_has_its_sources(folder, monkeypatch, caplog):
    monkeypatch.setenv("CC", str(folder / "none"))
    ltp.save(defective(), folder / "model.fmu")
    names = zipfile.ZipFile(folder / "model.fmu").namelist()
    assert (
        "sources/model.c" in names and not any("binaries" in x for x in names) and "no binary" in caplog.text
    )


def test_what_cannot_be_exported(folder):
    (folder / "mine.h").write_text("int mine;")
    with pytest.raises(ltp.InputError, match="would replace"):
        ltp.save(defective(), folder / "mine.c")
    with pytest.raises(ltp.InputError, match="reduce it first"):
        ltp.save(ltp.models.heat2d(grid=50, samples=3), folder / "large.c")
    with pytest.raises(ltp.InputError, match="own speed only"):
        ltp.discretize(ltp.reduce(plate("grid"), 2).model, 0.1, speed=2.0)
    assert [file.name for file in folder.iterdir()] == ["mine.h"]
