"""Solving one step: the cheapest method first, and sturdier ones as each fails."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from petsc4py import PETSc

from ..backend.reductions import largest
from ..checks import Array
from ..errors import StepFailure
from ..timestepping.protocols import Trial
from .newton import UNDERFLOW, Newton, Vanished
from .system import System

_JACOBIAN_COST = 12
"""Of assembling and factoring a Jacobian, in iterations that reuse one."""


class StepSolver:
    """Reuses the last Jacobian while that pays, then tries Newton's method, continuation and Picard's iteration."""

    def __init__(self, system: System, prefix: str, user: Mapping[str, Any], dim: int) -> None:
        self._system, self._user = system, user
        self.newton = Newton(system, prefix, user, dim)
        self._reuses = not any(key.startswith("snes_") for key in user)
        self._made_at: tuple[float, float] | None = None  # β and the size of u at the last Jacobian, while it is good
        self._rate, self._age, self._work, self._unmeasured = 0.5, 0, 0, 0
        self._last: Array | None = None

    def solve(self, trial: Trial) -> Array:
        system = self._system
        system.pose(trial.t, trial.beta, trial.b)
        if system.drive == math.inf:
            raise StepFailure("the solution overflowed; it may blow up")
        if system.drive < UNDERFLOW and not system.forcing.largest_value and system.rests:
            return np.zeros_like(trial.b)
        self._tolerance = trial.tolerance
        self._epsilon = min(max(10 * trial.tolerance, 1e-11), 1e-6)
        try:
            with np.errstate(all="ignore"):
                guess = system.conserve(trial.guess)
                u = self._reuse(guess) if self._reuses else None
                self._last = system.conserve(self._struggle(trial, guess) if u is None else u)
        except Vanished:
            self._last = np.zeros_like(trial.b)
        except PETSc.Error as error:
            if self._user:
                raise self.newton.options.refusal(error) from None
            raise
        return self._last

    def _reuse(self, guess: Array) -> Array | None:
        """The chord method: Newton's, with an old Jacobian. A good guess needs one residual and one solve."""
        system, newton = self._system, self.newton
        system.rescale(system.size_of(guess))
        system.regularise(self._epsilon)
        w = system.unknown(guess)
        # A Jacobian that has become too large would give small corrections, and pass for convergence.
        made = self._made_at
        stale = made is None or system.beta < 0.5 * made[0] or not 0.3 < system.size / made[1] < 3
        renewals, previous = 0, None
        for iteration in range(1, 16):
            if stale:
                newton.linearise(w)
                self._made_at, self._age, self._work, self._rate = (system.beta, system.size), 0, _JACOBIAN_COST, 0.5
                renewals, previous, stale = renewals + 1, None, False
            correction = newton.correction(system.residual(w))
            change = largest(system.comm, correction) * system.exponent
            self._work += 1
            if previous is not None and previous > 1e-14:
                self._rate, self._unmeasured = change / previous, 0
            if change < 0.5 and (previous is None or change < 0.5 * previous or change < 1e-14):
                w = w - correction
                rate = self._rate if previous is not None else max(self._rate, 0.02) * (1 + self._unmeasured / 10)
                if system.settled(w, change * min(rate / max(1 - rate, 0.1), 1), self._tolerance):
                    self._age += 1
                    self._unmeasured += previous is None
                    if iteration > 2 and iteration > self._work / self._age:  # dearer than the average step
                        self._made_at = None
                    return system.state(w)
                stale = previous is not None and change * self._rate**5 > self._tolerance and not renewals
                previous = change
            elif renewals:
                break
            else:
                stale = True
        self._made_at = None
        return None

    def _struggle(self, trial: Trial, guess: Array) -> Array:
        if "snes_max_it" in self._user:
            return self._plain(trial, guess, 10**9)
        start = guess if self._last is None else self._system.conserve(self._last)
        reason = None
        for method in (self._plain, self._soften, self._picard, self._shorten):
            try:
                return method(trial, guess if reason is None else start)
            except StepFailure as failure:
                reason = reason or str(failure)
                if "LINEAR" in str(failure) and self.newton.use_direct_solver():
                    return self._struggle(trial, guess)
        raise StepFailure(
            f"{reason}, and so did continuation and Picard's iteration. The solution may blow up, or the operator "
            "be too degenerate for this mesh: try a coarser mesh, smoother data, or p and m nearer 2 and 1"
        )

    def _plain(self, trial: Trial, u: Array, iterations: int = 50) -> Array:
        self._system.regularise(self._epsilon)
        return self.newton.solve(u, self._tolerance, iterations)

    def _soften(self, trial: Trial, u: Array) -> Array:
        """Continuation from a regularisation so strong that the problem is almost linear."""
        epsilon, shrink = 1.0, 0.2
        self._system.regularise(10 * epsilon, epsilon)
        u = self.newton.solve(u, 1e-2, 100)
        while epsilon > self._epsilon:
            self._system.regularise(max(10 * epsilon * shrink, self._epsilon), epsilon * shrink)
            try:
                u = self.newton.solve(u, max(min(epsilon * shrink, 1e-2), self._tolerance), 60)
                epsilon *= shrink
            except StepFailure:
                shrink **= 0.5
                if shrink > 0.8:
                    raise
        return self._plain(trial, u, 200)

    def _picard(self, trial: Trial, u: Array) -> Array:
        """The paper's iteration with frozen coefficients, until Newton's method can take over."""
        self._system.regularise(self._epsilon, picard=True)
        return self._plain(trial, self.newton.solve(u, 1e-5, 150), 100)

    def _shorten(self, trial: Trial, u: Array) -> Array:
        """Continuation in β, from a step so short that u is almost b."""
        u, done, stride = trial.b, -30.0, 3.0
        for _ in range(40):
            log_fraction = min(done + stride, 0.0)
            self._system.pose(trial.t, trial.beta * math.exp(log_fraction), trial.b)
            try:
                u, done = self._plain(trial, u, 30), log_fraction
            except StepFailure:
                stride /= 3
                if stride < 0.3:
                    raise
            if done == 0:
                return u
        raise StepFailure("continuation in the step length stalled")
