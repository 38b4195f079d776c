"""Data that a user's loop sets after every step lags one step behind, and jumps at each.

No tolerance can then be met, since the error is of first order in the step. To try would take millions of steps.
"""

import math

from ...notices import Notices
from ..protocols import TimeDependence

_IN_A_ROW = 4  # steps before which the data was set; fewer are jumps, which the steps resolve
_TOLERANCE = 2e-3  # of each step
_LONGEST_SHARE = 1 / 200  # of the run
_UNJUDGED_SHARE, _EARLY_SHARE = 0.02, 0.05  # the first is of t, or of the second share of the run if that is less


class Lag:
    """While the data lags, steps have at least this `tolerance`, and are no longer than `longest_step`."""

    def __init__(self, time_dependence: TimeDependence | None, end: float) -> None:
        self._end = end
        self._revision = (time_dependence or TimeDependence()).revision
        self._seen = self._count = 0
        self.tolerance, self.longest_step = 0.0, math.inf

    def note(self, notices: Notices) -> bool:
        """Say whether the data has been set since the last step."""
        before, self._seen = self._seen, self._revision()
        self._count = self._count + 1 if self._seen > before else 0
        lags = self._count >= _IN_A_ROW
        self.tolerance, self.longest_step = (_TOLERANCE, _LONGEST_SHARE * self._end) if lags else (0.0, math.inf)
        if lags:
            notices.add(
                "a Constant or Function that is set between the steps lags one step behind, and a step may be 1/200 of "
                "the run, whatever the rtol. That leaves an error of some per cent, and of any size if the data "
                "changes within such a step; give the data as a function of t, or use L1 on a fine grid"
            )
        return self._count > 0

    @property
    def has_been_set(self) -> bool:
        return self._seen > 0

    def unjudged_step(self, t: float) -> float:
        """Up to this length, a step from t is not refused for its error, or each jump would be resolved anew."""
        return _UNJUDGED_SHARE * min(t, _EARLY_SHARE * self._end) if self.tolerance else 0.0
