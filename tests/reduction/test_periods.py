"""The periods that a reduced model holds for, and the error of each output."""

import independent
import numpy as np
import pytest
from thermal_cases import PULSED, integrated, plate

import ltp_hpc as ltp


def at_period(period, comm, harmonics=(2, 1), outputs=1):
    return independent.random_system(3, period, n=16, harmonics=harmonics, outputs=outputs, comm=comm)


@pytest.mark.parametrize("solver", ["auto", "direct"])
def test_a_twentyfold_range_holds_between_its_periods(comm, solver, caplog):
    result = ltp.reduce(at_period(2.0, comm), tolerance=1e-2, periods=(0.3, 6.0), solver=solver)
    errors = []
    for period in (0.3, 0.47, 1.3, 3.7, 6.0, result.report.worst_period):
        full = at_period(period, comm)
        errors.append(independent.distance(full, result.model.with_period(period)) / independent.norm(full))
    assert max(errors) <= 1.02 * result.report.relative_error <= 1.02e-2 and not caplog.text
    assert errors[-1] == pytest.approx(result.report.relative_error, rel=1e-2)


def test_a_file_knows_its_periods(comm, folder, caplog):
    full = plate("grid", comm)
    for name, options, held, warns in (
        ("own", {}, (0.5, 0.5), True),
        ("lift", {"method": "irka"}, (0, np.inf), False),
        ("range", {"periods": "0.1:2"}, (0, np.inf), False),
    ):
        ltp.save(ltp.reduce(full, 3, **options).model, folder / f"{name}.npz")
        caplog.clear()
        model = ltp.load(folder / f"{name}.npz", period=1.0)
        assert model.periods == held and model.period == 1.0
        assert comm.rank or ("holds for the period 0.5 only" in caplog.text) == warns


def test_the_lift_follows_a_speed_that_changes(comm):
    def speed(t):
        return 0.2 + 3 * t

    full = plate("mesh", comm)
    model = ltp.reduce(full, tolerance=1e-4, periods=(0.1, 3.0)).model
    true, run = (ltp.simulate(x, speed=speed, until=1.0, step=1e-3) for x in (full, model))
    expected = integrated(model, lambda t: np.ones(1), run.times, speed)
    np.testing.assert_allclose(run.outputs, expected, atol=1e-4 * expected.max())
    np.testing.assert_allclose(true.outputs, expected, atol=1e-3 * expected.max())


@pytest.mark.parametrize(
    ("keys", "periods", "message"),
    [
        ({}, "2:1", "LOW:HIGH"),
        ({}, "0:1", "LOW:HIGH"),
        ({}, 3, "LOW:HIGH"),
        ({"walls": PULSED}, "1:2", "constant A"),
    ],
)
def test_a_range_that_is_refused(comm, keys, periods, message):
    with pytest.raises(ltp.InputError, match=message):
        ltp.reduce(plate("grid", comm, **keys), periods=periods)


@pytest.mark.parametrize(("outputs", "harmonics"), [(2, (2, 1)), (6, (2, 0))])
def test_each_output_has_its_own_error(comm, outputs, harmonics):
    Q, B, C = independent.random_matrices(1, n=16, outputs=outputs, harmonics=harmonics)
    C[1] *= 1e-4
    result = ltp.reduce(ltp.LTPSystem(Q, B, C, period=2.0, comm=comm), 5, method="bt", solver="direct")
    model = result.model.data
    for j, error in enumerate(result.report.output_errors):
        full = ltp.LTPSystem(Q, B, C[[j]], period=2.0, comm=comm)
        small = ltp.LTPSystem(model.A, model.B, np.eye(1, outputs, j) @ model.C, comm=comm)
        assert error == pytest.approx(independent.distance(full, small) / independent.norm(full), rel=2e-2)
