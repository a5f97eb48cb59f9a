import csv
import tempfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from model_files import SEEDED

from ltp_hpc.errors import InputError
from ltp_hpc.io.csv_tables import read_table, write_table
from ltp_hpc.text import read_text

pytestmark = pytest.mark.serial
CLEAN = "t,u\n0,1250.5\n0.5,-0.25\n"


def table_of(content):
    with tempfile.TemporaryDirectory() as name:
        path = Path(name, "table.csv")
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_text_in_any_unicode_encoding(folder, encoding):
    (folder / "a").write_bytes("period = 2 # °C\r\nb\rc\n".encode(encoding))
    assert read_text(folder / "a") == "period = 2 # °C\nb\nc\n"


def test_text_that_cannot_be_read(folder):
    (folder / "case.toml").write_bytes("a\n°".encode("cp1252"))
    with pytest.raises(InputError, match=r"case.toml, line 2: .*save it as UTF-8"):
        read_text(folder / "case.toml")
    with pytest.raises(InputError, match=r"did you mean 'case\.toml'"):
        read_text(folder / "cas.toml")


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.replace("\n", "\r\n").encode("utf-16"),
        "t;u\n0;1250,5\n0,5;-0,25\n",
        "t;u\n0;1.250,5\n0,5;−0,25",
        "sep=;\nt;u;\n0;1 250,5;\n;;\n0,5;-2,5E-01;\n",
        "t\tu\n0\t1250,5\n\n0,5\t-0,25\n",
        "  t   u\n  0   1.2505D+03\n .5  -0.25\n",
        '"t","u"\n"0","1,250.5"\n"0.5","-0.25"\n',
        't,u\n0,"1250,5"\n"0,5","-0,25"\n',
        "Run 3; at 20 °C,\n\n".encode("cp1252") + CLEAN.encode(),
        "# a comment\nt, u\n0, 1250.5\n0.5, -0.25\n\n",
        "t,u\n(s),(W)\n0,1250.5\n0.5,-0.25\n",
        "t,u\ns,\n0,1250.5\n0.5,-0.25\n",
        "t,u,remark\n0,1250.5,checked\n0.5,-0.25,\n",
        ",t,u\n0,0,1250.5\n1,0.5,-0.25\n",
        ",,\n,t,u\n,0,1250.5\n,0.5,-0.25\n",
    ],
)
def test_a_spreadsheets_forms_read_as_the_clean_one(content):
    names, values = table_of(content)
    assert (names, values.tolist()) == (("t", "u"), [[0, 1250.5], [0.5, -0.25]])


@pytest.mark.parametrize("title", ["", "Heater input\n", "Heater input,\n"])
def test_the_header_is_optional(title):
    names, values = table_of(title + CLEAN[4:])
    assert (names, values.tolist()) == ((), [[0, 1250.5], [0.5, -0.25]])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no row of plain numbers"),
        ("t,u\n", "no row of plain numbers"),
        ("t,u\n0,abc\n1,2\n", "line 2, column 2: 'abc'"),
        ("t,u\nO,1\n1,2\n", "line 2, column 1: 'O'"),
        ("0,nan\n1,2\n", "line 1, column 2: 'nan'"),
        ("t,u\n0,1\n\n1,1e999\n", "line 4, column 2: '1e999'"),
        ("t,u\n0,1\n1,=1+1\n", "line 3, column 2"),
        ("t,u\n0,1\n1,\n", "line 3, column 2: a value is missing"),
        ("t;u\n0,5;1,5\n1;2.5\n", "line 3, column 2: '2.5'"),
        ("t;u\n0;1.250\n", "line 2: '1.250' could be 1.25 or 1250"),
        ("t\tu\n0\t1,250\n", "line 2: '1,250' could be 1250 or 1.25"),
        ("t,u,v\n0,1,\n1,2,\n", "line 2, column 3: a value is missing"),
        ("u\n0,5\n1,25\n", "line 2: '0,5' could be two columns"),
        ("t,u\n0,5,1,5\n", "line 2 has 4 values, but the header has 2"),
        (b"PK\3\4\0\0\0\0\0", "not a text file"),
    ],
)
def test_refusals_name_the_line_and_the_value(content, message):
    with pytest.raises(InputError, match=r"table\.csv.*" + message):
        table_of(content)


def test_text_stays_text_and_numbers_stay_numbers(folder):
    write_table(folder / "a.csv", ["=1+1", 'a,"b"', "c", "d"], [[-0.1, None, np.int64(-3), "@x"]])
    with (folder / "a.csv").open(newline="") as file:
        assert list(csv.reader(file)) == [["'=1+1", 'a,"b"', "c", "d"], ["-0.1", "", "-3", "'@x"]]


FINITE = st.floats(allow_nan=False, allow_infinity=False)


@SEEDED
@given(arrays(float, array_shapes(min_dims=2, max_dims=2, max_side=4), elements=FINITE))
def test_what_is_written_reads_back_to_the_last_bit(values):
    names = tuple(f"y{j}" for j in range(values.shape[1]))
    with tempfile.TemporaryDirectory() as name:
        write_table(Path(name, "a.csv"), names, values)
        text = Path(name, "a.csv").read_text()
    german = [text.replace(",", ";").replace(".", ",")] * (len(names) > 1)
    for table in map(table_of, [text, *german]):
        assert table.names == names and np.array_equal(table.values, values)


@SEEDED
@given(st.text('019.,;e-" \t\nt', max_size=30))
def test_any_text_is_a_finite_table_or_a_refusal(text):
    try:
        names, values = table_of(text)
    except InputError as error:
        assert "table.csv" in str(error)
    else:
        assert values.size and np.isfinite(values).all() and len(names) in (0, values.shape[1])
