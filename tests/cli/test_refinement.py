"""A run with `mesh.rtol` keeps its study, and resumes to any later time."""

import json
import signal
import time

import numpy as np
import pytest
from support import relaxation, run, started

import fracpde as fp
from fracpde.cli.main import main
from fracpde.signals import StopRequest
from fracpde.studies.convergence import stages
from fracpde.studies.convergence.study import Study

# The second mode, which the first mesh cannot hold, is switched on at t = 2.
CASE = """[mesh]
length = 1
cells = 2
rtol = 1e-4
[equation]
operator = "laplace"
diffusivity = 0.01
alpha = 0.7
initial = "sin(pi*x)"
source = "(t > 2) * sin(15*pi*x)"
[[record]]
type = "point"
x = 0.1
[time]
times = [1]
"""
LATER = CASE.replace("[1]", "[5]")
PLATE = """[mesh]
shape = "square"
cells = 4
regions = { soft = "x < 0.5", hard = "x > 0.5" }
rtol = 3e-3
[equation]
operator = "laplace"
diffusivity = { soft = 1, hard = 0.2 }
alpha = 0.6
initial = 1
[[boundary]]
type = "dirichlet"
where = "y = 0 and x <= 0.5"
value = 0
[[boundary]]
type = "robin"
on = "top"
coefficient = 1
ambient = 0
[[record]]
type = "mass"
on = "hard"
[time]
times = [0.1]
"""


def exact(t):
    first, rate = relaxation(0.7, 0.01 * np.pi**2, t) * np.sin(0.1 * np.pi), 0.01 * (15 * np.pi) ** 2
    return first + (1 - relaxation(0.7, rate, max(t - 2, 0))) / rate * np.sin(1.5 * np.pi)


def command(folder, text, *more):
    (folder / "case.toml").write_text(text)
    return ["run", str(folder / "case.toml"), "--output", str(folder / "out"), *more]


def point(folder, t):
    rows = np.loadtxt(folder / "out/norms.csv", delimiter=",", skiprows=1)
    return rows[rows[:, 0] == t, -1].item()


@pytest.fixture
def solves(monkeypatch):
    """The cells of each solve of a study. A signal arrives during the one that `stop_in` counts to."""

    class Solves(list):
        stop_in = None

    seen, solve = Solves(), Study.solve

    def counted(study, problem, *more):
        seen.append(problem.mesh.topology.index_map(1).size_global)
        if len(seen) == seen.stop_in:
            StopRequest.make(study.request)
        return solve(study, problem, *more)

    monkeypatch.setattr(Study, "solve", counted)
    return seen


def test_a_later_end_gets_the_mesh_that_it_needs(tmp_path, solves, capsys):
    assert main(command(tmp_path, CASE)) == 0
    first, table = max(solves), (tmp_path / "out/norms.csv").read_bytes()
    solves.clear()
    assert main(command(tmp_path, CASE, "--resume")) == 0
    assert solves == [] and (tmp_path / "out/norms.csv").read_bytes() == table
    assert main(command(tmp_path, LATER.replace("0.7", "0.8"), "--resume")) == 2
    assert main(command(tmp_path, LATER.replace("length = 1", "length = 2"), "--resume")) == 2
    assert main(command(tmp_path, CASE.replace("[1]", "[0.5]"), "--resume")) == 2
    assert solves == [] and (tmp_path / "out/norms.csv").read_bytes() == table
    assert main(command(tmp_path, LATER, "--resume")) == 0
    assert max(solves) > first and "solved again" in capsys.readouterr().out
    assert [point(tmp_path, t) for t in (1, 5)] == pytest.approx([exact(1), exact(5)], rel=1e-4)
    assert (tmp_path / "out/fields.pvd").read_text().count("<DataSet") == 3


def test_atol_ends_the_study_of_what_has_died_out(tmp_path, solves):
    dying = CASE.replace("0.01", "1").replace("0.7", "1").replace("(t > 2) * sin(15*pi*x)", "0") + "atol = 1e-7\n"
    assert main(command(tmp_path, dying.replace("[1]", "[0.1, 30]"))) == 0
    assert point(tmp_path, 0.1) == pytest.approx(np.exp(-0.1 * np.pi**2) * np.sin(0.1 * np.pi), rel=1e-4)
    assert point(tmp_path, 30) == pytest.approx(0, abs=1e-7)
    solves.clear()
    assert main(command(tmp_path, dying.replace("[1]", "[0.1, 30]"), "--resume")) == 0 and not solves


@pytest.mark.parametrize("earlier", [None, CASE, CASE.replace("0.7", "0.5")], ids=["new", "extended", "overwritten"])
def test_a_stopped_study_goes_on(tmp_path, solves, earlier):
    if earlier:
        assert main(command(tmp_path, earlier)) == 0
    solves.clear()
    solves.stop_in = 3
    with pytest.raises(SystemExit, match="143"):
        main(command(tmp_path, LATER, "--resume" if earlier == CASE else "--overwrite"))
    assert main(command(tmp_path, LATER)) == 2
    assert main(command(tmp_path, LATER, "--resume")) == 0
    assert solves[3] > solves[0] and point(tmp_path, 5) == pytest.approx(exact(5), rel=1e-4)
    assert main(command(tmp_path, LATER.replace("0.7", "0.8"), "--resume")) == 2  # the leave to overwrite is used up


def test_the_past_is_not_rewritten(tmp_path, capsys):
    early = CASE.replace("(t > 2) * sin(15*pi*x)", "t < 0.5")
    assert main(command(tmp_path, early)) == 0
    before = point(tmp_path, 1)
    assert main(command(tmp_path, LATER, "--resume")) == 2 and "another past" in capsys.readouterr().err
    assert point(tmp_path, 1) == before
    assert main(command(tmp_path, LATER.replace("(t > 2)", "(t < 0.5) + (t > 2)"), "--resume")) == 0
    assert point(tmp_path, 1) == pytest.approx(before, rel=2e-4)


PULSE = """[parameters]
end = 200
height = 1
centre = 3
[mesh]
length = 10
cells = 20
rtol = 1e-2
[equation]
operator = "laplace"
diffusivity = 0.01
alpha = 1
initial = 0
reaction = "-u"
source = "height * (1 < t < 2) * exp(-4 * (x - centre)^2)"
[[record]]
type = "mass"
[time]
end = "end"
"""


@pytest.mark.parametrize(
    ("end", "old", "new"),
    [("200", "height = 1", "height = 5"), ("200", "height = 1", "height = 0"), ("3", "centre = 3", "centre = 6")],
)
def test_a_pulse_that_is_over_may_not_change(tmp_path, capsys, end, old, new):
    case = PULSE.replace("200", end).replace('"-u"', '"-2 * u"')  # most steps then follow the tail
    assert main(command(tmp_path, case)) == 0
    assert main(command(tmp_path, case.replace(old, new), "--resume")) == 2
    assert "another past" in capsys.readouterr().err


@pytest.mark.filterwarnings("ignore:the mesh study was stopped")
def test_a_change_that_no_sample_shows_is_solved_from_the_start(tmp_path, solves, capsys):
    assert main(command(tmp_path, PULSE)) == 0
    later = PULSE.replace("200", "300")
    assert main(command(tmp_path, later, "--resume")) == 0
    assert "solved again" not in capsys.readouterr().out
    files = {name: (tmp_path / "out" / name).read_bytes() for name in ("norms.csv", "fields/u-00001.vtu")}
    changed, solves.stop_in = later.replace("height = 1", "height = 1.001"), len(solves) + 1
    with pytest.raises(SystemExit):
        main(command(tmp_path, changed, "--resume"))
    assert main(command(tmp_path, changed, "--resume")) == 0 and "case has changed" in capsys.readouterr().out
    (earlier,) = (tmp_path / "out").glob("earlier-*")
    assert files == {name: (earlier / name).read_bytes() for name in files}
    assert main(command(tmp_path, changed, "--resume")) == 0 and "solved again" not in capsys.readouterr().out
    assert main(command(tmp_path, changed + "times = [1.5]", "--resume")) == 0
    assert point(tmp_path, 1.5) == pytest.approx(1.001 * np.sqrt(np.pi / 4) * (1 - np.exp(-0.5)), rel=5e-4)


@pytest.mark.filterwarnings("ignore:the mesh study was stopped")
def test_jobs_that_get_no_further_are_not_queued_for_ever(tmp_path, solves, capsys):
    def stopped_at_once():
        solves.stop_in = len(solves) + 1
        return main(command(tmp_path, CASE, "--resume"))

    for _ in range(3):
        with pytest.raises(SystemExit, match="143"):
            stopped_at_once()
    assert stopped_at_once() == 1 and "longer job" in capsys.readouterr().err
    assert main(command(tmp_path, CASE, "--resume")) == 0 and point(tmp_path, 1) == pytest.approx(exact(1), rel=1e-4)


def test_a_region_that_has_moved_by_less_than_a_first_cell_is_another_problem(tmp_path):
    layers = CASE.replace("cells = 2", 'cells = 4\nregions = { a = "x < 0.3", b = "x > 0.3" }')
    layers = layers.replace("diffusivity = 0.01", "diffusivity = { a = 0.01, b = 0.1 }").replace("1e-4", "1e-2")
    assert main(command(tmp_path, layers)) == 0 == main(command(tmp_path, layers, "--resume"))
    assert main(command(tmp_path, layers.replace("0.3", "0.2"), "--resume")) == 2


def test_a_checkpoint_that_came_with_no_study(tmp_path):
    assert main(command(tmp_path, CASE)) == 0
    (tmp_path / "out/checkpoint/study.npz").unlink()
    assert [main(command(tmp_path, text, "--resume")) for text in (LATER, CASE, LATER)] == [2, 0, 0]
    assert point(tmp_path, 5) == pytest.approx(exact(5), rel=1e-4)


def test_a_damaged_or_newer_study_is_refused(tmp_path, monkeypatch):
    mesh, path = fp.unit_interval(3), tmp_path / "study.npz"
    stages.save(path, mesh, {"round": stages.Stage(mesh, 2, 1e-3)}, {})
    whole = path.read_bytes()
    for damaged in (b"", whole[:-30], whole.replace(b"round", b"r0und", 1)):
        path.write_bytes(damaged)
        with pytest.raises(fp.InputError, match="is damaged"):
            stages.load(path, mesh)
    path.write_bytes(whole)
    monkeypatch.setattr(stages, "FORMAT", 0)
    with pytest.raises(fp.InputError, match="format version 1"):
        stages.load(path, mesh)


@pytest.mark.mpi
def test_a_signal_and_other_numbers_of_ranks(tmp_path):
    study = tmp_path / "out/checkpoint/study.npz"
    with started("-m", "fracpde", *command(tmp_path, PLATE), ranks=2) as process:
        deadline = time.monotonic() + 60
        while not study.exists() and process.poll() is None and time.monotonic() < deadline:
            time.sleep(0.02)
        process.send_signal(signal.SIGUSR1)
        out, _ = process.communicate(timeout=60)
    assert process.returncode == 143 and "Go on with --resume" in out
    assert main(command(tmp_path, PLATE, "--resume")) == 0
    mass = point(tmp_path, 0.1)
    assert "goes on" not in run("-m", "fracpde", *command(tmp_path, PLATE, "--resume"), ranks=2)
    run("-m", "fracpde", *command(tmp_path, PLATE.replace("[0.1]", "[0.2]"), "--resume"), ranks=2)
    assert json.loads((tmp_path / "out/summary.json").read_text())["t"] == 0.2
    assert point(tmp_path, 0.1) == pytest.approx(mass, rel=3e-3)
