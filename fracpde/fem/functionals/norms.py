"""An L^s norm is taken in parallel, after dividing by the largest value so that no power over- or underflows."""

import math
from collections.abc import Callable

import basix
import numpy as np
import ufl
from dolfinx import fem

from ...backend import jit
from ...backend.cells import cell_nodes, cell_volumes, fill, is_straight_simplex, owned_cells
from ...backend.reductions import largest, total
from ...backend.types import Function, FunctionSpace, Measure
from ...checks import Array
from ...model.symmetry import WEIGHTS, symmetry_of, weight
from ..base.simplex import weighted_mean_power

HIGHEST_QUADRATURE = {1: 60, 2: 30, 3: 14}  # by dimension; past these, basix has no compact rule for a simplex
_ODD_DEGREE = 6  # times the element's, where |u|^s is no polynomial
_SHARP = 100  # for larger s, the largest value between the nodes matters


def power_measure(space: FunctionSpace, s: float) -> Measure:
    """Return dx with a quadrature that is exact for |u|^s when s is a small whole number and u keeps its sign."""
    curved = not is_straight_simplex(space.mesh)
    per_degree = s if s % 2 == 0 else max(math.ceil(s), _ODD_DEGREE)
    degree = per_degree * max(space.ufl_element().degree, 1) + 2 * curved + WEIGHTS[symmetry_of(space)][1]
    return ufl.dx(domain=space.mesh, degree=int(min(degree, HIGHEST_QUADRATURE[space.mesh.topology.dim])))


class Norm:
    """It computes the L^s norm of functions in the space of `template`."""

    def __init__(self, template: Function, s: float) -> None:
        self._u, self._s, self._space = template.copy(), s, template.function_space
        self._comm, element = self._space.mesh.comm, self._space.ufl_element()
        self._table = None
        if element.degree > 1 and s > _SHARP:
            points = basix.create_lattice(element.cell_type, 4 * element.degree, basix.LatticeType.equispaced, True)
            self._table = element.tabulate(0, points)[0].T
        if s < math.inf:
            linear = element.degree == 1 and element.element_family == basix.ElementFamily.P
            is_exact = linear and is_straight_simplex(self._space.mesh)
            self._integral = self._exact() if is_exact else self._by_quadrature()

    def _exact(self) -> Callable[[], float]:
        mesh, u, s = self._space.mesh, self._u.x.array, self._s
        nodes, (factor, power) = cell_nodes(mesh), WEIGHTS[symmetry_of(self._space)]
        volumes, radii = factor * cell_volumes(mesh, nodes), list(nodes[..., 0].T.copy())
        corners = self._space.dofmap.list[: owned_cells(mesh)].T.astype(np.intp)
        return lambda: float(volumes @ weighted_mean_power([u[dofs] for dofs in corners], radii, power, s))

    def _by_quadrature(self) -> Callable[[], float]:
        u, s, space = self._u, self._s, self._space
        power = u * u if s == 2 else abs(u) ** fem.Constant(space.mesh, s)
        form = jit.form(power * weight(space) * power_measure(space, s))
        return lambda: fem.assemble_scalar(form)

    def __call__(self, values: Array) -> float:
        """Return the norm of the function with these owned values."""
        scale = largest(self._comm, values)
        if not 0 < scale < math.inf:
            return scale and math.nan
        array = fill(self._u, values / scale).x.array
        if self._table is not None:
            cells = self._space.dofmap.list
            pieces = np.array_split(cells, len(cells) // 2000 + 1)  # so that the values at the points stay in cache
            peak = largest(self._comm, [np.abs(array[piece] @ self._table).max(initial=0) for piece in pieces])
            array /= peak
            scale *= peak
        if self._s == math.inf:
            return scale
        integral = total(self._comm, self._integral())
        # For s in the tens of thousands every quadrature point can underflow; the norm is then all but the maximum.
        return scale * integral ** (1 / self._s) if 0 < integral < math.inf else scale
