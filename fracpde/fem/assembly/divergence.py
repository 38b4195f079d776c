"""The nodal values of a flow with no divergence can have one, which piles u up where the true flow does not."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from itertools import islice
from typing import NamedTuple

import basix.ufl
import numpy as np
from basix.finite_element import FiniteElement
from numpy.typing import ArrayLike

from ...backend.cells import cell_nodes, geometry_table, owned_cells
from ...backend.reductions import largest, totals
from ...backend.types import Indices
from ...checks import Array
from ...model.meshes import extent
from ...model.problem import Problem
from ...model.symmetry import WEIGHTS

_MOST_CELLS = 5000  # that each rank looks at
_OFF_CENTRE = np.array([0.3, 0.19, 0.23])  # in the reference cell; at its middle, errors can cancel
_SHIFT = 1e-4  # of a cell, in a central difference
_ROUNDING = 1e-7  # of the speed over the width of a cell: what such a difference cannot tell from 0
_PREVAILING = 0.25  # of the false divergence: if this much lies where it exceeds the true one, it matters
_CURED = 0.5  # of it: the most that a higher degree may leave
_JUMP, _FAINT_JUMP = 0.05, 5e-3  # of the speed over the width of a cell: where most is cured, and where it is not
_SCOUTS, _MOST_TIMES, _NEW = 40, 8, 1e-3  # cells that tell a flow's patterns apart, and the share of one that is new

type Component = Callable[[Array, float], ArrayLike]


class FalseDivergence(NamedTuple):
    """Both are false if it does not matter. A higher degree cures a smooth flow, but no jump."""

    is_curable: bool
    is_from_a_jump: bool


def false_divergence(
    components: Sequence[Component], problem: Problem, cells: Indices, times: Sequence[float], higher: int
) -> FalseDivergence:
    """Compare a velocity with its interpolants of the problem's degree and of a `higher` one."""
    cells, comm = cells[cells < owned_cells(problem.mesh)], problem.mesh.comm
    probe = _Spots(components, problem, cells[:: 1 + cells.size // _MOST_CELLS])
    sums, worst = np.zeros(3), 0.0
    if cells.size and len(times) > 1:
        scouts = _Spots(components, problem, cells[:: 1 + cells.size // _SCOUTS])
        times = list(islice(scouts.new_patterns(times), _MOST_TIMES))
    for t in times if cells.size else ():
        with suppress(Exception), np.errstate(all="ignore"):  # the run reads it at such points too, and reports it
            true, scale = probe.true(t)
            false = np.abs(probe.nodal(t) - true)
            prevails = false > np.abs(true) + _ROUNDING * scale
            left = np.abs(probe.interpolated(higher, t) - true) if prevails.any() else false
            sums += np.nansum(false), false[prevails].sum(), left[prevails].sum()
            worst = np.fmax(worst, np.minimum(false, left)[prevails].max(initial=0) / scale.max())
    whole, prevailing, uncured = totals(comm, sums)
    # Along a radius, the higher degree has the right flux through a cell even where it has not the right divergence.
    is_radial = bool(problem.symmetry) and problem.mesh.topology.dim == 1
    matters, is_cured = prevailing > _PREVAILING * whole, uncured < _CURED * prevailing or is_radial
    has_jump = largest(comm, np.array([worst])) > (_JUMP if is_cured else _FAINT_JUMP)
    return FalseDivergence(matters and is_cured, matters and has_jump)


class _Spots:
    """It finds divergences at one spot in each of some cells."""

    def __init__(self, components: Sequence[Component], problem: Problem, cells: Indices) -> None:
        self._components, self._mesh, self._power = components, problem.mesh, WEIGHTS[problem.symmetry][1]
        self._nodes, self._inside = cell_nodes(problem.mesh, cells), _OFF_CENTRE[None, : problem.mesh.topology.dim]
        self._spots, self._tangents = np.split(geometry_table(self._mesh, self._inside, 1)[:, 0] @ self._nodes, [1], 1)
        self._space, self._extent = problem.function_space, extent(problem.mesh)
        self._unknowns = problem.points[problem.function_space.dofmap.list[cells]]
        self._inverses = np.linalg.pinv(self._tangents)[:, : len(components)]

    def new_patterns(self, times: Sequence[float]) -> Iterator[float]:
        """Give each time at which the flow is no sum of multiples of the earlier ones."""
        patterns = np.zeros((0, len(self._spots) * len(self._components)))
        for t in times:
            flow = np.zeros(patterns.shape[1])
            with suppress(Exception), np.errstate(all="ignore"):
                flow = np.nan_to_num(self._read(self._spots, t).ravel(), posinf=0, neginf=0)
            rest = flow - patterns @ flow @ patterns
            if (size := np.linalg.norm(rest)) > _NEW * np.linalg.norm(flow):
                patterns = np.vstack((patterns, rest / size))
                yield t

    def true(self, t: float) -> tuple[Array, Array]:
        """Return the divergence, and the speed over the width of each cell."""
        values = self._read(self._spots, t)
        ahead, behind = (self._read(self._spots + side * _SHIFT * self._tangents, t) for side in (1, -1))
        scale = np.abs(values * self._inverses).sum(axis=(1, 2))
        return self._divergence(values, (ahead - behind) / (2 * _SHIFT)), scale

    def nodal(self, t: float) -> Array:
        """At the very points of the unknowns, since a jump along the cells' sides is decided by their rounding."""
        return self._through(self._unknowns, self._space.ufl_element().basix_element, t)

    def interpolated(self, degree: int, t: float) -> Array:
        element = basix.ufl.element("Lagrange", self._mesh.basix_cell(), degree).basix_element
        return self._through(
            np.clip(geometry_table(self._mesh, element.points)[0] @ self._nodes, *self._extent), element, t
        )

    def _through(self, points: Array, element: FiniteElement, t: float) -> Array:
        found = self._read(points, t) @ element.tabulate(1, self._inside)[:, 0, :, 0].T
        return self._divergence(found[..., :1], found[..., 1:])

    def _read(self, points: Array, t: float) -> Array:
        x = points.reshape(-1, 3).T
        rows = [np.broadcast_to(one(x.copy(), t), x.shape[1]).reshape(points.shape[:2]) for one in self._components]
        return np.stack(rows, axis=1)

    def _divergence(self, values: Array, slopes: Array) -> Array:
        radial = self._power * values[:, 0, 0] / self._spots[:, 0, 0] if self._power else 0
        return (slopes * self._inverses).sum(axis=(1, 2)) + radial
