"""Argument checks that name the argument."""

import dataclasses
import difflib
import math
import numbers
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import numpy.typing as npt

from .errors import InputError

type Array = npt.NDArray[Any]  # of floats, unless its name or its description says otherwise
type Json = Any  # what `json` reads and writes

EPS = float(np.finfo(float).eps)
_CLOSE_SPELLING = 0.7  # difflib's ratio: a slip of one letter in four is close, and "ln" is not "tan"


def number(name: str, value: object, *, above: float = -math.inf, at_least: float = -math.inf) -> float:
    """`value` as a finite float."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not abs(float(value)) < math.inf:
        raise InputError(f"{name} must be a finite number, not {value!r}")
    if float(value) <= above:
        raise InputError(f"{name} must be greater than {above:g}, not {value}")
    if float(value) < at_least:
        raise InputError(f"{name} must be at least {at_least:g}, not {value}")
    return float(value)


def order(name: str, value: object, highest: int = 2) -> float:
    """`value` as the order of a derivative."""
    if not 0 < (alpha := number(name, value)) <= highest:
        raise InputError(f"{name} must lie in (0, {highest}], not {value}")
    return alpha


def count(name: str, value: object, at_least: int = 1) -> int:
    """`value` as a whole number."""
    if not (whole := number(name, value, at_least=at_least)).is_integer():
        raise InputError(f"{name} must be a whole number, not {value}")
    return int(whole)


def exponent(name: str, value: object) -> float:
    """`value` as the s of an L^s norm."""
    return math.inf if isinstance(value, float) and value == math.inf else number(name, value, at_least=1)


def real_array(name: str, values: object) -> Array:
    """`values` as an array of floats, which may be infinite or NaN."""
    try:
        result = np.asarray(values)
    except ValueError:
        raise InputError(f"{name} must be numbers in rows of equal length") from None
    if result.dtype.kind not in "biuf":
        raise InputError(f"{name} must be real numbers, not {values!r:.80}")
    return result.astype(float, copy=False)


def array(name: str, values: object) -> Array:
    """`values` as an array of finite floats."""
    result = real_array(name, values)
    if not np.isfinite(result).all():
        raise InputError(f"{name} holds NaN or infinite values; every value must be finite")
    return result


def shown(value: object) -> Json:
    """An argument as JSON can hold it: a function by its name, and an expression by its text."""
    if isinstance(value, Mapping):
        return {str(key): shown(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return list(map(shown, value))
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if dataclasses.is_dataclass(value):
        return {"type": type(value).__name__} | shown(vars(value))
    return value if isinstance(value, float | int | None) else getattr(value, "__name__", str(value))[:500]


def suggestion(word: str, known: Iterable[str]) -> str:
    """The end of a message about an unknown name: the nearest spelling, then all of them."""
    names = list(known)
    folded = {name.casefold(): name for name in names}
    nearest = difflib.get_close_matches(word.casefold(), folded, n=1, cutoff=_CLOSE_SPELLING)
    guess = f"did you mean {folded[nearest[0]]!r}? " if nearest else ""
    return f"{guess}Known: {', '.join(names) or 'none'}"
