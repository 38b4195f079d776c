"""A system that turns out to be D^α y = A y + b is solved in closed form, mode by mode, with no steps."""

import math
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from ..callables import may_read
from ..checks import EPS, Array
from ..errors import Unsuitable
from ..integrators import Integrator
from ..notices import log
from ..timestepping.adaptive.stepper import Adaptive
from ..timestepping.kernels import Kernel, VariableOrder, highest_order
from ..timestepping.laplace.dense_output import Tolerance, rows_of
from ..timestepping.laplace.inversion import ALL_DIGITS, Inversion
from ..timestepping.protocols import Snapshot, Solved
from ..timestepping.schedule import Schedule
from ..timestepping.transformation import TimeTransform
from .newton import NewtonDiscretisation
from .problem import ODEProblem
from .rightside import TINY, CheckedRightSide, states_along

_NEAR = (0.02, 0.05)  # of each component: how far from the start the first look at rhs goes
_STRAIGHT = 1e-9  # the most curvature that this look may find, relative to rhs
_FAR = 2.0**60  # times the size of the data: there b is lost in rounding, and A comes out exactly
_AGREEMENT = 16 * EPS  # of the terms of A y + b, between that and rhs
_TRIES_IN_A_ROW = 3  # of rhs, at the least; that is more often than steps would
_SHARE = 0.1  # of the tolerance, for rounding
_NOT_LINEAR = "rhs is not one linear function of y"


class LinearSystem:
    """It reads A and b off rhs, and raises `Unsuitable` if rhs is plainly not linear."""

    def __init__(self, problem: ODEProblem) -> None:
        self._given, self._rhs = problem, CheckedRightSide(problem)
        self.initial = np.array(problem.initial, ndmin=1)
        size = np.abs(self.initial).max()
        shares = np.random.default_rng(0).uniform(*_NEAR, self.initial.size)
        shift = np.where(self.initial, -self.initial, size or 1.0) * shares
        first, second, third = values = self._values(0.0, self.initial + np.outer([0, 1, 2], shift))
        if not (np.abs(first - 2 * second + third) <= _STRAIGHT * np.abs(values).sum(axis=0)).all():
            raise Unsuitable(_NOT_LINEAR)
        self.constant = self._values(0.0, 0 * self.initial[None])[0]
        far = math.ldexp(_FAR, math.frexp(max(size, np.abs(self.constant).max(), 1.0))[1])
        self.matrix = (self._values(0.0, far * np.eye(self.initial.size)) - self.constant).T / far

    def _values(self, t: float, states: Array) -> Array:
        """Return rhs at some states, or NaN where it fails. If the solution goes there, ordinary steps will say so."""
        try:
            return np.vstack((self._rhs(t, states[0]), self._rhs.of_states(t, states[1:])))
        except Exception:
            return np.full(states.shape, np.nan)

    @np.errstate(all="ignore")
    def require(self, t: float, states: Array) -> None:
        """Raise `Unsuitable` unless rhs is A y + b at each of the states, to rounding."""
        terms = np.abs(states) @ np.abs(self.matrix).T + np.abs(self.constant)
        gaps = np.abs(self._values(t, states) - states @ self.matrix.T - self.constant)
        if not (gaps <= _AGREEMENT * terms + TINY).all():
            raise Unsuitable(_NOT_LINEAR)

    def problem(self) -> ODEProblem:
        """Return the problem with A and b as they were read."""
        a, b, kernel = self.matrix, self.constant, self._given.kernels[0]
        return ODEProblem(lambda t, y: a @ y + b, kernel=kernel, initial=self.initial, jacobian=lambda t, y: a)


class _Eigenmodes:
    def __init__(self, system: LinearSystem, matrix: Array, kernel: Kernel, digits: float) -> None:
        rates, self._vectors = np.linalg.eig(-matrix)
        self._inversion, self._forced = Inversion(kernel, rates, digits), bool(system.constant.any())
        data = [system.initial, system.constant] if self._forced else [system.initial]
        self._amplitudes = np.linalg.solve(self._vectors, np.transpose(data)).T[:, None]

    def at(self, times: Array) -> Array:
        return self.with_rounding(times)[0]

    def with_rounding(self, times: Array) -> tuple[Array, Array]:
        """Return the states, and how much of each is lost where the modes cancel."""
        parts = self._amplitudes * self._inversion.responses(times, self._forced)
        return (parts.sum(axis=0) @ self._vectors.T).real, EPS * np.abs(parts).sum(axis=0) @ np.abs(self._vectors).T


class ClosedForm(Integrator):
    """This fast path knows all the states at once. If the run is `watched`, a user's code may change rhs on the way.

    It raises `Unsuitable` unless rhs is linear all along the solution, and rounding stays within the tolerance.
    """

    @np.errstate(all="ignore")
    def __init__(self, problem: ODEProblem, schedule: Schedule, scheme: Adaptive, watched: bool) -> None:
        super().__init__()
        kernel, *others = problem.distinct_kernels
        if others or isinstance(kernel, VariableOrder) or highest_order(kernel) > 1 or may_read(problem.rhs, 0):
            raise Unsuitable("a closed form needs one constant order up to 1, and an rhs that does not read t")
        self._system = system = LinearSystem(problem)
        self._scheme, self._watched, self._reached = scheme, watched, 0.0
        system.require(0.0, system.initial[None])
        tolerance = Tolerance(np.abs, system.initial, schedule.times, scheme.rtol, scheme.atol, schedule.longest_share)
        self._times, self._states = _solve(system, kernel, tolerance)
        pairs = pairwise([system.initial, *self._states])
        system.require(0.0, np.vstack([states_along(old, new, _TRIES_IN_A_ROW)[1:] for old, new in pairs]))
        log.info("rhs is linear, so the run is solved in closed form")

    def states(self) -> Iterator[tuple[float, Solved]]:
        for t, y in zip(self._times.tolist(), self._states, strict=True):
            if self._watched:
                self._system.require(t, y[None])
            self.solves, self._reached = self.solves + 1, t
            yield t, Solved(y)

    def snapshot(self) -> Snapshot:
        """Steps catch up with the equation as it was read, since a closed form has no memory to hand over."""
        spatial = NewtonDiscretisation(self._system.problem(), shortcuts=True)
        stepper = self._scheme.stepper(spatial, np.array([0.0, self._reached or 1.0]))
        while stepper.t < self._reached:
            stepper.step(spatial.solve)
        return stepper.save()


def _solve(system: LinearSystem, kernel: Kernel, tolerance: Tolerance) -> tuple[Array, Array]:
    """A second solution, with other rounding in A and fewer digits, gives an embedded estimate of the error."""
    jitter = 1 + _AGREEMENT * np.random.default_rng(0).uniform(-1, 1, system.matrix.shape)
    modes = _Eigenmodes(system, system.matrix, kernel, ALL_DIGITS)
    embedded = _Eigenmodes(system, system.matrix * jitter, kernel, ALL_DIGITS - 1)

    def require_agreement(times: Array, states: Array) -> None:
        embedded_states, rounding = embedded.with_rounding(times)
        if not (np.abs(states - embedded_states) + rounding <= _SHARE * tolerance.allowed(times, states)).all():
            raise Unsuitable("the embedded error estimate of the closed form exceeds the tolerance")

    require_agreement(tolerance.targets[1:], modes.at(tolerance.targets[1:]))  # or rows would be spent on rounding
    rows = rows_of(modes.at, TimeTransform.at_start([kernel]), [0.0], tolerance)
    require_agreement(*rows)
    return rows
