"""A seeded sample of the sweep in hard_data.py, and independence of scale."""

import random
from contextlib import suppress

from mpi4py import MPI

import hard_data
import numpy as np
import pytest
from dolfinx import mesh as dmesh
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


@pytest.mark.parametrize("case", sample(["interval-32"], 9, hard_data.BEYOND))
def test_beyond_the_range_is_right_or_refused(case):
    with suppress(fp.ConvergenceError):
        hard_data.check(*case)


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
