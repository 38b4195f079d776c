"""The next step's length and degree are chosen as in a BDF code. An error of 1 is the largest one accepted."""

import math

_TARGET = 0.5  # the error aimed at, low enough that few steps are refused
_CAUTIOUS_TARGET = 0.7  # the same where the error is taken to fall only in proportion to the step
_MOST_GROWTH = {1: 10.0, 2: 2.5, 3: 1.7, 4: 1.4, 5: 1.25}  # by degree; faster growth makes the formulas unstable
_MOST_SHRINKAGE = 0.2  # after an accepted step, or a first refusal
_ROUGH_SHRINKAGE = (0.1, 0.5)  # the range after a second refusal
_FAILURE_SHRINKAGE = 0.25  # for each failed solve in a row
_LOYALTY = 1.03  # another degree must promise a step this much longer

type Errors = dict[int, float]  # the error that a step would have had with each degree near its own


class Controller:
    """It holds the `step` and the `degree` to try next."""

    def __init__(self, step: float) -> None:
        self.step, self.degree = step, 1
        self._refusals = 0  # since the last accepted step

    def after_success(self, errors: Errors, first: bool, most: float) -> float:
        """Take the degree that allows the longest step, and return the factor on the step, at most `most`."""
        best = (0.0, 0.0, 0.0, self.degree)
        for degree, error in errors.items():
            factor = min(_stretch(error, degree), _MOST_GROWTH[degree], most)
            merit = factor * _LOYALTY if degree == self.degree and factor < most else factor
            best = max(best, (merit, -error, factor, degree))
        _, _, factor, self.degree = best
        refused, self._refusals = self._refusals and not first, 0
        return min(max(factor, _MOST_SHRINKAGE), 1.0 if refused else math.inf)

    def after_refusal(self, errors: Errors) -> None:
        self._refusals += 1
        error = errors[self.degree]
        if self._refusals == 1:
            self.step *= max(_stretch(error, self.degree), _MOST_SHRINKAGE)
        else:  # no smooth solution is misjudged twice, so there is a kink or a jump
            least, most = _ROUGH_SHRINKAGE
            self.step *= min(max(_CAUTIOUS_TARGET / error, least), most)
            self.degree = min((degree for degree in errors if degree <= self.degree), key=errors.__getitem__)

    def after_first_refusal(self, error: float, alpha: float, finest: float) -> None:
        """From t = 0, u − u_0 grows as t^α. Below the `finest` time, the error counts in proportion to the step."""
        self._refusals += 1
        into_layer = _TARGET * min(finest / self.step, 1.0) / error
        self.step *= max((_CAUTIOUS_TARGET / error) ** (1 / alpha), into_layer)

    def after_failure(self) -> None:
        self._refusals += 1
        self.step *= _FAILURE_SHRINKAGE**self._refusals


def _stretch(error: float, degree: int) -> float:
    """Return the factor on the step that would bring its error to the target."""
    return (_TARGET / error) ** (1 / (degree + 1)) if error else math.inf


class GrowthLimit:
    """It keeps steps short enough to follow a growing mode, which a long step would damp before its error showed."""

    _PATIENCE = 100.0  # a mode that has not shown after this many e-folds is absent, as at an exact equilibrium

    def __init__(self, rtol: float) -> None:
        self._folds_per_step = min(rtol, 1e-3) ** (1 / 5)  # degree 5 then follows each e-fold to about rtol
        self._unseen_folds = 0.0

    @property
    def unseen(self) -> bool:
        """This is true while a mode grows that is too faint for the error estimate, and so for the solver."""
        return 0 < self._unseen_folds <= self._PATIENCE

    def factor(self, growth: float, alpha: float) -> float:
        """Return the longest step allowed, over that for which `growth` is βλ."""
        if growth <= 0 or self._unseen_folds > self._PATIENCE:
            return math.inf
        return self._folds_per_step * math.exp(min(-math.log(growth) / alpha, 700))

    def note(self, limited: bool, error: float) -> None:
        """Count an accepted step. One whose error is near the target has seen the solution move."""
        if error > _TARGET / 10:
            self._unseen_folds = 0.0
        elif limited:
            self._unseen_folds += self._folds_per_step
