"""An ambient, an initial temperature, and walls with their own, against closed forms."""

from pathlib import Path

import numpy as np
import pytest
from thermal_cases import LASER, PULSED, plate

import ltp_hpc as ltp

KINDS = ["grid", "mesh"]
ALONG = [{"at": [x, 0.3]} for x in (0.0, 0.05, 0.5, 1.0)]


@pytest.mark.parametrize("kind", KINDS)
def test_walls_give_the_linear_profile(comm, kind):
    """k = 1: the flux q is (100 - 40) / (1 + 1/2) through the plate and the film."""
    walls = {
        "default": "neumann",
        "xmin": {"temperature": 100},
        "xmax": {"coefficient": 2, "temperature": 40},
    }
    full = plate(kind, comm, walls=walls, sensors=ALONG, ambient=20.0)
    for model in (full, ltp.reduce(full, 2, method="bt").model):
        run = ltp.simulate(model, "step:0", until=6.0, step=0.05)
        np.testing.assert_allclose(run.outputs[-1], 100 - 40 * np.array([0, 0.05, 0.5, 1]), rtol=1e-5)
        assert run.outputs[0, 2] == pytest.approx(20, abs=0.05)


@pytest.mark.parametrize("kind", KINDS)
def test_a_slab_cools_by_its_sine_series(comm, kind):
    walls = {"default": "neumann", "xmin": "dirichlet", "xmax": "dirichlet"}
    full = plate(kind, comm, cells=24, walls=walls, sensors=ALONG[2:3], ambient=20.0, initial=300.0)
    small, k = ltp.reduce(full, 2, method="bt").model, np.arange(1, 99, 2)
    for model, initial in ((full, None), (small, None), (full, 80.0), (small, 80.0)):
        run = ltp.simulate(model, "step:0", until=0.2, step=1e-3, initial=initial)
        decay = np.exp(-np.outer(run.times, (k * np.pi) ** 2)) @ (4 / (np.pi * k) * (-1.0) ** (k // 2))
        rise = (initial or 300) - 20
        np.testing.assert_allclose(run.outputs[20:, 0], 20 + rise * decay[20:], atol=1e-2 * rise)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.serial
def test_a_pulsed_wall_brings_all_to_its_temperature(comm, folder, kind):
    walls = {"default": PULSED["default"] | {"temperature": 70.0}}
    full = plate(kind, comm, cells=4, walls=walls, sensors=ALONG, ambient=20.0, initial=5.0)
    ltp.save(full, folder / "full.petsc")
    ltp.save(ltp.reduce(full, tolerance=1e-3, method="bt").model, folder / "small.mat")
    true = ltp.simulate(full, "pulse:0.5:100", until=3.0, step=0.002)
    np.testing.assert_allclose(true.outputs[[0, -1]], np.outer([5, 70], np.ones(4)), rtol=1e-5)
    for name, gap in (("full.petsc", 1e-8), ("small.mat", 0.3)):
        run = ltp.simulate(ltp.load(folder / name), "pulse:0.5:100", until=3.0, step=0.002)
        np.testing.assert_allclose(run.outputs, true.outputs, atol=gap)


def test_temperatures_leave_the_norm_alone(comm):
    assert ltp.h2_norm(plate("mesh", comm, ambient=20.0, initial=90.0)) == ltp.h2_norm(plate("mesh", comm))


def test_a_run_goes_on_from_a_state(comm):
    full = plate("mesh", comm, ambient=20.0)
    whole, half = (ltp.simulate(full, until=until, step=0.01) for until in (1.0, 0.5))
    rest = ltp.simulate(full, until=0.5, step=0.01, initial=half.final_state)
    np.testing.assert_allclose(rest.outputs, whole.outputs[50:], rtol=1e-9)


@pytest.mark.parametrize("initial", [np.nan, "hot", np.ones(1000)])
def test_an_initial_state_that_is_refused(comm, initial):
    with pytest.raises(ltp.InputError, match="initial state"):
        ltp.simulate(plate("grid", comm), initial=initial)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("source", "keys", "warning"),
    [
        ({}, {}, None),
        ({"width": 0.05}, {}, "its width is 0.05"),
        (
            {"line": {"from": [0.2, 1], "to": [0.8, 1]}, "wall": "ymax"},
            {"diffusivity": 1e-3},
            "deep in one pass",
        ),
    ],
)
def test_coarse_cells_are_warned_of(comm, caplog, kind, source, keys, warning):
    source = ({"name": "laser", "width": 0.2} if "line" in source else LASER) | source
    plate(kind, comm, cells=10, sources=[source], **keys)
    assert comm.rank or (
        warning in caplog.text and "'laser'" in caplog.text if warning else "cells under" not in caplog.text
    )


def test_a_mesh_is_simulated_on_any_number_of_ranks():
    system = ltp.load(Path(__file__).parents[1] / "formats" / "mesh_case_v1.toml")
    slow, fast = (
        ltp.simulate(system.with_period(system.period / 2), until=0.1, step=0.01),
        ltp.simulate(system, until=0.1, step=0.01, speed=2),
    )
    np.testing.assert_allclose(fast.outputs, slow.outputs, atol=1e-9 * np.abs(slow.outputs).max())
