"""A flow that the mesh does not resolve makes Galerkin's solution oscillate from node to node."""

from typing import NamedTuple

import numpy as np

from ...backend.reductions import anywhere, bounds
from ...checks import Array
from ...model.problem import Problem
from ..base.graph import Graph

# By degree: of the squared rises around a node, this net share of one sign makes it an extremum or a ridge.
_EXTREME = {1: 0.99, 2: 0.9, 3: 0.9}
_NEAREST = 0.6  # of a cell. Above degree 1, a node also has neighbours that lie beyond others.
_ALONG_AXIS = 0.3  # of the longest edge of a node in that direction
_HARMLESS = 0.02  # of the range of u
_NOISE = 1e-6  # of the size of u
_REMEMBERED = 8  # earlier solves; a step that is refused goes back by fewer


class Spikes:
    """It finds each extremum beside a spike of the other kind. A smooth peak has none, nor has a resolved front."""

    def __init__(self, graph: Graph, problem: Problem) -> None:
        self._graph, self._extreme = graph, _EXTREME[problem.degree]
        self._sides = []  # for each axis: the edges that go forward along it, and those that go back
        self._is_near = np.ones(graph.rows.size, bool)
        for x in problem.points[: graph.layout.size].T[: problem.mesh.geometry.dim]:
            step = graph.rise(x)
            longest = graph.row_maxima(np.abs(step))
            least = _ALONG_AXIS / problem.degree * longest[graph.rows]
            self._sides.append((step > least, step < -least))
            if problem.degree > 1:
                self._is_near &= np.abs(step) < _NEAREST * graph.row_maxima(graph.across(longest))[graph.rows]

    def _on_both_sides(self, edges: Array | bool, axis: int) -> Array:
        forward, back = (self._graph.row_sums(1.0 * (edges & side)) for side in self._sides[axis])
        return 1.0 * (forward * back > 0)

    @np.errstate(all="ignore")
    def beside(self, u: Array, span: float) -> Array:
        """Return 1 at those nodes and 0 at the others. `span` is the range of u."""
        graph, rise = self._graph, self._graph.rise(u) * self._is_near / (span or 1.0)
        lean = graph.row_sums(rise * np.abs(rise)) / (graph.row_sums(rise * rise) + 1e-300)
        kind, is_steep = np.sign(lean) * (np.abs(lean) > self._extreme), np.abs(rise) > _HARMLESS
        opposed, found = is_steep & (kind[graph.rows] * graph.across(kind) < 0), np.zeros(u.size)
        for axis, (forward, back) in enumerate(self._sides):
            to_spikes = graph.row_sums(opposed * (forward | back) * graph.across(self._on_both_sides(is_steep, axis)))
            found += to_spikes * self._on_both_sides(True, axis)  # at the boundary, any slope ends in an extremum
        return np.minimum(found, 1)


class Sighting(NamedTuple):
    """A solve at time t gave a u of this range."""

    t: float
    span: float
    is_smooth: bool


class OscillationWatch:
    """It is shown every solve, of which some look ahead in time, and some belong to steps that are refused."""

    def __init__(self, graph: Graph, problem: Problem) -> None:
        self._comm, self._spikes = graph.layout.comm, Spikes(graph, problem)
        self.sightings: list[Sighting] = []

    def look(self, t: float, u: Array) -> tuple[Array, float]:
        """Return where u oscillates, and for how long it may have done so, or 0.

        A solution that starts from 0 is measured against the range that it is known to reach later.
        """
        low, high = bounds(self._comm, u)
        later = [one for one in self.sightings if one.t > t]
        smooth = sorted(one for one in self.sightings if one.t < t and one.is_smooth)[-_REMEMBERED:]
        where = self._spikes.beside(u, max(high - low, _NOISE * max(-low, high), *(one.span for one in later)))
        is_smooth = not anywhere(self._comm, where.any())
        self.sightings = [*smooth, Sighting(t, high - low, is_smooth), *later]
        return where, 0.0 if is_smooth else t - (smooth[-1].t if smooth else 0.0)
