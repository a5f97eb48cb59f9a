"""The step response of a reduced model, with NumPy alone: python numpy_only.py reduced.npz"""

import sys

import numpy as np


def load(path):
    """The arrays of an .npz file; or of a .mat file, which takes SciPy."""
    if not str(path).lower().endswith(".mat"):
        return dict(np.load(path))
    from scipy.io import loadmat

    model = loadmat(path)
    return model | ({"period": model["period"].item()} if "period" in model else {})


def harmonics(model, name):
    """X_0, ..., X_N on the last axis, where X(t) = Σ X_k exp(ikωt) over |k| ≤ N."""
    samples = model[name + "t"] if name + "t" in model else np.atleast_3d(model.get(name, 0.0))
    return np.fft.rfft(samples) / samples.shape[-1]


def matrix(model, name):
    """X as a function of t. A D that is absent is zero."""
    coefficients = harmonics(model, name)
    k = np.arange(coefficients.shape[-1])
    omega = 2 * np.pi / model.get("period", np.inf)
    return lambda t: (coefficients @ (np.where(k, 2, 1) * np.exp(1j * k * omega * t))).real


def step_response(model, times):
    """By the trapezoidal rule, as reduced models are often stiff."""
    A, B, C, D = (matrix(model, name) for name in "ABCD")
    n, inputs = B(0).shape
    x, u, before = np.zeros(n), np.ones(inputs), times[0]
    for t in times:
        h = (t - before) / 2
        x = np.linalg.solve(np.eye(n) - h * A(t), x + h * (A(before) @ x + (B(before) + B(t)) @ u))
        before = t
        yield C(t) @ x + (D(t) * u).sum(axis=1)


if __name__ == "__main__":
    model = load(sys.argv[1])
    times = np.linspace(0, model.get("period", 1.0), 4001)
    outputs = list(step_response(model, times))
    np.savetxt(sys.stdout, np.column_stack([times, outputs])[::400], "%.8g")
