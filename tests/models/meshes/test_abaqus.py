import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mesh_cases import groups_of, moments, system_on
from model_files import SEEDED
from trials.exports import abaqus_mesh, box_cells

from ltp_hpc.errors import InputError
from ltp_hpc.models.meshes.reading import read_mesh
from ltp_hpc.models.meshes.shapes import corner_counts

pytestmark = pytest.mark.serial
CUBE = abaqus_mesh(np.array([(x, y, z) for z in (0, 1) for x, y in ((0, 0), (1, 0), (1, 1), (0, 1))]), {})
BAR = abaqus_mesh(*box_cells([[0, 1, 2], [0, 1], [0, 1]], "hexahedron"))
DECK = f"""*Heading
 Two bars, as Abaqus/CAE writes them
** PARTS
*Part, name=Bar
{BAR}*Elset, elset=Near
 1,
*Elset, elset=_end_S4, internal, generate
 2, 2, 1
*Surface, type=ELEMENT, name=End
_END_S4, S4
*Solid Section, elset=NEAR, material=Steel
,
*End Part
*Part, name=Unused
{BAR}*End Part
*Assembly, name=Assembly
*Instance, name=Bar-1, part=Bar
*End Instance
*Instance, name="Bar 2", part=bar
 0., 0., 5.
 1., 0., 0., 1., 0., 1., 90.
*End Instance
*Node
 1, 9., 9., 9.
*Elset, elset=far, instance=Bar-1
 2,
*Elset, elset=far, instance="Bar 2"
 2,
*Elset,\t
  elset=Both
 far, Bar-1.Near
*Nset, nset=floor, instance=Bar-1, generate
 1, 999999999, 2
*Surface, name=skin
"Bar 2.near",
*Surface, name=all, combine=UNION
skin, Bar-1.End
*End Assembly
"""
GROUPS = (
    {
        **{key: [2, 1, 0.5, 0.5] for key in ["Bar-1", "Bar-1.hexahedron"]},
        **{key: [2, 0.5, 0, 5.5] for key in ["Bar 2", "Bar 2.hexahedron"]},
        **{key: [4, 0.75, 0.25, 3] for key in ["Bar", "hexahedron"]},
        **{key: [2, 0.5, 0, 3] for key in ["Near", "Steel"]},
        **{key: [2, 1, 0.5, 3] for key in ["far", "_end_S4"]},
        "Bar-1.Near": [1, 0.5, 0.5, 0.5],
        "Bar 2.Near": [1, 0.5, -0.5, 5.5],
        "Bar-1._end_S4": [1, 1.5, 0.5, 0.5],
        "Bar 2._end_S4": [1, 0.5, 0.5, 5.5],
        "Both": [3, 0.833333, 0.5, 2.166667],
    },
    {
        "Bar-1.End": [1, 2, 0.5, 0.5],
        "Bar 2.End": [1, 0.5, 1, 5.5],
        "End": [2, 1.25, 0.75, 3],
        "floor": [2, 1, 0.5, 0],
        "skin": [5, 0.5, -0.6, 5.5],
        "all": [6, 0.75, -0.416667, 4.666667],
    },
)


def read(folder, text, name="deck.inp", **options):
    (folder / name).write_text(text, **options)
    return read_mesh(folder / name)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_parts_instances_sets_and_surfaces(folder, caplog, encoding):
    mesh = read(folder, DECK, "deck.txt", encoding=encoding, newline="\r\n")
    assert groups_of(mesh) == GROUPS and mesh.materials == ("Steel",) and not caplog.text


def test_an_instance_may_hold_its_own_mesh_in_included_files(folder):
    nodes, elements = BAR.removeprefix("*Node\n").split("*Element", 1)
    (folder / "sub").mkdir()
    (folder / "sub" / "nodes.txt").write_text(nodes)
    (folder / "sub" / "mesh.inc").write_text(f"*NODE, INPUT=nodes.txt\n*Element{elements}")
    deck = "*Part, name=p\n*End Part\n*Assembly, name=a\n*Instance, name=i, part=p\n1., 2., 3.\n"
    mesh = read(folder, deck + "*Include, input=sub\\mesh.inc\n*End Instance\n*End Assembly\n")
    assert groups_of(mesh)[0]["i"] == [2, 2, 2.5, 3.5]


def test_local_and_cylindrical_coordinates(folder):
    nodes = "*System\n1, 1, 0, 1, 2, 0\n*Node\n1\n2, 1.D0,\n*Node, system=C\n3, 2., 90.\n*System\n*Node\n4, 1, 0\n"
    mesh = read(folder, nodes + "*Element, type=DC2D3\n1, 1, 2, 3\n2, 1, 3, 4\n")
    assert mesh.points == pytest.approx(np.array([[1, 1], [1, 2], [-1, 1], [1, 0]]))


@pytest.mark.parametrize(
    ("kind", "nodes", "faces"),
    [
        ("CPS3", "124", "12 24 41"),
        ("DC2D4", "1234", "12 23 34 41"),
        ("DC3D4", "1245", "124 152 254 451"),
        ("C3D5", "12345", "1234 152 253 354 451"),
        ("DC3D6", "124568", "124 586 1562 2684 4851"),
        ("C3D8RT", "12345678", "1234 5876 1562 2673 3784 4851"),
        ("DC3D8", "12445688", "124 586 1562 2684 - 4851"),
    ],
)
def test_faces_have_abaqus_numbers(folder, kind, nodes, faces):
    named = {f"S{j}": face for j, face in enumerate(faces.split(), start=1) if face != "-"}
    surfaces = "".join(f"*Surface, name={name}\n7, {name}\n" for name in named)
    mesh = read(folder, f"{CUBE}*Element, type={kind}\n7, {', '.join(nodes)}\n{surfaces}")
    labels = sorted(set(nodes))
    for name, face in named.items():
        assert {labels[j] for j in mesh.facets[mesh.surfaces[name]].ravel()} == set(face)


@pytest.mark.parametrize(
    ("nodes", "corners", "volume"),
    [
        ("12335677", 6, 1 / 2),
        ("12345562", 0, 0),
        ("12345555", 5, 1 / 3),
        ("12335555", 4, 1 / 6),
        ("12341278", 6, 1 / 2),
    ],
)
def test_a_collapsed_hexahedron_is_the_shape_that_is_left(folder, nodes, corners, volume):
    deck = f"{CUBE}*Element, type=DC3D8\n1, {', '.join(nodes)}\n"
    if not corners:
        with pytest.raises(InputError, match="repeat nodes"):
            read(folder, deck)
    else:
        mesh = read(folder, deck)
        assert corner_counts(mesh.cells) == [corners]
        assert moments(mesh.points, mesh.cells, 3)[0] == pytest.approx(volume)


def test_a_second_order_element_over_two_lines_gives_its_corners(folder, caplog):
    middles = "".join(f"{j}, 0.5, 0.5, 0.5\n" for j in range(9, 21))
    first, second = (", ".join(map(str, part)) for part in (range(1, 16), range(16, 21)))
    mesh = read(
        folder,
        f"{CUBE}{middles}*Element, type=DC3D20, elset=e\n1, {first},\n{second}\n*Nset, nset=n, elset=e\n",
    )
    assert groups_of(mesh) == ({"e": [1, 0.5, 0.5, 0.5]}, {"n": [6, 0.5, 0.5, 0.5]})
    assert len(caplog.records) == 1 and "only the corners" in caplog.text


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ("*NGEN\n1, 9\n", r"line 17: \*NGEN changes the geometry"),
        ("*Element, type=DCAX4\n9, 1, 2, 3, 4\n", "axisymmetric type DCAX4"),
        ("*Element, type=U1\n9, 1, 2\n", "type U1, which is not understood"),
        ("*Element, type=DC3D4, offset=5\n", "parameter OFFSET"),
        ("*Element, type=DC3D4\n9, 1, 2, 3\n", "needs 4 nodes"),
        ("*Element, type=DC3D4\n2, 1, 2, 3, 5\n", "defines element 2 twice"),
        ("*Element, type=DC3D4\n9, 1, 2, 3, 50\n", "does not hold, such as 50"),
        ("*Node\n1, 5., 5., 5.\n", "defines node 1 twice"),
        ("*Node\n90, <width>, 0, 0\n", "'<width>' in place of a number"),
        ("*Elset, elset=a\nb\n", "names 'b', which is no set"),
        ("*Surface, name=a\n1, S7\n", "face S7"),
        ("*Elemnnt, type=DC3D4\n", r"if it stands for \*ELEMENT"),
        ("*Include, input=other.inp\n", "other.inp, which does not exist"),
        ("*Include, input=deck.inp\n", "remove the loop"),
        ("*Part, name=p\n", r"has no \*END PART"),
    ],
)
def test_what_is_not_understood_is_refused_by_name(folder, more, message):
    with pytest.raises(InputError, match=message):
        read(folder, BAR + more)


@pytest.mark.parametrize(
    ("deck", "message"),
    [
        (BAR + "*Tie, name=t\na, b\n", "*TIE is not read"),
        (
            BAR + "*Element, type=DS4, elset=s\n9, 1, 2, 4, 3\n*Shell Section, elset=s\n0.1\n",
            "shells or bars",
        ),
        (BAR + "*Step\n*Model Change, remove\n1\n", "*MODEL CHANGE is not read"),
        (BAR + "*Nset, nset=s\n1, 30\n", "lists nodes that the deck does not define"),
        (BAR + "*Surface, name=s\nother, S1\n", "no set that the deck has defined, so it is left out"),
        (
            BAR + "*Elset, elset=tin\n1\n*Solid Section, elset=hexahedron, material=Tin\n",
            "both a set and a material",
        ),
        (BAR + "*Element, type=HEATCAP\n9, 1\n", "HEATCAP, which is no cell"),
        (BAR + "*Elset, elset=s\n1, 3\n", "lists elements that the deck does not define"),
        (BAR.rpartition("2, 5")[0], "4 nodes that are in no element"),
        (BAR.rstrip(), "ends in the middle of a line"),
        (
            CUBE + "*Element, type=DC2D4, elset=s\n1, 1, 2, 3, 4\n*Solid Section, elset=s\n0.2,\n",
            "thickness 0.2",
        ),
    ],
    ids=range(11),
)
def test_what_is_left_out_is_said(folder, caplog, deck, message):
    read(folder, deck)
    assert message in caplog.text


def test_public_decks(data):
    regions, surfaces = groups_of(read_mesh(data / "abaqus" / "tet4.inp"))
    assert regions["LOWER"] == [0.5, 0.5, 0.5, 0.25] and regions["UPPER"] == [0.5, 0.5, 0.5, 0.75]
    assert surfaces["LOWER_TO_UPPER"] == surfaces["UPPER_TO_LOWER"] == [1, 0.5, 0.5, 0.5]
    assert surfaces["UPPER_SYM13"] == [0.5, 0.5, 0, 0.75]
    with pytest.raises(InputError, match=r"DC3D8 cells .* no volume"):  # all its nodes are on one line
        read_mesh(data / "abaqus" / "thermal_conduction.inp")


def test_a_cut_or_altered_deck_is_read_rightly_or_refused(folder, caplog):
    """A group may be lost with its name, as a case that uses it is then refused; none may change."""
    lines = DECK.splitlines(keepends=True)
    mesh_lines = [
        j for j, line in enumerate(lines) if line[0].isdigit() or line.startswith(("*End", "*Element"))
    ]
    not_names = [
        j for j in range(len(DECK)) if "elset=" not in DECK[DECK.rfind(",", 0, j) : j] or DECK[j] == "\n"
    ]
    changes = [
        st.integers(0, len(DECK)).map(lambda j: DECK[:j]),
        st.sampled_from(mesh_lines).map(lambda j: "".join(lines[:j] + lines[j + 1 :])),
        st.integers(0, len(lines) - 1).map(lambda j: "".join(lines[: j + 1] + lines[j:])),
        st.sampled_from([j for j in not_names if DECK[j] != "\n"]).map(
            lambda j: DECK[:j] + "?" + DECK[j + 1 :]
        ),
    ]

    @settings(SEEDED, max_examples=400)
    @given(st.one_of(changes))
    def check(text):
        caplog.clear()
        try:
            mesh = read(folder, text)
        except InputError as error:
            assert "deck.inp" in str(error)
            return
        if not caplog.text:
            assert moments(mesh.points, mesh.cells, 3) == pytest.approx(GROUPS[0]["Bar"])
            for found, true in zip(groups_of(mesh), GROUPS, strict=True):
                assert all(found[name] == true[name] for name in found.keys() & true.keys())

    check()


def test_a_keyword_with_no_comma_is_not_passed_over(folder):
    with pytest.raises(InputError, match="no comma"):
        read(folder, DECK.replace("*Elset, elset=far", "*Elset elset=far", 1))


def test_the_last_section_of_a_cell_holds(folder):
    sets = "*Elset, elset=all\n1, 2\n*Elset, elset=far\n2\n"
    sections = "*Solid Section, elset=all, material=b\n*Solid Section, elset=far, material=a\n"
    groups = groups_of(read(folder, BAR + sets + sections))[0]
    assert (groups["a"], groups["b"]) == ([1, 1.5, 0.5, 0.5], [1, 0.5, 0.5, 0.5])


@pytest.mark.parametrize(
    ("more", "keys", "warning"),
    [
        ("*Nset, nset=skin\n1\n", {"walls": {"SKIN": "dirichlet"}}, "means the surface"),
        ("*Elset, elset=near, instance=Bar-1\n2\n", {"materials": {"near": {}}}, "that of the assembly"),
        ("", {"materials": {"near": {}, "Bar": {}}}, "'near' is on no cell"),
        ("*Surface, name=rest, combine=DIFFERENCE\nall, skin\n", {}, "COMBINE=DIFFERENCE is not read"),
    ],
)
def test_a_name_that_may_mean_something_else_is_warned_of(folder, comm, caplog, more, keys, warning):
    mesh, at = read(folder, DECK.replace("*End Assembly", more + "*End Assembly")), {"at": [0.5, 0.5, 0.5]}
    system_on(mesh, comm, sources=at, sensors=at, **keys)
    assert warning in caplog.text
