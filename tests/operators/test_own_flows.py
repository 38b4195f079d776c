"""A flow is found in a user's form, whatever else that holds or declares."""

import numpy as np
import pytest
import ufl
from ordinary import INLET, line
from pytest import approx
from scipy.special import logsumexp

import fracpde as fp


@pytest.mark.slow
@pytest.mark.parametrize(("base", "arguments"), [(fp.MeanCurvature, [1e-3]), (fp.PLaplace, [2.5, 1e-3])])
def test_a_drift_in_a_subclass_of_a_symmetric_diffusion(base, arguments):  # u = 1 up to a layer of 0.03 at the most
    class Drifting(base):
        def form(self, u, v, context):
            return super().form(u, v, context) + u.dx(0) * v * ufl.dx

    walls = [*INLET, fp.Dirichlet(0, "right")]
    problem = fp.Problem(line(0, 1, 20), Drifting(*arguments), alpha=1, initial=0, boundary=walls)
    result = fp.solve(problem, 10, fp.Adaptive(1e-3), record={"u": fp.PointValue([0.9])})
    assert result.records["u"][-1] == approx(1, abs=0.02) and result.final.x.array.max() <= 1.02


@pytest.mark.slow
def test_a_dip_beside_a_sediment_is_no_smooth_peak():  # Boltzmann's density is positive, so its L¹ norm is its mass
    class Settling(fp.Operator):
        def form(self, u, v, context):
            return -u * v.dx(0) * ufl.dx

    problem = fp.Problem(line(0, 1, 100), fp.Laplace(2e-3) + Settling(), alpha=1, initial=1, boundary=[])
    assert fp.solve(problem, 100, fp.Adaptive(1e-4), norms=(1,)).norms[1][-1] == approx(1, abs=2e-3)


class Rate(fp.Operator):
    def __init__(self, rate, lumped=False):
        self.rate, self.lumped = rate, lumped

    def form(self, u, v, context):
        return self.rate(u.dx(0), context) * v * ufl.dx


def from_a_step(rate):
    operator, step = fp.Laplace(1e-3) + Rate(rate), lambda x: 1.0 * (x[0] < 0.4)
    problem = fp.Problem(line(0, 1, 100), operator, alpha=1, initial=step, boundary=[])
    return fp.solve(problem, 0.3, fp.Adaptive(1e-3), record={"left": fp.Mass()})


@pytest.mark.slow
@pytest.mark.parametrize("rate", [lambda g, c: abs(g), lambda g, c: (g * g + c.grad_epsilon**2) ** 0.5 * 2 * c.t / 0.3])
def test_the_size_of_the_gradient_is_a_flow(rate):  # by Hopf and Lax, the step moves back by 0.3
    result = from_a_step(rate)
    assert result.records["left"][-1] == approx(0.1, abs=0.015) and result.final.x.array.min() >= -0.02


@pytest.mark.slow
def test_a_higher_power_of_the_gradient_does_not_undershoot_in_silence():
    with pytest.warns(fp.AccuracyWarning, match="does not let it pass 0"):
        from_a_step(lambda g, c: (g * g + c.grad_epsilon**2) ** 0.55)


@pytest.mark.slow
@pytest.mark.parametrize("rate", [lambda g, c: g * g / 2, lambda g, c: abs(g) ** 2 / 2])
def test_a_square_of_the_gradient_keeps_its_peak(rate):  # Cole and Hopf
    y, d, t = np.linspace(-2, 3, 20001), 1e-3, 0.2
    spreading = -((y - 0.5) ** 2) / (4 * d * t)
    exact = -2 * d * (logsumexp(spreading - np.sin(np.pi * y) ** 2 / (2 * d)) - logsumexp(spreading))
    operator, hump = fp.Laplace(d) + Rate(rate, lumped=True), lambda x: np.sin(np.pi * x[0]) ** 2
    problem = fp.Problem(line(0, 1, 50), operator, alpha=1, initial=hump, boundary=[])
    assert fp.solve(problem, t).final.x.array.max() == approx(exact, abs=2e-3)


def test_an_absolute_value_of_another_in_a_flux():  # it carries a constant state nowhere
    class Odd(fp.Operator):
        def form(self, u, v, context):
            return (u.dx(0) + u * abs(abs(u) + u.dx(0))) * v.dx(0) * ufl.dx

    problem = fp.Problem(line(0, 1, 8), Odd(), alpha=1, initial=1, boundary=[fp.Dirichlet(1)])
    assert fp.solve(problem, 1).final.x.array == approx(1)
