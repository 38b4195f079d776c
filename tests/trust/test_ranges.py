"""A solution stays in the range where its formula holds, or the run says that it has not."""

import math

import mpmath as mp
import numpy as np
import pytest
import ufl
from dolfinx import fem
from ordinary import INLET, MASS, halves, last, line
from pytest import approx
from scipy.integrate import solve_bvp, solve_ivp
from scipy.optimize import brentq

import fracpde as fp


@pytest.mark.parametrize(("rate", "initial"), [(lambda u: -u / (0.1 + u), 0), (lambda u: -1 / (1 + 0.1 / u), 1e-3)])
def test_saturating_uptake_into_an_empty_body(rate, initial):  # SciPy's solve_bvp
    problem = fp.Problem(line(0, 1, 40), fp.Laplace() + fp.Reaction(rate), alpha=1, initial=initial, boundary=INLET)
    assert last(fp.solve(problem, 10, record=MASS)) == approx(0.7115, rel=1e-3)


def births(cells):
    """An undershoot ahead of the front grows under this rate. Finite volumes on Radau give 0.6715 at t = 2."""
    operator = fp.Laplace(0.01) + fp.Reaction(lambda u: 20 * u / (1 + 20 * u) - u)
    return fp.Problem(line(0, 1, cells), operator, alpha=1, initial=0, boundary=INLET)


@pytest.mark.parametrize("cells", [10, 20])
def test_converge_takes_no_mesh_on_which_an_undershoot_runs_away(cells):
    assert last(fp.converge(births(cells), 2, rtol=1e-2, record=MASS)) == approx(0.6715, rel=1e-2)


def test_a_runaway_is_warned_of_where_a_run_is_stopped():
    with pytest.warns(fp.AccuracyWarning, match="does not let it pass 0"):
        fp.solve(births(40), 100, fp.Adaptive(1e-3), stop=lambda state: state.t > 0.5)


def counted_births():
    born = births(40)
    counted = fp.Problem(born.mesh, fp.Reaction(lambda a, b: a - b), alpha=1, initial=0, boundary=[])
    return fp.Coupled(b=counted, a=born)


@pytest.mark.parametrize("resumed", [False, True])
def test_a_runaway_of_a_coupled_field_is_warned_of(resumed, tmp_path):
    pair, scheme = counted_births(), fp.Adaptive(1e-3)
    if resumed:
        with pytest.warns(fp.AccuracyWarning):
            fp.solve(pair, 0.01, scheme, checkpoint=tmp_path)
    with pytest.warns(fp.AccuracyWarning, match="a reaches .* at t = 0.1, though the equation does not let it pass 0"):
        fp.solve(pair, 0.1, scheme, checkpoint=tmp_path, resume=resumed)


@pytest.mark.parametrize("scheme", [fp.Adaptive(0.1), fp.Adaptive(1e-3), fp.L1()], ids=str)
@pytest.mark.parametrize("alpha", [0.8, 1])
def test_fields_that_drive_each_other_make_no_excursion(alpha, scheme):  # Lotka and Volterra's cycles
    mesh, shared = line(0, 1, 10), {"alpha": alpha, "boundary": []}
    start = lambda x: 1 + 0.2 * np.cos(np.pi * x[0])
    prey = fp.Problem(mesh, fp.Laplace(0.01) + fp.Reaction(lambda a, b: a * (1 - b)), initial=start, **shared)
    hunters = fp.Problem(mesh, fp.Laplace(0.01) + fp.Reaction(lambda a, b: b * (a - 1)), initial=0.3, **shared)
    assert not fp.solve(fp.Coupled(a=prey, b=hunters), fp.uniform(12, 0.25), scheme).warnings


@pytest.mark.parametrize(("zero", "loss"), [(273.15, 0), (0, 5), (273.15, 5)])
@pytest.mark.parametrize("wall", [1473.15, 2273.15])
def test_an_arrhenius_sink_on_any_scale_of_temperature(wall, zero, loss):  # the steady state, by SciPy's solve_bvp
    operator = fp.Laplace() + fp.Reaction(lambda u: -1e5 * ufl.exp(-8000 / (u + zero)))
    ends = [fp.Dirichlet(wall - zero, "left"), fp.Neumann(-loss, "right")]
    problem = fp.Problem(line(0, 1, 40), operator, alpha=1, initial=293.15 - zero, boundary=ends)
    x, slopes = np.linspace(0, 1, 50), lambda x, y: [y[1], 1e5 * np.exp(-8000 / y[0]), y[0]]
    steady = solve_bvp(slopes, lambda a, b: [a[0] - wall, b[1] + loss, a[2]], x, np.outer([wall, 0, 0], x**0), tol=1e-6)
    assert last(fp.solve(problem, 8, record=MASS)) + zero == approx(steady.y[2, -1], rel=1e-4)


def test_gompertz_growth_into_an_empty_body():  # finite differences on SciPy's Radau
    def mass(rate):
        problem = fp.Problem(line(0, 1, 100), fp.Laplace(0.01) + fp.Reaction(rate), alpha=1, initial=0, boundary=INLET)
        return last(fp.solve(problem, 1, fp.Adaptive(1e-4), record=MASS))

    def slopes(t, u):
        return 0.01 * 200**2 * np.diff(u, 2, prepend=2 - u[0], append=u[-1]) - u * np.log(np.where(u > 0, u, 1))

    with pytest.raises(fp.ConvergenceError, match="as u ln u does at 0"):
        mass(lambda u: -u * ufl.ln(u))
    exact = solve_ivp(slopes, (0, 1), np.zeros(200), "Radau", rtol=1e-6, atol=1e-14).y[:, -1].mean()
    assert mass(lambda u: ufl.conditional(u > 0, -u * ufl.ln(u), 0)) == approx(exact, rel=3e-3)


@pytest.mark.parametrize("degree", [1, 2])
def test_an_arrhenius_sink_beside_a_hot_wall(degree):  # the steady state, by SciPy's solve_bvp
    operator = fp.Laplace(0.2) + fp.Reaction(lambda u: -1e5 * ufl.exp(-8000 / u))
    wall, x = [fp.Dirichlet(1800, "left")], np.linspace(0, 1, 50)
    problem = fp.Problem(line(0, 1, 50), operator, alpha=1, initial=300, boundary=wall, degree=degree)
    steady = solve_bvp(
        lambda x, y: [y[1], 5e5 * np.exp(-8000 / y[0]), y[0]],
        lambda left, right: [left[0] - 1800, right[1], left[2]],
        x,
        [1800 - 600 * x, 0 * x, 0 * x],
    )
    assert last(fp.solve(problem, 100, fp.Adaptive(1e-4), record=MASS)) == approx(steady.y[2, -1], rel=1e-3)


def test_saturating_decay_stops_at_zero():  # y + K ln y = 1 - t
    assert float(fp.solve(fp.ODEProblem(lambda t, y: -y / (1e-8 + y), alpha=1, initial=1), 1.5).final) == approx(
        0, abs=1e-5
    )


@pytest.mark.parametrize("alpha", [1, 0.7])
@pytest.mark.parametrize(("level", "half"), [(1, 1e-7), (100, 1e-5)])
def test_saturating_growth_stops_at_its_level(level, half, alpha):  # it rises as t^α / Γ(1 + α) until then
    problem = fp.ODEProblem(lambda t, y: (level - y) / (half + level - y), alpha=alpha, initial=level - 1)
    assert float(fp.solve(problem, 1.5).final) == approx(level, rel=1e-5)


def test_half_order_reaction():  # the steady state is (1 - x / L)^4, with L^2 = 0.4
    operator = fp.Laplace() + fp.Reaction(lambda u: -30 * ufl.sqrt(ufl.max_value(u, 0)))
    problem = fp.Problem(line(0, 1, 40), operator, alpha=1, initial=1, boundary=INLET)
    assert last(fp.solve(problem, 1, fp.Adaptive(1e-4), record=MASS)) == approx(math.sqrt(0.4) / 5, rel=1e-2)


@pytest.mark.slow
def test_a_solution_that_rests_on_a_jump_of_its_rate_ends_with_advice():
    operator = fp.Laplace(0.5) + fp.Reaction(lambda u: ufl.conditional(u > 0, -1.0, 0.0))
    problem = fp.Problem(line(0, 2, 50), operator, alpha=1, initial=0, boundary=INLET)
    with pytest.raises(fp.ConvergenceError, match="conditional.*smooth it"):
        fp.solve(problem, 10, fp.Adaptive(1e-4))


def test_allen_cahn_beyond_its_wells_is_warned_of():  # the maximum principle
    mesh = fp.unit_square(32)
    start = fem.Function(fem.functionspace(mesh, ("Lagrange", 1)))
    start.x.array[:] = np.random.default_rng(1).uniform(-0.95, 0.95, start.x.array.size)
    problem = fp.Problem(
        mesh, fp.Laplace(1e-4) + fp.Reaction(lambda u: u - u**3), alpha=0.7, initial=start, boundary=[]
    )
    grid = np.r_[fp.graded(1, 20, 2), np.linspace(1, 40, 79)[1:]]
    with pytest.warns(fp.AccuracyWarning, match="too coarse for a front: u reaches -?1.1"):
        fp.solve(problem, grid, fp.L1())


def test_diffusivity_that_is_positive_in_its_own_region():  # 1 over the integral of dx / D
    operator = fp.Laplace({"a": lambda x: 1 - 1.5 * x[0], "b": 0.1})
    problem = fp.Problem(halves(40), operator, alpha=1, initial=0, boundary=[*INLET, fp.Dirichlet(0, "right")])
    assert last(fp.solve(problem, 100, record={"m": fp.Outflow("right")})) == approx(
        1 / (math.log(4) / 1.5 + 5), rel=1e-3
    )


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize(("level", "size"), [(0, 1e-9), (100, 0.1), (1, -1)])
def test_saturating_uptake_in_other_variables(level, size, degree):  # the steady state, as above
    rate = lambda u: -size * ((u - level) / size) / (0.1 + (u - level) / size)
    wall = [fp.Dirichlet(level + size, "left")]
    problem = fp.Problem(
        line(0, 1, 40), fp.Laplace() + fp.Reaction(rate), alpha=1, initial=level, boundary=wall, degree=degree
    )
    assert (last(fp.solve(problem, 10, record=MASS)) - level) / size == approx(0.7115, rel=1e-3)


def test_a_pole_that_the_solution_does_approach_is_left_alone():  # (1 + u)³ = 1 − 3t
    problem = fp.Problem(line(0, 1, 2), fp.Reaction(lambda u: -1 / (1 + u) ** 2), alpha=1, initial=0)
    assert last(fp.solve(problem, (1 - 0.05**3) / 3, fp.Adaptive(1e-10), record=MASS)) == approx(-0.95, rel=1e-4)


@pytest.mark.slow
def test_van_genuchtens_curves_at_saturation():
    """In the steady state the flux is the integral of the conductivity over the head."""

    def conductivity(h, dry=lambda h: ufl.max_value(-h, 0)):
        saturation = (1 + dry(h) ** 2.0) ** -0.5
        return saturation**0.5 * (1 - (1 - saturation**2.0) ** 0.5) ** 2

    ends = [fp.Dirichlet(0.5, "left"), fp.Dirichlet(-1, "right")]
    problem = fp.Problem(line(0, 1, 100), fp.Diffusion(lambda u: conductivity(u)), alpha=1, initial=0, boundary=ends)
    flux = last(fp.solve(problem, 100, fp.Adaptive(1e-3), record={"m": fp.Outflow("right")}))
    assert flux == approx(0.5 + float(mp.quad(lambda h: conductivity(h, abs), [-1, 0])), rel=5e-3)


@pytest.mark.parametrize("scheme", [fp.Adaptive(), fp.L1()])
def test_a_level_is_no_bound_once_another_field_drives_u_past_it(scheme):
    """An enzyme e is made from nothing, so c + K ln c = 1 − ∫ e dt."""
    mesh, end = line(0, 1, 2), 1.85
    enzyme = fp.Problem(mesh, fp.Reaction(lambda e: 1 - e), alpha=1, initial=0)
    substrate = fp.Problem(mesh, fp.Reaction(lambda c, e: -e * c / (1e-3 + c)), alpha=1, initial=1)
    times = fp.uniform(end, end / 3000) if scheme == fp.L1() else end
    c = fp.solve(fp.Coupled(c=substrate, e=enzyme), times, scheme)["c"].norms[2][-1]
    assert c + 1e-3 * math.log(c) == approx(2 - end - math.exp(-end), abs=2e-4 if scheme == fp.L1() else 1e-5)


def test_a_weak_sink_beside_a_strong_source_takes_u_below_zero():
    operator, source = fp.Laplace(1e-4) + fp.Reaction(lambda u: -u * abs(u)), {"a": 1, "b": -0.015}
    problem = fp.Problem(halves(100), operator, alpha=1, initial=0, source=source, boundary=[], degree=2)
    assert last(fp.solve(problem, 100, record={"m": fp.PointValue([1])})) == approx(-(0.015**0.5), rel=1e-3)


@pytest.mark.parametrize("rate", [lambda c: c**0.2, lambda c: c**2.5 / (1e-7**2.5 + c**2.5)], ids=["root", "Hill"])
def test_a_power_keeps_its_value_in_a_faint_tail(rate):  # c stays as it is, so s grows at that rate
    mesh, tail = line(0, 1, 200), lambda x: np.exp(-20 * x[0])
    c = fp.Problem(mesh, fp.Reaction(lambda c: 0 * c), alpha=1, initial=tail)
    s = fp.Problem(mesh, fp.Reaction(rate), alpha=1, initial=0)
    result = fp.solve(fp.Coupled(c=c, s=s), 1, fp.Adaptive(1e-4), record={"m": fp.PointValue([0.85], field="s")})
    assert last(result) == approx(rate(math.exp(-17)), rel=0.02)


@pytest.mark.parametrize("diffusivity", [1, 1e6])
def test_a_slow_rate_is_not_taken_for_the_rounding_in_a_flux(diffusivity):  # u − 1 + K (1 − u⁻³) / 3 = −k t
    operator = fp.Laplace(diffusivity) + fp.Reaction(lambda u: -1e-8 * u**4 / (1e-4 + u**4))
    problem = fp.Problem(line(0, 1, 100), operator, alpha=1, initial=1, boundary=[])
    expected = brentq(lambda u: u + 1e-4 * (1 - u**-3) / 3, 0.01, 1)
    assert last(fp.solve(problem, 1e8, record=MASS)) == approx(expected, rel=1e-3)


@pytest.mark.parametrize("order", [0.25, 0.5, 0.8])
def test_an_intermediate_underflows_long_before_its_source(order):  # in a → b → c, b follows a^(1 / order)
    def rhs(t, y):
        used = max(y[1], 0) ** order
        return [-y[0], y[0] - used, used]

    result = fp.solve(fp.ODEProblem(rhs, alpha=1, initial=[1, 0, 0]), 1e4, fp.Adaptive(1e-4, atol=1e-8))
    assert result.final == approx([0, 0, 1], abs=1e-6)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_root_that_vanishes_away_from_zero(sign):  # the half-order reaction, mirrored and moved
    operator = fp.Laplace() + fp.Reaction(lambda u: 30 * sign * ufl.sqrt(sign * (2 - u)))
    problem = fp.Problem(line(0, 1, 40), operator, alpha=1, initial=2 - sign, boundary=[fp.Dirichlet(2 - sign, "left")])
    assert sign * (2 - last(fp.solve(problem, 1, fp.Adaptive(1e-4), record=MASS))) == approx(
        math.sqrt(0.4) / 5, rel=1e-2
    )


@pytest.mark.parametrize("atol", [0, 1e-9])
def test_a_tank_runs_dry(atol):  # Torricelli's law, beside a component that is negative in its own right
    problem = fp.ODEProblem(lambda t, y: [-np.sqrt(y[0]), -y[1]], alpha=1, initial=[1, -1])
    result = fp.solve(problem, [1, 5], fp.Adaptive(1e-6, atol))
    assert result.at(1)[0] == approx(0.25, rel=1e-5)
    assert result.final == approx([0, -math.exp(-5)], abs=1e-7)


def test_a_tank_that_is_pumped_below_empty_is_refused():
    with pytest.raises(fp.ConvergenceError):
        fp.solve(fp.ODEProblem(lambda t, y: -1 - np.sqrt(y), alpha=1, initial=1), 5)


@pytest.mark.parametrize("rate", [lambda u: -((u * abs(u)) ** 0.75), lambda u: -u * ufl.sqrt(abs(u) / 2 + abs(u / 2))])
def test_a_root_of_an_absolute_value(rate):  # u′ = −u^1.5
    problem = fp.Problem(line(0, 1, 2), fp.Laplace() + fp.Reaction(rate), alpha=1, initial=1, boundary=[])
    assert fp.solve(problem, 2).final.x.array == approx(1 / 4, rel=1e-5)


@pytest.mark.parametrize(("half", "tolerance"), [(1e-7, 1e-4), (1e-9, 1e-6)])
def test_an_overshoot_below_atol_does_not_lead_past_a_pole(half, tolerance):  # all of the substrate becomes biomass
    monod = fp.ODEProblem(lambda t, y: np.array([-1, 0.5]) * y[1] * y[0] / (half + y[0]), alpha=1, initial=[1, 0.1])
    assert fp.solve(monod, 10, fp.Adaptive(tolerance, tolerance)).final == approx([0, 0.6], abs=10 * tolerance)


def test_a_tank_that_empties_by_the_root_of_math():  # Torricelli: y = (1 − t/2)² until it is 0
    result = fp.solve(fp.ODEProblem(lambda t, y: -math.sqrt(y), alpha=1, initial=1), [1, 5])
    assert result.at(1) == approx(1 / 4, rel=1e-5) and result.final == approx(0, abs=1e-9)


def test_an_error_in_rhs_is_not_taken_for_the_end_of_its_domain():
    with pytest.raises(ValueError, match="could not convert"):
        fp.solve(fp.ODEProblem(lambda t, y: float("one") if t > 0.5 else -y, alpha=1, initial=-1), 1)


@pytest.mark.parametrize("beside_a_wave", [False, True])
@pytest.mark.parametrize("kernel", [fp.Caputo(1.05), fp.MultiTerm({1: 1, 1.5: 0.01}), fp.Caputo(1)], ids=repr)
def test_uptake_stays_on_its_side_of_the_pole_above_order_one(kernel, beside_a_wave):
    """By t = 20 it has all but reached the steady state, u″ = u / (K + u)."""
    x, mesh, ends = np.linspace(0, 1, 201), line(0, 1, 50), lambda left, right: [left[0] - 1, right[1]]
    steady = solve_bvp(lambda x, y: [y[1], y[0] / (0.01 + y[0])], ends, x, np.array([1 + 0 * x, 0 * x])).sol(x)[0]
    operator = fp.Laplace() + fp.Reaction(lambda u: -u / (0.01 + u))
    problem, record = (
        fp.Problem(mesh, operator, kernel=kernel, initial=0, boundary=[fp.Dirichlet(1, "left")]),
        fp.Mass(),
    )
    if beside_a_wave:
        other = fp.Problem(mesh, fp.Laplace(), alpha=1.5, initial=lambda x: np.sin(np.pi * x[0]))
        problem, record = fp.Coupled(a=problem, b=other), fp.Mass(field="a")
    found = fp.solve(problem, 20, fp.Adaptive(1e-4), record={"m": record}).records["m"][-1]
    assert found == pytest.approx(np.trapezoid(steady, x), rel=2e-3)


def test_a_wave_that_swings_to_where_its_root_has_no_value_warns():
    operator = fp.Laplace() + fp.Reaction(lambda u: -0.1 * ufl.sqrt(u))
    problem = fp.Problem(line(0, 1, 20), operator, alpha=1.9, initial=lambda x: np.sin(np.pi * x[0]))
    with pytest.warns(fp.AccuracyWarning, match="has swung"):
        fp.solve(problem, 1, fp.Adaptive(1e-3))


@pytest.mark.parametrize("scheme", [fp.L1(), fp.GrunwaldLetnikov()], ids=str)
def test_a_root_that_empties_an_ode_on_a_grid(scheme):  # the implicit Euler method, whose steps have a closed form
    problem, expected = fp.ODEProblem(lambda t, y: -np.sqrt(y), alpha=1, initial=1), [1.0]
    for _ in range(100):
        expected.append((2 * expected[-1] / (0.05 + math.sqrt(0.05**2 + 4 * expected[-1]))) ** 2)
    assert fp.solve(problem, fp.uniform(5, 0.05), scheme).values == approx(expected, rel=1e-6, abs=1e-20)


def test_growth_by_a_root_starts_from_zero():  # y = t^1.2, for which the last two terms cancel
    gain = math.gamma(2.2) / math.gamma(1.6)
    problem = fp.ODEProblem(lambda t, y: gain * np.sqrt(y) + t**1.2 - y, alpha=0.6, initial=0)
    assert fp.solve(problem, 2).final == approx(2**1.2, rel=1e-5)


def test_an_undershoot_that_grows_beside_a_ramped_wall_is_warned_of():  # u ≥ 0 by the maximum principle
    wall = fp.Dirichlet(lambda x, t: min(t, 1) + 0 * x[0], "left")
    operator = fp.Laplace(1e-4) + fp.Reaction(lambda u: u - u**3)
    with pytest.warns(fp.AccuracyWarning, match="does not let it pass 0"):
        fp.solve(fp.Problem(line(0, 1, 50), operator, alpha=1, initial=0, boundary=[wall]), 20)


@pytest.mark.parametrize("resumed", [False, True])
def test_what_a_past_pulse_has_left_is_no_excursion(resumed, tmp_path):  # u = tanh t until 1, and then u′ = −u²
    operator, pulse = fp.Laplace() + fp.Reaction(lambda u: -(u**2)), lambda x, t: (t < 1) + 0 * x[0]
    problem = fp.Problem(line(0, 1, 4), operator, alpha=1, initial=0, source=pulse, boundary=[])
    if resumed:
        fp.solve(problem, 2, checkpoint=tmp_path)
    result = fp.solve(problem, [2, 3], checkpoint=tmp_path, resume=resumed)
    assert result.final.x.array == approx(1 / (2 + 1 / math.tanh(1)), rel=1e-5)


@pytest.mark.parametrize("onset", [0, 0.3])
def test_uptake_beside_a_sink_and_a_leaky_wall_stops_short_of_its_pole(onset):  # inside, u / (K + u) = −0.01
    operator, sink = fp.Laplace(0.2) + fp.Reaction(lambda u: -u / (1e-3 + u)), lambda x, t: -0.01 * (t > onset)
    problem = fp.Problem(line(0, 1, 40), operator, alpha=1, initial=1, source=sink, boundary=[fp.Robin(1, 0, "left")])
    result = fp.solve(problem, fp.uniform(3, 0.01), fp.L1(), record={"inside": fp.PointValue([0.7])})
    assert result.records["inside"][-1] == approx(-1e-5 / 1.01, rel=1e-6)


def test_ignition_by_a_hair_is_no_excursion():  # a heater lifts u to 1.005, and above 1 it burns on to 3
    burning = fp.Laplace() + fp.Reaction(lambda u: 5 * ufl.max_value(u - 1, 0) * (3 - u))
    heater = lambda x, t: 1.005 * (t < 1) + 0 * x[0]
    result = fp.solve(fp.Problem(line(0, 1, 4), burning, alpha=1, initial=0, source=heater, boundary=[]), 10)
    assert result.final.x.array == approx(3, rel=1e-4)


@pytest.mark.parametrize("degree", [1, 2])
def test_a_sorbent_that_is_added_takes_u_below_its_data(degree):  # u + Q u / (K + u) is conserved
    mesh = line(0, 1, 4)
    sorbent = fem.Constant(mesh, 0.1)
    storage = lambda u: u + sorbent * u / (1e-3 + u)
    batch = fp.Problem(mesh, fp.Laplace(), alpha=1, initial=1, storage=storage, boundary=[], degree=degree)
    for state in fp.steps(batch, fp.uniform(1, 0.01), fp.L1()):
        sorbent.value = min(0.1 + 6 * state.t, 3)
    assert state.u.x.array == approx(brentq(lambda u: u + 3 * u / (1e-3 + u) - 1 - 0.1 / 1.001, 0, 1), rel=1e-5)


def test_a_storage_that_starts_at_zero_where_u_does_not():  # (ln u)′ = −u
    operator = fp.Laplace() + fp.Reaction(lambda u: -u)
    problem = fp.Problem(line(0, 1, 4), operator, alpha=1, initial=1, storage=ufl.ln, boundary=[])
    assert fp.solve(problem, 10).final.x.array == approx(1 / 11, rel=1e-4)


@pytest.mark.parametrize("half", [1e-2, 1e-5, 1e-7])
@pytest.mark.parametrize("steps", [(2, fp.Adaptive(1e-3)), (fp.uniform(2, 0.1), fp.L1())])
def test_a_sink_does_not_carry_u_past_the_pole_of_its_storage(half, steps):  # θ falls by 2t
    storage = lambda u: u + 5 * u / (half + u)
    problem = fp.Problem(line(0, 1, 4), fp.Laplace(), alpha=1, initial=1, storage=storage, source=-2, boundary=[])
    exact = brentq(lambda u: storage(u) - storage(1) + 4, 0, 1, xtol=1e-18)
    assert fp.solve(problem, *steps).final.x.array == approx(exact, rel=1e-5)


@pytest.mark.parametrize("degree", [1, 2])
def test_a_smooth_storage_keeps_its_latent_heat_below_zero(degree):  # the enthalpy falls by 2t
    enthalpy = lambda u, exp=ufl.exp: u - 10 / (1 + exp((u + 2) / 0.25))
    storage, exact = (lambda u: enthalpy(u)), brentq(lambda u: enthalpy(u, np.exp) - enthalpy(5, np.exp) + 15, -9, 5)
    given = {"initial": 5, "storage": storage, "source": -2, "boundary": [], "degree": degree}
    freezing = fp.Problem(line(0, 1, 4), fp.Laplace(), alpha=1, **given)
    assert fp.solve(freezing, 7.5).final.x.array == approx(exact, rel=1e-5)


@pytest.mark.parametrize("degree", [1, 2])
def test_a_branch_of_a_storage_may_have_a_pole_where_it_is_not_used(degree):  # the enthalpy falls by t
    saline = lambda u: u + 10 * ufl.conditional(u < -2.5, 0.5 / (-2 - u), 1)
    given = {"initial": 2, "storage": saline, "source": -1, "boundary": [], "degree": degree}
    exact = brentq(lambda u: u + 5 / (-2 - u) + 2, -9, -2.5)
    freezing = fp.Problem(line(0, 1, 4), fp.Laplace(), alpha=1, **given)
    assert fp.solve(freezing, 14).final.x.array == approx(exact, rel=1e-5)


@pytest.mark.parametrize("degree", [2, 3])
def test_an_undershoot_into_a_branch_beyond_a_pole(degree):  # u stays above 1, so it is the Fourier series
    freezing, k = (lambda u: u + 10 * ufl.conditional(u < -0.5, -0.5 / u, 1)), np.pi * np.arange(0.5, 50)
    wall = [fp.Dirichlet(20, "left")]
    problem = fp.Problem(
        line(0, 1, 10), fp.Laplace(), alpha=1, initial=1, storage=freezing, boundary=wall, degree=degree
    )
    exact = 30 - 19 * (2 / k**2 * np.exp(-0.1 * k**2)).sum()
    assert last(fp.solve(problem, 0.1, fp.Adaptive(1e-4), record=MASS)) == approx(exact, rel=1e-3)


def test_a_long_step_does_not_jump_the_pole_of_a_potential():  # the body fills to the wall's level
    crowding, wall = fp.Filtration(lambda u: u / (1 - u) + ufl.ln(1 + u)), [fp.Dirichlet(0.97, "left")]
    problem = fp.Problem(line(0, 1, 20), crowding, alpha=1, initial=0.01, boundary=wall)
    assert fp.solve(problem, fp.uniform(10, 0.5), fp.L1()).final.x.array == approx(0.97)


def test_a_jump_past_a_pole_in_a_branch_is_named():
    crowding, wall = fp.Filtration(lambda u: ufl.conditional(u > 0, u / (1 - u), u)), [fp.Dirichlet(0.97, "left")]
    problem = fp.Problem(line(0, 1, 20), crowding, alpha=1, initial=0.01, boundary=wall)
    with pytest.raises(fp.InputError, match="past a pole"):
        fp.solve(problem, fp.uniform(10, 0.5), fp.L1())


def test_a_step_past_the_pole_of_a_capped_isotherm_is_not_taken_for_an_answer():  # u stays positive
    capped = lambda u: u + ufl.min_value(5 * u / (1e-4 + u), 4.9)
    problem = fp.Problem(line(0, 1, 4), fp.Laplace(), alpha=1, initial=1, storage=capped, source=-1.5, boundary=[])
    with pytest.raises(fp.InputError, match="past a pole"):
        fp.solve(problem, fp.uniform(3, 0.3), fp.L1())


def test_rounding_just_above_zero_is_no_fall():  # the body fills to the wall's level
    kirchhoff = fp.Filtration(lambda u: ufl.max_value(u, 0) - ufl.ln(1 + ufl.max_value(u, 0)))
    problem = fp.Problem(line(0, 1, 10), kirchhoff, alpha=1, initial=-0.2, boundary=INLET)
    assert fp.solve(problem, 100, fp.Adaptive(1e-3)).final.x.array == approx(1, rel=1e-3)


def clipped_freundlich(u):
    return u + ufl.max_value(u, 0) ** 0.6


@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize(
    "storage", [clipped_freundlich, lambda u: u + ufl.sqrt(ufl.max_value(u, 0))], ids=["power", "root"]
)
def test_a_clipped_isotherm_stores_what_flows_in(storage, degree):
    inflow = [fp.Neumann(0.5, "left")]
    problem = fp.Problem(
        line(0, 1, 30), fp.Laplace(0.3), alpha=0.8, initial=0, storage=storage, boundary=inflow, degree=degree
    )
    result = fp.solve(problem, 1, fp.Adaptive(1e-4), record={"m": fp.Mass()})
    assert last(result) == approx(0.5 / math.gamma(1.8), rel=1e-3) and result.stats.steps < 1000


@pytest.mark.parametrize("start", [0, 0.5])
@pytest.mark.parametrize("scheme", [fp.Adaptive(1e-4), fp.L1()], ids=str)
def test_a_sink_takes_a_clipped_isotherm_below_0(scheme, start):  # θ falls from 2 to −0.5, and there it is u
    sink = (lambda x, t: -2.5 * (start + 1e-9 < t < start + 1 + 1e-9)) if start else -2.5
    problem = fp.Problem(
        line(0, 1, 6), fp.Laplace(), alpha=1, initial=1, storage=clipped_freundlich, boundary=[], source=sink, degree=2
    )
    assert fp.solve(problem, fp.uniform(start + 1, 0.05), scheme).final.x.array == approx(-0.5, abs=1e-3)
