"""An rhs with narrow features, jumps or rounding as a function of y."""

import math

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.optimize import brentq
from support import relaxation

import fracpde as fp


@pytest.mark.parametrize(("rtol", "width"), [(1e-6, 0.05), (1e-3, 0.2)])
@pytest.mark.parametrize("level", np.geomspace(1e-2, 1e-4, 5))
def test_a_long_step_does_not_pass_over_a_window_in_the_state(rtol, width, level):
    alpha, end = 0.6, 1e8
    feed = lambda y: max(0, 1 - abs(y / level - 1) / width)
    first, middle, last = (
        brentq(lambda t, k=k: relaxation(alpha, 1, t) - k * level, 1, end) for k in (1 + width, 1, 1 - width)
    )
    fed = quad(lambda t: feed(relaxation(alpha, 1, t)) * (end - t) ** (alpha - 1), first, last, points=[middle])[0]
    problem = fp.ODEProblem(lambda t, y: [-y[0], feed(y[0])], alpha=alpha, initial=[1, 1])
    assert fp.solve(problem, end, fp.Adaptive(rtol)).final[1] == pytest.approx(
        1 + fed / math.gamma(alpha), rel=10 * rtol
    )


@pytest.mark.parametrize("shortcuts", [True, False])
@pytest.mark.parametrize("low", np.geomspace(1, 25, 8))
def test_a_window_on_a_straight_way_is_not_passed_over(low, shortcuts):
    """The window is crossed at a tenth of the speed."""
    problem = fp.ODEProblem(lambda t, y: 1 - 0.9 * (low < y < 1.25 * low), alpha=1, initial=0)
    assert fp.solve(problem, 100, shortcuts=shortcuts).final == pytest.approx(100 - 9 * 0.25 * low, rel=1e-5)


def test_a_narrow_dip_in_a_rate_is_not_taken_for_rounding():
    rate = lambda y: 1 - 0.9 * np.exp(-(((y - 0.3) / 0.003) ** 2))
    delay = quad(lambda y: (1 / rate(y) - 1) / y, 0.25, 0.35, points=[0.3])[0]
    result = fp.solve(fp.ODEProblem(lambda t, y: -y * rate(y), alpha=1, initial=1), 10)
    assert result.final == pytest.approx(math.exp(delay - 10), rel=1e-5)


@pytest.mark.parametrize(
    ("rhs", "alpha", "initial", "end"),
    [
        pytest.param(lambda t, y: [2 * (y[0] < 1) - y[0], y[0] - y[1]], 0.7, [0, 0], 10, id="thermostat"),
        pytest.param(lambda t, y: -np.sign(y), 1, 1, 10, id="friction"),
    ],
)
def test_a_solution_that_rests_on_a_jump_ends_with_the_cause(rhs, alpha, initial, end):
    with pytest.raises(fp.ConvergenceError, match="jump"):
        fp.solve(fp.ODEProblem(rhs, alpha=alpha, initial=initial), end)


def test_jumps_that_are_crossed_again_and_again_are_no_stall():
    """y″ = −sign(y) from rest at 1 has the period 4√2."""
    problem = fp.ODEProblem(lambda t, y: [y[1], -np.sign(y[0])], alpha=1, initial=[1, 0])
    result = fp.solve(problem, 20 * 4 * math.sqrt(2), fp.Adaptive(1e-7))
    assert result.stats.solves - result.stats.steps > 600
    assert result.final[0] == pytest.approx(1, rel=1e-4)


@pytest.mark.slow
def test_a_long_transient_on_an_offset_before_a_far_end_is_no_stall():
    problem = fp.ODEProblem(lambda t, y: 300 + np.sin(t) * np.exp(-t / 500) - y, alpha=0.7, initial=300)
    assert fp.solve(problem, 1e7, fp.Adaptive(1e-5)).final == pytest.approx(300, rel=1e-4)


def test_a_late_burst_of_rough_data_is_no_stall():
    """A table of 1,500 values fills a thousandth of the time so far. With α = 1, y gains its integral."""
    times, values = 1e6 + np.arange(1500.0), np.pad(np.random.default_rng(0).uniform(0, 2e-3, 1498), 1)
    problem = fp.ODEProblem(lambda t, y: np.interp(t, times, values) + 0 * y, alpha=1, initial=300)
    result = fp.solve(problem, 2e6)
    assert result.final == pytest.approx(300 + values.sum(), rel=1e-4)


def test_a_decay_into_the_rounding_of_rhs_goes_on():
    problem = fp.ODEProblem(lambda t, y: np.exp(-y) - 1, alpha=1, initial=1)
    result = fp.solve(problem, [10, 100], fp.Adaptive(1e-4))
    assert result.at(10) == pytest.approx(math.log1p(math.expm1(1) * math.exp(-10)), rel=1e-3)
    assert abs(result.final) < 1e-15
