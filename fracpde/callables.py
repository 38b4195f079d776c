"""What can be learnt about a user's function without calling it."""

import dis
import inspect
import types
from collections.abc import Callable


def accepts(function: Callable[..., object], count: int) -> bool:
    """Whether it takes this many positional arguments. A compiled function with no signature is taken on trust."""
    try:
        inspect.signature(function).bind(*range(count))
    except TypeError:
        return False
    except ValueError:
        pass
    return True


def starts_with_time(function: Callable[..., object]) -> bool:
    """Whether its first argument is named t."""
    return isinstance(function, types.FunctionType) and function.__code__.co_varnames[:1] == ("t",)


def may_read(function: Callable[..., object], position: int) -> bool:
    """False only for a plain Python function whose code never mentions the argument at this position."""
    if not isinstance(function, types.FunctionType) or position >= function.__code__.co_argcount:
        return True
    code = function.__code__
    name = code.co_varnames[position]
    if name in code.co_cellvars or {"locals", "vars", "eval", "exec"} & set(code.co_names):
        return True
    loads = (step.argval for step in dis.get_instructions(code) if "FAST" in step.opname)
    return any(name in (loaded if isinstance(loaded, tuple) else (loaded,)) for loaded in loads)
