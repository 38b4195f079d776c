"""The tolerance covers the number that the user reads."""

import math

import mpmath as mp
import numpy as np
import pytest
import ufl
from dolfinx import fem
from ordinary import MASS, invert, last, line, wave
from pytest import approx
from support import relaxation, run, sine_eigenvalue

import fracpde as fp


def test_head_in_a_well_on_a_level_of_100():  # van Everdingen and Hurst
    well, times = 0.1, np.geomspace(1e-2, 1e3, 6)
    ends = [fp.Neumann(-1 / (2 * np.pi * well), "left"), fp.Dirichlet(100, "right")]
    mesh = fp.box_mesh(np.geomspace(well, 1e4, 200))
    problem = fp.Problem(mesh, fp.Laplace(), alpha=1, initial=100, boundary=ends, symmetry="cylindrical", degree=2)
    exact = invert(
        lambda s: mp.besselk(0, well * s**0.5) / (2 * mp.pi * well * s**1.5 * mp.besselk(1, well * s**0.5)), times[1]
    )
    assert 100 - fp.solve(problem, times, record={"m": fp.PointValue([well])}).sample(times)["m"][1] == approx(
        exact, abs=1e-3
    )


@pytest.mark.parametrize(("speed", "rtol"), [(1e-3, 1e-6), (1, 1e-4)])
def test_outflow_beside_fast_traps(speed, rtol):  # SciPy's BDF, with the traps in equilibrium
    upstream, sites, capture, release = 3.1622e18, 3.1622e21, speed / 3.1622e7, speed * 1e13 * math.exp(-0.1)
    mesh, faces = line(0, 1, 40), [fp.Dirichlet(upstream, "left"), fp.Dirichlet(0, "right")]
    loss = fp.Reaction(lambda c, s: -capture * c * (sites - s) + release * s)
    gain = fp.Reaction(lambda c, s: capture * c * (sites - s) - release * s)
    pair = fp.Coupled(
        c=fp.Problem(mesh, fp.Laplace() + loss, alpha=1, initial=0, boundary=faces),
        s=fp.Problem(mesh, gain, alpha=1, initial=0, boundary=[]),
    )
    result = fp.solve(pair, [1, 2, 3], fp.Adaptive(rtol), record={"m": fp.Outflow("right", field="c")})
    assert result.sample([1, 2, 3])["m"] / upstream == approx([0.19371, 0.61684, 0.83113], abs=2e-3)


def test_converge_on_a_boundary_given_by_a_predicate():
    heated = fp.Neumann(1, on=lambda x: (x[1] < 1e-9) & (x[0] < 0.5))
    problem = fp.Problem(fp.unit_square(4), fp.Laplace(), alpha=0.6, initial=0, boundary=[heated])
    assert last(fp.converge(problem, 1, rtol=1e-2, record=MASS)) == approx(0.5 / math.gamma(1.6), rel=1e-2)


def test_converge_on_a_mass_given_by_a_predicate():
    problem = fp.Problem(line(0, 1, 4), fp.Laplace(), alpha=1, initial=wave)
    result = fp.converge(problem, 0.1, rtol=1e-4, record={"m": fp.Mass(lambda x: x[0] < 0.3)})
    assert last(result) == approx(math.exp(-0.1 * math.pi**2) * (1 - math.cos(0.3 * math.pi)) / math.pi, rel=1e-3)


@pytest.mark.parametrize("level", [300, 1e5])
def test_a_point_far_from_a_wall_that_is_raised_on_a_level(level):  # by Laplace inversion
    wall = [fp.Dirichlet(level + 0.1, "left")]
    problem = fp.Problem(line(0, 1, 20), fp.Laplace(), alpha=1, initial=level, degree=3, boundary=wall)
    result = fp.solve(problem, [0.01, 0.05], record={"m": fp.PointValue([1])}, shortcuts=False)
    assert last(result) - level == approx(invert(lambda s: 0.1 / s / mp.cosh(s**0.5), 0.05), rel=1e-3)


@pytest.mark.parametrize("rtol", [1e-3, 1e-4, 1e-6])
def test_such_a_point_is_within_the_promise_of_its_own_range(rtol):  # by Laplace inversion
    problem = fp.Problem(
        line(0, 1, 20), fp.Laplace(), alpha=1, initial=300, degree=3, boundary=[fp.Dirichlet(301, "left")]
    )
    result = fp.solve(problem, 0.1, fp.Adaptive(rtol), record={"m": fp.PointValue([1])}, shortcuts=False)
    assert last(result) - 300 == approx(invert(lambda s: 1 / s / mp.cosh(s**0.5), 0.1), rel=10 * rtol)


def test_tiny_cells_on_a_level_make_no_source():  # the wall and the rate both bring u to 100
    mesh = fp.box_mesh(np.union1d(np.linspace(0, 1, 21), 0.437 + np.geomspace(1e-6, 1e-2, 30)))
    operator = fp.Laplace(lambda x: 0.2 + 2 * x[0] ** 2) + fp.Reaction(lambda u: (100 - u) * (1 + 1e-9 * u))
    problem = fp.Problem(mesh, operator, alpha=1, initial=100.1, boundary=[fp.Dirichlet(100, "left")], degree=3)
    assert last(fp.solve(problem, fp.uniform(40, 1), fp.L1(), record=MASS)) == approx(100, abs=1e-10)


@pytest.mark.parametrize("level", [0, 100, 1e4])
def test_a_function_of_the_state_on_a_level(level):  # one Fourier mode; ten times rtol of its height
    start, height = lambda x: level + 0.1 * np.cos(np.pi * x[0]), lambda state: fp.norm(state.u, np.inf) - level
    problem = fp.Problem(line(0, 1, 20), fp.Laplace(), alpha=1, initial=start, boundary=[])
    result = fp.solve(problem, 0.3, record={"m": height}, shortcuts=False)
    assert last(result) == approx(0.1 * math.exp(-0.3 * sine_eigenvalue(20)), abs=1e-6)


@pytest.mark.parametrize("shortcuts", [True, False])
@pytest.mark.parametrize("record", [fp.PointValue([0]), lambda state: fp.norm(state.u, np.inf)], ids=["point", "peak"])
def test_a_pulsed_heater_in_a_large_body_that_cools(record, shortcuts):  # by the heat kernel of free space
    mesh, operator = (
        fp.box_mesh(np.append(0, np.geomspace(0.01, 1e3, 150))),
        fp.Laplace() + fp.Reaction(lambda u: -u / 10),
    )
    heater = lambda x, t: 5 * np.exp(-(x[0] ** 2)) * np.sin(3 * t) ** 2
    problem = fp.Problem(mesh, operator, alpha=1, initial=1, source=heater, boundary=[], degree=2, symmetry="spherical")
    result = fp.solve(problem, [1, 6], record={"m": record}, shortcuts=shortcuts)
    heat = mp.quad(lambda s: 5 * mp.sin(3 * s) ** 2 * mp.exp((s - 1) / 10) * (5 - 4 * s) ** -1.5, [0, 1])
    assert result.sample([1])["m"][0] == approx(math.exp(-0.1) + float(heat), abs=5e-6)


@pytest.mark.slow
def test_the_peak_of_a_sealed_wave_is_no_cause_for_a_warning():  # one Fourier mode
    start, peak = lambda x: 1 + 0.5 * np.cos(np.pi * x[0]), lambda state: fp.norm(state.u, np.inf)
    result = fp.solve(
        fp.Problem(line(0, 1, 40), fp.Laplace(), alpha=1.9, initial=start, boundary=[]), 30, record={"m": peak}
    )
    assert last(result) == approx(1 + abs(relaxation(1.9, sine_eigenvalue(40), 30)) / 2, abs=5e-6)


@pytest.mark.parametrize("seam", [0.27, 0.275])
def test_converge_on_regions_that_cut_through_cells(seam):  # two resistances in series
    mesh = fp.box_mesh(np.linspace(0, 1, 11), regions={"a": lambda x: x[0] < seam, "b": lambda x: x[0] > seam})
    ends = [fp.Dirichlet(0, "left"), fp.Dirichlet(1, "right")]
    problem = fp.Problem(mesh, fp.Laplace({"a": 0.01, "b": 1}), alpha=1, initial=0, boundary=ends)
    result = fp.converge(problem, 1e3, 1e-3, record={"m": fp.Outflow("left")})
    assert last(result) == approx(1 / (100 * seam + 1 - seam), rel=1e-3)
    assert mesh.regions["a"].size == 3


def test_converge_on_the_value_at_a_point_source_in_a_rod():  # Green's function
    problem = fp.Problem(line(0, 1, 4), fp.Laplace(), alpha=1, initial=0, source=fp.PointSource([0.41], 1))
    assert last(fp.converge(problem, 10, 1e-3, record={"m": fp.PointValue([0.41])})) == approx(0.41 * 0.59, rel=1e-3)


@pytest.mark.slow
def test_a_fit_sees_a_small_change_on_a_high_level():  # the first Fourier mode
    mesh, t = line(0, 1, 12), np.linspace(0.02, 0.5, 12)
    walls, start = [fp.Dirichlet(300)], lambda x: 300 + 0.01 * np.sin(np.pi * x[0])

    def model(d):
        problem = fp.Problem(mesh, fp.Laplace(fem.Constant(mesh, d)), alpha=1, initial=start, boundary=walls, degree=3)
        return problem, {"middle": fp.PointValue([0.5])}

    scatter = 1e-6 * (-1) ** np.arange(t.size)
    found = fp.fit(model, {"t": t, "middle": 300 + 0.01 * np.exp(-0.4 * np.pi**2 * t) + scatter}, {"d": 0.6})
    assert found.values["d"] == approx(0.4, rel=1e-3) and not found.warnings


def test_a_level_that_settles_long_before_the_end():  # u_t + u_x² = D u_xx, by Cole and Hopf
    operator = fp.Laplace(0.01) + fp.Reaction(lambda grad_u: -(grad_u[0] ** 2))
    hump = lambda x: 100 + 0.1 * np.sin(np.pi * x[0])
    problem = fp.Problem(line(0, 1, 100), operator, alpha=1, initial=hump, boundary=[])
    result = fp.solve(problem, 1e12, fp.Adaptive(1e-3), record={"u": fp.PointValue([0.5])})
    settled = -0.01 * mp.log(mp.quad(lambda x: mp.exp(-10 * mp.sin(mp.pi * x)), [0, 0.5, 1]))
    assert result.records["u"][-1] - 100 == approx(float(settled), abs=7e-4)


def converged(problem, t, record):
    return fp.converge(problem, t, rtol=1e-3, record={"m": record}).records["m"][-1]


def ierfc(z):
    return math.exp(-z * z) / math.sqrt(math.pi) - z * math.erfc(z)


def test_converge_on_a_large_part_whose_mass_lies_at_its_edge():  # a half-space
    problem = fp.Problem(line(0, 100, 100), fp.Laplace(), alpha=1, initial=0, boundary=[fp.Dirichlet(1, "left")])
    assert converged(problem, 1, fp.Mass(lambda x: x[0] > 1.3)) == approx(2 * ierfc(0.65), rel=1e-3)


def test_converge_beside_the_edge_of_a_large_source():  # u − u″ = 1 for x > 50.3
    mesh = fp.box_mesh(np.linspace(0, 100, 101), regions={"fed": lambda x: x[0] > 50.3})
    operator = fp.Laplace() + fp.Reaction(lambda u: -u)
    problem = fp.Problem(mesh, operator, alpha=1, initial=0, source={"fed": 1}, boundary=[])
    assert converged(problem, 50, fp.PointValue([50])) == approx(math.exp(-0.3) / 2, rel=1e-3)


def test_converge_on_a_drawdown_from_a_high_level():  # a plane sink in free space
    sink, walls = fp.PointSource([43], -1), [fp.Dirichlet(100)]
    problem = fp.Problem(line(0, 100, 10), fp.Laplace(), alpha=1, initial=100, source=sink, boundary=walls)
    exact = math.sqrt(0.1) * ierfc(0.25 / math.sqrt(0.1))
    assert 100 - converged(problem, 0.1, fp.PointValue([43.5])) == approx(exact, abs=1e-3)


@pytest.mark.parametrize(("diffusivity", "coefficient", "level"), [(1, 1e12, 300), (1, 1e20, 0), (1e-10, 1e6, 0)])
def test_an_outflow_that_is_lost_in_a_huge_robin_coefficient_warns(diffusivity, coefficient, level):
    wall = [fp.Robin(coefficient, level + 1, "left")]
    problem = fp.Problem(fp.unit_interval(50), fp.Laplace(diffusivity), alpha=0.7, initial=level, boundary=wall)
    with pytest.warns(fp.AccuracyWarning, match="as a Dirichlet condition"):
        fp.solve(problem, 1 / diffusivity, record={"q": fp.Outflow("left")})


def test_an_outflow_through_a_robin_wall_of_one_of_several_fields():  # two resistances of 1 in a row
    mesh, ends = fp.unit_interval(4), [fp.Robin(1, 1, "left"), fp.Dirichlet(0, "right")]
    pair = fp.Coupled(**{name: fp.Problem(mesh, fp.Laplace(), alpha=1, initial=0, boundary=ends) for name in "ab"})
    assert fp.solve(pair, 100, record={"q": fp.Outflow("left", field="b")}).records["q"][-1] == pytest.approx(-0.5)


def test_converge_finds_a_jump_in_x_that_is_joined_to_one_in_t():
    valve = fp.Reaction(lambda x, t: ufl.conditional(ufl.And(x[0] < 0.253, t < 2), 1.0, 0.0))
    problem = fp.Problem(fp.unit_interval(4), fp.Laplace() + valve, alpha=1, initial=0, boundary=[])
    assert fp.converge(problem, 1, 1e-4, record={"m": fp.Mass()}).records["m"][-1] == pytest.approx(0.253, rel=1e-4)


@pytest.mark.parametrize("shortcuts", [True, False])
@pytest.mark.parametrize("record", [fp.Mass(), fp.PointValue([0.5])], ids=["mass", "point"])
def test_a_record_does_not_follow_a_bell_shaped_pulse_up_from_underflow(record, shortcuts):
    source = lambda x, t: np.exp(-(((t - 5) / 0.1) ** 2)) + 0 * x[0]
    problem = fp.Problem(line(0, 1, 20), fp.Laplace(), alpha=1, initial=0, source=source, boundary=[])
    result = fp.solve(problem, 10, record={"m": record}, shortcuts=shortcuts)
    assert last(result) == approx(0.1 * math.sqrt(math.pi), rel=1e-5) and result.stats.steps < 1000


@pytest.mark.parametrize("times", [1, 4, 32, [1, 2, 3, 4, 5]], ids=str)
def test_growth_from_zero_with_round_numbers(times):  # a step of length 1 is singular
    problem = fp.Problem(
        line(0, 1, 4), fp.Laplace() + fp.Reaction(lambda u: u), alpha=1, initial=0, source=1, boundary=[]
    )
    assert last(fp.solve(problem, times, record=MASS)) == approx(math.expm1(np.max(times)), rel=1e-5)
    seeded = fp.ODEProblem(lambda t, y: y - y**3 + 1e-20, alpha=1, initial=0)
    assert fp.solve(seeded, times).final == approx(1e-20 * math.expm1(np.max(times)), rel=1e-5, abs=0)


ON_TWO_RANKS = """
from trust import test_crawls, test_records, test_unseen
test_records.test_growth_from_zero_with_round_numbers(4)
test_records.test_a_record_does_not_follow_a_bell_shaped_pulse_up_from_underflow(test_records.MASS["m"], False)
test_records.test_a_pulsed_heater_in_a_large_body_that_cools(test_records.fp.PointValue([0]), True)
test_crawls.test_such_a_tail_on_a_mesh(False)
fp, dose = test_unseen.fp, test_unseen.EARLY_DOSES["bell"]
dosed = fp.Problem(fp.unit_interval(8), fp.Laplace(), alpha=1, initial=2, source=lambda t: dose(t), boundary=[])
assert abs(fp.solve(dosed, 1e12).norms[2][-1] - 3) < 3e-5
"""


@pytest.mark.mpi
def test_floors_tails_and_doses_on_two_ranks():
    run("-c", ON_TWO_RANKS, ranks=2)


@pytest.mark.parametrize("shortcuts", [True, False])
def test_atol_is_meant_for_the_peak_of_a_spill_in_a_large_domain(shortcuts):  # it falls as (1 + t)^−1.5
    mesh, spill = fp.box_mesh(np.append(0, np.geomspace(0.02, 1e4, 150))), lambda x: np.exp(-(x[0] ** 2) / 4)
    problem = fp.Problem(mesh, fp.Laplace(), alpha=1, initial=spill, boundary=[], symmetry="spherical")
    result = fp.solve(problem, 1, fp.Adaptive(1e-4, 1e-6), record={"peak": fp.PointValue([0])}, shortcuts=shortcuts)
    assert result.records["peak"][-1] == pytest.approx(2**-1.5, rel=2e-3)


def beside_a_fast_rate(rate):
    """The rate holds u at 1 − 0.3 x, so the flux is 0.3."""
    operator = fp.Laplace() + fp.Reaction(lambda u, x: rate * (1 - 0.3 * x[0]) - rate * u)
    walls = [fp.Dirichlet(1, "left"), fp.Dirichlet(0.7, "right")]
    return fp.Problem(line(0, 1, 400), operator, alpha=1, initial=lambda x: 1 - 0.3 * x[0], boundary=walls)


@pytest.mark.parametrize("shortcuts", [True, False])
def test_a_flux_that_is_lost_in_a_fast_rate_is_warned_of(shortcuts):
    options = {"record": {"m": fp.Outflow("right")}, "shortcuts": shortcuts}
    assert last(fp.solve(beside_a_fast_rate(1e12), 2, fp.Adaptive(1e-4), **options)) == approx(0.3, rel=1e-4)
    with pytest.warns(fp.AccuracyWarning, match="lost in its rounding"):
        fp.solve(beside_a_fast_rate(1e17), 2, fp.Adaptive(1e-4), **options)


@pytest.mark.parametrize("rate", [lambda u: -u / (1 + u), lambda u: 100 * u * (1 - u)], ids=["uptake", "logistic"])
@pytest.mark.parametrize("alpha", [0.5, 1])
def test_an_ordinary_rate_is_no_cause_for_a_warning(alpha, rate):
    problem = fp.Problem(
        line(0, 1, 100), fp.Laplace() + fp.Reaction(rate), alpha=alpha, initial=0, boundary=[fp.Dirichlet(1, "left")]
    )
    assert fp.solve(problem, 0.003, record={"m": fp.Outflow("left")}).warnings == ()


def test_a_flux_that_dies_out_beside_a_rate_is_no_cause_for_a_warning():
    operator = fp.Laplace() + fp.Reaction(lambda u: 1e4 * u * (1 - u))
    problem = fp.Problem(line(0, 1, 20), operator, alpha=1, initial=0.9, boundary=[fp.Dirichlet(1)])
    assert last(fp.solve(problem, 1e12, record={"m": fp.Outflow()})) == approx(0, abs=1e-9)
