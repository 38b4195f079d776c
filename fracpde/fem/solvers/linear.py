"""The linear solver of a run is chosen and applied here."""

import numpy as np
from petsc4py import PETSc

from ...backend.reductions import totals
from ...backend.types import SNES, Mat
from ...checks import Array
from ...notices import log
from ..assembly.equation import Equation
from ..assembly.jacobian import Jacobian, JacobianMatrix
from ..assembly.system import System
from ..assembly.terms import assemble_jacobian
from ..diagnostics.properties import refute
from . import options
from .interleaved import InterleavedLU
from .options import Settings

_ROUGH = 0.03  # an old Jacobian is no more accurate than this, so its systems need no better solve
_MOST_FOR_FACTORS = 300_000  # unknowns, for a factorisation in place of a Krylov solver that has failed
_ASYMMETRY, _NEGATIVE = 1e-9, 1e-12  # beyond these shares of a matrix's entries, neither is round-off


class LinearSolver:
    """This is the KSP of DOLFINx's Newton solver. It sets the options of both, with `newton` as the SNES's defaults."""

    def __init__(self, system: System, storage: JacobianMatrix, snes: SNES, newton: Settings, user: Settings) -> None:
        self._system, self._storage, self._snes, self._newton = system, storage, snes, newton
        self._ksp, self._user = system.resources.own(snes.getKSP()), user
        self.options = options.Options(snes.getOptionsPrefix(), user)
        self.iterations = 0  # of all the nonlinear methods, which each take one linear solve
        self.jacobian: Jacobian | None = None  # the one that the matrix holds
        self._right, self._solution = np.zeros(system.layout.size), np.zeros(system.layout.size)
        self._vectors = system.layout.wrap(self._right), system.layout.wrap(self._solution)
        self._defaults: dict[str, object] = {}
        self._symmetric = system.symmetric
        self._choose_method()

    def _choose_method(self) -> None:
        system = self._system
        for flag in (PETSc.Mat.Option.SPD, PETSc.Mat.Option.SYMMETRIC, PETSc.Mat.Option.SYMMETRY_ETERNAL):
            self._storage.matrix.setOption(flag, self._symmetric)
        # Multigrid for a scalar field does not suit a system, or a flow that outweighs diffusion.
        hard = system.coupled or (not self._symmetric and any(field.stabiliser for field in system.fields))
        shape = system.mesh.topology.dim, system.comm.size, system.layout.total
        defaults = options.linear_defaults(self._user, self._symmetric, hard, *shape)
        alike = system.coupled and len({field.problem.degree for field in system.fields}) == 1
        if alike and system.shortcuts and defaults.get("pc_type") == "lu" and system.comm.size == 1 and not self._user:
            log.info("the LU factors hold the fields of each node side by side")
            self._apply({"ksp_type": "preonly", "pc_type": "python"})
            self._ksp.getPC().setPythonContext(InterleavedLU(len(system.fields)))
        else:
            if system.coupled and system.shortcuts:
                log.info("the fields are not interleaved: that needs LU on one rank, one degree and no petsc_options")
            self._apply(defaults)

    def _apply(self, defaults: dict[str, object]) -> None:
        self._defaults = defaults
        self.options.apply(self._snes, {**defaults, **self._newton})
        log.info("the linear solver is %s with %s", self._ksp.getType(), self._ksp.getPC().getType())

    def use_direct_solver(self) -> bool:
        """Give up the default Krylov solver for a factorisation, if one is likely to fit."""
        unknowns = self._system.layout.total
        if self._defaults.get("pc_type") not in ("gamg", "hypre", "bjacobi") or unknowns > _MOST_FOR_FACTORS:
            return False
        # Unlike "preonly", GMRES accepts an initial guess.
        self._apply(options.direct(self._symmetric, 2, unknowns, "lu") | {"ksp_type": "gmres"})
        return True

    def linearise(self, equation: Equation, w: Array, earlier: Array | None = None) -> Jacobian:
        """Assemble the Jacobian at w. Before a method for symmetric matrices gets it, check that it is one."""
        system, self.jacobian = self._system, Jacobian(self._storage, equation, w, earlier)
        if self._symmetric and not self._suits_cholesky(self._storage.matrix):
            for term in (term for term in system.terms if term.compiled):
                if not self._suits_cholesky(assemble_jacobian(system.scratch(0, 0), [term], term.variable)):
                    refute(term, "symmetric", "its Jacobian is not symmetric and positive semidefinite", system.notices)
            self._symmetric = False
            self._choose_method()
        self._ksp.setOperators(self._storage.matrix)
        # A preconditioner that is made of others, as on several ranks, would keep their failure for all later matrices.
        self._ksp.getPC().setFailedReason(PETSc.PC.FailedReason.NOERROR)
        return self.jacobian

    def _suits_cholesky(self, matrix: Mat) -> bool:
        """Say whether a matrix is symmetric, and gives a constant no negative energy."""
        layout = self._system.layout
        energy, size = totals(layout.comm, [layout.times(matrix, 1.0).sum(), np.abs(layout.diagonal(matrix)).sum()])
        return not energy < -_NEGATIVE * size and layout.is_symmetric(matrix, _ASYMMETRY / np.sqrt(layout.total))

    def solve(self, right: Array, rough: bool = True) -> Array:
        """Solve with the last Jacobian, into a buffer. The result is NaN if the linear solver fails."""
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
        self._solution[self._system.constrained] = 0
        return self._solution

    def close(self) -> None:
        if self.iterations and self._system.comm.rank == 0:
            self.options.warn_unused()
        self.options.clear()
