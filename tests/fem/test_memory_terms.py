"""A field has a list of memory terms. No public argument changes that list yet, so these tests reach inside."""

from contextlib import closing

import numpy as np
import pytest
import ufl
from drawn_terms import damping, memory_term
from support import inverted, relaxation, sine, sine_eigenvalue

import fracpde as fp
from fracpde.fem.assembly.memory import MemoryPart, MemoryTerm
from fracpde.fem.discretisation import ElementDiscretisation

SCHEMES = [(1, fp.Adaptive(), 1e-5), (fp.graded(1, 400, 2), fp.L1(), 2e-3)]


@pytest.mark.slow
@pytest.mark.parametrize("shortcuts", [True, False])
@pytest.mark.parametrize("alpha", [0.8, 2])
@pytest.mark.parametrize(("times", "scheme", "tolerance"), SCHEMES)
def test_a_second_term_that_is_no_mass(monkeypatch, tmp_path, times, scheme, tolerance, alpha, shortcuts):
    """Kelvin and Voigt's D^α u = (u + D^0.5 u)_xx, from one mode at rest, with a checkpoint on the way."""
    monkeypatch.setattr("fracpde.fem.assembly.field.memory_terms", lambda field: [field.mass, damping(field, 0.5)])
    problem, rate = (
        fp.Problem(fp.unit_interval(8), fp.Laplace(), alpha=alpha, initial=lambda x: sine(x, 1)),
        sine_eigenvalue(8),
    )
    options = {"checkpoint": tmp_path, "shortcuts": shortcuts, "record": {"u": fp.PointValue([0.5])}}
    fp.solve(problem, times[:200] if np.ndim(times) else 0.3, scheme, **options)
    found = fp.solve(problem, times, scheme, resume=True, **options).records["u"][-1]
    expected = inverted(lambda s: (s**alpha + rate * s**0.5) / s / (s**alpha + rate * s**0.5 + rate), 1)
    assert found == pytest.approx(expected[0], rel=tolerance * (1 if alpha < 2 else 3))


@pytest.mark.parametrize("shortcuts", [True, False])
def test_a_field_with_no_memory_is_a_constraint(monkeypatch, shortcuts):
    """With q = 2p at all times, D^α p = −q is a plain relaxation."""
    monkeypatch.setattr("fracpde.fem.assembly.field.memory_terms", lambda field: [field.mass] * (field.number == 0))
    mesh = fp.unit_interval(3)
    pair = fp.Coupled(
        p=fp.Problem(mesh, fp.Reaction(lambda q: -q), alpha=0.6, initial=1),
        q=fp.Problem(mesh, fp.Reaction(lambda p, q: 2 * p - q), alpha=1, initial=2),
    )
    result = fp.solve(pair, 3, shortcuts=shortcuts)
    assert [result[name].norms[2][-1] for name in "pq"] == pytest.approx(
        relaxation(0.6, 2, 3) * np.array([1, 2]), rel=1e-5
    )


@pytest.mark.parametrize("shortcuts", [True, False])
@pytest.mark.parametrize(("p", "load"), [(2, 1), (3, 1), (1.5, 1e-30), (4, 1e40)])
def test_the_empty_list_is_the_steady_equation(p, load, shortcuts):
    """In the torsion problem on an interval the flux is load · (1/2 − x), and linear elements get it in mid-cell."""
    problem = fp.Problem(fp.unit_interval(10), fp.PLaplace(p), alpha=0.5, initial=1, source=load)
    with closing(ElementDiscretisation(problem, np.arange(2.0), None, shortcuts)) as spatial:
        found = spatial.steady(0.0, 0 * spatial.initial, spatial.initial, 1e-11).state.max()
    assert found == pytest.approx(0.1 * ((load * np.arange(0.05, 0.5, 0.1)) ** (1 / (p - 1))).sum(), rel=1e-8, abs=0)


def test_a_term_on_the_boundary_alone_has_an_exact_jacobian(monkeypatch):
    """A well-mixed body of volume 1, with a film of capacity 1 at each end: (1 + 2) u′ = −u."""

    def film(field):
        space = field.problem.function_space
        return [field.mass, memory_term(field, ufl.TrialFunction(space) * ufl.TestFunction(space) * ufl.ds, 1)]

    monkeypatch.setattr("fracpde.fem.assembly.field.memory_terms", film)
    problem = fp.Problem(fp.unit_interval(6), fp.Laplace(1e4) + fp.Absorption(1), alpha=1, initial=1, boundary=[])
    result = fp.solve(problem, [1.0], fp.L1())
    assert result.norms[2][-1] == pytest.approx(3 / 4, rel=1e-4) and result.stats.newton_iterations <= 3


def test_a_term_acts_on_a_function_of_u(monkeypatch):
    """u′ + (u²)′ = −u keeps log u + 2u + t. A power of the operator's kind is refused, since it has other units."""

    def terms(field, variable):
        parts = [MemoryPart(fp.Caputo(1), field.mass.parts[0].form, field.mass.plain)]
        return [field.mass, MemoryTerm(parts, variable, field.layout)]

    problem = fp.Problem(fp.unit_interval(2), fp.Absorption(1), alpha=1, initial=3, boundary=[])
    name = "fracpde.fem.assembly.field.memory_terms"
    monkeypatch.setattr(name, lambda field: terms(field, field.user_variable("square", lambda u: u * u)))
    u = fp.solve(problem, 1).norms[2][-1]
    assert np.log(u) + 2 * u + 1 == pytest.approx(np.log(3) + 6, rel=1e-5)
    monkeypatch.setattr(name, lambda field: terms(field, field.variable(2.0)))
    with pytest.raises(AssertionError, match="user_variable"):
        fp.solve(problem, 1)
