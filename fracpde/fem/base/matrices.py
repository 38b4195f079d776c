"""These helpers apply PETSc's matrices to plain arrays."""

from contextlib import ExitStack
from functools import cached_property

import numpy as np
from dolfinx.fem.petsc import assemble_matrix
from petsc4py import PETSc

from ...backend.reductions import totals
from ...backend.types import CompiledForm, Mat, Vec
from ...checks import Array
from ...parallel import Comm

SAME = PETSc.Mat.Structure.SAME_NONZERO_PATTERN
SUBSET = PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN
ROW_ROUND_OFF = 1e-13  # a row's sum is uncertain by this share of its diagonal entry


class Resources(ExitStack):
    """It owns a run's PETSc objects. Destroying them is collective, so it cannot be left to garbage collection."""

    def own[T: (Mat, Vec, PETSc.KSP)](self, item: T) -> T:
        self.callback(item.destroy)
        return item


class Layout:
    """A layout multiplies matrices by arrays that hold `size` unknowns on this rank."""

    def __init__(self, comm: Comm, size: int, resources: Resources) -> None:
        self.comm, self.size, self.total, self._resources = comm, size, comm.allreduce(size), resources
        self._in, self._out = np.zeros(size), np.zeros(size)
        self._in_vec, self._out_vec = self.wrap(self._in), self.wrap(self._out)

    def wrap(self, array: Array) -> Vec:
        """Return a PETSc vector that shares the array's memory."""
        return self._resources.own(PETSc.Vec().createWithArray(array, size=(self.size, self.total), comm=self.comm))

    def loaded(self, values: Array | float) -> Vec:
        """Return the values, in a vector that the next call overwrites."""
        self._in[:] = values
        self._in_vec.stateIncrease()
        return self._in_vec

    def times(self, matrix: Mat, values: Array | float, columns: "Layout | None" = None) -> Array:
        """Return the product, in a buffer that the next call overwrites."""
        matrix.mult((columns or self).loaded(values), self._out_vec)
        return self._out

    def transpose_times(self, matrix: Mat, values: Array) -> Array:
        matrix.multTranspose(self.loaded(values), self._out_vec)
        return self._out

    def diagonal(self, matrix: Mat) -> Array:
        matrix.getDiagonal(self._out_vec)
        return self._out.copy()

    @cached_property
    def _random(self) -> Array:
        return np.random.default_rng(self.comm.rank).normal(size=(2, self.size))

    def is_symmetric(self, matrix: Mat, tolerance: float) -> bool:
        """Compare y · A x with x · A y for random vectors, relative to the size of their terms."""
        x, y = self._random
        ax, ay = self.times(matrix, x).copy(), self.times(matrix, y)
        difference, size = totals(self.comm, [y @ ax - x @ ay, np.abs(y) @ np.abs(ax)])
        return not abs(difference) > tolerance * size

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
    """Return the sum of the absolute values in each owned row."""
    starts, _, values = matrix.getValuesCSR()
    return np.bincount(np.arange(starts.size - 1).repeat(np.diff(starts)), np.abs(values), starts.size - 1)
