"""Linear systems, which are solved without steps."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pymittagleffler import mittag_leffler
from scipy.linalg import expm
from support import at, inverted, relaxation

import fracpde as fp


def took_steps(result):
    return result.stats.newton_iterations > 0


@given(st.integers(0, 10**6), st.sampled_from([0.1, 0.5, 0.9, 0.999, 1]), st.sampled_from([1e-3, 1e-6, 1e-9]))
def test_drawn_systems_against_the_mittag_leffler_function(seed, alpha, rtol):
    """With growth, oscillation, an offset and units far apart."""
    rng = np.random.default_rng(seed)
    size = rng.integers(1, 5)
    matrix = rng.normal(size=(size, size)) / 3 - np.diag(10.0 ** rng.uniform(-1, 3, size))
    rest, initial = rng.choice([0, 1, 300]) * rng.uniform(1, 2, size), rng.choice([0, 1, 2], size) + np.eye(size)[0]
    units = 10.0 ** rng.choice([-9, 0, 0, 12], size)
    problem = fp.ODEProblem(lambda t, y: units * (matrix @ (y / units - rest)), alpha=alpha, initial=units * initial)
    rates, modes = np.linalg.eig(matrix)

    def exact(times):
        decay = np.array([mittag_leffler(rate * times**alpha + 0j, alpha, 1.0) for rate in rates]).T
        return rest + (decay * np.linalg.solve(modes, initial - rest) @ modes.T).real

    times = np.geomspace(0.01, 1, 200)
    sampled = fp.solve(problem, [0.01, 1], fp.Adaptive(rtol)).sample(times)
    found = np.transpose([sampled["y0"], *(sampled[f"y{i}"] for i in range(1, size))]) / units
    nearby = np.abs([exact(factor * times) for factor in (0.7, 1, 1.3)]).max(axis=0)
    assert (np.abs(found - exact(times)) <= 10 * rtol * nearby + 1e-13 * np.abs(rest - initial).max()).all()


@pytest.mark.parametrize("alpha", [0.4, 0.9, 1])
@pytest.mark.parametrize(
    "rhs",
    [
        lambda t, y: [-y[0], y[0] - 1e4 * y[1]],
        lambda t, y: [y[1], -y[0]],
        lambda t, y: [0.5 * y[0], y[0] + 1],
        lambda t, y: [300 - y[0], 2 * (y[0] - y[1])],
    ],
    ids=["stiff", "oscillating", "growing", "offset"],
)
def test_against_the_plain_path(rhs, alpha):
    problem, times = fp.ODEProblem(rhs, alpha=alpha, initial=[1, 0]), [0.1, 1, 5]
    fast, plain = fp.solve(problem, times), fp.solve(problem, times, fp.Adaptive(1e-8), shortcuts=False)
    assert not took_steps(fast) and took_steps(plain)
    np.testing.assert_allclose(fast.values[at(fast, times)], plain.values[at(plain, times)], rtol=1e-6)


def test_another_kernel():
    result = fp.solve(fp.ODEProblem(lambda t, y: 1 - 2 * y, kernel=fp.MultiTerm({0.3: 1, 1: 2}), initial=3), 4)
    expected = inverted(lambda z: (3 * (z**0.3 + 2 * z) + 1) / (z * (z**0.3 + 2 * z + 2)), 4)
    assert not took_steps(result) and result.final == pytest.approx(expected[0], rel=1e-6)


@pytest.mark.parametrize(
    ("matrix", "end"),
    [
        pytest.param([[-1, 0], [1, -1]], 3, id="a repeated rate"),
        pytest.param([[-1, 0], [1, -1 - 1e-11]], 3, id="nearly so"),
        pytest.param([[-1, 0], [1, -2]], 1e-20, id="modes that cancel"),
    ],
)
def test_modes_that_cannot_be_trusted_give_way_to_steps(matrix, end):
    matrix = np.array(matrix, float)
    result = fp.solve(fp.ODEProblem(lambda t, y: matrix @ y, alpha=1, initial=[1, 0]), end)
    assert took_steps(result)
    np.testing.assert_allclose(result.final, expm(matrix * end)[:, 0], rtol=1e-5)


def test_a_conserved_sum_lasts_through_a_long_stiff_run():
    result = fp.solve(
        fp.ODEProblem(lambda t, y: (1e6 * y[0] - 3e6 * y[1]) * np.array([-1, 1]), alpha=0.9, initial=[1, 0]), 1e7
    )
    np.testing.assert_allclose(result.final, [0.75, 0.25], rtol=1e-5)


@pytest.mark.parametrize(
    ("rhs", "expected"),
    [
        pytest.param(
            lambda t, y: -y if abs(y - 0.4) > 0.1 else -2 * y,
            0.3 / math.exp(2 - math.log(2 * (5 / 3) ** 0.5)),
            id="a band",
        ),
        pytest.param(lambda t, y: -max(y, 0.5), 0.5 - (2 - math.log(2)) / 2, id="a floor"),
        pytest.param(lambda t, y: -y if 0 < y < 2 else 1 / 0, math.exp(-2), id="an error elsewhere"),
    ],
)
def test_an_rhs_that_is_linear_only_near_the_start(rhs, expected):
    assert fp.solve(fp.ODEProblem(rhs, alpha=1, initial=1), 2).final == pytest.approx(expected, rel=1e-5)


def test_a_loop_may_change_rhs_on_the_way():
    inflow = [0.0]
    for state in fp.steps(fp.ODEProblem(lambda t, y: inflow[0] - y, alpha=0.6, initial=1), [1, 3]):
        inflow[0] = 2.0 * (state.t >= 1)
    assert state.u == pytest.approx(relaxation(0.6, 1, 3) + 2 - 2 * relaxation(0.6, 1, 2), rel=1e-5)


@pytest.mark.parametrize(("alpha", "crossing"), [(0.3, 1e6), (0.7, 40), (0.9, 0.01)])
def test_stop_ends_soon_after_its_condition_turns_true(either_path, alpha, crossing):
    problem, level = fp.ODEProblem(lambda t, y: -y, alpha=alpha, initial=1), relaxation(alpha, 1, crossing)
    result = fp.solve(problem, 1e9, stop=lambda state: state.u < level)
    assert 0.93 * crossing < result.times[-2] < crossing < result.times[-1] < 1.07 * crossing


@pytest.mark.parametrize(("alpha", "end"), [(0.5, 1e12), (0.1, 1e6)])
def test_a_sample_before_the_first_row(either_path, alpha, end):
    result = fp.solve(fp.ODEProblem(lambda t, y: -y, alpha=alpha, initial=1), end)
    assert result.sample(end * 1e-21)["y"] == pytest.approx(relaxation(alpha, 1, end * 1e-21), rel=1e-5)


def test_a_sample_in_a_start_that_was_not_resolved_warns(either_path):
    result = fp.solve(fp.ODEProblem(lambda t, y: -y, alpha=0.2, initial=1), 1e30)
    with pytest.warns(fp.AccuracyWarning, match="too late to sample 1; put it in `times`"):
        result.sample([1])


@pytest.mark.parametrize("gap", [1e-13, 1e-11, 1e-8])
def test_two_close_times_do_not_spoil_the_samples_around_them(either_path, gap):
    result, times = fp.solve(fp.ODEProblem(lambda t, y: -y, alpha=0.5, initial=1), [1, 1 + gap, 10]), [0.8, 0.9, 1.1]
    assert result.sample(times)["y"] == pytest.approx([relaxation(0.5, 1, t) for t in times], rel=1e-5)


def test_stop_ends_at_the_first_row_where_it_holds():
    result = fp.solve(fp.ODEProblem(lambda t, y: -y, alpha=1, initial=1), 9, stop=lambda state: state.u < 0.5)
    assert not took_steps(result) and result.times[-2] < math.log(2) < result.times[-1] < 1
