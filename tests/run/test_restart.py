"""Checkpoints: a resumed run against an uninterrupted one."""

import json
import random
import shutil
import signal
import time

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import mesh as dmesh
from support import ROOT, family, kill, relaxation, run, sine, sine_eigenvalue, started

import fracpde as fp


def pde(mesh=None, operator=None, **changes):
    arguments = {"alpha": 0.6, "initial": sine} | changes
    return fp.Problem(mesh or fp.unit_square(6), operator or fp.PLaplace(3), **arguments)


def ode():
    return fp.ODEProblem(lambda t, y: np.sin(t) - y[::-1] ** 2 * y, alpha=[0.4, 0.9], initial=[1, 2])


@pytest.mark.slow
@pytest.mark.parametrize("problem", [pde, ode])
@pytest.mark.parametrize(
    ("scheme", "times"),
    [
        (fp.GrunwaldLetnikov(), fp.uniform(5, 0.02)),
        (fp.GrunwaldLetnikov("full"), fp.uniform(5, 0.05)),
        (fp.L1(), fp.geometric(1e-6, 10, 100)),
    ],
)
def test_resuming_on_a_fixed_grid(tmp_path, problem, scheme, times):
    whole = fp.solve(problem(), times, scheme)
    folders = {"checkpoint": tmp_path / "c", "output": tmp_path / "o"}
    for steps in (1, 12, 31, times.size, times.size):
        resumed = fp.solve(problem(), times[: steps + 1], scheme, resume=steps > 1, **folders)
    np.testing.assert_array_equal(resumed.times, whole.times)
    np.testing.assert_allclose(resumed.norms[2], whole.norms[2], rtol=1e-8)
    np.testing.assert_array_equal(np.loadtxt(tmp_path / "o/norms.csv", delimiter=",", skiprows=1)[:, 0], times)
    assert resumed.stats.solves == resumed.stats.steps == times.size - 1


@pytest.mark.parametrize("kernel", [fp.Caputo(0.3), fp.Tempered(0.5, 1e-9)])
def test_resuming_adaptive_to_a_far_later_time(tmp_path, kernel):
    problem = pde(alpha=None, kernel=kernel)
    for end in (1e-3, 1, 1e9):
        resumed = fp.solve(problem, end, checkpoint=tmp_path, resume=end > 1e-3)
    assert resumed.norms[2][-1] == pytest.approx(fp.solve(problem, 1e9).norms[2][-1], rel=1e-5)
    assert resumed.times[0] == 0 and 1 in resumed.times and (np.diff(resumed.times) > 0).all()


def test_a_checkpoint_of_format_1_still_resumes(tmp_path):
    """The folder was written by solve(problem, 1, Adaptive(1e-6), checkpoint=...), on two ranks."""
    shutil.copytree(ROOT / "tests/format-1/two-ranks", tmp_path / "c")
    problem = fp.Problem(fp.unit_interval(4), fp.Laplace(), alpha=0.5, initial=lambda x: sine(x, 1))
    result = fp.solve(problem, 100, checkpoint=tmp_path / "c", resume=True)
    eigenvalue = sine_eigenvalue(4)
    np.testing.assert_allclose(
        result.norms[2] / result.norms[2][0], relaxation(0.5, eigenvalue, result.times), rtol=1e-5
    )
    assert 1 in result.times


@pytest.mark.parametrize(
    ("other", "difference"),
    [
        (lambda: pde(fp.unit_square(7)), "mesh: 72 cells"),
        (lambda: pde(dmesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [1, 1.001]], [6, 6])), "mesh"),
        (lambda: pde(dmesh.create_unit_square(MPI.COMM_WORLD, 6, 6, diagonal=dmesh.DiagonalType.left)), "mesh"),
        (lambda: pde(operator=fp.PLaplace(4)), r"operator: PLaplace\(p=3"),
        (lambda: pde(operator=fp.PLaplace(3, 1.001)), "operator"),
        (lambda: pde(alpha=0.7), "alpha=0.6.*alpha=0.7"),
        (lambda: pde(degree=2), "degree"),
        (lambda: pde(initial=1), "initial data"),
        (lambda: pde(source=1), "source"),
        (lambda: pde(boundary=[fp.Dirichlet(0, lambda x: x[0] == 0)]), "boundary"),
    ],
)
def test_a_checkpoint_of_another_problem_is_refused(tmp_path, other, difference):
    fp.solve(pde(), [1], fp.L1(), checkpoint=tmp_path)
    with pytest.raises(fp.InputError, match=f"another .*{difference}"):
        fp.solve(other(), [1, 2], fp.L1(), checkpoint=tmp_path, resume=True)


def test_other_settings_are_refused(tmp_path):
    fp.solve(pde(), [1, 2], fp.L1(), checkpoint=tmp_path)
    for arguments, message in [
        ({"times": [1, 3], "scheme": fp.L1(), "resume": True}, "times differ"),
        ({"times": 3, "resume": True}, "another scheme"),
        ({"times": [1, 2, 3], "scheme": fp.L1(), "resume": True, "norms": [1]}, "another norms"),
        ({"times": [1, 2, 3], "scheme": fp.L1()}, "resume=True"),
    ]:
        with pytest.raises(fp.InputError, match=message):
            fp.solve(pde(), checkpoint=tmp_path, **arguments)


@pytest.mark.parametrize("damage", ["flip", "cut", "remove"])
@pytest.mark.parametrize("pattern", ["checkpoint.json", "*/rank-0.npz", "*/shared.npz"])
def test_a_damaged_checkpoint_is_refused(tmp_path, pattern, damage):
    fp.solve(ode(), 1, checkpoint=tmp_path)
    (path,) = tmp_path.glob(pattern)
    data = bytearray(path.read_bytes())
    data[data.index(b".", len(data) // 2) + 1] ^= 1  # not a 17th digit, with which a number may stay the same
    path.unlink() if damage == "remove" else path.write_bytes(data[: 99 if damage == "cut" else None])
    with pytest.raises(fp.InputError, match=f"damaged: {path.name}"):
        fp.solve(ode(), 2, checkpoint=tmp_path, resume=True)


def test_a_later_format_is_named(tmp_path):
    (tmp_path / "checkpoint.json").write_text('{"format_version": 99}')
    with pytest.raises(fp.InputError, match="version 99"):
        fp.solve(ode(), 1, checkpoint=tmp_path, resume=True)


JOB = """
import resource, sys, numpy as np, fracpde as fp
from support import sine
problem = fp.Problem(fp.unit_square(6), fp.PLaplace(3), alpha=0.6, initial=sine, degree=2)

def fill_the_disk(state):
    if state.t > 0.3:
        resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))

fp.solve(problem, fp.uniform(4, 0.025), fp.L1(), output="out", checkpoint="saved", resume=True, fields=[0, 1, 2, 3, 4],
         checkpoint_interval=float(sys.argv[1]), stop=fill_the_disk if "full" in sys.argv else None)
"""


def rows(folder):
    path = folder / "out/norms.csv"
    return path.read_bytes().count(b"\n") if path.exists() else 0


def wait_for_rows(process, folder, count):
    deadline = time.monotonic() + 90
    while rows(folder) < count:
        assert process.poll() is None and time.monotonic() < deadline, process.communicate(timeout=5)
        time.sleep(0.005)


def assert_whole_after_resuming(folder, ranks):
    run("-c", JOB, 60, cwd=folder, ranks=ranks)
    whole = fp.solve(pde(degree=2), fp.uniform(4, 0.025), fp.L1())
    table = np.loadtxt(folder / "out/norms.csv", delimiter=",", skiprows=1)
    np.testing.assert_allclose(table.T, [whole.times, whole.norms[2]], rtol=1e-8)
    assert (folder / "out/fields.pvd").read_text().count("DataSet") == len(list(folder.glob("out/fields/*.vtu"))) == 5
    assert len(list(folder.glob("saved/state-*"))) == 1


@pytest.mark.mpi
def test_killed_runs_resume_on_other_numbers_of_ranks(tmp_path):
    moments = random.Random(0)
    for count, ranks in [(1, None), (20, 2), (42, None), (82, 2), (100, None), (122, None)]:
        with started("-c", JOB, 0, cwd=tmp_path, ranks=ranks) as process:  # it saves at every step
            wait_for_rows(process, tmp_path, count)
            time.sleep(moments.uniform(0, 0.03))
            kill(process)
    assert_whole_after_resuming(tmp_path, 3)


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [None, pytest.param(2, marks=pytest.mark.mpi)])
@pytest.mark.parametrize("name", ["SIGTERM", "SIGUSR1"])
def test_a_signal_saves_the_run(tmp_path, ranks, name):
    """The step that the signal meets takes longer than Open MPI's mpirun waits after SIGTERM."""
    slow = JOB.replace("else None", "else lambda state: __import__('time').sleep(2.5 * (0.72 < state.t < 0.74))")
    with started("-c", slow, 1000, cwd=tmp_path, ranks=ranks) as process:
        wait_for_rows(process, tmp_path, 31)
        passes_it_on = name == "SIGUSR1" or not ranks or MPI.get_vendor()[0] != "Open MPI"
        for target in [process] if passes_it_on else family(process)[1:]:  # to the ranks, as srun sends it
            target.send_signal(getattr(signal, name))
        process.communicate(timeout=60)
    assert process.returncode == 143
    assert json.loads((tmp_path / "out/summary.json").read_text())["status"] == "terminated"
    saved = json.loads((tmp_path / "saved/checkpoint.json").read_text())["content"]["notes"]["stats"]["steps"]
    assert saved == rows(tmp_path) - 2 == 29
    assert_whole_after_resuming(tmp_path, None)


OWN_HANDLER = """
import faulthandler, signal, fracpde as fp
{before}
problem = fp.Problem(fp.unit_interval(4), fp.Laplace(), alpha=0.5, initial=1)
{after}
stop = lambda state: {during} and signal.raise_signal(signal.SIGUSR1)
fp.solve(problem, [1, 2], fp.L1(), checkpoint="saved", stop=stop)
signal.raise_signal(signal.SIGUSR1)
"""
IN_PYTHON = "signal.signal(signal.SIGUSR1, lambda *details: print('Current thread'))"
IN_C = "faulthandler.register(signal.SIGUSR1)"
THEN_MPI = "; from mpi4py import MPI"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("before", "after", "during"),
    [
        (IN_PYTHON, "", True),
        (IN_C, "", True),
        ("", IN_PYTHON, True),
        ("", IN_C, True),
        (IN_PYTHON + THEN_MPI, "", True),
        (IN_C + THEN_MPI, "", False),
    ],
)
def test_a_programs_own_handler_for_sigusr1_stands(tmp_path, before, after, during):
    printed = run("-c", OWN_HANDLER.format(before=before, after=after, during=during), cwd=tmp_path)
    assert printed.count("Current thread") == (4 if during else 1)


@pytest.mark.mpi
def test_a_full_disk_leaves_the_last_checkpoint(tmp_path):
    assert "Make room, then resume" in run("-c", JOB, 0, "full", cwd=tmp_path, ranks=2, status=None)
    assert_whole_after_resuming(tmp_path, None)


def layered(clay=1e-12, trickle=1e-12, **changes):
    """One cell of clay, and a source that is tiny beside the rest."""
    diffusivity = lambda x: np.where(abs(x[0] - 0.55) < 0.05, clay, 1)
    arguments = {"alpha": 0.9, "initial": 1, "source": lambda x, t: np.where(x[0] < 0.45, 1, trickle)} | changes
    return fp.Problem(fp.unit_interval(10), fp.Laplace(diffusivity), **arguments)


@pytest.mark.parametrize(
    ("changes", "record", "difference"),
    [
        ({"clay": 1e-14}, {}, "diffusivity"),
        ({"trickle": 2e-12}, {}, "source"),
        ({"capacity": 1.0001}, {}, "capacity"),
        ({"storage": lambda u: u}, {}, "storage"),
        ({"symmetry": "spherical"}, {}, "symmetry"),
        ({}, {"well": fp.PointValue([0.31])}, "record under the name 'well'"),
        ({}, {"well": fp.Mass()}, "record under the name 'well'"),
        ({}, {"out": fp.Outflow("right")}, "record under the name 'out'"),
        ({}, {"own": lambda state: 3 * state.t}, "record under the name 'own'"),
    ],
)
def test_each_piece_is_compared_in_the_relative_sense(tmp_path, changes, record, difference):
    first = {"well": fp.PointValue([0.3]), "out": fp.Outflow("left"), "own": lambda state: 2 * state.t}
    fp.solve(layered(), [1], fp.L1(), record=first, checkpoint=tmp_path)
    with pytest.raises(fp.InputError, match=f"another {difference}"):
        fp.solve(layered(**changes), [1, 2], fp.L1(), record=first | record, checkpoint=tmp_path, resume=True)
    assert fp.solve(layered(), [1, 2], fp.L1(), record=first, checkpoint=tmp_path, resume=True).stats.solves == 2


@pytest.mark.slow
@pytest.mark.parametrize("lost", [["fields.pvd"], ["summary.json"], ["fields.pvd", "summary.json", "norms.csv"]])
def test_earlier_fields_outlive_the_other_files(tmp_path, lost):
    folders = {"output": tmp_path, "checkpoint": tmp_path / "saved"}
    fp.solve(pde(), [1, 2, 3], fp.L1(), **folders)
    before = {path: path.read_bytes() for path in tmp_path.glob("fields/*")}
    for name in lost:
        (tmp_path / name).unlink()
    fp.solve(pde(), [1, 2, 3, 4], fp.L1(), resume=True, overwrite=True, **folders)
    assert all(path.read_bytes() == content for path, content in before.items())
    assert (tmp_path / "fields.pvd").read_text().count("DataSet") == 5
