"""A problem on a refinement of its mesh, with the data that is tied to the first mesh carried over."""

import copy
import dataclasses
from collections.abc import Mapping

import basix
import ufl
from dolfinx import fem

from ...backend import symbolic
from ...backend.types import Expr, Function, Mesh
from ...errors import InputError
from ...fem.functionals.distance import carrier
from ...model.coupled import Coupled
from ...model.problem import Problem
from ...operators.base import Operator, Sum, terms_of


def on_mesh(problem: Problem | Coupled, mesh: Mesh, degree: int) -> Problem | Coupled:
    if isinstance(problem, Coupled):
        return Coupled(**{name: field_on(field, mesh, degree) for name, field in problem.fields.items()})
    return field_on(problem, mesh, degree)


def field_on(problem: Problem, mesh: Mesh, degree: int) -> Problem:
    given = {"initial": problem.initial_data.as_stated(), "initial_rate": problem.rate_data.given}
    if mesh is problem.mesh:
        return problem.rebuilt(mesh, degree, **given)
    given |= {name: getattr(problem, name) for name in ("source", "boundary", "capacity", "operator")}
    return problem.rebuilt(mesh, degree, **{name: _carried(name, value, mesh) for name, value in given.items()})


def _carried(name: str, value: object, mesh: Mesh) -> object:
    """A copy of an argument, in which every UFL expression lives on the new mesh."""
    if isinstance(value, ufl.core.expr.Expr):
        leaves = (node for node in symbolic.nodes(value) if not node.ufl_operands)
        terminals = set(filter(ufl.domain.extract_domains, leaves))
        ordered = sorted(terminals, key=lambda node: (type(node).__name__, getattr(node, "count", int)()))
        return ufl.replace(value, {node: _terminal(name, node, mesh) for node in ordered})
    if isinstance(value, Mapping):
        return {key: _carried(name, entry, mesh) for key, entry in value.items()}
    if type(value) in (list, tuple):
        return type(value)(_carried(name, entry, mesh) for entry in value)  # type: ignore[call-arg, attr-defined]
    if isinstance(value, Sum):
        carried = Sum(tuple(_carried(name, term, mesh) for term in terms_of(value)))  # type: ignore[misc]
        carried.lumped = value.lumped
        return carried
    if isinstance(value, Operator) or dataclasses.is_dataclass(value):
        changed = copy.copy(value)
        vars(changed).update({key: _carried(f"{name} {key}", entry, mesh) for key, entry in vars(value).items()})
        return changed
    return value


def _terminal(name: str, node: Expr, mesh: Mesh) -> Expr:
    if isinstance(node, fem.Constant):
        return fem.Constant(mesh, node.value.copy())
    if isinstance(node, fem.Function):
        return _function(name, node, mesh)
    if isinstance(node, ufl.SpatialCoordinate | ufl.FacetNormal):
        return type(node)(mesh)
    raise InputError(
        f"{name} holds {node}, which would change as converge refines the mesh; give it as a function of x"
    )


def _function(name: str, old: Function, mesh: Mesh) -> Function:
    """Exact, since the new mesh refines the old one."""
    element = old.ufl_element()
    if element.element_family != basix.ElementFamily.P or (element.discontinuous and element.degree > 0):
        raise InputError(
            f"{name} is a Function that converge cannot carry to a finer mesh: it must be continuous Lagrange, or "
            "constant in each cell. Give it as a function of x, or by region."
        )
    new = fem.Function(fem.functionspace(mesh, element))
    return carrier(old.function_space, new)(old)
