"""Each refusal names the file, the variable and the cure, and reaches every rank."""

import io
import re
import struct
import zipfile

import numpy as np
import pytest
import scipy.sparse as sp
from model_files import PLAIN, A, B, C, E, cells, market_text, petsc_bytes, refusal, written

from ltp_hpc.io.models.load import load
from ltp_hpc.io.models.save import save
from ltp_hpc.linalg.parallel import on_root
from ltp_hpc.systems.system import LTPSystem

LAST_NAN = np.vstack([A[:3], [0, 0, 0, np.nan]])


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("unsupported/MNA_1.mat", "no C .*add the output matrix.*index is above 1"),
        ("unsupported/Orr-Som.mat", "no B or C .*A is complex"),
        ("windturbine/cart3.mat", 'TOML case.*A = "AMat", B = "BMat", C = "CMat", D = "DMat"'),
    ],
)
def test_public_files_that_are_not_models(data, name, message):
    assert re.match(f"{data / name}: .*{message}", refusal(data / name))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"A": sp.csc_matrix(LAST_NAN)}, "A holds NaN or infinity"),
        ({"B": None, "b": B + np.inf}, "b holds NaN or infinity"),
        ({"A": A[:3]}, "A is 3 × 4, but must be square"),
        ({"B": None, "b": B.T}, r"B is 2 × 4.*transpose it \(B is b\)"),
        ({"D": E}, "D is 4 × 4, but must be 3 × 2"),
        ({"E": np.eye(3)}, "E is 3 × 3, but must be 4 × 4"),
        ({"A": "text"}, "A is text"),
        ({"C": []}, "C is empty"),
        ({"B_cos1": B}, "B is periodic, but the model has no period.*--period"),
        ({"period": 0}, "period must be a positive number.*--period"),
        ({"period": [1, 2]}, "period must be one number"),
        ({"Bt": B, "period": 1}, "B and Bt both give B"),
        ({"B_cos0": B}, "B_cos0: harmonics count from 1"),
        ({"E_cos1": E}, "E must be one constant matrix"),
        ({"B": None, "Bt": np.array([B] * 5)}, "Bt is 5 × 4 × 2, so its time axis seems to be first"),
        ({"A": None, "At": cells([A, A[:2]])}, "must have one shape"),
        ({"A": None, "At": cells([A, LAST_NAN])}, "sample 2 of At holds NaN"),
        ({"A": None, "one": PLAIN, "two": PLAIN}, "structs one and two each hold a model"),
        ({"A": None, "format_version": 3}, "format_version is 3.*upgrade"),
        ({"E": 0 * E}, "the mass matrix is zero"),
        ({"E": np.diag([1.0, 1, 1, 0]), "A": A * (1 - np.diag([0, 0, 0, 1]))}, "index is above 1"),
    ],
)
def test_faulty_models(comm, folder, changes, message):
    variables = {name: value for name, value in (PLAIN | changes).items() if value is not None}
    path = written(comm, folder / "m.mat", variables)
    assert re.match(f"{path}: .*{message}", refusal(path))


def test_a_badly_scaled_or_permuted_mass_matrix_is_not_singular(comm, folder):
    scales = np.diag([1e-12, 1, 1e12, 1e-6])
    for mass in (
        scales @ E @ scales,
        scales @ E @ np.linalg.inv(scales),
        E[::-1],
        E - np.diag(E.sum(axis=1)) + 1e-9 * np.eye(4),
    ):
        assert load(written(comm, folder / "m.npz", PLAIN | {"E": mass})).n == 4


def test_missing_files_and_options_that_do_not_apply(comm, folder):
    path = written(comm, folder / "model.npz", PLAIN)
    assert "did you mean 'model.npz'" in refusal(folder / "modle.npz")
    assert "did you mean 'heat2d'" in refusal("heat-2d")
    assert "holds no matrices" in refusal(folder)
    for options in ({"grid": 3}, {"samples": 3}, {"settings": {"a": 1}}):
        assert "is for cases and built-in models" in refusal(path, **options)
    assert "leave out --period" in refusal(path, modulate=1, period=1)
    assert "positive number" in refusal(path, modulate=0)


def test_a_pickle_is_never_loaded(comm, folder):
    class Toucher:
        def __reduce__(self):
            return open, (str(folder / "touched"), "w")

    path = written(comm, folder / "m.npz", PLAIN | {"A": np.array(Toucher())})
    assert "A is a pickled Python object" in refusal(path)
    assert load(written(comm, path, PLAIN | {"notes": np.array(Toucher())})).n == 4
    assert not (folder / "touched").exists()


def test_headers_past_the_size_limit(comm, folder):
    huge, archive = 2**31 - 1, io.BytesIO()
    with zipfile.ZipFile(archive, "w") as file, file.open("A.npy", "w") as member:
        np.lib.format.write_array_header_1_0(
            member, {"descr": "<f8", "fortran_order": False, "shape": (huge,) * 2}
        )
    mat = written(comm, folder / "small.mat", PLAIN).read_bytes()
    files = {
        "m.npz": archive.getvalue(),
        "m.mat": mat.replace(struct.pack("=4i", 5, 8, 4, 4), struct.pack("=4i", 5, 8, huge, huge)),
        "market/A.mtx": f"%%MatrixMarket matrix coordinate real general\n{huge**2} {huge**2} 1\n1 1 1\n",
        "petsc/A.petsc": struct.pack(">4q", 1211216, huge, huge, huge**2),
    }
    for name, content in files.items():
        assert re.search(
            r"A\S* claims to be .*past the size limit", refusal(written(comm, folder / name, content))
        )


def test_the_size_limit_follows_the_memory(comm, folder, monkeypatch):
    path = written(comm, folder / "m.mat", {"A": -np.eye(200), "B": np.ones(200), "C": np.ones(200)})
    monkeypatch.setenv("LTP_MEMORY_GB", "0.001")
    assert "size limit of 0.00025 GB" in refusal(path)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (petsc_bytes(LAST_NAN), "A.dat holds NaN"),
        (petsc_bytes(A + np.diag([0, 0, 0, 1j]), scalar=">c16"), "A.dat is complex"),
        (petsc_bytes(A)[:-3], "A.dat is truncated"),
        (petsc_bytes(A)[:60] + struct.pack(">i", 4) + petsc_bytes(A)[64:], "index is out of range"),
        (market_text(A)[:-10], "A.dat is truncated.*promises 8 lines"),
        (market_text(A).replace("4 4 -5", "5 4 -5"), "A.dat has an index outside"),
        (market_text(E).replace("general", "symmetric"), "A.dat is marked symmetric, yet lists both"),
    ],
    ids=range(7),
)
def test_a_fault_in_the_last_rows_of_one_file(comm, folder, content, message):
    for name, stored in (("A", content), ("B", petsc_bytes(B)), ("C", petsc_bytes(C))):
        written(comm, folder / f"{name}.dat", stored)
    assert re.search(message, refusal(folder))


def test_folders_that_are_incomplete_or_ambiguous(comm, folder):
    save(LTPSystem(**PLAIN, E=E), folder / "m.petsc")
    on_root(comm, (folder / "m.petsc" / "E.petsc").unlink)
    assert "lacks E.petsc" in refusal(folder / "m.petsc")
    for name in ("one.A", "two.A", "two.A.mtx"):
        written(comm, folder / name, market_text(A))
    assert "several models ('one', 'two')" in refusal(folder)
    assert "both give A" in refusal(folder / "two")
    assert "there is no B or C" in refusal(folder / "one")


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
def test_truncated_files(comm, folder, suffix):
    whole = written(comm, folder / f"whole{suffix}", PLAIN).read_bytes()
    for size in (0, 50, 131, len(whole) // 2, len(whole) - 1):
        path = written(comm, folder / f"cut{suffix}", whole[:size])
        assert refusal(path).startswith(f"{path} is truncated or damaged")
