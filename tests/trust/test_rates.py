"""Above order 1, the rounding in a short step does not stay in the rate."""

import itertools
import math

import mpmath as mp
import numpy as np
import pytest
from ordinary import INLET, MASS, invert, last, line, wave
from pytest import approx
from support import relaxation, sine_eigenvalue

import fracpde as fp


def test_pulse_on_a_wall():  # the same ten elements, by their eigenmodes
    ends = [fp.Dirichlet(lambda x, t: 1.0 * (t < 0.1), "left"), fp.Dirichlet(0, "right")]
    problem = fp.Problem(line(0, 1, 10), fp.Laplace(), alpha=1.9, initial=0, boundary=ends)
    assert last(fp.solve(problem, [0.1, 0.7], record={"m": fp.PointValue([0.5])})) == approx(0.046967, rel=1e-3)


def test_two_times_that_differ_by_rounding():
    times = np.union1d(np.linspace(0, 10, 101), [0.3])
    assert float(fp.solve(fp.ODEProblem(lambda t, y: -y, alpha=2, initial=1), times).final) == approx(
        math.cos(10), rel=1e-4
    )


@pytest.mark.parametrize("scheme", [fp.Adaptive(), fp.L1()])
@pytest.mark.parametrize("gap", [1e-16, 1e-12, 1e-10, 1e-8])
def test_a_string_passes_two_close_times(gap, scheme):
    times = np.union1d(fp.uniform(1, 0.002) if scheme == fp.L1() else [0.25, 1], [0.25 + gap])
    problem = fp.Problem(line(0, 1, 10), fp.Laplace(0.1), alpha=1.8, initial=wave)
    found = last(fp.solve(problem, times, scheme, record={"m": fp.PointValue([0.5])}))
    assert found == approx(relaxation(1.8, 0.1 * sine_eigenvalue(10), 1), abs=1e-3 if scheme == fp.L1() else 1e-5)


@pytest.mark.parametrize("gap", [2e-13, 1e-12, 1e-10])
def test_two_close_times_at_a_jump_are_no_cause_for_a_warning(gap):
    problem = fp.ODEProblem(lambda t, y: (1 < t < 1.5) - y, alpha=1.7, initial=0)
    exact = relaxation(1.7, 1, 4.5) - relaxation(1.7, 1, 5)
    assert fp.solve(problem, [1, 1 + gap, 1.5, 6]).final == approx(exact, abs=1e-6)


@pytest.mark.parametrize("alpha", [1.3, 1.6])
def test_the_flux_through_a_wall_does_not_alternate(alpha):
    problem = fp.Problem(line(0, 4, 160), fp.Laplace(), alpha=alpha, initial=0, boundary=INLET)
    result = fp.solve(problem, fp.uniform(1, 0.005), fp.L1(), record={"m": fp.Outflow("left")})
    exact = -(result.times[-4:] ** (-alpha / 2)) / math.gamma(1 - alpha / 2)  # of a half-line
    assert result.records["m"][-4:] == approx(exact, rel=2e-2)


@pytest.mark.slow
@pytest.mark.parametrize("shortcuts", [True, False])
def test_a_sine_on_a_wall(shortcuts):
    """The ten elements are solved exactly in the Laplace domain, where they make a recurrence."""

    def transform(s):
        mass = s**1.5 / 600
        return 2 / (s * s + 4) / mp.cosh(10 * mp.acosh((1 + 2 * mass) / (1 - mass)))

    wall = fp.Dirichlet(lambda x, t: np.sin(2 * t), "left")
    problem = fp.Problem(line(0, 1, 10), fp.Laplace(), alpha=1.5, initial=0, boundary=[wall])
    result = fp.solve(problem, 4, record={"m": fp.PointValue([1])}, shortcuts=shortcuts)
    assert last(result) == approx(invert(transform, 4), rel=1e-4) and result.stats.steps < 1000


def test_a_flux_that_rings_after_a_jump_is_warned_of():
    problem = fp.Problem(line(0, 1, 30), fp.Laplace(), alpha=1.4, initial=0, boundary=[fp.Robin(1e3, 1, "left")])
    with pytest.warns(fp.AccuracyWarning, match="alternates from step to step"):
        fp.solve(problem, fp.uniform(1, 0.02), fp.L1(), record={"m": fp.Outflow("left")})


def raised_wall(alpha, cells, start, degree=1):
    wall = [fp.Dirichlet((lambda t: 1.0 * (t > start + 1e-9)) if start else 1, "left")]
    return fp.Problem(line(0, 4, cells), fp.Laplace(), alpha=alpha, initial=0, boundary=wall, degree=degree)


@pytest.mark.parametrize("seed", range(8))
def test_the_flux_after_a_jump_is_smooth_on_any_mesh(seed):  # that of a half-line; L1 is of first order after a jump
    rng = np.random.default_rng(seed)
    alpha, start, step = rng.uniform(1.05, 1.7), rng.choice([0, 0.4]), 0.02
    problem = raised_wall(alpha, rng.integers(100, 1000), start, int(rng.integers(1, 3)))
    result = fp.solve(problem, fp.uniform(start + 1, step), fp.L1(), record={"m": fp.Outflow("left")})
    since = result.times[-35:] - start
    errors = result.records["m"][-35:] * -math.gamma(1 - alpha / 2) * since ** (alpha / 2) - 1
    assert (np.abs(errors) < 1.5 * step / since).all()


@pytest.mark.parametrize("steps", range(2, 6))
def test_a_resumed_run_damps_the_ringing_as_a_whole_one_does(steps, tmp_path):
    problem, grid, record = raised_wall(1.4, 200, 0), fp.uniform(0.2, 0.02), {"m": fp.Outflow("left")}
    fp.solve(problem, grid[: steps + 1], fp.L1(), record=record, checkpoint=tmp_path)
    resumed = fp.solve(problem, grid, fp.L1(), record=record, checkpoint=tmp_path, resume=True)
    assert resumed.records["m"][1:] == approx(fp.solve(problem, grid, fp.L1(), record=record).records["m"][1:])


@pytest.mark.parametrize("extra", [[1 + 1e-14], [1 + 1e-13], np.cumsum(np.full(299, 0.01))], ids=len)
def test_close_times_on_a_grid_keep_the_rate(extra):
    problem = fp.ODEProblem(lambda t, y: -y, alpha=1.9, initial=1)
    assert fp.solve(problem, np.union1d(np.linspace(0, 3, 301), extra), fp.L1()).final == approx(
        -0.8190, abs=0.01
    )  # Mittag-Leffler


def test_short_steps_at_a_late_time_are_taken():  # backward Euler
    problem, times = fp.ODEProblem(lambda t, y: (t > 1e12) - y, alpha=1, initial=0), 1e12 + np.arange(41) / 16
    assert fp.solve(problem, times, fp.L1()).final == approx(1 - (16 / 17) ** 40, rel=1e-9)


def test_a_smooth_record_on_an_uneven_grid_does_not_ring():
    problem, times = fp.ODEProblem(lambda t, y: 1 - y, alpha=1.5, initial=0), np.cumsum([0.01, 0.03] * 40)
    assert not fp.solve(problem, times, fp.L1(), record={"m": lambda state: state.u}).warnings


def test_the_flux_through_a_wall_that_moves_smoothly():  # by mpmath's inversion of −2 q tanh q / s³, with q = s^0.9
    problem = fp.Problem(
        line(0, 1, 20), fp.Laplace(), alpha=1.8, initial=0, boundary=[fp.Dirichlet(lambda x, t: t**2, "left")]
    )
    assert last(fp.solve(problem, fp.uniform(1, 0.005), fp.L1(), record={"m": fp.Outflow("left")})) == approx(
        -1.911182, abs=1e-3
    )


@pytest.mark.parametrize("alpha", [1.8, 1.95, 2])
def test_a_wall_against_an_empty_body_gets_past_its_first_short_steps(alpha):
    operator, taken = fp.Laplace() + fp.Absorption(0.1, 3), itertools.count()
    problem = fp.Problem(line(0, 1, 30), operator, alpha=alpha, initial=0, boundary=[fp.Dirichlet(1, "left")])
    assert fp.solve(problem, 5, stop=lambda state: state.t > 1e-3 or next(taken) > 500).times[-1] > 1e-3


def swaying_wall(alpha):
    return fp.Problem(
        line(0, 1, 50), fp.Laplace(), alpha=alpha, initial=0, boundary=[fp.Dirichlet(lambda t: np.sin(t), "left")]
    )


def flux_of_swaying_wall(alpha, t):
    return invert(lambda s: -(s ** (alpha / 2)) * mp.tanh(s ** (alpha / 2)) / (s * s + 1), t)


@pytest.mark.parametrize("seed", range(12))
def test_the_flux_at_two_close_times(seed):
    rng = np.random.default_rng(seed)
    alpha, close = [1, 1.3, 1.6, 1.8][seed % 4], 2 / 3 * (1 + 10 ** rng.uniform(-13, -5))
    times, scheme = (fp.uniform(1, 1 / 300), fp.L1()) if seed % 3 == 0 else ([2 / 3, 1], fp.Adaptive())
    options = {"record": {"m": fp.Outflow("left")}, "shortcuts": bool(seed % 3 == 1)}
    result = fp.solve(swaying_wall(alpha), np.union1d(times, close), scheme, **options)
    assert result.records["m"][result.times.searchsorted(close)] == approx(flux_of_swaying_wall(alpha, close), rel=5e-3)


@pytest.mark.parametrize("alpha", [0.5, 0.98])
@pytest.mark.parametrize("gap", [2e-16, 1e-14, 1e-12])
def test_the_flux_at_two_close_times_below_order_one(alpha, gap):
    times = np.union1d(fp.uniform(1, 1 / 300), 2 / 3 + gap)
    result = fp.solve(swaying_wall(alpha), times, fp.L1(), record={"m": fp.Outflow("left")})
    assert result.records["m"][199:203] == approx(flux_of_swaying_wall(alpha, 2 / 3), rel=1e-2)


def test_the_flux_just_after_a_resume(tmp_path):
    options, times = {"record": {"m": fp.Outflow("left")}, "checkpoint": tmp_path}, [2 / 3, round(2 / 3, 11)]
    fp.solve(swaying_wall(1.8), times[0], **options)
    resumed = fp.solve(swaying_wall(1.8), times, resume=True, **options)
    assert last(resumed) == approx(flux_of_swaying_wall(1.8, 2 / 3), rel=1e-3)


def test_the_flux_just_after_a_jump_is_read_anew():  # that of a half-line, on cells that resolve it
    wall = [fp.Dirichlet(lambda t: 1.0 * (t > 1), "left")]
    problem = fp.Problem(
        fp.box_mesh(np.append(0, np.geomspace(1e-6, 1, 200))), fp.Laplace(), alpha=1, initial=0, boundary=wall
    )
    result = fp.solve(problem, [1, 1 + 1e-6], fp.Adaptive(1e-4), record={"m": fp.Outflow("left")})
    assert last(result) == approx(-1 / math.sqrt(math.pi * 1e-6), rel=1e-2)


@pytest.mark.parametrize("scheme", [fp.Adaptive(), fp.L1()], ids=str)
@pytest.mark.parametrize("alpha", [1, 1.5])
def test_a_pump_that_starts_shows_in_the_flux_at_once(alpha, scheme):  # it brings in 1
    ends = [fp.Dirichlet(0, "left"), fp.Neumann(lambda t: 1.0 * (t > 1), "right")]
    problem = fp.Problem(line(0, 1, 40), fp.Laplace(), alpha=alpha, initial=1e6, boundary=ends)
    record = {"all": fp.Outflow(), "left": fp.Outflow("left")}
    found = fp.solve(problem, np.append(fp.uniform(1, 0.05), 1 + 1e-9), scheme, record=record).records
    assert found["all"][-1] - found["left"][-1] == approx(-1)


def test_converge_finds_the_flux_after_a_jump():
    problem = fp.Problem(line(0, 1, 10), fp.Laplace(), alpha=1.5, initial=0, boundary=INLET)
    exact = invert(lambda s: -(s**-0.25) * mp.tanh(s**0.75), 0.3)
    assert last(fp.converge(problem, 0.3, rtol=1e-3, record={"m": fp.Outflow("left")})) == approx(exact, rel=1e-3)


@pytest.mark.parametrize(
    "grid", [fp.graded(0.5, 100, 4), np.union1d(fp.uniform(0.5, 0.005), 1e-9)], ids=["graded", "one short step"]
)
def test_steps_that_grow_fast_after_a_jump_are_warned_of(grid):
    with pytest.warns(fp.AccuracyWarning, match="steps grow so fast after a jump"):
        fp.solve(raised_wall(1.4, 400, 0), grid, fp.L1(), record={"m": fp.Outflow("left")})


@pytest.mark.parametrize("grid", [fp.graded(0.5, 200, 2), np.append([0, 1e-6, 2e-6], np.geomspace(3e-6, 0.5, 400))])
def test_the_flux_after_a_jump_on_uneven_steps(grid):  # that of a half-line
    result = fp.solve(raised_wall(1.4, 400, 0), grid, fp.L1(), record={"m": fp.Outflow("left")})
    assert last(result) == approx(-(0.5**-0.7) / math.gamma(0.3), rel=0.02)


@pytest.mark.parametrize(("alpha", "times"), [(1.8, [0.3, 0.7, 0.7 + 1e-11, 5]), (1.95, [5])])
def test_a_record_on_a_level_holds_the_rate_to_its_range(alpha, times):
    source = lambda t: 1.0 * (0.3 < t < 0.7)
    problem = fp.Problem(line(0, 1, 20), fp.Laplace(), alpha=alpha, initial=100, source=source, boundary=[])
    gained = (4.7**alpha - 4.3**alpha) / math.gamma(alpha + 1)
    assert last(fp.solve(problem, times, fp.Adaptive(1e-5), record=MASS)) - 100 == approx(gained, rel=1e-4)


@pytest.mark.parametrize("level", [300, 101325])
def test_a_wall_that_creeps_away_from_a_body_at_rest(level):  # d'Alembert's wave, doubled at the sealed end
    wall = fp.Dirichlet(lambda t: level + math.sin(500 * t) ** 3, "left")
    problem = fp.Problem(line(0, 1, 50), fp.Laplace(340.0**2), alpha=2, initial=level, degree=2, boundary=[wall])
    pressure = last(fp.solve(problem, 0.005, record={"m": fp.PointValue([1])})) - level
    assert pressure == approx(2 * math.sin(500 * (0.005 - 1 / 340)) ** 3, rel=1e-5)
