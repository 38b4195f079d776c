"""Where the error lies, from two solutions of neighbouring degrees on one mesh.

Their difference is the error of the lower one. What share of that the higher one keeps shows in how fast its own
expansion in polynomials falls off in each cell: slowly at a corner or a front, and fast where it is smooth.
"""

from dataclasses import dataclass
from typing import NamedTuple

import basix.ufl
import numpy as np

from ...backend.cells import cell_nodes, cell_volumes, owned_cells
from ...backend.reductions import largest, total, totals
from ...backend.types import Function, FunctionSpace
from ...checks import Array
from ...fem.base.quadrature import QuadraturePoints, gauss_points
from ...model.symmetry import symmetry_of
from ...parallel import Comm

# The share of the error that one more degree leaves, against the fall in the expansion's last term. A sine gives 0.75
# times that fall. At a jump, a corner or a front the fall is 0.15 or more, and the error that is left is up to 1.5
# times the difference.
MOST_SHARE = 1.5
_FALLS, _SHARES = (0.0, 0.08, 0.12, 0.18), (0.0, 0.12, 0.3, MOST_SHARE)
ROUGH = 0.5  # a cell with a larger share than this is not smooth
_STEEPNESS = 3.0  # the gradient of the highest term over that of the linear one, at equal size


class Indicators(NamedTuple):
    """For each cell, its part in the error of the higher degree, relative to the solution."""

    local: Array  # the error in the cell itself, which adds up in squares
    spreading: Array  # what it does to the solution elsewhere, which adds up plainly
    share: Array  # of the lower degree's error


class Roughness(NamedTuple):
    """What one solution shows of its own error."""

    cells: Indicators
    share: float  # of the lower degree's error, over the whole mesh
    size: float  # the L² norm that the indicators are relative to


@dataclass
class Comparer:
    """Compares functions in the spaces of the `lower` and the `higher` degree."""

    lower: FunctionSpace
    higher: FunctionSpace

    def __post_init__(self) -> None:
        mesh, degree = self.higher.mesh, self.higher.ufl_element().degree
        self._comm, count = mesh.comm, owned_cells(mesh)
        points, weights = gauss_points(mesh, 2 * degree)
        self._tables = [space.ufl_element().tabulate(0, points)[0].T for space in (self.lower, self.higher)]
        self._dofs = [space.dofmap.list[:count].astype(np.intp) for space in (self.lower, self.higher)]
        self._weights = QuadraturePoints(mesh, symmetry_of(self.higher), points, weights).weights
        self.volumes, self._shares = self._weights.sum(axis=1), weights / weights.sum()
        self.widths = cell_volumes(mesh, cell_nodes(mesh)) ** (1 / mesh.topology.dim)
        self._beyond = []  # for each lower degree, from values at the points to what it cannot hold of them
        for low in range(degree):
            basis = basix.ufl.element("DG", mesh.basix_cell(), low).tabulate(0, points)[0]
            root = np.sqrt(self._shares)[:, None]
            self._beyond.append((np.eye(len(points)) - basis @ np.linalg.pinv(root * basis) * root.T).T)

    def _norms(self, values: Array) -> Array:
        return np.sqrt(np.square(values) @ self._shares * self.volumes)

    def _values(self, u: Function, scale: float) -> Array:
        """At the points, in units of `scale`."""
        which = int(u.function_space is self.higher)
        return u.x.array[self._dofs[which]] / scale @ self._tables[which]

    def _expansion(self, values: Array) -> tuple[Array, Array, Array]:
        """In each cell: the size of the last term, that of all but the mean, and the share."""
        variation, *_, before, last = [self._norms(values @ beyond) for beyond in (self._beyond[0], *self._beyond)]
        # Where one term happens to vanish, the fall over two terms is the better guide.
        tiny = 1e-13 * np.sqrt(self.volumes)
        fall = last / (before + tiny)
        if len(self._beyond) > 2:
            fall = np.minimum(fall, np.sqrt(last / (variation + tiny)))
        return last, variation, np.interp(fall, _FALLS, _SHARES)

    def roughness(self, higher: Function, least_size: float, least_peak: float, spreads: bool) -> Roughness:
        """Errors are relative to the L² norm, to `least_size`, or to the norm that it would have with `least_peak`.

        An error `spreads` only by a flux.
        """
        scale = largest(self._comm, higher.x.array) or 1.0
        values = self._values(higher, scale)
        last, variation, share = self._expansion(values)
        sums = np.vdot(self._weights, values**2), np.sum((variation / self.widths) ** 2), np.vdot(self._weights, values)
        square, slope, amount, volume = totals(self._comm, [*sums, self.volumes.sum()])
        size = max(np.sqrt(square) * max(least_peak / scale, 1.0), least_size / scale) or 1.0
        # An error in the energy reaches the rest of the domain in its square, as in Aubin and Nitsche's argument.
        local, spreading = last / size, (_STEEPNESS * last / self.widths) ** 2 / (slope or 1.0)
        spreading *= spreads * min(largest(self._comm, values - amount / volume) * np.sqrt(volume) / size, 1.0)
        cells = Indicators(share * local, share * np.minimum(share / ROUGH, 1) * spreading, share)
        before, after = predicted(self._comm, local, spreading), predicted(self._comm, cells.local, cells.spreading)
        return Roughness(cells, after / before if before else 0.0, size * scale)

    def difference(self, lower: Function, higher: Function, size: float) -> tuple[float, Array]:
        """In L² relative to `size`, and at its largest in each cell."""
        gaps = np.abs(self._values(higher, size) - self._values(lower, size))
        return np.sqrt(total(self._comm, np.vdot(self._weights, gaps**2))), size * gaps.max(axis=1, initial=0)

    def data(self, lower: Function, higher: Function) -> Indicators:
        """For two interpolants of a source or of initial data. What counts is the amount that each cell gets wrong."""
        scale = largest(self._comm, higher.x.array) or 1.0
        low, high = self._values(lower, scale), self._values(higher, scale)
        share = self._expansion(high)[2]
        amount = total(self._comm, np.vdot(self._weights, np.abs(high))) or 1.0
        missed = np.abs((self._weights * (high - low)).sum(axis=1))
        # Across a jump the two can miss by the same amount.
        missed = np.maximum(missed, 0.2 * (share > ROUGH) * (self._weights * np.abs(high - low)).sum(axis=1))
        return Indicators(0 * share, share * missed / amount, share)


def predicted(comm: Comm, local: Array, spreading: Array) -> float:
    """The whole error that some indicators stand for."""
    squares, plain = totals(comm, [local @ local, spreading.sum()])
    return float(np.sqrt(squares) + plain)


def worst(one: Indicators, other: Indicators, weight: float = 1.0) -> Indicators:
    """The larger of the two in each cell."""
    other = Indicators(weight * other.local, weight * other.spreading, other.share)
    leads = other.local + other.spreading > one.local + one.spreading
    local, spreading = np.maximum(one.local, other.local), np.maximum(one.spreading, other.spreading)
    return Indicators(local, spreading, np.where(leads, other.share, one.share))
