"""The response of a reduced model to a sine, by SciPy: python with_solve_ivp.py reduced.npz"""

import sys

import numpy as np
from numpy_only import load, matrix
from scipy.integrate import solve_ivp

model = load(sys.argv[1])
A, B, C, D = (matrix(model, name) for name in "ABCD")
n, inputs = B(0).shape
period = float(model.get("period", 1.0))


def u(t):
    return np.full(inputs, np.sin(t))


solution = solve_ivp(
    lambda t, x: A(t) @ x + B(t) @ u(t),
    (0, period),
    np.zeros(n),
    t_eval=np.linspace(0, period, 11),
    method="Radau",  # reduced models are often stiff
    jac=lambda t, x: A(t),
    rtol=1e-7,
    atol=1e-10,
)
if not solution.success:
    sys.exit(solution.message)
outputs = [C(t) @ x + (D(t) * u(t)).sum(axis=1) for t, x in zip(solution.t, solution.y.T, strict=True)]
np.savetxt(sys.stdout, np.column_stack([solution.t, outputs]), "%.8g")
