"""The matrices of a run, applied to plain arrays."""

from typing import Any

import numpy as np
from dolfinx.fem.petsc import assemble_matrix
from petsc4py import PETSc

from ..backend.reductions import total
from ..checks import Array

SAME = PETSc.Mat.Structure.SAME_NONZERO_PATTERN


class Matrices:
    """The Jacobian `matrix`, the mass, and others of the same pattern.

    Masses are in units of `cell`, the volume per unknown, so that the size of the domain does not matter.
    """

    def __init__(self, matrix: Any, mass_form: Any, lumped: bool, comm: Any) -> None:
        self.matrix, self.lumped, self.comm = matrix, lumped, comm
        self._owned_objects: list[Any] = []
        self._in, self._out = np.ones(matrix.getLocalSize()[0]), np.ones(matrix.getLocalSize()[0])
        self._in_vec, self._out_vec = self.as_vec(self._in), self.as_vec(self._out)
        self.consistent_mass = self.assembled(mass_form)
        self.weights = self.times(self.consistent_mass, self._in).copy()
        self.volume = float(total(self.comm, self.weights.sum()))
        self.cell = self.volume / matrix.getSize()[0]
        self.consistent_mass.scale(1 / self.cell)
        self.weights /= self.cell
        self.mass_diagonal = self.weights if lumped else self.diagonal(self.consistent_mass)

    def assembled(self, form: Any) -> Any:
        """A new matrix for a compiled form."""
        self.matrix.zeroEntries()
        assemble_matrix(self.matrix, form)
        self.matrix.assemble()
        self._owned_objects.append(self.matrix.copy())
        return self._owned_objects[-1]

    def as_vec(self, array: Array) -> Any:
        """A PETSc vector that shares the array's memory."""
        self._owned_objects.append(PETSc.Vec().createWithArray(array, size=self.matrix.getSizes()[0], comm=self.comm))
        return self._owned_objects[-1]

    def _loaded(self, values: Array) -> Any:
        self._in[:] = values
        self._in_vec.stateIncrease()
        return self._in_vec

    def times(self, matrix: Any, values: Array) -> Array:
        """The product, in a buffer that the next call overwrites."""
        matrix.mult(self._loaded(values), self._out_vec)
        return self._out

    def mass_times(self, values: Array) -> Array:
        return self.weights * values if self.lumped else self.times(self.consistent_mass, values)

    def diagonal(self, matrix: Any) -> Array:
        matrix.getDiagonal(self._out_vec)
        return self._out.copy()

    def add_scaled(self, part: Any, columns: Array) -> None:
        """Scale the columns of `part`, and add it to `matrix`."""
        part.diagonalScale(None, self._loaded(columns))
        self.matrix.axpy(1.0, part, SAME)

    def constrain(self, free: Array, extra: Array) -> None:
        """Clear the rows and columns of `matrix` where `free` is 0, then add to its diagonal."""
        mask = self._loaded(free)
        self.matrix.diagonalScale(mask, mask)
        self.matrix.setDiagonal(self._loaded(extra), PETSc.InsertMode.ADD_VALUES)

    def close(self) -> None:
        # Destroying is collective, so it cannot be left to each rank's garbage collector.
        for item in self._owned_objects:
            item.destroy()
