"""A user's UFL formula is traced once, so Python must not take a number out of what changes later."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from dolfinx import fem

from ..errors import InputError
from .types import Function

_ADVICE = "write it in UFL: ufl.exp, ufl.sqrt, ufl.max_value and ufl.conditional in place of math, NumPy, max and if"
# NumPy, UFL and Python have no exception class for a symbol that is used as a number, but say one of these.
_NOT_UFL = re.compile(r"ufunc|as bool|__float__ returned non-float")
_is_tracing = ContextVar("is_tracing", default=False)  # each thread has its own


class ChangingConstant(fem.Constant):
    """The solver sets it at each step, so it has no value while a formula is traced: math.exp(t) would stay at 1."""

    def __float__(self) -> float:
        return NotImplemented if _is_tracing.get() else super().__float__()

    def evaluate(self, *arguments: object) -> object:
        """UFL calls this for `float` of an expression that holds the constant."""
        return float(self) if _is_tracing.get() else super().evaluate(*arguments)


class ChangingFunction(fem.Function):
    """The solver sets it at each iteration, so the same goes for it. It starts as a copy of `template`."""

    def __init__(self, template: Function) -> None:
        super().__init__(template.function_space, template.copy().x)

    def evaluate(self, *arguments: object) -> object:
        if _is_tracing.get():
            raise TypeError("__float__ returned non-float")
        return super().evaluate(*arguments)


@contextmanager
def symbolic_in(name: str) -> Iterator[None]:
    """Within the block, refuse a user's function `name` that treats a changing symbol as a number."""
    token = _is_tracing.set(True)
    try:
        yield
    except (TypeError, ValueError) as error:
        if isinstance(error, InputError) or not _NOT_UFL.search(str(error)):
            raise
        raise InputError(f"{name} takes a Python number from u, x or t, which are symbols; {_ADVICE}") from error
    finally:
        _is_tracing.reset(token)
