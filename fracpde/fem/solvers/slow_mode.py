"""Beside terms that are about 1e15 times faster, the rounding in the Jacobian outweighs a slow mode.

That mode is the mean of a sealed body in a very long step, or the sum of two fields that exchange fast. Newton's
corrections then hardly move it, and look like convergence. The residual still feels it, so a difference of residuals
can give its true stiffness.
"""

import math

import numpy as np

from ...backend.reductions import largest, totals
from ...checks import EPS, Array
from ...errors import RoundingFailure, StepFailure
from ..assembly.equation import Equation, Step, sized_for
from ..assembly.jacobian import Jacobian
from ..assembly.system import System
from .linear import LinearSolver
from .newton import MOST_ROUND_OFF, Converged
from .nonlinear_preconditioning import advance

_SUSPECT = 0.05  # of a mode's stiffness: if rounding may make up this much, the mode is tried
_FROZEN = 0.5  # of an error in a mode: if a correction leaves more than this, Newton's test of convergence is unsound
_DIFFERENCE = 1e-5  # central, so that its rounding and its curvature are both near 1e-10
_PARALLEL = 0.1  # of a correction's part along the mode: with a smaller remainder, it is that mode's
_ROUND_OFF = 16 * EPS  # of a correction
_MOST_ITERATIONS = 30


class SlowModeNewton:
    """This is Newton's method with the correction along the softest mode scaled by its measured stiffness."""

    def __init__(self, system: System, linear: LinearSolver) -> None:
        self._system, self._linear = system, linear
        self._verdict: tuple[Jacobian, bool] | None = None

    def is_needed(self) -> bool:
        """Say whether rounding freezes a mode of the Jacobian that the linear solver holds."""
        if (jacobian := self._linear.jacobian) is None or jacobian.rounding is None:
            return False
        if self._verdict is None or self._verdict[0] is not jacobian:
            mode, share = self._softest(jacobian.rounding)
            left = abs(1 - self._contraction(jacobian.equation, jacobian.w, mode)) if share > _SUSPECT else 0.0
            self._verdict = jacobian, left > _FROZEN
        return self._verdict[1]

    def _softest(self, rounding: Array) -> tuple[Array, float]:
        """Return the mode in which the rounding counts most, by inverse iteration, and its share of the stiffness."""
        mode = self._system.free
        for _ in range(3):
            response = self._linear.solve(rounding * mode, rough=False)
            share = largest(self._system.comm, response)
            mode = response / (share or 1.0)
        return mode, share

    def _along(self, mode: Array, correction: Array) -> float:
        overlap, square = totals(self._system.comm, [mode @ correction, mode @ mode])
        return overlap / square

    def _contraction(self, equation: Equation, w: Array, mode: Array) -> float:
        """Return the share of an error in the mode that a plain correction removes."""
        ahead = equation.residual(w + _DIFFERENCE * mode).copy()
        response = (ahead - equation.residual(w - _DIFFERENCE * mode)) / (2 * _DIFFERENCE)
        return self._along(mode, self._linear.solve(response, rough=False))

    def solve(self, step: Step, u: Array) -> Converged | None:
        """Return the solution near u, or None if no mode is frozen in this step."""
        comm = self._system.comm
        for iteration in range(_MOST_ITERATIONS):
            equation = sized_for(self._system, step.posed, u, step.regularisation)
            jacobian = self._linear.linearise(equation, w := equation.unknown(u))
            if jacobian.rounding is None or not (iteration or self.is_needed()):
                return None
            mode = self._softest(jacobian.rounding)[0]
            contraction = self._contraction(equation, w, mode)
            if not (round_off := EPS / np.abs(contraction)) < MOST_ROUND_OFF:
                raise RoundingFailure
            correction = self._linear.solve(equation.residual(w), rough=False)
            self._linear.iterations += 1
            slow = self._along(mode, correction)
            if not math.isfinite(rest := max(largest(comm, correction - slow * mode) - _ROUND_OFF, 0)):
                raise StepFailure("the linear solver failed")
            if rest <= _PARALLEL * abs(slow):
                correction = correction + slow * (1 / contraction - 1) * mode
            u = equation.state(advance(equation, jacobian, w, correction))
            if max(abs(slow), rest) / min(abs(contraction), 1) <= step.tolerance + round_off:
                return Converged(u, round_off if round_off > step.tolerance else 0.0)
        raise RoundingFailure
