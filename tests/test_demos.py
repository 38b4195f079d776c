"""Each demo, as a user runs it."""

import csv

import matplotlib.image
import pytest
from support import ROOT, run

DEMOS = {  # the arguments, the ranks, and something that the theory says it must print
    "p_laplace": (["--cells", 12], 2, "t = 1e12: q = 0.3500"),
    "mean_curvature": (["--cells", 4], None, "0.9000\n"),
    "porous_medium": (["--cells", 10], 2, "m = 2: rate 0.4500, predicted 0.45; lowest u 0.0e+00"),
    "own_operator": (["--cells", 6, "-ksp_type", "preonly"], 2, "Rate 0.2000"),
    "ode": ([], 2, "1.5835  1.7438  1.7230  1.6997"),
    "kernels": ([], None, "Caputo: power: rate 0.500"),
    "theory": (["--cells", 16], 2, "at most 1.000 of its bound"),
    "tracer": ([], None, "The tail falls as t^-1.7"),
    "sphere": ([], None, "α = 0.6: the release starts as t^0.3"),
    "pattern": (["--cells", 10, "--size", 10, "--end", 20], 2, "grown from 1.01 to"),
    "pulse": ([], None, "α = 2: the height is 0.50"),
    "corner": (["--rtol", 1e-3], None, "The heat left is"),
    "slab": (["--end", 10], 2, "α = 1: half of the tracer has left"),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.mpi] if DEMOS[name][1] else []) for name in DEMOS]
)
def test_demo(tmp_path, name):
    arguments, ranks, expected = DEMOS[name]
    printed = run(ROOT / "demos" / f"{name}.py", "--output", tmp_path, *arguments, ranks=ranks, cwd=tmp_path)
    assert printed.count(expected) == 1, printed
    assert "warning" not in printed.lower()
    (table,) = tmp_path.glob("*.csv")
    assert len(list(csv.reader(table.read_text("utf-8").splitlines()))) > 100
    assert min(matplotlib.image.imread(path).std() for path in tmp_path.glob("*.png")) > 0


@pytest.mark.slow
def test_tables(tmp_path):
    run(ROOT / "demos/tables.py", "--cells", 3, "--output", tmp_path)
    rows = list(csv.DictReader((tmp_path / "tables.csv").read_text().splitlines()))
    assert [sum(row["table"] == str(number) for row in rows) for number in (1, 2, 3, 4)] == [50, 15, 12, 12]
    assert sum(abs(float(row["shifted"]) - float(row["printed"])) < 1e-4 for row in rows[:50]) == 49


def test_help(tmp_path):
    assert "--alpha" in run(ROOT / "demos/p_laplace.py", "--help", cwd=tmp_path)
    assert not list(tmp_path.iterdir())
