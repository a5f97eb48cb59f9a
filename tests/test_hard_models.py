"""Ordinary models on which plausible heuristics fail. The values are from dense, modal or frequency-domain work."""

import numpy as np
import pytest
import scipy.io
import scipy.linalg as la

import ltp_hpc as ltp
from ltp_hpc.analysis.norms import measure_norm

serial = pytest.mark.serial


def last_digit(value):
    """Half a unit in the seventh digit."""
    return 0.5 * 10.0 ** (np.floor(np.log10(value)) - 6)


@pytest.mark.parametrize("solver", ["auto", pytest.param("direct", marks=serial)])
@pytest.mark.parametrize(
    ("name", "norm"),
    [
        ("river", 6.176421e-8),
        ("plume", 1.997211e-5),
        ("plume_small", 1.998817e-5),
        ("penalty", 2.494000e-5),
        ("penalty_large", 2.706593e-5),
        ("butterworth", 0.1785042),
        ("amplifier", 1.418039e18),
        ("fast_cooling", 5.936471e-5),
    ],
)
def test_the_norm_is_right_to_within_its_uncertainty(faults, name, norm, solver):
    found = measure_norm(ltp.load(faults / f"{name}.mat"), solver)
    assert abs(found.value - norm) <= found.uncertainty + last_digit(norm) and found.uncertainty < 1e-6 * norm
    assert found.guarantee == ("probable" if (name, solver) == ("butterworth", "direct") else "proved")


@serial
@pytest.mark.parametrize("solver", ["auto", "direct"])
@pytest.mark.parametrize(
    ("name", "rightmost"),
    [
        ("penalty", None),
        ("penalty_large", None),
        ("butterworth", -0.1 * np.sin(np.pi / 40)),
        ("amplifier", -227.95772),
    ],
)
def test_the_spectrum_is_stable_and_right(faults, name, rightmost, solver):
    if rightmost is None:  # without the held ends
        held = scipy.io.loadmat(faults / f"{name}.mat")
        rightmost = la.eigvalsh(*(held[X].toarray()[1:-1, 1:-1] for X in "AE"))[-1]
    found = ltp.spectrum(ltp.load(faults / f"{name}.mat"), 2, solver=solver)
    assert found.stable and found.exponents[0].real == pytest.approx(rightmost, rel=1e-6)


@serial
@pytest.mark.parametrize(
    ("name", "norm", "digits"),
    [
        ("shaft", 4.127747e-5, 7),
        ("converter", 193.3619, 7),
        ("reactor", 712.8, 4),
        ("plume_pulsed", 1.57087e-5, 6),
        ("cracked_rotor", 4.499169e-5, 7),
    ],
)
def test_stiff_lightly_damped_and_switched_models(faults, name, norm, digits):
    found = measure_norm(ltp.load(faults / f"{name}.mat"))
    assert abs(found.value - norm) <= found.uncertainty + last_digit(norm) * 10 ** (7 - digits)
    assert found.uncertainty < 1e-6 * norm


@serial
def test_a_stiff_bridge_is_right_and_says_what_rounding_costs(faults, caplog):
    found = measure_norm(ltp.load(faults / "bridge.mat"))
    # From 200 modes with K, D and M projected in extended precision. In double precision the sixth digit is lost.
    assert abs(found.value - 1.032826e-6) <= found.uncertainty + last_digit(1e-6) < 2e-11
    assert found.uncertainty < 1e-6 * found.value or "rounding error leaves the norm uncertain" in caplog.text


@serial
def test_a_column_in_parametric_resonance_is_unstable(faults):
    found = ltp.spectrum(ltp.load(faults / "column.mat"))
    assert found.stable is False and found.exponents[0].real == pytest.approx(0.2330, abs=5e-5)


@serial
def test_the_full_order_of_a_switched_model_leaves_no_error(faults):
    report = ltp.reduce(ltp.load(faults / "two_state_pwm.mat"), 2).report
    assert report.order == 2 and report.below_noise and report.relative_error < 1e-6


@serial
def test_multigrid_converges_at_a_cell_peclet_number_near_two(caplog):
    found = measure_norm(ltp.models.heat2d(grid=200, samples=25, velocity=[390, 0]))
    assert abs(found.value - 0.1890600) <= found.uncertainty + last_digit(0.189)
    assert (found.statistics.pc, found.guarantee) == ("mg", "proved") and not caplog.records


@serial
def test_so_does_that_for_complex_shifts(caplog):
    found = ltp.response(ltp.models.heat2d(grid=200, samples=25, velocity=[250, 250]), [1.0, 10.0])
    assert np.abs(found.values).max() == pytest.approx(0.00116343, abs=5e-9) and not caplog.records


@serial
def test_a_late_arrival_counts_in_the_error(faults):
    system, stored = ltp.load(faults / "river.mat"), scipy.io.loadmat(faults / "river.mat")
    result = ltp.reduce(system, tolerance=0.1, method="irka")
    # C is constant, so the error is that of the lift. Its kernels are summed by the trapezoidal rule.
    model, steps = result.model.data, np.repeat([1e-5, 1e-3], [2000, 3000])
    kernels = []
    for Q, B, C in (
        (
            stored["A"].toarray(),
            np.hstack([stored["B"], stored["B_cos1"] / np.sqrt(2), 0 * stored["B"]]),
            stored["C"],
        ),
        (model.Q, model.B.resized(1).lift(), model.C.mean),
    ):
        transitions, rows = {step: la.expm(step * Q) for step in set(steps)}, [C]
        for step in steps:
            rows.append(rows[-1] @ transitions[step])
        kernels.append(np.vstack(rows) @ B)
    squares = ((kernels[0] - kernels[1]) ** 2).sum(axis=1)
    error = np.sqrt(steps @ (squares[1:] + squares[:-1]) / 2)
    assert result.report.h2_error == pytest.approx(error, rel=5e-3) and error <= 0.1 * 6.176421e-8


def test_a_response_far_below_the_surrogates_noise_is_marked(faults, comm, caplog):
    system, frequencies = ltp.load(faults / "fin.mat"), np.geomspace(1, 1e5, 30)
    many, few = ltp.response(system, frequencies), ltp.response(system, frequencies[[0, 15, -1]])
    assert many.below_noise[-1, 2].all() and not many.lost[:15].any() and not few.lost.any()
    assert abs(few.values[-1, 2, 0, 0]) == pytest.approx(8e-101, rel=0.07, abs=0)
    assert (np.abs(many.values[[0, 15, -1]] - few.values) <= many.noise[[0, 15, -1]]).all()
    assert ("below the noise" in caplog.text) == (comm.rank == 0)


@serial
def test_a_tolerance_finds_an_order_whose_start_is_far_from_it(faults):
    report = ltp.reduce(ltp.load(faults / "pulsed_pipe.mat"), tolerance=1e-3, solver="direct").report
    assert report.order <= 11 and report.relative_error <= 1e-3


@serial
def test_an_order_whose_own_descent_is_poor_grows_the_one_below(faults):
    system = ltp.load(faults / "pulsed_pipe.mat")
    lower, higher = (ltp.reduce(system, order, solver="direct").report for order in (14, 15))
    assert higher.order == 15 and higher.h2_error < lower.h2_error
