"""Reduce PETSc matrices that another code owns: mpiexec -n 2 python petsc_matrices.py"""

import numpy as np
from petsc4py import PETSc

import ltp_hpc as ltp


def assemble(n, comm):
    """The other code: heat in a rod, a heater of the shape x + cos(ωt) sin(πx), and the mean temperature."""
    h = 1 / (n + 1)
    A = PETSc.Mat().createAIJ((n, n), nnz=(3, 2), comm=comm)
    rows = range(*A.getOwnershipRange())
    for i in rows:
        for j in range(max(i - 1, 0), min(i + 2, n)):
            A[i, j] = (-2 if i == j else 1) / h**2
    A.assemble()
    steady, swing, sensor = (A.createVecLeft() for _ in range(3))
    x = h * (np.array(rows) + 1)
    steady.setArray(x)
    swing.setArray(np.sin(np.pi * x))
    sensor.set(h)
    return A, steady, swing, sensor


def reduce(A, steady, swing, sensor):
    # Each rank copies its own rows, on A's communicator. The originals are neither changed nor kept.
    full = ltp.LTPSystem(A, ltp.Fourier(steady, cos=[swing]), sensor, period=1.0)
    return ltp.reduce(full, order=4)


if __name__ == "__main__":
    owned = assemble(2000, PETSc.COMM_WORLD)
    report = reduce(*owned).report
    PETSc.Sys.Print(f"H2 norm: {report.h2_norm:.8g}\nrelative error: {report.relative_error:.3g}")
    for item in owned:
        item.destroy()
