"""The matrices of finite-element codes."""

import gzip
import struct

import numpy as np
import pytest
import scipy.io
import scipy.linalg as la
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from model_files import SEEDED, assert_matrices, market_text, petsc_bytes, refusal, written
from trials import exports
from trials.parts import rod

import ltp_hpc as ltp
from ltp_hpc.linalg.parallel import on_root

K, M = (X[1:-1, 1:-1] for X in rod(np.arange(3.0, 16), np.arange(13.0, 0, -1) * 6))
K, M, N = K.toarray(), M.toarray(), 12
B, C = np.eye(N)[:, [2, 7]] * [0.5, 4], np.eye(N)[[5]]
ROD = {"A": -K, "B": B, "C": C, "E": M}
WRITERS = {name: write for name, (_, write) in exports.MATRIX_WRITERS.items()}


def files(comm, folder, contents):
    """The folder, with B and C unless `contents` has them."""
    ports = {f"{X}.mtx": market_text(ROD[X]) for X in "BC" if not any(name[0] == X for name in contents)}
    for name, content in (ports | contents).items():
        written(comm, folder / name, content)
    return folder


def case(comm, folder, text):
    return written(comm, folder / "case.toml", "[matrices]\n" + text)


def warnings(comm, caplog):
    text = comm.bcast(caplog.text)
    caplog.clear()
    return text


def test_one_model_in_every_format_has_one_norm(comm, folder, caplog):
    A, into = la.solve(M, -K), la.solve(M, B)
    exact = np.sqrt((C @ la.solve_continuous_lyapunov(A, -into @ into.T) @ C.T).item())
    sparse = {name: sp.csc_matrix(X) for name, X in ROD.items()}
    sources = [
        written(comm, folder / "plain.mat", sparse),
        written(comm, folder / "plain.npz", ROD),
        written(comm, folder / "comsol.mat", {"str": {"MA": -K, "MB": B, "Mc": M, "C": C, "D": [[0, 0]]}}),
        files(comm, folder / "comsol", {f"M{X}.mtx": market_text(Y) for X, Y in zip("ABC", (-K, B, M), strict=True)}
              | {"B.bak": ""}),
        files(comm, folder / "petsc", {f"{name}.out": petsc_bytes(X) for name, X in ROD.items()}),
        files(comm, folder / "triplets", {f"{name}25.dat": exports.triplets(X) for name, X in ROD.items()}),
        files(comm, folder / "boeing", {name: exports.boeing(X, "RRA", 4) for name, X in ROD.items()}),
    ]  # fmt: skip
    for name, (ending, write) in exports.MATRIX_WRITERS.items():
        windows = write(M).replace("\n", "\r\n").encode()
        sources.append(
            files(comm, folder / name, {f"A{ending}": write(-K), f"E{ending}.gz": gzip.compress(windows)})
        )
    for source in sources:
        system = ltp.load(source)
        assert_matrices(system, **ROD)
        assert ltp.h2_norm(system) == pytest.approx(exact, rel=1e-10), source
    assert not warnings(comm, caplog)
    for ending, used in ((".unused", False), (".xyz", True)):
        odd = files(comm, folder / ending[1:], {"A.mtx": market_text(-K), f"E{ending}": market_text(M)})
        assert ("E" in ltp.load(odd).origins) == used and f"E{ending} is " in warnings(comm, caplog)


@pytest.mark.parametrize(
    ("name", "norm", "warning"),
    [
        *(
            (name, 2.7902667e-5, "")
            for name in ("mass_mmf", "comsol.mat", "abaqus_mtx", "triplets", "index_names")
        ),
        ("mass_named", 3.0e-3, "mass.mtx is not used; if it is the mass matrix"),
        ("one_triangle", 7.7e-7, "A.mtx and E.mtx hold only one triangle"),
        ("sbaij", 0.686, "`symmetric = true`"),
    ],
)
def test_the_exports_that_the_first_release_misread(comm, faults, caplog, name, norm, warning):
    found, said = ltp.h2_norm(ltp.load(faults.parent / "matrices" / name)), warnings(comm, caplog)
    assert found == pytest.approx(norm, rel=3e-3 if warning else 1e-7)
    assert warning in said if warning else not said


@pytest.mark.parametrize(
    ("name", "cure", "norm"),
    [
        ("mass_named", 'E = "mass.mtx"', 2.7902667e-5),
        ("one_triangle", "symmetric = true", 2.7902667e-5),
        ("sbaij", "A = { symmetric = true }", 9.555),
        ("plus_K", "A = { scale = -1 }", 2.7902667e-5),
    ],
)
def test_the_cure_that_a_message_names_works(comm, folder, faults, caplog, name, cure, norm):
    path = case(comm, folder, f'file = "{faults.parent / "matrices" / name}"\n{cure}')
    assert ltp.h2_norm(ltp.load(path)) == pytest.approx(norm, rel=1e-7 if norm < 1 else 1e-4)
    assert not warnings(comm, caplog)


def test_abaqus_own_export_of_a_beam(comm, folder, data):
    stiffness = data / "abaqus" / "model_STIF1.mtx"
    ports = "B = { nodes = [2, -1], dof = [6, 2] }\nC = { nodes = 1, dof = 2 }"
    system = ltp.load(case(comm, folder, f'A = {{ file = "{stiffness}" }}\n{ports}'))
    rows = np.loadtxt(stiffness, delimiter=",")
    dofs = sorted({(node, dof) for node, dof in rows[:, :2]})
    expected = np.zeros((14, 14))
    for row in rows:
        i, j = dofs.index(tuple(row[:2])), dofs.index(tuple(row[2:4]))
        expected[i, j] = expected[j, i] = row[4]
    assert_matrices(system, A=expected, B=np.eye(14)[:, [13, 1]], C=np.eye(14)[[3]])
    assert system.origins == {"A": "model_STIF1.mtx (mirrored)", "B": "nodes 2 and -1", "C": "nodes 1"}


@pytest.mark.parametrize("code", ["abaqus", "calculix", "ansys"])
def test_ports_go_by_node_and_dof(comm, folder, code):
    dofs = [(node, dof) for node in (5, 17, 40, 900) for dof in (1, 2, 11)]
    if code != "abaqus":  # whose equations may come in any order
        dofs = dofs[::-1]
    names = {1: "UX", 2: "UY", 11: "TEMP"}
    beside = {
        "abaqus": {},
        "calculix": {"K.dof": "".join(f"{node}.{dof}\n" for node, dof in dofs)},
        "ansys": {
            "K.mapping": "  Matrix Eqn  Node  DOF\n"
            + "".join(f"{j + 1:9d}{node:9d}  {names[dof]}\n" for j, (node, dof) in enumerate(dofs))
        },
    }[code]
    write = {"abaqus": lambda X: exports.abaqus_matrix(X, dofs), "ansys": exports.boeing}.get(
        code, exports.calculix
    )
    loads = "** Assembled nodal loads\n*CLOAD, REAL\n17, 2, 0.5\n900, 11, 4.0\n"
    files(comm, folder, {"K.out": write(K), "M.out": write(M), "load.mtx": loads} | beside)
    start = 'A = { file = "K.out", scale = -2 }\nE = { file = "M.out" }\nB = { file = "load.mtx" }\n'
    system = ltp.load(case(comm, folder, start + 'C = { nodes = [40, 5], dof = "TEMP", scale = 3 }'))
    unit = dict(zip(dofs, np.eye(N), strict=True))
    into, out_of = 0.5 * unit[17, 2] + 4 * unit[900, 11], 3 * np.array([unit[40, 11], unit[5, 11]])
    assert_matrices(system, A=-2 * K, E=M, B=into[:, None], C=out_of)
    for port, message in [
        ("nodes = 5", "node 5, but that node has the dofs 1, 2 and 11"),
        ("nodes = 5, dof = 3", "dof 3 of node 5"),
        ("nodes = 6, dof = 1", "is in no row of A"),
        ("states = 13", "reaches column 13"),
    ]:
        assert message in refusal(case(comm, folder, f"{start}C = {{ {port} }}"))


def test_an_unsymmetric_abaqus_matrix_stays_so(comm, folder):
    A = np.triu(K) * 0.5 - K
    text = "".join(f"{i + 1},11, {j + 1},11, {A[i, j]}\n" for i, j in zip(*A.nonzero(), strict=True))
    assert_matrices(ltp.load(files(comm, folder, {"A.mtx": text})), A=A, B=B, C=C)


def test_a_triangle_of_abaqus_can_be_kept_and_states_dropped(comm, folder):
    files(comm, folder, {"A.mtx": "1,11,1,11,-2.0\n1,11,2,11,1.0\n2,11,2,11,-3.0\n3,11,3,11,-4.0\n"})
    ports = "B = { nodes = 2 }\nC = { states = 1 }\ndrop_states = [3]"
    system = ltp.load(case(comm, folder, f'A = {{ file = "A.mtx", symmetric = false }}\n{ports}'))
    assert_matrices(system, A=[[-2, 1], [0, -3]], B=[[0], [1]], C=[[1, 0]])


def test_matrices_that_number_their_equations_differently_are_refused(comm, folder):
    lists = {
        f"{X}.dof": "".join(f"{j + 1}.11\n" for j in range(N)[::way]) for X, way in (("A", 1), ("E", -1))
    }
    files(comm, folder, {"A.sti": exports.calculix(K), "E.mas": exports.calculix(M)} | lists)
    assert "number the equations differently" in refusal(folder)


def test_a_scale_holds_for_all_terms_and_comsol_keeps_its_mass(comm, folder):
    written(comm, folder / "m.mat", {"A": K, "A_cos1": np.tril(M), "B": B, "C": C, "period": 1})
    system = ltp.load(case(comm, folder, 'file = "m.mat"\nA = { scale = -1 }\nA_cos1 = { symmetric = true }'))
    assert_matrices(system, A=-K - M, B=B, C=C)
    written(comm, folder / "m.mat", {"MA": -K, "MB": B, "MC": M, "A": K, "B": 2 * B, "C": C})
    assert_matrices(ltp.load(case(comm, folder, 'file = "m.mat"\nA = "MA"\nB = "MB"')), **ROD)


def test_the_loads_of_a_harwell_boeing_file_can_be_the_inputs(comm, folder):
    files(comm, folder, {"K.hb": exports.boeing(K, loads=B)})
    text = 'A = { file = "K.hb" }\nB = { file = "K.hb", variable = "rhs" }\nC = { states = 6 }'
    assert_matrices(ltp.load(case(comm, folder, text)), A=K, B=B, C=C)


@pytest.mark.parametrize(
    ("kind", "form", "values", "expected"),
    [
        ("RZA", "(2(1X,E8.1))", " -1.5E 00", [[0, 1.5], [-1.5, 0]]),
        ("RSA", "(1P,1E12.4)", "  1.5000-100", [[0, 1.5e-100], [1.5e-100, 0]]),
        ("RUA", "(2P,1F8.1)", "   150.0", [[0, 0], [1.5, 0]]),
        ("iua", "(8I3)", " -7", [[0, 0], [-7, 0]]),
        ("CUA", "(2E8.1)", " 2.0E+00 0.0E+00", [[0, 0], [2, 0]]),
    ],
)
def test_fortran_formats_and_types(comm, folder, kind, form, values, expected):
    text = f"Title\n 3 1 1 1 0\n{kind}  2 2 1 0\n(3I1) (1I1) {form}\n122\n2\n{values}\n"
    system = ltp.load(files(comm, folder, {"A.hb": text, "B.txt": "1\n0\n", "C.txt": "1 0\n"}))
    assert np.array_equal(np.vstack(comm.allgather(system.A(0).toarray())), expected)


def test_what_scipy_writes_as_harwell_boeing(comm, folder):
    on_root(comm, scipy.io.hb_write, str(folder / "A.hb"), sp.csc_matrix(-K / 7))
    assert_matrices(ltp.load(files(comm, folder, {})), A=-K / 7, B=B, C=C)


def test_plain_triplets_from_zero_with_sizes_or_as_one_triangle(comm, folder, caplog):
    from_zero = {
        f"{name}.csv": "row,column,value\n"
        + "".join(f"{i},{j},{X[i, j]}\n" for i, j in zip(*X.nonzero(), strict=True))
        for name, X in ROD.items()
    }
    headed = {f"{name}.txt": market_text(X).partition("\n")[2] for name, X in ROD.items()}
    for name, contents in (("zero", from_zero), ("headed", headed)):
        assert_matrices(ltp.load(files(comm, folder / name, contents)), **ROD)
    (warning,) = warnings(comm, caplog).splitlines()
    assert "C.txt: its first line is read as its sizes" in warning  # 1 12 1, above 1 6 1
    halves = {"A.txt": exports.triplets(np.tril(-K)), "E.txt": exports.triplets(np.tril(M))}
    assert_matrices(ltp.load(files(comm, folder / "half", halves)), **ROD)
    assert "one triangle, which is mirrored" in warnings(comm, caplog)
    kept = ltp.load(case(comm, folder, 'file = "half"\nsymmetric = false'))
    assert_matrices(kept, A=np.tril(-K), B=B, C=C, E=np.tril(M))
    assert not warnings(comm, caplog)


def test_a_table_that_could_be_triplets_stays_a_table(comm, folder, caplog):
    A, into = np.array([[-3, 1, 1], [1, -2, 1], [2, 1, -5]]), np.array([[1, 1, 0.5], [2, 1, 2], [3, 1, 7]])
    tables = {"A.txt": A, "B.txt": into, "C.txt": np.array([[1, 0, 0]]), "D.txt": np.array([[1, 1, 2]])}
    files(
        comm,
        folder,
        {name: "".join(" ".join(map(str, row)) + "\n" for row in X) for name, X in tables.items()},
    )
    assert_matrices(ltp.load(folder), A=A, B=into, C=[[1, 0, 0]], D=[[1, 1, 2]])
    assert "B.txt could be a table or triplets, and is read as a table" in warnings(comm, caplog)
    path = case(comm, folder, 'file = "."\nB = { format = "triplets" }\nD = false')
    assert_matrices(ltp.load(path), A=A, B=into[:, 2:], C=[[1, 0, 0]])
    assert not warnings(comm, caplog)


def test_upwind_flow_and_small_cascades_are_no_halves(comm, folder, caplog):
    for A in (sp.csc_matrix(np.eye(N, k=-1) - np.eye(N)), np.triu(-K)):
        ltp.load(written(comm, folder / "m.mat", {"A": A, "B": B, "C": C}))
    assert not warnings(comm, caplog)


def test_what_is_not_used_is_named(comm, folder, caplog):
    plain = {"A": -K, "B": B, "C": C}
    extras = {"Mass": M, "capa": sp.csc_matrix(M), "stiffness": K, "B2": B, "k": 5.0, "snapshots": K}
    assert ltp.load(written(comm, folder / "m.mat", {"sys": plain} | extras)).origins["A"] == "sys.A"
    said = warnings(comm, caplog)
    assert "Mass and capa are not used; if it is the mass" in said and "stiffness and B2 are not used" in said
    strays = {
        "A.mtx": market_text(-K),
        "E.bak": market_text(M),
        "other.rb": exports.boeing(K),
        "u.csv": "0,1\n",
    }
    assert "E" not in ltp.load(files(comm, folder / "some", strays | {"two.A.old": "?"})).origins
    said = warnings(comm, caplog)
    assert "E.bak is not used" in said and "other.rb is not used" in said and "u.csv" not in said
    files(comm, folder / "job", {"job.sti": exports.calculix(K), "job.mas": exports.calculix(M)})
    assert 'A = { variable = "job.sti", scale = -1 } and E = "job.mas"' in refusal(folder / "job")
    ltp.load(case(comm, folder, 'A = { file = "job/job.sti" }\nB = { states = 1 }\nC = { states = 2 }'))
    assert "job.mas is not used; if it is the mass" in warnings(comm, caplog)


def test_comsol_without_its_mass_matrix_is_refused(comm, folder):
    assert "mass matrix MC" in refusal(written(comm, folder / "m.mat", {"MA": -K, "MB": B, "C": C}))


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("file.bin", struct.pack("<4i", 100, 0, 4, -1) + bytes(400), "ANSYS.*EXPORT"),
        ("file.full", bytes(range(200)), "ANSYS.*HBMAT"),
        ("K.txt", "       2       2       6       2KAA     1P,3E23.16\n", "Nastran.*pyNastran"),
        ("K.out", "$ a punch file\nDMIG    KAAX           0       6       2       0\n", "Nastran"),
        (
            "e.mtx",
            "** ELEMENT NUMBER 1\n*USER ELEMENT, NODES=2\n1\n*MATRIX,TYPE=STIFFNESS\n1.,\n",
            "MATRIX GENERATE",
        ),
        ("model.mph", b"PK\5\6" + bytes(18), "COMSOL.*mphstate"),
        ("part", "*Heading\n*Node\n1, 0, 0\n", "is a mesh.*mesh = "),
    ],
    ids=range(7),
)
def test_a_known_format_that_is_not_read_is_named(comm, folder, name, content, message):
    with pytest.raises(ltp.InputError, match=message):
        ltp.load(written(comm, folder / name, content))


def test_an_index_or_a_header_past_the_size_limit(comm, folder):
    huge = exports.boeing(K).replace(f"{N:14d}{N:14d}", f"{10**12:14d}" * 2)
    for content in (huge, exports.triplets(K) + f"{10**12} {10**12} 1.0\n"):
        assert "past the size limit" in refusal(files(comm, folder, {"A.txt": content}))


@pytest.mark.serial
@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("letter", "AE")
def test_a_cut_or_altered_file_is_read_rightly_or_refused(comm, folder, caplog, name, letter):
    """No format has a checksum, so a digit changes only to what is no digit."""
    texts = {f"{X}.out": WRITERS[name](ROD[X]) for X in "AE"}
    whole = texts[f"{letter}.out"]
    lines = whole.splitlines(keepends=True)
    places, rows = st.integers(0, len(whole) - 1), st.integers(0, len(lines) - 1)
    changes = [
        places.map(lambda j: whole[:j]),
        st.integers(1, 60).map(lambda j: whole[:-j]),
        rows.map(lambda j: "".join(lines[:j])),
        st.tuples(places, st.sampled_from("x\0?/(ÿ")).map(lambda x: whole[: x[0]] + x[1] + whole[x[0] + 1 :]),
        rows.map(lambda j: "".join(lines[: j + 1] + lines[j:])),
    ]
    if "ansys" in name or "boeing" in name:  # the others state no counts
        changes.append(rows.map(lambda j: "".join(lines[:j] + lines[j + 1 :])))
    files(comm, folder, texts)

    @settings(SEEDED, max_examples=80)
    @given(st.one_of(changes))
    def check(text):
        (folder / f"{letter}.out").write_text(text, encoding="utf-8")
        caplog.clear()
        try:
            system = ltp.load(folder)
        except ltp.InputError:
            return
        if f"{letter}.out" not in caplog.text:
            assert_matrices(system, **ROD)

    check()


def by_nodes(X):
    return "".join(
        f"{i + 1}, 11, {j + 1}, 11, {X[i, j]:.16e}\n" for i, j in zip(*np.tril(X).nonzero(), strict=True)
    )


def mapping(nodes):
    return "Matrix Eqn  Node  DOF\n" + "".join(f"{j + 1} {node} TEMP\n" for j, node in enumerate(nodes))


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ({"B.mtx": "*CLOAD\n" + "1, 11, 0.0\n" * 2000 + "*CLOAD, REAL\n2, 11, 1.0\n"}, "several loads"),
        ({"E.mtx": market_text(M), "E.mapping": mapping(range(N, 0, -1))}, "order of the nodes"),
        (
            {"A.mtx": market_text(-K), "A.mapping": mapping(range(1, N + 1)), "B.mtx": market_text(B)}
            | {"B.mapping": mapping(range(N, 0, -1))},
            "number the equations differently",
        ),
    ],
)
def test_files_that_do_not_belong_together_are_refused(comm, folder, more, message):
    with pytest.raises(ltp.InputError, match=message):
        ltp.load(files(comm, folder, {"A.mtx": by_nodes(-K)} | more))


def test_row_numbers_are_not_silently_an_input(comm, folder, caplog):
    ltp.load(
        files(comm, folder, {"A.mtx": by_nodes(-K), "B.txt": "".join(f"{j + 1} 0.5\n" for j in range(N))})
    )
    assert "only counts the rows" in warnings(comm, caplog)
