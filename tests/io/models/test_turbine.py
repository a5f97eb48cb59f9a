"""The linearisations of wind turbines: public ones, and ones that are written from known systems."""

import numpy as np
import pytest
import scipy.linalg as la

import ltp_hpc as ltp

SPEED = 1.25
AZIMUTHS = np.array([2.2, 0.1, 5.9, 3.3, 1.0, 4.1, 1.7, 5.0, 2.8, 3.6, 0.6, 5.4])
Q = la.block_diag([[-0.1, 2.0], [-2.0, -0.1]], [[-0.3, 0.4], [-0.4, -0.3]]) + np.eye(4, k=2)
BLADES = [
    ("ED tower, m", "F"),
    *((f"ED flap of blade {j} (internal DOF index = DOF_BF({j},1)), m", "T") for j in "123"),
]


def text_of(azimuth, A, states):
    def listing(kind, channels):
        rows = (
            f"  {j:9d}    0.0E+00     {mark}     1    {name}\n" for j, (name, mark) in enumerate(channels, 1)
        )
        return f"Order of {kind}:\n   Row Operating Point Rotating Frame? Description\n   --- ---\n{''.join(rows)}\n"

    def matrix(letter, X):
        return f"{letter}: {len(X)} x {X.shape[1]}\n" + "".join(
            "".join(f"{x:17.8E}" for x in row) + "\n" for row in X
        )

    channels = {
        "continuous states": states,
        "inputs": [("ED Yaw moment, Nm", "F")],
        "outputs": [("ED TTDspFA, (m)", "F")],
    }
    head = f"\nLinearized model: Predictions\n\n Rotor Speed: {SPEED} rad/s\n Azimuth: {azimuth:.4f} rad\n"
    head += "".join(f" Number of {kind}: {len(each)}\n" for kind, each in channels.items())
    matrices = zip("ABCD", (A, np.eye(4, 1), np.eye(1, 4), np.zeros((1, 1))), strict=True)
    return f"{head}\n{''.join(listing(*x) for x in channels.items())}{''.join(matrix(*x) for x in matrices)}"


def seen_from_the_blades(azimuth):
    """x = P z for the multi-blade P, with z' = Q z."""
    angles = azimuth + 2 * np.pi / 3 * np.arange(3)
    P = la.block_diag(1.0, np.column_stack([np.ones(3), np.cos(angles), np.sin(angles)]))
    slope = la.block_diag(0.0, SPEED * np.column_stack([np.zeros(3), -np.sin(angles), np.cos(angles)]))
    return (P @ Q + slope) @ la.inv(P)


@pytest.fixture
def write(folder, comm):
    def write(texts):
        for j, text in enumerate(texts if comm.rank == 0 else (), 1):
            (folder / f"case.{j}.lin").write_text(text)
        comm.Barrier()
        return folder

    return write


@pytest.mark.parametrize(("count", "marked"), [(1, True), (3, True), (5, False), (8, False), (12, True)])
def test_uneven_azimuths_give_back_the_exponents(write, count, marked):
    states = [(name, mark if marked else "F") for name, mark in BLADES]
    system = ltp.load(write(text_of(x, seen_from_the_blades(x), states) for x in AZIMUTHS[:count]))
    assert (
        system.period == pytest.approx(2 * np.pi / SPEED) and system.state_names[1] == "ED flap of blade 1, m"
    )
    found = ltp.spectrum(system, 4).exponents
    np.testing.assert_allclose(found[::2], [-0.1 + 0.5j, -0.3 + 0.4j], atol=1e-6)


def test_a_faulty_blade_is_kept(write):
    def A(x):
        return seen_from_the_blades(x) - np.diag([0, 1e-3, 0, 0])

    system = ltp.load(write(text_of(x, A(x), BLADES) for x in AZIMUTHS) / "case")
    np.testing.assert_allclose(system.A(1.0), A(SPEED), atol=1e-6)


@pytest.mark.serial
def test_a_sample_that_stands_out_is_named(write, caplog):
    ltp.load(write(text_of(x, seen_from_the_blades(x) + (x == 3.3), BLADES) for x in AZIMUTHS) / "case.1.lin")
    assert "unlike the other azimuths: case.4.lin;" in caplog.text


@pytest.mark.serial
def test_a_cut_file_is_refused(write):
    whole = text_of(0.0, Q, BLADES)
    for length in range(1, len(whole), 13):
        with pytest.raises(ltp.InputError):
            ltp.load(write([whole[:length]]))


@pytest.mark.parametrize(
    ("name", "within"), [("Standstill.1.lin", 5e-4), ("Standstill_old", 5e-3)]
)  # which has no air
def test_a_rotor_at_rest(data, name, within):
    system = ltp.load(data / "openfast" / name)
    hertz = np.sort(np.abs(la.eigvals(system.A(0))))[::2] / (2 * np.pi)
    assert system.period is None and hertz[:3] == pytest.approx([0.427, 0.450, 0.669], abs=within)


@pytest.mark.serial
def test_three_azimuths_give_the_published_modes(data):
    system = ltp.load(data / "openfast" / "nrel5mw_ws03", ports=False)
    found = np.add.outer(
        ltp.spectrum(system, 30).exponents, 2j * np.pi / system.period * np.arange(8)
    ).ravel()
    for hertz, ratio in ((0.314027, 0.00438602), (0.331407, 0.06034431), (0.626342, 0.02481166)):
        published = 2 * np.pi * hertz * (-ratio + 1j * np.sqrt(1 - ratio**2))
        assert np.abs(found - published).min() < 1e-5 * abs(published)


def test_the_format_of_fast_6(data, folder, comm):
    path = data / "openfast" / "cart3.lin"
    system = ltp.load(path, inputs=["blade pitch"])
    assert system.n == 9 and ltp.h2_norm(system) == pytest.approx(4677.83545, rel=1e-8)
    if comm.rank == 0:
        lines = (
            f'file = "{path}"\nkeep_azimuth = true\ndrop_states = [3, "First time derivative of Drivetrain"]'
        )
        (folder / "case.toml").write_text(f"[matrices]\n{lines}\ninputs = [2]")
    comm.Barrier()
    other = ltp.load(folder / "case.toml")
    assert other.n == 8 and "generator" in other.state_names[0] and "wind speed" in other.input_names[0]
    with pytest.raises(ltp.InputError, match="not the name of exactly one"):
        ltp.load(path, outputs=["torque"])
