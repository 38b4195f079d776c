"""DOLFINx's Newton solver (PETSc's SNES), with a line search and a convergence test that suit degenerate operators."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from petsc4py import PETSc

from ..backend.reductions import largest, total
from ..checks import Array
from ..errors import StepFailure
from . import linesearch, options
from .powers import signed_power
from .system import System

UNDERFLOW = 1e-285
_ROUGH = 0.03  # an old Jacobian is no more accurate than this, so its systems need no better solve
_Reason = PETSc.SNES.ConvergedReason
_REASONS = {code: name for name, code in vars(_Reason).items() if name.startswith("DIVERGED")}


class Vanished(Exception):
    """The solution of the step is too small for floating point."""


class Newton:
    """Runs the SNES of the system's `NonlinearProblem`, and lends its linear solver."""

    def __init__(self, system: System, prefix: str, user: Mapping[str, Any], dim: int) -> None:
        self._system, self._user = system, user
        self._snes = snes = system.nonlinear.solver
        self._ksp = snes.getKSP()
        self.options = options.Options(prefix, user)
        self._unknowns = system.matrix.getSize()[0]
        self._defaults = options.linear_defaults(user, system.symmetric, dim, system.comm.size, self._unknowns)
        self.iterations = 0
        self._right, self._solution = np.zeros(system.owned), np.zeros(system.owned)
        self._vectors = system.as_vec(self._right), system.as_vec(self._solution)
        self._own_search = not {"snes_linesearch_type", "snes_type"} & user.keys()
        self._own_test = not {"snes_rtol", "snes_atol", "snes_stol", "snes_type"} & user.keys()
        if system.symmetric:
            system.matrix.setOption(PETSc.Mat.Option.SPD, True)
            system.matrix.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)
        snes.setFunction(self._function, system.nonlinear.b)
        snes.setJacobian(self._jacobian, system.matrix)
        self._configure()
        if self._own_test:
            snes.setConvergenceTest(self._test)
        if "snes_type" not in user:
            snes.setLineSearchPreCheck(self._precheck)

    def _configure(self) -> None:
        search = {} if "snes_type" in self._user else {"snes_linesearch_type": "basic"}
        limits = {"snes_max_it": 10_000 if self._own_test else 200, "snes_max_funcs": 10**8}
        self.options.apply(self._snes, self._defaults | search | limits)

    def use_direct_solver(self) -> bool:
        """Give up the default Krylov solver for a factorisation, if one is likely to fit."""
        if self._defaults.get("pc_type") not in ("gamg", "hypre") or self._unknowns > 300_000:
            return False
        self._defaults = options.direct(self._system.symmetric, 2, self._unknowns, "lu")
        self._defaults["ksp_type"] = "gmres"  # unlike "preonly", it accepts an initial guess
        self._configure()
        return True

    def linearise(self, w: Array, earlier: Array | None = None) -> None:
        self._system.linearise(w, earlier)
        self._ksp.setOperators(self._system.matrix)

    def correction(self, residual: Array) -> Array:
        """The last Jacobian's answer to `residual`, in a buffer; NaN if the linear solver fails."""
        self._right[:] = residual
        self._vectors[0].stateIncrease()
        if rough := "ksp_rtol" not in self._user and self._defaults.get("ksp_rtol") == options.MULTIGRID_RTOL:
            self._ksp.setTolerances(rtol=_ROUGH)
        self._ksp.solve(*self._vectors)
        if rough:
            self._ksp.setTolerances(rtol=options.MULTIGRID_RTOL)
        self.iterations += 1
        if self._ksp.getConvergedReason() < 0:
            return np.full_like(residual, np.nan)
        self._solution[self._system.forcing.fixed] = 0
        return self._solution

    def solve(self, u: Array, tolerance: float, iterations: int) -> Array:
        """Iterate from u. The variables are rescaled whenever the iterate's size has moved."""
        system, x = self._system, self._system.nonlinear.x
        self._tolerance, self._budget = tolerance, iterations
        while True:
            w = self._rescaled(u)
            x.array[:] = w
            self._earlier: Array | None = 0 * w
            self._change = self._least = math.inf
            self._stalls, self._moved = 0, False
            self._snes.solve(None, x)
            self.iterations += self._snes.getIterationNumber()
            u = system.state(x.array_r)
            reason = self._snes.getConvergedReason()
            if reason < 0:
                raise StepFailure(f"Newton's method failed ({_REASONS.get(reason, reason)})")
            if not self._moved:
                return u

    def _rescaled(self, u: Array) -> Array:
        """w for the multiple of u that has the least energy, since one step can change u by many orders."""
        system = self._system
        system.rescale(system.size_of(u))
        w = system.unknown(u)
        if system.forcing.largest_value or system.floating or not self._own_search:
            return w
        test = signed_power(w, system.exponents[0], system.smoothing)
        wanted = float(total(system.comm, system.target @ test))
        x, slope, last = math.log(system.size), 1.0, None
        start = x
        for _ in range(30 if wanted > 0 else 0):
            found = float(total(system.comm, system.left_side(w) @ test))
            if not 0 < found < math.inf:
                break
            misfit = math.log(found) + math.log(system.scale) - math.log(wanted)
            if last is not None:
                slope = max((misfit - last[1]) / (x - last[0]), 1e-3)
            if abs(misfit) < 0.3 * min(slope, 1):
                return w
            if x <= math.log(UNDERFLOW) and misfit > 0:
                raise Vanished
            last = x, misfit
            x = min(max(x - misfit / slope, math.log(UNDERFLOW)), 690)
            if x == last[0]:
                break
            system.rescale(math.exp(x))
        system.rescale(math.exp(start))
        return w

    def _function(self, snes: Any, x: Any, f: Any) -> None:
        f.array[:] = self._residual = self._system.residual(x.array_r)

    def _jacobian(self, snes: Any, x: Any, *matrices: Any) -> None:
        self._system.linearise(x.array_r, self._earlier if self._own_search else None)

    def _precheck(self, x: Any, y: Any) -> bool:
        system = self._system
        w, correction = x.array_r.copy(), y.array_r.copy()
        correction[system.forcing.fixed] = 0
        self._change = largest(system.comm, correction) * system.exponent
        self._earlier = w
        if self._own_search and self._tolerance < self._change < math.inf:
            correction = w - linesearch.search(system, w, self._residual, correction)
        y.array[:] = correction
        return True

    def _test(self, snes: Any, iteration: int, norms: tuple[float, float, float]) -> int:
        system = self._system
        if iteration == 0:
            return _Reason.ITERATING
        self._budget -= 1
        w = snes.getSolution().array_r
        size = largest(system.comm, w) ** system.exponent
        if not (math.isfinite(self._change) and math.isfinite(size)):
            return _Reason.DIVERGED_FUNCTION_DOMAIN
        self._moved = not 0.25 < size < 4
        self._stalls = self._stalls + 1 if self._change > 0.5 * self._least else 0
        self._least = min(self._least, self._change)
        # Corrections that stay tiny without shrinking are rounding.
        rounding = self._stalls >= 3 and self._change < max(1e-10, self._tolerance)
        if not self._moved and (rounding or system.settled(w, self._change, self._tolerance)):
            return _Reason.CONVERGED_SNORM_RELATIVE
        if self._budget <= 0:
            return _Reason.DIVERGED_MAX_IT
        return _Reason.CONVERGED_ITS if self._moved else _Reason.ITERATING

    def close(self) -> None:
        if self.iterations and self._system.comm.rank == 0:
            self.options.warn_unused()
        self.options.clear()
