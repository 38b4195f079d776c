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
        pytest.param(lambda t, y: np.exp(-y) - 1, 1, 1, 100, id="rounding"),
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
