"""`fracpde fit`, on synthetic data whose truth is known."""

import csv
import json

import matplotlib.image
import numpy as np
import pytest
from support import ROOT, run

from fracpde.cli.main import main

CASE = """boundary = []
[parameters]
a = 0.6
k = 1
unused = 2
[mesh]
length = 1
cells = 2
[equation]
operator = "laplace"
reaction = "-k * u"
alpha = "a"
initial = 1
[[record]]
name = "=$left$"
type = "mass"
[[record]]
type = "point"
x = 0.5
[fit]
data = { "=$left$" = "one.txt", point = "two.csv" }
columns = { point = "c" }
sigma = { "=$left$" = 0.01, point = "error" }
vary = { a = [0.1, 1], k = [0, inf] }
"""


def execute(folder, text, *more):
    t, random = np.linspace(0.5, 6, 12), np.random.default_rng(3)
    np.savetxt(folder / "one.txt", np.c_[t, np.exp(-0.4 * t) + random.normal(0, 0.01, 12)])
    rows = [f"{time:.2f};{np.exp(-0.4 * time):.5f};0.02;x\n".replace(".", ",") for time in t[::2] + 0.25]
    (folder / "two.csv").write_text("Time (h);c;error;note\n" + "".join(rows))
    (folder / "case.toml").write_text(text)
    return main(["fit", str(folder / "case.toml"), "--output", str(folder / "out"), *more])


def test_the_lines_and_columns_that_were_read_are_named(tmp_path, capsys):
    (tmp_path / "a.csv").write_text("Run 4\nhours,1,2\n1,0.7,9\n2,ND,9\n# 3,0,0\n4,0.2,9\n5,-99,9\n6,0.1,9\n")
    fit = 'data = "a.csv"\ntime = 0\ncolumns = { point = "1" }\nheader = 2\nmissing = ["ND", -99]\nvary = ["k"]\n'
    (tmp_path / "case.toml").write_text(CASE[: CASE.index("data =")] + fit)
    for words in (["check"], ["fit", "--output", str(tmp_path / "out")]):
        assert main([*words, str(tmp_path / "case.toml")]) == 0
        printed = capsys.readouterr().out
        assert "a.csv: names on line 2, 5 rows on lines 3-4, 6-8" in printed
        assert "column 'hours' as t" in printed and "column '1' as point, with 2 gap(s)" in printed


def test_classical_data_in_two_files_needs_no_fractional_order(tmp_path, capsys):
    assert execute(tmp_path, CASE) == 0
    assert "does not call for a fractional order" in capsys.readouterr().out
    classical = json.loads((tmp_path / "out/fit.json").read_text())["classical"]
    assert abs(classical["values"]["k"] - 0.4) < 3 * classical["errors"]["k"] < 0.02
    assert classical["measurements"] == {"=$left$": 12, "point": 6}
    header, *rows = csv.reader((tmp_path / "out/curves.csv").read_text().splitlines())
    assert header[:3] == ["t", "'=$left$", "point"]
    t, *curves = np.array(rows, float).T
    np.testing.assert_allclose(curves[-1], np.exp(-classical["values"]["k"] * t), rtol=1e-4)
    assert execute(tmp_path, CASE) == 2 and "--overwrite" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("k = [0, inf]", "unused = [0, 3]", ["fit.vary.unused", "does not use"]),
        ("k = [0, inf]", "q = [0, 3]", ["fit.vary.q", "[parameters]"]),
        ("k = [0, inf]", "k = [1, 0, 3]", ["fit.vary.k", "[lower, upper]"]),
        ("k = [0, inf]", "k = [2, 3]", ["k starts at 1"]),
        ('point = "c"', 'point = "note"', ["fit.columns.point", "text"]),
        ('point = "c"', 'piont = "c"', ["fit.columns.piont", "'point'"]),
        ('columns = { point = "c" }', "", ["fit.columns", "two.csv"]),
        ("one.txt", "none.txt", ["none.txt"]),
        ('point = "error"', 'point = "eror"', ["fit.sigma", "'error'"]),
        ("[fit]", '[time]\nstop = "t > 1"\n[fit]', ["time.stop", "a fit"]),
    ],
)
def test_mistakes_name_the_key(tmp_path, capsys, old, new, words):
    assert execute(tmp_path, CASE.replace(old, new)) == 2
    message = capsys.readouterr().err
    assert all(word in message for word in words), message
    assert main(["check", str(tmp_path / "case.toml")]) == 2


@pytest.mark.mpi
def test_init_writes_a_case_that_fits_under_mpirun(tmp_path):
    assert main(["init", "--fit", str(tmp_path)]) == 0
    assert run("-m", "fracpde", "fit", "case.toml", cwd=tmp_path, ranks=2, limit=90).count("clearly better") == 1
    found = json.loads((tmp_path / "results/fit.json").read_text())
    assert (found["format_version"], found["status"], found["warnings"]) == (1, "converged", [])
    for name, truth in {"alpha": 0.7, "D": 0.05}.items():
        assert abs(found["values"][name] - truth) < 3 * found["errors"][name] < 0.1 * truth
    assert matplotlib.image.imread(tmp_path / "results/fit.png").std() > 0


@pytest.mark.slow
def test_the_demo_finds_the_order_of_its_data(tmp_path):
    assert "α = 0.90 lowers" in run(ROOT / "demos/fit.py", "--cells", 30, "--rtol", 1e-3, "--output", tmp_path)


def test_row_numbers_are_not_taken_for_times(tmp_path, capsys):
    (tmp_path / "case.toml").write_text(CASE.split("[fit]")[0] + '[fit]\ndata = "a.csv"\nvary = ["k"]\n')
    for name, status, words in [("Time (h)", 0, "from t = 0.5 to 8"), ("hours", 2, "fit.time is missing")]:
        (tmp_path / "a.csv").write_text(f",{name},point\n0,0.5,0.8\n1,2,0.4\n2,8,0.1\n")
        assert main(["check", str(tmp_path / "case.toml")]) == status
        assert words in "".join(capsys.readouterr())
