"""A user's function gets its arguments by name, and some things can be learnt about it without calling it."""

import dis
import inspect
import types
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import numpy as np

from .errors import InputError
from .launcher import world_rank
from .notices import warn

RESERVED = ("u", "grad_u", "x", "t")
"""An argument with one of these names, or with that of a coupled field, is never given another thing."""
_TIME = "time", "T", "_t", "t_", "_"  # with a default, too, these names ask for t
_POSITIONAL = inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD
_STARRED = inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD


def _signature(function: Callable[..., object]) -> inspect.Signature:
    return inspect.signature(function.pyfunc if isinstance(function, np.vectorize) else function)


def accepts(function: Callable[..., object], count: int) -> bool:
    """Whether it takes this many positional arguments. A compiled function with no signature is taken on trust."""
    try:
        _signature(function).bind(*range(count))
    except TypeError:
        return False
    except ValueError:
        pass
    return True


def parameters_of(function: Callable[..., object]) -> dict[str, inspect.Parameter]:
    """Return the parameters that have a name, which a compiled function may not show."""
    try:
        found = _signature(function.function if isinstance(function, ByName) else function).parameters
    except (TypeError, ValueError):
        return {}
    return {name: parameter for name, parameter in found.items() if parameter.kind not in _STARRED}


class ByName:
    """It is called with some values in their usual order, and gives each to the parameter that asks for it."""

    def __init__(self, function: Callable[..., Any], places: dict[str, int]) -> None:
        self.function, self.places, self.__name__ = function, places, getattr(function, "__name__", repr(function))
        self.jump_times = getattr(function, "jump_times", None)
        self._unnamed = [name for name, one in parameters_of(function).items() if one.kind is one.POSITIONAL_ONLY]

    def __call__(self, *values: object) -> Any:
        named = {name: values[place] for name, place in self.places.items()}
        return self.function(*[named.pop(name) for name in self._unnamed if name in named], **named)


def by_name(
    what: str,
    function: Callable[..., Any],
    usual: Sequence[str],
    more: Sequence[str] = (),
    reserved: Collection[str] = RESERVED,
) -> Callable[..., Any]:
    """Return a function of the `usual` arguments and, if it is a `ByName`, of `more` after them.

    A parameter with a `reserved` name gets what it names. Any other gets the usual argument at its position, or the
    first that is left over.
    """
    if isinstance(function, ByName):
        return function
    if isinstance(function, np.ufunc) and function.nin != len(usual):  # it would take the rest for its output
        raise InputError(f"{what} must be a function of ({', '.join(usual)}); wrap {function.__name__} in a lambda")
    parameters, offered = parameters_of(function), [*usual, *more]
    places = {name: offered.index(name) for name in parameters if name in reserved and name in offered}
    positional = [name for name, parameter in parameters.items() if parameter.kind in _POSITIONAL]
    if all(name not in reserved or places.get(name) == place for place, name in enumerate(positional[: len(usual)])):
        is_plain = all(name in positional[: len(usual)] for name in places)
        if is_plain and accepts(function, len(usual)):
            _warn_of_lost_defaults(what, parameters, dict(zip(positional, usual, strict=False)), reserved)
            return function
    names_one = bool(places)
    for place, name in enumerate(positional[: len(usual)]):
        if name not in reserved and place not in places.values():
            places[name] = place
    for name in (name for name, one in parameters.items() if name not in places and one.default is one.empty):
        left = [place for place in range(len(usual)) if place not in places.values()]
        if name in reserved or not left:
            raise InputError(
                f"{what} must be a function of ({', '.join(offered)}), and cannot be given {name}{_advice(name)}"
            )
        places[name] = left[0]
    if not (names_one or len(places) == len(usual)):
        raise InputError(f"{what} must be a function of ({', '.join(usual)})")
    given = {name: offered[place] for name, place in places.items()}
    _warn_of_lost_defaults(what, parameters, given, reserved)
    goes_by_position = any(name not in reserved for name in given)
    if "u" in usual and 0 not in places.values() and goes_by_position and world_rank() == 0:
        warn(f"the parameter {positional[0]} of {what} goes by its name, so none is given u; if it is u, call it that")
    return ByName(function, places)


def _warn_of_lost_defaults(
    what: str, parameters: Mapping[str, inspect.Parameter], given: Mapping[str, str], reserved: Collection[str]
) -> None:
    """In `lambda x, k=2: …`, k goes by position and so gets t. A default of None is taken to ask for that."""
    for name, argument in given.items() if world_rank() == 0 else ():
        default = parameters[name].default
        is_blank = default is inspect.Parameter.empty or default is None or (argument == "t" and name in _TIME)
        if not (is_blank or name in reserved or name == argument):
            warn(
                f"the parameter {name} of {what} is given {argument}, and not its default; "
                f"write `*, {name}=…` to keep the default, or name it {argument}"
            )


def of_u(what: str, function: Callable[..., Any]) -> Callable[[Any, Any], Any]:
    """Return a function of u, which may also name x, as one of both. The one that it needs is u, by any name."""
    if accepts(function, 1) and not any(name in RESERVED for name in list(parameters_of(function))[1:]):
        return lambda u, x: function(u)
    bound = by_name(what, function, ("u",), ("x",))
    return bound if isinstance(bound, ByName) else lambda u, x: bound(u)


def _advice(name: str) -> str:
    is_solution = name in ("u", "grad_u")
    return "; what depends on the solution belongs in a Reaction, a Diffusion or an operator of your own" * is_solution


def may_read(function: Callable[..., object], position: int) -> bool:
    """False only for a plain Python function whose code never mentions the argument at this position."""
    if isinstance(function, ByName):
        return any(mentions(function.function, name) for name, place in function.places.items() if place == position)
    if not isinstance(function, types.FunctionType) or position >= function.__code__.co_argcount:
        return True
    return mentions(function, function.__code__.co_varnames[position])


def mentions(function: Callable[..., object], name: str) -> bool:
    """False only for a plain Python function whose code never mentions the argument of this name."""
    if not isinstance(function, types.FunctionType) or name not in (code := function.__code__).co_varnames:
        return True
    if name in code.co_cellvars or {"locals", "vars", "eval", "exec"} & set(code.co_names):
        return True
    loads = (step.argval for step in dis.get_instructions(code) if "FAST" in step.opname)
    return any(name in (loaded if isinstance(loaded, tuple) else (loaded,)) for loaded in loads)
