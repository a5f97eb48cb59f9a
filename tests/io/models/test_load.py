"""Ordinary files give the same system as clean ones."""

import gzip

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from model_files import PLAIN, A, B, C, D, E, assert_matrices, cells, market_text, petsc_bytes, written
from petsc4py import PETSc

from ltp_hpc.io.formats.detect import file_variables
from ltp_hpc.io.models.load import load
from ltp_hpc.linalg.parallel import on_root

FULL = {**PLAIN, "D": D, "E": E}
sparse = sp.csc_matrix
FORMS = {
    "integers": {name: X.astype(np.int8) for name, X in FULL.items()},
    "single": {name: X.astype(np.float32) for name, X in FULL.items()},
    "complex storage": {name: X.astype(complex) for name, X in FULL.items()},
    "lower case": {name.lower(): X for name, X in FULL.items()} | {"dt": 0.1},
    "mixed case": {"A": A, "b": B, "c": C, "d": D, "E": E},
    "Q": {name.replace("A", "Q"): X for name, X in FULL.items()},
    "extras": FULL | {"Q": E, "a": 1, "dt": 0.1, "et": [1, 2], "BT": B.T, "note": "text", "S": np.nan},
}
MAT_FORMS = {
    "sparse": {name: sparse(X) for name, X in FULL.items()},
    "struct": {"sys": FULL, "options": {"A": 1}, "period": 2.0},
}


@pytest.mark.parametrize(
    ("form", "suffix"), [(form, ".npz") for form in FORMS] + [(form, ".mat") for form in FORMS | MAT_FORMS]
)
def test_forms_of_a_file(comm, folder, caplog, form, suffix):
    assert_matrices(load(written(comm, folder / f"m{suffix}", (FORMS | MAT_FORMS)[form])), **FULL)
    assert not caplog.text


def test_a_variable_with_no_name_is_an_extra(comm, folder):
    assert_matrices(load(written(comm, folder / "m.npz", PLAIN | {"": 1})), **PLAIN)


def test_empty_and_lookalike_variables_are_not_matrices(comm, folder):
    for extra in ({"D": [], "E": []}, {"D": 0}, {"e": 2.718, "d": 3, "dt": [0.1, 0.2]}):
        assert_matrices(load(written(comm, folder / "m.mat", PLAIN | extra)), **PLAIN)


@pytest.mark.parametrize("shape", [(4,), (4, 1), (1, 4)])
def test_vectors_lie_either_way(comm, folder, shape):
    path = written(comm, folder / "m.npz", {"A": A, "B": B[:, 0].reshape(shape), "C": C[0].reshape(shape)})
    assert_matrices(load(path), A=A, B=B[:, :1], C=C[:1])


def test_samples_and_terms_in_every_form(comm, folder, caplog):
    wave, t = np.cos(2 * np.pi * np.arange(6) / 6), 0.2
    b, c = np.outer(B[:, 0], wave), np.outer(C[0], wave)
    forms = [
        {"At": A[..., None] + E[..., None] * wave, "Bt": b[:, None], "Ct": c[None], "Dt": wave},
        {
            "At": cells([sparse(A + w * E) for w in wave]),
            "Bt": sparse(b),
            "Ct": sparse(c),
            "Dt": wave[:, None],
        },
        {"Q": sparse(A), "A_cos1": sparse(E), "bt": b.T, "ct": c.T, "D_cos1": 1},
        {
            "A": A,
            "A_cos_1": E,
            "B_cos1": B[:, :1],
            "C_cos1": C[:1],
            "C_sin2": 0 * C[:1],
            "Dt": wave[None, None],
        },
    ]
    w = np.cos(np.pi * t)
    for form in forms:
        system = load(written(comm, folder / "m.mat", form | {"Period": np.uint8(2)}))
        assert_matrices(system, t, A=A + w * E, B=w * B[:, :1], C=w * C[:1], D=[[w]])
    assert not caplog.text


@pytest.mark.parametrize(
    ("variables", "doubt"),
    [
        ({"Bt": E}, "Bt is 4 × 4, so time could be its first axis or its last"),
        ({"Bt": np.outer(B[:, 0], np.sin(np.linspace(0, 2 * np.pi, 9)))}, "repeats its first"),
        ({"Bt": np.outer(B[:, 0], [0, 0, 1, 0, 0])}, None),
        ({"B": B, "M": E}, "if it is the mass matrix, call it E"),
        ({"B": B, "Ts": 0.1}, "discrete-time"),
    ],
)
def test_what_is_ambiguous_is_said_once(comm, folder, caplog, variables, doubt):
    load(written(comm, folder / "m.npz", {"A": A, "C": C, "period": 1, **variables}))
    assert [doubt in message for message in caplog.messages] == [True] * bool(doubt and comm.rank == 0)


def test_a_given_period_replaces_the_files(comm, folder):
    for stored in ({}, {"period": 1.0}, {"period": -1.0}):
        assert load(written(comm, folder / "m.npz", PLAIN | {"B_cos1": B} | stored), period=3).period == 3


def write_v73(path):
    def put(group, name, X):
        if sp.issparse(X):
            node = group.create_group(name)
            node.update(data=X.data, ir=X.indices.astype("u8"), jc=X.indptr.astype("u8"))
            node.attrs["MATLAB_sparse"] = X.shape[0]
        else:
            node = group.create_dataset(name, data=X.T)
        node.attrs["MATLAB_class"] = np.bytes_("double")
        return node

    with h5py.File(path, "w", userblock_size=512) as file:
        struct, pool = file.create_group("sys"), file.create_group("#refs#")
        struct.attrs["MATLAB_class"] = np.bytes_("struct")
        references = [[put(pool, str(j), sparse(j * A)).ref] for j in (1, 2, 3)]
        struct.create_dataset("At", data=references, dtype=h5py.ref_dtype)
        struct["At"].attrs["MATLAB_class"] = np.bytes_("cell")
        for name, X in {"Bt": B[..., None] * [4, 5, 6], "C": sparse(C), "period": np.array([[3.0]])}.items():
            put(struct, name, X)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def test_matlab_versions_4_and_73(comm, folder):
    on_root(comm, write_v73, folder / "new.mat")
    assert_matrices(load(folder / "new.mat"), 1.0, A=2 * A, B=5 * B, C=C)
    on_root(comm, scipy.io.savemat, folder / "old.mat", PLAIN | {"E": sparse(E)}, format="4")
    assert_matrices(load(folder / "old.mat"), **PLAIN, E=E)


def test_files_that_matlab_wrote_in_version_73(comm, data):
    found = file_variables(data / "matv73/sparse.mat") | file_variables(data / "matv73/array.mat")
    assert found["sparse_random"].load(comm).toarray().tolist() == [[0, 6, 0], [8, 0, 1], [0, 0, 9]]
    assert found["sparse_complex"].load(comm).data.imag.any()
    shapes = {"sparse_zeros": (20, 20), "sparse_logical": (5, 5), "a1x2": (1, 2), "empty": (0, 0)}
    assert {name: found[name].load(comm).shape for name in shapes} == shapes


@pytest.mark.parametrize("pattern", ["{}.mtx", "rod.{}", "rod_{}.mtx.gz", "rod.v2.{}.mtx", "{}_rod.mtx"])
def test_matrix_market_by_folder_stem_or_member(comm, folder, pattern):
    for name, X in FULL.items():
        text = ("\n  " + market_text(X).replace("\n", "\r\n  ")).encode()
        written(comm, folder / pattern.format(name), gzip.compress(text) if "gz" in pattern else text)
    written(comm, folder / "period.txt", "2,5e0;\n")
    written(comm, folder / "rod.m", "disp('a script')")
    stem = [folder / pattern.partition("{")[0]] if pattern.startswith("rod") else []
    for source in (folder, folder / pattern.format("A"), *stem):
        assert_matrices(system := load(source), **FULL)
        assert system.period == 2.5


def test_files_from_scipy_and_numpy_in_one_folder(comm, folder):
    on_root(comm, sp.save_npz, folder / "A.npz", sp.csr_matrix(A))
    on_root(comm, sp.save_npz, folder / "E.npz", sp.dia_matrix(E))
    on_root(comm, np.save, folder / "B.npy", B)
    on_root(comm, np.savetxt, folder / "C.txt", C)
    assert_matrices(load(folder), **PLAIN, E=E)


def test_files_from_a_users_own_petsc_code(comm, folder):
    def view(name, matrix, native=False):
        viewer = PETSc.Viewer().createBinary(str(folder / name), "w", comm=comm)
        if native:
            viewer.pushFormat(PETSc.Viewer.Format.NATIVE)
        matrix.assemble()
        matrix.view(viewer)
        viewer.destroy()
        matrix.destroy()

    for name, X, create in (("A", A, "createAIJ"), ("E", E, "createDense"), ("C", C, "createDense")):
        matrix = getattr(PETSc.Mat(), create)(X.shape, comm=comm).setUp()
        for row in range(*matrix.getOwnershipRange()):
            matrix.setValues([row], range(4), X[row])
        view(f"{name}.dat", matrix, native=name == "C")
    vector = PETSc.Vec().createMPI(4, comm=comm)
    vector.setArray(B[slice(*vector.getOwnershipRange()), 0])
    view("B.dat", vector)
    comm.Barrier()
    assert_matrices(load(folder), A=A, B=B[:, :1], C=C, E=E)


@pytest.mark.parametrize("index", "iq")
@pytest.mark.parametrize("scalar", [">f8", ">c16", ">f4"])
def test_petsc_files_of_any_build(comm, folder, index, scalar):
    for name, X in FULL.items():
        written(comm, folder / f"{name}.petsc", petsc_bytes(X, index, scalar))
    assert_matrices(load(folder), **FULL)


def test_a_sub_communicator(comm, folder):
    for name, X in PLAIN.items():
        written(comm, folder / f"{name}.petsc", petsc_bytes(X))
    path, half = written(comm, folder / "other" / "m.mat", FULL), comm.Split(comm.rank % 2)
    if comm.rank % 2 == 0:
        assert_matrices(load(folder, comm=half), **PLAIN)
        assert_matrices(load(path, comm=half), **FULL)
    half.Free()


@pytest.mark.parametrize("name", ["slicot/pde", "slicot/build", "slicot/CDplayer", "slicot/iss"])
def test_public_models_read_as_scipy_reads_them(data, name):
    stored = scipy.io.loadmat(data / f"{name}.mat", variable_names=list("ABC"))
    assert_matrices(load(data / f"{name}.mat"), **{X: sparse(stored[X]).toarray() for X in "ABC"})


def test_the_rails_agree_and_stay_exactly_symmetric(comm, data):
    paths = data / "rail/rail_1357.mat", data / "matrixmarket/rail_1357"
    first, second = (load(path).data.gathered() for path in paths)
    if comm.rank == 0:
        for left, right in zip(first.matrices(), second.matrices(), strict=True):
            assert abs(sparse(left) - sparse(right)).max() <= 1e-14 * abs(left).max()
        assert all((X != X.T).nnz == 0 for X in (first.A.mean, first.E, second.A.mean, second.E))
