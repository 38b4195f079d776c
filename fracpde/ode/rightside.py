"""A user's rhs(t, y) and its Jacobian, called with checks."""

import math
from copy import copy
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from ..checks import Array
from ..errors import InputError, StepFailure
from .problem import ODEProblem, RightSide

_INFINITE = OverflowError, ZeroDivisionError  # what Python's own floats raise in place of returning infinity
TINY = 1e-290
_UNDERFLOWING = 4 * TINY
SHIFT = 1.5e-8  # of a difference quotient, relative to y: the square root of the rounding unit
_FINEST_LOOK = 0.02  # of a component's larger end, between two states that are tried on a line


def states_along(old: Array, new: Array, fewest: int) -> Array:
    """Return where to try rhs on the line between two states, which is cut evenly into `fewest` parts or more."""
    share = max(abs(b - a) / (max(abs(a), abs(b)) + TINY) for a, b in zip(old.tolist(), new.tolist(), strict=True))
    parts = max(math.ceil(share / _FINEST_LOOK), fewest)
    return old + np.arange(parts + 1.0)[:, None] * ((new - old) / parts)


def _nan_below_zero(function: RightSide, t: float, y: Array) -> ArrayLike:
    """Where NumPy's root gives NaN, that of `math` raises. An error that does not depend on the signs is the user's."""
    try:
        return function(t, y)
    except ValueError:
        if not np.any(y < 0):
            raise
        return np.full(np.shape(function(t, np.abs(y))), np.nan)


def _continued(rhs: RightSide, t: float, y: Array) -> ArrayLike:
    if not np.isnan(value := rhs(t, copy(y))).any():
        return value
    is_outside = np.array(y < 0)
    for k in np.flatnonzero(is_outside).tolist():  # others may be negative in their own right
        alone = np.where(np.arange(y.size).reshape(y.shape) == k, y, np.abs(y))
        is_outside.flat[k] = np.isnan(rhs(t, alone[()])).any()
    at_zero = np.asarray(rhs(t, np.where(is_outside, 0.0, y)[()]))
    return np.where(is_outside & (at_zero < 0), np.nan, at_zero)


class CheckedRightSide:
    """Values are always copied, since a function may fill the same array at every call."""

    def __init__(self, problem: ODEProblem) -> None:
        self._rhs, self._jacobian = problem.rhs, problem.jacobian
        self._scalar, self._size = problem.initial.ndim == 0, problem.initial.size
        self.is_continued = False

    def __call__(self, t: float, y: Array) -> Array:
        return self._call("rhs", self._rhs, t, y, y.shape)

    def continue_below_zero(self) -> None:
        """From now on, where rhs has no value below 0, as −√y has not, let it keep the value that stops y at 0."""
        self._rhs, self.is_continued = partial(_continued, partial(_nan_below_zero, self._rhs)), True

    def of_number(self, t: float, y: float) -> float:
        """Return rhs of a scalar equation, in plain floats."""
        try:
            value = self._rhs(t, np.float64(y))  # type: ignore[arg-type]
        except _INFINITE:
            return np.inf
        except ValueError:
            return self(t, np.array([y])).item()
        return float(value) if isinstance(value, float) else self._checked("rhs", value, t, (1,)).item()

    def of_states(self, t: float, states: Array) -> Array:
        """Return a row of rhs for each state, without the checks, which must have passed before."""
        values, given = np.empty_like(states), states[:, 0] if self._scalar else states.copy()
        for row, y in enumerate(given):
            values[row] = self._rhs(t, y)
        return values

    def at_times(self, times: list[float], y: Array) -> Array:
        """Return a row of rhs for each time."""
        if self._scalar:
            return np.array([self.of_number(t, y.item()) for t in times])[:, None]
        return np.array([self(t, y) for t in times])

    def _call(self, name: str, function: RightSide, t: float, y: Array, shape: tuple[int, ...]) -> Array:
        try:
            value = _nan_below_zero(function, t, y[0] if self._scalar else y.copy())
        except _INFINITE:
            return np.full(shape, np.inf)
        return self._checked(name, value, t, shape)

    def _checked(self, name: str, value: object, t: float, shape: tuple[int, ...]) -> Array:
        try:
            result = np.array(value, ndmin=len(shape) * self._scalar)
            if result.shape == shape and result.dtype.char == "d":
                return result
        except ValueError:
            pass
        result = checks.real_array(f"the value of {name} at t = {t:.10g}", value)
        if result.shape != shape and not result.size == self._size == 1:
            raise InputError(f"{name} returned shape {result.shape} at t = {t:.10g}; it must return shape {shape}")
        return result.reshape(shape).copy()

    def jacobian(self, t: float, y: Array, value: Array, reach: Array) -> Array:
        """Return ∂rhs/∂y, where `value` is rhs(t, y). A component at zero is about to have the size `reach`."""
        if self._jacobian is not None:
            jacobian = self._call("jacobian", self._jacobian, t, y, (y.size, y.size))
        else:
            sizes = np.abs(y)
            if is_faint := sizes.min() <= _UNDERFLOWING:
                sizes = np.where(
                    sizes > TINY, sizes, np.where(reach > TINY, reach, (sizes.max() or reach.max()) + TINY)
                )
            shifts = np.copysign(SHIFT * sizes, y)
            jacobian = (np.array([self(t, shifted) for shifted in y + np.diag(shifts)]) - value).T / shifts
            for k in np.flatnonzero((np.abs(y) <= _UNDERFLOWING) & (value != 0)).tolist() if is_faint else ():
                if (slopes := self._slopes_in_underflow(t, y, k)) is not None:
                    jacobian[:, k] = slopes
        if not np.isfinite(jacobian).all():
            raise StepFailure("the Jacobian of rhs holds NaN or an infinite value; the solution may blow up")
        return jacobian

    def _slopes_in_underflow(self, t: float, y: Array, k: int) -> Array | None:
        """Return the secant slopes by component k, if rhs stops it at a value too small to resolve.

        Under a − √y, it follows a², and so underflows long before a does.
        """
        at_zero, above = (self(t, np.where(np.arange(y.size) == k, end, y)) for end in (0.0, _UNDERFLOWING))
        return (above - at_zero) / _UNDERFLOWING if at_zero[k] >= 0 > above[k] else None
