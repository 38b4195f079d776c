"""Rough steps ahead find how large a quantity that starts from zero will get. That sets the floor of its error."""

import math
from contextlib import suppress

from ...errors import StepFailure
from ...notices import log
from ..initial_layers import FINEST_AT_START
from ..protocols import Solve, Solved
from ..schedule import JUST_BEFORE, Schedule
from .error_weights import ErrorWeights
from .product import ProductRule, Stencil

_MOST_STEPS = 8  # of each kind
_MOST_ROUNDS = 8  # of all those steps, each shorter than the last
_FLOOR, _DISTANT_FLOOR = 1e-3, 1e-12  # of the size reached by the next target, and at the peak of a later pulse
_MOST_GROWTH = 0.5  # βλ; a step magnifies a growing mode by 1 / (1 − βλ), and beyond that pole finds false states


class LookAhead:
    """It sets the floors in `weights`, and takes them back if the run's own steps show that it looked too far."""

    def __init__(self, schedule: Schedule, rule: ProductRule, weights: ErrorWeights) -> None:
        self._schedule, self._rule, self._weights = schedule, rule, weights
        self._longest = math.inf  # the limit on a rough step, which growth sets
        self._farthest = 0.0  # the longest rough step on which the present floors rest

    def ahead(self, solve: Solve, now: float, target: float) -> None:
        """Set the floors for the way from `now` to the next `target` time."""
        for _ in range(_MOST_ROUNDS):
            if self._round(solve, now, target):
                return

    def _round(self, solve: Solve, now: float, target: float) -> bool:
        """Take the rough steps. At one that is too long for its own growth, lower the limit and return False."""
        weights, rule, self._farthest = self._weights, self._rule, 0.0
        weights.reset_floor()
        may_start = now == 0 or weights.at_zero or self._schedule.breakpoints is not None
        if not (weights.rising and may_start and self._longest > FINEST_AT_START * self._schedule.times.item(1)):
            return True
        steps, u = self._steps(now, target), rule.u
        log.debug("t = %.9g: %d rough solves ahead find the size of what starts from zero", now, len(steps))
        for t, step, share in reversed(steps):
            self._farthest = max(self._farthest, step)
            with suppress(StepFailure):
                solved = solve(rule.rough_trial(t * JUST_BEFORE, step)._replace(guess=u))
                if solved.growth > _MOST_GROWTH:
                    log.debug("t = %.9g: a mode grows too fast for a rough solve over %.3g", t, step)
                    self._longest = step * _MOST_GROWTH / solved.growth / 2
                    return False
                weights.raise_floor(u := solved.state, share)
        return True

    def _steps(self, now: float, target: float) -> list[tuple[float, float, float]]:
        """Return the end and the length of each rough step, and the share of its result that makes a floor."""
        data, end, left = self._schedule.breakpoints, self._schedule.end, min(target - now, self._longest)
        count = _MOST_STEPS if now == 0 or _MOST_STEPS * left > end else 1
        steps = [(now + left * k / count, left * k / count, _FLOOR) for k in range(1, count + 1)]
        if data is not None and target >= data.spacing:
            for span, share in ((now, target), _FLOOR), ((target, end), _DISTANT_FLOOR):
                steps += [(t, min(width, self._longest), share) for t, width in data.peaks(*span)[:_MOST_STEPS]]
        return steps

    def fits(self, stencil: Stencil, solved: Solved) -> bool:
        """Say whether the rough steps were short enough for the growth in a real one. If not, later ones will be."""
        if not (solved.growth > 0 and self._farthest and self._weights.rising):
            return True
        excess = math.log(solved.growth / _MOST_GROWTH) / stencil.order + math.log(self._farthest / stencil.step)
        if excess > 0:
            self._longest = self._farthest * math.exp(-excess) / 2
        return excess <= 0
