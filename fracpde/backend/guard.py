"""A user's UFL formula is traced once, so Python must not take a number out of what changes later."""

import re
from collections.abc import Callable, Iterator, Set
from contextlib import contextmanager

import ufl
from dolfinx import fem

from ..errors import InputError
from . import symbolic
from .types import Expr

_ADVICE = "write it in UFL: ufl.exp, ufl.sqrt, ufl.max_value and ufl.conditional in place of math, NumPy, max and if"
_NOT_UFL = re.compile(r"ufunc|as bool")  # in what NumPy, and UFL's conditions, say when Python evaluates a symbol


@contextmanager
def symbolic_in(name: str, changing: Set[Expr]) -> Iterator[None]:
    """Refuse `float` of anything that holds one of the `changing` inputs: math.exp(t) would stay at t = 0 for ever."""

    def guarded(original: Callable[[Expr], float]) -> Callable[[Expr], float]:
        def to_float(expression: Expr) -> float:
            if symbolic.inputs([expression]) & changing:
                raise InputError(f"{name} takes a Python number from u or t, which are symbols; {_ADVICE}")
            return original(expression)

        return to_float

    originals = {kind: kind.__float__ for kind in (ufl.core.expr.Expr, fem.Constant)}
    try:
        for kind, original in originals.items():
            kind.__float__ = guarded(original)
        yield
    except (TypeError, ValueError) as error:
        if isinstance(error, InputError) or not _NOT_UFL.search(str(error)):
            raise
        raise InputError(f"{name} is given symbols, not numbers; {_ADVICE}") from error
    finally:
        for kind, original in originals.items():
            kind.__float__ = original
