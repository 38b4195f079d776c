"""An equation that is not the one that its author meant is warned of, or refused."""

import numpy as np
import pytest
import ufl
from drawn_terms import own
from ordinary import INLET, MASS, halves, last, line
from pytest import approx

import fracpde as fp


def test_a_sealed_body_with_two_orders():  # the manual promises a constant mass
    problem = fp.Problem(halves(20), fp.Laplace(), alpha={"a": 0.4, "b": 0.9}, initial={"a": 1, "b": 0}, boundary=[])
    with pytest.warns(fp.AccuracyWarning, match="mass is not conserved"):
        fp.solve(problem, 1)


def test_a_value_held_on_the_axis():  # a line holds nothing, so the answer is 0
    with pytest.raises(fp.InputError, match="lies on the axis"):
        fp.Problem(line(0, 1, 20), fp.Laplace(), alpha=1, initial=0, boundary=INLET, symmetry="cylindrical")


def test_a_zero_flux_on_the_axis_is_let_pass():
    ends = [fp.Neumann(0, "left"), fp.Neumann(1, "right")]
    problem = fp.Problem(line(0, 1, 20), fp.Laplace(), alpha=1, initial=0, boundary=ends, symmetry="cylindrical")
    assert last(fp.solve(problem, 1, record=MASS)) == approx(2 * np.pi)


def test_regions_that_exchange_nothing_may_differ_in_order():
    problem = fp.Problem(halves(4), fp.Reaction(lambda u: -u), alpha={"a": 0.4, "b": 0.9}, initial=1)
    assert not fp.solve(problem, 1).warnings


@pytest.mark.parametrize("when", [lambda t: t < 0.1, lambda t: t > 0.6])
def test_an_order_that_differs_only_for_a_while(when):
    kernel = fp.VariableOrder(lambda x, t: 0.9 - 0.5 * x[0] * when(t))
    problem = fp.Problem(line(0, 1, 10), fp.Laplace(), kernel=kernel, initial=lambda x: x[0], boundary=[])
    with pytest.warns(fp.AccuracyWarning, match="mass is not conserved"):
        fp.solve(problem, fp.uniform(1, 0.05), fp.L1())


def chemotaxis(drift, signal_boundary):
    mesh, rate = line(0, 1, 20), fp.Reaction(lambda a, b: a - b)
    return fp.Coupled(
        a=fp.Problem(mesh, fp.Laplace() + drift, alpha=1, initial=lambda x: 0.5 + x[0], boundary=[]),
        b=fp.Problem(mesh, fp.Laplace() + rate, alpha=1, initial=1, boundary=signal_boundary),
    )


@pytest.mark.parametrize(
    "walls", [[], [fp.Neumann(0)], [fp.Neumann(lambda x, t: 0 * x[0])], [fp.Robin(1e-6, 0)], INLET]
)
def test_a_drift_along_the_gradient_of_a_sealed_field(walls):
    with pytest.warns(fp.AccuracyWarning, match="a leaks through"):
        fp.solve(chemotaxis(fp.Advection(lambda b: ufl.grad(b)), walls), 0.1)


def test_such_a_drift_with_no_wall_or_as_advised_is_let_pass():
    assert not fp.solve(chemotaxis(fp.Advection(lambda b: ufl.grad(b)), [fp.Dirichlet(1)]), 0.1).warnings
    drift = own(lambda u, v, context: -u * ufl.dot(ufl.grad(context.fields["b"]), ufl.grad(v)) * ufl.dx)
    assert last(fp.solve(chemotaxis(drift, []), 1, record={"m": fp.Mass(field="a")})) == approx(1, rel=1e-12)


def test_a_flow_that_runs_along_its_walls_is_let_pass():
    mesh, heads = fp.unit_square(6), [fp.Dirichlet(1, "left"), fp.Dirichlet(0, "right")]
    pair = fp.Coupled(
        h=fp.Problem(mesh, fp.Laplace(), alpha=1, initial=lambda x: 1 - x[0], boundary=heads),
        c=fp.Problem(mesh, fp.Laplace() + fp.Advection(lambda h: -ufl.grad(h)), alpha=1, initial=0, boundary=INLET),
    )
    assert fp.solve(pair, 50)["c"].final.x.array == approx(1, rel=1e-5)


def test_a_slow_leak_over_a_long_time():
    mesh, repellent = line(0, 1, 200), lambda x, t: np.exp(-(((x[0] - 0.5) / 0.05) ** 2))
    pair = fp.Coupled(
        a=fp.Problem(mesh, fp.Laplace() + fp.Advection(lambda b: -ufl.grad(b)), alpha=1, initial=1, boundary=[]),
        b=fp.Problem(mesh, fp.Laplace() + fp.Absorption(900), alpha=1, initial=0, source=repellent, boundary=[]),
    )
    with pytest.warns(fp.AccuracyWarning, match="a leaks through"):
        fp.solve(pair, 1e6, fp.Adaptive(1e-3))


def test_rounding_in_a_uniform_signal_is_no_leak():
    mesh, rate = line(0, 1, 20), fp.Reaction(lambda a, b: a - b)
    pair = fp.Coupled(
        a=fp.Problem(mesh, fp.Laplace() + fp.Advection(lambda b: ufl.grad(b)), alpha=1, initial=1, boundary=[]),
        b=fp.Problem(mesh, fp.Laplace() + rate, alpha=1, initial=0.3, boundary=[]),
    )
    assert last(fp.solve(pair, 100, record={"m": fp.Mass(field="a")})) == approx(1, rel=1e-9)


@pytest.mark.parametrize("weight", [1, 3])
def test_one_order_in_two_spellings_conserves_mass(weight):
    kernels = {"a": fp.Caputo(0.5), "b": fp.MultiTerm({0.5: weight})}
    problem = fp.Problem(halves(20), fp.Laplace(), kernel=kernels, initial=lambda x: x[0], boundary=[])
    result = fp.solve(problem, 1e12)
    assert result.final.x.array == approx((1 + 3 * weight) / (4 + 4 * weight), rel=1e-4) and not result.warnings
