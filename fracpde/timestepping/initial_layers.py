"""In the thin initial layers after t = 0 and after a jump, the solution need not be followed closely.

An error in a step that is shorter than its layer harms later times only in proportion to the step.
"""

from ..checks import EPS, Array

FINEST_AT_START = 1e-20  # of the first requested time
FINEST_AFTER_JUMP = 1e-9  # of t
_WIDEST = 1e-3  # of the first requested time
_ROUNDING_SHARE = 1 / 30  # of rtol


class InitialLayers:
    """`mixed_order` is the highest order if it lies above 1 and shares its steps with another derivative, or else 0.

    A low order asks for very short steps, but the rounding in u over such a step stays in u′ for an order above 1. So
    there the layers are as wide as it takes to avoid those steps, for u alone.
    """

    def __init__(self, times: Array, rtol: float, mixed_order: float) -> None:
        self.finest, self._end, self._order = FINEST_AT_START * times.item(1), times.item(-1), mixed_order
        # An error of the solution's whole size is accepted from a step of rtol times the width.
        self._width = min(self._shortest_step(_ROUNDING_SHARE * rtol) / rtol, _WIDEST * times.item(1))
        self.start = 0.0  # the last time that was landed on

    @property
    def first(self) -> float:
        """This is the width of the layer at t = 0."""
        return max(self.finest, self._width)

    def _shortest_step(self, error: float) -> float:
        """Return the shortest step whose rounding leaves no more than this relative error at the end of the run."""
        return self._end * (EPS / error) ** (1 / (self._order - 1)) if self._order else 0.0

    def weights(self, t: float, step: float, left: float) -> tuple[float, float]:
        """Return the weights on the errors in u and u′ of a step from t, with time `left` until the next landing."""
        thin = min(step / min(max(self.finest, FINEST_AFTER_JUMP * t), left), 1.0)
        wide = max(step, t - self.start) / min(self._width, left) if self._width else 1.0
        return min(thin, wide), thin
