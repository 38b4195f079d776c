"""A seeded sample of the sweep in hard_data.py, and independence of scale."""

import random
from contextlib import nullcontext, suppress

from mpi4py import MPI

import hard_data
import numpy as np
import pytest
import ufl
from dolfinx import mesh as dmesh
from scipy.integrate import solve_bvp
from support import ROOT, run, sine

import fracpde as fp


def sample(meshes, count, operators=hard_data.OPERATORS):
    cases = random.Random(1).sample(hard_data.cases(meshes, operators), count)
    return [pytest.param(case, id=" ".join(map(str, case))) for case in cases]


@pytest.mark.slow
@pytest.mark.parametrize("case", sample(["interval-128"], 40) + sample(["square-32"], 24) + sample(["cube-8"], 4))
@pytest.mark.filterwarnings("ignore:.*the initial data:fracpde.AccuracyWarning")  # a step on 8 cells
def test_hard_data(case):
    hard_data.check(*case)


@pytest.mark.mpi
def test_hard_data_on_two_ranks():
    arguments = ("--shared", "--meshes", "square-32", "--sample", 8)
    assert "8 cases, 0 failed" in run(ROOT / "tests/hard_data.py", *arguments, ranks=2)


@pytest.mark.parametrize("case", sample(["interval-32"], 12, hard_data.BEYOND))
def test_beyond_the_range_is_right_unless_rough_data_meets_p_50(case):
    _, operator, data, *_ = case
    with suppress(fp.ConvergenceError) if operator == "p=50" and data != "smooth" else nullcontext():
        hard_data.check(*case)


@pytest.mark.parametrize("operator", [fp.PLaplace(1.2), fp.Laplace() + fp.Absorption(1, 0.3)], ids=str)
def test_a_solution_that_dies_out_falls_through_the_underflow_to_zero(operator):
    problem = fp.Problem(fp.unit_interval(32), operator, alpha=1, initial=lambda x: sine(x, 1))
    assert fp.solve(problem, fp.uniform(4, 0.2), fp.L1()).norms[2][-1] == 0


def test_an_ignition_in_one_long_step_needs_continuation_in_its_length(caplog, monkeypatch):
    """The step ends at the hot steady state, which collocation finds from a hot start."""
    monkeypatch.setattr("fracpde.fem.assembly.forms.guarded", lambda expression, *_: expression)  # it would suffice
    rate = lambda u, library=ufl: 8 * (1 - u) * library.exp(10 * u / (1 + u / 2))
    problem = fp.Problem(fp.unit_interval(60), fp.Laplace() + fp.Reaction(rate), alpha=1, initial=0)
    with caplog.at_level("DEBUG", "fracpde"):
        found = fp.solve(problem, fp.uniform(80, 10), fp.L1()).norms[2][-1]
    x = np.linspace(0, 1, 2001)
    start = np.tanh(50 * x) * np.tanh(50 * (1 - x))
    slopes = lambda x, y: [y[1], -rate(y[0], np)]
    hot = solve_bvp(slopes, lambda a, b: [a[0], b[0]], x, np.array([start, np.gradient(start, x)]), max_nodes=10**5)
    assert found == pytest.approx(np.sqrt(np.mean(hot.sol(x)[0] ** 2)), rel=1e-2)
    assert "solved by continuation in the step's length" in caplog.text


@pytest.mark.parametrize(("amplitude", "length"), [(1e-12, 1), (1e12, 1), (1, 1e-6), (1, 1e4), (1e-12, 1e4)])
@pytest.mark.parametrize("adaptive", [False, True])
@pytest.mark.parametrize(
    "operator", [fp.PLaplace(1.5), fp.PLaplace(3), fp.PorousMedium(0.5), fp.PorousMedium(4)], ids=str
)
def test_scale_does_not_matter(operator, adaptive, amplitude, length):
    def final(amplitude, length):
        mesh = dmesh.create_rectangle(MPI.COMM_SELF, [[0, 0], [length, length]], [6, 6])
        problem = fp.Problem(mesh, operator, alpha=0.6, initial=lambda x: amplitude * sine(x / length))
        end = (amplitude ** (1 - operator.gamma) * length**operator.p) ** (1 / 0.6)
        result = fp.solve(problem, end) if adaptive else fp.solve(problem, fp.graded(end, 20, 2), fp.L1())
        return np.sort(result.final.x.array) / amplitude

    expected = final(1, 1)
    np.testing.assert_allclose(final(amplitude, length), expected, atol=1e-6 * expected.max(), rtol=0)
