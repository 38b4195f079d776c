"""A time grid is an array that starts at 0."""

import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from ..checks import Array
from ..errors import InputError
from ..memory import FLOAT_BYTES, require_memory
from ..parallel import OneRank

MOST_STEPS = 10**9
EARLIEST, LATEST = 1e-200, 1e200


def uniform(t_end: float, step: float) -> Array:
    """Return the times 0, step, 2·step, …, t_end. `step` must divide `t_end`."""
    ratio = checks.number("t_end", t_end, above=0) / checks.number("step", step, above=0)
    steps = _steps(max(1, round(min(ratio, 1e18))))
    if abs(ratio - steps) > 1e-9 * steps:
        raise InputError(f"step = {step} does not divide t_end = {t_end}; use step = {t_end} / {steps}")
    return np.linspace(0.0, t_end, steps + 1)


def graded(t_end: float, steps: int, exponent: float) -> Array:
    """Return the times t_end (n / steps)^exponent. L1 has its full order 2 − α with exponent (2 − α) / α."""
    fractions = np.linspace(0.0, 1.0, _steps(steps) + 1) ** checks.number("exponent", exponent, above=0)
    if fractions[1] == 0:
        raise InputError(f"exponent = {exponent} makes the first of {steps} steps underflow; lower it")
    return checks.number("t_end", t_end, above=0) * fractions


def geometric(t_first: float, t_end: float, steps: int) -> Array:
    """Return 0, then `steps` times in constant ratio from t_first to t_end."""
    checks.number("t_end", t_end, above=checks.number("t_first", t_first, above=0))
    return np.append(0.0, np.geomspace(t_first, t_end, _steps(steps, at_least=2)))


def _steps(steps: int, at_least: int = 1) -> int:
    if checks.count("steps", steps, at_least) > MOST_STEPS:
        raise InputError(
            f"{steps:.3g} steps are more than the limit of {MOST_STEPS:.0e}; use Adaptive or a longer step"
        )
    require_memory(OneRank(), FLOAT_BYTES * steps, f"a grid of {steps:.3g} steps", "use Adaptive or a longer step")
    return int(steps)


def as_times(times: ArrayLike) -> Array:
    """Return an end time or a list of times, as an increasing array that starts at 0."""
    grid = np.atleast_1d(checks.array("times", times))
    if grid.ndim != 1 or grid.size == 0:
        raise InputError("times must be an end time or a flat list of times")
    if grid[0] != 0:
        grid = np.append(0.0, grid)
    if grid.size == 1 or grid[1] < 0:
        raise InputError(f"times must be positive, not {grid[:2][-1]:g}")
    if (stalled := np.flatnonzero(grid[1:] <= grid[:-1])).size:
        raise InputError(f"times must increase, but {grid[stalled[0] + 1]} follows {grid[stalled[0]]}")
    if grid[1] < EARLIEST or grid[-1] > LATEST:
        raise InputError(f"times must lie between {EARLIEST:g} and {LATEST:g}; change the unit of time")
    return grid


def span_notice(times: ArrayLike, fixed: bool) -> str | None:
    """Return a warning if `times` is a pair that looks meant as (start, end), as other solvers take it."""
    if not isinstance(times, tuple | list) or np.shape(times) != (2,):
        return None
    start, end = np.asarray(times, float).tolist()
    if fixed and (start == 0 or isinstance(times, tuple)):
        return (
            f"times = {times!r} is taken as the whole grid, so t = {end:g} is reached in {1 + (start > 0)} step(s); "
            f"for a span, give a grid such as uniform({end:g}, {end / 1000:g}), or use Adaptive"
        )
    if start > 0 and isinstance(times, tuple):
        return (
            f"times = {times!r} is taken as two times to land on, and the run starts at t = 0, not at {start:g}; "
            f"write the list [{start:g}, {end:g}] if that is meant, or shift t in the data to start later"
        )
    return None


def include(times: Array, wanted: ArrayLike, extend: bool, name: str) -> tuple[Array, Array]:
    """Return a grid that holds the times `wanted` by the argument `name`, and those times as the grid has them."""
    wanted = np.unique(checks.array(name, wanted))
    right = np.clip(np.searchsorted(times, wanted), 1, times.size - 1)
    nearest = times[right - (wanted - times[right - 1] < times[right] - wanted)]
    wanted = np.where(np.abs(nearest - wanted) <= 1e-9 * nearest, nearest, wanted)
    new = wanted[wanted != nearest]
    if new.size and (new[0] < 0 or new[-1] > times[-1]):
        raise InputError(f"{name} must lie between 0 and the end time, {times[-1]:g}")
    if new.size and not extend:
        raise InputError(
            f"{name} has t = {new[0]:g}, which is not on the grid; use {nearest[wanted != nearest][0]:.12g}"
        )
    return as_times(np.union1d(times, new)) if new.size else times, wanted


def uniform_step(times: Array) -> float | None:
    """Return the step of a grid that is uniform up to rounding, else None."""
    step = float(times[-1]) / (times.size - 1)
    for start in range(0, times.size, 65536):  # in pieces, so that a long grid is never copied
        piece = times[start : start + 65536]
        if (np.abs(piece - step * np.arange(start, start + piece.size)) > 1e-9 * piece).any():
            return None
    return step
