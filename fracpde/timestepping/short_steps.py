"""A step that is too short to show a derivative keeps the one from before. Every scheme is guarded so.

It matters in two places. An order above 1 acts on the rate u′, in which an error never fades. And a flux through a
Dirichlet wall holds the derivative of the wall's values, which no equation corrects.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..checks import EPS, Array
from .breakpoints import sampled
from .protocols import Discretisation
from .schedule import JUST_BEFORE, SAME_TIME

_ROUND_OFF = 64 * EPS  # of a value that a solve returns
_SHORT = 1e-7  # of the run. In longer steps rounding does no harm, and many changes too small to see could add up.
_LONGEST_STEP = 3.0  # over its β, at any degree
_KINK_GAIN = 4.0  # extrapolation magnifies about this much the kink where a kept rate begins to move
_SLIGHT = 1e-4  # of the step before
_JUMP = 10.0  # times the change that the step before foretells
_LEAST_JUMP = 256 * EPS  # of u, or of the data


def deferred_change(step: float, end: float) -> float:
    """Return the relative change in u that `new_rate` may put off in a step, which is not held against that step."""
    return _KINK_GAIN * _ROUND_OFF if step <= _LONGEST_STEP * _SHORT * end else 0.0


def new_rate(old: Array, change: Array, beta: float, sizes: Callable[[], Array], end: float) -> Array:
    """Return u′ = change / β, but keep the old rate where a short step cannot tell the two apart.

    `sizes()` gives those of the numbers whose rounding is in the change, and `end` is the length of the run.
    """
    if beta > _SHORT * end:
        return change / beta
    return np.where(np.abs(change - beta * old) > _ROUND_OFF * sizes(), change / beta, old)


class _Reached(NamedTuple):
    t: float
    u: Array
    revision: int  # of the data that a user's code sets


class SlightSteps:
    """A step is slight if it is far shorter than the one before, and neither u nor the data has jumped in it."""

    def __init__(self, spatial: Discretisation, keeps_rate: bool = False) -> None:
        """It looks for none unless a flux is recorded, or the stepper `keeps_rate` over such a step."""
        self._spatial, self._is_needed = spatial, keeps_rate or spatial.measures_flux
        self._sound = [self._reached(0.0, spatial.initial)]  # the last two states that no slight step gave

    def _reached(self, t: float, u: Array) -> _Reached:
        data = self._spatial.time_dependence
        return _Reached(t, u, data.revision() if data else 0)

    def restore(self, before: float, t: float, u: Array) -> None:
        """Go on from a checkpoint. The initial state stands for that at the time `before`, which was not kept."""
        self._sound = [self._reached(before, self._spatial.initial), self._reached(t, u)]

    def note(self, t: float, u: Array) -> bool:
        """Count an accepted step, and say whether it is slight."""
        if not self._is_needed:
            return False
        now, before, last = self._reached(t, u), self._sound[0], self._sound[-1]
        if t - last.t < _SLIGHT * (last.t - before.t) and not self._has_jumped(before, last, now):
            return True
        self._sound = [last, now]
        return False

    def _has_jumped(self, before: _Reached, last: _Reached, now: _Reached) -> bool:
        spatial, share = self._spatial, (now.t - last.t) / (last.t - before.t)
        sizes = spatial.magnitudes(np.array([last.u - before.u, now.u - last.u, now.u]))
        if data := spatial.time_dependence:
            signals = sampled(data, np.array([before.t, last.t * JUST_BEFORE, now.t]), spatial.comm)
            sizes = np.hstack((sizes, np.abs(np.vstack((np.diff(signals, axis=0), signals[-1])))))
        earlier, change, size = sizes
        was_set = now.revision != last.revision and now.t - last.t > SAME_TIME * now.t
        return was_set or bool((change > _JUMP * share * earlier + _LEAST_JUMP * size).any())
