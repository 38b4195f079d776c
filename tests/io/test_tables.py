"""`read_table`."""

import numpy as np
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import run

import fracpde as fp

NAN = float("nan")
PLAIN = {"t": [0.5, 2], "c": [1.25, -3]}


def read(folder, text, saved_as="utf-8", **options):
    (folder / "data.csv").write_bytes(text.encode(saved_as))
    return fp.read_table(folder / "data.csv", **options)


def assert_holds(table, expected):
    assert list(table) == list(expected)
    for name, values in expected.items():
        np.testing.assert_array_equal(table[name], values)


@given(
    st.lists(st.tuples(st.floats(allow_nan=False, allow_infinity=False), st.floats(allow_infinity=False)), max_size=5),
    st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " .", " ,", "|."]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]),
    st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    st.sampled_from(["", "Column test of 3 May\n", "# 1, 2\n"]),
    st.booleans(),
)
def test_what_is_written_is_read(tmp_path_factory, rows, marks, encoding, newline, title, units):
    rows = [(0.5, 1.5), *rows]
    lines = [["durée", "θ" if "utf" in encoding else "µ"], *[["(s)", "mg/L"]] * units]
    lines += [[repr(value).replace(".", marks[1]) for value in row] for row in rows]
    table = read(tmp_path_factory.mktemp("table"), title + newline.join(map(marks[0].join, lines)), encoding)
    assert_holds(table, dict(zip(lines[0], zip(*rows, strict=True), strict=True)))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ('"t" , "c"\n"0,5", "1,25"\n,\n2,−3\n', PLAIN),
        ("sep=;\nOperator;M\nRun;4\n\nt;c;\nh;%;\n0,5;1,25;\n2;-3;\nEnd of data\n", PLAIN),
        ("# made by a logger\n# t c\n5D-1 1.25 # first\n% skipped\n2. -3e0\n", PLAIN),
        ("Fit of 2 values\n b1 = 5 7\nCount: 2\n\nData:  t   c\n-----  -----\n  .5  1.25\n 2  -3\n", PLAIN),
        ("# time (min), head (m)\n1 2\n", {"time (min)": [1], "head (m)": [2]}),
        ("time [s] mass lost  \n1 2 3\n", {"time [s]": [1], "mass": [2], "lost": [3]}),
        ("A title\n0.5,1\n2,3\n", {0: [0.5, 2], 1: [1, 3]}),
        ("t\n1.5\n2\n", {"t": [1.5, 2]}),
        ("t,10 cm,20\n1,2,3\n4,5,6\n", {"t": [1, 4], "10 cm": [2, 5], "20": [3, 6]}),
        (",c\n0,1.5\n", {0: [0], "c": [1.5]}),
        ("t,c,d\n1,,\n#N/A,NA,\n3,4\n5,6,\n", {"t": [1, NAN, 3, 5], "c": [NAN, NAN, 4, 6], "d": [NAN] * 4}),
        ("t\tc\td\n1\t\t2\n3\t4\t\n", {"t": [1, 3], "c": [NAN, 4], "d": [2, NAN]}),
        ('well,t,note\nA,1,"cold,\nwet"\nB,2,\n', {"well": ["A", "B"], "t": [1, 2], "note": ["cold,\nwet", ""]}),
        ("t;c\n1.200;1,500\n1.200,5;2\n", {"t": [1200, 1200.5], "c": [1.5, 2]}),
        ("t;c\n1 200;1,250\n", {"t": [1200], "c": [1.25]}),
        ("t,c\n1 200,5\n", {"t": [1200], "c": [5]}),
        ("Well 1, May\nt c\n10 125.5\n20 250\n", {"t": [10, 20], "c": [125.5, 250]}),
        ("t c\n1 125,5\n2 250,5\n", {"t": [1, 2], "c": [125.5, 250.5]}),
        ("1 125\n2 250\n", {0: [1, 2], 1: [125, 250]}),
        ("# Column test\n# PV C/C0\n1 2\n", {"PV": [1], "C/C0": [2]}),
        ('"t" "c"\n"1" 0.5 1.25\n"2" 2 -3\n', {0: [1, 2]} | PLAIN),
        ("t,c\nmin,feet\n0.5,1.25\n2,-3\n", PLAIN),
        ("# t c\n# s mg/L\n0.5 1.25\n2 -3\n", PLAIN),
    ],
)
def test_layouts(tmp_path, text, expected):
    assert_holds(read(tmp_path, text), expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("t,c\n1,<0.01\n2,3\n4,5\n", "'<0.01' on line 2"),
        ("t,c\n1,n.d.\n2,3\n4,5\n", "'n.d.' on line 2"),
        ("0,n.d.\n2,3\n4,5\n", "'n.d.' on line 1"),
        ("t c\n0 below limit\n2 3\n4 5\n", "'below' on line 2"),
        ("t,c\n0.1x,\n2,3\n", "'0.1x' on line 2"),
        ("t,c\n1,2\n2,x\n4,5\n", "'x' on line 3"),
        ("t,c,well\n#DIV/0!,2,A\n2,3,B\n4,5,C\n", "'#DIV/0!' on line 2"),
        ("t,c\n1,5%\n2,3\n4,5\n", "'5%' on line 2"),
        ("t,c\n1,2\n2,3\n4,5x\n", "'5x' on line 4"),
        ("t,c\n1,2\n2,3\nmean,2.5\n", "'mean' on line 4"),
        ("t,c\n1,2\n\nt,c\n3,4\n5,6\n", "'t' on line 4"),
        ("t,c\n1,2\n2,x\n3,y\n4,5\n", "'x' on line 3"),
        ("t c\n1 2\nsecond run\nt c\n3 4\n", "line 3"),
        ("t,c\n0,5,1,25\n", "4 cells on line 2, but 2"),
        ("t\n0,5\n1,25\n", "one name on line 1"),
        ("t c d\n1 2 3\n4 5\n6 7 8\n", "2 cells on line 3"),
        ('t,c\n1,"1,250"\n', "'1,250' on line 2, which may mean 1.25 or 1250"),
        ("t;c\n1.200;0,5\n", "'1.200' on line 2"),
        ("t\tc\n1\t\t2\n100000000\t3\n", "two tabs in a row on line 2"),
        ("t,c,c\n1,2,3\n", "2 columns named 'c' on line 1"),
        ('t,c,note\n1,2,"\n3,4,\n5,6,"\n', "quotation mark .* line 2"),
        ("t,c\n1,1e999\n", "too large"),
        ("t,c\n", "no row of numbers"),
        ("", "no row of numbers"),
        ("\x89PNG\0\0 and other bytes", "not a text file"),
        ("PK\x03\x04", "no .xlsx workbook"),
        pytest.param("1\n" * 5_000_001, "larger than 10 MB", id="large"),
    ],
)
def test_what_is_unclear_is_refused(tmp_path, text, message):
    with pytest.raises(fp.InputError, match=f"data.csv .*{message}"):
        read(tmp_path, text)


def test_options_settle_what_is_unclear(tmp_path):
    assert_holds(read(tmp_path, 't,c\n1,"1,250"\n', decimal="."), {"t": [1], "c": [1250]})
    assert_holds(read(tmp_path, "t\n0,5\n1,250\n", decimal=","), {"t": [0.5, 1.25]})
    assert_holds(read(tmp_path, "čas\n1\n", "cp1250", encoding="cp1250"), {"čas": [1]})
    assert list(read(tmp_path, "время;концентрация\n1;2\n", "cp1251")) == ["время", "концентрация"]
    for options in ({"decimal": ";"}, {"encoding": "none"}):
        with pytest.raises(fp.InputError, match="must be"):
            read(tmp_path, "1\n", **options)
    with pytest.raises(fp.InputError, match="check the path"):
        fp.read_table(tmp_path / "missing.csv")


def test_columns_by_place(tmp_path):
    table = read(tmp_path, "time,c\n1,2\n")
    assert table[1] is table["c"]
    with pytest.raises(KeyError, match="Known: time, c"):
        table["t"]


def test_workbooks(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "a.xlsx"
    for row in (["Run 4"], [], [None, "t", "c"], [None, "s", "-"], [None, 0.5, "1,25"], [], [None, 2, -3]):
        book.active.append(row)
    other = book.create_sheet("other")
    book.save(path)
    assert_holds(fp.read_table(path), PLAIN)
    other.append([1, "=A1*2"])
    book.save(path)
    assert_holds(fp.read_table(path, sheet="Sheet"), PLAIN)
    for sheet, message in [(None, "choose one"), ("other", "formula with no value on line 1"), ("x", "no sheet 'x'")]:
        with pytest.raises(fp.InputError, match=message):
            fp.read_table(path, sheet=sheet)


def test_no_dolfinx_is_needed(tmp_path):
    (tmp_path / "a").write_text("1 2\n")
    program = "import sys, fracpde; print(fracpde.read_table('a')[1], 'dolfinx' in sys.modules)"
    assert run("-c", program, cwd=tmp_path, limit=60) == "[2.] False\n"
