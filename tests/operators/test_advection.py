"""`Advection`."""

import math

import mpmath
import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy.special import erfc, erfcx
from support import at, inverted, orders

import fracpde as fp

INLET = [fp.Dirichlet(1, "left")]


def column(cells, diffusivity, length=1, **more):
    arguments = {"alpha": 1, "initial": 0, "boundary": INLET} | more
    return fp.Problem(
        fp.box_mesh(np.linspace(0, length, cells + 1)), fp.Laplace(diffusivity) + fp.Advection(1), **arguments
    )


@pytest.mark.parametrize(("degree", "cells", "tolerance"), [(1, 600, 5e-4), (2, 150, 2e-4)])
def test_ogata_and_banks(degree, cells, tolerance):
    d, t = 0.02, np.array([0.6, 0.9, 1.2, 1.6])
    exact = (
        erfc((1 - t) / np.sqrt(4 * d * t)) + np.exp(-((1 - t) ** 2) / (4 * d * t)) * erfcx((1 + t) / np.sqrt(4 * d * t))
    ) / 2
    result = fp.solve(column(cells, d, 3, degree=degree), t, record={"c": fp.PointValue([1])})
    np.testing.assert_allclose(result.records["c"][at(result, t)], exact, atol=tolerance)


@pytest.mark.parametrize("shortcuts", [True, False])
def test_a_fractional_column_with_a_flux_at_its_inlet(shortcuts):
    d, alpha, t = 0.05, 0.7, [0.5, 2.0]

    def transform(z):
        root = (1 - mpmath.sqrt(1 + 4 * d * z**alpha)) / (2 * d)
        return mpmath.exp(root) / (z * (1 - d * root))

    problem = column(80, d, 4, alpha=alpha, degree=2, boundary=[fp.Neumann(1, "left")])
    result = fp.solve(problem, t, fp.Adaptive(1e-5), record={"c": fp.PointValue([1])}, shortcuts=shortcuts)
    np.testing.assert_allclose(result.records["c"][at(result, t)], inverted(transform, t), rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("peclet", [0.9, 3, 1000])
@pytest.mark.parametrize("alpha", [0.6, 1])
def test_a_front_and_an_outflow_layer_keep_their_bounds(peclet, alpha):
    problem = column(40, 1 / (80 * peclet), alpha=alpha, boundary=[*INLET, fp.Dirichlet(0, "right")])
    values = np.array([state.u.x.array for state in fp.steps(problem, 5, fp.Adaptive(1e-4))])
    assert values.min() > -0.02 and values.max() < 1.02
    assert np.median(values[-1]) > 0.8


@pytest.mark.slow
@pytest.mark.parametrize(("peclet", "velocity"), [(1000, [1, 0.6]), (1000, [1, -0.7]), (2, [1, -0.3])])
def test_a_flow_askew_to_the_mesh(peclet, velocity):
    inlet = fp.Dirichlet(lambda x, t: 1.0 * (abs(x[1] - 0.5) < 0.22) * (x[0] == 0))
    problem = fp.Problem(
        fp.unit_square(20), fp.Laplace(1 / (40 * peclet)) + fp.Advection(velocity), alpha=1, initial=0, boundary=[inlet]
    )
    result = fp.solve(
        problem,
        [0.2, 0.5, 3],
        fp.Adaptive(1e-3),
        keep=True,
        record={"c": fp.PointValue([0.4, 0.5 + 0.4 * velocity[1]])},
    )
    values = np.array([result.at(t).x.array for t in (0.2, 0.5, 3)])
    assert values.min() > -0.02 and values.max() < 1.02
    assert result.records["c"][-1] > 0.9


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dim", "degree", "diffusivity"), [(1, 1, 1e-6), (1, 2, 1e-6), (2, 1, 1), (2, 1, 1e-6), (2, 2, 1e-6)]
)
def test_the_order_is_kept_for_a_smooth_solution(dim, degree, diffusivity):
    def error(cells):
        mesh = (fp.unit_interval, fp.unit_square)[dim - 1](cells)
        x, velocity = ufl.SpatialCoordinate(mesh), ufl.as_vector([1.0, 0.4][:dim])
        exact = 2 + ufl.sin(4 * x[0] + 2 * x[dim - 1])
        source = ufl.div(velocity * exact - diffusivity * ufl.grad(exact))
        operator = fp.Laplace(diffusivity) + fp.Advection([1, 0.4][:dim])
        inlet = fp.Dirichlet(exact, None if diffusivity == 1 else ["left", "bottom"][:dim])
        problem = fp.Problem(mesh, operator, alpha=0.8, initial=exact, source=source, boundary=[inlet], degree=degree)
        return fp.distance(fp.solve(problem, fp.uniform(2, 0.25), fp.L1()).final, exact)

    assert orders([error(cells * (3 - dim) // degree) for cells in (24, 48)])[0] > degree + 0.45


def test_ripples_at_a_higher_degree_are_named():
    with pytest.warns(fp.AccuracyWarning, match="too coarse for the flow"):
        fp.solve(column(30, 1e-5, degree=2), 0.5, fp.Adaptive(1e-3))


@pytest.mark.parametrize("degree", [1, 2])
def test_the_flow_carries_mass_out_and_lets_none_in(degree):
    swirl = lambda x, t: [1 + x[1] * t, -0.5 * x[0]]
    problem = fp.Problem(
        fp.unit_square(8), fp.Laplace(0.2) + fp.Advection(swirl), alpha=1, initial=1, boundary=[], degree=degree
    )
    record = {
        "mass": fp.Mass(),
        "all": fp.Outflow(),
        "inlets": fp.Outflow(["left", "top"]),
        "outlets": fp.Outflow(["right", "bottom"]),
    }
    found = fp.solve(problem, fp.uniform(0.5, 0.05), fp.L1(), record=record).records
    np.testing.assert_allclose(-np.diff(found["mass"]) / 0.05, found["all"][1:], rtol=1e-9)
    np.testing.assert_allclose(found["outlets"], found["all"], rtol=1e-12)
    assert found["all"][0] == pytest.approx(1.25) and not found["inlets"].any()


def test_every_kind_of_velocity():
    mesh = fp.box_mesh(np.linspace(0, 1, 7), np.linspace(0, 1, 7), regions={"all": lambda x: x[0] > -1})
    field = fem.Function(fem.functionspace(mesh, ("Lagrange", 1, (2,))))
    field.interpolate(lambda x: [1 + 0 * x[0], 0 * x[0]])
    kinds = [
        [1, 0],
        lambda x: [1, 0],
        lambda x, t: np.array([1 + 0 * x[0], 0 * x[0]]),
        {"all": (1, 0)},
        field,
        [lambda x, t: 1, 0],
    ]
    for velocity in kinds:  # u = 1 − e^(x − 1) is steady but for the mesh's error, and carries the flux 1
        boundary = [fp.Neumann(1, "left"), fp.Dirichlet(0, "right")]
        problem = fp.Problem(
            mesh, fp.Laplace() + fp.Advection(velocity), alpha=1, initial=0, boundary=boundary, degree=2
        )
        assert fp.distance(fp.solve(problem, [1e9], fp.L1()).final, lambda x: 1 - np.exp(x[0] - 1)) < 1e-4
    assert problem.predicted_decay_rate is None


@pytest.mark.parametrize("velocity", [1, [1, 2, 3], lambda x: x[0], "east", [math.nan, 0], lambda a, b, c: [a, b]])
def test_a_velocity_of_the_wrong_shape_is_refused(velocity):
    with pytest.raises(fp.InputError, match="velocity"):
        fp.solve(fp.Problem(fp.unit_square(3), fp.Laplace() + fp.Advection(velocity), alpha=1, initial=0), 1)
