"""Above order 1, the rounding in a solve would set a body at rest moving, and nothing need ever stop it."""

from contextlib import suppress

import numpy as np

from ...checks import Array
from ...errors import StepFailure
from ..protocols import Discretisation, Solve, Solved, Trial
from .product import ProductRule

_SOLVE_ROUNDING = 1e-11  # of u, in a long step on a fine mesh


class Rest:
    """It keeps the state of a run that lasts until `end` exactly as it is, until a step first moves it."""

    def __init__(self, spatial: Discretisation, rule: ProductRule, end: float) -> None:
        self._spatial, self._rule, self._end = spatial, rule, end
        self._holds, self._is_balanced = rule.has_rate, False
        self._has_withheld = False  # whether an accepted step was taken back, since `is_stirred` last said so

    def solve(self, solve: Solve, trial: Trial, step: float) -> Solved:
        """Solve a step of some length, and take back what only rounding has moved."""
        solved, rule = solve(trial), self._rule
        # With this share, no more than one long step's rounding is lost in many short ones.
        if not (self._holds and self._is_unmoved(solved.state, (step / (rule.t + step)) ** 2)):
            return solved
        if not self._is_balanced:
            self._holds = self._is_balanced = self._has_no_force(solve, trial.t)
            return self.solve(solve, trial, step)
        solved.state = rule.u
        return solved

    def note(self, u: Array) -> None:
        """A step is about to be accepted, with the state u."""
        self._holds &= u is self._rule.u
        self._has_withheld = self._holds

    def is_stirred(self, u: Array) -> bool:
        """Say whether this is the first state to move after a rest, in which a wall may have crept away from u."""
        is_first = self._has_withheld and u is not self._rule.u
        self._has_withheld &= not is_first
        return is_first

    def _has_no_force(self, solve: Solve, t: float) -> bool:
        """A short step cannot tell a force from rounding, but one as long as the run can."""
        with suppress(StepFailure):
            return self._is_unmoved(solve(self._rule.rough_trial(t, self._end)).state, 1.0)
        return False

    def _is_unmoved(self, u: Array, share: float) -> bool:
        size, change, rate = self._spatial.magnitudes(np.array([u, u - self._rule.u, self._rule.rate]))
        return bool((change <= share * _SOLVE_ROUNDING * size).all() and not rate.any())
