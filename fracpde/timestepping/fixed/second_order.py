"""This L1 history serves the orders above 1, which act on u′."""

import numpy as np

from ...checks import Array
from ..memory.integrals import add_derivatives
from ..protocols import Beta, Derivative, Discretisation, Snapshot, nest, part
from ..short_steps import new_rate
from .histories import History

_ALTERNATING = 3.0  # the change of a sequence in one step, over its sum with the value before
_FAINT_RINGING = 0.1  # of the change of v in a step
_MOST_DRIFT = 3.0  # of the change in u. Steps that grow as n² give under 2, for one step.
_ROUND_OFF = 1e-6  # of u: a smaller drift may be the rounding of a very short step


class SecondOrderHistory(History):
    """It takes k₁ ∗ u′ + k₂ ∗ v′, with v = u′ by the trapezoidal rule. For one α this is Sun and Wu's scheme.

    That rule would let v alternate for ever where u is prescribed, so there v is a backward difference of order 2.
    The stiff modes that a jump excites alternate too. That hardly shows in u, but it ruins a flux. So where one is
    recorded, all of v is such a difference from the step that shows it.
    """

    def __init__(
        self,
        low: History | None,
        high: History,
        times: Array,
        rate: Array,
        derivative: Derivative,
        spatial: Discretisation,
    ) -> None:
        self._low, self._high, self._times, self._rate = low, high, times, rate
        self._derivative, self._spatial, self._u = derivative, spatial, rate
        self._mean = rate  # of v over the last step
        self._gap = np.zeros_like(rate)  # between v and the backward difference
        self._has_rung = False
        self._drift, self._farthest = np.zeros_like(rate), np.zeros(1)  # ∫ v less the change in u; the largest change

    @property
    def vectors(self) -> int:
        return 1 + self._high.vectors + (self._low.vectors if self._low else 0)

    def _half_step(self, n: int) -> float:
        return (self._times.item(n) - self._times.item(n - 1)) / 2

    def _share(self, n: int) -> float:
        """Return the s of the backward difference, which is (1 + s) times this step's mean less s times the last's."""
        half = self._half_step(n)
        return half / (half + (self._half_step(n - 1) if n > 1 else 0.0))

    def recall(self, n: int, u: Array) -> tuple[Beta, Array]:
        share, earlier = (self._share(n), self._mean) if self._has_rung else (1.0, self._rate)
        span, (beta, b) = 2 * self._half_step(n) / (1 + share), self._high.recall(n, self._rate)
        low, self._u = self._low.recall(n, u) if self._low else None, u
        return add_derivatives((span * beta, u + span * (share * earlier + b)), low)

    def remember(self, n: int, increment: Array) -> None:
        half, old, (_, entries, _, lift) = self._half_step(n), self._rate, self._derivative
        state = np.zeros(self._spatial.initial.size)
        state[entries] = self._u
        mean = new_rate(old, increment, 2 * half, lambda: self._spatial.sizes(state)[entries], self._times.item(-1))
        self._rate = 2 * mean - old
        if lift:
            backward = mean + self._share(n) * (mean - self._mean)
            if not self._has_rung:
                self._rate = lift(self._rate, backward)
                self._has_rung = self._spatial.measures_flux and self._rings(self._rate - backward, mean - self._mean)
            self._rate = backward if self._has_rung else self._rate
            self._mean, self._gap = mean, self._rate - backward
            if self._spatial.measures_flux:
                self._warn_of_drift(half * (self._rate + old) - increment, self._u + increment)
        self._high.remember(n, self._rate - old)
        if self._low:
            self._low.remember(n, increment)

    def _rings(self, gap: Array, change: Array) -> bool:
        """Say whether the `gap` alternates, and matters beside the `change` of v."""
        swing, trend, size, step = self._magnitudes(gap - self._gap, gap + self._gap, gap, change)
        return bool(((swing > _ALTERNATING * trend) & (size > _FAINT_RINGING * step)).any())

    def _warn_of_drift(self, excess: Array, u: Array) -> None:
        """A long step after a jump in a short one draws the spike in v out, so the wall recalls a far larger jump."""
        self._drift = self._drift + excess
        drift, change, size = self._magnitudes(self._drift, u - self._spatial.initial[self._derivative.entries], u)
        self._farthest = np.maximum(self._farthest, change)
        if (drift > _MOST_DRIFT * self._farthest + _ROUND_OFF * size).any():
            self._spatial.notices.add(
                "the steps grow so fast after a jump in a Dirichlet value that, above order 1, the Outflow there stays "
                "wrong; take three even steps after each jump, or use Adaptive"
            )

    def _magnitudes(self, *vectors: Array) -> Array:
        rows = np.zeros((len(vectors), self._spatial.initial.size))
        rows[:, self._derivative.entries] = vectors
        return self._spatial.magnitudes(rows)

    def save(self, n: int) -> Snapshot:
        own = {"rate": self._rate[None], "mean": self._mean[None], "gap": self._gap[None], "rung": self._has_rung}
        return own | nest("high", self._high.save(n)) | nest("low", self._low.save(n) if self._low else {})

    def load(self, n: int, snapshot: Snapshot) -> None:
        self._rate, self._mean = snapshot["rate"][0], snapshot["mean" if "mean" in snapshot else "rate"][0]
        self._gap = snapshot["gap"][0] if "gap" in snapshot else self._gap
        self._has_rung = snapshot.get("rung", False)
        self._high.load(n, part("high", snapshot))
        if self._low:
            self._low.load(n, part("low", snapshot))
