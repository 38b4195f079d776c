"""Even samples of the data in time are taken ever more finely, until there is no sign that they miss a pulse."""

from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import numpy as np

from ..checks import Array

# They are evenly spaced, so one falls in any pulse as long as 1/2000 of the run. Their number is a prime, so they
# meet a cycle at as many phases, whatever the whole number of its periods in the run.
SAMPLES = 2053
_FINER = (4, 16, 64)  # times as many are taken where those miss something, as they do with years of a daily cycle
PROBES = np.sort(np.arange(1, 129) * (5**0.5 - 1) / 2 % 1)  # as shares of the run; no period fits them all
MISSED = 0.2  # of the data's range: a value that lies this far beyond both of its neighbours shows a miss
SIGNAL_ROUND_OFF = 1e-12  # of a signal, after its differences have magnified it
_REACH, _DEGREE = 6, 5  # the ground beneath a sample is the polynomial that fits so many on each side best
_ISOLATED = 10.0  # a spike lies this many times as far from its ground as any of those do
_LOWEST_SPIKE = 1e-6  # of the data's range
_FEW = 2  # spikes that finer samples neither widen nor add to are taken for lone ones
_SHORT = 2.0  # spacings: the longest interval between two landings that is taken for one pulse
_INSIDE = 1e-6  # of such an interval: how far before its end it is read

type Signal = Callable[[Array], Array]  # it gives a row of values for each time


def _misfit_weights() -> Array:
    """Row j, applied to a window of samples, gives how far sample j lies from the ground of the middle one."""
    powers = np.vander(np.linspace(-1, 1, 2 * _REACH + 1), _DEGREE + 1)
    outer = np.arange(len(powers)) != _REACH
    return np.eye(len(powers)) - powers @ np.linalg.pinv(powers * outer[:, None])


class Samples(NamedTuple):
    """The signal has a row of `values` at each of some `times`."""

    times: Array
    values: Array

    def heights_of(self, other: "Samples") -> Array:
        """Return how far other samples lie beyond these, where that is a good part of the range, and else 0."""
        after = self.times.searchsorted(other.times)
        excess = beyond(other.values, self.values[after - 1], self.values[after])
        return excess * (excess > spread(np.vstack((self.values, other.values)), MISSED))

    def spikes(self) -> Array:
        """Return how far each of these even samples stands out alone, or 0 if it does not."""
        heights, varies = np.zeros_like(self.values), np.ptp(self.values, axis=0) > 0
        if not (values := self.values[:, varies]).size:
            return heights
        excess = beyond(values[1:-1], values[:-2], values[2:])
        heights[1:-1, varies] = excess * (excess > spread(values, MISSED))
        windows, weights = np.lib.stride_tricks.sliding_window_view(values, 2 * _REACH + 1, axis=0), _misfit_weights()
        own = np.abs(windows @ weights[_REACH])
        ground = reduce(np.maximum, (np.abs(windows @ row) for row in np.delete(weights, _REACH, axis=0)))
        own *= own > _ISOLATED * ground + spread(values, _LOWEST_SPIKE)
        heights[_REACH:-_REACH, varies] = np.maximum(heights[_REACH:-_REACH, varies], own)
        return heights

    def unlisted(self, heights: Array, signal: Signal, landings: Array, spacing: float) -> int:
        """Count the samples with some height, but for those whose pulse the run will read as it lands on its end."""
        rows = np.flatnonzero(heights.any(axis=1))
        after = landings.searchsorted(self.times[rows]).clip(1, landings.size - 1)
        ends, lengths = landings[after], np.diff(landings)[after - 1]
        if not (is_short := lengths < _SHORT * spacing).any():
            return rows.size
        read, short = signal((ends - _INSIDE * lengths)[is_short]), rows[is_short]
        is_read = ((np.abs(read - self.values[short]) < heights[short] / 2) | (heights[short] == 0)).all(axis=1)
        return rows.size - int(is_read.sum())


def even_samples(signal: Signal, landings: Array) -> tuple[Samples, bool]:
    """Return samples up to the last of the `landings`, and whether they seem to show all of the data.

    They do not if uneven probes show more. And a pulse that one sample alone meets may have others like it between
    the samples, unless finer ones find no more of them.
    """
    end = landings.item(-1)
    probes = Samples(end * PROBES, signal(end * PROBES))

    def taken(factor: int) -> tuple[Samples, bool, int]:
        """Return samples, whether they show all that the probes do, and the number of their spikes."""
        times = np.linspace(0, end, factor * SAMPLES + 1)[1:]
        samples, run = Samples(times, signal(times)), (signal, landings, times.item(0))
        return samples, not probes.unlisted(samples.heights_of(probes), *run), samples.unlisted(samples.spikes(), *run)

    first, is_whole, spikes = taken(1)
    if (is_whole and not spikes) or not np.array_equal(probes.values, signal(probes.times)):
        return first, True  # random data has nothing to resolve
    coarse = first
    for fine, is_finer_whole, finer_spikes in map(taken, _FINER):
        if is_finer_whole and not finer_spikes:
            return fine, True
        if is_whole and is_finer_whole and finer_spikes == spikes <= _FEW:
            return coarse, True
        coarse, is_whole, spikes = fine, is_finer_whole, finer_spikes
    return coarse if is_whole else first, False


def spread(samples: Array, share: float) -> Array:
    """Return a share of the range of each signal, and its rounding."""
    return share * np.ptp(samples, axis=0) + SIGNAL_ROUND_OFF * np.abs(samples).max(axis=0)


def beyond(values: Array, left: Array, right: Array) -> Array:
    """Return how far each value lies outside the range of its two neighbours, which is negative within it."""
    return np.maximum(values - np.maximum(left, right), np.minimum(left, right) - values)
