"""DOLFINx's Newton solver is given the step's own residual and Jacobian."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import NonlinearProblem
from support import sine

import fracpde as fp


@pytest.mark.parametrize("shortcuts", [True, False])
def test_its_forms_are_those_of_the_step(monkeypatch, shortcuts):
    """They are compared with a step of backward Euler that is written out here. Only their scale is the solver's."""
    made, mesh = [], fp.unit_square(4)
    spy = lambda *arguments, **options: made.append(NonlinearProblem(*arguments, **options)) or made[-1]
    monkeypatch.setattr("fracpde.fem.solvers.newton.NonlinearProblem", spy)
    operator = fp.Laplace() + fp.Reaction(lambda u: -(u**2))
    problem = fp.Problem(mesh, operator, alpha=1, initial=lambda x: 1 + sine(x), boundary=[])
    states = fp.steps(problem, [0.1, 0.2], fp.L1(), shortcuts=shortcuts)
    next(states)
    u, v = next(states).u, ufl.TestFunction(problem.function_space)
    (given,) = made
    size = u.x.array.max() / given.u.x.array.max()
    u.x.array[:] = size * given.u.x.array
    left = (u * v + 0.1 * (ufl.inner(ufl.grad(u), ufl.grad(v)) + u * u * v)) * ufl.dx(degree=2)
    residual, expected = fem.assemble_vector(given.F).array, fem.assemble_vector(fem.form(left)).array
    scale = expected.sum() / residual.sum()
    np.testing.assert_allclose(scale * residual, expected, rtol=1e-7)
    jacobian, expected = (fem.assemble_matrix(form).to_dense() for form in (given.J, fem.form(ufl.derivative(left, u))))
    np.testing.assert_allclose(scale / size * jacobian, expected, atol=1e-7)


def test_without_shortcuts_no_kept_matrix_or_kernel_gives_a_residual(monkeypatch):
    """Two Robin conditions and a source term have different facets, and all go into the one form."""
    walls = [fp.Robin(2, 1, "left"), fp.Robin(3, 0, "right")]
    problem = fp.Problem(
        fp.unit_interval(5), fp.Laplace() + fp.Reaction(lambda x: 0 * x[0]), alpha=1, initial=0, boundary=walls
    )
    monkeypatch.setattr("fracpde.fem.assembly.terms.Term.add_to", None)
    monkeypatch.setattr("fracpde.fem.assembly.memory.MemoryTerm.add_to", None)
    final = fp.solve(problem, [1e12], fp.L1(), shortcuts=False).final.x.array
    flux = 1 / (1 / 2 + 1 + 1 / 3)
    assert [final.max(), final.min()] == pytest.approx([1 - flux / 2, flux / 3], rel=1e-9)
