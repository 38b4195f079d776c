"""The numbers in a form become constants of its compiled code, so that other numbers need no new code."""

from functools import cache

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes

from .symbolic import integrands, nodes
from .types import Expr, Form, Mesh

_COMMUTING = classes.Sum | classes.Product
_HOLDING_ZERO = classes.Variable | classes.Conditional | classes.Condition | classes.MinValue | classes.MaxValue


def _is_scalar(expression: Expr) -> bool:
    return not (expression.ufl_shape or expression.ufl_free_indices)


def _has_argument(expression: Expr) -> bool:
    return any(isinstance(one, ufl.Argument) for one in nodes(expression))


class _Number(fem.Constant):
    def __repr__(self) -> str:
        """UFL sorts operands by this text, so the tenth must not come before the ninth."""
        return f"Number({self.count():020})"


def lift_numbers(expressions: list[Expr], mesh: Mesh, keeps_degree: bool = False) -> list[Expr]:
    """The expressions with a constant for each number, made in an order that does not depend on their values.

    If it `keeps_degree`, whole powers stay as they are, so that UFL chooses the same quadrature as before.
    """
    outlines: dict[Expr, tuple] = {}
    for node in (node for expression in expressions for node in nodes(expression)):
        outlines[node] = _outline(node, outlines)

    @cache
    def lifted(node: Expr) -> Expr:
        if keeps_degree and isinstance(node, classes.Power) and isinstance(node.ufl_operands[1], classes.IntValue):
            return lifted(node.ufl_operands[0]) ** node.ufl_operands[1]
        old = sorted(node.ufl_operands, key=outlines.__getitem__) if isinstance(node, _COMMUTING) else node.ufl_operands
        new = [_Number(mesh, np.float64(float(one))) if _is_lifted(node, one) else lifted(one) for one in old]
        if isinstance(node, classes.Power) and isinstance(old[1], classes.RealValue):
            base, exponent = new  # most powers are squares, and pow costs as much as a cell
            return ufl.conditional(ufl.eq(exponent, 2), base * base, base**exponent)
        return node if all(one is other for one, other in zip(new, old, strict=True)) else type(node)(*new)

    return [lifted(expression) for expression in expressions]


def with_lifted_numbers(form: Form, mesh: Mesh) -> Form:
    changed = lift_numbers(integrands(form), mesh)
    return ufl.Form([integral.reconstruct(new) for integral, new in zip(form.integrals(), changed, strict=True)])


def _outline(node: Expr, known: dict[Expr, tuple]) -> tuple:
    """Return a key for sorting that is the same for two expressions which differ only in their numbers."""
    if isinstance(node, classes.RealValue | classes.Zero):
        return ("",)
    parts: list = [known[operand] for operand in node.ufl_operands]
    if isinstance(node, _COMMUTING):
        parts.sort()
    elif isinstance(node, classes.MultiIndex):
        parts = [int(index) if isinstance(index, classes.FixedIndex) else -1 for index in node]
    elif isinstance(node, ufl.Coefficient | ufl.Constant | classes.Label):
        parts = [node.count()]
    return (type(node).__name__, *parts)


def _is_lifted(parent: Expr, operand: Expr) -> bool:
    """All numbers but a minus sign, the order of a Bessel function, and a 0 that stands for a term with v in it."""
    if isinstance(parent, classes.BesselFunction):
        return False
    if isinstance(operand, classes.Zero):
        return isinstance(parent, _HOLDING_ZERO) and _is_scalar(operand) and not _has_argument(parent)
    return isinstance(operand, classes.RealValue) and not (isinstance(parent, classes.Product) and float(operand) == -1)
