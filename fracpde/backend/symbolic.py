"""Reading and rewriting UFL."""

from collections.abc import Callable, Iterable, Iterator

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.corealg.traversal import unique_post_traversal

from ..parallel import Comm
from .reductions import anywhere
from .types import Expr, Form

_FRAME_SLOTS = 2**14  # a frame this large gets a chunk of twice its size


def with_stack_room[F: Callable[..., object]](function: F) -> F:
    """For a function under which UFL recurses deeply.

    CPython keeps frames in chunks of 16 kB, and 3.12 loses a few pages whenever that recursion crosses from one to the
    next. An outsized frame starts a chunk with room for all the calls below it.
    """
    function.__code__ = function.__code__.replace(co_stacksize=_FRAME_SLOTS)
    return function


def nodes(expression: Expr) -> Iterator[Expr]:
    """Each distinct subexpression, after its operands."""
    return unique_post_traversal(expression)


def inputs(expressions: Iterable[Expr]) -> set[Expr]:
    """The functions and constants that some expressions read."""
    return {node for one in expressions for node in nodes(one) if isinstance(node, ufl.Coefficient | ufl.Constant)}


def integrands(form: Form) -> list[Expr]:
    return [integral.integrand() for integral in form.integrals()]


def map_integrands(form: Form, change: Callable[[Expr], Expr]) -> Form:
    return ufl.Form([integral.reconstruct(change(integral.integrand())) for integral in form.integrals()])


def test_function_uses(expression: Expr) -> tuple[bool, bool]:
    """Whether the test function occurs by its value, and by its gradient. Derivatives must have been expanded."""
    parents = [node for node in nodes(expression) if any(isinstance(one, ufl.Argument) for one in node.ufl_operands)]
    by_value = isinstance(expression, ufl.Argument) or any(not isinstance(node, classes.Grad) for node in parents)
    return by_value, any(isinstance(node, classes.Grad) for node in parents)


def _rewrite(expressions: list[Expr], replacement: Callable[[Expr, int, Expr], Expr | None]) -> list[Expr]:
    """`replacement(parent, place, operand)` gives what is to stand for an operand, or None to keep it."""
    done: dict[Expr, Expr] = {}
    for node in (node for expression in expressions for node in nodes(expression)):
        if node not in done:
            new = [replacement(node, place, operand) for place, operand in enumerate(node.ufl_operands)]
            operands = [done[old] if one is None else one for one, old in zip(new, node.ufl_operands, strict=True)]
            same = all(one is old for one, old in zip(operands, node.ufl_operands, strict=True))
            done[node] = node if same else type(node)(*operands)
    return [done[expression] for expression in expressions]


def substitute(form: Form, old: Expr, new: Expr) -> Form:
    return map_integrands(
        form, lambda integrand: _rewrite([integrand], lambda _, __, one: new if one is old else None)[0]
    )


def scale_trial_values(form: Form, factor: Expr) -> Form:
    """With a factor on the trial function wherever it occurs by its value, and none on its gradient."""

    def scaled(parent: Expr, place: int, operand: Expr) -> Expr | None:
        is_trial = isinstance(operand, ufl.Argument) and operand.number() == 1
        return factor * operand if is_trial and not isinstance(parent, classes.Grad) else None

    return map_integrands(form, lambda integrand: _rewrite([integrand], scaled)[0])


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
