"""A flow that the mesh does not resolve makes Galerkin's solution oscillate from node to node."""

import numpy as np
from dolfinx import fem

from ...backend.reductions import anywhere, bounds
from ...checks import Array
from ...model import parts
from ...model.problem import Problem
from ..base.graph import Graph

_EXTREME = 0.99  # of the squared rises around a node: the net share of one sign that makes it an extremum or a ridge
_TWO_SIDED = 0.4  # the mean direction of the steep edges at a node is shorter than this, unless they lie to one side
_HARMLESS = 0.02  # of the range of u
_NOISE = 1e-6  # of the size of u


class OscillationWatch:
    """It looks for a spike beside an extremum of the other kind. A smooth peak has none, nor has a resolved front."""

    def __init__(self, graph: Graph, problem: Problem) -> None:
        mesh, self._graph = problem.mesh, graph
        outer = fem.locate_dofs_topological(problem.function_space, mesh.topology.dim - 1, parts.facets(mesh, None))
        self._is_inner = ~np.isin(np.arange(graph.layout.size), outer)  # on the boundary, any slope ends in an extremum
        edges = np.array([graph.rise(x) for x in problem.points[: graph.layout.size].T[: mesh.geometry.dim]])
        self._directions = edges / (np.linalg.norm(edges, axis=0) + 1e-300)
        self.range = 0.0  # the largest that u has had in any solve

    @np.errstate(all="ignore")
    def sees(self, u: Array) -> bool:
        graph, (low, high) = self._graph, bounds(self._graph.layout.comm, u)
        self.range = max(self.range, high - low, _NOISE * max(-low, high))
        rise = graph.rise(u) / (self.range or 1.0)
        lean = graph.row_sums(rise * np.abs(rise)) / (graph.row_sums(rise * rise) + 1e-300)
        kind = np.sign(lean) * (np.abs(lean) > _EXTREME) * self._is_inner
        is_steep = np.abs(rise) > _HARMLESS
        side = np.linalg.norm([graph.row_sums(is_steep * along) for along in self._directions], axis=0)
        spike = kind * (side < _TWO_SIDED * graph.row_sums(1.0 * is_steep))
        return anywhere(graph.layout.comm, (is_steep & (spike[graph.rows] * graph.across(kind) < 0)).any())
