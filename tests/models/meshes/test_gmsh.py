from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mesh_cases import groups_of
from model_files import SEEDED

from ltp_hpc.errors import InputError
from ltp_hpc.models.meshes.reading import read_mesh

pytestmark = pytest.mark.serial
WRITTEN = Path(__file__).parent / "gmsh"  # by Gmsh 4.8, from block.geo
FILES = sorted(path.name for path in WRITTEN.glob("block-*.msh"))

# The unit square. "edge" names groups of two dimensions, and a triangle and an edge are in two groups each.
NAMES = '$PhysicalNames\n4\n1 1 "edge"\n1 2 "hot side"\n2 1 "all"\n2 2 "edge"\n$EndPhysicalNames\n'
GMSH_2 = f"""$MeshFormat\n2.2 0 8\n$EndMeshFormat\n{NAMES}$Nodes
4\n1 0 0 0\n2 1 0 0\n3 1 1 0\n7 0 1 0\n$EndNodes\n$Elements\n7
1 1 2 1 1 1 2\n2 1 2 2 1 1 2\n3 1 2 9 2 2 3\n4 1 2 0 3 3 7
5 2 2 1 1 1 2 3\n6 2 2 1 2 1 3 7\n7 2 2 2 2 1 3 7\n$EndElements\n"""
GMSH_4 = f"""$MeshFormat\n4.1 0 8\n$EndMeshFormat\n{NAMES}$Entities\n0 3 2 0
1 0 0 0 1 0 0 2 1 2 0\n2 1 0 0 1 1 0 1 9 0\n3 0 1 0 1 1 0 0 0
1 0 0 0 1 1 0 1 1 0\n2 0 0 0 1 1 0 2 1 2 0\n$EndEntities
$Nodes\n1 4 1 7\n2 1 0 4\n1\n2\n3\n7\n0 0 0\n1 0 0\n1 1 0\n0 1 0\n$EndNodes\n$Elements\n5 5 1 5
1 1 1 1\n1 1 2\n1 2 1 1\n2 2 3\n1 3 1 1\n3 3 7\n2 1 2 1\n4 1 2 3\n2 2 2 1\n5 1 3 7\n$EndElements\n"""
BLOCK = (
    {"low": [0.5, 0.5, 0.5, 0.25], "high": [0.5, 0.5, 0.5, 0.75], "all": [1, 0.5, 0.5, 0.5]},
    {"bottom": [1, 0.5, 0.5, 0], "top": [1, 0.5, 0.5, 1]},
)


@pytest.mark.parametrize("text", [GMSH_2, GMSH_4], ids=["2.2", "4.1"])
@pytest.mark.parametrize(
    ("encoding", "newline"), [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r\n")]
)
def test_groups_may_overlap_share_a_name_or_have_none(text, encoding, newline, folder):
    (folder / "square.msh").write_text(text, encoding, newline=newline)
    mesh = read_mesh(folder / "square.msh")
    assert mesh.cells.shape == (2, 3) and mesh.outer.tolist() == [True] * 4
    assert groups_of(mesh) == (
        {"all": [1, 0.5, 0.5], "edge": [0.5, 0.333333, 0.666667]},
        {"edge": [1, 0.5, 0], "hot side": [1, 0.5, 0], "9": [1, 1, 0.5]},
    )


@pytest.mark.parametrize("name", FILES)
def test_each_way_in_which_gmsh_writes_one_mesh(name, caplog):
    assert groups_of(read_mesh(WRITTEN / name)) == BLOCK and not caplog.text


def test_one_partition_alone_is_refused():
    with pytest.raises(InputError, match="only one partition"):
        read_mesh(WRITTEN / "split_1.msh")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("$Nodes\n4", "$Nodes\n4000000000000", "Nodes hold less than they claim"),
        ("3 1 1 0", "3 nan 1 0", "NaN"),
        ("3 1 1 0", "3 2 0 0", "1 cells of no volume"),
        ("3 1 1 0", "3 1 1 1", "surface mesh"),
        ("7 0 1 0", "3 0 1 0", "two different nodes with one tag"),
        ("1 1 1 2 3", "1 1 1 2 5", "nodes that it does not hold"),
        ("5 2 2 1 1 1 2 3", "5 3 2 1 1 1 3 2 7", "twisted"),
        ("5 2 2", "5 77 2", "unknown type 77"),
    ],
)
def test_a_bad_mesh_is_refused(old, new, message, folder):
    (folder / "bad.msh").write_text(GMSH_2.replace(old, new))
    with pytest.raises(InputError, match=message):
        read_mesh(folder / "bad.msh")


@pytest.mark.parametrize("name", FILES)
def test_a_cut_or_altered_file_is_read_rightly_or_refused(name, folder, capfd):
    """A changed digit, or name, makes another good file. A changed byte of a binary one may, too."""
    whole = (WRITTEN / name).read_bytes()
    lines, start = whole.splitlines(keepends=True), whole.index(b"$EndPhysicalNames")
    places, rows = st.integers(start, len(whole) - 1), st.integers(0, len(lines) - 1)
    changes = [
        st.integers(0, len(whole)).map(lambda j: whole[:j]),
        rows.map(lambda j: b"".join(lines[:j] + lines[j + 1 :])),
        rows.map(lambda j: b"".join(lines[: j + 1] + lines[j:])),
        places.map(lambda j: whole[:j] + b"x" + whole[j + ("binary" not in name) :]),
    ]

    @settings(SEEDED, max_examples=60)
    @given(st.one_of(changes))
    def check(content):
        (folder / "changed.msh").write_bytes(content)
        try:
            assert groups_of(read_mesh(folder / "changed.msh")) == BLOCK
        except InputError as error:
            assert "changed.msh" in str(error)

    check()
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("name", [name for name in FILES if "binary" in name])
def test_any_bytes_in_a_binary_file_give_a_mesh_or_a_refusal(name, folder):
    whole = (WRITTEN / name).read_bytes()

    @settings(SEEDED, max_examples=100)
    @given(st.dictionaries(st.integers(0, len(whole) - 1), st.integers(0, 255), min_size=1, max_size=3))
    def check(changes):
        (folder / "changed.msh").write_bytes(bytes(changes.get(j, byte) for j, byte in enumerate(whole)))
        try:
            assert np.isfinite(read_mesh(folder / "changed.msh").points).all()
        except InputError as error:
            assert "changed.msh" in str(error)

    check()
