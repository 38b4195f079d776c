"""Searching again from other starts, when a search is stranded."""

from collections.abc import Iterator

import numpy as np

from ...checks import Array
from ...errors import FracPDEError
from .inputs import Ranges
from .search import Search
from .trials import Evaluation, Evaluations
from .watch import FitProgress

_FACTOR = 3.0  # about what a user's start is off by
_BETTER = 0.01  # of the residual variance: a smaller gain is the same optimum again


def best_search(trials: Evaluations, ranges: Ranges, watch: FitProgress) -> tuple[Search, bool]:
    """The search that got lowest, and whether Ctrl-C ended it all."""

    def attempt(values: Array) -> Evaluation | None:
        watch.after_solve(min(kept.best, latest.best, key=lambda trial: trial.cost))
        return trials.attempt(values)

    kept = latest = Search(trials, attempt, ranges, _first(trials, ranges))
    try:
        latest.run()
        for start in _other_starts(ranges):
            if kept.is_stranded() and (first := attempt(start)):
                latest = Search(trials, attempt, ranges._replace(start=start), first)
                latest.run()
                kept = latest if latest.best.cost < kept.best.cost - _BETTER * kept.variance else kept
    except KeyboardInterrupt:
        return min(kept, latest, key=lambda search: search.best.cost), True
    return kept, False


def _first(trials: Evaluations, ranges: Ranges) -> Evaluation:
    try:
        return trials.at(ranges.start)
    except FracPDEError as error:
        error.add_note("(at the values that the fit starts from)")
        raise


def _other_starts(ranges: Ranges) -> Iterator[Array]:
    """All smaller, all larger, and by turns. One that would pass a bound goes half of the way there."""
    start, seen = ranges.start, [ranges.start.tolist()]
    for powers in (-1, 1, -((-1) ** np.arange(start.size))):
        other = start * _FACTOR**powers
        halfway = (start + np.clip(other, ranges.lower, ranges.upper)) / 2
        other = np.where((ranges.lower < other) & (other < ranges.upper), other, halfway)
        if other.tolist() not in seen:
            seen.append(other.tolist())
            yield other
