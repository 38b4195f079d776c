"""Every pulse of a series counts, though each is far shorter than the spacing of the first samples."""

import math
from itertools import pairwise

import numpy as np
import pytest
from ordinary import MASS, last, line
from pytest import approx
from scipy.integrate import solve_ivp

import fracpde as fp

SCHEME = fp.Adaptive(1e-3)


def amount(rate, end, scheme=SCHEME):
    return fp.solve(fp.ODEProblem(lambda t, y: rate(t), alpha=1, initial=0), end, scheme).final


@pytest.mark.parametrize("seed", range(6))
def test_a_daily_dose(seed):
    rng = np.random.default_rng(seed)
    days, hours, start = rng.choice([16, 32, 64, 100]), rng.choice([0.05, 0.25, 1]), rng.integers(1, 20)
    assert amount(lambda t: 1.0 * (start <= t % 24 < start + hours), 24 * days) == approx(days * hours, rel=1e-2)


def test_a_daily_dose_into_a_body_with_memory():
    source = lambda t: 1.0 * (8 <= t % 24 < 8.1)
    problem = fp.Problem(line(0, 1, 4), fp.Laplace(), alpha=0.7, initial=0, boundary=[], source=source)
    exact = sum((24 * day - 8) ** 0.7 - (24 * day - 8.1) ** 0.7 for day in range(1, 21)) / math.gamma(1.7)
    assert last(fp.solve(problem, 480, SCHEME, record=MASS)) == approx(exact, rel=1e-2)


def test_faint_doses_beside_a_large_one():
    assert amount(lambda t: 10.0 * (1 < t < 3) + 0.5 * (8 <= t % 24 < 8.25), 1440) == approx(27.5, rel=1e-2)


@pytest.mark.parametrize("days", [90, 365])
def test_doses_on_a_daily_cycle(days):
    rate = lambda t: 10.0 * (t < 2) + 0.1 * math.sin(math.pi * t / 12) + (8 <= t % 24 < 8.25)
    assert amount(rate, 24 * days, scheme=fp.Adaptive(1e-5)) == approx(20 + days / 4, rel=2e-3)


LOADS = {  # and what each brings in a day
    "switched": (lambda t: 10.0 * (6 <= t % 24 < 18), 120),
    "daylight": (lambda t: 10 * max(math.sin(math.pi * t / 12), 0), 240 / math.pi),
}


@pytest.mark.parametrize("load", LOADS)
@pytest.mark.parametrize(("start", "hours"), [(20, 0.5), (20, 0.25), (6, 0.25)])
def test_doses_beside_a_larger_daily_load(load, start, hours):
    rate, daily = LOADS[load]
    total = amount(lambda t: rate(t) + 1.5 * (start <= t % 24 < start + hours), 2160, fp.Adaptive(1e-5))
    assert total == approx(90 * (daily + 1.5 * hours), rel=1e-4)


@pytest.mark.slow
def test_the_errors_of_many_doses_do_not_pile_up():
    assert amount(lambda t: math.exp(-4 * (t % 24)), 24 * 365, fp.Adaptive()) == approx(365 / 4, rel=1e-5)


def test_doses_that_are_listed_in_the_times_need_no_warning():
    times = [*(24 * day + hour for day in range(365) for hour in (8, 8.05)), 8760]
    assert amount(lambda t: 20.0 * (8 <= t % 24 < 8.05), times) == approx(365, rel=1e-6)


def test_doses_between_hourly_times():
    assert amount(lambda t: 4.0 * (8.3 <= t % 24 < 8.55), np.arange(1, 2161)) == approx(90, rel=1e-2)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("is_interpolated", [False, True])
def test_a_log_of_rare_rain(seed, is_interpolated):
    rng, hours = np.random.default_rng(seed), np.arange(8761)
    rain = rng.exponential(size=hours.size) * (rng.random(hours.size) < 0.005) * (hours % 8760 > 0)
    rate = (lambda t: np.interp(t, hours, rain)) if is_interpolated else lambda t: rain[int(t)]
    assert amount(rate, 8760) == approx(rain.sum(), rel=1e-2)


@pytest.mark.parametrize("is_daily", [False, True])
def test_a_gate_that_acts_only_above_a_sill(is_daily):
    rhs = lambda t, y: 1e-3 - 0.8 * (8 <= t % 24 < 8.25) * max(y - 0.2, 0)
    edges, level = [0, *(24 * day + hour for day in range(30) for hour in (8, 8.25)), 720], [0.0]
    for start, end in pairwise(edges):
        level = solve_ivp(lambda t, y, m=(start + end) / 2: rhs(m, y[0]), (start, end), level, rtol=1e-9).y[:, -1]
    times = 24.0 * np.arange(1, 31) if is_daily else 720
    assert fp.solve(fp.ODEProblem(rhs, alpha=1, initial=0), times).final == approx(level[0], rel=1e-4)
