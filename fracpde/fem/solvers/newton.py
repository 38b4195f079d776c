"""DOLFINx's Newton solver (PETSc's SNES) gets a line search and a convergence test for degenerate operators."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from dataclasses import field as attribute
from typing import NamedTuple

import numpy as np
from dolfinx.fem.petsc import NonlinearProblem
from petsc4py import PETSc

from ...backend.reductions import anywhere, largest, total
from ...backend.types import Mat, Vec
from ...checks import Array
from ...errors import StepFailure
from ..assembly.equation import UNDERFLOW, Equation, Step, sized_for
from ..assembly.jacobian import Jacobian, JacobianMatrix
from ..assembly.nodal import signed_power
from ..assembly.system import System
from . import linesearch, options
from .linear import LinearSolver
from .nonlinear_preconditioning import advance

_SIZE_RANGE = (0.25, 4.0)  # of w; outside it the variables are scaled anew
_STALLS, _STALLED_CHANGE = 3, 1e-10  # so many corrections this small that do not shrink are rounding
MOST_ROUND_OFF = 1e-5  # the same, where the residual is within its own rounding too
_MEMORY = 4  # a damped step must beat the worst of this many earlier residuals
_CYCLING = 20  # stalls, after which Newton's method is relaxed too: rounding can hide a cycle from the line search
_LEAST_RELAXATION = 0.02  # of Picard's iteration, which is halved whenever it swings back
_LARGEST_LOG = 690.0
_Reason = PETSc.SNES.ConvergedReason
_REASONS = {code: name for name, code in vars(_Reason).items() if name.startswith("DIVERGED")}
_REASONS[_Reason.DIVERGED_FUNCTION_NANORINF] = (
    "a formula gave NaN or infinity, as u ln u does at 0 unless a `conditional` gives it a value there"
)


class Converged(NamedTuple):
    """A method has found the state u. If rounding stopped it, the relative change then is given.

    That is `stalled_at` if it is large enough to matter to the field, and else `jitter`.
    """

    u: Array
    stalled_at: float = 0.0
    jitter: float = 0.0


class Vanished(Exception):
    """The solution of the step is too small for floating point."""


class LinearSolveFailure(StepFailure):
    """Newton's method failed because its linear solver did."""


def _nonlinear_problem(system: System) -> NonlinearProblem:
    """Give DOLFINx the residual of a step and its Jacobian, with a block for each field. Shortcuts bypass both."""
    columns = [field.variables.values() for field in system.fields]
    residuals = [field.forms.residual for field in system.fields]
    jacobians = [[field.forms.jacobian(variables) for variables in columns] for field in system.fields]
    unknowns = [field.mass.variable.function for field in system.fields]
    F, u, J = (residuals, unknowns, jacobians) if system.coupled else (residuals[0], unknowns[0], jacobians[0][0])
    problem = NonlinearProblem(F, u, J=J, petsc_options_prefix=options.new_prefix())
    problem.A.destroy()  # it has no room for a stabiliser, and a nodal function of u must scale its blocks one by one
    # The callback keeps the problem alive too: once dropped it destroys its parts, which all ranks must do together.
    system.resources.callback(lambda: [part.destroy() for part in (problem.solver, problem.x, problem.b)])
    return problem


@dataclass
class _Iteration:
    """This is how one solve stands. Newton's method starts afresh, within it, whenever the variables are rescaled."""

    equation: Equation
    tolerance: float
    budget: int  # the iterations that are left
    earlier: Array  # the iterate before the present one
    direction: Array  # of the last correction that was relaxed
    relaxation: float = 1.0
    change: float = math.inf  # relative, in the last correction
    least: float = math.inf  # of those changes
    stalls: int = 0  # iterations since the change last halved
    norms: list[float] = attribute(default_factory=list)  # of the residuals
    must_rescale: bool = False
    stalled_at: float = 0.0


class Newton:
    """It runs the SNES of a `NonlinearProblem`. The callbacks load w into the forms, and add what acts node by node."""

    def __init__(self, system: System, user: Mapping[str, object]) -> None:
        self._system, problem, storage = system, _nonlinear_problem(system), JacobianMatrix(system)
        self._snes, self._x, self._residual = problem.solver, problem.x, np.zeros(system.layout.size)
        self._own_search = not {"snes_linesearch_type", "snes_type"} & user.keys()
        own_test = not {"snes_rtol", "snes_atol", "snes_stol", "snes_type"} & user.keys()
        self._snes.setFunction(self._function, problem.b)
        self._snes.setJacobian(self._jacobian, storage.matrix, storage.matrix)
        defaults: dict[str, object] = {} if "snes_type" in user else {"snes_linesearch_type": "basic"}
        defaults |= {"snes_max_it": 10_000 if own_test else 200, "snes_max_funcs": 10**8}
        self.linear = LinearSolver(system, storage, self._snes, defaults, user)
        if own_test:
            self._snes.setConvergenceTest(self._test)
        if "snes_type" not in user:
            self._snes.setLineSearchPreCheck(self._precheck)

    @property
    def _iteration(self) -> _Iteration:
        return self._snes.getApplicationContext()

    def solve(self, step: Step, u: Array, budget: int = 50) -> Converged:
        """Iterate from u, at most `budget` times. The variables are rescaled whenever the iterate's size has moved."""
        direction, relaxation = np.zeros_like(u), 1.0
        while True:
            equation = sized_for(self._system, step.posed, u, step.regularisation)
            self._x.array[:] = w = equation.unknown(u)
            now = _Iteration(self._least_energy(equation, w), step.tolerance, budget, 0 * w, direction, relaxation)
            self._snes.setApplicationContext(now)
            self._snes.solve(None, self._x)
            self.linear.iterations += self._snes.getIterationNumber()
            if (reason := self._snes.getConvergedReason()) < 0:
                failure = LinearSolveFailure if reason == _Reason.DIVERGED_LINEAR_SOLVE else StepFailure
                raise failure(f"Newton's method failed ({_REASONS.get(reason, reason)})")
            u = now.equation.state(self._x.array_r)
            if not now.must_rescale:
                return Converged(u, now.stalled_at, min(now.change, _STALLED_CHANGE) * (now.stalls >= _STALLS))
            budget, direction, relaxation = now.budget, now.direction, now.relaxation

    def _least_energy(self, equation: Equation, w: Array) -> Equation:
        """Rescale the equation so that w stands for the multiple of u with the least energy, however far off that is.

        That is where the two sides agree when tested with u. The search is by secants, in logarithms.
        """
        system, posed = self._system, equation.posed[0]
        has_scale = posed.largest_value or system.fields[0].pure_neumann  # which the data fixes
        if has_scale or not (self._own_search and linesearch.has_energy(system)):
            return equation
        test = signed_power(w, linesearch.leading_exponent(system), equation.regularisation.smoothing)
        wanted = total(system.comm, posed.target @ test)
        trial, x, slope, last = equation, math.log(equation.sizes[0]), 1.0, None
        for _ in range(30 if wanted > 0 else 0):
            trial.load(w)
            found = total(system.comm, trial.parts[0].left_side(w) @ test)
            if not 0 < found < math.inf:
                break
            misfit = math.log(found) + math.log(trial.scales[0]) - math.log(wanted)
            if last is not None:
                slope = max((misfit - last[1]) / (x - last[0]), 1e-3)
            if abs(misfit) < 0.3 * min(slope, 1):  # within a third, in both the sides and the size
                return trial
            rests = all(term.gamma or term.weak.proportional for term in system.terms)  # so that N[0] = 0
            if x <= math.log(UNDERFLOW) and misfit > 0 and rests:
                raise Vanished
            last = x, misfit
            x = min(max(x - misfit / slope, math.log(UNDERFLOW)), _LARGEST_LOG)
            if x == last[0]:
                break
            trial = Equation(system, equation.posed, [math.exp(x)], equation.regularisation)
        return equation

    def _function(self, snes: PETSc.SNES, x: Vec, f: Vec) -> None:
        f.array[:] = self._residual = self._iteration.equation.residual(x.array_r)

    def _jacobian(self, snes: PETSc.SNES, x: Vec, *matrices: Mat) -> None:
        now = self._iteration
        self.linear.linearise(now.equation, x.array_r.copy(), now.earlier if self._own_search else None)

    def _precheck(self, x: Vec, y: Vec) -> bool:
        """Replace the correction y by the one that the line search finds."""
        now, jacobian = self._iteration, self.linear.jacobian
        assert jacobian is not None
        w, correction = x.array_r.copy(), y.array_r * self._system.free
        now.change, now.earlier = jacobian.change(correction), w
        searches = self._own_search and now.change < math.inf
        y.array[:] = w - self._next_iterate(now, jacobian, w, correction) if searches else correction
        return True

    def _next_iterate(self, now: _Iteration, jacobian: Jacobian, w: Array, correction: Array) -> Array:
        equation = now.equation
        if now.change <= now.tolerance:
            return advance(equation, jacobian, w, correction)
        if linesearch.has_energy(self._system):
            return linesearch.along_energy(equation, jacobian, w, self._residual, correction)
        if equation.regularisation.picard or now.stalls >= _CYCLING:
            swings, now.direction = total(self._system.comm, correction @ now.direction) < 0, correction
            now.relaxation = max(now.relaxation / 2, _LEAST_RELAXATION) if swings else min(1.3 * now.relaxation, 1)
            correction = now.relaxation * correction
        if equation.regularisation.picard:  # its residual may have to rise on the way, as at a wetting front
            return advance(equation, jacobian, w, correction, powers=True)
        now.norms.append(linesearch.residual_norm(equation, self._residual))
        ceiling = max(*now.norms[-_MEMORY:], linesearch.residual_norm(equation, jacobian.residual_round_off))
        return linesearch.by_norm(equation, jacobian, w, correction, ceiling)

    def _test(self, snes: PETSc.SNES, iteration: int, norms: tuple[float, float, float]) -> int:
        if iteration == 0:
            return _Reason.ITERATING
        now, w, (least, most) = self._iteration, snes.getSolution().array_r, _SIZE_RANGE
        now.budget -= 1
        for part, own in now.equation.each(w):
            size = largest(self._system.comm, own) ** part.field.exponent
            if not (math.isfinite(now.change) and math.isfinite(size)):
                return _Reason.DIVERGED_FUNCTION_DOMAIN
            now.must_rescale |= size > most or (0 < size < least and part.size > UNDERFLOW)
        now.stalls = now.stalls + 1 if now.change > now.least / 2 else 0
        now.least = min(now.least, now.change)
        is_stalled, is_slight = now.stalls >= _STALLS, now.change < max(_STALLED_CHANGE, now.tolerance)
        now.stalled_at = now.change if is_stalled and not is_slight and self._is_round_off(now.change) else 0.0
        is_round_off = is_stalled and (is_slight or now.stalled_at > 0)
        if not now.must_rescale and (is_round_off or now.equation.settled(w, now.change, now.tolerance)):
            return _Reason.CONVERGED_SNORM_RELATIVE
        if now.budget <= 0:
            return _Reason.DIVERGED_MAX_IT
        return _Reason.CONVERGED_ITS if now.must_rescale else _Reason.ITERATING

    def _is_round_off(self, change: float) -> bool:
        """Say whether a change comes from mere rounding in the residual, which the Jacobian magnifies."""
        jacobian = self.linear.jacobian
        assert jacobian is not None
        is_beyond = (np.abs(self._residual) > jacobian.residual_round_off).any()
        return change <= MOST_ROUND_OFF and not anywhere(self._system.comm, is_beyond)
