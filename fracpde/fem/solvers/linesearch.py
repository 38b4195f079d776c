"""A line search decides how far to go along a Newton correction.

The step's equation is the gradient of a convex energy, for every built-in diffusion. Its slope along a line needs
only the residual, and its minimum is a far better guide than the residual's norm where the operator degenerates.
Equations with no such energy are damped by that norm.
"""

import math
from collections.abc import Callable

from ...backend.reductions import largest, total
from ...checks import Array
from ..assembly.equation import Equation
from ..assembly.jacobian import Jacobian
from ..assembly.nodal import power_slope, signed_power
from ..assembly.system import System
from .nonlinear_preconditioning import advance

_FLAT = 0.2  # of the first slope: the search ends where the slope is this small
_LONGEST = 16.0  # times the Newton step
_STEEP = 30.0  # a slope this large is a high power of the length
_MOST_HALVINGS = 8


def has_energy(system: System) -> bool:
    return not (system.coupled or system.fields[0].user_maps or system.fields[0].stabiliser)


def leading_exponent(system: System) -> float:
    """Return the exponent of the power of w that the flux acts on, in which the energy is convex."""
    variables = system.read_by(system.fields[0])
    return variables[0].map.exponent if variables else system.fields[0].exponent


def along_energy(equation: Equation, jacobian: Jacobian, w: Array, residual: Array, correction: Array) -> Array:
    """Return the iterate after w for the Newton step w − correction, on a line straight in the leading power."""
    comm, smoothing = equation.system.comm, equation.regularisation.smoothing
    exponent = leading_exponent(equation.system)
    transformed = not all(one.map.is_identity for one in jacobian.diagonals[0])
    end = advance(equation, jacobian, w, correction, powers=True) if transformed else w - correction
    direction = signed_power(end, exponent, smoothing) - signed_power(w, exponent, smoothing)
    reach = largest(comm, direction) or 1.0
    direction = direction / reach
    if not (initial := total(comm, residual @ direction)) < 0:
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
        value = total(comm, equation.residual(here) @ tangent) / -initial
        return value if math.isfinite(value) else math.inf

    return point(_minimum(slope, extend=not transformed))


def _minimum(slope: Callable[[float], float], extend: bool) -> float:
    """Return a length at which `slope`, which rises from −1 at 0, is near 0."""
    low, at_low, high, at_high = 0.0, -1.0, math.inf, math.inf
    length = 1.0
    for _ in range(60):
        value = slope(length)
        if abs(value) <= _FLAT or (value < 0 and high == math.inf and (length >= _LONGEST or not extend)):
            return length
        if value < 0:
            low, at_low = length, value
        else:
            high, at_high = length, value
        if high == math.inf:
            length *= 2
        elif high < 1.05 * low:
            break
        elif low == 0 and at_high > _STEEP:  # come down by orders of magnitude, as for a sixth power
            length = high * min(max(at_high ** (-1 / 6), 1e-6), 0.25)
        elif low > 0 and high > 8 * low:
            length = math.sqrt(low * high)
        else:  # the secant, kept away from both ends
            length = low + (high - low) * min(max(at_low / (at_low - at_high), 0.2), 0.8)
    return low or length


def by_norm(equation: Equation, jacobian: Jacobian, w: Array, correction: Array, ceiling: float) -> Array:
    """Take the longest of the steps 1, 1/2, 1/4, … whose residual is below `ceiling`, or else the best of them."""
    best, least = w - correction, math.inf
    for halvings in range(_MOST_HALVINGS):
        trial = advance(equation, jacobian, w, correction / 2**halvings, powers=True)
        size = residual_norm(equation, equation.residual(trial))
        if size < ceiling:
            return trial
        if size < least:
            best, least = trial, size
    return best


def residual_norm(equation: Equation, residual: Array) -> float:
    if not 0 < (scale := largest(equation.system.comm, residual)) < math.inf:
        return scale
    return scale * math.sqrt(total(equation.system.comm, (residual / scale) @ (residual / scale)))
