"""One step is solved by the cheapest method first, and by sturdier ones as each fails."""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from ...backend.reductions import largest
from ...checks import Array
from ...errors import StepFailure, SwitchFailure
from ...notices import log
from ...timestepping.kernels import highest_order
from ...timestepping.protocols import Solved
from ...timestepping.stability import deciding_order
from ..assembly.equation import UNDERFLOW, Equation, Regularisation, Step, conserve, operator_at
from ..assembly.field import Field, PosedStep
from ..assembly.jacobian import Jacobian
from ..assembly.limiter import Limiter
from ..assembly.system import System
from . import growth
from .chord import Chord
from .linesearch import has_energy
from .newton import Converged, LinearSolveFailure, Newton, Vanished
from .slow_mode import SlowModeNewton

_EPSILON_RANGE = (1e-11, 1e-6)  # of the regularisation, which is ten times the tolerance in between
_EASED = 3e-5  # the regularisation once a step with a root in it could not be solved: the root is linear up to 1e-9
_DYING = 1e-250  # a solution this small can underflow in one step
_ROUGH = 1e-2  # the tolerance on the way, in a continuation
_HANDOVER = 1e-5  # where Picard's iteration hands over to Newton's
_EASING, _SLOWEST_EASING = 0.2, 0.8  # the factor on the regularisation in one stage: at first, and before giving up
_BEFORE_LATCHING = (1.0, 0.2, 0.04, 0.008)  # the stages of smoothing
_SHORTEST, _STRIDE, _LEAST_STRIDE = -30.0, 3.0, 0.3  # in the logarithm of β
type Pose = Callable[[float], Sequence[PosedStep]]  # it poses the step with β multiplied by a fraction


class Goal(NamedTuple):
    """These say how well a step is to be solved, as in its `Trial`."""

    tolerance: float
    may_fail: bool = False
    is_negligible: bool = False


@dataclass(slots=True, kw_only=True)
class MeshSolved(Solved):
    """A solve on the mesh also returns the equation that it solved, from which the flux through a boundary follows."""

    posed: Sequence[PosedStep]
    regularisation: Regularisation
    jacobian: Jacobian | None = None
    stalled_at: float = 0.0  # as in `Converged`
    nears_a_pole: Callable[[Array, Array], bool] | None = None  # between an old state and a new one
    fields: Sequence[Field] = ()

    def accept(self) -> None:
        for field, posed in zip(self.fields, self.posed, strict=False):
            if field.stabiliser and posed.switch is not None:
                field.stabiliser.ratchet.accept(posed.switch)

    def hidden_since(self, old: Array) -> Array | None:
        """Beyond a pole a rate is as smooth as before, though all of the state is then wrong."""
        return self.state if self.nears_a_pole and self.nears_a_pole(old, self.state) else None


class StepSolver:
    """It reuses the last Jacobian while that pays, then tries Newton's method, continuation and Picard's iteration."""

    def __init__(self, system: System, user: Mapping[str, object]) -> None:
        self._system, self._user, self._newton = system, user, Newton(system, user)
        self.linear = self._newton.linear
        reuses = system.shortcuts and not any(key.startswith("snes_") for key in user)  # else SNES must see every step
        log.info("a Jacobian is %s", "kept while it fits" if reuses else "never kept, since SNES is to see every step")
        self._chord = Chord(system, self.linear) if reuses else None
        self._slow_mode = SlowModeNewton(system, self.linear)
        kernels = [part.kernel for field in system.fields for term in field.memory for part in term.parts]
        self._alpha = deciding_order([highest_order(kernel) for kernel in kernels] or [1.0])
        self._may_have_no_solution = any(term.weak.switches_on_u and not term.weak.has_flux for term in system.terms)
        self._growth: tuple[Jacobian, float] | None = None  # an estimate is made once for each Jacobian
        self._restart: Array | None = None  # the last solution, from which the sturdier methods start
        self._is_guarded, self._is_eased = any(term.weak.is_guarded for term in system.terms), False
        self._has_latched = False  # a run that has needed it once does not try all else first

    def solve(self, pose: Pose, guess: Array, goal: Goal) -> MeshSolved:
        """Solve one step. The state in the result holds only the nodal values of each field."""
        try:
            return self._solve(pose, guess, goal)
        except StepFailure:
            if goal.may_fail or self._is_eased or not self._is_guarded:
                raise
        log.info("a root of u may stall Newton's method, so from now on it is made linear over a wider range")
        self._is_eased = True
        return self._solve(pose, guess, goal)

    def _solve(self, pose: Pose, guess: Array, goal: Goal) -> MeshSolved:
        posed, (tolerance, may_fail, is_negligible) = pose(1.0), goal
        if any(one.rhs_size == math.inf for one in posed):
            raise StepFailure("the solution overflowed; it may blow up")
        epsilon = min(max(10 * tolerance, _EPSILON_RANGE[0]), _EPSILON_RANGE[1])
        regularisation = Regularisation(_EASED if self._is_eased else epsilon)
        before, jitter = self.linear.iterations, 0.0
        try:
            with np.errstate(all="ignore"):
                step = Step(posed, regularisation, tolerance)
                (u, stalled_at, jitter), method = self._unfrozen(step, guess, pose, may_fail)
                u = conserve(self._system, posed, u)
                if all(field.pure_neumann for field in self._system.fields) and all(one.memory for one in posed):
                    stalled_at = 0.0  # rounding moves the mean, which is now exact again
        except Vanished:
            u, stalled_at, method = np.zeros_like(guess), 0.0, "underflow to 0"
        except StepFailure as failure:
            failure.iterations = self.linear.iterations - before
            if not self._has_died_out(posed, is_negligible and self._is_guarded):
                raise
            u, stalled_at, method = np.zeros_like(guess), 0.0, "underflow to 0"
        except PETSc.Error as error:
            if self._user:
                raise self.linear.options.refusal(error) from None
            raise
        self._restart, report = u, (method, self.linear.iterations - before, self._growth_in(posed, u))
        return MeshSolved(
            u,
            None,
            *report,
            posed=posed,
            regularisation=regularisation,
            jacobian=self.linear.jacobian,
            stalled_at=stalled_at,
            jitter=jitter,
            has_switches=any(isinstance(one.stabilising, Limiter) for one in posed),
            fields=self._system.fields,
        )

    @np.errstate(all="ignore")
    def _has_died_out(self, posed: Sequence[PosedStep], is_negligible: bool) -> bool:
        """Under a sink such as √u, a solution underflows while its history is still far larger. It then stays 0.

        One that `is_negligible` need not wait for that.
        """
        system, comm = self._system, self._system.comm
        if self._restart is None or self._alpha > 1 or not (is_negligible or largest(comm, self._restart) <= _DYING):
            return False
        if any(one.largest_value or largest(comm, one.load) for one in posed):
            return False
        at_zero = operator_at(system, posed[0].t, [0 * one.load for one in posed], [1.0] * len(posed))
        return all(largest(comm, part.operator(part.field.terms)) < UNDERFLOW for part in at_zero.parts)

    def _unfrozen(self, step: Step, guess: Array, pose: Pose, may_fail: bool) -> tuple[Converged, str]:
        """Where rounding freezes a mode, the other methods can only give a start."""
        name = "Newton's method with a measured slow mode"
        if may_fail and self._slow_mode.is_needed() and (root := self._slow_mode.solve(step, guess)):
            return root, name
        found = self._cheapest(step, guess, pose, may_fail)
        if self._slow_mode.is_needed() and (root := self._slow_mode.solve(step, found[0].u)):
            return root, name
        return found

    def _cheapest(self, step: Step, guess: Array, pose: Pose, may_fail: bool) -> tuple[Converged, str]:
        system, (posed, regularisation, _) = self._system, step
        faded = all(one.rhs_size < UNDERFLOW and not one.largest_value for one in posed)
        if faded:  # there is no data, so u = 0 may be the solution
            residual = Equation(system, posed, [1.0] * len(posed), regularisation).residual(0 * system.free)
            if (size := largest(system.comm, residual)) < UNDERFLOW:
                raise Vanished
            faded = size < math.inf  # else a formula such as ln u has no value there
        guess = conserve(system, posed, guess * (not faded))
        u = self._chord.solve(step, guess) if self._chord else None
        if u is None and may_fail and self._may_have_no_solution:  # the other methods would only take long to fail
            try:
                return self._newton.solve(step, guess), "Newton's method"
            except StepFailure as failure:
                raise SwitchFailure(failure) from None
        return self._sturdier(step, guess, pose) if u is None else (Converged(u), "the chord method")

    def _growth_in(self, posed: Sequence[PosedStep], u: Array) -> float:
        """Return βλ of the fastest growing mode."""
        jacobian = self.linear.jacobian
        if jacobian is None or jacobian.row_sums is None or not largest(self._system.comm, u):
            return 0.0
        if self._slow_mode.is_needed():  # rounding could make that mode seem to grow
            return 0.0
        if self._growth is None or self._growth[0] is not jacobian:
            with np.errstate(all="ignore"):
                self._growth = jacobian, growth.estimate(self.linear, jacobian, self._alpha)
        pairs = zip(posed, jacobian.equation.posed, strict=True)
        return self._growth[1] * max(now.beta / then.beta for now, then in pairs)

    def _sturdier(self, step: Step, guess: Array, pose: Pose) -> tuple[Converged, str]:
        """Try each method in turn, and return the solution with the name of the one that found it."""
        if "snes_max_it" in self._user:
            return self._newton.solve(step, guess, 10**9), "Newton's method"
        start = guess if self._restart is None else conserve(self._system, step.posed, self._restart)
        slower = [("continuation in the regularisation", self._continuation), ("Picard's iteration", self._picard)]
        first, slower = "", slower if has_energy(self._system) else slower[::-1]
        slower.append(("continuation in the step's length", partial(self._lengthening, pose)))
        if any(isinstance(one.stabilising, Limiter) for one in step.posed):
            slower.insert(0 if self._has_latched else len(slower), ("a latched limiter", self._latched))
        for name, method in [("Newton's method", self._newton.solve), *slower]:
            try:
                return method(step, start if first else guess), name
            except StepFailure as failure:
                log.debug("t = %.9g: %s gave up: %s", step.posed[0].t, name, failure)
                if not first and self._slow_mode.is_needed() and (root := self._slow_mode.solve(step, guess)):
                    return root, name
                first = first or str(failure)
                if isinstance(failure, LinearSolveFailure) and self.linear.use_direct_solver():
                    return self._sturdier(step, guess, pose)
        raise StepFailure(
            f"{first}, and so did continuation and Picard's iteration. The solution may blow up, or the operator "
            "be too degenerate for this mesh: try another mesh, smoother data, or p and m nearer 2 and 1"
        )

    def _continuation(self, step: Step, u: Array) -> Converged:
        """Start from a regularisation so strong that the problem is almost linear, and weaken it in stages."""

        def stage(u: Array, smoothing: float, budget: int) -> Array:
            regularisation = Regularisation(max(10 * smoothing, step.regularisation.epsilon), smoothing)
            tolerance = max(min(smoothing, _ROUGH), step.tolerance)
            return self._newton.solve(Step(step.posed, regularisation, tolerance), u, budget).u

        smoothing, easing = 1.0, _EASING
        u = stage(u, smoothing, 100)
        while smoothing > step.regularisation.epsilon:
            try:
                u = stage(u, smoothing * easing, 60)
                smoothing *= easing
            except StepFailure:
                easing = math.sqrt(easing)
                if easing > _SLOWEST_EASING:
                    raise
        return self._newton.solve(step, u, 200)

    def _picard(self, step: Step, u: Array) -> Converged:
        """Run the paper's iteration with frozen coefficients, until Newton's method can take over."""
        budget = 150 if has_energy(self._system) else 1000  # a front moves one cell in a few iterations
        handover = max(_HANDOVER, step.tolerance)
        frozen = Step(step.posed, Regularisation(step.regularisation.epsilon, picard=True), handover)
        return self._newton.solve(step, self._newton.solve(frozen, u, budget).u, 100)

    def _latched(self, step: Step, u: Array) -> Converged:
        """With next to no diffusion, a limiter can switch for ever. Start near the solution, and latch it."""
        with suppress(StepFailure):
            for smoothing in _BEFORE_LATCHING:
                regularisation = step.regularisation._replace(smoothing=smoothing)
                u = self._newton.solve(Step(step.posed, regularisation, _ROUGH / 10), u, 20).u
        for limiter in (one.stabilising for one in step.posed if isinstance(one.stabilising, Limiter)):
            limiter.latch()
        converged, self._has_latched = self._newton.solve(step, u, 300), True
        return converged

    def _lengthening(self, pose: Pose, step: Step, u: Array) -> Converged:
        """Start from a step so short that u hardly moves, and raise β in stages."""
        root, done, stride = Converged(u), _SHORTEST, _STRIDE
        while done < 0:
            try:
                shorter = step._replace(posed=pose(math.exp(min(done + stride, 0.0))))
                root, done = self._newton.solve(shorter, root.u, 30), done + stride
            except StepFailure:
                stride /= 3
                if stride < _LEAST_STRIDE:
                    raise
        return root
