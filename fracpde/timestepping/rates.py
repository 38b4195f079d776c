"""An order above 1 acts on the rate u′, which is found from the change in u. An error in it never fades."""

from collections.abc import Callable

import numpy as np

from ..checks import EPS, Array

_ROUND_OFF = 64 * EPS  # of a value that a solve returns
_SHORT = 1e-7  # of the run. In longer steps rounding does no harm, and many changes too small to see could add up.
_LONGEST_STEP = 3.0  # over its β, at any degree
_KINK_GAIN = 4.0  # extrapolation magnifies about this much the kink where a kept rate begins to move


def deferred_change(step: float, end: float) -> float:
    """Return the relative change in u that `new_rate` may put off in a step, which is not held against that step."""
    return _KINK_GAIN * _ROUND_OFF if step <= _LONGEST_STEP * _SHORT * end else 0.0


def new_rate(old: Array, change: Array, beta: float, sizes: Callable[[], Array], end: float) -> Array:
    """Return u′ = change / β, but keep the old rate where a short step cannot tell the two apart.

    `sizes()` gives those of the numbers whose rounding is in the change, and `end` is the length of the run.
    """
    if beta > _SHORT * end:
        return change / beta
    return np.where(np.abs(change - beta * old) > _ROUND_OFF * sizes(), change / beta, old)
