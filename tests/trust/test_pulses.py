"""A fixed grid says when it misreads a pulse. At order 1, a sealed body's mass is the integral of its source."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from ordinary import last, line
from pytest import approx

import fracpde as fp

GRID = fp.uniform(10, 0.1)


def mass(source=None, grid=GRID, **changes):
    arguments = {"alpha": 1, "initial": 0, "boundary": [], "source": source and (lambda x, t: source(t))} | changes
    return last(fp.solve(fp.Problem(line(0, 1, 10), fp.Laplace(), **arguments), grid, fp.L1(), record={"m": fp.Mass()}))


@pytest.mark.parametrize("grid", [GRID, np.append(0, np.geomspace(0.1, 10, 30))], ids=["uniform", "geometric"])
@pytest.mark.parametrize(
    "dose",
    [
        lambda t: 100.0 * (t < 0.01),
        lambda t: 10.0 * (t < 0.1 - 1e-12),
        lambda t: 200 * np.exp(-200 * t),
        lambda t: np.interp(t, [0, 0.02], [100, 0]),
        lambda t: 100.0 * (t < 0.01) + 2 * np.sin(2 * np.pi * t),
        lambda t: 100.0 * (t < 0.01) + 5 * (t > 0.5),
    ],
    ids=["short", "up to the first time", "fading", "logged", "beside a wave", "before an infusion"],
)
def test_a_first_dose_is_missed(dose, grid):
    with pytest.warns(fp.AccuracyWarning, match=r"pulse near t = 0\.0.* missed"):
        mass(dose, grid)


@pytest.mark.parametrize("rise", [200, 0.1, -50])
def test_a_first_pulse_on_a_level_is_missed(rise):
    with pytest.warns(fp.AccuracyWarning, match="pulse .* missed"):
        mass(initial=300, boundary=[fp.Dirichlet(lambda t: 300 + rise * (t < 0.05), "left")])


def test_a_first_dose_over_most_of_the_step_is_missed():
    with pytest.warns(fp.AccuracyWarning, match=r"pulse near t = 0\.[0-2]"):
        mass(lambda t: 1.0 * (t < 0.3), fp.uniform(4, 0.5))


def test_a_later_pulse_is_missed():
    with pytest.warns(fp.AccuracyWarning, match=r"pulse near t = 4\.2"):
        mass(lambda t: 1.0 * (4.2 < t < 4.3), fp.uniform(10, 1))


@pytest.mark.parametrize(
    "dose", [lambda t: 1.0 * (t > 0.5 and t % 1 < 0.01), lambda t: np.exp(-(((t - 0.1) / 0.01) ** 2))]
)
def test_a_short_pulse_on_a_time_of_the_grid_is_stretched(dose):
    with pytest.warns(fp.AccuracyWarning, match="far shorter than the step"):
        mass(dose)


@pytest.mark.parametrize(("phase", "words"), [(0.05, "missed"), (-0.001, "far shorter")])
def test_a_loading_dose_hides_no_later_ones(phase, words):
    with pytest.warns(fp.AccuracyWarning, match=words):
        mass(lambda t: 1000.0 * (t < 0.55) + 100.0 * (t > 1.5 and (t - phase) % 1 < 0.01))


@pytest.mark.parametrize("seed", range(5))
def test_a_noisy_log_is_no_pulse(seed):
    times = np.linspace(0, 10, 1001)
    logged = 2 + np.sin(times) + np.random.default_rng(seed).normal(0, 0.03, times.size)
    assert mass(lambda t: np.interp(t, times, logged)) == approx(21 - np.cos(10), abs=0.15)


@pytest.mark.parametrize(
    ("source", "integral", "error"),
    [
        (lambda t: 1.0 * (t <= 0.1), 0.1, 1e-9),
        (lambda t: 1.0 * (4.25 < t < 4.35), 0.1, 1e-9),
        (lambda t: 1.0 * (4.25 < t < 6.35), 2.1, 1e-9),
        (lambda t: 1.0 * (t > 0.09), 9.91, 0.1),
        (lambda t: 1 - np.exp(-200 * t), 9.995, 0.1),
        (lambda t: t**-0.5, 2 * np.sqrt(10), 0.5),  # the rectangle rule lacks 1.46 √h
        (lambda t: np.sin(5 * np.pi * t) ** 2, 5, 1e-9),
    ],
    ids=["one step", "one later step", "many steps", "switched on", "ramped up", "singular", "two times a period"],
)
def test_data_that_the_grid_follows_is_no_cause_for_a_warning(source, integral, error):
    assert mass(source) == approx(integral, abs=error)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("step", [0.1, 0.004])
def test_noise_is_no_pulse(step, seed):
    rng = np.random.default_rng(seed)
    for noise in lambda t: rng.uniform(0, 2), lambda t: rng.normal(1, 0.5), lambda t: 0.5 + rng.exponential(0.5):
        assert mass(noise, fp.uniform(10, step)) == approx(10, abs=6 * np.sqrt(step))


@pytest.mark.parametrize("noise", [1e-6, 0.1])
@pytest.mark.parametrize(("start", "words"), [(0, "missed"), (4.2, "missed"), (3.95, "far shorter")])
def test_noise_hides_no_pulse(start, words, noise):
    rng = np.random.default_rng(0)
    with pytest.warns(fp.AccuracyWarning, match=words):
        mass(lambda t: 10.0 * (start < t < start + 0.1) + noise * rng.normal(), fp.uniform(10, 1))


@pytest.mark.parametrize("power", [0.2, 0.5, 0.75])
@pytest.mark.parametrize("grid", [fp.geometric(1e-12, 1, 1000), fp.graded(1, 1000, 4)], ids=["geometric", "graded"])
def test_a_power_of_t_is_no_pulse(grid, power):
    assert mass(lambda t: (1 - power) * t**-power, grid) == approx(1, abs=0.015)


@pytest.mark.parametrize("grid", [[0.1], [0.1, 0.2]], ids=len)
def test_a_run_of_one_or_two_steps(grid):
    assert mass(lambda t: np.exp(-t), grid) == approx(-np.expm1(-grid[-1]), rel=0.06)
    with pytest.warns(fp.AccuracyWarning, match="missed"):
        mass(lambda t: 100.0 * (t < 0.01), grid)


def test_a_wall_that_is_lowered_early_is_no_pulse():
    assert mass(initial=300, boundary=[fp.Dirichlet(lambda t: 300 - 10 * (t > 0.01), "left")]) == approx(290)


@settings(max_examples=40)
@given(st.floats(0.006, 0.5), st.one_of(st.just(0.0), st.floats(0, 5)), st.sampled_from([0.0, 0.5, 100.0]))
def test_a_dose_is_right_to_a_factor_of_two_or_is_warned_of(width, start, infusion):
    problem = fp.ODEProblem(lambda t, y: infusion + (start <= t < start + width) / width, alpha=1, initial=0)
    try:
        dose = fp.solve(problem, GRID, fp.L1()).final - 10 * infusion
    except fp.AccuracyWarning as warning:
        assert "pulse" in str(warning) and width <= 0.2 + 1e-9
    else:
        assert 0.45 < dose < 2.2
