"""The fixed-grid schemes and their histories."""

import math

import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import binomial_weights, relaxation, sine

import fracpde as fp


def linear(alpha):
    return fp.PowerDecay(alpha=alpha, gamma=1, rate=1, initial=1)


def order(alpha, grid, scheme, steps):
    errors = [abs(fp.solve(linear(alpha), grid(n), scheme).final - relaxation(alpha, 1, 1)) for n in (steps, 2 * steps)]
    return math.log2(errors[0] / errors[1])


@pytest.mark.parametrize("alpha", [0.3, 0.7, 1])
def test_grunwald_letnikov_has_order_one(alpha):
    assert order(alpha, lambda n: fp.uniform(1, 1 / n), fp.GrunwaldLetnikov(), 1000) == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("alpha", [0.3, 0.5, 0.8])
def test_l1_has_order_two_minus_alpha_on_a_graded_grid(alpha):
    grid = lambda n: fp.graded(1, n, (2 - alpha) / alpha)
    assert order(alpha, grid, fp.L1(), 2000) == pytest.approx(2 - alpha, abs=0.05)


def test_l1_against_its_definition_in_high_precision():
    alpha, times = 0.4, fp.geometric(1e-18, 1e6, 40)
    with mpmath.workdps(60):
        t, rest, y = [mpmath.mpf(x) for x in times], 1 - mpmath.mpf(alpha), [mpmath.mpf(1)]
        for n in range(1, len(t)):
            w = [((t[n] - t[k]) ** rest - (t[n] - t[k + 1]) ** rest) / (t[k + 1] - t[k]) for k in range(n)]
            past = sum(w[k] * (y[k + 1] - y[k]) for k in range(n - 1))
            y.append((w[-1] * y[-1] - past) / (w[-1] + mpmath.gamma(1 + rest)))
    for history, tolerance in (("full", 1e-12), ("compressed", 1e-9)):
        values = fp.solve(linear(alpha), times, fp.L1(history)).values
        np.testing.assert_allclose(values, np.array(y, float), rtol=tolerance)


@pytest.mark.parametrize(
    ("scheme", "times"),
    [(fp.GrunwaldLetnikov, fp.uniform(3000, 1)), (fp.L1, fp.uniform(3000, 1)), (fp.L1, fp.geometric(1e-6, 1e6, 600))],
)
def test_compressed_history_after_twenty_orders_of_decay(scheme, times):
    problem = fp.PowerDecay(alpha=0.9, gamma=0.15, rate=1, initial=1)
    full, compressed = (fp.solve(problem, times, scheme(history)).values for history in ("full", "compressed"))
    assert full[-1] < 1e-20
    np.testing.assert_allclose(compressed, full, rtol=1e-9)


def test_compressed_history_of_a_pde_after_twenty_orders_of_decay():
    problem = fp.Problem(fp.unit_square(8), fp.PLaplace(1.3), alpha=0.9, initial=sine)
    full, compressed = (fp.solve(problem, fp.geometric(1e-4, 1e7, 150), fp.L1(h)) for h in ("full", "compressed"))
    assert full.norms[2][-1] < 1e-20
    np.testing.assert_allclose(compressed.norms[2], full.norms[2], rtol=1e-9)
    assert full.stats.history_vectors >= 150


@given(st.floats(0.01, 1), st.lists(st.floats(-9, 5), min_size=1, max_size=60))
def test_compressed_history_on_any_grid(alpha, log_steps):
    times, problem = np.cumsum(10.0 ** np.array(log_steps)), fp.PowerDecay(alpha=alpha, gamma=2, rate=1, initial=1)
    full, compressed = (fp.solve(problem, times, fp.L1(history)).values for history in ("full", "compressed"))
    np.testing.assert_allclose(compressed, full, rtol=1e-9)


@pytest.mark.slow
def test_a_million_steps_need_at_most_eighty_vectors():
    result = fp.solve(linear(0.5), fp.uniform(1000, 0.001), fp.GrunwaldLetnikov())
    assert result.stats.history_vectors <= 80
    assert result.final == pytest.approx(relaxation(0.5, 1, 1000), rel=1e-6)


def test_convolution_with_binomial_weights_is_grunwald_letnikov():
    times = fp.uniform(5, 0.05)
    expected = fp.solve(linear(0.6), times, fp.GrunwaldLetnikov()).values
    for given_as in (binomial_weights, binomial_weights(0.6, 101)):
        np.testing.assert_allclose(fp.solve(linear(0.6), times, fp.Convolution(given_as)).values, expected, rtol=1e-9)


def test_grids():
    assert fp.uniform(1, 0.25).tolist() == [0, 0.25, 0.5, 0.75, 1]
    assert fp.graded(8, 2, 3).tolist() == [0, 1, 8]
    assert fp.geometric(1, 100, 3) == pytest.approx([0, 1, 10, 100])


@given(st.floats(-2, 2), st.floats(-100, 100), st.floats(-8, 8))
def test_power_decay_solves_its_first_step(log_gamma, log_initial, log_step):
    gamma, initial, step = 10**log_gamma, 10**log_initial, 10**log_step
    y = fp.solve(fp.PowerDecay(alpha=1, gamma=gamma, rate=1, initial=initial), [step], fp.L1()).final
    excess = lambda value: mpmath.mpf(value) + step * mpmath.mpf(value) ** gamma - initial
    assert y >= 0
    assert excess(y * (1 - 1e-9)) < 0 < excess(max(y * (1 + 1e-9), 1e-300))
