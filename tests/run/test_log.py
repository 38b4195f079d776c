"""The log says what a run does, and why."""

import logging

import pytest
from support import run, sine

import fracpde as fp


@pytest.fixture
def logged(caplog):
    def solve(*arguments, level="DEBUG", **options):
        caplog.clear()
        with caplog.at_level(level, "fracpde"):
            result = fp.solve(*arguments, **options)
        return result, [record.getMessage() for record in caplog.records if record.name == "fracpde"]

    return solve


def heat(operator=None, **changes):
    return fp.Problem(fp.unit_interval(8), operator or fp.Laplace(), alpha=0.7, initial=lambda x: sine(x, 1), **changes)


def count(lines, words):
    return sum(words in line for line in lines)


@pytest.mark.parametrize(
    "problem", [heat(fp.PLaplace(3)), fp.ODEProblem(lambda t, y: -y[::-1] * y, alpha=0.7, initial=[1, 2])]
)
def test_every_solve_has_its_method_and_its_verdict(logged, problem):
    result, lines = logged(problem, 10, fp.Adaptive(1e-4))
    assert count(lines, ": solved by ") == result.stats.solves == count(lines, "accepted") + count(lines, "refused")
    assert count(lines, "accepted") >= result.stats.steps and count(lines, "refused, since its error is above 1")
    assert count(lines, "by the chord method") and count(lines, "no fast path for linear problems")


def test_a_look_too_far_ahead_is_taken_back_with_its_reason(logged):
    problem = fp.ODEProblem(lambda t, y: y - y**3 + 1e-8, alpha=1, initial=0)
    assert count(logged(problem, 1)[1], "a mode grows too fast for a rough solve")
    assert count(logged(problem, 100)[1], "refused, since it shows growth")


def test_a_fixed_grid_and_a_failure(logged):
    _, lines = logged(heat(), [1, 2, 3], fp.L1(), shortcuts=False)
    assert count(lines, "of the grid accepted") == count(lines, "solved by Newton's method") == 3
    assert count(lines, "shortcuts are off") == 1
    with pytest.raises(fp.ConvergenceError) as caught:
        logged(fp.ODEProblem(lambda t, y: y * y, alpha=1, initial=1), [2], fp.L1())
    assert caught.value.result.stats.newton_iterations > 0  # those of a failed solve count too


@pytest.mark.parametrize(
    ("problem", "options", "words"),
    [
        (heat(), {}, "solved in closed form on a reduced basis"),
        (heat(source=lambda x, t: t), {}, "solved by steps on a reduced basis"),
        (heat(fp.PLaplace(3)), {}, "the equation is not linear"),
        (heat(fp.Laplace() + fp.Reaction(lambda u, t: -t * u)), {}, "a coefficient depends on t"),
        (heat(), {"petsc_options": {"pc_type": "lu"}}, "petsc_options are given"),
        (heat(fp.PLaplace(3), boundary=[]), {}, "each step is given its exact mass"),
        (heat(storage=lambda u: 2 * u, boundary=[]), {}, "not given their exact mass: it has a storage function"),
        (heat(fp.PLaplace(3)), {}, "no kept matrix: it is not linear"),
        (fp.ODEProblem(lambda t, y: -y, alpha=0.7, initial=1), {}, "rhs is linear"),
        (fp.ODEProblem(lambda t, y: -y * y, alpha=0.7, initial=1), {}, "rhs is not one linear function"),
    ],
)
def test_a_shortcut_is_named_or_else_the_reason_against_it(logged, problem, options, words):
    _, lines = logged(problem, 1, fp.Adaptive(1e-3), level="INFO", **options)
    assert count(lines, words) == 1 and len(lines) < 10


def test_the_library_adds_no_handler():
    assert logging.getLogger("fracpde").handlers == []


@pytest.mark.mpi
def test_the_command_shows_the_log_once_under_mpirun(tmp_path):
    case = (
        '[mesh]\nshape = "interval"\ncells = 8\n[equation]\noperator = "p-laplace"\np = 3\nalpha = 0.5\ninitial = 1\n'
    )
    (tmp_path / "case.toml").write_text(case + '[time]\nscheme = "l1"\nend = 1\nstep = 0.25\n')
    quiet, verbose = (
        run("-m", "fracpde", "run", "case.toml", "--overwrite", *flags, cwd=tmp_path, ranks=2) for flags in ([], ["-v"])
    )
    assert (quiet.count("of the grid accepted"), verbose.count("of the grid accepted")) == (0, 4)
