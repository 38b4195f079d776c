"""Intervals from the profile of the likelihood, which need no linear model."""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.optimize import brentq

from ...checks import Array
from ...notices import warn
from .inputs import Ranges
from .search import Search
from .trials import Evaluation, Evaluations

_MOST_DOUBLINGS = 10  # of the linear interval; beyond a thousand times that, the data sets no limit
_PRECISION = 0.005  # of the distance from the optimum to a limit
_BETTER = 0.1  # of the residual variance: a fall in the sum of squares that the search should have found


@dataclass(frozen=True)
class Profile:
    """The sum of squares as one parameter moves, while the others are fitted again."""

    trials: Evaluations
    ranges: Ranges
    best: Evaluation

    def limit(self, index: int, reach: float, quantile: float) -> float:
        """Where the sum has risen by quantile² residual variances, on the side of `reach`, which is a first guess."""
        centre, name = self.best.values.item(index), self.ranges.names[index]
        bound = (self.ranges.upper if reach > 0 else self.ranges.lower).item(index)
        variance = self.best.cost / (self.best.residuals.size - len(self.ranges.names))
        if not variance:
            return centre
        failed: list[float] = []

        @cache
        def excess(value: float) -> float:
            rise = 0.0 if value == centre else (self._cost(index, value) - self.best.cost) / variance
            if rise == math.inf:
                failed.append(value)
                return quantile
            if rise < -_BETTER:
                self._warn(f"the fit is better at {name} = {value:.6g} than at its optimum; start it again from there")
            return math.sqrt(max(rise, 0)) - quantile

        inner = centre
        for doubling in range(_MOST_DOUBLINGS):
            outer = min(centre + reach * 2**doubling, bound, key=lambda value: abs(value - centre))
            if excess(outer) > 0:
                precision = _PRECISION * abs(outer - centre)
                found = brentq(excess, inner, outer, xtol=precision)
                if any(abs(value - found) <= 2 * precision for value in failed):
                    self._warn(f"the interval of {name} ends at {found:.6g} only because the model fails beyond that")
                return found
            inner = outer
        return bound

    def _warn(self, message: str) -> None:
        if self.trials.comm.rank == 0:
            warn(message)

    def _cost(self, index: int, value: float) -> float:
        """Infinite where the model fails."""

        def attempt(others: Array) -> Evaluation | None:
            trial = self.trials.attempt(np.insert(others, index, value))
            return trial and trial._replace(values=others.copy())

        names = [name for place, name in enumerate(self.ranges.names) if place != index]
        others = Ranges(names, *(np.delete(entries, index) for entries in self.ranges[1:]))
        if (first := attempt(np.delete(self.best.values, index))) is None:
            return math.inf
        search = Search(self.trials, attempt, others, first)
        search.run()
        return search.best.cost
