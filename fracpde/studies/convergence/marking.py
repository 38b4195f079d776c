"""From indicators to a finer mesh, in one go, so that few solves are needed."""

import itertools
import math

import numpy as np
from scipy.spatial import KDTree

from ...backend.cells import cell_nodes, cell_volumes
from ...backend.reductions import largest, total
from ...backend.types import Mesh
from ...checks import Array
from ...model.refinement import refine
from .indicators import ROUGH, Indicators, predicted

# What halving a cell does to its own error and to the error that it spreads: at degree 3, and at a corner or a front.
_SMOOTH_GAIN, _ROUGH_GAIN = (2.0**-4, 2.0**-6), (2.0**-1.5, 2.0**-1.3)
_MOST_HALVINGS = {1: 6, 2: 3, 3: 2}  # of a whole cell, by dimension
_MOST_ROUGH_HALVINGS = {1: 4, 2: 2, 3: 1}
_MOST_DEPTH = 12  # of the halvings towards a vertex
_MOST_FOCI = 12
_FOCUSED = 0.03  # of the whole error: a vertex whose rough cells hold this much is a singular point
_SMALLEST = 1e-11  # of the coordinates: a narrower cell is lost in rounding


def finer_mesh(
    mesh: Mesh, cells: Indicators, reduction: float, most_cells: float, least: Array, base: Mesh
) -> Mesh | None:
    """A mesh whose error should be smaller by the factor `reduction`, or as near as `most_cells` allows.

    None if no cell can be refined. Each is halved at `least` so often, if there is room. The `base` is `mesh`, or a
    mesh that was halved to give it. That is then the one to be refined, so that its own halving will be fine enough.
    """
    plan = _RefinementPlan(mesh, cells)
    wanted, room = plan.halvings(reduction, most_cells, least), most_cells - _count(mesh)
    # Closing the mesh adds cells that the plan does not count, so it may have to ask for fewer.
    smaller = (plan.halvings(reduction, _count(mesh) + room / parts, 0 * least) for parts in (2, 4, 16))
    for halvings in itertools.chain([wanted], smaller, [np.minimum(wanted, 1)]):
        finer = plan.carry_out(halvings, base)
        if finer is not base and _count(finer) <= most_cells:
            return finer
    return None


def _count(mesh: Mesh) -> int:
    return mesh.topology.index_map(mesh.topology.dim).size_global


def _widths(mesh: Mesh, nodes: Array) -> Array:
    return cell_volumes(mesh, nodes) ** (1 / mesh.topology.dim)


class _RefinementPlan:
    """A cell is halved as a whole. One at a singular point is halved once, and then only towards that point."""

    def __init__(self, mesh: Mesh, cells: Indicators) -> None:
        self._mesh, self._cells, self._comm, self._dim = mesh, cells, mesh.comm, mesh.topology.dim
        self._nodes, self._whole = cell_nodes(mesh), predicted(mesh.comm, cells.local, cells.spreading)
        self._rough = cells.share > ROUGH
        self._gains = [np.where(self._rough, *pair) for pair in zip(_ROUGH_GAIN, _SMOOTH_GAIN, strict=True)]
        self._foci, self._focus = self._find_foci()
        rough_limit = np.where(self._focus >= 0, _MOST_DEPTH, _MOST_ROUGH_HALVINGS[self._dim])
        self._limits = np.where(self._rough, rough_limit, _MOST_HALVINGS[self._dim])
        room = np.log2(_widths(mesh, self._nodes) / (_SMALLEST * largest(mesh.comm, self._nodes)))
        self._limits = np.minimum(self._limits, np.floor(room).clip(min=0))

    def _find_foci(self) -> tuple[Array, Array]:
        """The singular points, and for each cell the one that it touches, or −1."""
        parts = self._rough * (self._cells.local**2 / (self._whole or 1) + self._cells.spreading) / (self._whole or 1)
        chosen = np.flatnonzero(parts > _FOCUSED / 100)
        nodes, parts = (np.concatenate(self._comm.allgather(one[chosen])) for one in (self._nodes, parts))
        foci: list[Array] = []
        while len(foci) < _MOST_FOCI and parts.size and self._dim > 1:
            points, places = np.unique(nodes.reshape(-1, 3), axis=0, return_inverse=True)
            sums = np.bincount(places.ravel(), parts.repeat(nodes.shape[1]))
            if sums.max() < _FOCUSED:
                break
            foci.append(points[sums.argmax()])
            parts = parts * ~(nodes == foci[-1]).all(axis=2).any(axis=1)
        focus = np.full(len(self._nodes), -1)
        for number, point in reversed(list(enumerate(foci))):
            focus[(self._nodes == point).all(axis=2).any(axis=1) & self._rough] = number
        return np.array(foci).reshape(-1, 3), focus

    def halvings(self, reduction: float, most_cells: float, least: Array) -> Array:
        """Halve where a new cell buys the most, down to the price at which the goal or the limit is reached."""
        (local, spreading, _), goal = self._cells, self._whole / reduction
        growth = np.where(self._focus >= 0, 1.0, 2.0**self._dim)

        def at(log_price: float) -> Array:
            with np.errstate(divide="ignore"):
                own = (np.log(local**2 / goal) - log_price) / np.log(growth / self._gains[0] ** 2)
                spread = (np.log(spreading) - log_price) / np.log(growth / self._gains[1])
            return np.minimum(np.ceil(np.maximum(own, spread)).clip(min=least), self._limits)

        def enough(counts: Array) -> tuple[bool, bool]:
            left = predicted(self._comm, local * self._gains[0] ** counts, spreading * self._gains[1] ** counts)
            cells = np.where(self._focus >= 0, 1 + counts * 2**self._dim, growth**counts)
            return left <= goal, total(self._comm, cells.sum()) > most_cells

        if not goal:
            return np.minimum(np.ones(local.size), self._limits) * (2**self._dim * _count(self._mesh) <= most_cells)
        # At a lower price than this, even all the cells together would gain nothing that matters.
        low, high = math.log(goal / (10 * _count(self._mesh))) - self._dim * 2, math.log(self._whole * reduction) + 1
        for _ in range(20):
            middle = (low + high) / 2
            low, high = (middle, high) if any(enough(at(middle))) else (low, middle)
        return at(high) if enough(at(low))[1] else at(low)

    def carry_out(self, halvings: Array, base: Mesh) -> Mesh:
        """Refine until each cell is as narrow as the old cell nearest to it asks."""
        widths, focused = _widths(self._mesh, self._nodes), self._focus >= 0
        wanted = widths / 2.0 ** np.where(focused, np.minimum(halvings, 1), halvings)
        centres, wanted = (np.concatenate(self._comm.allgather(one)) for one in (self._nodes.mean(axis=1), wanted))
        deepest = [largest(self._comm, (2.0**halvings / widths)[self._focus == k]) for k in range(len(self._foci))]
        tree, mesh = KDTree(centres), base
        for _ in range(int(largest(self._comm, halvings))):
            nodes = cell_nodes(mesh)
            middles = nodes.mean(axis=1, keepdims=True)
            if base is self._mesh:
                limit = wanted[tree.query(middles[:, 0])[1]]
            else:  # each of a cell's halves must get its width
                limit = 2 * wanted[tree.query((middles + nodes) / 2)[1]].min(axis=1)
            for point, inverse in zip(self._foci, deepest, strict=True):
                limit = np.where((nodes == point).all(axis=2).any(axis=1), np.minimum(limit, 1 / inverse), limit)
            marked = np.flatnonzero(_widths(mesh, nodes) > 1.5 * limit).astype(np.int32)
            if not self._comm.allreduce(marked.size):
                break
            mesh = refine(mesh, marked)
        return mesh
