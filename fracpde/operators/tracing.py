"""A user's formula inside an operator is called once, with symbols, and gets them by name."""

from collections.abc import Callable, Mapping, Sequence

from ..backend.types import Expr
from ..callables import RESERVED, ByName, by_name, parameters_of
from .base import Context


def names_the_solution(function: Callable[..., object], context: Context) -> bool:
    """Say whether a function asks for u, its gradient or a coupled field, and so must be traced in UFL."""
    required = (name for name, parameter in parameters_of(function).items() if parameter.default is parameter.empty)
    return any(name in ("u", "grad_u") or name in context.fields for name in required)


def traced(
    what: str, function: Callable[..., Expr], usual: Sequence[str], own: Mapping[str, Expr], context: Context
) -> Expr:
    """Call a function with `own` u and grad_u, x, t and the coupled fields. Other names get the `usual` arguments."""
    symbols = {"x": context.x, "t": context.t, **own}
    more = [name for name in dict.fromkeys([*RESERVED, *context.fields]) if name not in usual]
    bound = by_name(what, function, usual, more, reserved=[*RESERVED, *context.fields])
    if not isinstance(bound, ByName):
        return bound(*(symbols[name] for name in usual))
    asked = enumerate([*usual, *more])  # a term reads only those fields that are looked up
    return bound(
        *(symbols[n] if n in symbols else context.fields[n] if k in bound.places.values() else 0 for k, n in asked)
    )
