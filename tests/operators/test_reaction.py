"""`Reaction`, `Filtration`, and operators of one's own."""

import math

import numpy as np
import pytest
import ufl
from scipy.optimize import brentq
from scipy.special import erf
from support import orders, relaxation

import fracpde as fp


class Burgers(fp.Operator):
    def form(self, u, v, context):
        return -u * u / 2 * v.dx(0) * ufl.dx


@pytest.mark.slow
@pytest.mark.parametrize(
    ("term", "strong"),
    [
        (fp.Reaction(lambda u: 3 * u * (1 - u)), lambda u: -3 * u * (1 - u)),
        (fp.Reaction(lambda u: u - u**3), lambda u: u**3 - u),
        (Burgers(), lambda u: u * u.dx(0)),
    ],
    ids=["Fisher-KPP", "Allen-Cahn", "Burgers"],
)
@pytest.mark.parametrize("degree", [1, 2])
def test_manufactured_solutions(term, strong, degree):
    """u = (1 + t^α) sin(πx), with the source as a reaction in x and t."""
    alpha = 0.6
    shape = lambda x: ufl.sin(np.pi * x[0])

    def source(x, t):
        u = (1 + t**alpha) * shape(x)
        return math.gamma(1 + alpha) * shape(x) + np.pi**2 * u + strong(u)

    def error(cells):
        operator = fp.Laplace() + term + fp.Reaction(source)
        problem = fp.Problem(
            fp.unit_interval(cells), operator, alpha=alpha, initial=lambda x: np.sin(np.pi * x[0]), degree=degree
        )
        return fp.distance(fp.solve(problem, 1).final, lambda x: 2 * np.sin(np.pi * x[0]))

    assert orders([error(8), error(16)])[0] == pytest.approx(degree + 1, abs=0.1)


@pytest.mark.parametrize("rate", [-2, 0, 1.5])
def test_a_reaction_alone_needs_no_boundary(rate):
    problem = fp.Problem(fp.unit_interval(3), fp.Reaction(lambda u, k=rate: k * u), alpha=0.7, initial=1)
    assert fp.solve(problem, 2).norms[2][-1] == pytest.approx(relaxation(0.7, -rate, 2), rel=1e-5)
    assert problem.predicted_decay_rate is None


@pytest.mark.parametrize(
    ("rate", "message"),
    [(lambda c: c, "unknown argument 'c'.*u, x, t"), (lambda x: x, "scalar"), (lambda u: None, "scalar")],
)
def test_a_wrong_rate_is_named(rate, message):
    with pytest.raises(fp.InputError, match=message):
        fp.solve(fp.Problem(fp.unit_square(2), fp.Reaction(rate), alpha=1, initial=1), 1)


@pytest.mark.slow
def test_neumanns_solution_of_the_stefan_problem():
    """Ice at its melting point, with latent heat 2, beside a wall at temperature 1. u is the enthalpy."""
    k = brentq(lambda k: math.sqrt(math.pi) * k * math.exp(k * k) * erf(k) - 1 / 2, 0, 1)
    front = 2 * k * math.sqrt(0.5)
    heat = 2 * front + 2 * math.sqrt(0.5 / math.pi) * (1 - math.exp(-k * k)) / erf(k)

    def errors(cells):
        operator = fp.Filtration(lambda u: ufl.max_value(u - 2, 0))
        problem = fp.Problem(fp.unit_interval(cells), operator, alpha=1, initial=0, boundary=[fp.Dirichlet(3, "left")])
        found = fp.solve(
            problem, 0.5, fp.Adaptive(1e-3), record={"heat": fp.Mass(), "u": fp.PointValue([0.25])}
        ).records
        return abs(found["heat"][-1] / heat - 1), abs(found["u"][-1] - 3 + erf(0.25 / math.sqrt(2)) / erf(k))

    coarse, fine = errors(12), errors(96)
    assert max(fine) < 3e-3 and max(fine) < max(coarse) / 3


def test_filtration_with_a_power_is_the_porous_medium():
    step = lambda x: 1.0 * (x[0] < 0.33)
    one, other = (
        fp.solve(
            fp.Problem(fp.unit_interval(30), operator, alpha=0.6, initial=step, boundary=[]),
            fp.graded(0.01, 20, 2),
            fp.L1(),
        )
        for operator in (fp.Filtration(lambda u: u**2.5, 3), fp.PorousMedium(2.5, 3))
    )
    np.testing.assert_allclose(one.final.x.array, other.final.x.array, atol=1e-9)


def test_a_potential_that_falls_is_refused():
    problem = fp.Problem(
        fp.unit_interval(4), fp.Filtration(lambda u: u * (1 - u)), alpha=1, initial=0, boundary=[fp.Dirichlet(1)]
    )
    with pytest.raises(fp.InputError, match="potential must not decrease"):
        fp.solve(problem, 1)


@pytest.mark.parametrize(
    "rate",
    [
        lambda u, t: -u * math.exp(-100 * t),
        lambda u, t: -u * float(t),
        lambda u: math.exp(-u),
        lambda u, t: t.value - u,
        lambda u: np.exp(u),
        lambda u, x, t: -u * math.cos(x[0] - t),
        lambda u: max(u, 0),
    ],
)
def test_python_numbers_are_not_taken_from_symbols(rate):
    with pytest.raises(fp.InputError, match="write it in UFL"):
        fp.solve(fp.Problem(fp.unit_interval(2), fp.Reaction(rate), alpha=1, initial=1), 1)


@pytest.mark.parametrize(
    ("rate", "exact"),
    [(lambda u, t: t - u, 1 + 2 * math.exp(-2)), (lambda t: t, 3), (lambda u, t: -t * u, math.exp(-2))],
)
def test_a_bare_t_is_seen_to_change(rate, exact):
    problem = fp.Problem(fp.unit_interval(8), fp.Laplace() + fp.Reaction(rate), alpha=1, initial=1, boundary=[])
    np.testing.assert_allclose(fp.solve(problem, 2).final.x.array, exact, rtol=1e-5)


@pytest.mark.parametrize("rate", [lambda u, t: -u * (t > 0.5), lambda u, t: -u * (t % 1), lambda u, t: -u * int(t)])
def test_any_other_slip_with_a_symbol_gets_advice(rate):
    with pytest.raises((TypeError, fp.InputError), match=r"ufl\.conditional"):
        fp.solve(fp.Problem(fp.unit_interval(2), fp.Reaction(rate), alpha=1, initial=1), 1)


@pytest.mark.parametrize("name", ["source", "capacity"])
@pytest.mark.parametrize("formula", [lambda x: x > 0.5, lambda x: 1 + 2 * (x > 0.5)])
def test_a_comparison_is_no_number_in_data_either(name, formula):
    mesh = fp.unit_interval(2)
    with pytest.raises(fp.InputError, match=f"{name} uses a comparison"):
        fp.Problem(mesh, fp.Laplace(), alpha=1, initial=0, **{name: formula(ufl.SpatialCoordinate(mesh)[0])})
