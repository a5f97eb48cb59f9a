import numpy as np
import pytest

from ltp_hpc.models.paths import read_path
from ltp_hpc.models.toml_keys import Table

pytestmark = pytest.mark.serial
QUARTERS = np.arange(4) / 4


def path(dimension, **keys):
    return read_path(Table(keys, "case"), dimension)


def test_a_line_starts_in_the_middle_and_a_circle_on_the_x_axis():
    assert path(1, line={"from": 1, "to": 3})(QUARTERS).ravel() == pytest.approx([2, 3, 2, 1])
    assert np.allclose(
        path(2, circle={"center": [1, 0], "radius": 2})(QUARTERS), [[3, 0], [1, 2], [-1, 0], [1, -2]]
    )


def test_a_tilted_circle_turns_about_its_normal():
    normal = np.array([1, 2, -2]) / 3
    points = path(3, circle={"center": [0, 0, 0], "radius": 2, "normal": 3 * normal})(QUARTERS)
    assert np.allclose(np.cross(points[:-1], points[1:]), 4 * normal)


def test_waypoints_move_at_constant_speed_unless_timed():
    corners = [[0, 0], [3, 0], [3, 1], [0, 1]]
    for points in (corners, [*corners, [0, 0]]):
        assert np.allclose(path(2, waypoints=points)(QUARTERS), [[0, 0], [2, 0], [3, 1], [1, 1]])
    assert path(1, waypoints=[0, 4], times=[0.25, 0.5])(QUARTERS).ravel() == pytest.approx(
        [4 / 3, 0, 4, 8 / 3]
    )
    assert path(1, waypoints=[0, 4, 0], times=[0, 0.5, 1])(QUARTERS).ravel() == pytest.approx([0, 2, 4, 2])
    assert path(1, waypoints=[2, 2]).peak_speed == 0


@pytest.mark.parametrize("seed", range(5))
def test_peak_speed_and_trace_agree_with_the_motion(seed):
    rng = np.random.default_rng(seed)
    motion = {"turns": int(rng.integers(1, 4)), "phase": rng.normal()}
    for keys in (
        {"line": {"from": rng.normal(size=3), "to": rng.normal(size=3), **motion}},
        {"circle": {"center": rng.normal(size=3), "radius": 0.7, "normal": rng.normal(size=3), **motion}},
        {"waypoints": rng.normal(size=(4, 3)), "times": np.sort(rng.permutation(20)[:4]) / 20},
    ):
        curve = path(3, **keys)
        points = curve(np.linspace(0, 1, 4001))
        assert 4000 * np.linalg.norm(np.diff(points, axis=0), axis=1).max() == pytest.approx(
            curve.peak_speed, 1e-4
        )
        assert np.allclose(np.ptp(curve.trace(2), axis=0), np.ptp(points, axis=0), atol=1e-4)
