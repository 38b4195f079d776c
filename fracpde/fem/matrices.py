"""PETSc's matrices, applied to plain arrays."""

from contextlib import ExitStack

import numpy as np
from dolfinx.fem.petsc import assemble_matrix
from petsc4py import PETSc

from ..backend.types import CompiledForm, Mat, Vec
from ..checks import Array
from ..parallel import Comm

SAME = PETSc.Mat.Structure.SAME_NONZERO_PATTERN
SUBSET = PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN


class Resources(ExitStack):
    """The PETSc objects of a run. Destroying is collective, so it cannot be left to each rank's garbage collector."""

    def own[T: (Mat, Vec, PETSc.KSP)](self, item: T) -> T:
        self.callback(item.destroy)
        return item


class Layout:
    """Vectors of `size` unknowns on this rank, as the rows of a matrix have them."""

    def __init__(self, comm: Comm, size: int, resources: Resources) -> None:
        self.comm, self.size, self.total, self._resources = comm, size, comm.allreduce(size), resources
        self._in, self._out = np.zeros(size), np.zeros(size)
        self._in_vec, self._out_vec = self.wrap(self._in), self.wrap(self._out)

    def wrap(self, array: Array) -> Vec:
        """A PETSc vector that shares the array's memory."""
        return self._resources.own(PETSc.Vec().createWithArray(array, size=(self.size, self.total), comm=self.comm))

    def loaded(self, values: Array | float) -> Vec:
        """The values, in a vector that the next call overwrites."""
        self._in[:] = values
        self._in_vec.stateIncrease()
        return self._in_vec

    def times(self, matrix: Mat, values: Array | float, columns: "Layout | None" = None) -> Array:
        """The product, in a buffer that the next call overwrites."""
        matrix.mult((columns or self).loaded(values), self._out_vec)
        return self._out

    def transpose_times(self, matrix: Mat, values: Array) -> Array:
        matrix.multTranspose(self.loaded(values), self._out_vec)
        return self._out

    def diagonal(self, matrix: Mat) -> Array:
        matrix.getDiagonal(self._out_vec)
        return self._out.copy()

    def constrain(self, matrix: Mat, free: Array, extra: Array) -> None:
        """Clear the rows and columns where `free` is 0, then add to the diagonal."""
        mask = self.loaded(free)
        matrix.diagonalScale(mask, mask)
        matrix.setDiagonal(self.loaded(extra), PETSc.InsertMode.ADD_VALUES)


def assemble_into(matrix: Mat, *forms: CompiledForm) -> Mat:
    matrix.zeroEntries()
    for form in forms:
        assemble_matrix(matrix, form)
    matrix.assemble()
    return matrix


def row_sizes(matrix: Mat) -> Array:
    """The sum of the absolute values in each owned row."""
    starts, _, values = matrix.getValuesCSR()
    return np.bincount(np.arange(starts.size - 1).repeat(np.diff(starts)), np.abs(values), starts.size - 1)
