"""What the tests of model files share."""

import struct

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from hypothesis import settings

from ltp_hpc.errors import InputError
from ltp_hpc.io.models.load import load
from ltp_hpc.linalg.layout import to_dense
from ltp_hpc.linalg.parallel import on_root
from ltp_hpc.systems.dense import DenseSystem

SEEDED = settings(derandomize=True, database=None, deadline=None, max_examples=40)

A = np.array([[-2.0, 1, 0, 0], [0, -3, 1, 0], [0, 0, -4, 1], [1, 0, 0, -5]])
B = np.array([[1.0, 0], [2, 1], [0, 0], [0, 3]])
C = np.array([[1.0, 0, 2, 0], [0, 1, 0, 0], [0, 4, 0, 1]])
D = np.array([[1.0, 2], [3, 4], [5, 6]])
E = np.array([[4.0, 1, 0, 0], [1, 4, 1, 0], [0, 1, 4, 1], [0, 0, 1, 4]])
PLAIN = {"A": A, "B": B, "C": C}


def matrices_at(system, t):
    """A, B, C, D and E at time t, whole and dense on every rank."""
    data = system.data
    feedthrough = np.zeros((system.outputs, system.inputs)) if system.D is None else system.D(t)
    if isinstance(data, DenseSystem):
        return {"A": data.A(t), "B": data.B(t), "C": data.C(t), "D": feedthrough, "E": np.eye(system.n)}

    def whole(rows):
        return np.vstack(system.comm.allgather(to_dense(rows)))

    mass = np.eye(system.n) if data.E is None else whole(data.E)
    return {
        "A": whole(data.A(t)),
        "B": whole(data.B(t)),
        "C": whole(data.Ct(t)).T,
        "D": feedthrough,
        "E": mass,
    }


def assert_matrices(system, t=0.0, **expected):
    """D must be zero and E the identity unless they are given."""
    expected = {"D": np.zeros((system.outputs, system.inputs)), "E": np.eye(system.n), **expected}
    found = matrices_at(system, t)
    for name, matrix in expected.items():
        assert found[name].shape == np.shape(matrix), name
        np.testing.assert_allclose(found[name], matrix, rtol=0, atol=1e-12, err_msg=name)


def written(comm, path, content):
    """`path`, after rank 0 has written text, bytes, or variables by NumPy's or SciPy's own writer."""

    def write():
        path.parent.mkdir(exist_ok=True)
        if isinstance(content, str | bytes):
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        elif path.suffix == ".npz":
            np.savez(path, **content)
        else:
            scipy.io.savemat(path, content)

    on_root(comm, write)
    return path


def refusal(source, **options):
    with pytest.raises(InputError) as caught:
        load(source, **options)
    return str(caught.value)


def cells(matrices):
    array = np.empty(len(matrices), object)
    for index, matrix in enumerate(matrices):
        array[index] = matrix
    return array


def market_text(matrix):
    entries = sp.coo_matrix(matrix)
    lines = [
        f"{i + 1} {j + 1} {float(x)!r}\n"
        for i, j, x in zip(entries.row, entries.col, entries.data, strict=True)
    ]
    sizes = f"{matrix.shape[0]} {matrix.shape[1]} {entries.nnz}\n"
    return "%%MatrixMarket matrix coordinate real general\n" + sizes + "".join(lines)


def petsc_bytes(matrix, index="i", scalar=">f8"):
    """The layout that MatLoad's manual page gives, for a build with any types."""
    rows = sp.csr_matrix(matrix)
    words = [1211216, *rows.shape, rows.nnz, *np.diff(rows.indptr), *rows.indices]
    return struct.pack(f">{len(words)}{index}", *words) + rows.data.astype(scalar).tobytes()
