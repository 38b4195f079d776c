"""This linear solver finds the vectors of a basis."""

import numpy as np
from petsc4py import PETSc

from ...checks import Array
from ...errors import Unsuitable
from ..base.matrices import Resources
from ..solvers import options
from .equation import LinearEquation

_WELL_CONDITIONED = 3e3  # up to here, conjugate gradients need no multigrid


class ShiftedSolver:
    """It solves (K + σM) x = right at the free unknowns. An inexact answer only makes the basis a little larger."""

    def __init__(self, equation: LinearEquation, direct: bool, tolerance: float, resources: Resources) -> None:
        self._equation, self._direct, self._tolerance = equation, direct, tolerance
        self._matrix = resources.own(equation.stiffness.duplicate())
        self._ksp, prefix = PETSc.KSP().create(equation.comm), options.new_prefix()
        self._ksp.setOptionsPrefix(prefix)
        self._options = options.Options(prefix, {})
        self._settings: dict[str, object] = {}
        self.shift = 0.0
        resources.callback(self._ksp.destroy)
        resources.callback(self._options.clear)
        self._solution = np.zeros(equation.free.size)
        vector = PETSc.Vec().createWithArray(self._solution, self._matrix.getSizes()[0], comm=equation.comm)
        self._vector = resources.own(vector)

    def shift_to(self, shift: float, highest: float) -> None:
        equation, self.shift = self._equation, shift
        equation.stiffness.copy(self._matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        extra = equation.field.mass.add_to(self._matrix, [1.0], shift, wide=equation.wide)
        equation.layout.constrain(self._matrix, equation.free, np.where(equation.free, extra, shift))
        self._matrix.setOption(PETSc.Mat.Option.SPD, equation.symmetric)
        if self._direct:
            settings = options.direct(equation.symmetric, equation.comm.size, equation.layout.total)
        else:
            easy = highest < _WELL_CONDITIONED * shift
            settings = {"ksp_type": "cg"} | ({"pc_type": "jacobi"} if easy else options.multigrid())
            settings = settings if equation.symmetric else {"ksp_type": "bcgs", "pc_type": "bjacobi"}
            settings |= {"ksp_rtol": self._tolerance / 10, "ksp_max_it": 2000}
        if settings != self._settings:
            self._options.apply(self._ksp, settings)
        self._settings = settings
        self._ksp.setOperators(self._matrix)

    def solve(self, right: Array) -> Array:
        self._ksp.solve(self._equation.layout.loaded(right * self._equation.free), self._vector)
        if self._ksp.getConvergedReason() < 0:
            raise Unsuitable("a linear solve for the basis failed")
        return self._solution * self._equation.free
