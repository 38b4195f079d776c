"""Transport is stabilised by its direction, in any operator."""

import numpy as np
import pytest
import ufl
from dolfinx.mesh import compute_midpoints, meshtags
from ordinary import INLET, Carried, line
from pytest import approx
from scipy.special import erfc, gamma
from support import ROOT

import fracpde as fp


def test_cells_that_are_long_in_the_flow():  # the maximum principle
    mesh = fp.box_mesh(np.linspace(0, 100, 51), np.linspace(0, 1, 11))
    problem = fp.Problem(mesh, fp.Laplace(0.01) + fp.Advection([1, 0]), alpha=1, initial=0, boundary=INLET)
    assert fp.solve(problem, 50, fp.Adaptive(1e-3)).final.x.array.max() <= 1.02


def test_transport_in_an_own_operator():  # the maximum principle
    class Drift(fp.Operator):
        def form(self, u, v, context):
            return u.dx(0) * v * ufl.dx

    problem = fp.Problem(
        line(0, 1, 16), fp.Laplace(1e-3) + Drift(), alpha=0.9, initial=0, boundary=[*INLET, fp.Dirichlet(0, "right")]
    )
    assert fp.solve(problem, fp.uniform(5, 0.05), fp.L1()).final.x.array.max() == approx(1, abs=0.02)


def plume(x, t):
    variance = 0.04**2 + 2e-4 * t
    return 0.04 / np.sqrt(variance) * np.exp(-((x - 0.6 - t) ** 2) / (2 * variance))


@pytest.mark.parametrize("jitter", [0, 0.1])
def test_a_smooth_peak_leaves_whole(jitter):  # the solution in free space
    x = np.linspace(0, 1, 101) + np.pad(np.random.default_rng(0).uniform(-jitter, jitter, 99), 1) / 100
    problem = fp.Problem(
        fp.box_mesh(x), fp.Laplace(1e-4) + Carried(), alpha=1, initial=lambda x: plume(x[0], 0), boundary=[]
    )
    result = fp.solve(problem, 0.45, record={"out": fp.Outflow("right")})
    assert result.records["out"] == approx(plume(1, result.times), abs=0.03)


def test_a_smooth_flow_keeps_its_closed_form():  # by de Hoog's inversion of the Laplace transform, in mpmath
    data = {"initial": 0, "source": 1, "boundary": [fp.Dirichlet(0, "left")]}
    result = fp.solve(fp.Problem(line(0, 1, 50), fp.Laplace(1e-3) + Carried(), alpha=0.8, **data), 3)
    assert result.final.x.array.max() == approx(0.944738, abs=1e-4)
    assert result.stats.newton_iterations < 100


@pytest.mark.parametrize("diffusion", [fp.Laplace(1e-3), fp.PorousMedium(2, 1e-3), fp.PLaplace(1.8, 1e-3)], ids=str)
def test_a_layer_wakes_the_stabiliser_beside_any_diffusion(diffusion):  # the maximum principle
    ends = [*INLET, fp.Dirichlet(0, "right")]
    problem = fp.Problem(line(0, 1, 20), diffusion + Carried(), alpha=0.8, initial=1, boundary=ends)
    assert fp.solve(problem, 20, fp.Adaptive(1e-3)).final.x.array.max() == approx(1, abs=0.02)


def test_a_stabiliser_that_was_woken_is_awake_after_a_resume(tmp_path):
    problem = fp.Problem(line(0, 1, 40), fp.Laplace(2e-4) + Carried(), alpha=1, initial=0, boundary=INLET)
    grid = fp.uniform(0.6, 0.002)
    fp.solve(problem, grid[:150], fp.L1(), checkpoint=tmp_path)
    resumed = fp.solve(problem, grid, fp.L1(), checkpoint=tmp_path, resume=True)
    assert resumed.final.x.array == approx(fp.solve(problem, grid, fp.L1()).final.x.array, abs=1e-8)


class Burgers(fp.Operator):
    lumped = True

    def form(self, u, v, context):
        return -u * u / 2 * v.dx(0) * ufl.dx


@pytest.mark.parametrize("size", [1, 1e6])
@pytest.mark.parametrize("flow", [fp.Advection(lambda u: u / 2), Burgers()], ids=str)
def test_a_shock_keeps_its_bounds_and_its_speed(flow, size):  # Rankine and Hugoniot
    ends = [fp.Dirichlet(size, "left"), fp.Dirichlet(0, "right")]
    problem = fp.Problem(line(0, 1, 40), fp.Laplace(1e-4 * size) + flow, alpha=1, initial=0, boundary=ends)
    u = fp.solve(problem, fp.uniform(1 / size, 0.01 / size), fp.L1()).final.x.array / size
    assert u == approx(np.clip(u, 0, 1), abs=0.02)
    assert (u > 0.5).sum() == approx(20.5, abs=1)


@pytest.mark.slow
def test_a_limiter_settles_where_there_is_next_to_no_diffusion():  # u = x, to one cell
    data = {"initial": 0, "source": 1, "boundary": [fp.Dirichlet(0, "left")]}
    problem = fp.Problem(fp.unit_square(20), fp.Laplace(1e-6) + fp.Advection((1, 0)), alpha=0.8, **data)
    assert fp.solve(problem, [5, 1e6], fp.L1()).final.x.array == approx(problem.points[:, 0], abs=0.05)


@pytest.mark.parametrize("diffusion", [fp.PLaplace(2.5), fp.Diffusion(lambda u: 1 / (1 + u))], ids=str)
def test_a_nonlinear_diffusion_that_resolves_the_flow_raises_no_alarm(diffusion):
    rough = lambda x: 0.5 + 0.3 * np.sin(90 * x[0])
    problem = fp.Problem(
        line(0, 1, 40), diffusion + fp.Advection(0.2), alpha=0.8, initial=rough, boundary=INLET, degree=2
    )
    assert not fp.solve(problem, fp.graded(1, 20, 3), fp.L1()).warnings


def test_the_penalty_serves_curved_cells():  # a constant is carried unchanged
    mesh = fp.read_mesh(ROOT / "tests" / "meshes" / "triangle-2-v4-text.msh")
    problem = fp.Problem(
        mesh, fp.Laplace(1e-4) + fp.Advection((1, 0)), alpha=0.8, initial=1, boundary=[fp.Dirichlet(1)], degree=2
    )
    assert fp.solve(problem, [1], fp.L1()).final.x.array == approx(1, abs=1e-9)


ENDS = [*INLET, fp.Dirichlet(0, "right")]


@pytest.mark.parametrize("degree", [2, 3])
@pytest.mark.parametrize("diffusivity", [2e-3, 1e-3])
def test_a_sawtooth_above_degree_1_is_warned_of(diffusivity, degree):
    problem = fp.Problem(
        line(0, 1, 20), fp.Laplace(diffusivity) + Carried(), alpha=0.8, initial=1, boundary=ENDS, degree=degree
    )
    with pytest.warns(fp.AccuracyWarning, match="too coarse for the flow"):
        fp.solve(problem, 20)


@pytest.mark.parametrize("width", [0.005, 0.05, 1])
def test_a_layer_is_seen_in_a_strip_one_cell_thick(width):  # the maximum principle
    mesh = fp.box_mesh(np.linspace(0, 1, 21), [0, width])
    problem = fp.Problem(mesh, fp.Laplace(1e-3) + Carried(), alpha=0.8, initial=1, boundary=ENDS)
    assert fp.solve(problem, 20, fp.Adaptive(1e-3)).final.x.array.max() == approx(1, abs=0.02)


def test_a_layer_is_seen_after_a_large_spill_has_gone():  # the steady state is at most 1
    operator, spill = fp.Laplace(2e-3) + Carried() + fp.Absorption(20), lambda x: 100 * np.exp(-100 * (x[0] - 0.3) ** 2)
    problem = fp.Problem(line(0, 1, 40), operator, alpha=1, initial=spill, source=20, boundary=ENDS)
    assert fp.solve(problem, 5, fp.Adaptive(1e-3)).final.x.array.max() == approx(1, abs=0.02)


def test_the_undershoot_of_a_consistent_mass_wakes_no_stabiliser():  # Ogata and Banks
    problem = fp.Problem(line(0, 1, 100), fp.Laplace(2e-3) + Carried(), alpha=1, initial=0, boundary=INLET)
    x, spread = problem.points[:, 0], np.sqrt(4 * 2e-3 * 0.5)
    exact = (erfc((x - 0.5) / spread) + np.exp(x / 2e-3) * erfc((x + 0.5) / spread)) / 2
    for shortcuts in (True, False):
        assert fp.solve(problem, 0.5, fp.Adaptive(1e-5), shortcuts=shortcuts).final.x.array == approx(exact, abs=2e-3)


def test_a_smooth_wave_at_degree_2_raises_no_alarm():
    hump = lambda x: np.exp(-100 * (x[0] - 0.4) ** 2)
    problem = fp.Problem(line(0, 1, 50), fp.Laplace(1e-5) + Burgers(), alpha=1, initial=hump, degree=2)
    assert not fp.solve(problem, 0.05).warnings


@pytest.mark.parametrize("diffusivity", [1e-3, 1e-6])
def test_a_front_in_a_fast_flow_never_overshoots(diffusivity):  # the maximum principle
    problem = fp.Problem(line(0, 1, 50), fp.Laplace(diffusivity) + Carried(), alpha=1, initial=0, boundary=INLET)
    assert fp.solve(problem, 0.5, fp.Adaptive(1e-3), norms=[np.inf]).norms[np.inf].max() < 1.02


def test_a_rough_look_ahead_wakes_no_stabiliser():  # a daughter holds what its parent has lost
    mesh, flow = line(0, 1, 100), fp.Laplace(1e-4) + Carried()
    parent = fp.Problem(mesh, flow + fp.Reaction(lambda a: -4 * a), alpha=1, initial=lambda x: _hill(x[0], 0))
    daughter = fp.Problem(mesh, flow + fp.Reaction(lambda a: 4 * a), alpha=1, initial=0)
    final = fp.solve(fp.Coupled(a=parent, b=daughter), 0.3, fp.Adaptive(1e-4)).final["b"]
    assert final.x.array == approx(-np.expm1(-1.2) * _hill(parent.points[:, 0], 0.3), abs=2e-3)


def _hill(x, t):
    variance = 0.08**2 + 2e-4 * t
    return 0.08 / np.sqrt(variance) * np.exp(-((x - 0.35 - t) ** 2) / (2 * variance))


@pytest.mark.parametrize("times", [[1.9], [2], [0.01, 2]])
def test_a_wave_outgrows_the_wiggles_of_its_start(times):  # it is damped as exp(−Dω²x)
    inlet = [fp.Dirichlet(lambda x, t: np.sin(8 * np.pi * t), "left")]
    problem = fp.Problem(line(0, 1, 100), fp.Laplace(1e-4) + Carried(), alpha=1, initial=0, boundary=inlet)
    x = problem.points[:, 0]
    exact = np.exp(-1e-4 * (8 * np.pi) ** 2 * x) * np.sin(8 * np.pi * (times[-1] - x))
    assert fp.solve(problem, times, fp.Adaptive(1e-3)).final.x.array == approx(exact, abs=0.02)


def test_a_layer_is_seen_under_a_variable_order():  # the maximum principle
    order = fp.VariableOrder(lambda x, t: 0.3 + 0 * x[0])
    problem = fp.Problem(line(0, 1, 40), fp.Laplace(0.003) + Carried(), kernel=order, initial=1, boundary=ENDS)
    assert fp.solve(problem, 0.02, fp.Adaptive(1e-3)).final.x.array.max() == approx(1, abs=0.02)


def test_a_larger_dose_later_does_not_hide_an_oscillation():  # the maximum principle
    inlet = [fp.Dirichlet(lambda x, t: 1.0 if t < 1 else 50.0, "left")]
    problem = fp.Problem(line(0, 1, 50), fp.Laplace(1e-4) + Carried(), alpha=1, initial=0, boundary=inlet)
    result = fp.solve(problem, [0.5, 1.01], fp.Adaptive(1e-3), norms=[np.inf])
    assert result.norms[np.inf][result.times < 1].max() == approx(1, abs=0.02)


@pytest.mark.slow
def test_a_standing_shock_has_no_spike():  # by characteristics, u is at most 0.736 at t = 1/2
    operator, start = fp.Laplace(1e-4) + fp.Advection(lambda u: u / 2), lambda x: np.sin(2 * np.pi * x[0])
    problem = fp.Problem(line(0, 1, 100), operator, alpha=1, initial=start)
    assert fp.solve(problem, 0.5, fp.Adaptive(1e-3)).final.x.array.max() == approx(0.73, abs=0.02)


def test_a_layer_is_seen_beside_a_small_storage():  # the maximum principle
    operator = fp.Laplace(1 / 400) + Carried()
    problem = fp.Problem(line(0, 1, 40), operator, alpha=1, initial=0, boundary=ENDS, storage=lambda u: u / 100)
    assert fp.solve(problem, 0.04, fp.Adaptive(1e-3)).final.x.array.max() == approx(1, abs=0.02)


def test_a_slope_across_the_flow_does_not_hide_a_layer():  # by symmetry, u = 1/2 on the middle line up to the layer
    ends = [fp.Dirichlet(lambda x, t: x[1], "left"), fp.Dirichlet(0, "right")]
    mesh = fp.box_mesh(np.linspace(0, 1, 41), np.linspace(0, 1, 5))
    problem = fp.Problem(mesh, fp.Laplace(4e-3) + Carried(), alpha=1, initial=lambda x: x[1], boundary=ends)
    record = {str(k): fp.PointValue([1 - k / 40, 0.5]) for k in range(3, 8)}
    result = fp.solve(problem, fp.geometric(0.1, 1e6, 12), fp.L1(), record=record)
    assert [values[-1] for values in result.records.values()] == approx([0.5] * 5, abs=0.02)


@pytest.mark.slow
def test_a_stabiliser_that_a_front_has_woken_spares_the_wave_behind_it():  # it is damped as exp(−Dω²x)
    inlet = [fp.Dirichlet(lambda x, t: np.cos(8 * np.pi * t), "left")]
    problem = fp.Problem(line(0, 0.5, 50), fp.Laplace(1e-4) + Carried(), alpha=1, initial=0, boundary=inlet)
    x = problem.points[:, 0]
    exact = np.exp(-1e-4 * (8 * np.pi) ** 2 * x) * np.cos(8 * np.pi * (0.85 - x))
    is_inside = x < 0.465  # at the outlet, every slope ends in an extremum
    assert fp.solve(problem, 0.85, fp.Adaptive(1e-3)).final.x.array[is_inside] == approx(exact[is_inside], abs=0.02)


def test_noise_on_a_plume_does_not_cost_its_peak():  # the solution in free space
    noisy = lambda x: plume(x[0] + 0.4, 0) + 0.01 * np.sin(1e4 * x[0] ** 2)
    problem = fp.Problem(line(0, 1, 100), fp.Laplace(1e-4) + Carried(), alpha=1, initial=noisy, boundary=[])
    assert fp.solve(problem, 0.5, fp.Adaptive(1e-3)).final.x.array.max() == approx(plume(1.1, 0.5), abs=0.02)


@pytest.mark.parametrize("storage", [lambda u: 1.0 * u, lambda u: u + u / (1 + abs(u))])
def test_a_front_with_storage_keeps_its_bounds(storage):  # the maximum principle
    slug = lambda x: 1.0 * (abs(x[0] - 0.2) < 0.1)
    problem = fp.Problem(line(0, 1, 50), fp.Laplace(2e-4) + Carried(), alpha=1, initial=slug, storage=storage)
    u = fp.solve(problem, fp.uniform(0.3, 0.002), fp.L1()).final.x.array
    assert u == approx(np.clip(u, 0, 1), abs=0.02)


@pytest.mark.parametrize(("width", "end"), [(0.05, 3), (0.2, 30)])
def test_a_flow_away_from_a_divide_does_not_blow_up(width, end):  # the value at the divide is carried everywhere
    class Parting(fp.Operator):
        def form(self, u, v, context):
            return ufl.tanh((context.x[0] - 1) / width) * u.dx(0) * v * ufl.dx

    problem = fp.Problem(line(0, 2, 100), fp.Laplace(1e-4) + Parting(), alpha=1, initial=1)
    result = fp.solve(problem, end, fp.Adaptive(1e-3), record={"m": fp.PointValue([0.5])})
    assert result.records["m"][-1] == approx(1, abs=0.02)


def test_opposite_flows_in_two_regions_do_not_cancel():  # the maximum principle
    mesh = line(0, 2, 100)
    sides = 1 + (compute_midpoints(mesh, 1, cells := np.arange(100, dtype=np.int32))[:, 0] > 1).astype(np.int32)
    dx = ufl.Measure("dx", mesh, subdomain_data=meshtags(mesh, 1, cells, sides))

    class Parting(fp.Operator):
        def form(self, u, v, context):
            return u.dx(0) * v * dx(2) - u.dx(0) * v * dx(1)

    problem = fp.Problem(mesh, fp.Laplace(1e-4) + Parting(), alpha=1, initial=1, degree=2)
    with pytest.warns(fp.AccuracyWarning, match="too coarse for the flow"):
        result = fp.solve(problem, 0.3, fp.Adaptive(1e-3), record={"m": fp.PointValue([0.5])})
    assert result.records["m"][-1] == approx(1, abs=1e-3) and result.final.x.array.min() >= 0


@pytest.mark.parametrize(
    ("alpha", "diffusivity", "times", "scheme"),
    [(0.1, 2e-3, 1, fp.Adaptive(1e-4)), (0.3, 2e-3, fp.uniform(1, 0.1), fp.L1()), (0.5, 2e-4, [0.25, 0.5, 1], fp.L1())],
)
def test_a_queue_grows_from_a_red_light(alpha, diffusivity, times, scheme):  # cars come at 0.2 · 0.8, and none leaves
    operator, ends = fp.Laplace(diffusivity) + fp.Advection(lambda u: 1 - u), [fp.Dirichlet(0.2, "left")]
    problem = fp.Problem(
        line(0, 1, 100), operator, alpha=alpha, initial=0.2, boundary=[*ends, fp.Dirichlet(1, "right")]
    )
    result = fp.solve(problem, times, scheme, record={"cars": fp.Mass()})
    assert result.records["cars"][-1] == approx(0.2 + 0.16 / gamma(1 + alpha), abs=0.01)  # about one cell of the queue
    assert result.stats.steps < 1000


def test_a_queue_is_the_same_after_a_resume(tmp_path):  # its stabiliser has alternated, and may only grow
    operator = fp.Laplace(2e-3) + fp.Advection(lambda u: 1 - u)
    ends, grid = [fp.Dirichlet(0.2, "left"), fp.Dirichlet(1, "right")], fp.uniform(1, 0.02)
    problem = fp.Problem(line(0, 1, 100), operator, alpha=0.3, initial=0.2, boundary=ends)
    fp.solve(problem, grid[:45], fp.L1(), checkpoint=tmp_path)
    resumed = fp.solve(problem, grid, fp.L1(), checkpoint=tmp_path, resume=True)
    assert resumed.final.x.array == approx(fp.solve(problem, grid, fp.L1()).final.x.array, abs=1e-8)
