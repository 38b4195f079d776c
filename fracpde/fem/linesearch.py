"""How far to go along a Newton correction.

The step's equation is the gradient of a convex energy, for every built-in operator. Its slope along a line needs
only the residual, and its minimum is a far better guide than the residual's norm where the operator degenerates.
"""

import math
from collections.abc import Callable

import numpy as np

from ..backend.reductions import largest, total
from ..checks import Array
from .powers import power_slope, signed_power
from .system import System


def search(system: System, w: Array, residual: Array, correction: Array) -> Array:
    """The next iterate after w, for the Newton step w − correction."""
    # The energy is convex in the field that the leading term acts on, so the line is straight in that field.
    exponent, smoothing = system.exponents[0], system.smoothing
    for end in (_balanced(system, w, correction), w - correction) if system.transformed else (w - correction,):
        direction = signed_power(end, exponent, smoothing) - signed_power(w, exponent, smoothing)
        reach = largest(system.comm, direction) or 1.0
        direction = direction / reach
        initial = float(total(system.comm, residual @ direction))
        if initial < 0:
            break
    else:
        return w - correction
    curved = exponent != 1 and not smoothing
    start = signed_power(w, exponent) if curved else w
    stride = (signed_power(end, exponent) if curved else end) - start

    def point(length: float) -> Array:
        return end if length == 1 else signed_power(start + length * stride, 1 / exponent if curved else 1)

    def slope(length: float) -> float:
        here = point(length)
        tangent = direction
        if exponent != 1 and not curved:
            tangent = power_slope(here, exponent, smoothing) * stride / reach
        value = float(total(system.comm, system.residual(here) @ tangent)) / -initial
        return value if math.isfinite(value) else math.inf

    return point(_minimum(slope, extend=not system.transformed))


def _minimum(slope: Callable[[float], float], extend: bool) -> float:
    """A length at which `slope`, which rises from −1 at 0, is near 0."""
    low, at_low, high, at_high = 0.0, -1.0, math.inf, math.inf
    length = 1.0
    for _ in range(60):
        value = slope(length)
        if -0.2 <= value <= 0.2 or (value < 0 and high == math.inf and (length >= 16 or not extend)):
            return length
        if value < 0:
            low, at_low = length, value
        else:
            high, at_high = length, value
        if high == math.inf:
            length *= 2
        elif high < 1.05 * low:
            break
        elif low == 0 and at_high > 30:  # a power of the length: come down by orders of magnitude
            length = high * min(max(at_high ** (-1 / 6), 1e-6), 0.25)
        elif low > 0 and high > 8 * low:
            length = math.sqrt(low * high)
        else:
            length = low + (high - low) * min(max(at_low / (at_low - at_high), 0.2), 0.8)
    return low or length


def _balanced(system: System, w: Array, correction: Array) -> Array:
    """The Newton step, taken at each node in the variable in which that node's own equation is linear.

    That variable is the diagonal part Σ c · w^e of the equation. It is u where the mass dominates and u^m where
    diffusion does, so a dry node neither overshoots nor sticks.
    """
    parts = [(exponent, np.abs(diagonal) + 1e-300) for exponent, diagonal in system.diagonals]
    smoothing = system.smoothing
    goal = sum(c * (signed_power(w, e, smoothing) - power_slope(w, e, smoothing) * correction) for e, c in parts)
    size = np.abs(goal)
    root = np.min([(size / c) ** (1 / e) for e, c in parts], axis=0)
    if smoothing:
        root = np.minimum(root, np.min([size / (c * smoothing ** (e - 1) + 1e-300) for e, c in parts], axis=0))
    for _ in range(6):  # the sum is convex, and the start lies just above its root
        excess = sum(c * signed_power(root, e, smoothing) for e, c in parts) - size
        root -= excess / (sum(c * power_slope(root, e, smoothing) for e, c in parts) + 1e-300)
    small = np.abs(correction) <= 1e-4 * np.abs(w)  # there the two agree, and the plain step has no rounding
    return np.where(small, w - correction, np.copysign(root, goal))
