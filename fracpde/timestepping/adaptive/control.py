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
        self._stability = StabilityLimit()

    def after_success(self, errors: Errors, first: bool, most: float, is_rough: bool) -> float:
        """Take the degree that allows the longest step, and return the factor on the step, at most `most`."""
        best = (0.0, 0.0, 0.0, self.degree)
        highest = self._stability.highest_degree(errors, self.degree, self.step, is_rough)
        for degree, error in errors.items():
            if degree > max(highest, min(errors)):
                continue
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


class StabilityLimit:
    """Above degree 2 the formulas are not A-stable, so the steps can stick where a lightly damped mode is kept alive.

    The mode turns by half a radian or more in each such step, and that is about the ratio of its backward differences.
    Each of those passes through 0 as the mode turns, so all is judged by sums over a window of steps.
    The differences of a step that `is_rough`, as under a limiter or above order 1, fall slowly with no such mode too.
    """

    _STABLE_DEGREE = 2
    _FALLING, _ROUGH_FALLING = 0.3, 0.6  # one difference over the next lower, in a solution that the steps resolve
    _WINDOW, _LOW_WINDOW = 100, 150  # steps; the second while the degree is held low
    _BACK_OFF = 3  # on the first after a vain try with rough steps
    _DOUBT = 4  # stuck steps that one of a stable degree cancels; such a mode gives some by chance
    _HEADWAY, _GAIN = 1.25, 1.02  # the later half of a window over the earlier: if not stuck, and as the mode dies out
    _ESCAPE = 20.0  # times the stuck step: the mode is then stable at any degree

    def __init__(self) -> None:
        self._window = self._WINDOW
        self._recent: list[tuple[float, float, float]] = []  # each step, its highest difference, and the next lower
        self._stuck = 0.0  # while the degree is held low, the step at which it was lowered

    def highest_degree(self, errors: Errors, degree: int, step: float, is_rough: bool) -> float:
        """Count an accepted step, and return the highest degree for the next one."""
        if self._stuck and step > self._ESCAPE * self._stuck:
            self._window, self._recent, self._stuck = self._WINDOW, [], 0.0
        elif self._stuck or degree > self._STABLE_DEGREE:
            self._recent.append((step, (degree + 1) * errors[degree], degree * errors.get(degree - 1, 0.0)))
        else:
            del self._recent[: self._DOUBT]
        if len(self._recent) == (self._LOW_WINDOW if self._stuck else self._window):
            self._judge_window(step, is_rough)
        return self._STABLE_DEGREE if self._stuck else math.inf

    def _judge_window(self, step: float, is_rough: bool) -> None:
        (steps, higher, lower), half = zip(*self._recent, strict=True), len(self._recent) // 2
        gain, self._recent = sum(steps[half:]) / sum(steps[:half]), []
        falling = self._ROUGH_FALLING if is_rough else self._FALLING
        if self._stuck and gain < self._GAIN:
            self._window, self._stuck = self._window * (self._BACK_OFF if is_rough else 1), 0.0
        elif not self._stuck and gain < self._HEADWAY and sum(higher) > falling * sum(lower):
            self._stuck = step


def _stretch(error: float, degree: int) -> float:
    """Return the factor on the step that would bring its error to the target."""
    return (_TARGET / error) ** (1 / (degree + 1)) if error else math.inf


class GrowthLimit:
    """It keeps steps short enough to follow a growing mode, which a long step would damp before its error showed."""

    _PATIENCE = 100.0  # a mode that has not shown after this many e-folds is absent, as at an exact equilibrium

    def __init__(self, rtol: float) -> None:
        self._folds_per_step = min(rtol, 1e-3) ** (1 / 5)  # degree 5 then follows each e-fold to about rtol
        self._unseen_folds, self._grows = 0.0, False

    @property
    def unseen(self) -> bool:
        """This is true while a mode grows that is too faint for the error estimate, and so for the solver."""
        return self._grows and 0 < self._unseen_folds <= self._PATIENCE

    def factor(self, growth: float, alpha: float) -> float:
        """Return the longest step allowed, over that for which `growth` is βλ."""
        if growth <= 0 or self._unseen_folds > self._PATIENCE:
            return math.inf
        return self._folds_per_step * math.exp(min(-math.log(growth) / alpha, 700))

    def note(self, factor: float, error: float) -> None:
        """Count a step with this `factor`. One whose error is near the target has seen the solution move."""
        self._grows = factor < math.inf
        if error > _TARGET / 10:
            self._unseen_folds = 0.0
        elif factor < 2:
            self._unseen_folds += self._folds_per_step
