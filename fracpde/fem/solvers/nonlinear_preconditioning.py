"""Nonlinear preconditioning takes a Newton step at each node in the variable in which its own equation is linear.

That variable is the diagonal part g(w) = Σ c · map(w) of the equation. It is u where the mass dominates and u^m where
diffusion does, so a dry node neither overshoots nor sticks.
"""

from collections.abc import Sequence

import numpy as np

from ...checks import Array
from ..assembly.equation import Equation
from ..assembly.jacobian import Diagonal, Jacobian
from ..assembly.nodal import Scaling, power_slope, signed_power

_STRAIGHT = 1e-4  # of w: over a shorter step the two agree, and the plain one has no rounding
_CLOSE_ENOUGH = 0.05  # of the change in g; the next iteration mends the rest
_DISTANCES = (1e-120, 8.0)  # the range in which a node's move is sought, in units of the solution's size
_MOST_TRIES = 30
_LEAST_SOUGHT = 1e-13  # of g: a smaller change is round-off, and gets the plain step


def advance(equation: Equation, jacobian: Jacobian, w: Array, correction: Array, powers: bool = False) -> Array:
    """Return w − correction, preconditioned for a user's function of u, and for `powers` on request or if steady."""
    system, pieces = equation.system, []
    each = zip(equation.each(w), system.split(correction), jacobian.diagonals, strict=True)
    for (part, own), step, diagonals in each:
        if part.field.user_maps:
            pieces.append(_by_search(diagonals, own, step, part.scaling))
        elif (powers or not part.posed.memory) and not all(one.map.is_identity for one in diagonals):
            pieces.append(_for_powers(diagonals, own, step, part.scaling.smoothing))
        else:
            pieces.append(own - step)
    return system.join(pieces)


def _for_powers(diagonals: Sequence[Diagonal], w: Array, correction: Array, smoothing: float) -> Array:
    parts = [(one.map.exponent, np.abs(one.coefficient) + 1e-300) for one in diagonals]
    goal = sum(c * (signed_power(w, e, smoothing) - power_slope(w, e, smoothing) * correction) for e, c in parts)
    size = np.abs(goal)
    root = np.min([(size / c) ** (1 / e) for e, c in parts], axis=0)
    if smoothing:
        root = np.minimum(root, np.min([size / (c * smoothing ** (e - 1) + 1e-300) for e, c in parts], axis=0))
    for _ in range(6):  # the sum is convex, and the start lies just above its root
        excess = np.sum([c * signed_power(root, e, smoothing) for e, c in parts], axis=0) - size
        root -= excess / (np.sum([c * power_slope(root, e, smoothing) for e, c in parts], axis=0) + 1e-300)
    return np.where(np.abs(correction) <= _STRAIGHT * np.abs(w), w - correction, np.copysign(root, goal))


def _by_search(diagonals: Sequence[Diagonal], w: Array, correction: Array, scaling: Scaling) -> Array:
    """Run regula falsi on the logarithms of the distance and the change, in which a power is a line."""

    def g(x: Array) -> Array:
        return sum((np.abs(one.coefficient) * one.map.values(x, scaling) for one in diagonals), np.zeros(x.size))

    start, direction, distance = g(w), -np.sign(correction), np.abs(correction)
    wanted = distance * sum(np.abs(one.coefficient * one.slopes) for one in diagonals)
    searching = (wanted > _LEAST_SOUGHT * np.abs(start)) & (distance > 0)
    low, high = (np.full(w.size, np.log(limit)) for limit in _DISTANCES)
    at_low, at_high = np.full(w.size, -np.inf), np.full(w.size, np.inf)
    distance = np.minimum(distance, _DISTANCES[1])
    for attempt in range(_MOST_TRIES):
        misfit = np.log(np.maximum(direction * (g(w + direction * distance) - start), 0) / wanted)
        searching &= ~(np.abs(misfit) < _CLOSE_ENOUGH) & (high - low > _CLOSE_ENOUGH / 100)
        if not searching.any():
            break
        x, short = np.log(distance), misfit < 0
        low, at_low = np.where(short, x, low), np.where(short, misfit, at_low)
        high, at_high = np.where(short, high, x), np.where(short, at_high, misfit)
        bracketed = np.isfinite(at_high - at_low)
        inside = low + (high - low) * np.clip(at_low / (at_low - at_high), 0.1, 0.9)
        outside = np.where(np.isfinite(misfit), x - misfit * 2**attempt, (low + high) / 2)
        x = np.where(bracketed, inside, np.clip(outside, low + (high - low) / 1000, high - (high - low) / 1000))
        distance = np.where(searching, np.exp(x), distance)
    return w + direction * distance
