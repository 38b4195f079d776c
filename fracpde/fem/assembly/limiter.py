"""At degree 1, upwind diffusion is switched on near local extrema only, in the manner of Badia and Bonilla."""

from typing import NamedTuple

import numpy as np

from ...backend.reductions import bounds
from ...backend.types import Mat
from ...checks import Array
from ..base.graph import Graph
from ..base.matrices import SUBSET, Resources

_RIPPLE = 4e-4  # of the range of u: smaller differences are no extremum, so that a smooth peak is not clipped
_ONE_SIDED = (0.95, 1.0)  # the detector rises over this range of (S⁺ − S⁻) / (S⁺ + S⁻): from slopes in the ratio 6
_SPEED_MARGIN = 2.0  # on the speeds in a step's guess, which a shock may leave far behind
_ALIKE = (-0.03, 0.2)  # a peak turns smooth over this range of each neighbour's curvature over its own


class Upwind(NamedTuple):
    """This is the upwind diffusion d of each matrix entry: what the true diffusion leaves to do, and all of it."""

    needed: Array
    whole: Array


class _Detected(NamedTuple):
    """This holds the rise along each edge, α at each node, and the derivatives of α."""

    rise: Array
    alpha: Array
    by_rise: Array
    by_bend: tuple[Array, Array] | None  # by the curvature at the far end of each edge, and at the node itself


def _smooth_step(x: Array, start: float, end: float) -> tuple[Array, Array]:
    """Return a cubic that rises from 0 at `start` to 1 at `end`, and its slope."""
    x = np.clip((x - start) / (end - start), 0, 1)
    return x * x * (3 - 2 * x), 6 * x * (1 - x) / (end - start)


class Limiter:
    """It adds Σ_j d_ij (α_i + α_j − α_i α_j) (w_i − w_j), where α is 1 at an extremum and 0 where w is smooth.

    If it `spares_peaks`, α is 0 too at an extremum whose neighbours bend as it does. If the flow `has_shocks`, α is 1
    at Dirichlet nodes, or a shock that should move in from there could stay in the last cells.
    """

    def __init__(self, graph: Graph, upwind: Upwind, free: Array, spares_peaks: bool, has_shocks: bool) -> None:
        self._graph, self._free, self._spares_peaks = graph, free, spares_peaks
        self._diffusion, self._when_latched = upwind.needed, upwind.whole * (_SPEED_MARGIN if has_shocks else 1)
        self._least = (1 - free) * has_shocks
        self._latched: Array | None = None
        is_edge = ~graph.on_diagonal  # at an end of a line, the sum of the rises is a slope and no curvature
        self._to_inner_nodes = is_edge & (graph.across(graph.row_sums(1.0 * is_edge)) > 1) if spares_peaks else is_edge

    def latch(self) -> None:
        """For the rest of its step, let α only rise. That adds diffusion, but an iteration can no longer cycle."""
        self._latched, self._diffusion = np.zeros(self._free.size), self._when_latched

    def _detect(self, w: Array, smoothing: float) -> _Detected:
        graph, rows = self._graph, self._graph.rows
        rise, (low, high) = graph.rise(w), bounds(graph.layout.comm, w)
        height, floor = np.abs(rise), (_RIPPLE * (high - low)) ** 2 + 1e-24
        squares = graph.row_sums(rise * rise) + floor
        lean, share = graph.row_sums(rise * height) / squares, (1 - smoothing) * self._free
        extreme, by_lean = _smooth_step(np.abs(lean), *_ONE_SIDED)
        by_bend = None
        if self._spares_peaks:
            smooth, (by_far, by_own) = self._smoothness(graph.row_sums(rise), floor)
            by_bend = -(share * extreme)[rows] * by_far, -share * extreme * by_own
            share = share * (1 - smooth)
        by_rise = 2 * (share * by_lean * np.sign(lean) / squares)[rows] * (height - lean[rows] * rise)
        alpha = np.maximum(smoothing + share * extreme, self._least)
        return _Detected(rise, alpha if self._latched is None else np.maximum(alpha, self._latched), by_rise, by_bend)

    def _smoothness(self, bend: Array, floor: float) -> tuple[Array, tuple[Array, Array]]:
        """Return 1 where both neighbours bend as a node does, 0 where one does not, and its slopes by the bends."""
        graph, rows = self._graph, self._graph.rows
        size = (bend * bend + floor)[rows]
        likeness = np.where(self._to_inner_nodes, graph.across(bend) * bend[rows] / size, 1.0)
        alike, slopes = _smooth_step(likeness, *_ALIKE)
        smooth = graph.row_products(alike)
        gain = smooth[rows] * slopes / (np.where(alike, alike, 1.0) * size)
        by_own = graph.row_sums(gain * (graph.across(bend) - 2 * likeness * bend[rows]))
        return smooth, (gain * bend[rows], by_own)

    def residual(self, w: Array, smoothing: float) -> Array:
        graph, (rise, alpha, *_) = self._graph, self._detect(w, smoothing)
        return -graph.row_sums(self._diffusion * (1 - (1 - alpha[graph.rows]) * (1 - graph.across(alpha))) * rise)

    def jacobian(self, w: Array, smoothing: float, picard: bool) -> Mat:
        picard |= self._latched is not None
        graph, (rise, alpha, by_rise, by_bend) = self._graph, self._detect(w, smoothing)
        if self._latched is not None:
            self._latched = alpha
        here, there, flux = 1 - alpha[graph.rows], 1 - graph.across(alpha), -self._diffusion * rise * (not picard)
        conductance = self._diffusion * (1 - here * there)
        with Resources() as scratch:

            def of_rises(factors: Array) -> Mat:
                return scratch.own(graph.matrix(factors, -graph.row_sums(factors)))

            alpha_by_w = of_rises(by_rise)
            if by_bend:
                by_bends = scratch.own(scratch.own(graph.matrix(*by_bend)).matMult(of_rises(1.0 * ~graph.on_diagonal)))
                by_bends.axpy(1.0, alpha_by_w, SUBSET)
                alpha_by_w = by_bends
            result = scratch.own(graph.matrix(flux * here, graph.row_sums(flux * there))).matMult(alpha_by_w)
            result.axpy(1.0, of_rises(-conductance), SUBSET)
        return result
