"""The search for the least sum of squares, by SciPy's trust-region method."""

from contextlib import suppress

import numpy as np
from scipy.optimize import least_squares

from ...checks import Array
from .derivatives import Attempt, Linearisation, linearise
from .inputs import Ranges
from .trials import Evaluation, Evaluations

# How far the optimum may still be, in standard errors: the relative offset of Bates and Watts.
_ROUGH_OFFSET = 0.02  # where first-order differences hand over to second-order ones
_FINE_OFFSET = 1e4  # times rtol: 0.01 by default on a mesh, and for an ODE enough for five digits
_CONVERGED_OFFSET = 0.1
_SOLVER_ERROR = 10.0  # times rtol: what a solve may be off by
_LINEAR_BELOW = 0.2  # of its start. A true logarithm lets a parameter run off to 0, where nothing brings it back.
_MOST_STEPS = 100  # for each order of the differences


class _Arrived(Exception):
    """Ends `least_squares`, whose own tests know nothing of the solver's error."""


class Search:
    """From a first trial. `best` holds the best so far at any moment, and `local` the last derivatives."""

    def __init__(self, trials: Evaluations, attempt: Attempt, ranges: Ranges, first: Evaluation) -> None:
        self._trials, self._attempt, self._ranges = trials, attempt, ranges
        self.best = self._latest = first
        self.local: Linearisation | None = None
        self._freedom = first.residuals.size - len(ranges.names)

    @property
    def variance(self) -> float:
        """Of the best residuals."""
        return self.best.cost / self._freedom

    def run(self) -> None:
        fine = _FINE_OFFSET * self._trials.rtol
        if self._ranges.names:
            self._descend(1, max(fine, _ROUGH_OFFSET))
            self._descend(2, min(fine, _ROUGH_OFFSET))
        local = self.local or self._linearise(self.best, 2)
        step, sides = local.newton_step(self._ranges)
        if sides.any():  # the method only creeps up to a bound
            bound = np.where(sides < 0, self._ranges.lower, self._ranges.upper)
            self._try(np.where(sides, bound, local.trial.values + step))

    def is_converged(self) -> bool:
        return self.local is not None and self._is_within(self.local, _CONVERGED_OFFSET, _SOLVER_ERROR)

    def is_stranded(self) -> bool:
        """Whether it failed, or ended on a plateau, where a parameter is uncertain by more than its own size."""
        if self.local is None or not self.is_converged():
            return True
        errors, _ = self.local.uncertainty(self.variance)
        return bool((errors > np.maximum(np.abs(self.best.values), self._ranges.scale)).any())

    def _is_within(self, local: Linearisation, offset: float, solver_errors: float) -> bool:
        """Whether a Gauss-Newton step would be this small, or would be lost in the solver's error."""
        change = np.linalg.norm(local.jacobian @ local.newton_step(self._ranges)[0])
        scatter = np.sqrt(local.trial.cost / self._freedom)
        return bool(change <= max(offset * scatter, solver_errors * self._trials.rtol * local.trial.data_size))

    def _try(self, values: Array) -> Evaluation | None:
        trial = self._attempt(values)
        if trial and trial.cost < self.best.cost:
            self.best = trial
        return trial

    def _linearise(self, base: Evaluation, order: int) -> Linearisation:
        self.local = linearise(self._try, self._trials, base, self._ranges, order, self.local)
        return self.local

    def _descend(self, order: int, offset: float) -> None:
        """The method sees each parameter start at 1, in units of its own size, and residuals relative to the data.

        While far off, it sees the logarithm of one that need only be positive: such a one mostly acts as a factor.
        """
        ranges, size = self._ranges, self.best.data_size
        first = self._latest = self.best
        factors = (order == 1) & (ranges.lower == 0) & (ranges.upper == np.inf) & (first.values > 0)
        shift, started = _LINEAR_BELOW * first.values, False

        def residuals(z: Array) -> Array:
            nonlocal started
            linear = first.values + (z - 1) * ranges.scale
            values = np.where(factors, (first.values + shift) * np.exp(z - 1) - shift, linear)
            trial, started = self._try(np.clip(values, ranges.lower, ranges.upper)) if started else first, True
            self._latest = trial or self._latest
            return trial.residuals / size if trial else np.full(first.residuals.size, np.inf)  # a rejected step

        def jacobian(z: Array) -> Array:  # it is always asked for at the latest trial
            if order == 1 and self.local and self._is_within(self.local._replace(trial=self._latest), offset, 1.0):
                raise _Arrived  # by the last derivatives; those of second order will tell
            local = self._linearise(self._latest, order)
            if self._is_within(local, offset, 1.0):
                raise _Arrived
            return local.jacobian * np.where(factors, self._latest.values + shift, ranges.scale) / size

        lower, upper = (1 + (bound - first.values) / ranges.scale for bound in (ranges.lower, ranges.upper))
        bounds = np.where(factors, 1 - np.log1p(1 / _LINEAR_BELOW), lower), upper
        tolerances = {"xtol": self._trials.rtol, "ftol": None, "gtol": None, "max_nfev": _MOST_STEPS}
        with suppress(_Arrived), np.errstate(all="ignore"):
            least_squares(residuals, np.ones(factors.size), jacobian, bounds, "trf", **tolerances)
