"""Newton's method solves y − β rhs(t, y) = b, with a dense Jacobian that is kept while it is shown to fit."""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dgesv

from ..checks import EPS, Array
from ..errors import StepFailure
from ..notices import log
from ..timestepping.kernels import highest_order
from ..timestepping.protocols import Solved, Trial
from ..timestepping.stability import Growth, deciding_order, growth_of
from .discretisation import EquationDiscretisation
from .problem import ODEProblem
from .rightside import SHIFT, TINY
from .root import TERM_ROUND_OFF, Root, StepEquation
from .slow_modes import solve_with_slow_modes

_NOT_FINITE = "rhs returned NaN or an infinite value; the solution may blow up, or have left the domain of rhs"
_NO_ROOT = "the step's equation has no solution nearby; the solution may blow up, or rest on a jump of rhs"
_NO_CONVERGENCE = "Newton's method did not converge; the solution may blow up, or a stiff rhs need its jacobian"
_CHORD_ITERATIONS = 6
_NEWTON_ITERATIONS = 200
_SLOW = 0.2  # the factor on the error in each iteration, above which a Jacobian no longer fits
_FAINT = 1e-5  # a frozen mode leaves less of a random error than this about once in 1e5 systems
_LEAST_UNIT = 1e-60  # of the largest component
_PROBE = 1e-7  # relative to y: far above rounding, and short enough to be straight
_UNCURVED = 1e-4  # of a probe: its square is far below rounding
_FROM_ZERO = 1e-3  # a component that was this share of its new value, or less, has come from 0
_STUCK = 4  # damped corrections in a row that move y by less than the tolerance
_ILL_CONDITIONED = 0.02 / EPS  # the rounding in such a Jacobian may outweigh its slow modes
_STIFF = 1e6  # below this β ∂rhs/∂y, that cannot be so
_FIRST_LOOKS = 8  # at the round-off, before there are earlier steps to go by
_FORGETTING = 0.7  # each step keeps this share of the round-off measured before, since one look may miss it by chance


class _DenseJacobian(NamedTuple):
    """This holds ∂rhs/∂y at one state, and the same in each component's own units."""

    matrix: Array
    sizes: Array  # the absolute values
    ratios: Array  # of the units
    balanced: Array
    growth: Growth | None  # for β = 1, if all components share their β


class _Inverse(NamedTuple):
    """This holds the inverse of I − β ∂rhs/∂y, and how far rounding moves each component of the root."""

    matrix: Array
    growth: float
    genuine: bool  # past βλ = 1 a root is an artefact of the long step, and does not tend to the last state
    round_off: Array
    rhs_round_off: Array  # the part of that bound which comes from the terms of rhs


class NewtonDiscretisation(EquationDiscretisation):
    """It tries the chord method on each step, or the secant method for a scalar, and then a damped Newton method."""

    def __init__(self, problem: ODEProblem, shortcuts: bool, is_recorded: bool = False) -> None:
        super().__init__(problem, shortcuts)
        if is_recorded:  # a user's function may read any component
            self.records = np.eye(self.initial.size)
        self._shortcuts, self._identity = shortcuts, np.eye(self.initial.size)
        self._alpha = deciding_order([highest_order(one.kernel) for one in self.derivatives])
        self._has_low_order = [highest_order(kernel) <= 1 for kernel in problem.kernels]
        self._direction = _PROBE * np.random.default_rng(0).uniform(0.5, 1.5, self.initial.size)
        self._jacobian: _DenseJacobian | None = None
        self._rate = 0.0  # by which the kept Jacobian last shrank an error
        self._felt: Array | None = None  # the share of the bound on the round-off of rhs that has been seen
        self._restart = self.initial  # the last root, from which Newton's method starts if it fails from the guess

    @np.errstate(all="ignore")
    def solve(self, trial: Trial) -> Solved:
        beta = trial.betas[0]
        if len(self.derivatives) > 1:
            beta = np.empty_like(self.initial)
            for derivative, own in zip(self.derivatives, trial.betas, strict=True):
                beta[derivative.entries] = own
        step = StepEquation(trial, beta, self._rhs)
        try:
            root = self._unfrozen(step)
        except StepFailure as failure:
            if step.has_left_domain and not self._rhs.is_continued:
                log.info("t = %.9g: rhs has no value here, so from now on it is continued below 0", trial.t)
                self._rhs.continue_below_zero()
                return self.solve(trial)
            failure.iterations = step.iterations
            raise
        if (stranded := self._beyond_a_pole(trial.t, root.state)) is not None:
            root = self._newton(step, np.where(stranded, 0.0, root.state))
            if self._beyond_a_pole(trial.t, root.state) is not None:
                raise StepFailure("the step jumps across 0, where rhs would stop the solution")
        self._restart = root.state
        return root

    def _unfrozen(self, step: StepEquation) -> Root:
        try:
            root = self._cheapest(step)
        except StepFailure:
            if not step.is_ill_conditioned:
                raise
            return solve_with_slow_modes(step, step.trial.guess, self._alpha)
        return solve_with_slow_modes(step, root.state, self._alpha) if step.is_ill_conditioned else root

    def _cheapest(self, step: StepEquation) -> Root:
        root = (self._secant if self.scalar else self._chord)(step) if self._shortcuts else None
        try:
            return root or self._newton(step, step.trial.guess)
        except StepFailure:
            self._felt = None
            return self._newton(step, self._restart)

    def _beyond_a_pole(self, t: float, y: Array) -> Array | None:
        """Return which components have passed 0 although rhs stops them there, as −y / (K + y) does for a small K.

        Beyond its pole such a rate is as smooth as before, so the error estimate sees nothing.
        """
        crossed = self._restart * y < _FROM_ZERO * y * y
        if not np.count_nonzero(crossed):
            return None
        for i in np.flatnonzero(crossed).tolist():
            states = np.tile(y, (3, 1))
            states[:, i] *= 0, 0.5, 1
            try:
                at_zero, halfway, there = self._rhs.of_states(t, states)[:, i] * np.sign(y[i])
            except Exception:  # no solution need lie there
                at_zero = halfway = there = math.nan
            crossed[i] = self._has_low_order[i] and at_zero <= 0 < there <= halfway
        return crossed if crossed.any() else None

    def _root(self, step: StepEquation, y: Array, inverse: _Inverse, method: str) -> Root:
        if not self.scalar and self._felt is not None and self._rounding_matters(step, y, inverse.rhs_round_off):
            found = self._real_share(step, y, inverse.matrix, inverse.rhs_round_off, self._direction)
            self._felt = np.maximum(found, _FORGETTING * self._felt)
        measured = 0.0 if self._felt is None else self._felt * inverse.rhs_round_off
        report, damps = (
            (step.iterations, inverse.growth, inverse.round_off, measured),
            self._shortcuts and not self.scalar,
        )
        return Root(y, step.trial, method, *report, step=step, inverse=inverse.matrix, damps=damps)

    def _rounding_matters(self, step: StepEquation, y: Array, bound: Array) -> bool:
        return bool(np.count_nonzero(bound > step.trial.tolerance * np.abs(y)))

    def _real_share(self, step: StepEquation, y: Array, inverse: Array, bound: Array, direction: Array) -> Array:
        """Measure what share of the bound on the round-off of rhs is real.

        Terms that cancel often share their rounding, as a rate does that leaves one species and enters another. The
        bound is then far too large, and would excuse real errors. A second difference too short to curve shows it.
        """
        ahead, here, behind = (self._rhs(step.trial.t, y + side * _UNCURVED * direction * y) for side in (1, 0, -1))
        return np.fmin(np.abs(inverse.dot(step.beta * ((ahead - here) + (behind - here)))) / bound, 1.0)

    def _differentiate(self, step: StepEquation, y: Array, value: Array) -> _DenseJacobian:
        reach = np.abs(step.trial.b + step.beta * value)
        matrix = self._rhs.jacobian(step.trial.t, y, value, reach)
        # In each component's own units, a pivot cannot spread a large one's rounding over the small ones.
        units = np.where(y, np.abs(y), reach)
        units = np.maximum(units / (_largest(units) or 1.0), _LEAST_UNIT)
        ratios = units[:, None] / units
        balanced = matrix / ratios
        growth = growth_of(balanced, self._alpha) if len(self.derivatives) == 1 else None
        self._jacobian, self._rate = _DenseJacobian(matrix, np.abs(matrix), ratios, balanced, growth), 0.0
        return self._jacobian

    def _invert(self, step: StepEquation, jacobian: _DenseJacobian, y: Array) -> _Inverse:
        beta, unit = step.beta, jacobian.growth
        coupling = beta * jacobian.balanced if unit else np.asarray(beta)[:, None] * jacobian.balanced
        _, _, matrix, singular = dgesv(self._identity - coupling, self._identity)
        if singular or _largest(coupling.ravel()) > _STIFF:
            amplified = np.abs(matrix * coupling.T).sum(axis=1)  # how far rounding in the Jacobian moves its inverse
            step.is_ill_conditioned |= bool(_largest(coupling.ravel() if singular else amplified) > _ILL_CONDITIONED)
        if singular:
            raise StepFailure("the step's Jacobian is singular; the solution may blow up")
        fastest, real = (float(beta) * rate for rate in unit) if unit else growth_of(coupling, self._alpha)
        matrix = matrix * jacobian.ratios
        spread = np.abs(matrix)
        from_rhs = spread.dot(jacobian.sizes.dot(np.abs(y)) * (beta * TERM_ROUND_OFF))
        if self._felt is None and not self.scalar and self._rounding_matters(step, y, from_rhs):
            directions = _PROBE * np.random.default_rng(1).uniform(0.5, 1.5, (_FIRST_LOOKS, y.size))
            self._felt = np.max([self._real_share(step, y, matrix, from_rhs, one) for one in directions], axis=0)
        felt = from_rhs if self._felt is None else self._felt * from_rhs
        round_off = (spread.dot(np.abs(step.trial.b)) + np.abs(y)) * TERM_ROUND_OFF + felt + TINY
        return _Inverse(matrix, fastest, real < 1, round_off, from_rhs)

    def _chord(self, step: StepEquation) -> Root | None:
        """Iterate with the Jacobian of an earlier step, renewed at most once. Return None if that is slow."""
        if (jacobian := self._jacobian) is None:
            return None
        trial, y, previous, renewed = step.trial, step.trial.guess, math.inf, False
        inverse = self._invert(step, jacobian, y)
        allowed = trial.tolerance * np.abs(y) + inverse.round_off
        for _ in range(_CHORD_ITERATIONS):
            value = self._rhs(trial.t, y)
            residual = y - trial.b - step.beta * value
            change = inverse.matrix.dot(residual)
            size = _largest(change / allowed)
            step.iterations += 1
            if not (size < math.inf and inverse.genuine):
                return None
            self._rate = max(self._rate, size / previous)
            if size * self._rate <= 1:
                self._rate = max(self._probe(step, jacobian, inverse, y, value), size / previous)
                if self._rate < _SLOW and size * self._rate <= 1 and size * size * trial.tolerance <= 1:
                    return self._root(step, y - change, inverse, "the chord method")
            if not self._rate < _SLOW or (not renewed and size * self._rate**3 > 1):
                if renewed:
                    return None
                inverse = self._invert(step, jacobian := self._differentiate(step, y, value), y)
                change, size, renewed = inverse.matrix @ residual, math.inf, True
                allowed = trial.tolerance * np.abs(y) + inverse.round_off
            y, previous = y - change, size or math.inf
        return None

    def _probe(self, step: StepEquation, jacobian: _DenseJacobian, inverse: _Inverse, y: Array, value: Array) -> float:
        """Return the share of a small error in every component that an iteration at y would leave.

        Small corrections prove nothing by themselves: a Jacobian that has become too stiff gives them too. The
        first error may hold little of a frozen mode, but what is left of it is mostly that mode, so it is tried next.
        """
        error = scale = self._direction * y + np.copysign(inverse.round_off / SHIFT, y)
        for _ in range(2):
            unexplained = self._rhs(step.trial.t, y + error) - value - jacobian.matrix.dot(error)
            left = inverse.matrix.dot(step.beta * unexplained)
            share = _largest(left / scale)
            if not _FAINT < share < _SLOW:
                break
            error = left / share
        if not share < _SLOW:
            log.debug("t = %.9g: a probe shows that the kept Jacobian no longer fits", step.trial.t)
        return share

    def _secant(self, step: StepEquation) -> Root | None:
        """Solve a scalar equation in plain floats, which are several times quicker than arrays of one."""
        trial, beta = step.trial, float(step.beta)
        t, b, y, previous = trial.t, trial.b.item(), trial.guess.item(), math.inf
        for _ in range(_CHORD_ITERATIONS if y else 0):
            value, shift = self._rhs.of_number(t, y), SHIFT * y
            coupling = beta * (self._rhs.of_number(t, y + shift) - value) / shift if shift else math.nan
            if not -math.inf < coupling < 1:
                break
            change = (y - b - beta * value) / (1 - coupling)
            y -= change
            round_off = TERM_ROUND_OFF * (abs(b) + abs(coupling * y)) / (1 - coupling) + TINY
            size = abs(change) / (trial.tolerance * abs(y) + round_off)
            step.iterations += 1
            if size <= 1:
                report = "the secant method", step.iterations, max(coupling, 0.0), round_off
                return Root(np.array([y]), trial, *report, step=step, inverse=self._identity / (1 - coupling))
            if not size < _SLOW * previous:
                break
            previous = size
        return None

    def _newton(self, step: StepEquation, y: Array) -> Root:
        trial, value = step.trial, self._rhs(step.trial.t, y)
        if not np.isfinite(value).all():
            step.has_left_domain = True
            raise StepFailure(_NOT_FINITE)
        damping, stuck = 1.0, 0
        for _ in range(_NEWTON_ITERATIONS):
            inverse = self._invert(step, self._differentiate(step, y, value), y)
            change = inverse.matrix @ (y - trial.b - step.beta * value)
            step.iterations += 1
            if _measure(trial, inverse, change, y - change) <= 1:
                if not inverse.genuine:
                    raise StepFailure("the solution grows too fast for this step; it may blow up")
                return self._root(step, y - change, inverse, "Newton's method")
            y, value, damping = self._damp(step, inverse, y, change, min(4 * damping, 1.0))
            stuck = stuck + 1 if damping < 1 and _measure(trial, inverse, damping * change, y) <= 1 else 0
            if stuck == _STUCK:
                raise StepFailure(_NO_ROOT)
        raise StepFailure(_NO_CONVERGENCE)

    def _damp(
        self, step: StepEquation, inverse: _Inverse, y: Array, change: Array, first: float
    ) -> tuple[Array, Array, float]:
        """Start from the share `first` of the correction, and halve it until the next correction would be smaller."""
        trial, scale = step.trial, np.maximum(np.abs(y), np.abs(y - change))
        size = _measure(trial, inverse, change, scale)
        for damping in (first / 2**halvings for halvings in range(50)):
            new = y - damping * change
            value = self._rhs(trial.t, new)
            step.has_left_domain |= not np.isfinite(value).all()
            following = inverse.matrix @ (new - trial.b - step.beta * value)
            # A component that waits at zero for the others has no size yet, so its first rise is no sign of trouble.
            following *= (y != 0) | (following * new > 0)
            if _measure(trial, inverse, following, scale) <= (1 - damping / 4) * size:
                return new, value, damping
        raise StepFailure(_NO_ROOT if np.isfinite(value).all() else _NOT_FINITE)


def _measure(trial: Trial, inverse: _Inverse, change: Array, y: Array) -> float:
    """Return the size of a correction, where 1 is the tolerance."""
    return _largest(change / (trial.tolerance * np.abs(y) + inverse.round_off))


def _largest(values: Array) -> float:
    """Return the largest absolute value, or NaN. For a short array, this takes a third of the time of `max`."""
    values = np.abs(values)
    return values.item(values.argmax())
