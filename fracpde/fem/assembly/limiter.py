"""At degree 1, upwind diffusion is switched on near local extrema only, in the manner of Badia and Bonilla."""

import numpy as np
from petsc4py import PETSc

from ...backend.reductions import bounds
from ...backend.types import Mat
from ...checks import Array
from ..base.graph import Graph

_RIPPLE = 4e-4  # of the range of u: smaller differences are no extremum, so that a smooth peak is not clipped
_ONE_SIDED = (0.95, 1.0)  # the detector rises over this range of (S⁺ − S⁻) / (S⁺ + S⁻): from slopes in the ratio 6


class Limiter:
    """It adds Σ_j d_ij (α_i + α_j − α_i α_j) (w_i − w_j), where α is 1 at an extremum and 0 where w is smooth."""

    def __init__(self, graph: Graph, diffusion: Array, free: Array) -> None:
        self._graph, self._diffusion, self._free = graph, diffusion, free
        self._latched: Array | None = None

    def latch(self) -> None:
        """For the rest of its step, let α only rise. That adds diffusion, but an iteration can no longer cycle."""
        self._latched = np.zeros(self._free.size)

    def _detect(self, w: Array, smoothing: float) -> tuple[Array, Array, Array]:
        """Return the rise to each neighbour, α at each node, and the derivative of α by each neighbour."""
        graph, rows = self._graph, self._graph.rows
        rise, (low, high) = graph.rise(w), bounds(graph.layout.comm, w)
        height = np.abs(rise)
        squares = graph.row_sums(rise * rise) + (_RIPPLE * (high - low)) ** 2 + 1e-24
        lean = graph.row_sums(rise * height) / squares
        (start, end), share = _ONE_SIDED, 1 - smoothing
        x = np.clip((np.abs(lean) - start) / (end - start), 0, 1) * self._free
        by_lean = share * 6 * x * (1 - x) / (end - start) * np.sign(lean) / squares
        slopes = 2 * by_lean[rows] * (height - lean[rows] * rise)
        alpha = smoothing + share * x * x * (3 - 2 * x)
        return rise, alpha if self._latched is None else np.maximum(alpha, self._latched), slopes

    def residual(self, w: Array, smoothing: float) -> Array:
        graph, (rise, alpha, _) = self._graph, self._detect(w, smoothing)
        return -graph.row_sums(self._diffusion * (1 - (1 - alpha[graph.rows]) * (1 - graph.across(alpha))) * rise)

    def jacobian(self, w: Array, smoothing: float, picard: bool) -> Mat:
        picard |= self._latched is not None
        graph, (rise, alpha, slopes) = self._graph, self._detect(w, smoothing)
        if self._latched is not None:
            self._latched = alpha
        here, there, flux = 1 - alpha[graph.rows], 1 - graph.across(alpha), -self._diffusion * rise * (not picard)
        conductance = self._diffusion * (1 - here * there)
        frozen = graph.matrix(-conductance, graph.row_sums(conductance))
        by_alpha = graph.matrix(flux * here, graph.row_sums(flux * there))
        alpha_by_w = graph.matrix(slopes, -graph.row_sums(slopes))
        result = by_alpha.matMult(alpha_by_w)
        result.axpy(1.0, frozen, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
        for matrix in (frozen, by_alpha, alpha_by_w):
            matrix.destroy()
        return result
