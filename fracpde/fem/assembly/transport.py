"""Which part of a linear term is transport by a flow, and which is diffusion, is read from the form of its Jacobian."""

from collections.abc import Callable, Sequence
from functools import partial

import ufl

from ...backend import symbolic
from ...backend.types import Expr, Form
from .terms import Term

type TermParts = dict[Term, Form]  # for some terms, a part of the Jacobian of each
type Product = tuple[int, int]  # the orders of the derivatives on the test and on the trial function

_CARRIED, _DRIFTING, _DIFFUSING = (1, 0), (0, 1), (1, 1)  # u b · ∇v, b · ∇u v, and D ∇u · ∇v


def flows_of(terms: Sequence[Term]) -> TermParts:
    """Return the terms that carry u or a power of it along a flow, with that part of their Jacobians."""
    flows = {}
    for term in filter(_is_linear, terms):
        drifts = term.operator.solver_hints.drifts
        if (term.weak.reads_value or drifts) and (inner := _part(term, _CARRIED, *[_DRIFTING] * drifts)).integrals():
            outer = term.weak.jacobians[term.variable].integrals_by_type("exterior_facet")
            sampled = any(one.ufl_element().is_quadrature for one in inner.coefficients())
            if term.weak.setting.problem.degree == 1 or not sampled:  # the penalty reads the velocity on the facets
                flows[term] = ufl.Form([*inner.integrals(), *outer])
    return flows


def diffusions_of(terms: Sequence[Term]) -> TermParts:
    """Return the linear terms that diffuse u, each with that part of its Jacobian."""
    on_u = (term for term in filter(_is_linear, terms) if term.variable.map.is_u)
    return {term: form for term in on_u if (form := _part(term, _DIFFUSING)).integrals()}


def velocity_of(flow: Form) -> Expr:
    """Return b, times the weight of a symmetry, from a form that holds −u b · ∇v or b · ∇u v."""
    integrand = sum(integral.integrand() for integral in flow.integrals_by_type("cell"))
    dim = flow.ufl_domain().geometric_dimension

    def along(axis: int, number: int, order: int, node: Expr) -> Expr:
        return ufl.as_vector([(2 * number - 1.0) * (k == axis) for k in range(dim)]) if order else ufl.as_ufl(1.0)

    return ufl.as_vector([_with_arguments(integrand, partial(along, axis)) for axis in range(dim)])


def _is_linear(term: Term) -> bool:
    return term.weak.linear and term.variable in term.weak.jacobians


def _part(term: Term, *kinds: Product) -> Form:
    """Keep those products in a Jacobian's integrals over cells that are of the given kinds."""

    def kept(kind: Product, number: int, order: int, node: Expr) -> Expr:
        return node if order == kind[number] else ufl.zero(*node.ufl_shape)

    cells = ufl.Form(term.weak.jacobians[term.variable].integrals_by_type("cell"))
    return symbolic.map_integrands(cells, lambda one: sum(_with_arguments(one, partial(kept, kind)) for kind in kinds))


def _with_arguments(expression: Expr, replacement: Callable[[int, int, Expr], Expr]) -> Expr:
    """Replace the test function (number 0), the trial function (1) and their derivatives of each order."""
    found: dict[Expr, tuple[int, int]] = {}
    for node in symbolic.nodes(expression):
        if isinstance(node, ufl.Argument):
            found[node] = node.number(), 0
        elif isinstance(node, ufl.classes.Grad) and (inner := found.get(node.ufl_operands[0])):
            found[node] = inner[0], inner[1] + 1
    return symbolic.substitute(expression, {node: replacement(*kind, node) for node, kind in found.items()})
