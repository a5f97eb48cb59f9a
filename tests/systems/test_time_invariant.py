"""To and from python-control, and outputs that count alike."""

import control
import independent
import numpy as np
import pytest

import ltp_hpc as ltp


def test_a_state_space_is_taken_with_its_names():
    plant = control.ss([[-1, 2], [0, -3]], [[0], [1]], [[1, 0]], 0.5, inputs="force", outputs="gap")
    assert ltp.h2_norm(plant) == pytest.approx(np.sqrt(4 / (2 * 3 * 4)))
    again = ltp.to_control(ltp.reduce(plant, 2).model)
    assert again(2j) == pytest.approx(plant(2j)) and again.input_labels == ["force"]
    with pytest.raises(ltp.InputError, match="continuous time"):
        ltp.from_control(plant.sample(0.1))


def test_the_lift_gives_the_periodic_output():
    Q, B, C = independent.random_matrices(3, n=5)
    system = ltp.LTPSystem(Q, B, C, lambda t: [[np.sin(np.pi * t)]], period=2.0)
    run = ltp.simulate(system, until=2.0, step=1e-3)
    angles = np.pi * run.times
    weights = np.array(
        [1 + 0 * angles, *(np.sqrt(2) * f(-k * angles) for k in (1, 2) for f in (np.cos, np.sin))]
    )
    lifted = control.forced_response(ltp.to_control(system, 2), run.times, weights).outputs
    np.testing.assert_allclose(
        (weights * lifted).sum(axis=0), run.outputs[:, 0], atol=1e-3 * np.abs(run.outputs).max()
    )
    np.testing.assert_allclose(
        ltp.to_control(ltp.LTPSystem(Q, B, np.ones(5), period=2.0)).B, B.mean(axis=-1), atol=1e-14
    )


def test_the_averaged_model_of_two_periodic_ports_is_their_mean_response(comm, caplog):
    random = np.random.default_rng(0).standard_normal
    system = ltp.LTPSystem(random((3, 3)) - 4 * np.eye(3), random((3, 2, 5)), random((2, 3, 7)), period=1.5)
    true = ltp.subsystems(system, 0.7j, 0)[0, 0]
    np.testing.assert_allclose(ltp.to_control(system)(0.7j), true, rtol=1e-9)
    ltp.to_control(system, 1)
    assert ("give harmonics=3" in caplog.text) == (comm.rank == 0)


@pytest.mark.parametrize("solver", ["auto", "direct"])
def test_scaled_outputs_count_alike(solver):
    Q, B, C = independent.random_matrices(1, n=14, outputs=3, harmonics=(1, 0))
    C = C * np.array([1e6, 1e-7, 0.0])[:, None, None]
    result = ltp.reduce(ltp.LTPSystem(Q, B, C, period=2.0), tolerance=0.02, scale="outputs", solver=solver)
    model = result.model.data
    for j in range(2):
        full = ltp.LTPSystem(Q, B, C[[j]], period=2.0)
        own, norm = (
            ltp.LTPSystem(model.A, model.B, np.eye(3)[[j]] @ model.C, period=2.0),
            independent.norm(full),
        )
        assert result.report.output_scales[j] == pytest.approx(norm, rel=0.01)
        assert independent.distance(full, own) <= 0.02 * np.sqrt(2) * 1.01 * norm
