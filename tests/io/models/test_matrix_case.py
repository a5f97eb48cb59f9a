import re
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from model_files import PLAIN, A, B, C, D, E, assert_matrices, market_text, petsc_bytes, refusal, written

from ltp_hpc.io.models.load import load

START = '[matrices]\nfile = "m.mat"\n'


@pytest.fixture
def case(comm, folder):
    def write(text, variables=PLAIN | {"D": D}, table=None):
        written(comm, folder / "m.mat", variables)
        written(comm, folder / "gains.csv", table or "")
        return written(comm, folder / "case.toml", text.replace("\n", "\r\n").encode("utf-16"))

    return write


def test_the_wind_turbine(data):
    system = load(Path(__file__).parents[3] / "meshes" / "cart3.toml")
    stored = scipy.io.loadmat(data / "windturbine/cart3.mat")
    assert system.period == stored["Period"].item()
    t, cuts = system.period * 5 / 36, {"A": np.s_[1:, 1:], "B": np.s_[1:, :], "C": np.s_[:, 1:]}
    for name, cut in cuts.items():
        expected = stored[f"{name}Mat"][..., 5][cut]
        assert np.abs(getattr(system, name)(t) - expected).max() <= 1e-13 * np.abs(expected).max()


def test_each_matrix_from_its_own_file_and_variable(comm, folder, case):
    written(comm, folder / "mass.mtx", market_text(E))
    written(comm, folder / "ports.npz", {"out": C, "other": B})
    text = (
        'A = "fem.K"\nE = { file = "mass.mtx" }\nC = { file = "ports.npz", variable = "out" }\n'
        'B_sin1 = { file = "ports.npz", variable = "other" }\nD = false\nperiod = "T"\n'
    )
    system = load(case(START + text, {"fem": {"K": A, "B": B, "D": E}, "B": 7 * B, "T": 4.0}))
    assert_matrices(system, 1.0, A=A, B=2 * B, C=C, E=E)


@pytest.mark.parametrize("store", [np.asarray, sp.csc_matrix, petsc_bytes])
def test_dropping_an_algebraic_state_and_picking_ports(comm, folder, case, store):
    mass, kept = E * [1, 0, 1, 1], [0, 2, 3]
    matrices = PLAIN | {"D": D, "E": mass}
    text = "drop_states = [2]\ninputs = 2\noutputs = [3, 1]\n"
    if store is petsc_bytes:
        written(comm, folder / "all.bin", b"".join(map(petsc_bytes, matrices.values())))
        path = case('[matrices]\nfile = "all.bin"\nA = "1"\nB = "2"\nC = "3"\nD = "4"\nE = "5"\n' + text)
    else:
        path = case(START + text, {name: store(X) for name, X in matrices.items()})
    square = np.ix_(kept, kept)
    assert_matrices(
        load(path), A=A[square], B=B[kept, 1:], C=C[[2, 0]][:, kept], D=D[[2, 0], 1:], E=E[square]
    )


def test_dropping_states_from_samples_and_vectors(case):
    variables = {"A": sp.csc_matrix(A), "B": B[:, 0], "Ct": sp.csc_matrix(C.T), "period": 3}
    system = load(case(START + "drop_states = [1, 4]\n", variables))
    assert_matrices(system, 2.0, A=A[1:3, 1:3], B=B[1:3, :1], C=C[2:, 1:3])


@pytest.mark.parametrize("store", [np.asarray, sp.csc_matrix])
def test_gains_as_fourier_terms(case, store):
    text = "period = 2\n[modulation.B]\nmean = [1, 0]\nsin = [[0, 0], [3, 1]]\n"
    text += "[modulation.C]\ncos = [[1, 2, 3]]\nsum = true\n"
    system, t = load(case(START + text, {name: store(X) for name, X in (PLAIN | {"D": D}).items()})), 0.3
    W = np.diag([1, 0] + np.sin(2 * np.pi * t) * np.array([3, 1]))
    V = np.cos(np.pi * t) * np.array([[1, 2, 3]])
    assert_matrices(system, t, A=A, B=B @ W, C=V @ C, D=V @ D @ W)


def test_a_frequency_is_the_same_as_modulate(folder, case):
    from_case, direct = (
        load(case(START + "[modulation]\nfrequency = 3\n")),
        load(folder / "m.mat", modulate=3),
    )
    assert from_case.period == direct.period and np.array_equal(from_case.B(0.1), direct.B(0.1))


@pytest.mark.parametrize(
    ("table", "samples"),
    [
        ("1,0\n2,0.5\n3,1\n2,0.5\n", None),
        ("Gains\nt;a;b\n0;1;0\n0,5;2;0,5\n1;3;1\n1,5;2;0,5\n2;1;0\n", None),
        ("t,a,b\n0,1,0\n1,3,1\n1.5,2,0.5\n", 4),
        ("a,b,Time (s)\n1,0,0\n3,1,1\n", None),
    ],
)
def test_gains_from_a_table(case, caplog, table, samples):
    path = case(START + 'period = 2\n[modulation.B]\ntable = "gains.csv"\n', table=table)
    W = np.diag([2, 0.5] - np.cos(np.pi * 0.3) * np.array([1, 0.5]))
    assert_matrices(load(path, samples=samples), 0.3, B=B @ W, C=C, D=D @ W)
    assert not caplog.text


def test_uneven_times_are_joined_by_lines(case):
    text = START + 'period = 2\ninputs = [1]\n[modulation.B]\ntable = "gains.csv"\n'
    system = load(case(text, table="t,w\n0,0\n0.2,1\n2,0\n"))
    assert np.abs(system.B(1.1) - 0.5 * B[:, :1]).max() < 1e-2


def test_samples_of_b_from_a_table(case):
    path = case(
        START + 'period = 3\nD = false\nBt = { file = "gains.csv" }\n', table="1,2,3,4\n5,6,7,8\n0,0,0,1\n"
    )
    assert_matrices(load(path), 1.0, B=[[5], [6], [7], [8]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("drop_state = [1]", "did you mean 'drop_states'"),
        ("drop_states = [0]", "whole numbers from 1 to 4"),
        ("drop_states = [1, 2, 3, 4]", "drops every state"),
        ("inputs = [1, 1]", "numbers that differ"),
        ("outputs = [1.5]", "whole numbers from 1 to 3"),
        ('A = "a"', "m.mat has no such variable: did you mean 'A'"),
        ("A = 3", "a variable's name in quotes"),
        ('A = { file = "n.mat" }', "n.mat does not exist: did you mean 'm.mat'"),
        ('B = "C"\nC = "C"', r"B is 3 × 4.*\(B is C\)"),
        ("period = -1", "matrices.period must be a positive number"),
        ("[modulations]", "did you mean 'modulation'"),
        ("[modulation.B]\nmean = [1, 1]", "B is periodic, but the model has no period"),
        ("period = 1\n[modulation.B]\nmean = [1]", "modulation.B.mean must be a list of 2"),
        ("period = 1\n[modulation]\nfrequency = 1", "implies another period"),
        (
            'period = 1\n[modulation.B]\ntable = "gains.csv"',
            "gains.csv: its times span 2, more than the period",
        ),
        (
            'period = 2\n[modulation.C]\ntable = "gains.csv"',
            "gains.csv: it has 2 columns of gains, but needs 3",
        ),
    ],
)
def test_refusals(case, text, message):
    path = case(START + text, table="t,a,b\n0,1,1\n2,1,1\n")
    assert re.match(f"{path}: .*{message}", refusal(path))


def test_samples_apply_only_to_a_table(case):
    assert "samples applies only to gains from a table" in refusal(case(START), samples=5)
