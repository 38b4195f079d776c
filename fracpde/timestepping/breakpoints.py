"""Breakpoint detection samples the data over the whole run, so that no step passes over a pulse or a jump."""

from collections.abc import Callable, Iterable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from ..checks import Array
from ..parallel import Comm
from .protocols import TimeDependence
from .samples import MISSED, PROBES, SAMPLES, SIGNAL_ROUND_OFF, beyond, even_samples, spread

_EARLY = np.geomspace(1e-16, 5.5 / SAMPLES, 170)  # as shares of the run: a fifth apart, until even samples are closer
_COARSEST = 32  # the most samples that one step may pass over while the data varies
_DIFFERENCE = 7  # differences of this order vanish for data that the scheme's polynomials follow
_BUSY = 0.01  # of the data's range; over hundreds of samples, smooth data has far smaller second differences
_MOST_JUMPS = 256  # or that share of finer samples; with more, the data is rough throughout, and short steps must serve
_HALVINGS = 64  # enough to bring the two ends of any interval within rounding of each other
_SWITCH_SAMPLES = 2**14  # of a formula's switch, which is cheap to evaluate for all times at once


class Breakpoints:
    """It finds the `jumps` in the data up to `end`, and how long a step may be at each time.

    A run is sure to read the data just before the `requested` times.
    """

    def __init__(self, time_dependence: TimeDependence, end: float, comm: Comm, requested: ArrayLike = ()) -> None:
        self._time_dependence, self._comm = time_dependence, comm
        (self.times, self.samples), self.is_resolved = even_samples(self.sample, np.union1d(requested, [0, end]))
        self.spacing = self.times.item(0)
        self._early = end * _EARLY, self.sample(end * _EARLY)
        found, is_stepwise = self._locate_jumps(self.times, self.samples, np.abs(self.samples[1:]))
        # Near t = 0, data such as 1 − cos t is all rounding, so there its size over the whole run counts.
        sizes = np.maximum(np.abs(self._early[1][1:]), np.abs(self.samples).max(axis=0))
        early, is_stepwise_early = self._locate_jumps(*self._early, sizes)
        self.stepwise = is_stepwise and is_stepwise_early  # constant between the jumps
        self.stated_jumps = np.unique(np.concatenate([np.zeros(0), *(jumps(end) for jumps in time_dependence.jumps)]))
        self.jumps = np.unique(np.concatenate((early, found, self.stated_jumps)))

    def sample(self, times: Array) -> Array:
        return sampled(self._time_dependence, times, self._comm)

    def is_busy(self, times: Array) -> bool:
        """Say whether the data bends sharply anywhere among these evenly spaced times."""
        samples = self.sample(times)
        bends = np.abs(np.diff(samples, 2, axis=0))
        return bool((bends > _BUSY * np.ptp(samples, axis=0) + SIGNAL_ROUND_OFF * np.abs(samples[1:-1])).any())

    def early_peaks(self) -> Array:
        """Return the times near the start of a long run at which the data has a peak that no even sample shows."""
        times, samples = self._early
        even = np.vstack((samples[0], self.samples))
        after = self.times.searchsorted(times)
        is_unseen = beyond(samples, even[after], even[after + 1]) > spread(np.vstack((samples, even)), MISSED)
        is_peak = beyond(samples[1:-1], samples[:-2], samples[2:]) > 0
        return times[1:-1][(is_peak & is_unseen[1:-1]).any(axis=1)]

    def _locate_jumps(self, times: Array, samples: Array, sizes: Array) -> tuple[Array, bool]:
        """Bisect each change that is far larger than most of those around it, and than the rounding of `sizes`."""
        changes = np.abs(np.diff(samples, axis=0))
        if not changes.any():
            return np.zeros(0), True
        around = np.lib.stride_tricks.sliding_window_view(np.pad(changes, ((2, 2), (0, 0)), "reflect"), 5, axis=0)
        sudden = changes > 4 * np.sort(around)[..., 2] + SIGNAL_ROUND_OFF * sizes
        cells = np.flatnonzero(sudden.any(axis=1))
        if not 0 < cells.size <= _MOST_JUMPS * max(times.size / SAMPLES, 1):
            return np.zeros(0), False
        pick = np.arange(cells.size), sudden[cells].argmax(axis=1)
        low, high, before, after = *times[[cells, cells + 1]], *samples[[cells, cells + 1]]
        while ((middle := (low + high) / 2) > low).any() and ((middle > low) & (middle < high)).any():
            values = self.sample(middle)
            early = np.abs(values - before)[pick] > np.abs(after - values)[pick]
            low, before = np.where(early, low, middle), np.where(early[:, None], before, values)
            high, after = np.where(early, middle, high), np.where(early[:, None], values, after)
        real = np.abs(after - before)[pick] > changes[cells][pick] / 2
        flat = (before == samples[cells]).all() and (after == samples[cells + 1]).all()
        return high[real], bool(flat and real.all() and cells.size == changes.any(axis=1).sum())

    def longest_steps(self, tolerance: float) -> Array:
        """Return the widest spacing at which the data looks smooth to `tolerance`, before each sample."""
        longest = np.full(self.times.size, _COARSEST)
        faint = SIGNAL_ROUND_OFF * np.ptp(self.samples, axis=0)
        for stride in 2 ** np.arange(int(np.log2(_COARSEST)))[::-1] if faint.any() else ():
            windows = np.lib.stride_tricks.sliding_window_view(self.samples[::stride], _DIFFERENCE + 1, axis=0)
            difference = np.abs(np.diff(self.samples[::stride], _DIFFERENCE, axis=0))
            top, bottom = windows.max(axis=2), windows.min(axis=2)
            rough = (difference > tolerance * (top - bottom) + SIGNAL_ROUND_OFF * np.abs(top) + faint).any(axis=1)
            covered = np.convolve(rough, np.ones(_DIFFERENCE + 1)) > 0
            longest[covered.repeat(stride)[: longest.size]] = stride
        return self.spacing * longest

    def peaks(self, start: float, end: float) -> list[tuple[float, float]]:
        """Return when each signal is largest within an interval, and for how long it is above half of that."""
        inside = slice(*self.times.searchsorted([start, end], side="right"))
        sizes = np.abs(self.samples[inside]).T
        wide = [(size.argmax(), int((size >= size.max() / 2).sum())) for size in sizes if size.any()]
        return sorted({(self.times[inside].item(peak), self.spacing * width) for peak, width in wide})

    def samples_after(self, start: float) -> tuple[Array, Array]:
        """Return the even samples and the early ones after some time, with their times."""
        times, samples = self._early
        return np.append(self.times, times[times > start]), np.vstack((self.samples, samples[times > start]))


def sampled(time_dependence: TimeDependence, times: Array, comm: Comm) -> Array:
    """Return the signal, a row for each time. Where it fails the run will say so itself, if it gets that far."""
    if time_dependence.signal is None:
        return np.zeros((times.size, 1))
    with np.errstate(all="ignore"):
        local = np.array([time_dependence.signal(t) for t in times.tolist()])
        return np.nan_to_num(comm.allreduce(local), nan=0.0, posinf=0.0, neginf=0.0)


def scatter(time_dependence: TimeDependence, end: float, comm: Comm) -> Array:
    """Return how far two readings of each signal at the same time can lie apart, which is 0 unless it is random."""
    first, second = (sampled(time_dependence, end * PROBES, comm) for _ in range(2))
    return np.abs(first - second).max(axis=0)


def crossings(switches: Sequence[Callable[[Array], Array]], hints: Iterable[float], end: float) -> Array:
    """Return the times in (0, end) at which any of some functions changes sign: the first float on the new side.

    Inner switches come first, since their roots are where outer ones may turn, as in |t − 5| < 0.001. The `hints` are
    the numbers in the formula, which serve the same end.
    """
    even, early = np.linspace(0, end, _SWITCH_SAMPLES + 1), end * np.logspace(-16, 0, _SWITCH_SAMPLES // 4)
    points = np.concatenate((even, early, [hint for hint in map(abs, hints) if hint < end]))
    found = np.zeros(0)
    with np.errstate(all="ignore"):
        for switch in switches:
            t = np.union1d(points, found)
            sides = np.broadcast_to(switch(t), t.shape) >= 0
            cells = np.flatnonzero(sides[1:] != sides[:-1])
            low, high = t[cells], t[cells + 1]
            for _ in range(_HALVINGS if cells.size else 0):
                middle = (low + high) / 2
                same = (switch(middle) >= 0) == sides[cells]
                low, high = np.where(same, middle, low), np.where(same, high, middle)
            found = np.union1d(found, np.where(switch(low) == 0, low, high) if cells.size else [])
    return found[(found > early[0]) & (found < end)]
