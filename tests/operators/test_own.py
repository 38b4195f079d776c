"""A user's operator is treated just like a built-in one with the same form and declarations."""

import warnings

import numpy as np
import pytest
import ufl
from support import relaxation, sine, sine_eigenvalue

import fracpde as fp
from fracpde.operators.base import FluxLaw, SolverHints

ENDS = [fp.Dirichlet(1, "left"), fp.Dirichlet(0, "right")]


def copy_of(built_in):
    """The same form and the same public declarations, in a class that has nothing else from the built-in one."""
    declared = {name: getattr(built_in, name) for name in ("gamma", "homogeneous", "symmetric", "power", "lumped")}
    return type("Own", (fp.Operator,), declared | {"form": lambda self, *arguments: built_in.form(*arguments)})()


def solved(operator, dim=1, degree=1, boundary=ENDS):
    mesh = fp.unit_interval(24) if dim == 1 else fp.unit_square(6)
    problem = fp.Problem(
        mesh, operator, alpha=0.9, initial=lambda x: sine(x, dim) / 2, boundary=boundary, degree=degree
    )
    with warnings.catch_warnings(action="ignore", category=fp.AccuracyWarning):
        return fp.solve(problem, fp.uniform(4, 0.2), fp.L1())


@pytest.mark.slow
@pytest.mark.parametrize(("dim", "degree"), [(1, 1), (1, 2), (2, 1), (2, 2)])
def test_a_copy_of_advection_is_stabilised_alike(dim, degree):
    flow = fp.Advection([1.0, 0.3][:dim])
    built_in, own = (solved(fp.Laplace(1e-3) + one, dim, degree) for one in (flow, copy_of(flow)))
    np.testing.assert_allclose(own.final.x.array, built_in.final.x.array, atol=1e-9)
    assert own.warnings == built_in.warnings and bool(own.warnings) == (degree == 2)


class Carried(fp.Operator):
    """Diffusion, decay and a flow to the right, all in one integral."""

    lumped = True

    def __init__(self, diffusivity):
        self.diffusivity = diffusivity

    def form(self, u, v, context):
        return ((self.diffusivity * u.dx(0) - u) * v.dx(0) + 1e-9 * u * v) * ufl.dx


class Drift(fp.Advection):
    def form(self, u, v, context):
        return self.velocity * u.dx(0) * v * ufl.dx


@pytest.mark.parametrize("operator", [Carried(1e-3), fp.Laplace(1e-3) + Drift(1.0)], ids=["mixed", "subclass"])
def test_a_flow_keeps_its_bounds_at_an_outlet_layer(operator):
    values = solved(operator).final.x.array
    assert -1e-3 < values.min() <= 0 and 1 <= values.max() < 1.02


def test_the_diffusion_in_the_same_form_counts_against_the_flow(caplog):
    """On a mesh fine enough for it, Galerkin's method gives the steady state (e − e^x) / (e − 1) to second order."""
    problem = fp.Problem(fp.unit_interval(50), Carried(1.0), alpha=1, initial=0, boundary=ENDS)
    with caplog.at_level("INFO", "fracpde"):
        assert fp.distance(fp.solve(problem, 30).final, lambda x: (np.e - np.exp(x[0])) / (np.e - 1)) < 1e-4
    assert "needs no stabilising" in caplog.text


@pytest.mark.slow
@pytest.mark.parametrize(
    "built_in",
    [fp.Laplace(0.3), fp.PLaplace(1.6), fp.PorousMedium(2), fp.MeanCurvature(), fp.Absorption(2, 0.5)],
    ids=str,
)
def test_a_copy_gives_the_same_answer_for_about_the_same_work(built_in):
    found, expected = (solved(one + fp.Laplace(0.01)) for one in (copy_of(built_in), built_in))
    np.testing.assert_allclose(found.final.x.array, expected.final.x.array, atol=1e-9)
    assert found.stats.newton_iterations < 1.5 * expected.stats.newton_iterations


class Doubled(fp.Laplace):
    def form(self, u, v, context):
        return 2 * super().form(u, v, context)


class Mislabelled(Doubled):
    solver_hints = SolverHints(FluxLaw(1.0))


@pytest.mark.parametrize("kind", [Doubled, Mislabelled])
def test_a_flux_law_that_is_not_the_forms_is_not_used(kind):
    """A Robin condition is all that holds the mean, so the residual would come from the compiled fluxes."""
    problem = fp.Problem(
        fp.unit_interval(8), kind(), alpha=1, initial=lambda x: sine(x, 1), boundary=[fp.Robin(1e9, 0)]
    )
    found = fp.solve(problem, [0.05], fp.L1()).final.x.array.max()
    assert found == pytest.approx(1 / (1 + 0.05 * 2 * sine_eigenvalue(8)), rel=1e-7)


def test_growth_is_read_from_the_form_and_not_from_the_class():
    class Seeded(fp.Absorption):
        def form(self, u, v, context):
            return -(u - 1) * v * ufl.dx

    problem = fp.Problem(fp.unit_interval(2), fp.Laplace() + Seeded(1), alpha=0.6, initial=1 + 1e-9, boundary=[])
    assert fp.solve(problem, 13).norms[2][-1] - 1 == pytest.approx(1e-9 * relaxation(0.6, -1, 13), rel=1e-2)


def test_a_thin_layer_in_its_material_is_warned_of():
    def barrier(x):
        return 1 / (1 + 2000 * np.exp(-(((x[0] - 0.31) / 1e-3) ** 2)))

    class Conduction(fp.Operator):
        def form(self, u, v, context):
            return context.material(barrier) * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx

    with pytest.warns(fp.AccuracyWarning, match="thin layer"):
        fp.solve(fp.Problem(fp.unit_interval(4), Conduction(), alpha=1, initial=1), 0.1)


@pytest.mark.slow
def test_a_flow_that_carries_a_power_of_u_keeps_its_bounds():
    class Kinematic(fp.Advection):
        power = 2.0

    operator = Kinematic(1) + fp.Laplace(1e-4)
    problem = fp.Problem(fp.unit_interval(40), operator, alpha=0.9, initial=0, boundary=ENDS[:1])
    result = fp.solve(problem, 0.5, fp.Adaptive(1e-3), norms=[np.inf])
    assert result.norms[np.inf].max() == pytest.approx(1, abs=1e-3)
