"""Solving one step: the cheapest method first, and sturdier ones as each fails."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from ..backend.reductions import largest
from ..checks import Array
from ..errors import StepFailure
from ..notices import Notices
from ..timestepping.kernels import highest_order
from ..timestepping.stability import deciding_order
from . import growth
from .chord import Chord
from .equation import UNDERFLOW, Equation, Softness, conserve
from .field import Posed
from .jacobian import Jacobian
from .linear import LinearSolver
from .linesearch import has_energy
from .newton import Newton, Vanished
from .system import System

_EPSILON_RANGE = (1e-11, 1e-6)  # of the regularisation, which is ten times the tolerance in between
_ROUGH = 1e-2  # the tolerance on the way, in a continuation
_HANDOVER = 1e-5  # where Picard's iteration hands over to Newton's
_EASING, _SLOWEST_EASING = 0.2, 0.8  # the factor on the regularisation in one stage: at first, and before giving up
_SHORTEST, _STRIDE, _LEAST_STRIDE = -30.0, 3.0, 0.3  # in the logarithm of β


class Step(NamedTuple):
    """`pose(fraction)` gives the equation with β multiplied by a fraction."""

    pose: Callable[[float], Sequence[Posed]]
    guess: Array
    tolerance: float


class StepSolver:
    """Reuses the last Jacobian while that pays, then tries Newton's method, continuation and Picard's iteration."""

    def __init__(self, system: System, prefix: str, user: Mapping[str, object], notices: Notices) -> None:
        system.prepare()
        self._system, self._user = system, user
        self.linear = LinearSolver(system, prefix, user, notices)
        self._newton = Newton(system, self.linear, user)
        # With an option for SNES, it must see every step.
        reuses = system.shortcuts and not any(key.startswith("snes_") for key in user)
        self._chord = Chord(system, self.linear) if reuses else None
        kernels = [kernel for field in system.fields for kernel, _ in field.problem.kernel_cells]
        self._alpha = deciding_order([highest_order(kernel) for kernel in kernels])
        self._growth: tuple[Jacobian, float] | None = None
        self._last: Array | None = None

    def solve(self, step: Step) -> Array:
        """The nodal values. `posed` and `softness` then describe the equation that they solve."""
        system, self._step = self._system, step
        self.posed = posed = step.pose(1.0)
        self.softness = Softness(min(max(10 * step.tolerance, _EPSILON_RANGE[0]), _EPSILON_RANGE[1]))
        if any(one.drive == math.inf for one in posed):
            raise StepFailure("the solution overflowed; it may blow up")
        try:
            with np.errstate(all="ignore"):
                faded = all(one.drive < UNDERFLOW and not one.largest_value for one in posed)
                if faded and self._rests():
                    raise Vanished
                guess = conserve(system, posed, step.guess * (not faded))
                u = self._chord.solve(posed, guess, self.softness, step.tolerance) if self._chord else None
                self._last = conserve(system, posed, self._struggle(guess) if u is None else u)
        except Vanished:
            self._last = np.zeros_like(step.guess)
        except PETSc.Error as error:
            if self._user:
                raise self.linear.options.refusal(error) from None
            raise
        return self._last

    def _rests(self) -> bool:
        """Whether u = 0 solves an equation with no data."""
        sizes = [1.0] * len(self.posed)
        residual = Equation(self._system, self.posed, sizes, self.softness).residual(0 * self._system.free)
        return largest(self._system.comm, residual) < UNDERFLOW

    def growth(self) -> float:
        """βλ of the fastest growing mode in the last step."""
        jacobian = self.linear.jacobian
        if (
            not self._system.may_grow
            or jacobian is None
            or self._last is None
            or not largest(self._system.comm, self._last)
        ):
            return 0.0
        if self._growth is None or self._growth[0] is not jacobian:
            with np.errstate(all="ignore"):
                self._growth = jacobian, growth.estimate(self.linear, jacobian, self._alpha)
        return self._growth[1] * max(
            now.beta / then.beta for now, then in zip(self.posed, jacobian.equation.posed, strict=True)
        )

    def _struggle(self, guess: Array) -> Array:
        if "snes_max_it" in self._user:
            return self._plain(guess, 10**9)
        start = guess if self._last is None else conserve(self._system, self.posed, self._last)
        reason = None
        sturdier = (self._soften, self._picard) if has_energy(self._system) else (self._picard, self._soften)
        for method in (self._plain, *sturdier, self._shorten):
            try:
                return method(guess if reason is None else start)
            except StepFailure as failure:
                reason = reason or str(failure)
                if "LINEAR" in str(failure) and self.linear.use_direct_solver():
                    return self._struggle(guess)
        raise StepFailure(
            f"{reason}, and so did continuation and Picard's iteration. The solution may blow up, or the operator "
            "be too degenerate for this mesh: try a coarser mesh, smoother data, or p and m nearer 2 and 1"
        )

    def _plain(self, u: Array, iterations: int = 50) -> Array:
        return self._newton.solve(self.posed, u, self.softness, self._step.tolerance, iterations)

    def _soften(self, u: Array) -> Array:
        """Continuation from a regularisation so strong that the problem is almost linear."""

        def stage(u: Array, blur: float, iterations: int) -> Array:
            softness = Softness(max(10 * blur, self.softness.epsilon), blur)
            return self._newton.solve(self.posed, u, softness, max(min(blur, _ROUGH), self._step.tolerance), iterations)

        blur, easing = 1.0, _EASING
        u = stage(u, blur, 100)
        while blur > self.softness.epsilon:
            try:
                u = stage(u, blur * easing, 60)
                blur *= easing
            except StepFailure:
                easing = math.sqrt(easing)
                if easing > _SLOWEST_EASING:
                    raise
        return self._plain(u, 200)

    def _picard(self, u: Array) -> Array:
        """The paper's iteration with frozen coefficients, until Newton's method can take over."""
        budget = 150 if has_energy(self._system) else 1000  # a front moves one cell in a few iterations
        frozen = Softness(self.softness.epsilon, picard=True)
        return self._plain(self._newton.solve(self.posed, u, frozen, _HANDOVER, budget), 100)

    def _shorten(self, u: Array) -> Array:
        """Continuation in β, from a step so short that u hardly moves."""
        done, stride = _SHORTEST, _STRIDE
        for _ in range(40):
            log_fraction = min(done + stride, 0.0)
            try:
                posed = self._step.pose(math.exp(log_fraction))
                u, done = self._newton.solve(posed, u, self.softness, self._step.tolerance, 30), log_fraction
            except StepFailure:
                stride /= 3
                if stride < _LEAST_STRIDE:
                    raise
            if done == 0:
                return u
        raise StepFailure("continuation in the step length stalled")
