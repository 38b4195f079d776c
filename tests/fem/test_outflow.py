"""`Outflow` balances the mass, and its parts add up."""

import numpy as np
import pytest
import ufl
from support import MESHES

import fracpde as fp

SIDES = ("left", "right", "bottom", "top")


class Radiating(fp.Operator):
    def form(self, u, v, context):
        return ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx + u**4 * v * ufl.ds


@pytest.mark.slow
@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize(
    "operator", [fp.PLaplace(1.4), fp.PorousMedium(2), Radiating(), fp.Laplace() + fp.Advection([1, -2])], ids=str
)
def test_overlapping_conditions(operator, degree):
    boundary = [
        fp.Neumann(0.3),
        fp.Robin(2, 1.5, ["left", "top"]),
        fp.Dirichlet(1, "left"),
        fp.Dirichlet(2, lambda x: x[1] + (x[0] < 0.4) < 1e-9),
    ]
    problem = fp.Problem(fp.unit_square(4), operator, alpha=1, initial=1, source=0.7, boundary=boundary, degree=degree)
    record = {side: fp.Outflow(side) for side in SIDES} | {"all": fp.Outflow(), "mass": fp.Mass()}
    found = fp.solve(problem, fp.uniform(1, 0.1), fp.L1(), record=record).records
    np.testing.assert_allclose(np.diff(found["mass"]) / 0.1, 0.7 - found["all"][1:], atol=1e-10)
    np.testing.assert_allclose(sum(found[side] for side in SIDES), found["all"], atol=1e-10)


@pytest.mark.parametrize("p", [1.3, 2, 4])
def test_a_wall_at_any_level(p):
    def outflows(wall):
        problem = fp.Problem(
            fp.unit_interval(12), fp.PLaplace(p), alpha=0.6, initial=wall + 1, boundary=[fp.Dirichlet(wall)]
        )
        found = fp.solve(
            problem, 100, fp.Adaptive(1e-6), record={"left": fp.Outflow("left"), "all": fp.Outflow()}
        ).records
        return found["left"][-1], found["all"][-1]

    assert outflows(7) == pytest.approx(outflows(0), rel=1e-3)


@pytest.mark.parametrize("contrast", [1e-12, 1e12])
def test_each_wall_of_two_unlike_layers(contrast):
    layers = fp.Laplace(lambda x: np.where(x[0] < 0.5, 1, contrast))
    problem = fp.Problem(
        fp.unit_interval(8), layers, alpha=1, initial=0, boundary=[fp.Dirichlet(5, "left"), fp.Dirichlet(4, "right")]
    )
    found = fp.solve(
        problem, [1e20, 2e20, 3e20], fp.L1(), record={side: fp.Outflow(side) for side in SIDES[:2]}
    ).records
    assert (-found["left"][-1], found["right"][-1]) == pytest.approx([2 / (1 + 1 / contrast)] * 2, rel=1e-6, abs=0)


def test_a_drain_inside_the_mesh():
    mesh = fp.read_mesh(MESHES / "triangle-1-v4-binary.msh")
    problem = fp.Problem(mesh, fp.Laplace(), alpha=1, initial=0, source=3, boundary=[fp.Dirichlet(1, "seam")])
    found = fp.solve(
        problem, 1e3, record={"all": fp.Outflow(), "seam": fp.Outflow("seam"), "inlet": fp.Outflow("inlet")}
    ).records
    assert [values[-1] for values in found.values()] == pytest.approx([6, 6, 0])
