from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from model_files import PLAIN, A, B, C, D, E, assert_matrices, matrices_at, written
from petsc4py import PETSc

from ltp_hpc.errors import InputError
from ltp_hpc.io.models.load import load
from ltp_hpc.io.models.save import save
from ltp_hpc.linalg.layout import to_dense
from ltp_hpc.systems.forms import Fourier, Samples
from ltp_hpc.systems.system import LTPSystem

SUFFIXES = [".npz", ".mat", ".petsc"]
sparse = sp.csr_matrix


def samples(matrix, count, store=np.asarray):
    generator = np.random.default_rng(count)
    return [store(matrix * generator.standard_normal(matrix.shape)) for _ in range(count)]


SYSTEMS = {
    "constant": lambda: LTPSystem(A, B, C, D),
    "one state": lambda: LTPSystem(samples(A[:1, :1], 3), samples(B[:1, :1], 5), [[2.0]], period=2),
    "dense, even K": lambda: LTPSystem(*(samples(X, 6) for X in (A, B, C, D)), period=2),
    "mass": lambda: LTPSystem(sparse(A), B, sparse(C), D, E=sparse(E), period=3),
    "dense samples": lambda: LTPSystem(sparse(A), samples(B, 4), samples(C[:1], 3), period=2),
    "sparse samples": lambda: LTPSystem(*(samples(X, 4, sparse) for X in (A, B, C, D)), period=2),
    "moving points": lambda: LTPSystem(sparse(A), Samples(sparse(E)), Samples(sparse(C.T)), period=2),
    "terms": lambda: LTPSystem(
        Fourier(sparse(A), sin={2: sparse(E)}), Fourier(cos={3: sparse(B)}), Fourier(C, [-C]), period=0.1
    ),
    "zero input": lambda: LTPSystem(sparse([[-1.0]]), samples(0 * B[:1], 3, sparse), [[1.0]], period=1),
}


@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize("name", SYSTEMS)
def test_every_system_comes_back(folder, caplog, name, suffix):
    system = SYSTEMS[name]()
    save(system, folder / f"model{suffix}")
    loaded = load(folder / f"model{suffix}")
    assert (loaded.period, loaded.harmonics, caplog.text) == (system.period, system.harmonics, "")
    assert_matrices(loaded, 0.37, **matrices_at(system, 0.37))
    if hasattr(system.data, "matrices"):
        for before, after in zip(system.data.matrices(), loaded.data.matrices(), strict=True):
            assert np.array_equal(to_dense(before), to_dense(after))
            assert sp.issparse(after) or not sp.issparse(before)


@pytest.mark.parametrize(("suffix", "read"), [(".npz", np.load), (".mat", scipy.io.loadmat)])
def test_a_small_model_needs_only_numpy(folder, suffix, read):
    system = LTPSystem(A, samples(B, 4), C, period=2)
    save(system, folder / f"model{suffix}")
    file = {name: value for name, value in dict(read(folder / f"model{suffix}")).items() if name[0] != "_"}
    assert set(file) == {"A", "Bt", "C", "period", "format_version"}
    assert (file["period"], file["format_version"], file["Bt"].shape) == (2, 1, (4, 2, 5))
    assert file["Bt"].dtype == float and np.allclose(file["Bt"][:, :, 3], system.B(3 * 2 / 5))


def test_the_documented_sparse_layout(folder):
    save(SYSTEMS["mass"](), folder / "model.npz")
    with np.load(folder / "model.npz") as f:
        mass = sp.coo_matrix((f["E.values"], (f["E.rows"], f["E.columns"])), shape=tuple(f["E.shape"]))
    assert np.array_equal(mass.toarray(), E)


def test_petsc_itself_loads_what_is_written(comm, folder):
    save(SYSTEMS["mass"](), folder / "model.petsc")
    for name, expected in (("A", A), ("C", C)):
        viewer = PETSc.Viewer().createBinary(str(folder / "model.petsc" / f"{name}.petsc"), comm=comm)
        matrix = PETSc.Mat().load(viewer)
        pointers, columns, values = matrix.getValuesCSR()
        rows = sparse((values, columns, pointers), shape=(len(pointers) - 1, 4)).toarray()
        assert np.array_equal(rows, expected[slice(*matrix.getOwnershipRange())])
        matrix.destroy()
        viewer.destroy()


def test_a_folder_is_replaced_whole_but_never_with_other_files_in_it(comm, folder):
    path = folder / "model.petsc"
    save(SYSTEMS["mass"](), path)
    save(LTPSystem(**PLAIN), path)
    assert_matrices(load(path), **PLAIN)
    assert list(folder.iterdir()) == [path]
    written(comm, path / "notes.txt", "mine")
    with pytest.raises(InputError, match=r"notes\.txt would be lost"):
        save(LTPSystem(**PLAIN), path)


def test_an_unknown_suffix(folder):
    with pytest.raises(InputError, match=r"model.h5: end its name in .npz, .mat or .petsc"):
        save(LTPSystem(**PLAIN), folder / "model.h5")


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_files_of_version_1_still_load(suffix):
    system = load(Path(__file__).parents[2] / "formats" / f"model-v1{suffix}")
    t = 0.3  # the period is 2π
    expected = {"A": A + np.sin(2 * t) * E, "B": np.cos(t) * B, "C": C, "D": np.sin(t) * D, "E": E}
    assert_matrices(system, t, **expected)
