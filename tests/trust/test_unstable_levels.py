"""Rounding on an unstable level grows. Fisher's front runs at a speed near 2, whichever way u is measured."""

import numpy as np
import pytest
import ufl
from ordinary import MASS, last, line
from pytest import approx
from scipy.integrate import solve_ivp

import fracpde as fp

END, LENGTH, CELLS = 40, 120, 400


def front(ahead, behind, alpha=1, length=LENGTH, **options):
    rate = fp.Reaction(lambda u: (u - ahead) * (behind - u) / (behind - ahead))
    start = lambda x: np.where(x[0] < 6, behind, ahead)
    return fp.Problem(line(0, length, CELLS), fp.Laplace() + rate, alpha=alpha, initial=start, boundary=[], **options)


@pytest.mark.parametrize(("ahead", "behind", "alpha"), [(1, 0, 1), (1, 0, 0.8), (300, 301, 1), (-0.3, 0.7, 1)])
@pytest.mark.parametrize("is_fixed", [False, True])
def test_a_front_into_a_level_warns(ahead, behind, alpha, is_fixed):
    times, scheme = (fp.uniform(END, 0.05), fp.L1()) if is_fixed else (END, fp.Adaptive(1e-4))
    with pytest.raises(fp.AccuracyWarning, match=f"unstable level {ahead} "):
        fp.solve(front(ahead, behind, alpha), times, scheme)


@pytest.mark.parametrize(
    ("options", "end"),
    [
        ({"alpha": 1.4}, 25),
        ({"storage": lambda u: 0.3 * u}, 0.3 * END),
        ({"alpha": None, "kernel": fp.MultiTerm({1: 1e-3, 0.5: 1e-3})}, 1e-3 * END),
    ],
)
def test_the_growth_is_counted_under_any_derivative(options, end):
    with pytest.raises(fp.AccuracyWarning, match="unstable level 1 "):
        fp.solve(front(1, 0, **options), end, fp.Adaptive(1e-4))


def test_a_front_into_zero_is_right_and_silent():
    width = LENGTH / CELLS
    slope = lambda t, u: np.diff(np.pad(u, 1, "edge"), 2) / width**2 + u * (1 - u)
    volumes = solve_ivp(slope, (0, END), 1.0 * (np.arange(CELLS) < 6 / width), rtol=1e-6, atol=1e-40).y[:, -1]
    assert last(fp.solve(front(0, 1), END, fp.Adaptive(1e-4), record=MASS)) == approx(width * volumes.sum(), rel=0.02)


def test_a_front_that_arrives_before_the_rounding_is_silent():
    assert last(fp.solve(front(1, 0, length=30), END, fp.Adaptive(1e-4), record=MASS)) == approx(0, abs=1e-6)


def test_a_level_that_two_competing_species_make_unstable():
    mesh = line(0, 150, CELLS)
    species = lambda rate, start: fp.Problem(
        mesh, fp.Laplace() + fp.Reaction(rate), alpha=1, initial=start, boundary=[]
    )
    first = species(lambda a, b: 3 * a * (1 - a - 2 * b), lambda x: 1 / 3 + 0.3 * (x[0] < 5))
    pair = fp.Coupled(a=first, b=species(lambda a, b: 3 * b * (1 - b - 2 * a), 1 / 3))
    with pytest.raises(fp.AccuracyWarning, match="unstable level 0.333"):
        fp.solve(pair, END, fp.Adaptive(1e-4))


def test_an_epidemic_that_runs_into_a_level_of_hosts_is_silent():  # the final size s solves s = exp(2 (s − 1))
    mesh = line(0, LENGTH, CELLS)
    group = lambda rate, start: fp.Problem(mesh, fp.Laplace() + fp.Reaction(rate), alpha=1, initial=start, boundary=[])
    pair = fp.Coupled(
        s=group(lambda s, i: -2 * s * i, 1), i=group(lambda s, i: (2 * s - 1) * i, lambda x: 0.01 * (x[0] < 2))
    )
    left = fp.solve(pair, 2 * END, fp.Adaptive(1e-4), record={"m": fp.Mass(field="s")})
    assert last(left) / LENGTH == approx(0.2032, rel=0.25)


def test_a_season_that_brings_u_back_to_its_start_is_silent():
    rate = fp.Reaction(lambda u, t: u * (1 + 10 * ufl.sin(2 * np.pi * t) - u))
    problem = fp.Problem(line(0, 1, 4), fp.Laplace() + rate, alpha=1, initial=0.5, boundary=[])
    slope = lambda t, u: u * (1 + 10 * np.sin(2 * np.pi * t) - u)
    exact = solve_ivp(slope, (0, 13), [0.5], rtol=1e-10, atol=1e-13).y[0, -1]
    assert last(fp.solve(problem, 13, fp.Adaptive(1e-5), record=MASS)) == approx(exact, rel=1e-3)
