"""What an operator declares is tested, and what its form shows is read."""

import json

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh

import fracpde as fp


def stiffness(u, v):
    return ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx


def operator(form, base=fp.Operator, **declared):
    return type("Own", (base,), declared | {"form": lambda self, u, v, context: form(u, v, context)})()


def run(operator, **options):
    problem = fp.Problem(
        fp.unit_interval(8), operator, alpha=0.7, initial=lambda x: 3 + 2 * np.cos(3 * x[0]), boundary=[]
    )
    return fp.solve(problem, fp.uniform(1, 0.1), fp.L1(), **options)


FALSE = {
    "homogeneous": (lambda u, v, c: stiffness(u, v) + (u + u**3) * v * ufl.dx, {"gamma": 1, "homogeneous": True}),
    "conservative": (lambda u, v, c: stiffness(u, v) + u * v * ufl.dx, {"conservative": True}),
    "symmetric": (lambda u, v, c: stiffness(u, v) + 5 * u.dx(0) * v * ufl.dx, {"symmetric": True}),
    "gamma": (lambda u, v, c: stiffness(u, v), {"gamma": 2}),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", FALSE)
def test_a_false_declaration_is_dropped_with_one_warning(name, tmp_path):
    form, declared = FALSE[name]
    with pytest.warns(fp.AccuracyWarning, match=f"Own declares `{name}`") as caught:
        result = run(operator(form, **declared), output=tmp_path)
    np.testing.assert_allclose(result.norms[2], run(operator(form), shortcuts=False).norms[2], rtol=1e-9)
    assert json.loads((tmp_path / "summary.json").read_text())["warnings"] == [str(one.message) for one in caught]
    assert len(caught) == 1 and caught[0].filename == __file__


def test_symmetry_that_ends_beyond_the_probe():
    form = lambda u, v, c: stiffness(u, v) + 9 * ufl.max_value(u - 2, 0) * u.dx(0) * v * ufl.dx
    with pytest.warns(fp.AccuracyWarning, match="Own declares `symmetric`"):
        result = run(operator(form, symmetric=True))
    np.testing.assert_allclose(result.norms[2], run(operator(form), shortcuts=False).norms[2], rtol=1e-9)


def test_a_subclass_inherits_no_claim_untested():
    class Cubic(fp.Laplace):
        def form(self, u, v, context):
            return u**3 * v * ufl.dx + u.dx(0) ** 3 * v.dx(0) * ufl.dx

    np.testing.assert_allclose(
        run(Cubic()).norms[2], run(operator(lambda u, v, c: Cubic().form(u, v, c))).norms[2], rtol=1e-9
    )
    assert (
        fp.solve(fp.Problem(fp.unit_interval(4), Cubic(), alpha=0.5, initial=1), [1], fp.L1()).predicted_decay_rate
        is None
    )


def test_a_divergence_need_not_vanish_at_zero():
    pushed = operator(lambda u, v, c: (u.dx(0) - 2) * v.dx(0) * ufl.dx, conservative=True)
    twin = fp.Laplace(), [fp.Neumann(-2, "left"), fp.Neumann(2, "right")]
    found, expected = (
        fp.solve(fp.Problem(fp.unit_interval(4), op, alpha=0.5, initial=0, boundary=walls), [0.01, 1e4], fp.L1()).final
        for op, walls in ((pushed, []), twin)
    )
    np.testing.assert_allclose(found.x.array, expected.x.array, atol=1e-10)


@pytest.mark.slow
def test_a_step_function_of_u_is_not_linear():
    thermostat = fp.Reaction(lambda u: ufl.conditional(u < 1, 2, 1))
    assert fp.solve(fp.Problem(fp.unit_interval(2), thermostat, alpha=1, initial=0), 2).norms[2][-1] == pytest.approx(
        2.5, rel=1e-5
    )


@pytest.mark.parametrize("first", [True, False])
def test_terms_on_parts_of_the_mesh_in_either_order(first):
    mesh = fp.unit_interval(4)
    cells = np.flatnonzero(dmesh.compute_midpoints(mesh, 1, np.arange(4, dtype=np.int32))[:, 0] < 0.5).astype(np.int32)
    part = ufl.Measure("dx", domain=mesh, subdomain_data=dmesh.meshtags(mesh, 1, cells, 7))(7)
    terms = [operator(lambda u, v, c: 2 * u * v * part), fp.Laplace(1e9)][:: 1 if first else -1]
    result = fp.solve(fp.Problem(mesh, terms[0] + terms[1], alpha=1, initial=1, boundary=[]), 1)
    assert result.norms[2][-1] == pytest.approx(np.exp(-1), rel=1e-5)


@pytest.mark.parametrize("own", [False, True])
def test_a_coefficient_that_vanishes_on_a_range_names_filtration(own):
    coefficient = lambda u, grad_u: ufl.conditional(abs(u - 1) < 0.3, 0, 1)
    dead = (
        operator(lambda u, v, c: coefficient(u, None) * u.dx(0) * v.dx(0) * ufl.dx)
        if own
        else fp.Diffusion(coefficient)
    )
    problem = fp.Problem(fp.unit_interval(20), dead, alpha=1, initial=0.9, boundary=[fp.Dirichlet(3, "left")])
    with pytest.warns(fp.AccuracyWarning, match="vanishes for u between about 0.9.* and 1.2.*Filtration"):
        fp.solve(problem, [1e-6], fp.L1())


@pytest.mark.slow
def test_dry_soil_is_wetted_or_lumping_is_named():
    def wetted(lumped):
        soil = fp.Diffusion(lambda u, grad_u: u**3.5, lumped=lumped)
        problem = fp.Problem(fp.unit_interval(40), soil, alpha=1, initial=1e-3, boundary=[fp.Dirichlet(1, "left")])
        return fp.solve(problem, 0.1, fp.Adaptive(1e-3), record={"water": fp.Mass()}).records["water"][-1]

    with pytest.warns(fp.AccuracyWarning, match="lumped=True"):
        wetted(False)
    reference = fp.Problem(
        fp.unit_interval(200), fp.PorousMedium(4.5, 1 / 4.5), alpha=1, initial=1e-3, boundary=[fp.Dirichlet(1, "left")]
    )
    assert wetted(True) == pytest.approx(
        fp.solve(reference, 0.1, fp.Adaptive(1e-3), record={"w": fp.Mass()}).records["w"][-1], rel=1e-2
    )


def test_initial_data_is_read_when_the_run_starts():
    mesh = fp.unit_interval(4)
    given = fem.Function(fem.functionspace(mesh, ("Lagrange", 1)))
    problem = fp.Problem(mesh, fp.Laplace(), alpha=1, initial=given, boundary=[])
    given.x.array[:] = 2
    assert fp.solve(problem, [1], fp.L1()).norms[2] == pytest.approx([2, 2])
    problem.initial.x.array[:] = 3
    assert fp.solve(problem, [1], fp.L1()).norms[2] == pytest.approx([3, 3])


def test_nodes_lie_within_the_box():
    mesh = dmesh.create_rectangle(fp.unit_interval(1).comm, [[0, 0], [1, 1]], [8, 8])
    problem = fp.Problem(mesh, fp.Laplace(), alpha=1, initial=lambda x: np.sqrt(x[0]) + np.sqrt(x[1]), degree=3)
    assert problem.initial.x.array.max() == pytest.approx(2)
