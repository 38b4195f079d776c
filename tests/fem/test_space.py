"""Elements, boundary conditions and materials, against manufactured solutions."""

import math

import numpy as np
import pytest
import ufl
from dolfinx import fem
from support import MESHES, sine

import fracpde as fp

ALPHA = 0.6
MESH = {1: fp.unit_interval, 2: fp.unit_square, 3: fp.unit_cube}
TENSOR = np.array([[2, 0.5], [0.5, 1]])
FLUXES = {  # each operator, and its flux written out again
    "laplace": (fp.Laplace(), lambda u, x: ufl.grad(u)),
    "p-laplace": (fp.PLaplace(3), lambda u, x: ufl.sqrt(ufl.grad(u) ** 2) * ufl.grad(u)),
    "curvature": (fp.MeanCurvature(), lambda u, x: ufl.grad(u) / ufl.sqrt(1 + ufl.grad(u) ** 2)),
    "porous": (fp.PorousMedium(2), lambda u, x: ufl.grad(u**2)),
    "fast": (fp.PorousMedium(0.5), lambda u, x: ufl.grad(u**0.5)),
    "general": (fp.Diffusion(lambda u, grad_u: 1 + u**2), lambda u, x: (1 + u**2) * ufl.grad(u)),
    "tensor": (fp.PorousMedium(2, TENSOR), lambda u, x: ufl.as_matrix(TENSOR) * ufl.grad(u**2)),
    "field": (fp.PLaplace(3, lambda x: 1 + x[0]), lambda u, x: (1 + x[0]) * ufl.sqrt(ufl.grad(u) ** 2) * ufl.grad(u)),
}


def error(name, dim, degree, cells):
    """For u = (1 + t) · shape, on which L1 is exact: Dirichlet at x = 0, Robin at x = 1, Neumann elsewhere."""
    mesh, (operator, flux) = MESH[dim](cells), FLUXES[name]
    x, t = ufl.SpatialCoordinate(mesh), fem.Constant(mesh, 0.0)
    shape = 1 + x[0] + 0.3 * ufl.sin(sum((1.5 - i / 2) * x[i] for i in range(dim)))
    exact = (1 + t) * shape
    source = t ** (1 - ALPHA) / math.gamma(2 - ALPHA) * shape - ufl.div(flux(exact, x))
    inflow, transfer = ufl.dot(flux(exact, x), ufl.FacetNormal(mesh)), 1 + t + x[dim - 1]
    boundary = [
        fp.Dirichlet(exact, on=lambda x: x[0] < 1e-9),
        fp.Robin(transfer, exact + inflow / transfer, on=lambda x: x[0] > 1 - 1e-9),
    ]
    if dim > 1:
        boundary.append(fp.Neumann(inflow, on=lambda x: (np.abs(x[1:dim] - 0.5) > 0.5 - 1e-9).any(axis=0)))
    problem = fp.Problem(mesh, operator, alpha=ALPHA, initial=shape, source=source, boundary=boundary, degree=degree)
    for state in fp.steps(problem, [0.25, 0.5], fp.L1()):
        t.value = min(state.t + 0.25, 0.5)
    return math.sqrt(fem.assemble_scalar(fem.form((state.u - exact) ** 2 * ufl.dx(degree=2 * degree + 2))))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "dim", "degree"),
    [
        *((name, 2, 1) for name in FLUXES),
        *[("p-laplace", 1, 1), ("curvature", 1, 2), ("fast", 1, 3), ("p-laplace", 2, 2), ("porous", 2, 3)],
        ("p-laplace", 3, 1),
    ],
)
def test_order_in_space(name, dim, degree):
    cells = {1: 16, 2: 16 // degree, 3: 6}[dim]
    order = math.log2(error(name, dim, degree, cells) / error(name, dim, degree, 2 * cells))
    assert order == pytest.approx(degree + 1, abs=0.15)


def test_callable_data_that_varies_in_space_and_time():
    """u = (1 + t)(1 + x + 2y) lies in the linear elements, and its p-Laplace flux is constant in space."""
    exact = lambda x, t: (1 + t) * (1 + x[0] + 2 * x[1])
    flux = lambda t: math.sqrt(5) * (1 + t) ** 2
    boundary = [
        fp.Dirichlet(exact, on=lambda x: (x[0] == 0) | (x[1] == 0)),
        fp.Neumann(lambda x, t: 2 * flux(t), on=lambda x: x[1] == 1),
        fp.Robin(lambda x, t: 2 + t, lambda x, t: exact(x, t) + flux(t) / (2 + t), on=lambda x: x[0] == 1),
    ]
    source = lambda x, t: t ** (1 - ALPHA) / math.gamma(2 - ALPHA) * exact(x, 0)
    initial = lambda x: exact(x, 0)
    problem = fp.Problem(
        fp.unit_square(5), fp.PLaplace(3), alpha=ALPHA, initial=initial, source=source, boundary=boundary
    )
    sides = {"top": fp.Outflow(lambda x: x[1] == 1), "right": fp.Outflow(lambda x: x[0] == 1), "all": fp.Outflow()}
    record = sides | {"mass": fp.Mass(), "point": fp.PointValue([0.33, 0.71]), "own": lambda state: 2 * state.t}
    result = fp.solve(problem, fp.uniform(1, 0.25), fp.L1(), record=record)
    t = result.times
    expected = {
        "top": -2 * flux(t),
        "right": -flux(t),
        "all": 0,
        "mass": 2.5 * (1 + t),
        "point": 2.75 * (1 + t),
        "own": 2 * t,
    }
    for name, values in expected.items():
        np.testing.assert_allclose(result.records[name], values, rtol=1e-8, atol=1e-8, err_msg=name)


@pytest.mark.slow
@pytest.mark.parametrize("p", [2, 3])
@pytest.mark.parametrize("kind", ["regions", "tensors", "function", "expression"])
def test_two_materials_in_series(kind, p):
    """The steady flux through two layers is the same in both, so their slopes are in the ratio 4^(1/(p−1))."""
    mesh = fp.read_mesh(MESHES / "triangle-1-v4-binary.msh")
    diffusivity = {
        "regions": {"LEFT": 1, 2: 4},
        "tensors": {"left": 1, "côté droit": np.diag([4, 9])},
        "function": lambda x: np.where(x[0] < 1, 1, 4),
        "expression": ufl.conditional(ufl.SpatialCoordinate(mesh)[0] < 1, 1, 4),
    }[kind]
    boundary = [fp.Dirichlet(1, "inlet"), fp.Dirichlet(0, 12)]
    problem = fp.Problem(mesh, fp.PLaplace(p, diffusivity), alpha=1, initial=0, boundary=boundary)
    record = {"seam": fp.PointValue([1, 0.3]), "out": fp.Outflow("outlet"), "in": fp.Outflow("inlet")}
    found = fp.solve(problem, [1e6, 2e6, 3e6], fp.L1(), record=record).records
    seam = 1 / (1 + 4 ** (1 / (p - 1)))
    flux = 4 * seam ** (p - 1)
    assert [found[name][-1] for name in record] == pytest.approx([seam, flux, -flux], rel=1e-8)


@pytest.mark.parametrize(
    "operator", [fp.PLaplace(1.5), fp.PLaplace(3), fp.PorousMedium(0.5), fp.PorousMedium(3)], ids=str
)
@pytest.mark.parametrize(("times", "scheme"), [(1e9, fp.Adaptive(1e-4)), (fp.geometric(1e-4, 1e9, 40), fp.L1())])
def test_mass_is_conserved_without_flux(operator, times, scheme):
    problem = fp.Problem(fp.unit_square(10), operator, alpha=0.7, initial=lambda x: 1.0 * (x[0] < 0.35), boundary=[])
    mass = [fem.assemble_scalar(fem.form(state.u * ufl.dx)) for state in list(fp.steps(problem, times, scheme))[::8]]
    np.testing.assert_allclose(mass, 0.35, rtol=1e-9)
    assert problem.predicted_decay_rate is None


def test_outflow_accounts_for_the_mass_lost():
    boundary = [fp.Dirichlet(0, lambda x: x[0] == 0), fp.Robin(2, 0.1, lambda x: x[1] == 0)]
    problem = fp.Problem(fp.unit_square(6), fp.PorousMedium(2), alpha=1, initial=sine, boundary=boundary)
    found = fp.solve(problem, fp.uniform(0.1, 0.01), fp.L1(), record={"mass": fp.Mass(), "out": fp.Outflow()}).records
    np.testing.assert_allclose(-np.diff(found["mass"]) / 0.01, found["out"][1:], rtol=1e-8)


def test_an_operator_of_ones_own():
    class Reaction(fp.Operator):
        gamma = 3

        def form(self, u, v, context):
            return 2 * u**3 * v * ufl.dx

    problem = fp.Problem(fp.unit_interval(4), fp.Laplace() + Reaction(), alpha=0.5, initial=5, boundary=[])
    expected = fp.solve(fp.PowerDecay(alpha=0.5, gamma=3, rate=2, initial=5), fp.uniform(1, 0.1), fp.L1()).values
    np.testing.assert_allclose(fp.solve(problem, fp.uniform(1, 0.1), fp.L1()).norms[2], expected, rtol=1e-9)


@pytest.mark.parametrize("size", [1e-200, 1, 1e200])
@pytest.mark.parametrize("s", [1, 1.5, 2, 7, 40, math.inf])
def test_norms_neither_overflow_nor_underflow(s, size):
    problem = fp.Problem(fp.unit_interval(200), fp.Laplace(), alpha=0.5, initial=lambda x: -size * x[0], boundary=[])
    exact = size * (1 if s == math.inf else (s + 1) ** (-1 / s))
    assert fp.norm(problem.initial, s) == pytest.approx(exact, rel=1e-8, abs=0)
    assert fp.solve(problem, [1e-30], fp.L1(), norms=[s]).norms[s] == pytest.approx([exact, exact], rel=1e-8, abs=0)


def test_stop_ends_the_run_at_the_first_step_where_it_holds():
    problem = fp.Problem(fp.unit_interval(8), fp.Laplace(), alpha=0.5, initial=lambda x: sine(x, 1))
    result = fp.solve(problem, 1e9, stop=lambda state: state.norms[2] < 0.01)
    assert result.norms[2][-1] < 0.01 <= result.norms[2][-2]
    assert fp.norm(result.final) == pytest.approx(result.norms[2][-1])
