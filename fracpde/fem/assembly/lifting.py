"""Values at the Dirichlet unknowns can be changed in a way that the equations of the free unknowns do not notice."""

from functools import cached_property

import numpy as np
from petsc4py import PETSc

from ...backend.reductions import largest
from ...backend.types import Mat
from ...checks import Array
from ...timestepping.protocols import Index
from ..base.matrices import SUBSET
from .field import Field


class Lifting:
    """It serves one part of a memory term, with this matrix and these unknowns."""

    def __init__(self, field: Field, matrix: Mat, dofs: Index, lumped: bool) -> None:
        self._field, self._matrix, self._dofs, self._lumped = field, matrix, dofs, lumped
        self._free = np.zeros(field.layout.size)
        self._free[dofs] = field.free[dofs]

    @cached_property
    def _solver(self) -> PETSc.KSP:
        field = self._field
        matrix, solver = field.new_block(field), field.resources.own(PETSc.KSP().create(field.comm))
        matrix.axpy(1.0, self._matrix, SUBSET)  # a region's own matrix has no diagonal outside it
        field.layout.constrain(matrix, self._free, 1 - self._free)
        solver.setOperators(matrix)
        solver.setType("cg")
        solver.getPC().setType("jacobi")
        solver.setTolerances(rtol=1e-14, atol=0)
        return solver

    @cached_property
    def _solution(self) -> PETSc.Vec:
        return self._field.layout.wrap(np.zeros(self._free.size))

    def __call__(self, values: Array, wanted: Array) -> Array:
        """Return `values` with the `wanted` ones at the Dirichlet unknowns, and the same products in the free rows."""
        layout, change = self._field.layout, np.zeros(self._free.size)
        change[self._dofs] = (wanted - values) * (1 - self._free[self._dofs])
        if not self._lumped and (size := largest(layout.comm, change)):
            self._solver.solve(layout.loaded(layout.times(self._matrix, change / size) * self._free), self._solution)
            change -= size * self._solution.array_r
        return values + change[self._dofs]
