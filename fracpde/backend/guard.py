"""A user's UFL formula is traced once, so Python must not take a number out of what changes later.

UFL offers no hook for this, and its own `float` of a `Function` never returns. So that one method is wrapped while any
thread traces a formula. This is the only change that we make to another library.
"""

import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import ufl
from dolfinx import fem

from ..errors import InputError
from .symbolic import inputs
from .types import Expr

_ADVICE = "write it in UFL: ufl.exp, ufl.sqrt, ufl.max_value and ufl.conditional in place of math, NumPy, max and if"
# NumPy, UFL and Python have no exception class for a symbol that is used as a number, but say one of these.
_NOT_UFL = re.compile(r"ufunc|as bool|__float__ returned non-float|array element with a sequence")
_FLOAT, _LOCK = ufl.core.expr.Expr.__float__, threading.Lock()
_tracers: list[int] = []  # the thread of each trace that is under way


class ChangingConstant(fem.Constant):
    """The solver sets it at each step, so it has no value while a formula is traced: math.exp(t) would stay at 1."""

    def __float__(self) -> float:
        return NotImplemented if threading.get_ident() in _tracers else super().__float__()


def _guarded_float(expression: Expr) -> float:
    changing = (isinstance(one, fem.Function | ChangingConstant) for one in inputs([expression]))
    return NotImplemented if threading.get_ident() in _tracers and any(changing) else _FLOAT(expression)


@contextmanager
def symbolic_in(name: str) -> Iterator[None]:
    """Within the block, refuse a user's function `name` that treats a changing symbol as a number."""
    with _LOCK:
        _tracers.append(threading.get_ident())
        ufl.core.expr.Expr.__float__ = _guarded_float
    try:
        yield
    except (TypeError, ValueError) as error:
        if isinstance(error, InputError) or not _NOT_UFL.search(str(error)):
            raise
        raise InputError(f"{name} takes a Python number from u, x or t, which are symbols; {_ADVICE}") from error
    finally:
        with _LOCK:
            _tracers.remove(threading.get_ident())
            ufl.core.expr.Expr.__float__ = _guarded_float if _tracers else _FLOAT
