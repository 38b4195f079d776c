"""The nodal values of a flow with no divergence can have one, which piles u up where the true flow does not."""

from collections.abc import Callable, Sequence
from contextlib import suppress

import numpy as np
from numpy.typing import ArrayLike

from ...backend.cells import cell_nodes, geometry_table, owned_cells
from ...backend.reductions import totals
from ...backend.types import Indices
from ...checks import Array
from ...model.problem import Problem
from ...model.symmetry import WEIGHTS

_MOST_CELLS = 5000  # that each rank looks at
_OFF_CENTRE = np.array([0.3, 0.19, 0.23])  # in the reference cell; at its middle, errors can cancel
_SHIFT = 1e-4  # of a cell, in a central difference
_ROUNDING = 1e-7  # of the speed over the width of a cell: what such a difference cannot tell from 0
_FALSE_SHARE = 0.5  # of the true divergence: a smaller false one is an error like any other of the mesh

type Component = Callable[[Array, float], ArrayLike]


def has_false_divergence(
    components: Sequence[Component], problem: Problem, cells: Indices, times: Sequence[float]
) -> bool:
    """Say whether, at a point in each of some cells, much of the divergence comes from interpolating the velocity."""
    mesh, space = problem.mesh, problem.function_space
    cells = cells[cells < owned_cells(mesh)]
    cells = cells[:: 1 + cells.size // _MOST_CELLS]
    inside = _OFF_CENTRE[None, : mesh.topology.dim]
    places = geometry_table(mesh, inside, 1)[:, 0] @ cell_nodes(mesh, cells)  # that point, then a tangent for each axis
    spots, tangents = places[:, :1], places[:, 1:]
    inverses = np.linalg.pinv(tangents)[:, : len(components)]
    basis, nodes = space.ufl_element().tabulate(1, inside)[:, 0], problem.points[space.dofmap.list[cells]]

    def read(points: Array, t: float) -> Array:
        x = points.reshape(-1, 3).T
        rows = [np.broadcast_to(one(x.copy(), t), x.shape[1]).reshape(points.shape[:2]) for one in components]
        return np.stack(rows, axis=1)

    def divergence(values: Array, slopes: Array) -> Array:
        power = WEIGHTS[problem.symmetry][1]
        return (slopes * inverses).sum(axis=(1, 2)) + (power * values[:, 0, 0] / spots[:, 0, 0] if power else 0)

    sums = np.zeros(3)
    for t in times if cells.size else ():
        with suppress(Exception), np.errstate(all="ignore"):  # the run itself reports data that fails
            values, nodal = read(spots, t), read(nodes, t) @ basis.T
            ahead, behind = (read(spots + side * _SHIFT * tangents, t) for side in (1, -1))
            true = divergence(values, (ahead - behind) / (2 * _SHIFT))
            false = divergence(nodal[..., :1], nodal[..., 1:]) - true
            sums += [np.nansum(np.abs(one)) for one in (false, true, values * inverses)]
    false_sum, true_sum, speeds = totals(mesh.comm, sums)
    return bool(false_sum > _FALSE_SHARE * true_sum + _ROUNDING * speeds)
