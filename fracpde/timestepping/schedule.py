"""Where an adaptive run must land, and how far it may step without missing anything in the data."""

import math
from functools import cached_property

import numpy as np

from ..checks import Array
from .protocols import Space
from .survey import SAMPLES, Survey

_SAME_TIME = 1e-13  # a jump this close to a requested time is that time
_SMOOTH_ENOUGH = 1e-3  # the loosest tolerance at which the data is judged smooth
_EVEN_STEPS = 4  # within this many steps of a target, the rest of the way is divided evenly
_COARSEST_STOP = 0.1  # of t
_STRETCH = 0.01  # a step may be this much longer, to save one more


class Schedule:
    """The targets are the requested times and the jumps in the data."""

    def __init__(self, space: Space, times: Array, rtol: float) -> None:
        self._space, self.times, self._tolerance = space, times, min(100 * rtol, _SMOOTH_ENOUGH)
        self.end, self._rtol = times.item(-1), rtol
        self.longest_share = math.inf
        """Of t, for a step that is long only because the solution is smooth in t^α or log t."""

    def expect_stop(self) -> None:
        """A run may end at any step, whose time its user will read: keep steps as short as polynomials in t need."""
        self.longest_share = min(self._rtol ** (1 / 5), _COARSEST_STOP)

    @cached_property
    def survey(self) -> Survey | None:
        """Made at the first step, once everything that can be refused without calling the data has been."""
        variation = self._space.variation
        return None if variation is None else Survey(variation, self.end, self._space.comm)

    @cached_property
    def targets(self) -> Array:
        if self.survey is None or not self.survey.jumps.size:
            return self.times
        jumps = self.survey.jumps
        jumps = jumps[np.diff(jumps, prepend=0.0) > _SAME_TIME * jumps]
        after = self.times.searchsorted(jumps).clip(1, self.times.size - 1)
        distance = np.minimum(jumps - self.times[after - 1], self.times[after] - jumps)
        return np.union1d(self.times, jumps[distance > _SAME_TIME * jumps])

    @cached_property
    def _longest(self) -> list[float]:
        assert self.survey is not None
        return self.survey.longest_steps(self._tolerance).tolist()

    def target_after(self, t: float) -> float:
        return self.targets.item(self.targets.searchsorted(t, side="right"))

    def fit(self, t: float, step: float, target: float) -> float:
        """`step` from t, shortened to suit the data and to arrive at the target evenly."""
        if self.survey is not None:
            spacing, cell = self.survey.spacing, int(t / self.survey.spacing)
            while cell < SAMPLES and cell * spacing < t + step:
                step = min(step, max(self._longest[cell], cell * spacing - t))
                cell += 1
        left = target - t
        if left <= step:
            return left
        return left / math.ceil(left / step - _STRETCH) if left < _EVEN_STEPS * step else step
