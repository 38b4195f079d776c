"""A schedule says where an adaptive run must land, and how far it may step without missing any of the data."""

import math
from functools import cached_property

import numpy as np

from ..checks import Array
from .breakpoints import Breakpoints
from .protocols import Discretisation

SHORTEST = 4e-15  # the shortest step, as a fraction of t: a few units of rounding
JUST_BEFORE = 1 - SHORTEST / 4
"""Data is taken at this multiple of a time that is landed on, so that a jump there belongs to the next step."""
SAME_TIME = 1e-13  # of t: two times or jumps this close count as one
_SMOOTH_ENOUGH = 1e-3  # the loosest tolerance at which the data is judged smooth
_EVEN_STEPS = 4  # within this many steps of a target, the rest of the way is divided evenly
_COARSEST_STOP = 0.1  # of t
_MANY_ROUGH = 100  # samples, of which each jump or kink makes about eight rough
_STRETCH = 0.01  # a step may be this much longer, to save one more


class Schedule:
    """The targets are the requested times, the jumps in the data, and its peaks that only early samples show."""

    def __init__(self, spatial: Discretisation, times: Array, rtol: float) -> None:
        self._spatial, self.times, self._tolerance = spatial, times, min(100 * rtol, _SMOOTH_ENOUGH)
        self.end, self._rtol = times.item(-1), rtol
        self.longest_share = math.inf  # over t, of a step that is long only since u is smooth in t^α or log t

    def expect_stop(self) -> None:
        """A run may end at any step, whose time its user will read: keep steps as short as polynomials in t need."""
        self.longest_share = min(self._rtol ** (1 / 5), _COARSEST_STOP)

    @cached_property
    def breakpoints(self) -> Breakpoints | None:
        """These are sought at the first step, after all that can be refused without calling the data."""
        if (time_dependence := self._spatial.time_dependence) is None:
            return None
        breakpoints = Breakpoints(time_dependence, self.end, self._spatial.comm, self.times)
        if time_dependence.elsewhere and not np.ptp(breakpoints.samples_after(0.0)[1], axis=0).any():
            elsewhere = time_dependence._replace(signal=time_dependence.elsewhere)
            breakpoints = Breakpoints(elsewhere, self.end, self._spatial.comm, self.times)
        if not breakpoints.is_resolved:
            self._spatial.notices.add(
                "the data changes too often in this run to be sampled, so steps may pass over some of it; "
                "use its mean over a period, or solve in shorter runs with checkpoint= and resume="
            )
        return breakpoints

    @cached_property
    def targets(self) -> Array:
        if self.breakpoints is None:
            return self.times
        jumps = np.union1d(self.breakpoints.jumps, self.breakpoints.early_peaks())
        jumps = jumps[np.diff(jumps, prepend=0.0) > SAME_TIME * jumps]
        after = self.times.searchsorted(jumps).clip(1, self.times.size - 1)
        distance = np.minimum(jumps - self.times[after - 1], self.times[after] - jumps)
        return np.union1d(self.times, jumps[distance > SAME_TIME * jumps])

    @cached_property
    def _longest(self) -> list[float]:
        assert self.breakpoints is not None
        return self.breakpoints.longest_steps(self._tolerance).tolist()

    @cached_property
    def has_many_events(self) -> bool:
        """Say whether the data jumps or bends sharply in many places, as a log or a series of doses does."""
        if (data := self.breakpoints) is None:
            return False
        return bool(np.count_nonzero(np.array(self._longest) == data.spacing) > _MANY_ROUGH)

    def target_after(self, t: float) -> float:
        return self.targets.item(self.targets.searchsorted(t, side="right"))

    def fit(self, t: float, step: float, target: float) -> float:
        """Return `step` from t, shortened to suit the data and to arrive at the target evenly."""
        if self.breakpoints is not None:
            spacing, cell = self.breakpoints.spacing, int(t / self.breakpoints.spacing)
            while cell < len(self._longest) and cell * spacing < t + step:
                step = min(step, max(self._longest[cell], cell * spacing - t))
                cell += 1
        left = target - t
        if left <= step:
            return left
        return left / math.ceil(left / step - _STRETCH) if left < _EVEN_STEPS * step else step
