"""Files and cases with M and K."""

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
import structure_cases as cases
from structure_cases import at, chain

import ltp_hpc as ltp

N = 12
M, K = chain(N)
D, B, C = sp.diags(np.linspace(0.01, 0.05, N)), at(N, 3), at(N, 8).T
G = sp.csr_matrix(np.eye(N, k=1) - np.eye(N, k=-1))
PORTS = "B = { states = [4] }\nC = { states = [9] }\n"


@pytest.fixture
def written(folder, comm):
    def write(name, content):
        if comm.rank == 0:
            if isinstance(content, str):
                (folder / name).write_text(content)
            elif isinstance(content, dict):
                scipy.io.savemat(folder / name, content)
            else:
                with open(folder / name, "wb") as file:
                    scipy.io.mmwrite(file, sp.coo_matrix(content))
        comm.Barrier()
        return folder / name

    return write


def has_norm(system, *matrices):
    return ltp.h2_norm(system) == pytest.approx(cases.norm(*matrices), rel=1e-8)


def test_a_file_with_everything(written):
    more = {"G": G, "speed": 0.3, "rayleigh": [0.1, 1e-3], "Cv": 0.2 * C}
    path = written("all.mat", {"M": M, "D": D, "K": K, "B": B, "C": C} | more)
    system = ltp.load(path)
    assert has_norm(system, M, D + 0.3 * G + 0.1 * M + 1e-3 * K, K, B, C, 0.2 * C)
    assert set(system.origins) == {"M", "D", "K", "B", "C", "G", "Cv"}
    assert has_norm(ltp.load(path, settings={"speed": 0, "rayleigh": [0, 0]}), M, D, K, B, C, 0.2 * C)


@pytest.mark.parametrize("pattern", ["{}.mtx", "beam_{}.mtx", "beam.{}"])
def test_a_folder(written, folder, pattern):
    for name, X in {"M": M, "D": D, "K": K, "B": B, "Cv": C, "rayleigh": np.array([[0.1, 1e-3]])}.items():
        written(pattern.format(name), X)
    assert has_norm(ltp.load(folder), M, D + 0.1 * M + 1e-3 * K, K, B, None, C)


@pytest.mark.parametrize("name", ["C", "D", "E"])
def test_the_names_of_the_damping(written, name):
    written("model.mat", {"M": M, "K": K, name: D})
    system = ltp.load(written("case.toml", f'[matrices]\nfile = "model.mat"\n{PORTS}'))
    assert has_norm(system, M, D, K, B, C) and system.origins["D"] == name


def test_triangles_scales_and_held_states(written):
    for name, X in {"stif": sp.tril(K), "mass": M, "damp": D}.items():
        written(f"{name}.mtx", X)
    files = 'K = { file = "stif.mtx" }\nM = { file = "mass.mtx", scale = 2 }\nD = { file = "damp.mtx" }\n'
    system = ltp.load(
        written("case.toml", f"[matrices]\nsymmetric = true\ndrop_states = [1]\n{files}{PORTS}")
    )
    assert has_norm(system, *(X.toarray()[1:, 1:] for X in (2 * M, D, K)), B[1:], C[:, 1:])


@pytest.mark.parametrize("ending", [".mat", ".npz", ".petsc"])
def test_saving_keeps_the_structure(folder, ending):
    moving = ltp.Samples(np.stack([B, np.roll(B, 1), np.roll(B, 2)], -1))
    system = ltp.LTPSystem.second_order(
        M, D, ltp.Fourier(K, [0.05 * K]), moving, C, 0.1 * C, rayleigh=(0.1, 0.01), period=0.3
    )
    ltp.save(system, folder / f"model{ending}")
    again = ltp.load(folder / f"model{ending}")
    assert again.data.pairs == system.data.pairs and {"M", "K_cos1"} <= set(again.origins)
    for name in "ABC":
        np.testing.assert_allclose(
            *(cases.dense(getattr(x, name)(0.07)) for x in (again, system)), atol=1e-12
        )


@pytest.mark.parametrize(
    ("motion", "length"),
    [
        ("spacing = 0.5", 6.5),
        (f"positions = {[[0.3 * j, 0.4 * j] for j in range(14)]}", 6.5),
        ("spacing = 0.5, gap = 1.5", 8.0),
    ],
)
def test_a_moving_load(written, motion, length):
    written("model.mat", {"M": M, "K": K, "D": D, "C": C})
    path = f"B = {{ states = {[*range(N + 1), 0]}, {motion} }}"
    case = written("case.toml", f'speed = 2.0\nsamples = 15\n[matrices]\nfile = "model.mat"\n{path}')
    distances = np.arange(15) * length / 15
    loads = np.array([np.interp(distances, 0.5 * np.arange(14), row, right=0) for row in np.eye(14)[1:-1]])
    system = ltp.load(case)
    assert has_norm(system, M, D, K, loads / np.sqrt(15), C)
    periods = system.period, ltp.load(case, settings={"speed": 4}).period, ltp.load(case, period=9).period
    assert periods == pytest.approx((length / 2, length / 4, 9))


def test_a_sensor_moves_along_nodes_of_which_the_first_is_held(written):
    for name, X in (("job.sti", K), ("job.mas", M)):
        X = sp.triu(X, format="csc").tocoo()
        written(
            name,
            "".join(f"{i + 1} {j + 1} {x: .13e}\n" for i, j, x in zip(X.row, X.col, X.data, strict=True)),
        )
    written("job.dof", "".join(f"{node}.2\n" for node in range(11, 11 + N)))
    written("deck.csv", "node,x\n10,0\n11,1\n12,3\n")
    lines = 'K = { file = "job.sti" }\nM = { file = "job.mas" }\n'
    lines += 'B = { nodes = "14:14" }\nC = { nodes = "deck.csv", speed = 1 }'
    system = ltp.load(written("case.toml", f"rayleigh = [0.1, 0.01]\nsamples = 3\n[matrices]\n{lines}"))
    sensors = np.array([0 * C[0], at(N, 0)[:, 0], at(N, 0, 1).mean(axis=1)]) / np.sqrt(3)
    assert system.period == 3 and has_norm(system, M, 0.1 * M + 0.01 * K, K, B, sensors)


@pytest.mark.parametrize(
    ("head", "lines", "words"),
    [
        ("", "", "the structure has no B or C"),
        ("speed = 3", PORTS, "speed is for a gyroscopic G"),
        ("", PORTS + 'E = "M"', "unknown key 'matrices.E'"),
        ("", "C = { states = [1] }\nB = { states = [1, 2], speed = 1 }", "needs the `spacing`"),
        ("", "C = { states = [1] }\nB = { states = [1, 2], spacing = 1 }", "needs a `speed`"),
        (
            "period = 1.5",
            "C = { states = [1] }\nB = { states = [1, 2], spacing = 1, speed = 1 }",
            "does not divide",
        ),
        ("", 'C = { states = [1] }\nB = { states = "1:4:2" }', "FIRST:LAST:STEP"),
        ("rayleigh = [1, 1]", 'A = { variable = "K", scale = -1 }\n' + PORTS, "rayleigh is for a structure"),
    ],
)
def test_refusals(written, head, lines, words):
    written("model.mat", {"M": M, "K": K, "D": D})
    with pytest.raises(ltp.InputError, match=words):
        ltp.load(written("case.toml", f'{head}\n[matrices]\nfile = "model.mat"\n{lines}'))


def test_a_public_beam(data):
    assert ltp.h2_norm(ltp.load(data / "unsupported" / "LF10.mat")) == pytest.approx(0.01458850128, rel=1e-8)


@pytest.mark.serial
def test_the_rotors_of_ross(data):
    rotor = ltp.load(data / "structures" / "ross_rotor_example.mat", ports=False)
    found = ltp.spectrum(rotor, 12).exponents
    np.testing.assert_allclose(found.imag[::2], [0, 0, 91.79655, 96.28900, 274.56595, 296.50049], atol=1e-5)
    compressor = ltp.load(
        data / "structures" / "ross_compressor_example.mat", settings={"speed": 800}, ports=False
    )
    found = ltp.spectrum(compressor, compressor.n).exponents
    for frequency, decrement in ((1007.49566, 1.71224), (1037.93417, 0.84533)):
        pole = found[np.abs(found.imag - frequency).argmin()]
        assert (pole.imag, -2 * np.pi * pole.real / pole.imag) == pytest.approx(
            (frequency, decrement), abs=1e-5
        )
