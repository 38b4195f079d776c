"""Newton's method for y − β rhs(t, y) = b, with a dense Jacobian that is kept while it can be shown to fit."""

import math

import numpy as np
from scipy.linalg.lapack import dgesv

from ..checks import Array
from ..errors import StepFailure
from ..timestepping.kernels import highest_order
from ..timestepping.protocols import Trial
from ..timestepping.stability import Growth, deciding_order, growth_of
from .equation import EquationSpace
from .problem import ODEProblem
from .rightside import SHIFT, TINY, states_along

_ROUNDING = 4 * float(np.finfo(float).eps)
_NOT_FINITE = "rhs returned NaN or an infinite value; the solution may blow up, or have left the domain of rhs"
_NO_ROOT = "the step's equation has no solution nearby; the solution may blow up, or rest on a jump of rhs"
_CHORD_ITERATIONS = 6
_NEWTON_ITERATIONS = 200
_SLOW = 0.2  # the factor on the error in each iteration, above which a Jacobian no longer fits
_FAINT = 1e-5  # a frozen mode leaves less of a random error than this about once in 1e5 systems
_LEAST_UNIT = 1e-60  # of the largest component
_PROBE = 1e-7  # relative to y: far above rounding, and short enough to be straight
_UNCURVED = 1e-4  # of a probe: its square is far below rounding
_DIFFERENCE, _MIDDLE_WEIGHT = 6, 20  # the order of the differences inside a long step, and their largest coefficient
_STUCK = 4  # damped corrections in a row that move y by less than the tolerance
_FORGETTING = 0.7  # a step, of the rounding that was seen; one look can find none by chance


class NewtonSpace(EquationSpace):
    """Tries the chord method, and then a damped Newton method."""

    def __init__(self, problem: ODEProblem, shortcuts: bool) -> None:
        super().__init__(problem, shortcuts)
        self._shortcuts = shortcuts
        self._alpha = deciding_order([highest_order(block.kernel) for block in self.blocks])
        self._identity, self._inverse = np.eye(self.initial.size), np.eye(self.initial.size)
        self._direction = _PROBE * np.random.default_rng(0).uniform(0.5, 1.5, self.initial.size)
        self._jacobian: Array | None = None
        self._rate = 0.0  # by which the kept Jacobian last shrank an error
        self._noise, self._rhs_noise = np.zeros((2, self.initial.size))
        self._felt = np.ones_like(self.initial)  # the share of the bound on rhs's rounding that has been seen
        self._last = self.initial

    def damped(self, errors: Array) -> Array | None:
        return errors.dot(self._inverse.T) if self._shortcuts and not self.scalar else None

    @np.errstate(all="ignore")
    def hidden_between(self, old: Array, new: Array) -> Array | None:
        """Sixth differences along the line, which are next to nothing unless rhs has a narrow feature there."""
        try:
            values = self._rhs.of_states(self._t, states_along(old, new, _DIFFERENCE))
        except Exception:  # no solution need lie on that line
            return None
        bumps = np.diff(values, _DIFFERENCE, axis=0) / _MIDDLE_WEIGHT
        bumps *= np.abs(bumps) > (_DIFFERENCE + 1) * _ROUNDING * np.abs(values).max(axis=0)
        return np.abs((self._beta * bumps).dot(self._inverse.T)).max(axis=0)

    def noise(self) -> Array:
        return self._noise

    def seen_noise(self) -> Array:
        return (0.0 if self.scalar else self._felt) * self._rhs_noise

    @np.errstate(all="ignore")
    def solve(self, trial: Trial) -> Array:
        self._t, self._beta = trial.t, trial.betas[0]
        if len(self.blocks) > 1:
            self._beta = np.empty_like(self.initial)
            for block, beta in zip(self.blocks, trial.betas, strict=True):
                self._beta[block.entries] = beta
        y = None
        if self._shortcuts:
            y = self._secant(trial) if self.scalar else self._chord(trial)
        if y is None:
            try:
                y = self._newton(trial, trial.guess)
            except StepFailure:
                self._felt = np.ones_like(self.initial)
                y = self._newton(trial, self._last)
        if not self.scalar and np.count_nonzero(self._rhs_noise > trial.tolerance * np.abs(y)):
            self._gauge_rounding(trial, y)
        self._last = y
        return y

    def _differentiate(self, trial: Trial, y: Array, value: Array) -> None:
        reach = np.abs(trial.b + self._beta * value)
        self._jacobian = self._rhs.jacobian(trial.t, y, value, reach)
        self._sizes, self._rate = np.abs(self._jacobian), 0.0
        # In each component's own units. Otherwise a pivot would spread a large one's rounding over the small ones.
        units = np.where(y, np.abs(y), reach)
        units = np.maximum(units / (_largest(units) or 1.0), _LEAST_UNIT)
        self._ratios = units[:, None] / units
        self._balanced = self._jacobian / self._ratios
        self._unit_growth = growth_of(self._balanced, self._alpha) if len(self.blocks) == 1 else None

    def _invert(self, trial: Trial, y: Array) -> None:
        """Invert I − β ∂rhs/∂y, and find how far rounding moves each component of the root."""
        beta, unit = self._beta, self._unit_growth
        coupling = beta * self._balanced if unit else np.asarray(beta)[:, None] * self._balanced
        _, _, inverse, singular = dgesv(self._identity - coupling, self._identity)
        self._inverse = inverse * self._ratios
        if singular:
            raise StepFailure("the step's Jacobian is singular; the solution may blow up")
        growth = (
            Growth(float(beta) * unit.fastest, float(beta) * unit.real) if unit else growth_of(coupling, self._alpha)
        )
        # Past βλ = 1 the root is an artefact of a long step: it does not tend to the last state as β shrinks.
        self.growth, self._genuine = growth.fastest, growth.real < 1
        spread = np.abs(self._inverse)
        self._rhs_noise = spread.dot(self._sizes.dot(np.abs(y)) * (beta * _ROUNDING))
        self._noise = (spread.dot(np.abs(trial.b)) + np.abs(y)) * _ROUNDING + self._felt * self._rhs_noise + TINY

    def _gauge_rounding(self, trial: Trial, y: Array) -> None:
        """Find what share of the bound on rhs's rounding is real, from a second difference too short to curve.

        Terms that cancel often share their rounding, as a rate does that leaves one species and enters another. The
        bound is then far too large, and would excuse real errors.
        """
        shift = _UNCURVED * self._direction * y
        ahead, here, behind = (self._rhs(trial.t, y + side * shift) for side in (1, 0, -1))
        found = np.abs(self._inverse.dot(self._beta * ((ahead - here) + (behind - here))))
        self._felt = np.fmin(np.maximum(found / self._rhs_noise, _FORGETTING * self._felt), 1.0)

    def _chord(self, trial: Trial) -> Array | None:
        """Iterate with the Jacobian of an earlier step, renewed at most once. None if that is slow."""
        if self._jacobian is None:
            return None
        y, previous, renewed = trial.guess, math.inf, False
        self._invert(trial, y)
        allowed = trial.tolerance * np.abs(y) + self._noise
        for _ in range(_CHORD_ITERATIONS):
            value = self._rhs(trial.t, y)
            residual = y - trial.b - self._beta * value
            change = self._inverse.dot(residual)
            size = _largest(change / allowed)
            self.iterations += 1
            if not (size < math.inf and self._genuine):
                return None
            self._rate = max(self._rate, size / previous)
            if size * self._rate <= 1:
                self._rate = max(self._probe(trial, y, value), size / previous)
                if self._rate < _SLOW and size * self._rate <= 1 and size * size * trial.tolerance <= 1:
                    return y - change
            if not self._rate < _SLOW or (not renewed and size * self._rate**3 > 1):
                if renewed:
                    return None
                self._differentiate(trial, y, value)
                self._invert(trial, y)
                change, size, renewed = self._inverse @ residual, math.inf, True
                allowed = trial.tolerance * np.abs(y) + self._noise
            y, previous = y - change, size or math.inf
        return None

    def _probe(self, trial: Trial, y: Array, value: Array) -> float:
        """The share of a small error in every component that an iteration at y would leave.

        Small corrections prove nothing by themselves: a Jacobian that has become too stiff gives them too. The
        first error may hold little of a frozen mode, but what is left of it is mostly that mode, so it is tried next.
        """
        assert self._jacobian is not None
        error = scale = self._direction * y + np.copysign(self._noise / SHIFT, y)
        for _ in range(2):
            unexplained = self._rhs(trial.t, y + error) - value - self._jacobian.dot(error)
            left = self._inverse.dot(self._beta * unexplained)
            share = _largest(left / scale)
            if not _FAINT < share < _SLOW:
                break
            error = left / share
        return share

    def _secant(self, trial: Trial) -> Array | None:
        """Newton's method for a scalar in plain floats, which are several times quicker than arrays of one."""
        t, beta, b, y, previous = trial.t, float(self._beta), trial.b.item(), trial.guess.item(), math.inf
        for _ in range(_CHORD_ITERATIONS if y else 0):
            value, shift = self._rhs.of_number(t, y), SHIFT * y
            coupling = beta * (self._rhs.of_number(t, y + shift) - value) / shift if shift else math.nan
            if not -math.inf < coupling < 1:
                break
            change = (y - b - beta * value) / (1 - coupling)
            y -= change
            noise = _ROUNDING * (abs(b) + abs(coupling * y)) / (1 - coupling) + TINY
            size = abs(change) / (trial.tolerance * abs(y) + noise)
            self.iterations += 1
            if size <= 1:
                self._noise[0], self.growth, self._inverse[0, 0] = noise, max(coupling, 0.0), 1 / (1 - coupling)
                return np.array([y])
            if not size < _SLOW * previous:
                break
            previous = size
        return None

    def _measure(self, trial: Trial, change: Array, y: Array) -> float:
        """The size of a correction, where 1 is the tolerance."""
        return _largest(change / (trial.tolerance * np.abs(y) + self._noise))

    def _newton(self, trial: Trial, y: Array) -> Array:
        value = self._rhs(trial.t, y)
        if not np.isfinite(value).all():
            raise StepFailure(_NOT_FINITE)
        damping, stuck = 1.0, 0
        for _ in range(_NEWTON_ITERATIONS):
            self._differentiate(trial, y, value)
            self._invert(trial, y)
            change = self._inverse @ (y - trial.b - self._beta * value)
            self.iterations += 1
            if self._measure(trial, change, y - change) <= 1:
                if not self._genuine:
                    raise StepFailure("the solution grows too fast for this step; it may blow up")
                return y - change
            y, value, damping = self._damp(trial, y, change, min(4 * damping, 1.0))
            stuck = stuck + 1 if damping < 1 and self._measure(trial, damping * change, y) <= 1 else 0
            if stuck == _STUCK:
                raise StepFailure(_NO_ROOT)
        raise StepFailure(
            "Newton's method did not converge; the solution may blow up, or a stiff rhs need its jacobian"
        )

    def _damp(self, trial: Trial, y: Array, change: Array, first: float) -> tuple[Array, Array, float]:
        """From a share of the correction, halve it until the next one would be smaller."""
        scale = np.maximum(np.abs(y), np.abs(y - change))
        size = self._measure(trial, change, scale)
        for damping in (first / 2**halvings for halvings in range(50)):
            new = y - damping * change
            value = self._rhs(trial.t, new)
            following = self._inverse @ (new - trial.b - self._beta * value)
            # A component that waits at zero for the others has no size yet, so its first rise is no sign of trouble.
            following *= (y != 0) | (following * new > 0)
            if self._measure(trial, following, scale) <= (1 - damping / 4) * size:
                return new, value, damping
        if not np.isfinite(value).all():
            raise StepFailure(_NOT_FINITE)
        raise StepFailure(_NO_ROOT)


def _largest(values: Array) -> float:
    """The largest absolute value, or NaN. For a short array, this takes a third of the time of `max`."""
    values = np.abs(values)
    return values.item(values.argmax())
