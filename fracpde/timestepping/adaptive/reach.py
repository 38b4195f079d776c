"""An error in u′ carries u away for as long as no force pulls it back. Rough steps measure how long that is.

Until they have, the error is taken to act until the end of the run, as it does on the mean of a sealed body.
"""

import numpy as np

from ...checks import EPS
from ...errors import StepFailure
from ...notices import log
from ..protocols import Discretisation, Snapshot, Solve
from ..schedule import JUST_BEFORE
from .error_weights import Allowance
from .product import ProductRule, Stencil

_CRAWL, _LONG_TAIL = 150, 300.0  # steps in which t has not doubled, and the end over t, for a measurement to pay
_RUNG = 10.0  # the ratio of two rough steps, and of two times at which they are taken
_KICK, _TOLERANCE = 1e-4, 1e-14  # of the solution's size: what disturbs a rough step, and how well that is solved
_FAINTEST = _TOLERANCE / _KICK  # the least share of a disturbance that such steps can measure
_STEP_ROUNDING = 30 * EPS  # of u: it gives about the drift that is measured in the mass of sealed bodies
_LEAST_REACH = 1e-2  # of the step, so that u′ stays under some control where nothing feels it
_LEAST_RECORD_RANGE = 1e-3  # of its level: a record that changes by less is not warned of rounding any sooner
_CLOSE = 1e-6  # of t: so soon after the last landing, rounding in u′ has had no time to move u


class Reach:
    """It tells what errors and rounding in u′ do to u, in a run that lasts until `end`."""

    def __init__(self, spatial: Discretisation, rule: ProductRule, order: float, end: float) -> None:
        self._spatial, self._rule, self._order, self._end = spatial, rule, order, end
        self._spans, self._kept = np.array([end]), np.ones(1)  # the share of a disturbance that outlasts each span
        self._measured_at = self._counted_from = 0.0
        self._count, self._is_in_tail = 0, False
        self._rounding = self._peak = np.zeros(1)  # of each quantity: at t = 1 with nothing to pull it back; its size

    def of(self, stencil: Stencil) -> float:
        """Return the largest error in u that a unit error in u′ during this step leaves."""
        step, power = stencil.step, stencil.order - 1
        if not self._is_in_tail:
            return step * (self._end / step) ** power
        first = max(int(self._spans.searchsorted(step, side="right")) - 1, 0)
        reaches = np.maximum(self._spans[first:] / step, 1) ** power * self._kept[first:]
        return step * max(reaches.max().item(), _LEAST_REACH)

    def note_step(self, step: float, allowance: Allowance) -> None:
        """Count an accepted step. It leaves in u′ its share of the rounding in u, but no more than it changes u′."""
        self._count += 1
        if self._rule.t > 2 * self._counted_from:
            self._count, self._counted_from = 0, self._rule.t
        rounding = np.minimum(_STEP_ROUNDING * allowance.size / step, allowance.rate_change)
        self._rounding = np.hypot(self._rounding, rounding * step ** (2 - self._order))
        self._peak = np.maximum(self._peak, allowance.size)

    def review(self, solve: Solve) -> None:
        """Measure once the steps crawl far from the end, and from then on as time passes."""
        self._is_in_tail |= self._count > _CRAWL and self._end > _LONG_TAIL * self._rule.t
        if self._is_in_tail:
            self._measure(solve)

    def warn_of_rounding(self, error: float, record_range: float, solve: Solve, start: float, t: float) -> None:
        """The run is about to land on time t, from `start`. The `error` allowed is relative to a record's range."""
        if t - start >= _CLOSE * t and self._rounding_exceeds(error * max(record_range, _LEAST_RECORD_RANGE), solve, t):
            self._spatial.notices.add(
                "the steps are so short beside the length of the run that an order above 1 feels their rounding, so "
                "the error may be above rtol; end earlier, or measure u from its level"
            )

    def _rounding_exceeds(self, error: float, solve: Solve, t: float) -> bool:
        """Say whether the steps so far may leave more than this relative error at time t."""
        unchecked = self._rounding * t ** (self._order - 1)
        if not (unchecked > error * self._peak).any():
            return False
        self._measure(solve)
        kept = np.exp(np.interp(np.log(t), np.log(self._spans), np.log(self._kept)))
        return bool((kept * unchecked > error * self._peak).any())

    def _measure(self, solve: Solve) -> None:
        """Disturb ever longer steps, each by what the last has left, so that the slowest mode comes to the fore."""
        rule, spatial = self._rule, self._spatial
        if rule.t <= _RUNG * self._measured_at:
            return
        self._measured_at, rungs = rule.t, int(np.log(self._end / rule.steps[0]) / np.log(_RUNG)) + 2
        self._spans, self._kept = self._end / _RUNG ** np.arange(rungs)[::-1], np.ones(rungs)
        log.debug("t = %.9g: %d rough solves measure how far an error in the rate carries", rule.t, 2 * rungs)
        scale = spatial.sizes(rule.u)
        scale = np.where(scale > 0, scale, spatial.magnitudes(rule.u[None]).max() or 1.0)
        first = pattern = rule.where_rated(1 + np.sin(np.arange(scale.size) ** 2.0) / 2)  # it has a share of each mode
        for rung, span in enumerate(self._spans.tolist()):
            t = min(rule.t + span, self._end) * JUST_BEFORE
            trial = rule.rough_trial(t, span)._replace(b=rule.u, tolerance=_TOLERANCE)
            try:
                plain = solve(trial)
                moved = solve(trial._replace(b=rule.u + _KICK * scale * pattern, guess=plain.state))
            except StepFailure:
                return
            if plain.growth > 0:
                return
            left = (moved.state - plain.state) / (_KICK * scale)
            before, after, rated = spatial.magnitudes(np.array([pattern, left, rule.where_rated(left)])).max(axis=1)
            # Once no mode is left to be seen, all are pulled back, and a longer span cannot carry an error further.
            unseen = min(_FAINTEST, self._kept[rung - 1] / _RUNG)
            self._kept[rung] = min(after / before, 1.0) if after > _FAINTEST * before else unseen
            pattern = rule.where_rated(left) / rated if rated > _FAINTEST else first

    def save(self) -> Snapshot:
        lists = [one.tolist() for one in (self._spans, self._kept, self._rounding, self._peak)]
        counts = [self._measured_at, self._counted_from, self._count, self._is_in_tail]
        return {"arrays": lists, "counts": counts} if self._rule.has_rate else {}

    def load(self, snapshot: Snapshot) -> None:
        if snapshot:
            spans, kept, self._rounding, self._peak = map(np.array, snapshot["arrays"])
            measured_at, self._counted_from, self._count, self._is_in_tail = snapshot["counts"]
            if spans[-1] >= self._end:  # else the run now lasts longer than was measured
                self._spans, self._kept, self._measured_at = spans, kept, measured_at
