"""A fixed grid reads the data at its own times alone, so it can miss a pulse, or take it to last a whole step."""

from contextlib import suppress

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ...checks import Array
from ...errors import StepFailure
from ..breakpoints import Breakpoints, sampled, scatter
from ..grids import uniform_step
from ..protocols import Discretisation, Solve, TimeDependence, Trial
from ..samples import SAMPLES, beyond, spread

_SHARES = np.geomspace(1e-6, 1, 100)  # of a step: the distances from its end at which the data is sampled
_FIRST_STEPS = 10  # of the length of the first, with whose data its own is compared
_SINGULAR = 100.0  # times its height: data that goes on rising so far towards t = 0 is a power of t, and no pulse
_MOST_TIMES, _MOST_SPIKES = 500, 8  # of the grid, that are searched for a spike; and of those, that are measured
_OVER = 10.0  # times the change in the next two steps: data that lies this far off in the first step has no such trend
_NEARBY, _STANDING_OUT = 3, 3.0  # steps on each side, and times the data's range in those: the height of a pulse
_HEIGHTS = (0.02, 0.5)  # of the data's whole range: the least and the most that this comes to
_ABOVE_NOISE = 3.0  # times the scatter of random data: the least height of a pulse in it
_SLIGHT = 0.01  # of the change in the first step: a pulse that moves u by less does not count
_ROUNDING = 1e-9  # of u


class Pulses:
    """It warns where the grid reads less than half of a pulse, or more than twice as much."""

    def __init__(self, spatial: Discretisation, time_dependence: TimeDependence, grid: Array) -> None:
        self._spatial, self._time_dependence, self._grid = spatial, time_dependence, grid
        self._first = grid.item(1) * _SHARES.item(0)  # it stands for t = 0, where data may have no value
        self._noise = _ABOVE_NOISE * scatter(time_dependence, grid.item(-1), spatial.comm)

    def _sample(self, times: Array) -> Array:
        return sampled(self._time_dependence, times, self._spatial.comm)

    def warn(self, solve: Solve, first_step: Trial | None) -> None:
        """`first_step` is the step from t = 0, unless the run has taken it."""
        missed = self._between_times() or (first_step and self._before_first_time(solve, first_step))
        if missed:
            fault = f"near t = {missed:.6g} that falls between two times of the grid, so it is missed"
        elif stretched := self._stretched():
            fault = f"at t = {stretched:.6g} that is far shorter than the step, which takes it to last throughout"
        else:
            return
        self._spatial.notices.add(f"the data has a pulse {fault}; use shorter steps there, or Adaptive")

    def _between_times(self) -> float | None:
        """Return a time at which the data lies far beyond its values at both ends of a step."""
        grid, time_dependence, first = self._grid, self._time_dependence, self._first
        is_fine = grid.size > SAMPLES and uniform_step(grid) is not None  # it sees all that even samples would
        watched = time_dependence._replace(signal=None) if is_fine else time_dependence
        data = Breakpoints(watched, grid.item(-1), self._spatial.comm)
        stated = data.stated_jumps
        if (twice := np.flatnonzero(np.diff(grid.searchsorted(stated)) == 0)).size and stated[twice[0] + 1] not in grid:
            return stated.item(twice[0])
        times, samples = data.samples_after(first)
        after = grid.searchsorted(times).clip(1, grid.size - 1)
        visited = np.unique(np.append(after - 1, after))
        values = data.sample(np.maximum(grid[visited], first))
        rows = visited.searchsorted(after)
        excess = beyond(samples, values[rows - 1], values[rows])
        is_missed = (excess > self._least_height(values, samples)[rows]).any(axis=1)
        return times[is_missed].min().item() if is_missed.any() else None

    def _before_first_time(self, solve: Solve, step: Trial) -> float | None:
        """Return a time in the first step, if the data does most of what it does early on before that step's end."""
        times, ends = step.t * _SHARES, np.minimum(step.t * np.arange(1, _FIRST_STEPS + 1), self._grid[-1])
        early, read = self._sample(times), self._sample(ends)
        unread, level = early - read[0], np.median(read, axis=0)
        lost, kept = np.abs(_integral(times, unread)), np.diff(ends, prepend=0) @ np.abs(read - level)
        peaks = np.abs(times * unread.T).argmax(axis=1)
        heights = np.abs(unread[peaks, np.arange(peaks.size)])
        stands_out = (lost > kept) | (heights > _OVER * np.ptp(read[:3], axis=0))
        stands_out &= (np.abs(unread[0]) < _SINGULAR * heights) & (heights > self._noise)
        if ends[2] == ends[1]:  # so short a run shows no trend
            stands_out &= heights > np.abs(read[0])
        for signal in np.flatnonzero(stands_out & (lost > _ROUNDING * step.t * np.abs(level))):
            if self._is_pulse(solve, step, t := times.item(peaks[signal]), lost[signal] / (step.t * heights[signal])):
                return t
        return None

    def _is_pulse(self, solve: Solve, step: Trial, t: float, share: float) -> bool:
        """Tell data that is switched off from data that is switched on: that at time t moves u more than the later.

        It lasts for this `share` of the step.
        """
        with suppress(StepFailure):
            early, late, start = solve(step._replace(t=t)).state, solve(step).state, self._spatial.initial
            rows = np.array([early - start, late - start, early - late, start])
            by_early, by_late, apart, size = self._spatial.magnitudes(rows)
            return bool(((by_early > by_late) & (share * apart > _SLIGHT * by_late + _ROUNDING * size)).any())
        return True

    def _stretched(self) -> float | None:
        """Return a time of the grid that alone lies on a pulse, if that lasts less than half of the step.

        Only the first times of a long grid are tried, or the data would be read twice as often.
        """
        times = np.maximum(self._grid[: _MOST_TIMES + 1], self._first)
        read = self._sample(times)
        excess = beyond(read[1:-1], read[:-2], read[2:])
        for row, signal in np.argwhere(excess > self._least_height(read, read)[1:-1])[:_MOST_SPIKES]:
            (before, t, after), (left, top, right) = times[row : row + 3], read[row : row + 3, signal]
            around = np.concatenate((t - (t - before) * _SHARES[::-1], t + (after - t) * _SHARES))
            level = (left + right) / 2
            if _integral(around, self._sample(around)[:, signal] - level) / (top - level) < (t - before) / 2:
                return float(t)
        return None

    def _least_height(self, read: Array, samples: Array) -> Array:
        """Return for each row that the grid has `read` how far a pulse must stand out. `samples` give the range."""
        around = sliding_window_view(np.pad(read, ((_NEARBY, _NEARBY), (0, 0)), "reflect"), 2 * _NEARBY + 1, axis=0)
        nearby = np.ptp(np.delete(around, _NEARBY, axis=2), axis=2)
        least, most = (spread(samples, share) for share in _HEIGHTS)
        return np.maximum(np.clip(_STANDING_OUT * nearby, least, most), self._noise)


def _integral(times: Array, values: Array) -> Array:
    return np.diff(times) @ (values[1:] + values[:-1]) / 2
