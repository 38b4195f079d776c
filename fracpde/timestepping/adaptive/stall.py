"""A run that only crawls, by steps too short to feel a jump in the equation, is ended here."""

import numpy as np

from ...checks import Array
from ...errors import ConvergenceError, RoundingFailure, SwitchFailure
from ..protocols import Discretisation
from ..schedule import Schedule

_SETBACKS = 300  # refused steps and failed solves, between two looks at the progress
_LASTING_FAILURES = 30  # the same, for failed solves of an equation that jumps with u, or is lost in rounding
_FEW_STEPS = 5 * _SETBACKS  # a run with more between two looks is healthy
_LITTLE_TIME = 1e-3  # of that since the last landing; a run at an even pace needs a thousand looks to get there
_LITTLE_CHANGE = 0.01  # of the largest size so far
_HOPELESS = 1e3  # looks that the rest of the run would need at that pace
_REASON = (
    "the steps make no headway; the equation may jump with the solution. Smooth a switch that the solution rests on, "
    "as tanh smooths sign, and write terms that cancel without their rounding, as expm1(y) for exp(y) - 1."
)


class StallWatch:
    """It raises `ConvergenceError` if setbacks are frequent, and neither the time nor the solution gets anywhere.

    It errs towards going on, since a slow run does less harm than the end of a sound one.
    """

    def __init__(self, spatial: Discretisation, schedule: Schedule) -> None:
        self._spatial, self._schedule, self._count = spatial, schedule, 0
        self._peak = spatial.magnitudes(spatial.initial[None])[0]
        self._t, self._u, self._steps, self._moved = 0.0, spatial.initial, 0, 0 * self._peak  # as at the last look
        self._lasting_failures, self._last_look = 0, -np.inf

    def note_setback(self, t: float, u: Array, steps: int, landed: float) -> None:
        """The run is at t and u, after so many steps, and last landed on a requested time or a jump at `landed`."""
        if self._count % _SETBACKS == 0:
            if self._count and self._stands(t, steps, landed) and not self._data_is_busy(t):
                raise ConvergenceError(t, _REASON)
            self._t, self._u, self._steps, self._moved = t, u.copy(), steps, np.zeros_like(self._peak)
        size, moved = self._spatial.magnitudes(np.array([u, u - self._u]))
        self._peak, self._moved = np.maximum(self._peak, size), np.maximum(self._moved, moved)
        self._count += 1

    def note_lasting_failure(self, t: float, failure: SwitchFailure | RoundingFailure) -> None:
        """A solve has failed for a cause that will come again. These cost much, so they are given less patience."""
        self._lasting_failures += 1
        if self._lasting_failures % _LASTING_FAILURES == 0:
            if t - self._last_look < (self._schedule.end - t) / _HOPELESS:
                raise ConvergenceError(t, _REASON if isinstance(failure, SwitchFailure) else f"{failure}.")
            self._last_look = t

    def _stands(self, t: float, steps: int, landed: float) -> bool:
        slow = t - self._t < min(_LITTLE_TIME * (t - landed), (self._schedule.end - t) / _HOPELESS)
        return slow and steps - self._steps < _FEW_STEPS and bool((self._moved <= _LITTLE_CHANGE * self._peak).all())

    def _data_is_busy(self, t: float) -> bool:
        """Say whether the data explains the latest setbacks, as a logger's table or a train of pulses does."""
        breakpoints = self._schedule.breakpoints
        return breakpoints is not None and breakpoints.is_busy(np.linspace(self._t, t, _SETBACKS))
