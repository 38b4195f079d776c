"""Which part of a term is transport by a flow, and which is diffusion, is read from the form of its Jacobian."""

from collections.abc import Callable, Sequence
from functools import partial

import ufl
from dolfinx import fem
from ufl import classes

from ...backend import symbolic
from ...backend.integrals import entities_of
from ...backend.types import Expr, Form, Integral, Mesh
from .terms import Term

type TermParts = dict[Term, Form]  # for some terms, a part of the Jacobian of each
type Product = tuple[int, int]  # the orders of the derivatives on the test and on the trial function

_CARRIED, _DRIFTING, _DIFFUSING, _LEAVING = (1, 0), (0, 1), (1, 1), (0, 0)  # u b · ∇v, b · ∇u v, D ∇u · ∇v, b · n u v
_KINKS = classes.Abs | classes.Sqrt | classes.Power | classes.MinValue | classes.MaxValue
_NO_NORMAL = (0.61e-100, 0.53e-100, 0.59e-100)  # a form may divide by b · n, so this is not 0, and square to no flow


def flows_of(terms: Sequence[Term]) -> TermParts:
    """Return the terms that carry u along a flow, each with that part of its Jacobian and its boundary integrals."""
    flows, problem = {}, terms[0].weak.setting.problem
    no_normal = {ufl.FacetNormal(problem.mesh): ufl.as_vector(_NO_NORMAL[: problem.mesh.geometry.dim])}
    for term in (term for term in terms if term.variable in term.compiled):
        may_carry = term.operator.solver_hints.is_flow or _has_value(term)
        if may_carry and (inner := _flow(term)).integrals():
            on_walls = _part(term, _LEAVING, where="exterior_facet")  # the flow's share is that which needs the normal
            outer = symbolic.map_integrands(on_walls, lambda one: one - symbolic.substitute(one, no_normal))
            sampled = any(one.ufl_element().is_quadrature for one in inner.coefficients())
            if problem.degree == 1 or not sampled:  # the penalty reads the velocity on the facets
                flows[term] = ufl.Form([*inner.integrals(), *outer.integrals()])
    return flows


def diffusions_of(terms: Sequence[Term]) -> TermParts:
    """Return the terms that diffuse u, each with that part of its Jacobian."""
    on_u = (term for term in terms if term.variable in term.compiled)
    return {term: form for term in on_u if (form := _part(term, _DIFFUSING)).integrals()}


def velocity_of(flow: Form, mesh: Mesh) -> Expr:
    """Return b, times the weight of a symmetry, from a form that holds −u b · ∇v or b · ∇u v."""
    integrand = sum(integral.integrand() * _inside(integral, mesh) for integral in flow.integrals_by_type("cell"))
    dim = flow.ufl_domain().geometric_dimension

    def along(axis: int, number: int, order: int, node: Expr) -> Expr:
        return ufl.as_vector([(2 * number - 1.0) * (k == axis) for k in range(dim)]) if order else ufl.as_ufl(1.0)

    return ufl.as_vector([_with_arguments(integrand, partial(along, axis)) for axis in range(dim)])


def _inside(integral: Integral, mesh: Mesh) -> Expr | int:
    """Return 1 on the cells of an integral, and 0 on the others."""
    if (cells := entities_of(integral)) is None:
        return 1
    indicator = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    indicator.x.array[indicator.function_space.dofmap.list[cells, 0]] = 1
    indicator.x.scatter_forward()
    return indicator


def _has_value(term: Term) -> bool:
    """Only a term that holds u or v without a derivative can be a flow. A reaction has no derivative at all."""
    weak = term.weak
    has_slope = weak.has_flux or symbolic.uses(symbolic.integrands(weak.stated), term.variable.function)[1]
    return has_slope and (weak.reads_value or not weak.conservative)


def follows_the_normal(term: Term) -> bool:
    """Say whether a term holds a rate such as |∇u|, which moves a level set at a speed that does not fade with ∇u."""
    u, (v,) = term.variable.function, term.weak.stated.arguments()
    sinks = symbolic.substituted(term.weak.stated, {ufl.grad(v): ufl.zero(*ufl.grad(v).ufl_shape)})
    for integrand in symbolic.integrands(sinks):
        powers: dict[Expr, float] = {}
        for node in symbolic.nodes(integrand):
            powers[node] = 1.0 if node == ufl.grad(u) else _power(node, [powers[one] for one in node.ufl_operands])
        if powers[integrand] <= 1 and any(power and isinstance(node, _KINKS) for node, power in powers.items()):
            return True
    return False


def _power(node: Expr, powers: list[float]) -> float:
    """Return the power of ∇u that a node grows as, given those of its operands."""
    if isinstance(node, classes.Power):
        exponent = node.ufl_operands[1]
        return powers[0] * (float(exponent) if isinstance(exponent, classes.RealValue) else 1.0)
    if isinstance(node, classes.Sqrt):
        return powers[0] / 2
    if isinstance(node, classes.Division):
        return powers[0] - powers[1]
    return sum(powers) if isinstance(node, classes.Product) else max(powers, default=0.0)


def _flow(term: Term) -> Form:
    """A term such as D(u) ∇u · ∇v or |∇u|² v has the products of a flow too, but there b vanishes with ∇u."""
    if term.weak.linear:
        return _part(term, _CARRIED, _DRIFTING)
    if follows_the_normal(term):
        return ufl.Form([*_at_rest(term, _CARRIED).integrals(), *_part(term, _DRIFTING).integrals()])
    return _at_rest(term, _CARRIED, _DRIFTING)


def _at_rest(term: Term, *kinds: Product) -> Form:
    """Return some products of a Jacobian where ∇u = 0."""
    slopes = map(ufl.grad, (term.variable.function, term.variable.earlier))
    try:
        return symbolic.substituted(_part(term, *kinds), {slope: ufl.zero(*slope.ufl_shape) for slope in slopes})
    except (ValueError, ZeroDivisionError):  # it divides by ∇u
        return ufl.Form([])


def _part(term: Term, *kinds: Product, where: str = "cell") -> Form:
    """Keep those products in a Jacobian's integrals of one type that are of the given kinds."""

    def kept(kind: Product, number: int, order: int, node: Expr) -> Expr:
        return node if order == kind[number] else ufl.zero(*node.ufl_shape)

    form = ufl.Form(term.weak.jacobians[term.variable].integrals_by_type(where))
    return symbolic.map_integrands(form, lambda one: sum(_with_arguments(one, partial(kept, kind)) for kind in kinds))


def _with_arguments(expression: Expr, replacement: Callable[[int, int, Expr], Expr]) -> Expr:
    """Replace the test function (number 0), the trial function (1) and their derivatives of each order."""
    found: dict[Expr, tuple[int, int]] = {}
    for node in symbolic.nodes(expression):
        if isinstance(node, ufl.Argument):
            found[node] = node.number(), 0
        elif isinstance(node, ufl.classes.Grad) and (inner := found.get(node.ufl_operands[0])):
            found[node] = inner[0], inner[1] + 1
    return symbolic.substitute(expression, {node: replacement(*kind, node) for node, kind in found.items()})
