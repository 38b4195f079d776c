"""Data and functions are evaluated here at quadrature points in every cell."""

from functools import cached_property

import basix
import numpy as np

from ...backend.cells import cell_nodes, geometry_table, is_straight_simplex, owned_cells, spanned
from ...backend.types import Function, Mesh
from ...checks import Array
from ...model.symmetry import WEIGHTS, Symmetry


class QuadraturePoints:
    """It maps the `reference` points and their weights into some owned cells. Arrays have a row for each cell."""

    def __init__(
        self, mesh: Mesh, symmetry: Symmetry, reference: Array, weights: Array, cells: slice = slice(None)
    ) -> None:
        self._mesh, self._symmetry, self.reference, self._weights = mesh, symmetry, reference, weights
        self.cells = np.arange(owned_cells(mesh), dtype=np.int32)[cells]
        self._nodes = cell_nodes(mesh, self.cells)

    @cached_property
    def x(self) -> Array:
        """The points have the shape (3, all points), as a user's functions take them."""
        return (self._nodes.transpose(2, 0, 1) @ geometry_table(self._mesh, self.reference)[0].T).reshape(3, -1)

    @cached_property
    def weights(self) -> Array:
        points = self.reference[:1] if is_straight_simplex(self._mesh) else self.reference
        edges = np.tensordot(self._nodes, geometry_table(self._mesh, points, 1)[1:], (1, 2)).transpose(0, 3, 2, 1)
        factor, power = WEIGHTS[self._symmetry]
        return spanned(edges) * self._weights * factor * self.shaped(self.x[0]) ** power

    def shaped(self, values: Array) -> Array:
        """Give a row for each cell to values that come one for each point, or one for all."""
        shape = self.cells.size, len(self.reference)
        return values.reshape(shape) if values.size == shape[0] * shape[1] else np.broadcast_to(values, shape)

    def of(self, u: Function) -> Array:
        space = u.function_space
        return u.x.array[space.dofmap.list[self.cells]] @ space.ufl_element().tabulate(0, self.reference)[0].T


def gauss_points(mesh: Mesh, degree: int) -> tuple[Array, Array]:
    """Return a rule with positive weights, and with no point on a cell's boundary."""
    return basix.make_quadrature(mesh.basix_cell(), degree, basix.QuadratureType.gauss_jacobi)
