"""A flow that the mesh does not resolve makes Galerkin's solution oscillate from node to node."""

from typing import NamedTuple

import numpy as np

from ...backend.reductions import anywhere, bounds
from ...checks import Array, Json
from ...model.problem import Problem
from ...notices import log
from ..base.graph import Graph

# Of the squared rises around a node, this net share of one sign makes it an extremum: on a line, and on a ridge.
_EXTREME, _RIDGE = 0.99, 0.9
_NEAREST = 0.6  # of a cell. Above degree 1, a node also has neighbours that lie beyond others.
_ALONG_AXIS = 0.3  # of the longest edge of a node in that direction
_SQUARE = 0.03  # of the same: an edge that goes less far in a direction is square to it
_HARMLESS = 0.02  # of the range of u
_LEAST_RANGE = 1e-6  # of the size of u
_DOMINANT = 0.1  # of the range of u: larger spikes may have made that range
_OUTGROWN = 4.0  # once the range of u is this many times larger, an oscillation that was seen no longer counts
_REMEMBERED = 8  # earlier solves; a step that is refused goes back by fewer


class Spikes:
    """It finds each extremum beside a spike of the other kind. A smooth peak has none, nor has a resolved front."""

    def __init__(self, graph: Graph, problem: Problem) -> None:
        self._graph, self._extreme = graph, _EXTREME if problem.degree == problem.mesh.topology.dim == 1 else _RIDGE
        self._sides = []  # for each axis: the edges that go forward along it, and those that go back
        is_near, is_square = np.ones(graph.rows.size, bool), []
        for x in problem.points[: graph.layout.size].T[: problem.mesh.geometry.dim]:
            step = graph.rise(x)
            longest = graph.row_maxima(np.abs(step))
            least = _ALONG_AXIS / problem.degree * longest[graph.rows]
            self._sides.append((step > least, step < -least))
            is_square.append(np.abs(step) <= _SQUARE * longest[graph.rows])
            if problem.degree > 1:
                is_near &= np.abs(step) < _NEAREST * graph.row_maxima(graph.across(longest))[graph.rows]
        # A slope across the flow hides an extremum from the whole neighbourhood, but not from a line of the mesh.
        lines = [np.delete(is_square, axis, 0).all(axis=0) for axis in range(len(is_square)) if len(is_square) > 1]
        self._neighbourhoods = [is_near, *(is_near & line for line in lines)]

    def _on_both_sides(self, edges: Array, axis: int) -> Array:
        forward, back = (self._graph.row_sums(1.0 * (edges & side)) for side in self._sides[axis])
        return 1.0 * (forward * back > 0)

    @np.errstate(all="ignore")
    def beside(self, u: Array, span: float) -> Array:
        """Return 1 at those nodes and 0 at the others. `span` is the range of u."""
        rise = self._graph.rise(u) / (span or 1.0)
        return np.minimum(sum(self._among(edges, rise * edges) for edges in self._neighbourhoods), 1)

    def _among(self, edges: Array, rise: Array) -> Array:
        graph = self._graph
        lean = graph.row_sums(rise * np.abs(rise)) / (graph.row_sums(rise * rise) + 1e-300)
        kind, is_steep = np.sign(lean) * (np.abs(lean) > self._extreme), np.abs(rise) > _HARMLESS
        opposed, found = is_steep & (kind[graph.rows] * graph.across(kind) < 0), np.zeros(lean.size)
        for axis, (forward, back) in enumerate(self._sides):
            to_spikes = graph.row_sums(opposed * (forward | back) * graph.across(self._on_both_sides(is_steep, axis)))
            found += to_spikes * self._on_both_sides(edges, axis)  # at the boundary, any slope ends in an extremum
        return found


class Sighting(NamedTuple):
    """A solve at time t gave a u of this range."""

    t: float
    span: float
    is_smooth: bool


class OscillationWatch:
    """It is shown every solve, and says whether a stabiliser `is_waiting`."""

    def __init__(self, graph: Graph, problem: Problem) -> None:
        self._comm, self._spikes = graph.layout.comm, Spikes(graph, problem)
        self._sightings: list[Sighting] = []
        self._span = self._woken_span = 0.0  # the range of u: in the last solve, and when the stabiliser was woken
        self.has_woken = False
        self.requested = np.zeros(0)  # the times that the user has asked for

    @property
    def is_waiting(self) -> bool:
        return not self._woken_span

    def look(self, t: float, u: Array, looks_ahead: bool) -> tuple[Array, float]:
        """Return where u oscillates while the stabiliser waits, and for how long it may have done so, or 0.

        A solve that `looks_ahead` shows only the range that u will reach. An oscillation is measured against
        the largest range up to the next requested time.
        """
        low, high = bounds(self._comm, u)
        later = [one for one in self._sightings if one.t > t]
        smooth = sorted(one for one in self._sightings if one.t < t and one.is_smooth)[-_REMEMBERED:]
        self._span, where = max(high - low, _LEAST_RANGE * max(-low, high)), np.zeros(u.size)
        if self.is_waiting and not looks_ahead:
            horizon = self.requested[self.requested.searchsorted(t) :][:1].sum()
            where = self._spikes.beside(u, max([self._span, *(one.span for one in later if one.t <= horizon)]))
        elif self.is_waiting and self._is_unstable(u):
            return where, 0.0
        elif self._span > _OUTGROWN * self._woken_span > 0 and not looks_ahead:
            log.info("t = %.9g: u has outgrown its oscillation, so the stabiliser waits again", t)
            self._woken_span = 0.0
        is_smooth = not anywhere(self._comm, where.any())
        self._sightings = [*smooth, Sighting(t, high - low, is_smooth and not looks_ahead), *later]
        return where, 0.0 if is_smooth else t - (smooth[-1].t if smooth else 0.0)

    def _is_unstable(self, u: Array) -> bool:
        """Galerkin's method can blow up from node to node. The range is then that of the spikes, and says nothing."""
        return anywhere(self._comm, self._spikes.beside(u, self._span * _DOMINANT / _HARMLESS).any())

    def wake(self) -> None:
        self._woken_span, self.has_woken = self._span, True

    def save(self) -> Json:
        return [self._woken_span, self.has_woken, *map(list, self._sightings)]

    def load(self, saved: Json) -> None:
        self._woken_span, self.has_woken, *sightings = saved
        self._sightings = [Sighting(*numbers) for numbers in sightings]
