"""`ODEProblem`."""

import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support import binomial_weights, relaxation

import fracpde as fp

SCHEMES = [
    pytest.param(fp.Adaptive(), 2, 1e-5, id="adaptive"),
    pytest.param(fp.L1(), fp.graded(2, 1000, 3), 1e-3, id="l1"),
    pytest.param(fp.GrunwaldLetnikov(), fp.uniform(2, 0.002), 2e-3, id="grunwald"),
    pytest.param(fp.Convolution(binomial_weights), fp.uniform(2, 0.002), 2e-3, id="convolution"),
]


@pytest.mark.slow
@pytest.mark.parametrize("with_jacobian", [False, True])
@pytest.mark.parametrize(("scheme", "times", "tolerance"), SCHEMES)
@pytest.mark.usefixtures("either_path")
def test_stiff_system(scheme, times, tolerance, with_jacobian):
    modes, rates = np.array([[1, 1, 0], [1, -1, 1], [0, 1, 2.0]]), np.array([1, 1e3, 1e6])
    matrix = -modes * rates @ np.linalg.inv(modes)
    jacobian = (lambda t, y: matrix) if with_jacobian else None
    problem = fp.ODEProblem(lambda t, y: matrix @ y, alpha=0.6, initial=modes.sum(axis=1), jacobian=jacobian)
    result = fp.solve(problem, times, scheme)
    np.testing.assert_allclose(result.final, modes @ [relaxation(0.6, rate, 2) for rate in rates], rtol=tolerance)
    assert result.values.shape == (result.times.size, 3)
    np.testing.assert_array_equal(fp.solve(problem, times, scheme).values, result.values)


@pytest.mark.parametrize(("scheme", "times", "tolerance"), SCHEMES)
def test_one_order_for_each_component(scheme, times, tolerance):
    alpha = np.array([0.3, 0.8, 1.0])
    exact = lambda t: 1 + t**alpha
    coupling = lambda y: y * np.roll(y, 1)
    rhs = lambda t, y: np.array([math.gamma(1 + a) for a in alpha]) + coupling(exact(t)) - coupling(y)
    result = fp.solve(fp.ODEProblem(rhs, alpha=alpha, initial=[1, 1, 1]), times, scheme)
    np.testing.assert_allclose(result.final, exact(2), rtol=tolerance)


def robertson(t, y):
    back, forth, sink = 1e4 * y[1] * y[2], 0.04 * y[0], 3e7 * y[1] ** 2
    return [back - forth, forth - back - sink, sink]


@pytest.mark.slow
@pytest.mark.parametrize(("end", "rtol"), [(1e4, 1e-6), (1e11, 1e-6), (1e11, 1e-9)])
def test_robertson_reactions_at_order_one(end, rtol):
    """Late in the run, a bound on the rounding in rhs is far above the tolerance, but the rounding itself is not."""
    expected = solve_ivp(robertson, (0, end), [1, 0, 0], method="Radau", rtol=1e-11, atol=1e-30).y[:, -1]
    result = fp.solve(fp.ODEProblem(robertson, alpha=1, initial=[1, 0, 0]), end, fp.Adaptive(rtol))
    np.testing.assert_allclose(result.final, expected, rtol=10 * rtol)


def test_rounding_in_rhs_that_exceeds_the_tolerance_is_named():
    def rhs(t, y):
        return [1e4 * y[1] * y[2] - 0.04 * y[0], 0.04 * y[0] - 3e7 * y[1] ** 2 - 1e4 * y[2] * y[1], 3e7 * y[1] ** 2]

    with pytest.warns(fp.AccuracyWarning, match="terms of the equation cancel"):
        fp.solve(fp.ODEProblem(rhs, alpha=1, initial=[1, 0, 0]), 1e11, fp.Adaptive(1e-9))


def test_a_scalar_gives_flat_values():
    result = fp.solve(fp.ODEProblem(lambda t, y: -y, alpha=0.5, initial=2), 1)
    assert result.values.shape == result.times.shape
    assert (result.times[0], result.values[0], result.values[-1]) == (0, 2, result.final)


@pytest.mark.parametrize(("scheme", "times"), [(fp.Adaptive(), 2), (fp.L1(), fp.uniform(2, 0.001))])
@pytest.mark.parametrize("alpha", [0.5, 1])
def test_blow_up_ends_with_the_time_reached(scheme, times, alpha):
    with pytest.raises(fp.ConvergenceError, match="blow up") as caught:
        fp.solve(fp.ODEProblem(lambda t, y: y * y, alpha=alpha, initial=1), times, scheme)
    error = caught.value
    assert error.time == pytest.approx(1, abs=0.02) if alpha == 1 else 0 < error.time < 1
    assert error.result.times[-1] == pytest.approx(error.time, rel=1e-6)
    assert error.result.stats.solves < 5000


@pytest.mark.parametrize("alpha", [0.5, [0.5, 0.6]])
def test_a_step_too_long_for_a_growing_mode_is_refused(alpha):
    """The eigenvalues are 1 and −3, so past β = 1 the root has the wrong sign. The step from t = 0.6 has β = 1.6."""
    matrix = np.array([[-1, 8], [0.5, -1]])
    problem = fp.ODEProblem(lambda t, y: matrix @ y, alpha=alpha, initial=[4, 1], jacobian=lambda t, y: matrix)
    with pytest.raises(fp.ConvergenceError, match="grows too fast") as caught:
        fp.solve(problem, [0, 0.1, 0.6, 4], fp.L1())
    assert caught.value.result.times[-1] == 0.6


@pytest.mark.parametrize(("scheme", "times"), [(fp.Adaptive(), 2), (fp.L1(), fp.uniform(2, 0.001))])
def test_nan_ends_with_the_time_reached(scheme, times):
    with pytest.raises(fp.ConvergenceError, match="t = .*NaN") as caught:
        fp.solve(fp.ODEProblem(lambda t, y: -y if t < 1 else math.nan, alpha=0.5, initial=1), times, scheme)
    assert caught.value.time == pytest.approx(1, abs=0.002)


def test_the_wrong_shape_is_named():
    with pytest.raises(fp.InputError, match=r"rhs returned shape \(3,\) at t = "):
        fp.solve(fp.ODEProblem(lambda t, y: np.ones(3), alpha=0.5, initial=[1, 2]), 1)


def test_steps_yields_the_states_of_solve():
    problem = fp.ODEProblem(lambda t, y: -y[::-1], alpha=0.5, initial=[1, 2])
    states, result = list(fp.steps(problem, 1)), fp.solve(problem, 1)
    assert [state.t for state in states] == result.times.tolist()
    np.testing.assert_array_equal([state.u for state in states], result.values)
