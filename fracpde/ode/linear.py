"""A system that turns out to be D^α y = A y + b is solved in closed form, mode by mode, with no steps."""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..callables import may_read
from ..checks import Array
from ..errors import Unsuitable
from ..timestepping.adaptive import Adaptive
from ..timestepping.clock import Clock
from ..timestepping.inversion import ALL_DIGITS, Inversion, can_invert
from ..timestepping.kernels import Kernel, VariableOrder, highest_order
from ..timestepping.rows import Tolerance, rows_of
from ..timestepping.schedule import Schedule
from .problem import ODEProblem
from .rightside import TINY, CheckedRightSide, states_along

_EPS = float(np.finfo(float).eps)
_NEAR = (0.02, 0.05)  # of each component: how far from the start the first look at rhs goes
_STRAIGHT = 1e-9  # the most curvature that this look may find, relative to rhs
_FAR = 2.0**60  # times the size of the data: there b is lost in rounding, and A comes out exactly
_AGREEMENT = 16 * _EPS  # of the terms of A y + b, between that and rhs
_TRIES_IN_A_ROW = 3  # of rhs, at the least; that is more often than steps would
_SHARE = 0.1  # of the tolerance, for rounding


class LinearSystem:
    """A and b, as read off from rhs. Raises `Unsuitable` if rhs is plainly not linear."""

    def __init__(self, problem: ODEProblem) -> None:
        self._given, self._rhs = problem, CheckedRightSide(problem)
        self.initial = np.array(problem.initial, ndmin=1)
        size = np.abs(self.initial).max()
        shift = np.where(self.initial, -self.initial, size or 1.0) * np.random.default_rng(0).uniform(
            *_NEAR, self.initial.size
        )
        first, second, third = values = self._values(0.0, self.initial + np.outer([0, 1, 2], shift))
        if not (np.abs(first - 2 * second + third) <= _STRAIGHT * np.abs(values).sum(axis=0)).all():
            raise Unsuitable
        self.constant = self._values(0.0, 0 * self.initial[None])[0]
        far = math.ldexp(_FAR, math.frexp(max(size, np.abs(self.constant).max(), 1.0))[1])
        self.matrix = (self._values(0.0, far * np.eye(self.initial.size)) - self.constant).T / far

    def _values(self, t: float, states: Array) -> Array:
        """NaN where rhs fails. If the solution goes there, ordinary steps will say so."""
        try:
            return np.vstack((self._rhs(t, states[0]), self._rhs.of_states(t, states[1:])))
        except Exception:
            return np.full(states.shape, np.nan)

    @np.errstate(all="ignore")
    def holds(self, t: float, states: Array) -> bool:
        """Whether rhs is A y + b at each of the states, to rounding."""
        terms = np.abs(states) @ np.abs(self.matrix).T + np.abs(self.constant)
        gaps = np.abs(self._values(t, states) - states @ self.matrix.T - self.constant)
        return bool((gaps <= _AGREEMENT * terms + TINY).all())

    def problem(self) -> ODEProblem:
        """With A and b as they were read."""
        return ODEProblem(
            lambda t, y: self.matrix @ y + self.constant,
            kernel=self._given.kernels[0],
            initial=self.initial,
            jacobian=lambda t, y: self.matrix,
        )


class _Modes:
    def __init__(self, system: LinearSystem, matrix: Array, kernel: Kernel, digits: float) -> None:
        rates, self._vectors = np.linalg.eig(-matrix)
        if not can_invert(kernel, rates):
            raise Unsuitable
        self._inversion, self._forced = Inversion(kernel, rates, digits), bool(system.constant.any())
        data = [system.initial, system.constant] if self._forced else [system.initial]
        self._amplitudes = np.linalg.solve(self._vectors, np.transpose(data)).T[:, None]

    def at(self, times: Array) -> Array:
        return self.with_rounding(times)[0]

    def with_rounding(self, times: Array) -> tuple[Array, Array]:
        """The states, and how much of each is lost where the modes cancel."""
        parts = self._amplitudes * self._inversion.responses(times, self._forced)
        return (parts.sum(axis=0) @ self._vectors.T).real, _EPS * np.abs(parts).sum(axis=0) @ np.abs(self._vectors).T


class ClosedForm(NamedTuple):
    """The rows of a run after t = 0."""

    equation: LinearSystem
    times: Array
    states: Array


@np.errstate(all="ignore")
def closed_form(problem: ODEProblem, schedule: Schedule, scheme: Adaptive) -> ClosedForm | None:
    """None unless rhs is linear all along the solution, and rounding leaves each component within the tolerance."""
    kernel, *others = problem.distinct_kernels
    if others or isinstance(kernel, VariableOrder) or highest_order(kernel) > 1 or may_read(problem.rhs, 0):
        return None
    try:
        system = LinearSystem(problem)
        if not system.holds(0.0, system.initial[None]):
            return None
        tolerance = Tolerance(np.abs, system.initial, schedule.times, scheme.rtol, scheme.atol, schedule.longest_share)
        times, states = _solve(system, kernel, tolerance)
    except (Unsuitable, np.linalg.LinAlgError):
        return None
    tried = [states_along(old, new, _TRIES_IN_A_ROW)[1:] for old, new in pairwise([system.initial, *states])]
    return ClosedForm(system, times, states) if system.holds(0.0, np.vstack(tried)) else None


def _solve(system: LinearSystem, kernel: Kernel, tolerance: Tolerance) -> tuple[Array, Array]:
    """A twin has other rounding in A and fewer digits, so it shows the errors of the modes and of the inversion."""
    jitter = 1 + _AGREEMENT * np.random.default_rng(0).uniform(-1, 1, system.matrix.shape)
    modes = _Modes(system, system.matrix, kernel, ALL_DIGITS)
    twin = _Modes(system, system.matrix * jitter, kernel, ALL_DIGITS - 1)

    def require_agreement(times: Array, states: Array) -> None:
        twins, rounding = twin.with_rounding(times)
        if not (np.abs(states - twins) + rounding <= _SHARE * tolerance.allowed(times, states)).all():
            raise Unsuitable

    require_agreement(tolerance.targets[1:], modes.at(tolerance.targets[1:]))  # or rows would be spent on noise
    rows = rows_of(modes.at, Clock.at_start([kernel]), [0.0], tolerance)
    require_agreement(*rows)
    return rows
