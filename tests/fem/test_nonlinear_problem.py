"""DOLFINx's Newton solver is given the step's own residual and Jacobian."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import NonlinearProblem
from drawn_models import Frame, Model
from support import sine

import fracpde as fp


def test_its_forms_are_those_of_the_step(monkeypatch):
    """They are compared with a step of backward Euler that is written out here. Only their scale is the solver's."""
    made = []
    spy = lambda *arguments, **options: made.append(NonlinearProblem(*arguments, **options)) or made[-1]
    monkeypatch.setattr("fracpde.fem.solvers.newton.NonlinearProblem", spy)
    operator = fp.Laplace() + fp.Reaction(lambda u: -(u**2))
    problem = fp.Problem(fp.unit_square(4), operator, alpha=1, initial=lambda x: 1 + sine(x), boundary=[])
    fp.solve(problem, [0.1], fp.L1())
    u, v = fp.solve(problem, [0.1], fp.L1(), shortcuts=False).final, ufl.TestFunction(problem.function_space)
    default, plain = made
    assert default.F.ufcx_form == plain.F.ufcx_form and default.J.ufcx_form == plain.J.ufcx_form
    size = u.x.array.max() / plain.u.x.array.max()
    plain.u.x.array[:] = np.random.default_rng(0).uniform(0, 1, u.x.array.size)
    u.x.array[:] = size * plain.u.x.array
    step = ((u - problem.initial) * v + 0.1 * (ufl.inner(ufl.grad(u), ufl.grad(v)) + u * u * v)) * ufl.dx(degree=2)
    residual, expected = (fem.assemble_vector(form).array.copy() for form in (plain.F, fem.form(step)))
    scale = expected.sum() / residual.sum()
    np.testing.assert_allclose(scale * residual, expected, rtol=1e-7)
    jacobian, expected = (fem.assemble_matrix(form).to_dense() for form in (plain.J, fem.form(ufl.derivative(step, u))))
    np.testing.assert_allclose(scale / size * jacobian, expected, atol=1e-7)


def test_without_shortcuts_the_residual_owes_nothing_to_the_terms_one_by_one(monkeypatch):
    """Two Robin conditions have different facets, and go into one form with the operator and the mass."""
    walls = [fp.Robin(2, 1, "left"), fp.Robin(3, 0, "right")]
    problem = fp.Problem(fp.unit_interval(5), fp.Laplace(), alpha=1, initial=0, boundary=walls)
    monkeypatch.setattr("fracpde.fem.solvers.newton.Newton._least_energy", lambda self, equation, w: equation)
    monkeypatch.setattr("fracpde.fem.assembly.terms.Term.add_to", lambda self, vector: None)
    monkeypatch.setattr("fracpde.fem.assembly.memory.MemoryTerm.add_to", None)
    final = fp.solve(problem, [1e12], fp.L1(), shortcuts=False).final.x.array
    flux = 1 / (1 / 2 + 1 + 1 / 3)
    assert [final.max(), final.min()] == pytest.approx([1 - flux / 2, flux / 3], rel=1e-9)


def test_very_short_steps_above_order_one_keep_their_digits():
    """If the form and the history's matrix round differently, that acts on u′ as a force, and the run blows up."""
    model = Model(36)
    assert model.fields[0].kernel == "wave"
    found, plain = (fp.solve(model.problem(Frame()), 1, fp.Adaptive(1e-4), shortcuts=on) for on in (True, False))
    assert plain.norms[2][-1] == pytest.approx(found.norms[2][-1], rel=1e-3)
