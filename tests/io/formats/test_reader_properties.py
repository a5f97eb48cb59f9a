"""The readers against other libraries' writers, and against damage."""

import tempfile
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from model_files import PLAIN, SEEDED, A, E, cells, market_text, matrices_at, petsc_bytes
from mpi4py import MPI

from ltp_hpc.errors import InputError
from ltp_hpc.io.formats.detect import file_variables
from ltp_hpc.io.models.load import load
from ltp_hpc.linalg.layout import to_dense

pytestmark = pytest.mark.serial
SHAPES = array_shapes(min_dims=2, max_dims=2, max_side=5)
TYPES = st.sampled_from(["f8", "f4", "i1", "u1", "i2", "u4", "i8", "?", "c16"])


def read_back(name, write):
    with tempfile.TemporaryDirectory() as folder:
        write(Path(folder, name))
        (variable,) = file_variables(Path(folder, name)).values()
        return variable.load(MPI.COMM_SELF)


@SEEDED
@given(arrays(TYPES, SHAPES), st.booleans(), st.booleans(), st.booleans())
def test_any_matrix_that_scipy_writes_to_a_mat_file(matrix, sparse, compressed, in_struct):
    variables = {"X": sp.csc_matrix(matrix) if sparse else matrix}
    variables = {"s": variables} if in_struct else variables
    found = read_back("m.mat", lambda path: scipy.io.savemat(path, variables, do_compression=compressed))
    assert sp.issparse(found) == sparse
    np.testing.assert_array_equal(to_dense(found), matrix.astype(found.dtype))


@SEEDED
@given(arrays(float, SHAPES, elements=st.floats(-1e30, 1e30)), st.booleans(), st.sampled_from([0, 1, -1]))
def test_any_matrix_that_scipy_writes_to_matrix_market(matrix, sparse, sign):
    if sign:
        square = matrix[: min(matrix.shape), : min(matrix.shape)]
        matrix = square + sign * square.T
    stored = sp.coo_matrix(matrix) if sparse else matrix
    found = read_back("m.mtx", lambda path: scipy.io.mmwrite(str(path), stored, precision=17))
    np.testing.assert_array_equal(to_dense(found), matrix)


def test_matrix_market_from_fortran_and_as_a_pattern():
    for kind, entries, expected in (("real", "2 1 1.5D+01", 15), ("pattern", "2 1", 1)):
        text = f"%%MatrixMarket MATRIX coordinate {kind} symmetric\n% made by hand\n\n2 2 1\n{entries}"
        found = read_back("m.mtx", lambda path, text=text: path.write_text(text, encoding="utf-16"))
        assert found.toarray().tolist() == [[0, expected], [expected, 0]]


def intact(name, folder):
    variables = PLAIN | {"E": sp.csc_matrix(E), "period": 1.0}
    sampled = {"sys": variables | {"A": cells([sp.csc_matrix(A), sp.csc_matrix(2 * A)])}}
    if name.startswith("A."):
        np.save(folder / "B.npy", PLAIN["B"])
        np.save(folder / "C.npy", PLAIN["C"])
        return petsc_bytes(A) if name == "A.petsc" else market_text(A).encode()
    if name == "m.npz":
        return (Path(__file__).parents[2] / "formats" / "model-v1.npz").read_bytes()
    options = {"v4.mat": {"format": "4"}, "v6.mat": {}, "v7.mat": {"do_compression": True}}[name]
    scipy.io.savemat(folder / name, variables if name == "v4.mat" else sampled, **options)
    return (folder / name).read_bytes()


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", ["m.npz", "v4.mat", "v6.mat", "v7.mat", "A.mtx", "A.petsc"])
def test_a_damaged_file_is_a_usable_system_or_a_refusal(folder, monkeypatch, name):
    monkeypatch.setenv("LTP_MEMORY_GB", "0.1")
    whole = intact(name, folder)
    places = st.integers(0, len(whole) - 1)

    @settings(SEEDED, max_examples=60)
    @given(st.dictionaries(places, st.integers(0, 255), max_size=3), st.none() | places)
    def check(changes, cut):
        content = bytes(changes.get(place, byte) for place, byte in enumerate(whole))
        (folder / name).write_bytes(content[:cut])
        try:
            system = load(folder / name)
        except InputError as error:
            assert name in str(error)
        else:
            assert matrices_at(system, 0.1)["A"].shape == (4, 4)

    check()
