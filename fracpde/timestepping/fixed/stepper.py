"""This stepper goes through a given grid."""

import numpy as np

from ...checks import Array
from ...errors import ConvergenceError, InputError, StepFailure
from ...notices import log
from .. import polynomials
from ..grids import uniform_step
from ..protocols import Discretisation, Snapshot, Solve, Solved, Stepper, Trial, nest, part
from ..short_steps import SlightSteps
from .histories import History
from .pulses import Pulses

TOLERANCE = 1e-11  # of the nonlinear solve: far below any scheme's error, and well above rounding
_FAST_GROWTH = 0.8  # βλ: a step magnifies the mode by 1 / (1 − βλ), and past 1 it flips its sign
_RECENT = 6  # states kept for the guess
_MOST_GAIN = 1e3  # of a guess on the errors in the states; it is far more after two times that nearly coincide
_WORTH_RAISING = 0.1  # a guess worse than this is not improved by a higher degree


class FixedStepper(Stepper):
    """It takes β and b from the histories, and guesses each state by extrapolating the last few."""

    def __init__(self, spatial: Discretisation, times: Array, histories: list[History]) -> None:
        self._spatial, self._times, self._histories = spatial, times, histories
        self._uniform = uniform_step(times) is not None
        self._recent = spatial.allocate(_RECENT, spatial.initial.size)  # state n is in row n % _RECENT
        self._n = 0
        self.u = self._recent[0] = spatial.initial
        self.t, self.finished = 0.0, False
        self.derivative_parts = [f"history{number}" for number in range(len(histories))]
        self._degree, self._has_looked = 0, False
        self._slight_steps = SlightSteps(spatial)
        self._known: dict[tuple[int, int], Array] = {}

    @property
    def vectors(self) -> int:
        return 1 + _RECENT + max(history.vectors for history in self._histories)

    def step(self, solve: Solve) -> Solved:
        n, t = self._n + 1, self._times.item(self._n + 1)
        betas, b = [], np.zeros(self.u.size)
        for history, derivative in zip(self._histories, self._spatial.derivatives, strict=True):
            beta, b[derivative.entries] = history.recall(n, self.u[derivative.entries])
            betas.append(beta)
        trial = Trial(t, betas, b, self._guess(n), TOLERANCE)
        if not self._has_looked and (time_dependence := self._spatial.time_dependence):
            Pulses(self._spatial, time_dependence, self._times).warn(solve, trial if n == 1 else None)
        self._has_looked = True
        try:
            solved = solve(trial)
        except StepFailure as failure:
            reason = f"in the step to t = {t:.10g}, {failure}. Try shorter steps, or Adaptive."
            raise ConvergenceError(self.t, reason) from None
        log.debug("t = %.9g: step %d of the grid accepted", t, n)
        solved.is_slight = self._slight_steps.note(t, solved.state)
        self._accept(solved.state, solved.growth)
        return solved

    def _guess(self, n: int) -> Array:
        key = (n % _RECENT, self._degree)
        weights = self._known.get(key)
        if weights is None:
            weights = np.zeros(_RECENT)
            past = np.arange(n - 1, n - 2 - self._degree, -1)
            weights[past % _RECENT] = -self._misfits(n, self._degree + 2)[-1, 1:]
            if not np.abs(weights).sum() < _MOST_GAIN:
                return self.u
            if self._uniform:
                self._known[key] = weights
        return weights.dot(self._recent)

    def _misfits(self, n: int, points: int) -> Array:
        """On a nonuniform grid, extrapolation is in log t, which suits steps of very different lengths."""
        x = np.arange(float(points))
        if not self._uniform and points > 2:
            x = np.log1p((self._times[n] - self._times[n - x.astype(int)]) / self._times[n - x.astype(int)])
        return polynomials.misfits(polynomials.divided_differences(x / x[1]))

    def _choose_degree(self) -> None:
        """Use the degree that would have guessed the last state best. State 0 is no guide: u is singular there."""
        n = self._n
        points = min(n, _RECENT)
        weights = np.zeros((points, _RECENT))
        rows = np.arange(n, n - points, -1) % _RECENT
        weights[0, rows[0]] = 1
        weights[1:, rows] = self._misfits(n, points)
        sizes = self._spatial.magnitudes(weights @ self._recent)
        with np.errstate(all="ignore"):
            errors = np.fmax.reduce(sizes[1:] / sizes[0], axis=1, initial=0.0)
        best = int(errors.argmin())
        self._degree = best + int(best == points - 2 and TOLERANCE < errors[best] < _WORTH_RAISING)

    def _accept(self, u: Array, growth: float) -> None:
        n = self._n = self._n + 1
        for history, derivative in zip(self._histories, self._spatial.derivatives, strict=True):
            history.remember(n, (u - self.u)[derivative.entries])
        if growth > _FAST_GROWTH:
            self._spatial.notices.add(
                f"the step to t = {self._times[n]:.6g} is too long for a mode that grows there, so the growth is "
                "misjudged or lost; use shorter steps, or Adaptive",
                topic="growth",
            )
        self.u = self._recent[n % _RECENT] = u
        self.t, self.finished = self._times.item(n), n == self._times.size - 1
        if n > 1 and (n < 16 or n % (4 if n < 256 else 32) == 0):  # less often as the solution settles
            self._choose_degree()

    def save(self) -> Snapshot:
        snapshot: Snapshot = {"degree": self._degree, "recent": self._recent}
        for name, history in zip(self.derivative_parts, self._histories, strict=True):
            snapshot |= nest(name, history.save(self._n))
        return snapshot

    def load(self, snapshot: Snapshot, taken: Array) -> None:
        n = taken.size - 1
        if n >= self._times.size or not np.allclose(self._times[: n + 1], taken, rtol=1e-9, atol=0):
            raise InputError(
                f"times differ from the checkpoint's: the grid must begin with the {n} steps already taken, "
                f"to t = {taken[-1]:.10g}. Append the new times to the old grid."
            )
        self._n, self._degree, self._recent[:] = n, snapshot["degree"], snapshot["recent"]
        self.u = self._recent[n % _RECENT].copy()
        self.t, self.finished = self._times.item(n), n == self._times.size - 1
        self._slight_steps.restore(self._times.item(max(n - 1, 0)), self.t, self.u)
        for name, history in zip(self.derivative_parts, self._histories, strict=True):
            history.load(n, part(name, snapshot))
