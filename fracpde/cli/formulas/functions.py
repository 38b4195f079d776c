"""The operations that a formula may use, for arrays and for UFL. A condition is a number: 1 or 0."""

import math
import operator
import re
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np

type Value = Any  # a number, an array or a UFL expression: the same formula serves all three
type Operations = dict[str, Callable[..., Value]]

CONSTANTS = {"pi": math.pi, "π": math.pi, "e": math.e}
COMPARISONS = ("lt", "le", "gt", "ge", "eq", "ne")
_SHARED = ("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh", "exp", "sqrt", "sign")
ARGUMENTS = dict.fromkeys((*_SHARED, "ln", "log", "log10", "abs", "floor", "ceil", "erf", "erfc", "gamma", "step"), 1)
ARGUMENTS |= {"atan2": 2, "min": 2, "max": 2, "mod": 2, "pow": 2, "near": 2, "where": 3, "if": 3}
SYNONYMS = {"ln": "log", "if": "where"}
_NEAR_RELATIVE, _NEAR_ABSOLUTE = 1e-9, 1e-14  # above the rounding in a mesh file's coordinates, and below any cell


def _completed(f: Operations) -> Operations:
    """Add the operations that follow from others."""
    arithmetic = {name: getattr(operator, name) for name in ("add", "sub", "mul", "truediv", "pow", "neg", "abs")}
    return f | {
        **arithmetic,
        "log10": lambda a: f["log"](a) / math.log(10),
        "step": lambda a: f["ge"](a, 0),
        "near": lambda a, b: f["le"](abs(a - b), _NEAR_RELATIVE * abs(b) + _NEAR_ABSOLUTE),
        "not": lambda a: f["eq"](a, 0),
        "and": lambda a, b: f["min"](f["ne"](a, 0), f["ne"](b, 0)),
        "or": lambda a, b: f["max"](f["ne"](a, 0), f["ne"](b, 0)),
    }


@cache
def for_arrays() -> Operations:
    from scipy import special

    table = {name: getattr(np, re.sub("^a", "arc", name)) for name in (*_SHARED, "atan2", "log", "floor", "ceil")}
    table |= {name: partial(lambda f, a, b: 1.0 * f(a, b), getattr(operator, name)) for name in COMPARISONS}
    table |= {name: getattr(special, name) for name in ("erf", "erfc", "gamma")}
    return _completed(table | {"min": np.minimum, "max": np.maximum, "mod": np.mod, "where": np.where})


@cache
def for_ufl() -> Operations:
    """It has no floor, ceil, mod or gamma."""
    import ufl

    table = {name: getattr(ufl, name) for name in (*_SHARED, "atan2", "erf")}
    table |= {name: partial(lambda f, a, b: ufl.conditional(f(a, b), 1, 0), getattr(ufl, name)) for name in COMPARISONS}
    table |= {"min": ufl.min_value, "max": ufl.max_value, "log": ufl.ln, "erfc": lambda a: 1 - ufl.erf(a)}
    return _completed(table | {"where": lambda c, a, b: ufl.conditional(ufl.ne(c, 0), a, b)})
