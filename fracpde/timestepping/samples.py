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
_STRAIGHT = 1e3  # the same for two lines, which fit fewer samples and so may do that by chance
_HIDDEN, _CROWDED = 1e-2, 0.8  # crowded data could hide a spike of that share of its range, at so many of its samples
_LOWEST_SPIKE = 1e-6  # of the data's range
_FEW = 2  # spikes that finer samples neither widen nor add to are taken for lone ones
_SHORT = 2.0  # spacings: the longest interval between two landings that is taken for one pulse
_INSIDE = 1e-6  # of such an interval: how far before its end it is read

type Signal = Callable[[Array], Array]  # it gives a row of values for each time


def _off_a_polynomial(values: Array) -> tuple[Array, Array]:
    """Return how far each inner sample lies from the polynomial that fits those around it, and how far a spike must."""
    powers = np.vander(np.linspace(-1, 1, 2 * _REACH + 1), _DEGREE + 1)
    outer = np.arange(len(powers)) != _REACH
    misfits = np.eye(len(powers)) - powers @ np.linalg.pinv(powers * outer[:, None])  # a row for each of a window
    windows = np.lib.stride_tricks.sliding_window_view(values, len(powers), axis=0)
    ground = reduce(np.maximum, (np.abs(windows @ row) for row in misfits[outer]))
    return np.abs(windows @ misfits[_REACH]), _ISOLATED * ground


def _off_two_lines(values: Array) -> tuple[Array, Array]:
    """Do the same for the lines through the three samples on each side, so that a switch may lie beside a spike."""
    bends = np.abs(np.diff(values, 2, axis=0))
    own = np.minimum(np.minimum(bends[1:-3], bends[3:-1]), beyond(values[3:-3], values[2:-4], values[4:-2]))
    return own, _STRAIGHT * np.maximum(bends[:-4], bends[4:])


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
        excess, least = beyond(values[1:-1], values[:-2], values[2:]), spread(values, _LOWEST_SPIKE)
        found = np.pad(excess * (excess > spread(values, MISSED)), ((1, 1), (0, 0)))
        for own, ground in _off_a_polynomial(values), _off_two_lines(values):
            margin = (len(values) - len(own)) // 2
            found[margin:-margin] = np.maximum(found[margin:-margin], own * (own > ground + least))
        heights[:, varies] = found
        return heights

    def is_crowded(self) -> bool:
        """Say whether switches or kinks lie so close together that a spike among them could not be told."""
        values = self.values[:, np.ptp(self.values, axis=0) > 0]
        is_rough = _off_a_polynomial(values)[1] > spread(values, _HIDDEN)
        return bool((is_rough.mean(axis=0) > _CROWDED).any())

    def every_other(self) -> "Samples":
        return Samples(self.times[1::2], self.values[1::2])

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


class _Survey(NamedTuple):
    """Even samples come with the signs that they miss something."""

    samples: Samples
    is_whole: bool  # whether they show all that the uneven probes do
    spikes: int

    @property
    def is_clear(self) -> bool:
        return self.is_whole and not self.spikes


def even_samples(signal: Signal, landings: Array) -> tuple[Samples, bool]:
    """Return samples up to the last of the `landings`, and whether they seem to show all of the data.

    They do not if uneven probes show more. And a pulse that one sample alone meets may have others like it between
    the samples, unless finer ones find no more of them. In crowded data, only finer ones can tell such a pulse.
    """
    end = landings.item(-1)
    probes = Samples(end * PROBES, signal(end * PROBES))

    def survey(factor: int) -> _Survey:
        times = np.linspace(0, end, factor * SAMPLES + 1)[1:]
        samples, run = Samples(times, signal(times)), (signal, landings, times.item(0))
        missed = probes.unlisted(samples.heights_of(probes), *run)
        return _Survey(samples, not missed, samples.unlisted(samples.spikes(), *run))

    first = coarse = survey(1)
    if first.is_clear and not first.samples.is_crowded():
        return first.samples, True
    if not np.array_equal(probes.values, signal(probes.times)):  # random data has nothing to resolve
        return first.samples, True
    for fine in map(survey, _FINER):
        if fine.is_clear:
            shows_nothing = coarse.is_clear and not fine.samples.every_other().spikes().any()
            return (coarse if shows_nothing else fine).samples, True
        if coarse.is_whole and fine.is_whole and fine.spikes == coarse.spikes <= _FEW:
            return coarse.samples, True
        has_no_more, coarse = fine.spikes <= coarse.spikes, fine
    return (coarse.samples, has_no_more) if coarse.is_whole else (first.samples, False)


def spread(samples: Array, share: float) -> Array:
    """Return a share of the range of each signal, and its rounding."""
    return share * np.ptp(samples, axis=0) + SIGNAL_ROUND_OFF * np.abs(samples).max(axis=0)


def beyond(values: Array, left: Array, right: Array) -> Array:
    """Return how far each value lies outside the range of its two neighbours, which is negative within it."""
    return np.maximum(values - np.maximum(left, right), np.minimum(left, right) - values)
