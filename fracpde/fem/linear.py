"""The linear solver of a run."""

from collections.abc import Mapping

import numpy as np
import ufl
from dolfinx.fem.petsc import NonlinearProblem
from petsc4py import PETSc

from ..backend import jit
from ..backend.reductions import totals
from ..checks import Array
from ..notices import Notices
from ..operators.base import is_built_in
from . import options
from .equation import Equation
from .interleaved import InterleavedLU
from .jacobian import Jacobian
from .masses import mass_form
from .system import System

_ROUGH = 0.03  # an old Jacobian is no more accurate than this, so its systems need no better solve
_MOST_FOR_FACTORS = 300_000  # unknowns, for a factorisation in place of a Krylov solver that has failed
_ASYMMETRY = 1e-9


def _nonlinear_problem(system: System, prefix: str) -> NonlinearProblem:
    """DOLFINx's Newton solver. `Newton` replaces its residual and its Jacobian, and the system has the matrix."""
    problem = system.fields[0].problem
    residual = jit.form(ufl.TestFunction(problem.function_space) * ufl.dx)
    nonlinear = NonlinearProblem(residual, problem.initial.copy(), J=mass_form(problem), petsc_options_prefix=prefix)
    nonlinear.A.destroy()
    # This keeps it alive too: once dropped it destroys its parts, which all ranks must do together.
    system.resources.callback(lambda: [part.destroy() for part in (nonlinear.solver, nonlinear.x, nonlinear.b)])
    return nonlinear


class LinearSolver:
    """The KSP of DOLFINx's Newton solver, with the options of both."""

    def __init__(self, system: System, prefix: str, user: Mapping[str, object], notices: Notices) -> None:
        self._system, self._user, self._notices = system, user, notices
        self.snes = _nonlinear_problem(system, prefix).solver
        self._ksp = system.resources.own(self.snes.getKSP())
        self.options = options.Options(prefix, user)
        self.iterations = 0
        self.jacobian: Jacobian | None = None
        """The one that the matrix holds."""
        self._right, self._solution = np.zeros(system.layout.size), np.zeros(system.layout.size)
        self._vectors = system.layout.wrap(self._right), system.layout.wrap(self._solution)
        self._claimed = [term for term in system.terms if not is_built_in(term.operator)]

    def configure(self, newton: Mapping[str, object]) -> None:
        """Choose the method. `newton` holds the defaults of the nonlinear solver."""
        system, self._newton, self._symmetric = self._system, newton, self._system.symmetric
        for flag in (PETSc.Mat.Option.SPD, PETSc.Mat.Option.SYMMETRIC, PETSc.Mat.Option.SYMMETRY_ETERNAL):
            system.matrix.setOption(flag, self._symmetric)
        # Multigrid for a scalar field does not suit a system, or a flow that outweighs diffusion.
        hard = system.coupled or any(field.stabiliser for field in system.fields)
        shape = system.mesh.topology.dim, system.comm.size, system.layout.total
        defaults = options.linear_defaults(self._user, self._symmetric, hard, *shape)
        alike = system.coupled and len({field.problem.degree for field in system.fields}) == 1
        if alike and system.shortcuts and defaults.get("pc_type") == "lu" and system.comm.size == 1 and not self._user:
            self._apply({"ksp_type": "preonly", "pc_type": "python"})
            self._ksp.getPC().setPythonContext(InterleavedLU(len(system.fields)))
        else:
            self._apply(defaults)

    def _apply(self, defaults: dict[str, object]) -> None:
        self._defaults = defaults
        self.options.apply(self.snes, {**defaults, **self._newton})

    def use_direct_solver(self) -> bool:
        """Give up the default Krylov solver for a factorisation, if one is likely to fit."""
        unknowns = self._system.layout.total
        if self._defaults.get("pc_type") not in ("gamg", "hypre", "bjacobi") or unknowns > _MOST_FOR_FACTORS:
            return False
        # Unlike "preonly", GMRES accepts an initial guess.
        self._apply(options.direct(self._symmetric, 2, unknowns, "lu") | {"ksp_type": "gmres"})
        return True

    def linearise(self, equation: Equation, w: Array, earlier: Array | None = None) -> Jacobian:
        self.jacobian = Jacobian(equation, w, earlier)
        if self._symmetric and self._claimed and not self._is_symmetric():
            for term in self._claimed:
                term.symmetric = False
            names = " + ".join(repr(term.operator) for term in self._claimed)
            self._notices.add(f"operator {names} is declared symmetric, but its Jacobian is not; it is solved without")
            self.configure(self._newton)
        self._ksp.setOperators(self._system.matrix)
        return self.jacobian

    def _is_symmetric(self) -> bool:
        layout, matrix = self._system.layout, self._system.matrix
        x, y = np.random.default_rng(layout.comm.rank).normal(size=(2, layout.size)) * self._system.free
        ax, ay = layout.times(matrix, x).copy(), layout.times(matrix, y)
        difference, size = totals(layout.comm, [y @ ax - x @ ay, np.abs(y) @ np.abs(ax)])
        return not abs(difference) > _ASYMMETRY * size / np.sqrt(layout.total)

    def solve(self, right: Array, rough: bool = True) -> Array:
        """The last Jacobian's answer to `right`, in a buffer; NaN if the linear solver fails."""
        self._right[:] = right
        self._vectors[0].stateIncrease()
        usual = self._defaults.get("ksp_rtol")
        if rough := rough and "ksp_rtol" not in self._user and usual == options.MULTIGRID_RTOL:
            self._ksp.setTolerances(rtol=_ROUGH)
        self._ksp.solve(*self._vectors)
        if rough:
            self._ksp.setTolerances(rtol=usual)
        if self._ksp.getConvergedReason() < 0:
            return np.full_like(right, np.nan)
        self._solution[self._system.fixed] = 0
        return self._solution

    def close(self) -> None:
        if self.iterations and self._system.comm.rank == 0:
            self.options.warn_unused()
        self.options.clear()
