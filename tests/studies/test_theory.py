"""The paper's theorems, on random parameters and grids, and the tools that state them."""

import math
import re

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from support import binomial_weights, sine

import fracpde as fp

alphas, gammas, sizes = st.floats(0.05, 0.95), st.floats(0.2, 5), st.floats(-1, 1).map(lambda x: 10**x)
grids = st.lists(st.floats(-4, 2), min_size=2, max_size=30).map(lambda logs: np.cumsum(10.0 ** np.array(logs)))
uniform_grids = st.floats(-4, 2).map(lambda log: 10**log * np.arange(30))
monotone = st.tuples(grids, st.just(fp.L1())) | st.tuples(uniform_grids, st.just(fp.GrunwaldLetnikov()))


def bdf2(alpha, n):
    series = binomial_weights(alpha, n)
    return 1.5**alpha * np.convolve(series, series * (1 / 3) ** np.arange(n))[:n]


@given(alphas)
def test_built_in_weights_are_cm_preserving(alpha):
    assert fp.check_weights(fp.L1(), alpha)
    report = fp.check_weights(fp.GrunwaldLetnikov(), alpha)
    assert report.cm_preserving
    assert (report.c3, report.c4) == pytest.approx((alpha / math.gamma(1 - alpha), 1))  # the limit, and |δ_1|


@pytest.mark.parametrize("alpha", [0.55, 0.6, 0.7, 0.9, 1])
def test_bdf2_is_not_cm_preserving(alpha):
    report = fp.check_weights(fp.Convolution(bdf2), alpha)
    assert not report
    assert "must" in report.reason or "monotone" in report.reason


def test_bdf2_is_cm_preserving_up_to_one_half():
    """Its inverse weights are the moments of a density with the sign of sin(2πα)."""
    assert fp.check_weights(fp.Convolution(bdf2), 0.4)


def test_weights_for_another_order_are_inconsistent():
    assert "consistent" in fp.check_weights(fp.Convolution(bdf2(0.3, 500)), 0.4).reason


@given(alphas, gammas, sizes, sizes, monotone)
def test_ode_is_positive_ordered_and_decreasing(alpha, gamma, rate, initial, stepping):
    low, high = (
        fp.solve(fp.PowerDecay(alpha=alpha, gamma=gamma, rate=rate, initial=start), *stepping).values
        for start in (initial, 1.5 * initial)
    )
    assert (low > 0).all()
    assert (low <= high * (1 + 1e-9)).all()
    if stepping[1] == fp.GrunwaldLetnikov():
        assert (np.diff(low) <= 1e-9 * low[1:]).all()


def assert_bounded(problem, times, scheme):
    lower, upper = fp.decay_bounds(problem, times, scheme)
    values = fp.solve(problem, times, scheme).values
    assert lower[0] == upper[0] == problem.initial
    assert (lower > 0).all() and (lower <= values * (1 + 1e-9)).all() and (values <= upper * (1 + 1e-9)).all()
    return lower, upper


@given(st.floats(0.2, 0.95), gammas, sizes, sizes, st.floats(0.1, 1), st.sampled_from([fp.L1(), fp.GrunwaldLetnikov()]))
def test_bounds_on_uniform_grids(alpha, gamma, rate, initial, fraction, scheme):
    h0 = (fp.check_weights(scheme, alpha).c3 * initial ** (1 - gamma) / (2 * rate)) ** (1 / alpha) / 2
    problem = fp.PowerDecay(alpha=alpha, gamma=gamma, rate=rate, initial=initial)
    assert_bounded(problem, 0.999 * fraction * h0 * np.arange(600), scheme)


@given(st.floats(0.2, 0.95), gammas, sizes, sizes, st.integers(0, 2**32))
def test_bounds_on_random_grids(alpha, gamma, rate, initial, seed):
    first = (1e-3 * initial ** (1 - gamma) / rate) ** (1 / alpha)
    times = first * np.cumprod(np.random.default_rng(seed).uniform(1.05, 1.9, 250))
    assert_bounded(fp.PowerDecay(alpha=alpha, gamma=gamma, rate=rate, initial=initial), times, fp.L1())


def test_both_bounds_fall_at_the_predicted_rate():
    times = fp.geometric(1e-6, 1e9, 200)
    for bound in assert_bounded(fp.PowerDecay(alpha=0.6, gamma=2, rate=2, initial=5), times, fp.L1()):
        assert fp.decay_index(times, bound, 1e9) == pytest.approx(0.3)


def test_a_failed_hypothesis_says_what_would_satisfy_it():
    problem = fp.PowerDecay(alpha=0.5, gamma=2, rate=2, initial=5)
    with pytest.raises(fp.InputError, match="h0") as caught:
        fp.decay_bounds(problem, fp.uniform(1, 0.1), fp.GrunwaldLetnikov())
    h0 = float(re.search(r"h0 = (\S+),", str(caught.value))[1])
    assert h0 == pytest.approx((0.5 / math.sqrt(math.pi) / 20) ** 2 / 2, rel=1e-5)
    with pytest.raises(fp.InputError, match="grid point") as caught:
        fp.decay_bounds(problem, [1, 3, 4], fp.L1())
    low, high = map(float, re.search(r"\[(\S+), (\S+)\]", str(caught.value)).groups())
    assert_bounded(problem, [(low + high) / 2, 1, 3, 4], fp.L1())


def random_field(seed):
    heights = np.maximum(np.random.default_rng(seed).uniform(-1, 1, 9), 0) + np.eye(9)[4]
    return lambda x: np.interp(x[0], np.linspace(0, 1, 9), heights) * np.sin(np.pi * x[1])


@settings(max_examples=15)
@given(alphas, st.floats(0.3, 4), monotone, st.integers(0, 2**32))
def test_porous_medium_is_non_negative_and_ordered(alpha, m, stepping, seed):
    def history(initial):
        problem = fp.Problem(fp.unit_square(8), fp.PorousMedium(m), alpha=alpha, initial=initial)
        return np.array([state.u.x.array for state in fp.steps(problem, *stepping)])

    low, high = history(random_field(seed)), history(lambda x: random_field(seed)(x) + random_field(seed + 1)(x))
    assert (low.min(axis=1) >= -1e-12 * low.max(axis=1)).all()
    assert ((low - high).max(axis=1) <= 1e-9 * high.max(axis=1)).all()


OPERATORS = [fp.PLaplace(1.5), fp.PLaplace(3), fp.MeanCurvature(), fp.PorousMedium(0.5), fp.PorousMedium(2)]


@settings(max_examples=25)
@given(alphas, st.sampled_from(OPERATORS), st.sampled_from([1.5, 2, 4]), monotone, st.integers(0, 2**32))
def test_energy_inequality_and_its_bound(alpha, operator, s, stepping, seed):
    problem = fp.Problem(fp.unit_square(8), operator, alpha=alpha, initial=random_field(seed))
    estimate = fp.energy_estimate(problem, *stepping, s=s)
    assert (estimate.left[1:] <= estimate.right[1:] + 1e-9 * np.abs(estimate.right[1:])).all()
    assume(s == 2 or operator.lumped or estimate.constant < math.inf)
    assert 0 < estimate.constant < math.inf
    assert (estimate.norms <= estimate.bound * (1 + 1e-8)).all()


def test_structural_constant_of_an_eigenmode():
    problem = fp.Problem(fp.unit_interval(200), fp.Laplace(), alpha=0.5, initial=lambda x: sine(x, 1))
    estimate = fp.energy_estimate(problem, fp.uniform(1, 0.1), fp.L1())
    assert estimate.constants[1:] == pytest.approx(1 / math.pi**2, rel=1e-4)
    np.testing.assert_allclose(estimate.bound, estimate.norms, rtol=1e-8)


def test_profile_of_the_linear_equation():
    problem = fp.Problem(fp.unit_interval(8), fp.Laplace(), alpha=0.5, initial=1, degree=2)
    x = problem.function_space.tabulate_dof_coordinates()[:, 0]
    np.testing.assert_allclose(fp.asymptotic_profile(problem).x.array, x * (1 - x) / 2 / math.sqrt(math.pi), atol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("operator", "kernel", "rate"),
    [
        (fp.PLaplace(3), fp.Caputo(0.7), 0.35),
        (fp.PLaplace(1.5), fp.Caputo(0.9), 1.8),
        (fp.MeanCurvature(), fp.Caputo(0.4), 0.4),
        (fp.PorousMedium(2), fp.MultiTerm({0.7: 3, 1: 1}), 0.35),
        (fp.PorousMedium(0.5), fp.Caputo(0.5), 1),
        (fp.DoublyNonlinear(3, 0.75), fp.Caputo(0.9), 0.6),
        (fp.PLaplace(4) + fp.Laplace(), fp.Caputo(0.5), 0.5),
        (fp.PorousMedium(2) + fp.Absorption(3, 0.5), fp.Caputo(0.5), 1),
        (fp.Laplace() + fp.Absorption(1, 3), fp.Caputo(0.6), 0.6),
        (fp.Diffusion(lambda u, grad_u: 1 + u * u, gamma=1), fp.Caputo(0.5), 0.5),
    ],
    ids=str,
)
def test_solution_settles_on_its_profile(operator, kernel, rate):
    problem = fp.Problem(fp.unit_square(12), operator, kernel=kernel, initial=lambda x: sine(x) * (1 + x[0]))
    assert problem.predicted_decay_rate == pytest.approx(rate)
    profile, final = fp.asymptotic_profile(problem).x.array, fp.solve(problem, 1e12, fp.Adaptive(1e-5)).final.x.array
    assert np.abs(final * 1e12**rate - profile).max() < 1e-3 * profile.max()


@pytest.mark.parametrize("m", [1.5, 2, 5])
@pytest.mark.parametrize("data", [lambda x: np.sin(2 * np.pi * x), lambda x: 1.0 * (abs(x - 0.3) < 0.15)])
def test_the_profile_of_absorption_is_a_root_of_data_that_has_zeros(m, data):
    """Near a zero of the data, rounding leaves w^m well determined, but not w."""
    operator = fp.Absorption(1, m) + fp.PLaplace(8)
    problem = fp.Problem(fp.unit_interval(32), operator, alpha=0.5, initial=lambda x: data(x[0]))
    w = fp.asymptotic_profile(problem).x.array
    np.testing.assert_allclose(np.sign(w) * abs(w) ** m, data(problem.points[:, 0]) / math.gamma(0.5), atol=1e-9)


@pytest.mark.parametrize("m", [2, 5])
def test_the_profile_of_a_porous_medium_may_change_sign(m):
    initial = lambda x: np.sin(2 * np.pi * x[0])
    problem = fp.Problem(fp.unit_interval(10), fp.PorousMedium(m), alpha=0.5, initial=initial, degree=2)
    w, exact = fp.asymptotic_profile(problem).x.array, initial(problem.points.T) / math.gamma(0.5) / (2 * np.pi) ** 2
    np.testing.assert_allclose(np.sign(w) * abs(w) ** m, exact, atol=1e-3 * exact.max())
