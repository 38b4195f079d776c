"""A run whose steps are sound, but too short ever to reach the end, says so within seconds."""

import time
from collections import Counter

import numpy as np

from ...checks import Array
from ...notices import Urgent
from ..protocols import Discretisation

GROWTH = "a mode grows, or seems to, and the steps must follow it; end the run earlier"
DATA = "the data changes that fast; smooth it, or use L1 on a grid of your own"
SET_DATA = "each change to a Constant or Function is resolved as a jump; put it in the equation, or use L1 on a grid"
FAILURES = "longer steps cannot be solved; smooth the equation where it switches or turns singular"
ACCURACY = (
    "the solution or a record keeps changing that fast, as in an oscillation, a decay through many orders or rounded "
    "data, or the steps keep a lightly damped mode alive; raise rtol or atol, or end the run earlier"
)

_STEPS, _SECONDS = 50, 1.5  # at least, between two looks at the pace
_SPEEDING_UP = 1.15  # a run that gains this much more time than before is taken to go on gaining
_HOPELESS_STEPS, _HOPELESS_SECONDS = 2e5, 300.0
_TRANSIENT_STEPS, _TRANSIENT_SECONDS = 1500, 15.0  # up to both, an even pace may be that of a front that will leave
_LOOKS = 2  # in a row, that must find the run hopeless
_BLOWING_UP = 1e3  # a size that grows by this factor between two looks will end the run
_DYING_SECONDS = 100.0  # a size that will be negligible this soon is dying out, and so is what holds the steps back
_UNDERFLOW = 1e-285


class Pace:
    """It extrapolates the recent progress of a run to its `end`. A size below `atol` needs no more steps."""

    def __init__(self, spatial: Discretisation, end: float, atol: float) -> None:
        self._spatial, self._end, self._negligible = spatial, end, max(atol, _UNDERFLOW)
        self._causes: Counter[str] = Counter()  # what has limited each step since the last look
        self._clock, self._t, self._rate, self._sizes = time.monotonic(), 0.0, 0.0, np.zeros(1)
        self._steps = self._hopeless = self._all_steps = 0
        self._all_seconds = 0.0

    def note(self, t: float, cause: str, sizes: Array) -> None:
        """Count an accepted step. `sizes` are those of the quantities whose error is controlled."""
        self._causes[cause] += 1
        self._steps += 1
        if self._steps % _STEPS or (seconds := self._spatial.comm.bcast(time.monotonic() - self._clock)) < _SECONDS:
            return
        rate = (t - self._t) / self._steps
        left = (self._end - t) / rate
        is_passing = (sizes > _BLOWING_UP * self._sizes).any() or self._dies_out(sizes, _DYING_SECONDS / seconds)
        is_steady = rate < _SPEEDING_UP * self._rate and not is_passing
        is_long = left > _HOPELESS_STEPS and left * seconds / self._steps > _HOPELESS_SECONDS
        self._hopeless = self._hopeless + 1 if is_steady and is_long else 0
        self._all_steps, self._all_seconds = self._all_steps + self._steps, self._all_seconds + seconds
        if self._hopeless >= _LOOKS and (self._all_steps > _TRANSIENT_STEPS or self._all_seconds > _TRANSIENT_SECONDS):
            pace = f"at t = {t:.6g} the steps are about {rate:.1e} long, so the run may need {left:.0e} more"
            cause = self._causes.most_common(1)[0][0]
            advice = self._spatial.advice if cause in (GROWTH, FAILURES) else ""
            self._spatial.notices.add(Urgent(f"{pace}: {cause}{advice and '.'}{advice}"), topic="pace")
        self._clock, self._t, self._rate, self._sizes, self._steps = time.monotonic(), t, rate, sizes, 0
        self._causes.clear()

    @np.errstate(all="ignore")
    def _dies_out(self, sizes: Array, looks: float) -> bool:
        """Say whether some size, falling as it has since the last look, will be negligible within so many more."""
        return bool(((sizes > self._negligible) & (sizes * (sizes / self._sizes) ** looks < self._negligible)).any())
