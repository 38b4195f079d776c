"""A line that is shaped like the data is data, or is refused by its number."""

import numpy as np
import openpyxl
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import fracpde as fp

NAN = float("nan")


def read(folder, text, **options):
    (folder / "data.csv").write_text(text)
    return fp.read_table(folder / "data.csv", **options)


READ = {
    "a sign in a note": ("t,note,c\n0,vial # 1,5\n1,vial # 2,6\n", {"note": ["vial # 1", "vial # 2"], "c": [5, 6]}),
    "a sign in the last cell": ("t,c,note\n0,5,ok\n1,6,vial # 2\n", {"note": ["ok", "vial # 2"]}),
    "a remark": ("t,c # units vary\n0,5 # low, cold\n1,6\n2,7\n", {"c": [5, 6, 7]}),
    "marked labels": ('id,c\nblank,5\n#1,6\n"#b",7\n# B,0\n"% dry",8\n', {"c": [5, 6, 7, 8]}),
    "only marked labels": ("id,c\n#1,5\n#2,6\n", {"id": ["#1", "#2"], "c": [5, 6]}),
    "a row switched off": ("t,c\n0,5\n#1,0\n2,6\n", {"c": [5, 6]}),
    "a date switched off": ("day,c\n2020-01-01,5\n#2020-01-02,0\n2020-01-03,6\n", {"c": [5, 6]}),
    "a sign in a name": ("Vial #\tt\tc\n1\t0\t5\n2\t1\t6\n", {"Vial #": [1, 2], "c": [5, 6]}),
    "per cent first": ("% lost,time\n5,0\n6,1\n", {"% lost": [5, 6], "lost": [5, 6]}),
    "a comment for a header": ("% t,c\n0,5\n1,6\n", {"t": [0, 1]}),
    "unknown units": ("time,load\nfortnights,stone\n0,5\n1,6\n", {"time": [0, 1], "load": [5, 6]}),
    "one known unit": ("depth,load\ncm,stone\n0,5\n1,6\n", {"load": [5, 6]}),
    "a setting above the names": ("Soil,clay\nx,h\n0,5\n1,6\n", {"h": [5, 6]}),
    "a date above the names": ("Date,today\nx,c\n0,5\n1,6\n", {"c": [5, 6]}),
    "a cell of three lines": ('t,c,note\n0,5,"off\n# at 10, on\nagain"\n1,6,\n', {"c": [5, 6]}),
    "one name twice": ("t,c,sd,T,sd\n0,5,1,20,2\n", {"c": [5], 2: [1], 4: [2]}),
    "gaps at both ends": ("well,c\nA,NA\nB,5\nC,6\nD,\n", {"c": [NAN, 5, 6, NAN]}),
    "sodium": ("date,Na\n2020-01-01,5\n2020-01-02,6\n", {"Na": [5, 6]}),
    "notes below": ("t,c\n0,5\n1,6\n\nRun 1\nGain,3\n", {"c": [5, 6]}),
    "notes below labels": ("id,t,c\nA,0,5\nB,1,6\n\nRun 1\nGain,3\n", {"c": [5, 6]}),
    "data after an empty line": ("t,c,d\n0,5,1\n1,6,1\n\n2,7,\n", {"c": [5, 6, 7]}),
    "short rows after an empty line": ("id,t,c,d\nA,0,5,1\nB,1,6,1\n\nC,2,7\nRerun\nD,3,8\n", {"c": [5, 6, 7, NAN, 8]}),
    "minutes in labels": ("id,t,c\n10 min,10,1\n20 min,20,2\n30 min,30,3\n", {"c": [1, 2, 3]}),
    "a subject named Max": ("id,c\nAnna,1\nBen,2\nMax,4\n", {"c": [1, 2, 4]}),
    "a standard": ("id,c\nStd,9\nA,1\nB,2\n", {"c": [9, 1, 2]}),
    "a remark on a mean": ("t,c,note\n0,1,ok\n1,2,mean (n=2)\n2,4,ok\n", {"c": [1, 2, 4]}),
    "doubling": ("id,t,c\nS1,1,1\nS2,2,1\nS3,3,2\nS4,6,4\n", {"c": [1, 1, 2, 4]}),
    "settings below": ("t,c\n0,5\n1,6\n\nRun 1\nLamp,UV\nGain,3\nSlit,2\n", {"c": [5, 6]}),
    "a line through 0": ("id,t,c\nA,0,0\nB,1,2\nC,2,4\nD,3,6\n", {"c": [0, 2, 4, 6]}),
    "a control at the mean": ("id,c\nW1,4.9\nW2,5.2\nW3,4.9\ncontrol,5\n", {"c": [4.9, 5.2, 4.9, 5]}),
    "a kind named total": ("part,c\nfree,5\ntotal,6\nfree,7\ntotal,8\n", {"c": [5, 6, 7, 8]}),
    "merged labels": ("well,t,c\n#1,1,5\n,2,6\n,3,7\n#2,4,8\n", {"c": [5, 6, 7, 8]}),
    "labels with digits": ("id,c\n1a,5\n#2,6\n3b,7\n", {"c": [5, 6, 7]}),
    "a date too wide for its cell": ("day,c\n2020-01-01,5\n########,6\n2020-01-03,7\n", {"c": [5, 6, 7]}),
    "a substance named total": ("what,c\nCl,5\nBr,6\nTotal N,7\n", {"c": [5, 6, 7]}),
    "a chance sum": ("id,c\nA,1\nB,2\nC,3\n", {"c": [1, 2, 3]}),
    "TOA5": (
        '"TOA5","well","CR300","77","os","a.cr","9","Hour"\n"TIMESTAMP","RECORD","head"\n"TS","RN","metres"\n'
        '"","","Smp"\n"2021-03-01 00:00:00",0,"NAN"\n"2021-03-01 01:00:00",1,6\n',
        {"head": [NAN, 6]},
    ),
    "HOBO": (
        '"Plot Title: well"\n"#","Date Time, GMT+01:00","Temp, °C","Stopped"\n1,03/01/21 01:00:00 PM,5,\n'
        "2,03/01/21 02:00:00 PM,6,\n3,03/01/21 02:10:00 PM,,Logged\n",
        {"#": [1, 2, 3], "Temp, °C": [5, 6, NAN]},
    ),
    "Solinst": (
        "Serial_number:\n123\nLEVEL\nUNIT: m\nOffset: 0.0 m\nDate,Time,ms,LEVEL\n2021/03/01,10:00:00,0,5\n"
        "2021/03/01,11:00:00,0,6\n",
        {"LEVEL": [5, 6]},
    ),
    "RDB": ("# data\nagency\tdatetime\tflow\n5s\t20d\t14n\nX\t2021-03-01\t5\nX\t2021-03-02\t6\n", {"flow": [5, 6]}),
    "HYDRUS": (
        "** Program\n\n Time  rTop  hTop  Level\n [T]  [L/T]  [L]\n\n 1 0 5 1\n 2 0 6 2\nend\n",
        {"hTop": [5, 6]},
    ),
    "COMSOL": ("% Model:  a.mph\n% Date:  May 1\n% Time (s)    c (mol/m^3)\n0    5\n1    6\n", {"c (mol/m^3)": [5, 6]}),
    "PHREEQC": ("   sim\t  state\t    Cl\t\n     1\t transp\t 5e+00\t\n     1\t transp\t 6e+00\t\n", {"Cl": [5, 6]}),
}


@pytest.mark.parametrize("name", READ)
def test_what_is_read(tmp_path, name):
    text, columns = READ[name]
    table = read(tmp_path, text)
    for key, values in columns.items():
        np.testing.assert_array_equal(table[key], values)


@pytest.mark.parametrize(
    ("text", "line", "options", "column"),
    [
        ("day,c\n2020-01-01,dry\n2020-01-02,5\n2020-01-03,6\n", 2, {"missing": "DRY"}, [NAN, 5, 6]),
        ("A,ND\nB,5\nC,6\n", 1, {"missing": "ND"}, [NAN, 5, 6]),
        ("well,c\nA,lost\nB,5\nC,6\nD,-9999.0\n", 2, {"missing": ["lost", -9999]}, [NAN, 5, 6, NAN]),
        ("well,c\nA,5\nB,6\nC,lost\n", 4, {"missing": "lost"}, [5, 6, NAN]),
        ("t,c\n0,5\n1,6\n\n2,<0.1\n", 5, {"missing": "<0.1"}, [5, 6, NAN]),
        ("Site,North\nwell,c\nA,5\nB,6\n", 2, {"header": 2}, [5, 6]),
        ("well,c\nname,stone\nA,5\nB,6\n", 2, {"header": [1, 2]}, [5, 6]),
        (",10,20\n0,5,1\n1,6,1\n", 1, {"header": 1}, [5, 6]),
        (",10,20\n0,5,1\n1,6,1\n", 1, {"header": False}, [10, 5, 6]),
        ("t,c,c\n0,5,1\n", 1, {"header": 1}, [5]),
        ("t,c\n0,1\n1,2\nt,c,d\n2,5,1\n3,6,1\n", 2, {"header": 4}, [5, 6]),
        ("id,c\nA,5\nB,6\nTotal,11\n", 4, None, None),
        ("id,c\nA,5\nB,6\nMean,5.5\nSD,0.7\n", 4, None, None),
        ("id,a,b\nA,1,1\nB,2,1\nC,4,1\nYhteensä,7,3\n", 5, None, None),
        ("t,c\n0,1\n1,2\n2,4\n,7\n", 5, None, None),
        ("t,c\n0,5\n1,6\n\nfinal,7\n", 5, None, None),
        ("t;c\n0;5\n#NV;6\n2;7\n", 3, {"missing": "#NV"}, [5, 6, 7]),
        ("id,c\n1,5\n#2,6\n3,7\n", 3, None, None),
        ("id,c\nA,5\nB,6\nnorth deep well,dry\n", 4, {"missing": "dry"}, [5, 6, NAN]),
        ("id,c\nA,5\nB,6\n\nC,dry\n", 5, {"missing": "dry"}, [5, 6, NAN]),
        ("c\n5\n6\nlost\n", 4, None, None),
        ("t,c\npre-dose,BLQ\n1,5\n2,6\n", 2, {"header": [1, 2]}, [5, 6]),
        ("id,c\nA,1\nB,2\nMean,1.5\nSD,0.7\nCV,47\n", 4, None, None),
        ("id,c\nA,1\nB,2\nC,5\nTotal mass,8\n", 5, None, None),
        ("id,c\nTotal,8\nA,1\nB,2\nC,5\n", 2, None, None),
        ("id,c\nA,1\nA,2\nSubtotal,3\nB,5\nB,6\n", 4, None, None),
        ("id,c\nA,1\nA,2\nMean,1.5\nB,5\nB,6\nMean,5.5\n", 4, None, None),
        ("well,vial,c\nA,a,1\nA,b,2\n,Mean (n=2),1.5\n", 4, None, None),
        ("id,c\nA,1\nA,2\nA Total,3\nB,5\nB,6\nB Total,11\n", 4, None, None),
        ("id,c\nA,1\nB,2\n\nid,c,T\nC,5,1\nD,6,1\n", 2, {"header": 5}, [5, 6]),
        ("id,c\nblank,5\n# 1,6\n", 3, None, None),
        ("tube,c\n#1,4\n2,5\n3,6\n", 2, None, None),
        ("t c\n1 5\n2 6\n###### 7\n", 4, None, None),
        ("MW1,dry\nMW2,5\nMW3,6\n", 1, {"missing": "dry"}, [NAN, 5, 6]),
        ("t,depth,\n,10,20\n0,5,1\n1,6,1\n", 2, {"header": 2}, [5, 6]),
        ("t,c\n0,5\n1,6\n2,7\n\nwell,t,c\nA,3,1\nB,4,2\n", 7, None, None),
        ("t,a,b\n0,5,1\n1,6,1\n2,7,1\n\nwell,c\nW1,3\nW2,4\n", 7, None, None),
        ("t,c\n0,1\n1,2\n\nwell,t,c\nA,3,5\nA,4,6\nA,5,7\n", 2, None, None),
        ("id,c\nA1,1\nA2,2\nA3,4\nMoyenne,2.33\n", 5, None, None),
        ("id,c\nA,1\nB,2\nC,4\nAverage of 3,2.3\n", 5, None, None),
        ("id,c\nA,1\nB,4\nC,2\nMax,4\n", 5, None, None),
        ("id,V,c\nA,10,1\nB,20,2\nC,15,4\nTotal volume,45,2.33\n", 5, None, None),
        ("id,c\nA,5\n#B,6\nC,7\n", 3, None, None),
    ],
)
def test_what_is_refused_and_the_option_that_settles_it(tmp_path, text, line, options, column):
    with pytest.raises(fp.InputError, match=rf"line {line}\b"):
        read(tmp_path, text)
    if options:
        np.testing.assert_array_equal(read(tmp_path, text, **options)[1], column)


def test_a_row_is_switched_off_in_a_sheet_with_a_margin(tmp_path):
    book = openpyxl.Workbook()
    for row in [("t", "c"), (0, 5), (1, 6), ("# Total", 11)]:
        book.active.append([None, *row])
    book.save(tmp_path / "data.xlsx")
    assert fp.read_table(tmp_path / "data.xlsx")["c"].tolist() == [5, 6]


@settings(max_examples=300)
@given(
    st.sampled_from([",", ";", "\t", " "]),
    st.sampled_from(["", "Wells of May\n", "# a comment\n"]),
    st.sampled_from(["{}", "2020-01-0{}", "well{}", "#{}", "A"]),
    st.booleans(),
    st.integers(0, 4),
    st.sampled_from(["ND", "dry", "<0.1", "n.d.", "#DIV/0!", "NaN", "-", "5x", "low"]),
)
@example(",", "", "well{}", False, 0, "dry")
def test_no_row_is_dropped_in_silence(tmp_path_factory, delimiter, title, label, timed, odd, word):
    rows = [[label.format(i + 1), word if i == odd else f"{i}.5"] for i in range(5)]
    text = title + "".join(delimiter.join(row) + "\n" for row in [["time" if timed else "id", "c"], *rows])
    expected, folder = [NAN if i == odd else i + 0.5 for i in range(5)], tmp_path_factory.mktemp("table")
    try:
        np.testing.assert_array_equal(read(folder, text)["c"], expected)
    except fp.InputError as error:
        assert f"line {odd + 2 + bool(title)}" in str(error)
    np.testing.assert_array_equal(read(folder, text, missing=word)["c"], expected)


@pytest.mark.parametrize("options", [{"header": 0}, {"header": "t"}, {"header": []}, {"missing": None}, {"header": 9}])
def test_bad_options(tmp_path, options):
    with pytest.raises(fp.InputError, match="header|missing"):
        read(tmp_path, "t,c\n0,5\n", **options)


@pytest.mark.parametrize(
    ("text", "line"),
    [
        ('well,t,c\nA,1,0.1\n",2,0.3\n",3,0.4\nB,4,0.5\n', 3),
        ("t;c\n1;0,3\n#N/D;0,1\n2;0,4\n3;0,5\n", 3),
        ("t;c\n1;0,3\n#¡VALOR!;0,1\n2;0,4\n3;0,5\n", 3),
        ("id,t,c\nA1,1,0.3\nA2,2,0.4\nA3,4,0.5\nTotal mass,4,1.2\n", 5),
        ("id,t,c\nA1,1,0.33\nA2,2,0.44\nA3,3,0.53\nTotal (mg),,1.31\n", 5),
        ("id,t,c\nA1,1,0.33\nA2,2,0.44\nA3,4,0.53\nOverall mean,2.3,0.43\n", 5),
    ],
)
def test_a_row_that_would_be_lost_or_is_no_data_is_refused(tmp_path, text, line):
    with pytest.raises(fp.InputError, match=f"line {line}"):
        read(tmp_path, text)


@pytest.mark.parametrize(
    ("text", "options", "values"),
    [
        ("t,c\n0,5\n1,INF\n2,6\n", {"missing": "inf"}, [5, NAN, 6]),
        ("t,c\n0,5\n1,-inf\n2,6\n", {"missing": -np.inf}, [5, NAN, 6]),
        ('t,c\n0,5\n1,"-9,999"\n2,-9.999\n', {"missing": "-9,999", "decimal": "."}, [5, NAN, -9.999]),
        ("t,c\n0,5\n1,0\n2,6\n", {"missing": 0}, [5, NAN, 6]),
    ],
)
def test_a_marker_blanks_only_what_it_stands_for(tmp_path, text, options, values):
    table = read(tmp_path, text, **options)
    np.testing.assert_array_equal([table["t"], table["c"]], [[0, 1, 2], values])
