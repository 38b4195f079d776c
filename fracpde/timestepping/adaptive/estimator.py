"""The error of a step is estimated by how far its state lies from the extrapolation of the last ones."""

from typing import NamedTuple

import numpy as np

from ..protocols import Discretisation, Solved, Trial
from ..short_steps import deferred_change
from .control import Errors
from .error_weights import Allowance, ErrorWeights
from .product import HIGHEST_DEGREE, ProductRule, Stencil
from .reach import Reach
from .record_weights import RecordRanges, RecordWeights


class StepAttempt(NamedTuple):
    """One try at a step ends at time t. Its errors in u and in u′ count with these weights, against `tolerance`."""

    t: float
    stencil: Stencil
    tolerance: float
    weight: float
    rate_weight: float
    trial: Trial


class Verdict(NamedTuple):
    """These measures of a solved step are in units of the error allowed."""

    errors: Errors
    field_error: float  # at its own degree, without the records
    change: float
    allowance: Allowance
    ranges: RecordRanges | None


class ErrorEstimator:
    """It judges the state, its rate above order 1, and the records."""

    def __init__(self, spatial: Discretisation, rule: ProductRule, weights: ErrorWeights, reach: Reach) -> None:
        self._rule, self._weights, self._reach = rule, weights, reach
        self._records = RecordWeights(spatial.records, spatial.initial) if spatial.records else None

    def solver_share(self, stencil: Stencil) -> float:
        """Return the factor on the tolerance of a solve that the rate and the records need."""
        for_rate = min(stencil.step / self._reach.of(stencil), 1.0) if self._rule.has_rate else 1.0
        return for_rate * self._level_share

    @property
    def _level_share(self) -> float:
        """This share of the size of u is what the records measure its error against."""
        return self._records.ranges.solver_share if self._records else 1.0

    @property
    def record_range(self) -> float:
        """This is the least range of change of any record so far, over its level."""
        return self._records.ranges.least if self._records else 1.0

    def verdict(self, attempt: StepAttempt, solved: Solved, degree: int, target: float) -> Verdict:
        """Judge a step of some degree, on the way to a `target` time."""
        rule, stencil, known, size = self._rule, attempt.stencil, len(self._rule.steps), solved.state.size
        lowest = max(min(1, known), min(degree - 2, known))
        rows = rule.misfits(stencil, solved.state, lowest, min(degree + 1, known, HIGHEST_DEGREE))
        misfits, allowance = self._weights.errors(rows[:, :size], attempt.tolerance, solved)
        if rule.has_rate:
            spans = stencil.step, self._reach.of(stencil), deferred_change(stencil.step, rule.span)
            of_rate = np.vstack((rows[:, size:], rule.where_rated(solved.state - attempt.trial.b)))
            rates, allowance = self._weights.rate_errors(
                of_rate, attempt.tolerance, allowance, self._level_share, *spans
            )
            # The first step is wrong in proportion to 2 − α, and a needlessly short one leaves rounding in u′.
            trust = (1.0 if known else max(2 - stencil.order, 1e-3)) * attempt.rate_weight / attempt.weight
            misfits = [max(misfit, trust * rate) for misfit, rate in zip(misfits, rates, strict=True)]
        # The usual factor 1 / node is right for a smooth solution, but would hide a kink behind a short step.
        degrees = range(lowest, lowest + len(misfits) - 1)
        factors = [attempt.weight / min(stencil.nodes[k + 1], k + 1) for k in degrees]
        in_field = {max(k, 1): misfit * factor for k, misfit, factor in zip(degrees, misfits[1:], factors, strict=True)}
        errors, ranges = in_field, None
        if self._records:
            solved_to = max(attempt.trial.tolerance, solved.jitter, allowance.excused_share)
            limits = attempt.tolerance, solved_to, attempt.t / target
            in_records, ranges = self._records.errors(rows[:, :size], *limits, self._weights.floor)
            worst = np.maximum(misfits[1:], in_records) * factors
            errors = {max(k, 1): error for k, error in zip(degrees, worst.tolist(), strict=True)}
        return Verdict(errors, in_field[degree], misfits[0], allowance, ranges)

    def accept(self, verdict: Verdict) -> None:
        """Take a state that has been judged as the present one."""
        self._weights.accept(verdict.allowance)
        if self._records and verdict.ranges:
            self._records.ranges = verdict.ranges
