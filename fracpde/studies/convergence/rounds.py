"""The last few solves of a study on a mesh whose errors were estimated, and what they show together."""

from typing import NamedTuple

from ...checks import Array
from ...model.records import Outflow
from ...run.result import Result
from . import columns
from .estimate import Assessment, Estimate
from .indicators import MOST_SHARE
from .sensitivity import sensitivities
from .study import Study

PROGRESS = 2.0  # an error that falls by less than this has stalled
_CLOSED_FORM_ERROR = 0.02  # of the steps' tolerance, where a linear problem needed no steps
_REMEMBERED = 3


class Round(NamedTuple):
    result: Result
    estimate: Estimate

    @property
    def error(self) -> float:
        return max(self.estimate.errors.values())


class Rounds:
    """The solves keep their states at the times `kept`."""

    def __init__(self, study: Study, kept: Array) -> None:
        self._study, self._kept = study, kept
        self._rounds: list[Round] = []
        self._responses: dict[str, Array] | None = None  # found once, since any mesh shows them well enough
        self.least_share = 0.0  # of the difference of two solves, that counts as the error of the better one

    @property
    def last(self) -> Round:
        return self._rounds[-1]

    @property
    def jump_gain(self) -> float:
        return self.last.estimate.jump_gain if self._rounds else 1.0

    def ends_with(self, result: Result) -> bool:
        return bool(self._rounds) and self.last.result is result

    def add(self, assessment: Assessment, lower: Result, least_share: float) -> Round:
        """Estimate the errors of a result from a `lower` one, and more warily if the last estimate fell short."""
        result = assessment.result
        stepped = result.stats.solves > result.stats.steps
        time_error = (result.kept.rtol or 0.0) * (1 if stepped else _CLOSED_FORM_ERROR)
        if self._responses is None and assessment.jump_error:
            self._responses = sensitivities(lower, assessment.levelled, self._study, self._kept)
        least_share, responses = max(least_share, self.least_share), self._responses or {}
        found = assessment.against(lower, least_share, time_error, responses)
        if self._rounds and (boost := self._underestimate(result, found)) > 1:
            self.least_share = min(boost * self.last.estimate.share, MOST_SHARE)
            found = assessment.against(lower, max(least_share, self.least_share), time_error, responses)
        self._rounds = [*self._rounds, Round(result, found)][-_REMEMBERED:]
        return self.last

    def _underestimate(self, result: Result, found: Estimate) -> float:
        """By how much the last round's estimate fell short, now that a better result shows its error."""
        seen = columns.differences(self.last.result, result, self._study.times, found.scales)
        return max(seen[name] / self.last.estimate.errors[name] for name in seen)

    def is_stuck(self) -> bool:
        """Whether the field is good enough, and what is not has hardly changed in two refinements."""
        if len(self._rounds) < _REMEMBERED:
            return False
        before, now, rtol = self._rounds[0].estimate.errors, self.last.estimate.errors, self._study.rtol
        missed = [name for name, error in now.items() if error > rtol]
        return bool(missed) and "u" not in missed and all(rtol < before[name] < PROGRESS * now[name] for name in missed)

    def flux_lags(self) -> bool:
        """Say whether the field is good enough, but not a flux, which holds a derivative in time."""
        errors, rtol = self.last.estimate.errors if self._rounds else {}, self._study.rtol
        fluxes = [name for name, one in self._study.record.items() if isinstance(one, Outflow)]
        return bool(errors) and errors["u"] <= rtol and any(errors[name] > rtol for name in fluxes)
