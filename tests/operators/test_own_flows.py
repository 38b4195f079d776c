"""A flow is found in a user's form, whatever else that holds or declares."""

import numpy as np
import pytest
import ufl
from ordinary import INLET, line
from pytest import approx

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


class Eroding(fp.Operator):
    def __init__(self, lumped):
        self.lumped = lumped

    def form(self, u, v, context):
        return abs(u.dx(0)) * v * ufl.dx


def eroded(lumped):
    operator, step = fp.Laplace(1e-3) + Eroding(lumped), lambda x: 1.0 * (x[0] < 0.4)
    problem = fp.Problem(line(0, 1, 100), operator, alpha=1, initial=step, boundary=[])
    return fp.solve(problem, 0.3, fp.Adaptive(1e-3), record={"left": fp.Mass()})


@pytest.mark.slow
def test_a_rate_of_the_gradient_is_a_flow():  # by Hopf and Lax, the step moves back at the speed 1
    result = eroded(lumped=True)
    assert result.records["left"][-1] == approx(0.1, abs=0.015) and np.min(result.final.x.array) >= -0.02


def test_a_rate_of_the_gradient_does_not_undershoot_in_silence():
    with pytest.warns(fp.AccuracyWarning, match="does not let it pass 0; .* or lump the mass"):
        eroded(lumped=False)
