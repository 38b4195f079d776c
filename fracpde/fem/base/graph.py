"""The entries of a sparse matrix are the edges of a graph, whose nodes are the unknowns."""

import numpy as np
from petsc4py import PETSc

from ...backend.types import Mat
from ...checks import Array
from .matrices import Layout, Resources


class Graph:
    """An array over the edges has a value for each entry of `pattern` in this rank's rows, in PETSc's order."""

    def __init__(self, pattern: Mat, layout: Layout, resources: Resources) -> None:
        self.layout, first_row = layout, pattern.owner_range[0]
        self._starts, self._columns, _ = pattern.getValuesCSR()
        self.rows = np.arange(layout.size).repeat(np.diff(self._starts))
        self.on_diagonal = self._columns == self.rows + first_row
        columns = self._columns - first_row
        foreign = (columns < 0) | (columns >= layout.size)
        ghosts, places = np.unique(self._columns[foreign], return_inverse=True)
        columns[foreign] = layout.size + places
        self._shared = resources.own(PETSc.Vec().createGhost(ghosts, (layout.size, layout.total), comm=layout.comm))
        self._neighbours = columns.astype(np.intp)

    def across(self, values: Array) -> Array:
        """Return the nodal value at the far end of each edge."""
        if self.layout.comm.size == 1:
            return values[self._neighbours]
        self._shared.array[:] = values
        self._shared.ghostUpdate()
        with self._shared.localForm() as local:
            return local.array_r[self._neighbours]

    def rise(self, values: Array) -> Array:
        """Return the change in some nodal values along each edge."""
        return self.across(values) - values[self.rows]

    def row_sums(self, values: Array) -> Array:
        return np.bincount(self.rows, values, self.layout.size)

    def row_maxima(self, values: Array) -> Array:
        return np.maximum.reduceat(values, self._starts[:-1])

    def row_products(self, values: Array) -> Array:
        return np.multiply.reduceat(values, self._starts[:-1])

    def matrix(self, values: Array, diagonal: Array) -> Mat:
        """Return a new matrix with some values on the edges, and another diagonal."""
        sizes = (self.layout.size, self.layout.total)
        values = np.where(self.on_diagonal, diagonal[self.rows], values)
        return PETSc.Mat().createAIJ((sizes, sizes), csr=(self._starts, self._columns, values), comm=self.layout.comm)
