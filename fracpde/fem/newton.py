"""DOLFINx's Newton solver (PETSc's SNES), with a line search and a convergence test that suit degenerate operators."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from petsc4py import PETSc

from ..backend.reductions import largest, total
from ..backend.types import Mat, Vec
from ..checks import Array
from ..errors import StepFailure
from . import linesearch
from .balance import advance
from .equation import UNDERFLOW, Equation, Softness, sized_for
from .field import Posed
from .linear import LinearSolver
from .nodal import signed_power
from .system import System

_SIZE_RANGE = (0.25, 4.0)  # of w; outside it the variables are scaled anew
_STALLS, _STALLED_CHANGE = 3, 1e-10  # so many corrections this small that do not shrink are rounding
_MEMORY = 4  # a damped step must beat the worst of this many earlier residuals
_LEAST_RELAXATION = 0.02  # of Picard's iteration, which is halved whenever it swings back
_LARGEST_LOG = 690.0
_Reason = PETSc.SNES.ConvergedReason
_REASONS = {code: name for name, code in vars(_Reason).items() if name.startswith("DIVERGED")}


class Vanished(Exception):
    """The solution of the step is too small for floating point."""


class Newton:
    """Runs the SNES of a `NonlinearProblem`."""

    def __init__(self, system: System, linear: LinearSolver, user: Mapping[str, object]) -> None:
        self._system, self._linear = system, linear
        self._snes = snes = linear.snes
        self._x = system.layout.wrap(np.zeros(system.layout.size))
        self._own_search = not {"snes_linesearch_type", "snes_type"} & user.keys()
        self._own_test = not {"snes_rtol", "snes_atol", "snes_stol", "snes_type"} & user.keys()
        snes.setFunction(self._function, system.layout.wrap(np.zeros(system.layout.size)))
        snes.setJacobian(self._jacobian, system.matrix, system.matrix)
        search = {} if "snes_type" in user else {"snes_linesearch_type": "basic"}
        linear.configure(search | {"snes_max_it": 10_000 if self._own_test else 200, "snes_max_funcs": 10**8})
        if self._own_test:
            snes.setConvergenceTest(self._test)
        if "snes_type" not in user:
            snes.setLineSearchPreCheck(self._precheck)

    def solve(self, posed: Sequence[Posed], u: Array, softness: Softness, tolerance: float, iterations: int) -> Array:
        """Iterate from u. The variables are rescaled whenever the iterate's size has moved."""
        self._tolerance, self._budget = tolerance, iterations
        self._relaxation, self._direction = 1.0, np.zeros_like(u)
        while True:
            equation = sized_for(self._system, posed, u, softness)
            w = equation.unknown(u)
            self._equation = self._least_energy(equation, w)
            self._x.array[:] = w
            self._earlier: Array | None = 0 * w
            self._change = self._least = math.inf
            self._norms: list[float] = []
            self._stalls, self._moved = 0, False
            self._snes.solve(None, self._x)
            self._linear.iterations += self._snes.getIterationNumber()
            u = self._equation.state(self._x.array_r)
            reason = self._snes.getConvergedReason()
            if reason < 0:
                raise StepFailure(f"Newton's method failed ({_REASONS.get(reason, reason)})")
            if not self._moved:
                return u

    def _least_energy(self, equation: Equation, w: Array) -> Equation:
        """The equation in which w is the multiple of u with the least energy: a step can change u by many orders.

        That is where the two sides agree when tested with u. The search is by secants, in logarithms.
        """
        system, posed = self._system, equation.posed[0]
        if not (self._own_search and linesearch.has_energy(system)) or posed.largest_value or system.fields[0].floating:
            return equation
        test = signed_power(w, linesearch.leading_exponent(system), equation.softness.smoothing)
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
            if x <= math.log(UNDERFLOW) and misfit > 0:
                if all(term.trusted or term.homogeneous for term in system.terms):
                    raise Vanished
                break
            last = x, misfit
            x = min(max(x - misfit / slope, math.log(UNDERFLOW)), _LARGEST_LOG)
            if x == last[0]:
                break
            trial = Equation(system, equation.posed, [math.exp(x)], equation.softness)
        return equation

    def _function(self, snes: PETSc.SNES, x: Vec, f: Vec) -> None:
        f.array[:] = self._residual = self._equation.residual(x.array_r)

    def _jacobian(self, snes: PETSc.SNES, x: Vec, *matrices: Mat) -> None:
        self._linear.linearise(self._equation, x.array_r.copy(), self._earlier if self._own_search else None)

    def _precheck(self, x: Vec, y: Vec) -> bool:
        equation, jacobian = self._equation, self._linear.jacobian
        assert jacobian is not None
        w, correction = x.array_r.copy(), y.array_r * self._system.free
        self._change, self._earlier = jacobian.change(correction), w
        if self._own_search and self._change < math.inf:
            if self._change <= self._tolerance:
                following = advance(equation, jacobian, w, correction)
            elif linesearch.has_energy(self._system):
                following = linesearch.along_energy(equation, jacobian, w, self._residual, correction)
            elif equation.softness.picard:  # its residual may have to rise on the way, as at a wetting front
                swings = total(self._system.comm, correction @ self._direction) < 0
                self._relaxation = (
                    max(self._relaxation / 2, _LEAST_RELAXATION) if swings else min(1.3 * self._relaxation, 1)
                )
                following, self._direction = (
                    advance(equation, jacobian, w, self._relaxation * correction, True),
                    correction,
                )
            else:
                self._norms.append(linesearch.residual_norm(equation, self._residual))
                following = linesearch.by_norm(equation, jacobian, w, correction, max(self._norms[-_MEMORY:]))
            correction = w - following
        y.array[:] = correction
        return True

    def _test(self, snes: PETSc.SNES, iteration: int, norms: tuple[float, float, float]) -> int:
        if iteration == 0:
            return _Reason.ITERATING
        self._budget -= 1
        w, (least, most) = snes.getSolution().array_r, _SIZE_RANGE
        self._moved = False
        for part, own in self._equation.each(w):
            size = largest(self._system.comm, own) ** part.field.exponent
            if not (math.isfinite(self._change) and math.isfinite(size)):
                return _Reason.DIVERGED_FUNCTION_DOMAIN
            self._moved |= size > most or (0 < size < least and part.size > UNDERFLOW)
        self._stalls = self._stalls + 1 if self._change > self._least / 2 else 0
        self._least = min(self._least, self._change)
        rounding = self._stalls >= _STALLS and self._change < max(_STALLED_CHANGE, self._tolerance)
        if not self._moved and (rounding or self._equation.settled(w, self._change, self._tolerance)):
            return _Reason.CONVERGED_SNORM_RELATIVE
        if self._budget <= 0:
            return _Reason.DIVERGED_MAX_IT
        return _Reason.CONVERGED_ITS if self._moved else _Reason.ITERATING
