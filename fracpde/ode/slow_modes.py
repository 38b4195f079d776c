"""Where fast terms cancel, their rounding hides the slow modes in a Jacobian, so those are measured by themselves.

The step is solved in the singular vectors of the Jacobian. The left ones take the sums in which the fast terms cancel,
and a difference along the right ones leaves those terms at rest.
"""

from contextlib import suppress

import numpy as np

from ..checks import EPS, Array
from ..errors import RoundingFailure
from ..timestepping.stability import growth_of
from .rightside import TINY
from .root import TERM_ROUND_OFF, Root, StepEquation

_HIDDEN = 1e-13  # of the largest singular value
_PROBES = (1e-4, 0.73e-4)  # of y: two lengths, so that a difference which is only rounding gives itself away
_AGREEMENT = 0.05  # between the corrections that those two give
_LEAK = 0.01 * EPS**2  # of the fast terms into their sums, in the mean over many steps
_MOST_DRIFT = 3e-4  # of y. It is warned of; more would be taken to mean that y is mere rounding.
_SETTLING, _ITERATIONS = 2, 8


class _SplitJacobian:
    """It holds the step's Jacobian at y, in units of |y| and in the singular vectors of β ∂rhs/∂y."""

    def __init__(self, step: StepEquation, y: Array) -> None:
        self._step, self.units = step, np.abs(y) + TINY
        matrix = step.rhs.jacobian(step.trial.t, y, step.rhs(step.trial.t, y), self.units)
        left, values, right = np.linalg.svd((step.beta / self.units)[:, None] * matrix * self.units)
        self._sums, self._modes, self._is_slow = left.T, right.T, values < _HIDDEN * values[0]
        self._leak = _LEAK * values[0]
        self._inertia = self._sums @ self._modes
        self._matrix = self._inertia - np.diag(values)

    def _residual(self, y: Array) -> Array:
        step = self._step
        return (y - step.trial.b - step.beta * step.rhs(step.trial.t, y)) / self.units

    def settled(self, y: Array) -> Array:
        """Bring the fast modes to rest, and leave the others."""
        fast = ~self._is_slow
        for _ in range(_SETTLING):
            amounts = np.linalg.solve(self._matrix[np.ix_(fast, fast)], self._sums[fast] @ self._residual(y))
            y = y - self.units * (self._modes[:, fast] @ amounts)
        return y

    def _measured(self, y: Array, length: float) -> Array:
        """Return the Jacobian's block for the slow modes, by central differences."""
        block = np.empty((np.count_nonzero(self._is_slow),) * 2)
        for k, mode in enumerate(self._modes.T[self._is_slow]):
            ahead, behind = (self.settled(y + side * length * self.units * mode) for side in (1, -1))
            block[:, k] = (self._sums @ (self._residual(ahead) - self._residual(behind)))[self._is_slow] / (2 * length)
        return block

    def newton_step(self, y: Array, alpha: float) -> tuple[Root, Array]:
        """Return the next iterate from a settled y, and the correction that led to it."""
        step, slow, units = self._step, np.ix_(self._is_slow, self._is_slow), self.units
        block, again = (self._measured(y, length) for length in _PROBES)
        if not (block.size and np.abs(np.linalg.solve(block, again - block)).max() < _AGREEMENT):
            raise RoundingFailure
        inverse = self._modes[:, self._is_slow] @ np.linalg.solve(block, self._sums[self._is_slow])
        change = units * (inverse @ (residual := self._residual(y)))
        round_off = TERM_ROUND_OFF * units * (1 + np.abs(inverse) @ (np.abs(residual) + np.abs(step.trial.b) / units))
        steps = max(step.trial.t ** min(alpha, 1) / np.min(step.beta), 1.0)  # as many as the kernel may remember
        drift = units * min(steps * self._leak * np.abs(inverse).max(), _MOST_DRIFT)
        growth, real = growth_of(np.eye(len(block)) - np.linalg.solve(self._inertia[slow], block), alpha)
        if not real < 1:
            raise RoundingFailure
        report = "Newton's method with measured slow modes", step.iterations, growth, round_off, round_off + drift
        inverse *= units[:, None] / units
        return Root(self.settled(y - change), step.trial, *report, step=step, inverse=inverse), change


def solve_with_slow_modes(step: StepEquation, y: Array, alpha: float) -> Root:
    """Return the root near y, or raise `RoundingFailure`. `alpha` is the order by which growth is judged."""
    with suppress(np.linalg.LinAlgError):
        for _ in range(_ITERATIONS):
            step.iterations += 1
            y = _SplitJacobian(step, y).settled(y)
            root, change = _SplitJacobian(step, y).newton_step(y, alpha)
            if (np.abs(change) <= step.trial.tolerance * np.abs(y) + root.round_off).all():
                return root
            y = root.state
    raise RoundingFailure
