"""A toy turbine at three speeds, in the format of OpenFAST's linearisations: python write_lin.py"""

from pathlib import Path

import numpy as np

PLACES = [("tower", "F"), ("yaw", "F"), *((f"flap of blade {j}", "T") for j in "123")]
CHANNELS = {
    "continuous states": PLACES + [(f"rate of {name}", turns) for name, turns in PLACES],
    "inputs": [("wind", "F")],
    "outputs": [("tower", "F"), ("yaw", "F"), ("RootMyc1", "T")],
}


def matrices(speed, azimuth):
    """The blades stiffen with the speed and shake the tower. Nothing holds the yaw."""
    angles = azimuth + 2 * np.pi / 3 * np.arange(3)
    K, damping = np.diag([4.0, 0.0, *[16 + 1.5 * speed**2] * 3]), np.diag([0.1, 0.5, 1, 1, 1])
    K[0, 2:] = K[2:, 0] = -1 - 0.5 * np.cos(angles)
    K[1, 2:] = 0.1 * np.sin(angles)
    A = np.block([[np.zeros((5, 5)), np.eye(5)], [-K, -damping]])
    B = np.concatenate([np.zeros(5), [0.2, 0.01], 1 + 0.3 * np.cos(angles)])[:, None]
    return A, B, np.eye(3, 10) * [[1], [1], [5e3]], np.zeros((3, 1))


def text(speed, azimuth):
    lines = [
        "",
        "Linearized model: Predictions of a toy",
        "",
        f" Rotor Speed: {speed:.4f} rad/s",
        f" Azimuth: {azimuth:.4f} rad",
    ]
    lines += [f" Number of {kind}: {len(channels)}" for kind, channels in CHANNELS.items()]
    for kind, channels in CHANNELS.items():
        lines += ["", f"Order of {kind}:", " Row Operating Point Rotating Frame? Description", " --- ---"]
        lines += [f" {j} 0.0E+00 {turns} 1 {name}" for j, (name, turns) in enumerate(channels, 1)]
    for letter, X in zip("ABCD", matrices(speed, azimuth), strict=True):
        lines += [
            "",
            f"{letter}: {len(X)} x {X.shape[1]}",
            *("".join(f"{x:17.8E}" for x in row) for row in X),
        ]
    return "\n".join(lines) + "\n"


for rpm in (6, 9, 12):
    for number in range(1, 13):
        Path(f"rpm{rpm}.{number}.lin").write_text(text(rpm * np.pi / 30, round(0.51 * number, 4)))
