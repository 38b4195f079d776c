"""Each jump or kink in the data leaves an error. In a long run these add up, for as long as nothing damps them."""

import numpy as np

from ...errors import StepFailure
from ...notices import log
from ..protocols import Discretisation, Snapshot, Solve
from ..schedule import JUST_BEFORE
from .product import ProductRule

_FIRST = 500  # steps, whose errors the tolerance covers as it is
_SPAN = 30  # average steps: the length of the rough solves
_KICK, _TOLERANCE = 1e-4, 1e-13  # of the solution's size: what disturbs a rough solve, and how well that is solved
_BIAS = 0.3  # the share of the steps whose errors do not cancel


class Persistence:
    """Whenever the number of steps has doubled, it measures for how many of them a disturbance lasts."""

    def __init__(self, spatial: Discretisation, rule: ProductRule) -> None:
        self._spatial, self._rule = spatial, rule
        self._due, self._lasts = _FIRST, 0.0

    def summed(self, taken: int) -> float:
        """Return the number of steps whose errors add up, out of those `taken`."""
        return _BIAS * min(self._lasts, taken - _FIRST)

    def review(self, solve: Solve, taken: int) -> None:
        """An implicit step of length s keeps the share 1 / (1 + s / τ) of a disturbance that lasts a time τ."""
        if taken < self._due:
            return
        spatial, rule, self._due = self._spatial, self._rule, 2 * taken
        kick = _KICK * spatial.sizes(rule.u)
        trial = rule.rough_trial(rule.t * JUST_BEFORE, _SPAN * rule.t / taken)._replace(tolerance=_TOLERANCE)
        try:
            plain = solve(trial).state
            moved = solve(trial._replace(b=rule.u + kick, guess=plain)).state
        except StepFailure:
            return
        before, after = spatial.magnitudes(np.array([kick, moved - plain]))
        kept = np.divide(after, before, out=np.zeros_like(after), where=before > 0).max().item()
        self._lasts = _SPAN * kept / max(1 - kept, _SPAN / self._due)
        log.debug("t = %.9g: two rough solves show that an error lasts for %.3g steps", rule.t, self._lasts)

    def save(self) -> Snapshot:
        return {"persistence": [self._due, self._lasts]}

    def load(self, snapshot: Snapshot) -> None:
        self._due, self._lasts = snapshot.get("persistence", (_FIRST, 0.0))
