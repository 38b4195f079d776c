"""Rounding on an unstable level grows. Fisher's front runs at a speed near 2, whichever way u is measured."""

import numpy as np
import pytest
from ordinary import MASS, last, line
from pytest import approx
from scipy.integrate import solve_ivp

import fracpde as fp

END, LENGTH, CELLS = 40, 120, 400


def front(ahead, behind, alpha=1, length=LENGTH):
    rate = fp.Reaction(lambda u: (u - ahead) * (behind - u) / (behind - ahead))
    start = lambda x: np.where(x[0] < 6, behind, ahead)
    return fp.Problem(line(0, length, CELLS), fp.Laplace() + rate, alpha=alpha, initial=start, boundary=[])


@pytest.mark.parametrize(("ahead", "behind", "alpha"), [(1, 0, 1), (1, 0, 0.8), (300, 301, 1), (-0.3, 0.7, 1)])
@pytest.mark.parametrize("is_fixed", [False, True])
def test_a_front_into_a_level_warns(ahead, behind, alpha, is_fixed):
    times, scheme = (fp.uniform(END, 0.05), fp.L1()) if is_fixed else (END, fp.Adaptive(1e-4))
    with pytest.raises(fp.AccuracyWarning, match=f"unstable level {ahead} "):
        fp.solve(front(ahead, behind, alpha), times, scheme)


def test_a_front_into_zero_is_right_and_silent():
    width = LENGTH / CELLS
    slope = lambda t, u: np.diff(np.pad(u, 1, "edge"), 2) / width**2 + u * (1 - u)
    volumes = solve_ivp(slope, (0, END), 1.0 * (np.arange(CELLS) < 6 / width), rtol=1e-6, atol=1e-40).y[:, -1]
    assert last(fp.solve(front(0, 1), END, fp.Adaptive(1e-4), record=MASS)) == approx(width * volumes.sum(), rel=0.02)


def test_a_front_that_arrives_before_the_rounding_is_silent():
    assert last(fp.solve(front(1, 0, length=30), END, fp.Adaptive(1e-4), record=MASS)) == approx(0, abs=1e-6)
