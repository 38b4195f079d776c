"""`converge`. `make sweep` runs every exact problem at every tolerance."""

import math
from functools import partial

import exact_problems
import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy.integrate import solve_ivp
from support import MESHES, relaxation

import fracpde as fp

TOLERANCES = {
    "cube": 1e-2,
    "barenblatt": 1e-3,
    "curvature": 1e-3,
    "pair": 1e-3,
    "corner": 1e-4,
    "smooth": 1e-5,
    "wall_layer": 1e-5,
}


@pytest.mark.slow
@pytest.mark.parametrize("name", exact_problems.CASES)
def test_the_true_error_is_within_the_tolerance_and_the_estimate(name):
    assert name in exact_problems.check(name, TOLERANCES.get(name, 1e-4))


def test_the_levels_print_as_a_table():
    case = exact_problems.smooth()
    result = fp.converge(case.problem, case.times, 1e-5)
    header, *rows = str(result.levels).splitlines()
    assert header.split() == ["cells", "degree", "unknowns", "rtol", "steps", "seconds", "error", "order"]
    assert int(rows[-1].split()[2]) == result.problem.function_space.dofmap.index_map.size_global
    assert 2.5 < result.levels[-1].order < 6 and result.problem.degree == 3
    with pytest.raises(fp.InputError, match="not kept"):
        result.at(0.1)


def test_chaos_over_a_short_time():
    rhs = lambda t, y: [10 * (y[1] - y[0]), y[0] * (28 - y[2]) - y[1], y[0] * y[1] - 8 / 3 * y[2]]
    expected = solve_ivp(rhs, (0, 4), [-5, 7, 21], "DOP853", rtol=1e-13, atol=1e-13).y[:, -1]
    result = fp.converge(fp.ODEProblem(rhs, alpha=1, initial=[-5, 7, 21]), 4, 1e-4)
    assert np.abs(result.final / expected - 1).max() < min(1e-4, 3 * max(result.error.values()))


@pytest.mark.slow
def test_a_hundred_undamped_periods():
    result = fp.converge(fp.ODEProblem(lambda t, y: -y, alpha=2, initial=1), 200 * math.pi + 1, 1e-2)
    assert abs(result.final / math.cos(1) - 1) < min(1e-2, 3 * result.error["y"])


def test_what_has_died_out_is_held_to_atol():  # u′ = −√u gives (1 − t / 2)², and then 0
    sink = fp.Laplace() + fp.Reaction(lambda u: -ufl.sqrt(ufl.max_value(u, 0)))
    problem = fp.Problem(fp.unit_interval(4), sink, alpha=1, initial=1, boundary=[])
    result = fp.converge(problem, [1, 5], 1e-3, atol=1e-7, record={"mass": fp.Mass()})
    assert result.sample([1, 5])["mass"] == pytest.approx([0.25, 0], rel=1e-3, abs=1e-7)


def test_a_decay_is_not_followed_below_atol():
    problem = fp.ODEProblem(lambda t, y: -y, alpha=1, initial=1)
    floored, followed = (fp.converge(problem, [1, 200], atol=atol) for atol in (1e-9, 0))
    assert floored.sample([1, 200])["y"] == pytest.approx([math.exp(-1), 0], rel=1e-4, abs=1e-9)
    assert followed.final == pytest.approx(math.exp(-200), rel=1e-4, abs=0)
    assert floored.stats.steps < followed.stats.steps / 5


def test_an_error_that_grows_from_below_atol_tightens_the_steps_and_not_the_mesh():
    growth = fp.Laplace() + fp.Reaction(lambda u: u * (1 - u))
    result = fp.converge(fp.Problem(fp.unit_interval(4), growth, alpha=1, initial=1e-7, boundary=[]), 18, atol=1e-9)
    assert result.final.x.array == pytest.approx(1 / (1 + (1e7 - 1) * math.exp(-18)), rel=1e-4)
    assert result.levels[-1].cells <= 16


@pytest.mark.parametrize("boundary", [[fp.Dirichlet(20, "left")], [], [fp.Robin(1, 20, "left")]], ids=str)
def test_a_part_of_a_body_at_rest(boundary):
    problem = fp.Problem(fp.unit_interval(4), fp.Laplace(), alpha=0.8, initial=20, boundary=boundary)
    result = fp.converge(problem, 1, record={"part": fp.Mass(lambda x: x[0] < 0.37)})
    assert result.records["part"][-1] == pytest.approx(7.4, rel=1e-4)


def test_a_jump_on_a_level_counts_against_the_change():  # the cosine series of the step
    problem = fp.Problem(fp.unit_interval(4), fp.Laplace(), alpha=1, initial=lambda x: 300 + (x[0] < 0.37), boundary=[])
    k = np.pi * np.arange(1, 20)
    exact = 0.37 + (2 * np.sin(0.37 * k) / k * np.cos(0.7 * k) * np.exp(-0.1 * k**2)).sum()
    result = fp.converge(problem, 0.1, 1e-2, record={"point": fp.PointValue([0.7])})
    assert result.records["point"][-1] - 300 == pytest.approx(exact, rel=1e-2)


def test_the_mass_of_a_part_on_a_level_has_its_change_right():
    initial = lambda x: 300 + np.cos(np.pi * x[0])
    problem = fp.Problem(fp.unit_interval(4), fp.Laplace(), alpha=1, initial=initial, boundary=[])
    part = fp.converge(problem, 0.1, 1e-3, record={"part": fp.Mass(lambda x: x[0] < 0.37)}).records["part"]
    above = math.sin(0.37 * math.pi) / math.pi
    assert part[0] == pytest.approx(111 + above, rel=1e-3)
    assert part[-1] - part[0] == pytest.approx(above * math.expm1(-0.1 * math.pi**2), rel=1e-3)


def test_a_limit_that_stops_it_is_named():
    case = exact_problems.corner()
    with pytest.warns(fp.AccuracyWarning, match=r"did not reach rtol = 1e-06 for 'u' \(.*max_unknowns = 600"):
        result = fp.converge(case.problem, case.times, 1e-6, max_unknowns=600, keep=True)
    assert 1e-6 < exact_problems.true_errors(case, result)["u"] < 3 * result.error["u"]
    assert max(level.unknowns for level in result.levels) <= 600


@pytest.mark.slow
def test_a_value_at_a_point_source_does_not_converge():
    problem = fp.Problem(fp.unit_square(2), fp.Laplace(), alpha=1, initial=0, source=fp.PointSource([0.5, 0.5], 1))
    with pytest.warns(fp.AccuracyWarning, match="for 'well' .*does not settle"):
        result = fp.converge(problem, 1, 1e-2, record={"well": fp.PointValue([0.5, 0.5])})
    assert result.error["u"] < 1e-2 < result.error["well"]


def test_a_mesh_that_cannot_be_refined_gives_its_best():
    problem = fp.Problem(fp.read_mesh(MESHES / "quadrilateral-1-v4-binary.msh"), fp.Laplace(), alpha=0.5, initial=1)
    with pytest.warns(fp.AccuracyWarning, match="quadrilateral cells cannot be refined"):
        assert fp.converge(problem, 1, 1e-6).problem.degree == 3


def test_a_source_that_the_first_mesh_misses_is_found():
    heater = lambda x, t: 50.0 * (abs(x[0] - 0.31) < 0.01)
    result = fp.converge(
        fp.Problem(fp.unit_interval(2), fp.Laplace(), alpha=1, initial=0, source=heater, boundary=[]),
        1,
        1e-2,
        record={"m": fp.Mass()},
    )
    assert result.records["m"][-1] == pytest.approx(1, rel=1e-2)


def test_data_on_the_first_mesh_is_carried_over_or_refused():
    mesh = fp.unit_interval(2)
    x, diffusivity = ufl.SpatialCoordinate(mesh)[0], fem.Function(fem.functionspace(mesh, ("DG", 0)))
    diffusivity.x.array[:] = 0.1
    problem = fp.Problem(
        mesh, fp.Laplace(diffusivity), alpha=0.5, initial=fem.Constant(mesh, 2.0) * ufl.sin(3 * np.pi * x)
    )
    assert fp.converge(problem, 1, 1e-5).norms[2][-1] == pytest.approx(
        math.sqrt(2) * relaxation(0.5, 0.9 * np.pi**2, 1), rel=1e-5
    )
    tied = fp.Problem(mesh, fp.Laplace() + fp.Reaction(lambda u: -x * u), alpha=0.5, initial=1)
    with pytest.raises(fp.InputError, match=r"Reaction\(\) is tied to the first mesh"):
        fp.converge(tied, 1, 1e-5)


def test_a_source_between_the_nodes_is_found():
    narrow = lambda x, t: np.exp(-(((x[0] - 0.31) / 3e-4) ** 2)) / (3e-4 * np.sqrt(np.pi))
    problem = fp.Problem(fp.unit_interval(4), fp.Laplace(), alpha=1, initial=0, source=narrow, boundary=[])
    assert fp.converge(problem, 0.1, 1e-3, record={"m": fp.Mass()}).records["m"][-1] == pytest.approx(0.1, rel=1e-3)


def test_a_barrier_between_the_nodes_is_found():
    barrier = fp.Laplace(lambda x: 1 / (1 + 4 * np.exp(-(((x[0] - 0.31) / 1e-3) ** 2)) / (1e-3 * np.sqrt(np.pi))))
    walls = [fp.Dirichlet(1, "left"), fp.Dirichlet(0, "right")]
    problem = fp.Problem(fp.unit_interval(4), barrier, alpha=1, initial=0, boundary=walls)
    with pytest.warns(fp.AccuracyWarning, match="thin layer"):
        fp.solve(problem, 100)
    result = fp.converge(problem, 100, 1e-3, record={"out": fp.Outflow("right")})
    assert result.records["out"][-1] == pytest.approx(1 / 5, rel=1e-3)


def step_in(x, start, width):
    return 1.0 * (x[0] > start) * (x[0] < start + width)


@pytest.mark.slow
@pytest.mark.parametrize("where", ["initial", "initial_rate", "source", "late", "diffusivity", "tensor", "capacity"])
@pytest.mark.parametrize(("start", "width", "cells"), [(0.3315, 0.0363, 4), (0.4001, 0.012, 5)])
def test_data_that_jumps_inside_a_cell(where, start, width, cells):
    """Two meshes often get such an amount wrong alike. Here it is a total, a series resistance or a mean capacity."""
    hat, arguments, record = partial(step_in, start=start, width=width), {"initial": 0, "boundary": []}, fp.Mass()
    operator, expected = fp.Laplace(1e6 if where == "capacity" else 1), width
    if where in ("diffusivity", "tensor"):
        shape = (1, 1, -1) if where == "tensor" else -1
        operator, record = fp.Laplace(lambda x: np.reshape(100 - 95 * hat(x), shape)), fp.Outflow("right")
        arguments["boundary"] = [fp.Dirichlet(1, "left"), fp.Dirichlet(0, "right")]
        expected = 1 / ((1 - width) / 100 + width / 5)
    elif where == "capacity":
        arguments |= {"source": 1, "capacity": lambda x: 1 + 20 * hat(x)}
        record, expected = fp.PointValue([0.9]), 1 / (1 + 20 * width)
    elif where == "late":
        arguments["source"] = lambda x, t: 5 * (t > 0.8) * hat(x)
    else:
        arguments[where] = lambda x, t=0: hat(x)
    problem = fp.Problem(fp.unit_interval(cells), operator, alpha=1.1 if where == "initial_rate" else 1, **arguments)
    result = fp.converge(problem, 1, 1e-3, record={"it": record})
    assert abs(result.records["it"][-1] / expected - 1) <= min(1e-3, 3 * result.error["it"])


def test_a_flux_through_a_patch_of_a_side():
    patch = fp.Neumann(lambda x, t: step_in(x[1:], 0.23, 0.38), "left")
    problem = fp.Problem(fp.unit_square(4), fp.Laplace(), alpha=1, initial=0, boundary=[patch])
    result = fp.converge(problem, 0.1, 2e-3, record={"mass": fp.Mass()})
    assert abs(result.records["mass"][-1] / 0.038 - 1) <= min(2e-3, 3 * result.error["mass"])


def test_a_flux_that_has_died_down_needs_shorter_steps_and_no_finer_mesh():  # the first term of the sine series
    operator = fp.Laplace() + fp.Reaction(lambda u: -1e-12 * u * u)  # so that it takes steps
    problem = fp.Problem(fp.unit_interval(4), operator, alpha=1, initial=0, boundary=[fp.Dirichlet(1, "left")])
    result = fp.converge(problem, [0.1, 4, 6], 1e-3, record={"flux": fp.Outflow("left")}, max_unknowns=2000)
    assert result.records["flux"][-1] == pytest.approx(-2 * math.exp(-6 * math.pi**2 / 4), rel=1e-3)
