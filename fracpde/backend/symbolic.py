"""Reading and rewriting UFL."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes

from ..parallel import Comm
from .internals import ArityMismatch, check_integrand_arity, unique_post_traversal
from .reductions import anywhere
from .types import Expr, Form

_INDEXING = classes.Indexed | classes.IndexSum | classes.ComponentTensor
_LINEAR_IN_FIRST = _INDEXING | classes.Grad | classes.Conj | classes.Division


def nodes(expression: Expr) -> Iterator[Expr]:
    """Each distinct subexpression, after its operands."""
    return unique_post_traversal(expression)


def inputs(expressions: Iterable[Expr]) -> set[Expr]:
    """The functions and constants that some expressions read."""
    return {node for one in expressions for node in nodes(one) if isinstance(node, ufl.Coefficient | ufl.Constant)}


def integrands(form: Form) -> list[Expr]:
    return [integral.integrand() for integral in form.integrals()]


def map_integrands(form: Form, change: Callable[[Expr], Expr]) -> Form:
    """Change each integrand, and leave out the integrals that become 0."""
    changed = [integral.reconstruct(change(integral.integrand())) for integral in form.integrals()]
    return ufl.Form([integral for integral in changed if not isinstance(integral.integrand(), classes.Zero)])


def uses(expressions: Iterable[Expr], function: Expr) -> tuple[bool, bool]:
    """Say whether a function occurs by its value, and by its gradient. Derivatives must have been expanded."""
    parents = [node for one in expressions for node in nodes(one) if function in (node.ufl_operands or [one])]
    by_gradient = [isinstance(node, classes.Grad) for node in parents]
    return not all(by_gradient), any(by_gradient)


def differentiated_twice(expression: Expr) -> set[Expr]:
    """Return the functions whose second derivatives occur. Derivatives must have been expanded."""
    operands = (node.ufl_operands[0] for node in nodes(expression) if isinstance(node, classes.Grad))
    return {operand.ufl_operands[0] for operand in operands if isinstance(operand, classes.Grad)}


def is_proportional(expression: Expr, function: Expr) -> bool:
    """Say whether the structure of an expression shows that it is linear in a function, with no constant part."""
    degrees: dict[Expr, float] = {}  # of each node as a polynomial in the function; NaN if it is no monomial
    for node in nodes(expression):
        first, *others = [degrees[operand] for operand in node.ufl_operands] or [int(node is function)]
        if isinstance(node, classes.Product):
            degrees[node] = first + others[0]
        elif isinstance(node, classes.Sum | classes.ListTensor):
            degrees[node] = first if all(other == first for other in others) else math.nan
        else:
            is_kept = not first or node is function or isinstance(node, _LINEAR_IN_FIRST)
            degrees[node] = first if is_kept and not any(others) else math.nan
    return degrees[expression] == 1


def is_linear_in(expression: Expr, argument: ufl.Argument) -> bool:
    """Say whether UFL would accept an integrand as linear in a test function."""
    try:
        if not is_proportional(expression, argument):  # which is quicker, but knows fewer cases
            check_integrand_arity(expression, (argument,))
    except ArityMismatch:
        return False
    return True


def magnitude(expression: Expr) -> Expr:
    """Given an absolute value, UFL's `abs` would make that node its own operand."""
    return expression if isinstance(expression, classes.Abs) else abs(expression)


def _rebuilt(node: Expr, operands: list[Expr]) -> Expr:
    return magnitude(*operands) if isinstance(node, classes.Abs) else type(node)(*operands)


def substitute(expression: Expr, replacements: Mapping[Expr, Expr]) -> Expr:
    """Do what `ufl.replace` does, but more quickly, for an expression whose derivatives have been expanded."""
    done: dict[Expr, Expr] = {}
    for node in nodes(expression):
        operands = [done[operand] for operand in node.ufl_operands]
        is_same = all(new is old for new, old in zip(operands, node.ufl_operands, strict=True))
        done[node] = replacements[node] if node in replacements else node if is_same else _rebuilt(node, operands)
    return done[expression]


def substituted(form: Form, replacements: Mapping[Expr, Expr]) -> Form:
    return map_integrands(form, lambda integrand: substitute(integrand, replacements))


def current_values(expression: Expr) -> np.ndarray:
    """The array that a DOLFINx `Function` or `Constant` keeps its values in."""
    return expression.x.array if isinstance(expression, fem.Function) else expression.value


class Watch:
    """Counts the changes to some functions and constants."""

    def __init__(self, watched: Iterable[Expr], comm: Comm) -> None:
        self._watched, self._comm, self._revision = list(watched), comm, 0
        self._seen = [current_values(one).copy() for one in self._watched]

    def __bool__(self) -> bool:
        return bool(self._watched)

    def revision(self) -> int:
        """Collective."""
        if self._watched:
            now = [current_values(one) for one in self._watched]
            if anywhere(self._comm, not all(map(np.array_equal, now, self._seen))):
                self._seen, self._revision = [values.copy() for values in now], self._revision + 1
        return self._revision
