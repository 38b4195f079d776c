"""Newton's method solves y − β rhs(t, y) = b, with a dense Jacobian that is kept while it is shown to fit."""

import math
from contextlib import suppress

import numpy as np

from ..checks import Array
from ..errors import StepFailure
from ..memory import FLOAT_BYTES, require_memory
from ..notices import log
from ..timestepping.kernels import highest_order
from ..timestepping.protocols import Solved, Trial
from ..timestepping.records import Records
from ..timestepping.stability import deciding_order
from .discretisation import EquationDiscretisation
from .jacobian import DenseJacobian, Inverse, JacobianInverter, largest
from .poles import beyond_a_pole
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
_MATRICES = 12  # of the Jacobian's size, which are held at once while it is inverted
_STUCK = 4  # damped corrections in a row that move y by less than the tolerance


class NewtonDiscretisation(EquationDiscretisation):
    """It tries the chord method on each step, or the secant method for a scalar, and then a damped Newton method."""

    def __init__(self, problem: ODEProblem, shortcuts: bool, is_recorded: bool = False) -> None:
        super().__init__(problem, shortcuts)
        size = self.initial.size
        what, advice = f"the dense Jacobian of {size:,} equations", "use fewer, or state a PDE as a Problem on a mesh"
        require_memory(self.comm, _MATRICES * FLOAT_BYTES * size**2, what, advice)
        if is_recorded:  # a user's function may read any component
            self.records = Records(np.abs, np.abs, np.eye(size), np.ones(size, bool), np.zeros(size))
        self._shortcuts = shortcuts
        self._alpha = deciding_order([highest_order(one.kernel) for one in self.derivatives])
        self._has_low_order = [highest_order(kernel) <= 1 for kernel in problem.kernels]
        self._inverter = JacobianInverter(self.initial.size, self._alpha, not self.scalar)
        self._jacobian: DenseJacobian | None = None
        self._rate = 0.0  # by which the kept Jacobian last shrank an error
        self._restart = self.initial  # the last root, from which Newton's method starts if it fails from the guess
        self._sides = self.initial  # the same, but for components that have overshot 0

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
        stranded, sides = beyond_a_pole(step, self._sides, root.state, self._has_low_order)
        if stranded is not None:
            root = self._newton(step, np.where(stranded, 0.0, root.state))
            stranded, sides = beyond_a_pole(step, self._sides, root.state, self._has_low_order)
            if stranded is not None:
                raise StepFailure("the step jumps across 0, where rhs would stop the solution")
        self._restart, self._sides = root.state, sides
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
            self._inverter.forget_round_off()
        try:
            return self._newton(step, self._restart)
        except StepFailure:
            if step.trial.may_fail or not (root := self._in_logarithms(step, self._restart) or self._from_above(step)):
                raise
            return root

    def _from_above(self, step: StepEquation) -> Root | None:
        """Under +√y, the tangent at 0 points away from the solution, but one from above does not."""
        guess = step.trial.guess
        return None if guess.all() else self._in_logarithms(step, np.where(guess, guess, 1.0))

    def _root(self, step: StepEquation, y: Array, inverse: Inverse, method: str) -> Root:
        report = step.iterations, inverse.growth, inverse.round_off, self._inverter.measured_round_off(step, y, inverse)
        damps = self._shortcuts and not self.scalar
        return Root(y, step.trial, method, *report, step=step, inverse=inverse.matrix, damps=damps)

    def _differentiate(self, step: StepEquation, y: Array, value: Array) -> DenseJacobian:
        self._jacobian, self._rate = self._inverter.differentiate(step, y, value), 0.0
        return self._jacobian

    def _chord(self, step: StepEquation) -> Root | None:
        """Iterate with the Jacobian of an earlier step, renewed at most once. Return None if that is slow."""
        if (jacobian := self._jacobian) is None:
            return None
        trial, y, previous, renewed = step.trial, step.trial.guess, math.inf, False
        inverse = self._inverter.invert(step, jacobian, y)
        allowed = trial.tolerance * np.abs(y) + inverse.round_off
        for _ in range(_CHORD_ITERATIONS):
            value = self._rhs(trial.t, y)
            if step.at_rest(y, value) != jacobian.absent:  # it would stir them, or miss their growth
                return None
            residual = y - trial.b - step.beta * value
            change = inverse.matrix.dot(residual)
            size = largest(change / allowed)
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
                inverse = self._inverter.invert(step, jacobian := self._differentiate(step, y, value), y)
                change, size, renewed = inverse.matrix @ residual, math.inf, True
                allowed = trial.tolerance * np.abs(y) + inverse.round_off
            y, previous = y - change, size or math.inf
        return None

    def _probe(self, step: StepEquation, jacobian: DenseJacobian, inverse: Inverse, y: Array, value: Array) -> float:
        """Return the share of a small error in every component that an iteration at y would leave.

        Small corrections prove nothing by themselves: a Jacobian that has become too stiff gives them too. The
        first error may hold little of a frozen mode, but what is left of it is mostly that mode, so it is tried next.
        """
        error = scale = self._inverter.direction * y + np.copysign(inverse.round_off / SHIFT, y)
        for _ in range(2):
            unexplained = self._rhs(step.trial.t, y + error) - value - jacobian.matrix.dot(error)
            left = inverse.matrix.dot(step.beta * unexplained)
            share = largest(left / scale)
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
                return Root(np.array([y]), trial, *report, step=step, inverse=np.array(1 / (1 - coupling), ndmin=2))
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
            inverse = self._inverter.invert(step, self._differentiate(step, y, value), y)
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

    def _in_logarithms(self, step: StepEquation, y: Array) -> Root | None:
        """Let each component fall only by factors. Under −√y, one long step can take it down by a hundred orders."""
        with suppress(StepFailure):
            for _ in range(_NEWTON_ITERATIONS):
                value = self._rhs(step.trial.t, y)
                inverse = self._inverter.invert(step, self._differentiate(step, y, value), y)
                change = inverse.matrix @ (y - step.trial.b - step.beta * value)
                step.iterations += 1
                if _measure(step.trial, inverse, change, y) <= 1 and inverse.genuine:
                    return self._root(step, y * (np.abs(y) > TINY), inverse, "Newton's method in logarithms")
                y = np.where(np.sign(y) * change > 0, y * np.exp(-change / y), y - change)
        return None

    def _damp(
        self, step: StepEquation, inverse: Inverse, y: Array, change: Array, first: float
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


def _measure(trial: Trial, inverse: Inverse, change: Array, y: Array) -> float:
    """Return the size of a correction, where 1 is the tolerance."""
    return largest(change / (trial.tolerance * np.abs(y) + inverse.round_off))
