"""Reading a function of x at many points of some cells or facets."""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property

import basix
import numpy as np
from dolfinx.mesh import entities_to_geometry

from ...backend.reductions import total
from ...backend.types import Indices
from ...checks import Array
from ...model.problem import Problem

_SEARCH_POINTS = {1: 4000, 2: 60_000, 3: 60_000}  # in all, by dimension, unless that leaves too few for each cell
_LEAST_LATTICE, _MOST_LATTICE = 6, {1: 2000, 2: 16, 3: 8}  # intervals along an edge
_DRAWS, _LEAST_DRAWS = 30_000, 64  # random points: in all, and in each cell with a jump

type OfX = Callable[[Array], Array]


class Pieces:
    """Some owned cells or facets, taken as straight. Each has a `cell`, and a `size` in proportion to its measure."""

    def __init__(self, problem: Problem, dim: int, entities: Indices, cells: Indices, sizes: Array) -> None:
        mesh = problem.mesh
        self.comm, self.dim, self.cells, self.sizes, self._degree = mesh.comm, dim, cells, sizes, problem.degree
        self._shape = basix.cell.subentity_types(mesh.basix_cell())[dim][0]
        self._linear = basix.create_element(basix.ElementFamily.P, self._shape, 1)
        mesh.topology.create_connectivity(dim, mesh.topology.dim)
        self.vertices = mesh.geometry.x[entities_to_geometry(mesh, dim, entities)[:, : self._linear.dim]]

    def values(self, function: OfX, points: Array, which: Indices | slice = slice(None)) -> Array:
        """At reference points that all share, or that each has of its own. NaN where the function fails."""
        table = self._linear.tabulate(0, points.reshape(-1, self.dim)).reshape(*points.shape[:-1], self._linear.dim)
        x = table @ self.vertices[which]
        with suppress(Exception):
            return np.broadcast_to(function(x.reshape(-1, 3).T), x.size // 3).reshape(x.shape[:-1])
        return np.full(x.shape[:-1], np.nan)

    @cached_property
    def lattice(self) -> Array:
        along = (_SEARCH_POINTS[self.dim] / max(total(self.comm, self.cells.size), 1)) ** (1 / self.dim)
        count = min(max(int(along), _LEAST_LATTICE), _MOST_LATTICE[self.dim])
        return basix.create_lattice(self._shape, count, basix.LatticeType.equispaced, True)

    def misfits(self, values: Array, degree: int) -> Array:
        """How far the values on the lattice lie from a polynomial."""
        polynomials = basix.tabulate_polynomials(basix.PolynomialType.legendre, self._shape, degree, self.lattice)
        basis = np.linalg.qr(polynomials.T)[0]
        return np.abs(values - values @ basis @ basis.T).max(axis=1, initial=0)

    def rules(self, nodal: bool) -> list[tuple[Array, Array]]:
        """The points at which a solve may read data, and their shares in its mean. The finest rule is the last."""
        rules = [basix.make_quadrature(self._shape, degree) for degree in range(self._degree, 2 * self._degree + 3)]
        if nodal:
            (points, weights), variant = rules[0], basix.LagrangeVariant.gll_warped
            element = basix.create_element(basix.ElementFamily.P, self._shape, self._degree, variant)
            rules = [(element.points, weights @ element.tabulate(0, points)[0, :, :, 0])]
        return [(points, weights / weights.sum()) for points, weights in rules]

    def draws(self, count: int) -> Array:
        """Random points for so many pieces."""
        shape = count, max(int(_DRAWS / max(total(self.comm, count), 1)), _LEAST_DRAWS)
        rng = np.random.default_rng(self.comm.rank)
        if self._linear.dim == self.dim + 1:
            return rng.dirichlet(np.ones(self.dim + 1), shape)[..., 1:]
        return rng.random((*shape, self.dim))
