"""`capacity` and `storage`."""

import math

import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy.integrate import solve_ivp
from scipy.optimize import brentq
from support import relaxation, sine_eigenvalue

import fracpde as fp

ISOTHERMS = {"Langmuir": lambda u: u + 4 * u / (1 + 2 * u), "Freundlich": lambda u: u + 2 * u**0.5}


def halves(cells=16):
    return fp.box_mesh(np.linspace(0, 1, cells + 1), regions={"a": lambda x: x[0] < 0.5, "b": lambda x: x[0] > 0.5})


@pytest.mark.parametrize("capacity", [1e-9, lambda x: 1e-9 + 0 * x[0], {"a": 1e-9, "b": 1e-9}])
def test_a_capacity_slows_the_decay(capacity):
    problem = fp.Problem(
        halves(), fp.Laplace(2e-9), alpha=0.6, capacity=capacity, initial=lambda x: np.sin(np.pi * x[0])
    )
    result = fp.solve(problem, 1, record={"mass": fp.Mass()})
    expected = relaxation(0.6, 2 * sine_eigenvalue(16), 1)
    assert result.norms[2][-1] / result.norms[2][0] == pytest.approx(expected, rel=1e-5)
    assert result.records["mass"][-1] == pytest.approx(1e-9 * expected / 16 / np.tan(np.pi / 32), rel=1e-5, abs=0)
    assert problem.predicted_decay_rate == 0.6


@pytest.mark.parametrize("degree", [1, 2])
def test_two_bodies_reach_their_common_temperature(degree):
    problem = fp.Problem(
        halves(),
        fp.Laplace(),
        alpha=1,
        capacity={"a": 1, "b": 4},
        initial={"a": 10, "b": 0},
        boundary=[],
        degree=degree,
    )
    found = fp.solve(problem, 100, record={"all": fp.Mass(), "b": fp.Mass("b"), "u": fp.PointValue([0.1])}).records
    np.testing.assert_allclose(found["all"], 5, rtol=1e-10)
    assert (found["b"][-1], found["u"][-1]) == pytest.approx((4, 2))


@pytest.mark.parametrize("name", ISOTHERMS)
def test_sorption_against_the_method_of_lines(name):
    """The same lumped elements, with θ as the unknown, by SciPy."""
    theta, cells = ISOTHERMS[name], 20
    inverse = np.vectorize(lambda value: brentq(lambda u: theta(u) - value, 0, 2, xtol=1e-15) if value > 0 else 0.0)
    rate = lambda t, stored: np.diff(np.r_[1, (u := inverse(stored)), u[-2]], 2) * cells**2
    expected = inverse(solve_ivp(rate, (0, 0.3), np.zeros(cells), rtol=1e-8, atol=1e-10).y[:, -1])
    operator = fp.Laplace()
    problem = fp.Problem(
        fp.unit_interval(cells), operator, alpha=1, initial=0, storage=theta, boundary=[fp.Dirichlet(1, "left")]
    )
    found = fp.solve(problem, 0.3, fp.Adaptive(1e-5)).final.x.array[np.argsort(problem.points[:, 0])]
    np.testing.assert_allclose(found[1:], expected, atol=3e-5)
    assert problem.predicted_decay_rate is None


@pytest.mark.parametrize("name", ISOTHERMS)
@pytest.mark.parametrize("degree", [1, 2])
def test_sorption_conserves_what_is_stored(name, degree):
    operator = fp.Laplace(0.01) + fp.Advection(lambda x: 0.2 * x[0] * (1 - x[0]))
    problem = fp.Problem(
        fp.unit_interval(24),
        operator,
        alpha=0.8,
        initial=0,
        capacity=0.4,
        storage=ISOTHERMS[name],
        degree=degree,
        boundary=[fp.Neumann(0.1, "left")],
    )
    result = fp.solve(problem, fp.uniform(1, 0.05), fp.GrunwaldLetnikov(), record={"mass": fp.Mass()})
    plain = fp.solve(fp.ODEProblem(lambda t, y: 0.1, alpha=0.8, initial=0), fp.uniform(1, 0.05), fp.GrunwaldLetnikov())
    np.testing.assert_allclose(result.records["mass"], plain.values, rtol=1e-9)


def saturation(h):
    """Van Genuchten's, for the soil of Celia, Bouloutas and Zarba (1990). h is in cm."""
    return ufl.conditional(h < 0, (1 + (0.0335 * h) ** 2) ** -0.5, 1)


class Richards(fp.Operator):
    def form(self, h, v, context):
        s = saturation(h)
        conductivity = 0.00922 * ufl.sqrt(s) * (1 - ufl.conditional(h < 0, -0.0335 * h * s, 0)) ** 2
        return conductivity * (h.dx(0) + 1) * v.dx(0) * ufl.dx


def soil(boundary, cells=30, **more):
    water = lambda h: 0.102 + 0.266 * saturation(h)
    return fp.Problem(
        fp.box_mesh(np.linspace(0, 30, cells + 1)), Richards(), storage=water, initial=-1000, boundary=boundary, **more
    )


@pytest.mark.slow
def test_rain_on_dry_soil_is_all_accounted_for():
    result = fp.solve(
        soil([fp.Neumann(0.012, "right")], 15, alpha=1), 500, record={"water": fp.Mass(), "top": fp.PointValue([30])}
    )
    np.testing.assert_allclose(result.records["water"], result.records["water"][0] + 0.012 * result.times, rtol=1e-8)
    assert result.records["top"][-1] > 0  # saturated, since the rain outruns the conductivity


@pytest.mark.slow
@pytest.mark.parametrize(("times", "scheme"), [(1e5, fp.Adaptive(1e-3)), (fp.geometric(1, 1e5, 40), fp.L1())])
def test_a_ponded_column_fills_until_it_is_hydrostatic(times, scheme):
    result = fp.solve(soil([fp.Dirichlet(5, "right")], alpha=1), times, scheme, record={"water": fp.Mass()})
    assert fp.distance(result.final, lambda x: 35 - x[0], np.inf) < 1e-6
    assert result.records["water"][-1] == pytest.approx(0.368 * 30, rel=1e-10)


@pytest.mark.parametrize(
    ("message", "changes"),
    [
        ("capacity must be positive", {"capacity": -1}),
        ("capacity must be positive", {"capacity": lambda x: x[0] - 0.5}),
        ("capacity gives no value", {"capacity": {"a": 1}}),
        ("storage must not decrease", {"storage": lambda u: -u}),
        ("storage must not decrease", {"storage": lambda u: ufl.sin(u), "boundary": [fp.Dirichlet(3)]}),
        ("storage must be a function of u", {"storage": 2}),
        ("storage must be a formula in the value of u", {"storage": lambda u: u.dx(0)}),
    ],
)
def test_bad_input_is_refused_before_the_first_step(message, changes):
    with pytest.raises(fp.InputError, match=message) as caught:
        fp.solve(fp.Problem(halves(), fp.Laplace(), alpha=1, initial=0, **changes), 1)
    assert caught.value.result is None or caught.value.result.stats.steps == 0


def test_a_capacity_that_changes_is_refused():
    mesh = halves()
    capacity = fem.Constant(mesh, 1.0)
    with pytest.raises(fp.InputError, match="capacity must not change"):
        for _ in fp.steps(fp.Problem(mesh, fp.Laplace(), alpha=1, initial=1, capacity=capacity), 1):
            capacity.value += 1


def test_a_storage_function_that_is_zero_where_u_is_not():
    """An enthalpy in kelvins. The source is uniform, so θ = t^α / Γ(1 + α) from the time it is switched on."""
    source = lambda x, t: float(t > 0.5) + 0 * x[0]
    storage = lambda u: (u - 300) + (u - 300) ** 3
    problem = fp.Problem(halves(4), fp.Laplace(), alpha=0.5, initial=300, storage=storage, source=source, boundary=[])
    result = fp.solve(problem, 1, record={"mass": fp.Mass()})
    assert result.records["mass"][-1] == pytest.approx(0.5**0.5 / math.gamma(1.5), rel=1e-5)


def test_storage_beside_a_region_of_far_higher_order():
    """In the first steps, the two regions' masses enter the equation with weights that are 1e14 apart."""
    arguments = {"alpha": {"a": 0.2, "b": 1}, "initial": 1, "boundary": [fp.Dirichlet(0, "left")]}
    stored = fp.Problem(halves(8), fp.Laplace(2), storage=lambda u: 2 * u, **arguments)
    plain = fp.Problem(halves(8), fp.Diffusion(lambda u, grad_u: 1, lumped=True), **arguments)
    found, expected = (fp.solve(one, 0.1, fp.Adaptive(1e-4)).final for one in (stored, plain))
    np.testing.assert_allclose(found.x.array, expected.x.array, atol=1e-3)


def test_rounding_in_the_slope_of_a_flat_potential_is_no_fall():
    """The corners of Stefan's potential are rounded off over 0.005, so the heat taken in is nearly the same."""

    def heat(ramp):
        melting = fp.Filtration(lambda h: h - ramp(h) + ramp(h - 1))
        problem = fp.Problem(fp.unit_interval(40), melting, alpha=0.8, initial=0, boundary=[fp.Dirichlet(2, "left")])
        return fp.solve(problem, fp.uniform(0.05, 0.005), fp.L1(), norms=[1]).norms[1][-1]

    sharp = heat(lambda h: ufl.max_value(h, 0))
    assert heat(lambda h: ufl.ln(1 + ufl.exp(200 * h)) / 200) == pytest.approx(sharp, rel=1e-2)
