"""Each key of a case file, against a solution that is known exactly."""

import csv
import json
import math

import pytest
from support import relaxation, run

from fracpde.backend import jit
from fracpde.cli.main import main

SEALED = "boundary = []\n[mesh]\nlength = 2\ncells = 4\n"
LAYERS = 'regions = { a = "x < 0.5", b = "x > 0.5" }\n'
HEAT = '[equation]\noperator = "laplace"\n'
MASS = '[[record]]\ntype = "mass"\n'


def execute(folder, text, *more, command="run"):
    (folder / "case.toml").write_text(text, "utf-8")
    output = ("--output", str(folder / "out"), "--overwrite") if command == "run" else ()
    return main([command, str(folder / "case.toml"), *output, *more])


def last_row(folder):
    with (folder / "out/norms.csv").open() as file:
        return {name: float(value) for name, value in list(csv.DictReader(file))[-1].items()}


def until(end):
    return f"[time]\nend = {end}\nrtol = 1e-7\n"


CASES = {
    "a short pulse": (
        SEALED + HEAT + 'alpha = 1\ninitial = 0\nsource = "x * (10 < t < 10.001)"\n' + until(1e6) + MASS,
        0.002,
    ),
    "periodic pulses, by region": (
        SEALED + LAYERS + HEAT + 'alpha = 1\ninitial = 0\nsource = { a = "mod(t, 300) > 299.999", b = 0 }\n',
        0.5 * 0.003,
        1000,
    ),
    "a list of sources": (
        SEALED + HEAT + 'alpha = 1\ninitial = 0\nsource = [{ x = 0.3, rate = "5 < t < 5.001" }, "1e-9"]\n',
        0.001 + 2e-3,
        1e6,
    ),
    "a reaction alone": (
        '[parameters]\nk = "1/2"\n[mesh]\nsize = [2, 3]\ncells = [2, 1]\n[equation]\nreaction = "-k*u"\n'
        'alpha = "k"\ninitial = 1\n',
        6 * relaxation(0.5, 0.5, 2),
        2,
    ),
    "a wave": (
        SEALED + '[equation]\nreaction = "-u"\nalpha = 2\ninitial = 1\ninitial_rate = 3\n',
        2 * (math.cos(1) + 3 * math.sin(1)),
        1,
    ),
    "orders by region": (  # D^α u = 1 has u = t^α / Γ(1 + α), and the mass of a node is split by volume
        SEALED + LAYERS + HEAT + "alpha = { a = 0.5, b = 1 }\ninitial = 0\n"
        'source = { a = "t^0.5 / gamma(1.5)", b = 1 }\n',
        2 * 3,
        3,
    ),
    "a variable order": (
        SEALED + HEAT + 'alpha = "0.5 + t/10"\ninitial = 0\nsource = "t^(0.5 - t/10) / gamma(1.5 - t/10)"\n',
        2 * 3,
        3,
    ),
    "capacity and storage in a shell": (
        'boundary = []\n[mesh]\nlength = 1\norigin = 1\ncells = 4\ngrading = 3\nsymmetry = "spherical"\n'
        '[equation]\noperator = "filtration"\npotential = "u^2"\nalpha = 1\ninitial = 2\ncapacity = 0.5\n'
        'storage = "u + u^3"\n',
        0.5 * 10 * 4 / 3 * math.pi * 7,
        1,
    ),
    "a flow that fills the column": (
        "[mesh]\nlength = 2\ncells = 20\n" + HEAT + 'velocity = "2 + (t > 1)"\nalpha = 1\ninitial = 0\n'
        '[[boundary]]\ntype = "neumann"\nwhere = "x = 0"\nflux = 6\n',
        2 * 6 / 3,
        30,
    ),
    "a lumped front": (
        SEALED + '[equation]\noperator = "diffusion"\ncoefficient = "1 + u^2"\nlumped = true\nalpha = 0.5\n'
        'initial = "x"\n',
        2,
        1,
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_the_mass_at_the_end(tmp_path, name):
    text, mass, *end = CASES[name]
    assert execute(tmp_path, text + (until(*end) + MASS if end else "")) == 0
    assert last_row(tmp_path)["mass"] == pytest.approx(mass, rel=1e-5)


PAIR = """
[parameters]
k = 1
n = 1
[mesh]
shape = "rectangle"
size = [2, 1]
cells = [4, 2]
regions = { near = "x < 0.5" }
[fields.A]
operator = "laplace"
reaction = "-k * u^n"
alpha = 1
initial = 1
[fields.b]
reaction = "k * A^n"
initial = 0
kernel = { type = "multi-term", alphas = [1], weights = [2] }
[[boundary]]
field = ["A", "b"]
type = "neumann"
on = ["left", "top"]
flux = 0
[time]
end = 1
stop = "left over < 0"
[[record]]
name = "left over"
type = "mass"
field = "A"
on = "near"
[[record]]
type = "point"
field = "b"
x = [1, 0.5]
"""


@pytest.mark.slow
def test_coupled_fields_and_changed_parameters(tmp_path, monkeypatch, capsys):
    assert execute(tmp_path, PAIR) == 0
    assert last_row(tmp_path)["point"] == pytest.approx((1 - 1 / math.e) / 2, rel=1e-5)
    assert "left over = 0.18394" in capsys.readouterr().out
    compiled = jit._loaded.copy()
    assert execute(tmp_path, PAIR.replace("k = 1\nn = 1", "k = 3\nn = 1.5")) == 0
    assert last_row(tmp_path)["left over"] == pytest.approx(0.5 / 2.5**2, rel=1e-5)
    assert execute(tmp_path, PAIR.replace("k = 1\nn = 1", "k = 2\nn = 2")) == 0
    assert len(jit._loaded) == len(compiled)


def test_no_shortcuts(tmp_path):
    assert execute(tmp_path, SEALED + HEAT + "alpha = 1\ninitial = 3\n" + until(1) + MASS, "--no-shortcuts") == 0
    assert last_row(tmp_path)["mass"] == pytest.approx(6)
    assert json.loads((tmp_path / "out/summary.json").read_text())["inputs"]["shortcuts"] is False


@pytest.mark.mpi
def test_check_describes_the_same_case_on_any_number_of_ranks(tmp_path, capsys):
    assert execute(tmp_path, PAIR, command="check") == 0
    printed = capsys.readouterr().out
    for words in ("16 cells", "0 ≤ x ≤ 2", "near (4)", "[left, top]: the flux in is 0 (facets: 6)", "[right, bottom]"):
        assert words in printed
    assert run("-m", "fracpde", "check", tmp_path / "case.toml", ranks=2) == printed
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("x = [1, 0.5]", "x = [3, 0.5]", ["outside"]),
        ('field = "b"\n', "", ["record[2].field", "A, b"]),
        ('field = "b"', 'field = "c"', ["record[2].field", "unknown"]),
        ("k * A^n", "k * B2", ["fields.b.reaction", "'B2'"]),
        ("k * A^n", "floor(t)", ["fields.b.reaction", "floor"]),
        ("k = 1", "k = 1\nb = 2", ["fields.b", "parameter"]),
        ("[4, 2]", "[4, 2, 2]", ["mesh.cells", "2 axes"]),
        ("size", "length = 1\nsize", ["mesh.size", "mesh.length"]),
        ("size", "rtol = 1e-3\nsize", ["time.stop", "mesh.rtol"]),
        ('"top"', '"tpo"', ["tpo", "top"]),
        ("[time]", '[kernel]\ntype = "caputo"\n[time]', ["fields.NAME.kernel"]),
        ("left over < 0", "left over = 0", ["time.stop", "< or >"]),
    ],
)
def test_check_refuses_by_name(tmp_path, capsys, old, new, words):
    assert execute(tmp_path, PAIR.replace(old, new), command="check") == 2
    message = capsys.readouterr().err
    assert all(word in message for word in words), message


def test_a_tolerance_for_the_mesh(tmp_path, capsys):
    text = (
        "[mesh]\nlength = 1\ncells = 4\nrtol = 1e-4\n" + HEAT + 'alpha = 0.5\ninitial = "sin(pi*x)"\n[time]\nend = 1\n'
    )
    assert execute(tmp_path, text + MASS) == 0
    assert last_row(tmp_path)["mass"] == pytest.approx(2 / math.pi * relaxation(0.5, math.pi**2, 1), rel=1e-4)
    study = json.loads((tmp_path / "out/convergence.json").read_text())
    assert study["format_version"] == 1 and study["error"]["mass"] <= 1e-4 and study["levels"][0]["cells"] == 4
    assert "unknowns" in capsys.readouterr().out
    assert execute(tmp_path, text + "rtol = 1e-3") == 2
    assert execute(tmp_path, text + "step = 0.5") == 2
    assert execute(tmp_path, text.replace("rtol = 1e-4", "")) == 0
    assert not (tmp_path / "out/convergence.json").exists()


@pytest.mark.parametrize(
    ("alpha", "stop", "status", "words"),
    [
        ('"0.5 + t/20"', "", 0, "valid case"),
        ('"0.5 + t/10"', "", 2, "is 1.005 at t = 5.05"),
        ('"0.5 + (3.001 < t < 3.002)"', "", 2, "is 1.5 at t = 3.0015"),
        ('{ a = "0.5 + x*t/10", b = 0.5 }', "", 0, "valid case"),
        ('"0.5 + t/10"', 'stop = "t > 1"', 0, "unless time.stop"),
    ],
)
@pytest.mark.filterwarnings("always::fracpde.AccuracyWarning")
def test_check_follows_a_variable_order_to_the_end(tmp_path, capsys, alpha, stop, status, words):
    text = SEALED + LAYERS + HEAT + f"alpha = {alpha}\ninitial = 1\n" + until(10) + stop
    assert execute(tmp_path, text, command="check") == status
    assert words in "".join(capsys.readouterr())
