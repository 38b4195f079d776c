"""A user's UFL formula is traced once, so Python must not take a number out of what changes later.

UFL offers no hook for this, and its own `float` of a `Function` never returns. So that one method is wrapped while any
thread traces a formula. This is the only change that we make to another library.
"""

import re
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import ufl
from dolfinx import fem

from ..checks import Array
from ..errors import InputError
from .symbolic import inputs, nodes
from .types import Expr

_ADVICE = "write it in UFL: ufl.exp, ufl.sqrt, ufl.max_value and ufl.conditional in place of math, NumPy, max and if"
# NumPy, UFL and Python have no exception class for a symbol that is used as a number, but say one of these.
_NOT_UFL = re.compile(r"ufunc|as bool|__float__ returned non-float|array element with a sequence\.$")
_NO_MESH = "missing an integration domain"
ZERO_TERM = "If a factor k of a term can be the number 0, write ufl.variable(k), or UFL drops the term with its v"
_NO_V = "If it is meant to have none, its measure needs a domain="
_CONDITION = ufl.classes.Condition
_FLOAT, _LOCK = ufl.core.expr.Expr.__float__, threading.Lock()
_REFUSAL = "{} takes a Python number from u, x or t, which are symbols; " + _ADVICE
_traces: list[tuple[int, str]] = []  # those under way, by their thread and the name of the user's function


class ChangingConstant(fem.Constant):
    """The solver sets it at each step, so it has no value while a formula is traced: math.exp(t) would stay at 1."""

    def __float__(self) -> float:
        return _guarded_float(self, fem.Constant.__float__)

    @property
    def value(self) -> Array:
        _refuse_if_traced()
        return super().value


def _refuse_if_traced() -> None:
    if _traces and (names := [name for thread, name in _traces if thread == threading.get_ident()]):
        raise InputError(_REFUSAL.format(names[-1]))


def _guarded_float(expression: Expr, convert: Callable[[Expr], float] = _FLOAT) -> float:
    if any(isinstance(one, fem.Function | ChangingConstant) for one in inputs([expression])):
        _refuse_if_traced()
    return convert(expression)


def refuse_comparison_as_number(name: str, expression: Expr) -> None:
    """UFL lets (t > 1) · u be written, and fails much later."""
    arithmetic = (one for one in nodes(expression) if not isinstance(one, ufl.classes.Conditional | _CONDITION))
    numbers = [expression, *(operand for node in arithmetic for operand in node.ufl_operands)]
    if any(isinstance(one, _CONDITION) for one in numbers):
        raise InputError(f"{name} uses a comparison as a number; write ufl.conditional(a > b, 1, 0) for (a > b)")


@contextmanager
def symbolic_in(name: str) -> Iterator[None]:
    """Within the block, refuse a user's function `name` that treats a changing symbol as a number."""
    with _LOCK:
        _traces.append(trace := (threading.get_ident(), name))
        ufl.core.expr.Expr.__float__ = _guarded_float
    try:
        yield
    except (TypeError, ValueError) as error:
        if isinstance(error, InputError):
            raise
        if _NO_MESH in str(error):
            raise InputError(f"{name} has an integral with no v. {ZERO_TERM}. {_NO_V}") from error
        if not _NOT_UFL.search(str(error)):
            error.add_note(f"In {name}, u, x and t are symbols. If one of them is used as a number, {_ADVICE}")
            raise
        raise InputError(_REFUSAL.format(name)) from error
    finally:
        with _LOCK:
            _traces.remove(trace)
            ufl.core.expr.Expr.__float__ = _guarded_float if _traces else _FLOAT
