"""No run creeps in silence."""

import itertools
import math

import numpy as np
import pytest
import ufl
from dolfinx import fem
from ordinary import INLET, Carried, invert, last, line, wave
from pytest import approx
from support import sine_eigenvalue

import fracpde as fp


def test_constant_updated_in_a_loop_over_steps():
    mesh = line(0, 1, 20)
    source = fem.Constant(mesh, 0.0)
    with pytest.warns(fp.AccuracyWarning, match="lags one step behind"):
        for state in fp.steps(fp.Problem(mesh, fp.Laplace(), alpha=0.7, initial=0, source=source, boundary=[]), 2):
            source.value = np.sin(state.t)
    assert fp.norm(state.u) == approx(invert(lambda s: 1 / (s * s + 1) / s**0.7, 2), rel=0.02)


def test_a_damped_wave_is_not_growth():  # u_tt = (u + D^0.5 u)_xx, by Laplace inversion; 143 steps suffice
    class Stress(fp.Operator):
        def form(self, u, v, context):
            return (context.fields["shift"] + context.fields["creep"]).dx(0) * v.dx(0) * ufl.dx

    mesh, moved = line(0, 1, 32), fp.Reaction(lambda speed: speed)
    system = fp.Coupled(
        shift=fp.Problem(mesh, moved, alpha=1, initial=wave, degree=3),
        speed=fp.Problem(mesh, Stress(), alpha=1, initial=0, degree=3),
        creep=fp.Problem(mesh, moved, alpha=0.5, initial=0, degree=3),
    )
    result = fp.solve(system, 1, fp.Adaptive(1e-5), record={"m": fp.PointValue([0.5], field="shift")})
    assert last(result) == approx(0.404646236, rel=1e-4) and result.stats.solves < 600


@pytest.mark.slow
def test_a_telegraph_equation_comes_to_rest_with_no_warning():  # its steady state is cosh(1 − x) / cosh 1
    operator, kernel = fp.Laplace() + fp.Reaction(lambda u: -u), fp.MultiTerm({2: 1, 1: 1})
    problem = fp.Problem(line(0, 1, 10), operator, kernel=kernel, initial=0, boundary=INLET)
    result = fp.solve(problem, 1e12, record={"m": fp.Mass()})
    assert last(result) == approx(math.tanh(1), rel=1e-3) and not result.warnings


@pytest.mark.parametrize(("cells", "degree"), [(1000, 3), (3000, 2), (10_000, 1)])
def test_a_body_at_rest_on_a_level_does_not_follow_its_rounding(cells, degree):  # the heater brings in 1 a unit of time
    heater = lambda x, t: (t > 3) * (1 + np.cos(2 * np.pi * (x[0] - t / 10)))
    problem = fp.Problem(
        line(0, 1, cells), fp.Laplace(), alpha=1, initial=20, source=heater, boundary=[], degree=degree
    )
    steps = itertools.count()
    result = fp.solve(problem, 4, record={"m": fp.Mass()}, stop=lambda state: state.t < 3 and next(steps) > 100)
    assert last(result) == approx(21, abs=1e-5)


def test_a_steady_front_reaches_1e12():
    def kink(x, t=0):
        return np.tanh((x[0] - 0.5) / 0.05 / 2**0.5)

    operator = fp.Laplace(0.05**2) + fp.Reaction(lambda u: u - u**3)
    problem = fp.Problem(
        line(0, 1, 64), operator, alpha=0.7, degree=3, initial=lambda x: 2 * x[0] - 1, boundary=[fp.Dirichlet(kink)]
    )
    assert fp.distance(fp.solve(problem, 1e12, fp.Adaptive(1e-5)).final, kink) < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("solve", [fp.solve, fp.converge])
def test_a_pace_that_cannot_end_is_warned_of(solve):
    with pytest.raises(fp.AccuracyWarning, match="may need .* more: .*oscillation"):
        solve(fp.ODEProblem(lambda t, y: -np.sin(y), alpha=2, initial=1), 1e9)


@pytest.mark.parametrize("flow", [fp.Advection(1), Carried()], ids=str)
def test_a_steady_flow_is_not_held_at_the_limit_of_stability(flow):  # u = exp(−x / 10), but for D / 100 in the rate
    problem = fp.Problem(
        line(0, 1, 20), fp.Laplace(1e-3) + flow + fp.Absorption(0.1), alpha=1, initial=0, boundary=INLET
    )
    result = fp.solve(problem, 1e10, fp.Adaptive(1e-3), record={"m": fp.PointValue([0.5])})
    assert last(result) == approx(np.exp(-0.05), abs=2e-3) and result.stats.steps < 1000


def test_a_wall_that_is_raised_after_all_has_died_out():  # Fourier's series, to its first term
    wall = [fp.Dirichlet(lambda t: 1.0 * (t > 20))]
    problem = fp.Problem(line(0, 1, 20), fp.Laplace(), alpha=1, initial=1, boundary=wall, degree=2)
    result = fp.solve(problem, 20.3, fp.Adaptive(1e-6, 1e-9), record={"m": fp.Mass()}, shortcuts=False)
    assert result.records["m"][-1] == approx(1 - 8 / np.pi**2 * np.exp(-0.3 * np.pi**2), rel=2e-4)


@pytest.mark.parametrize("alpha", [1.1, 1.3, 1.5, 1.7])
def test_a_power_law_tail_above_order_1(alpha):
    result = fp.solve(fp.ODEProblem(lambda t, y: -y, alpha=alpha, initial=1), 1e9, fp.Adaptive(1e-4))
    assert result.final == approx(1e9**-alpha / math.gamma(1 - alpha), rel=1e-3) and result.stats.steps < 2000


@pytest.mark.parametrize("shortcuts", [True, False])
def test_such_a_tail_on_a_mesh(shortcuts):
    problem = fp.Problem(line(0, 1, 10), fp.Laplace(), alpha=1.3, initial=wave)
    result = fp.solve(problem, 1e9, fp.Adaptive(1e-4), record={"m": fp.PointValue([0.5])}, shortcuts=shortcuts)
    assert last(result) == approx(1e9**-1.3 / math.gamma(-0.3) / sine_eigenvalue(10), rel=1e-3)
    assert result.stats.steps < 1000


def competition(t, y, arrival=math.inf):
    return [y[0] * (1 - y[0] - y[1] / 2), y[1] * (1 - y[1] - y[0] / 2) + 1e-6 * (arrival < t < 1.5 * arrival)]


@pytest.mark.parametrize("shortcuts", [True, False])
@pytest.mark.parametrize(("arrival", "expected"), [(math.inf, [1, 0]), (2e3, [2 / 3, 2 / 3])])
def test_a_species_that_is_absent_cannot_grow_until_it_arrives(arrival, expected, shortcuts):
    problem = fp.ODEProblem(lambda t, y: competition(t, y, arrival), alpha=1, initial=[0.1, 0])
    result = fp.solve(problem, 1e4, shortcuts=shortcuts)
    assert result.final == approx(expected, rel=1e-5) and result.stats.steps < 1000


@pytest.mark.parametrize(
    ("rhs", "rest", "scheme"),
    [
        (lambda t, y: [y[1], -y[0] - 0.01 * y[1]], [0, 0], fp.Adaptive(1e-3, 1e-3)),
        (lambda t, y: [y[1], 2 - y[0] - 0.02 * y[1]], [2, 0], fp.Adaptive(1e-4, 1e-5)),
        (lambda t, y: [y[1], y[2] - 2 * y[0] - 0.1 * y[1], y[3], y[0] - 5 * y[2] - 0.1 * y[3]], [0] * 4, None),
    ],
    ids=["free", "loaded", "two masses"],
)
def test_an_oscillation_that_has_died_out_holds_no_step_back(rhs, rest, scheme):
    problem = fp.ODEProblem(rhs, alpha=1, initial=np.eye(len(rest))[0])
    result = fp.solve(problem, 1e8, scheme or fp.Adaptive(1e-3, 1e-5), shortcuts=False)
    assert result.final == approx(rest, abs=1e-5) and result.stats.steps < 15_000


@pytest.mark.parametrize("seed", range(6))
def test_a_drawn_oscillator_comes_to_rest(seed):  # within 15 / damping radians, at about twenty steps to each
    rng = np.random.default_rng(seed)
    damping, rest, frequency = 10 ** rng.uniform(-1.7, -1), rng.choice([0, 2, 100]), 10 ** rng.uniform(-1, 1)
    rhs = lambda t, y: [y[1], frequency**2 * (rest - y[0]) - damping * frequency * y[1]]
    scheme = fp.Adaptive(10 ** rng.uniform(-4, -2), 1e-4)
    result = fp.solve(fp.ODEProblem(rhs, alpha=1, initial=[rest - 1, 0]), 1e8, scheme, shortcuts=False)
    assert result.final == approx([rest, 0], abs=1e-4) and result.stats.steps < 300 / damping
