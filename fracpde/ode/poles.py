"""Beyond its pole a rate such as −y / (K + y) is as smooth as before, so no error estimate sees that it was passed."""

import math
from collections.abc import Sequence

import numpy as np

from ..checks import Array
from .root import StepEquation

_FROM_ZERO = 1e-3  # a component that was this share of its new value, or less, has come from 0


def _has_crossed(old: float, new: float) -> bool:
    return old * new < _FROM_ZERO * new * new


def beyond_a_pole(
    step: StepEquation, old: Array, y: Array, has_low_order: Sequence[bool]
) -> tuple[Array | None, Array]:
    """Return which components have passed 0 on the way from `old` to y, although rhs stops them there, or None.

    One of an order above 1 may do so, by its momentum. The `old` for the next step comes second. In it, a component
    that has overshot 0 but not yet the pole keeps its old value, so that it is looked at again.
    """
    flags = list(map(_has_crossed, old.tolist(), y.tolist()))  # for a few, plain floats are several times quicker
    if not any(flags):
        return None, y
    crossed, following = np.array(flags), y.copy()
    for i in np.flatnonzero(crossed).tolist():
        states = np.tile(y, (3, 1))
        states[:, i] *= 0, 0.5, 1
        try:
            at_zero, halfway, there = step.rhs.of_states(step.trial.t, states)[:, i] * np.sign(y[i])
        except Exception:  # no solution need lie there
            at_zero = halfway = there = math.nan
        crossed[i] = has_low_order[i] and at_zero <= 0 < there <= halfway
        if has_low_order[i] and at_zero == 0 and old[i] * y[i] < 0:
            following[i] = old[i]
    return crossed if crossed.any() else None, following
