"""Dense output chooses the times at which a solution in closed form is reported, in place of steps."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...checks import Array
from ...errors import Unsuitable
from ..initial_layers import FINEST_AFTER_JUMP, FINEST_AT_START
from ..transformation import TimeTransform

_FIRST_RATIO = 3.0  # of the times since a jump, before they are refined
_DEGREE = 5  # of the polynomials by which the rows will be interpolated
_MISFIT = 10.0  # times rtol: how well a row must follow from its neighbours, which is ten times worse than between rows
_REFINEMENTS, _MOST_PARTS = 12, 8  # rounds, and the parts that an interval is cut into in each
_APART = 1.001  # the least ratio of two times that are not one but for rounding
_MOST_ROWS = 50_000
_FLOOR = 1e-3  # of the size to come, for a solution that starts from zero
_UNDERFLOW = 1e-270


def sizes(states: Array) -> Array:
    """Return the length of each row, without overflow."""
    scale = np.abs(states).max(axis=1, keepdims=True, initial=0) + _UNDERFLOW**1.1
    return scale[:, 0] * np.linalg.norm(states / scale, axis=1)


@dataclass(frozen=True)
class Tolerance:
    """`magnitudes` gives the size of each state, with a column for each quantity whose error is controlled."""

    magnitudes: Callable[[Array], Array]
    initial: Array
    targets: Array
    rtol: float
    atol: float
    longest_share: float  # the longest distance to the next row, over t

    def allowed(self, times: Array, states: Array) -> Array:
        """Return a share of each size, but of no less than a floor while that quantity rises from zero."""
        size = self.magnitudes(states)
        floor = np.zeros_like(size)
        ahead = self.targets[self.targets.searchsorted(times)]
        for column in np.flatnonzero(self.magnitudes(self.initial[None])[0] == 0):
            floor[:, column] = _FLOOR * np.interp(ahead, times, size[:, column])
        floor *= ~np.logical_or.accumulate(size > floor)
        scale = np.maximum(np.maximum(size, np.vstack((size[:1], size[:-1]))), floor)
        return self.rtol * (scale + _UNDERFLOW) + self.atol


def rows_of(
    at: Callable[[Array], Array], transform: TimeTransform, starts: list[float], tolerance: Tolerance
) -> tuple[Array, Array]:
    """Return the targets and enough times between them for interpolation to be right, with their states.

    `at` gives the states at some times. The data is constant from each of the `starts` to the next.
    """
    rows, known, targets, magnitudes = [], [], tolerance.targets, tolerance.magnitudes
    for start, end in zip(starts, [*starts[1:], targets.item(-1)], strict=True):
        first = targets[targets > start][0] - start
        finest = min(max(FINEST_AFTER_JUMP * start, FINEST_AT_START * first), first / 1e3)
        count = math.ceil(math.log((end - start) / finest, _FIRST_RATIO))
        since = np.geomspace(finest, end - start, max(count, _DEGREE + 2))
        states = at(np.minimum(start + since, end))
        for refinement in range(_REFINEMENTS):
            scale = tolerance.allowed(np.minimum(start + since, end), states)
            if refinement == 0:  # leave out the time in which nothing happens
                moved = np.flatnonzero((magnitudes(states - states[0]) > scale).any(axis=1))
                kept = slice(min(max(moved[0] - 1, 0) if moved.size else since.size, since.size - _DEGREE - 2), None)
                since, states, scale = since[kept], states[kept], scale[kept]
            misfits = _misfits(transform.since(start, since), states, magnitudes) / (_MISFIT * scale[1:])
            parts = np.ceil(misfits.max(axis=1) ** (1 / (_DEGREE + 1))).clip(1, _MOST_PARTS)
            spans = np.diff(np.log(start + since)) / math.log1p(tolerance.longest_share)
            parts = np.maximum(parts, np.ceil(spans))
            if not parts.sum() <= _MOST_ROWS:
                raise Unsuitable("the dense output needs too many rows")
            if parts.max() == 1:
                break
            old = np.append(0, parts.cumsum()).astype(int)
            since = np.exp(np.interp(np.arange(old[-1] + 1), old, np.log(since)))
            states, new = states.repeat(np.diff(old, append=since.size), axis=0), np.delete(np.arange(since.size), old)
            states[new] = at(np.minimum(start + since[new], end))
        else:
            raise Unsuitable("the dense output does not settle")
        # A row at the finest time shows a jump, if the solution has one.
        rows.append(start + np.append([finest] if since[0] > _APART * finest else [], since[:-1]))
        known.append((start + since[:-1], states[:-1]))
    times, (seen, states) = _merged(np.concatenate(rows), targets[1:]), map(np.concatenate, zip(*known, strict=True))
    places = seen.searchsorted(times).clip(max=seen.size - 1)
    states, new = states[places], seen[places] != times
    states[new] = at(times[new])
    return times, states


def _misfits(x: Array, values: Array, magnitudes: Callable[[Array], Array]) -> Array:
    """Return for each interval, how far a row beside it lies from the polynomial through its neighbours."""
    half = (_DEGREE + 1) // 2
    windows = np.lib.stride_tricks.sliding_window_view(x, _DEGREE + 2)
    windows = windows / windows[:, half, None]
    weights = 1 / (windows[:, :, None] - windows[:, None, :] + np.eye(_DEGREE + 2)).prod(axis=2)
    rows = np.lib.stride_tricks.sliding_window_view(values, _DEGREE + 2, axis=0)
    centred = magnitudes((rows @ (weights / weights[:, half, None])[..., None])[..., 0])
    # The rows near an end have no window of their own, and lie further from that of the others than its middle does.
    first, last = (centred[end] * np.abs(weights[end, half] / weights[end, :, None]) for end in (0, -1))
    misfits = np.concatenate((first[:half], centred, last[-half:]))
    return np.maximum(misfits[1:], misfits[:-1])


def _merged(own: Array, targets: Array) -> Array:
    """Merge our own times with the targets, and leave out those that crowd one."""
    after = targets.searchsorted(own).clip(max=targets.size - 1)
    distance = np.minimum(np.abs(targets[after] - own), np.abs(own - targets[(after - 1).clip(min=0)]))
    gaps = np.diff(own, prepend=0.0, append=targets[-1])
    return np.union1d(own[distance > 0.3 * np.minimum(gaps[1:], gaps[:-1])], targets)
