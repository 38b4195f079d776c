"""A Jacobian that has become too stiff must not pass for convergence, and growth must not be stepped over."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from drawn_models import ODEModel
from scipy.integrate import solve_ivp
from support import relaxation

import fracpde as fp

SCHEMES = [(2, fp.Adaptive()), (fp.uniform(2, 0.05), fp.L1())]


@pytest.mark.parametrize(("times", "scheme"), SCHEMES)
@pytest.mark.parametrize("angle", [0, 0.6])
def test_an_ode_mode_that_loses_its_stiffness(times, scheme, angle):
    """In its own axes the system is two scalar equations, whose solver keeps no Jacobian."""
    turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    parts = [lambda t, y: np.cos(5 * t) - y, lambda t, y: 1 - (1e8 if t < 0.93 else 0.1) * (y - 2)]
    rhs = lambda t, y: turn @ [part(t, z) for part, z in zip(parts, turn.T @ y, strict=True)]
    alone = [fp.solve(fp.ODEProblem(part, alpha=0.8, initial=2), times, scheme).final for part in parts]
    found = fp.solve(fp.ODEProblem(rhs, alpha=0.8, initial=turn @ [2, 2]), times, scheme).final
    np.testing.assert_allclose(turn.T @ found, alone, atol=3e-5)


@pytest.mark.parametrize("operator", [fp.Laplace, lambda d: fp.PLaplace(2.5, d), lambda d: fp.PorousMedium(2, d)])
def test_one_region_that_loses_its_stiffness(operator):
    def final(shortcuts):
        mesh = fp.unit_interval(16)
        x, conductance = ufl.SpatialCoordinate(mesh)[0], fem.Constant(mesh, 1e12)
        source = lambda x, t: 1 + np.sin(9 * t) * (x[0] < 0.5)
        problem = fp.Problem(
            mesh,
            operator(ufl.conditional(x < 0.5, 1, conductance)),
            alpha=0.8,
            initial=1,
            source=source,
            boundary=[fp.Dirichlet(1)],
        )
        for state in fp.steps(problem, fp.uniform(1, 0.02), fp.L1(), shortcuts=shortcuts):
            conductance.value = 1e12 if state.t < 0.5 else 1
        return state.u.x.array

    np.testing.assert_allclose(final(True), final(False), rtol=1e-8)


def test_a_reaction_that_stops_under_a_stronger_diffusion():
    operator = fp.Laplace(1e3) + fp.Reaction(lambda u, t: 1 - ufl.conditional(t < 1, 1e8, 0) * (u - 1) * u)
    result = fp.solve(fp.Problem(fp.unit_interval(200), operator, alpha=1, initial=1, boundary=[]), 3)
    assert result.norms[2][-1] == pytest.approx(3, rel=1e-5)


def test_a_stiff_island_adds_no_source_of_its_own():
    """Rounding in a matrix of size 1e12 would act on u = 300 as one."""
    island = lambda x: np.where(abs(x[0] - 0.5) < 0.25, 1e12, 1)
    problem = fp.Problem(
        fp.unit_interval(12), fp.Laplace(island), alpha=1, initial=300, source=1, boundary=[fp.Dirichlet(300)]
    )
    assert fp.solve(problem, 10, fp.Adaptive(1e-10)).final.x.array.max() - 300 == pytest.approx(3 / 32, rel=1e-6)


@pytest.mark.parametrize("alpha", [0.6, 1])
def test_a_faint_seed_grows_on_time(alpha):
    """Beside a level of 1, where the error control sees nothing of it."""
    end = 14 if alpha == 1 else 13
    growth = fp.Reaction(lambda u: (u - 1) * (1 - (u - 1) ** 2))
    on_mesh = fp.solve(
        fp.Problem(fp.unit_interval(4), fp.Laplace() + growth, alpha=alpha, initial=1 + 1e-9, boundary=[]), end
    )
    as_ode = fp.solve(fp.ODEProblem(lambda t, y: (y - 1) * (1 - (y - 1) ** 2), alpha=alpha, initial=1 + 1e-9), end)
    assert [on_mesh.norms[2][-1] - 1, as_ode.final - 1] == pytest.approx(
        [1e-9 * relaxation(alpha, -1, end)] * 2, rel=1e-2
    )


@pytest.mark.usefixtures("either_path")
def test_a_faint_spiral_grows_too():
    matrix = np.array([[0.5, -3], [3, 0.5]])
    result = fp.solve(
        fp.ODEProblem(lambda t, y: matrix @ (y - 1), alpha=1, initial=[1 + 1e-9, 1]), 30, fp.Adaptive(1e-8)
    )
    assert np.hypot(*(result.final - 1)) == pytest.approx(1e-9 * np.exp(15), rel=1e-2)


def test_growth_in_a_small_part_of_the_domain():
    rate = lambda u, x: ufl.conditional(x[0] < 0.1, 50, -1) * (u - 1) * (2 - u)
    problem = fp.Problem(
        fp.unit_interval(40), fp.Laplace(1e-3) + fp.Reaction(rate), alpha=1, initial=1 + 1e-10, boundary=[]
    )
    result = fp.solve(problem, 1e6, fp.Adaptive(1e-4), record={"wall": fp.PointValue([0])})
    assert result.records["wall"][-1] == pytest.approx(2, rel=1e-3)
    with pytest.warns(fp.AccuracyWarning, match="too long for a mode that grows"):
        fp.solve(problem, fp.uniform(100, 10), fp.L1())


def test_growth_that_diffusion_outweighs_costs_nothing():
    problem = fp.Problem(
        fp.unit_interval(32), fp.Laplace() + fp.Reaction(lambda u: 8 * u * (1 - u * u)), alpha=0.5, initial=1e-3
    )
    assert fp.solve(problem, 1e12, fp.Adaptive(1e-3)).stats.steps < 400
    assert fp.solve(problem, fp.uniform(100, 10), fp.L1()).warnings == ()


def test_an_exact_equilibrium_is_left_in_peace():
    problem = fp.Problem(
        fp.unit_interval(4), fp.Laplace() + fp.Reaction(lambda u: u * (1 - u)), alpha=1, initial=0, boundary=[]
    )
    result = fp.solve(problem, 1e12)
    assert result.norms[2][-1] == 0 and result.stats.steps < 100


def test_an_rhs_that_fills_one_array():
    out = np.zeros(2)

    def rhs(t, y):
        out[:] = y[1], 30 * (1 - y[0] ** 2) * y[1] - y[0]
        return out

    expected = solve_ivp(lambda t, y: rhs(t, y).copy(), (0, 10), [2, 0], "Radau", rtol=1e-10, atol=1e-12).y[:, -1]
    np.testing.assert_allclose(fp.solve(fp.ODEProblem(rhs, alpha=1, initial=[2, 0]), 10).final, expected, rtol=1e-5)


def test_a_frozen_mode_that_the_first_probe_barely_touches():
    model = ODEModel(164)
    found, plain = (fp.solve(model.problem(), 1, shortcuts=shortcuts).final for shortcuts in (True, False))
    np.testing.assert_allclose(found, plain, rtol=1e-5)


@pytest.mark.parametrize("unit", [1e-9, 1, 1e20])
def test_a_pulse_beside_a_nonlinear_term_in_any_units(unit):
    rhs = lambda t, y: unit * (500 * (0.7445 < t < 0.7451) - (y / unit - 1) ** 3)
    expected = 1 + (0.3**-2 + 2 * (1 - 0.7448)) ** -0.5
    assert fp.solve(fp.ODEProblem(rhs, alpha=1, initial=unit), 1).final / unit == pytest.approx(expected, rel=1e-5)
