"""How large a step's error is, beside the error that it is allowed."""

import numpy as np

from ..checks import Array
from .protocols import Snapshot, Space

# The budget is the local error, over rtol, that leaves a global error of about 3 rtol. It is measured on the
# Mittag-Leffler function, at α near 0 and at α = 1, and is a straight line in between.
_BUDGET_WITHOUT_MEMORY, _BUDGET_AT_ORDER_ONE = 16.0, 2.0
_LOOSEST = 2e-3  # above this rtol the steps are too long for the error estimate to hold
_TIGHTEST = 3e-14  # a smaller local error is lost in rounding
MOST_REMEMBERED = 1e3
"""The most steps whose errors are taken to add up."""
_MOST_DAMPING = 16.0  # that is allowed for; with more, values between the steps would miss the tolerance
_OLD_STATE = 0.3  # the share of an older state that sets the scale where the solution crosses zero
_NOISE_GAIN = 30.0  # extrapolation of degree 5 magnifies rounding about this much
_UNDERFLOW = 1e-270
_LEAST_CLEAR = 1e-250  # a smaller size is near underflow
_MERE_ROUNDING = 1e-2  # the share of rounding above which a quantity is taken for 0
_WORST = 1e30  # errors are capped at this many times the allowed one, so that nothing overflows
_EPS = float(np.finfo(float).eps)


def local_tolerance(rtol: float, alpha: float, steps_so_far: float) -> float:
    """The relative error allowed in one step.

    Errors add up over the steps that the kernel remembers: all of them for α ≥ 1, and hardly any for small α.
    """
    alpha = min(alpha, 1.0)
    budget = _BUDGET_WITHOUT_MEMORY + alpha * (_BUDGET_AT_ORDER_ONE - _BUDGET_WITHOUT_MEMORY)
    remembered = min(1 + steps_so_far, MOST_REMEMBERED) ** alpha
    return max(min(rtol, _LOOSEST) * budget / remembered, _TIGHTEST)


def best_accuracy(alpha: float) -> float:
    """For an order between 1 and 2: the first steps must be short, and a short step leaves its rounding in u′."""
    return _NOISE_GAIN * _EPS ** (1 / alpha) if 1 < alpha < 2 else 0.0


class Yardstick:
    """The size against which the error of each quantity is measured: that of the last few states, or a `floor`."""

    def __init__(self, space: Space, smallest: float) -> None:
        self._space, self._smallest = space, smallest
        size = space.magnitudes(space.initial[None])[0]
        self._sizes = [size, size, size]  # of the last states, newest first
        self.floor = np.zeros_like(size)
        """For a quantity that starts from zero, a share of the size that it will reach."""
        self.waiting = size == 0
        """The quantities that have not yet risen above their floor."""
        self._rates = [np.zeros_like(size)] * 2
        self._update()

    def _update(self) -> None:
        self._known = np.maximum(self._sizes[0], _OLD_STATE * self._sizes[2])
        self.rising = bool(np.count_nonzero(self.waiting))
        if self.rising:
            np.maximum(self._known, self.floor, out=self._known)

    @property
    def at_zero(self) -> bool:
        return not self._sizes[0].any()

    def raise_floor(self, u: Array, share: float) -> None:
        self.floor = np.maximum(self.floor, share * self._space.magnitudes(u[None])[0] * self.waiting)
        self._update()

    def reset_floor(self) -> None:
        self.floor = np.zeros_like(self.floor)
        self.waiting = self.waiting | self.at_zero
        self._update()

    def errors(self, rows: Array, tolerance: float) -> list[float]:
        """The rows are a state, its change and its misfits. For all but the first, its size over the error allowed."""
        sizes = self._space.magnitudes(rows)
        if (damped := self._space.damped(rows[2:])) is not None:
            sizes[2:] = np.minimum(
                np.maximum(self._space.magnitudes(damped), sizes[2:] * (1 / _MOST_DAMPING)), sizes[2:]
            )
        self._size = sizes[0]
        self._scale = np.maximum(self._size, self._known)
        self._noise = _NOISE_GAIN * self._space.noise() + (tolerance * self._smallest + _UNDERFLOW)
        self._allowed = tolerance * self._scale + self._noise
        return _ratios(sizes[1:], self._allowed)

    def undamped_errors(self, rows: Array) -> list[float]:
        """For more misfits of the state that `errors` has measured."""
        return _ratios(self._space.magnitudes(rows), self._allowed)

    def blur(self) -> float:
        """The largest relative error that `errors` has excused as rounding, in a quantity that is not just rounding."""
        size = self._scale + self._smallest
        shares = _NOISE_GAIN * self._space.seen_noise() / np.where(size > _LEAST_CLEAR, size, np.inf)
        return float(shares.max(initial=0.0, where=shares < _MERE_ROUNDING))

    def rate_errors(self, rows: Array, tolerance: float, step: float, reach: float) -> list[float]:
        """The same for u′, after `errors` for u. An error in u′ that lasts a time `reach` is an error in u."""
        sizes = self._space.magnitudes(rows)
        self._rate = sizes[0]
        scale = np.maximum(np.max([self._rate, *self._rates], axis=0), self._scale / reach)
        return _ratios(sizes[1:], tolerance * scale + (self._noise + _NOISE_GAIN * _EPS * self._scale) / step)

    def accept(self, has_rate: bool) -> None:
        """The state last measured has become the present one."""
        self._sizes = [self._size, *self._sizes[:2]]
        if has_rate:
            self._rates = [self._rate, self._rates[0]]
        if self.rising:  # a floor is dropped for good once it is passed, so that it cannot blur a later decay
            self.waiting = self.waiting & (self._size <= self.floor)
            self.floor = self.floor * self.waiting
        self._update()

    def save(self) -> Snapshot:
        return {"sizes": np.array(self._sizes).tolist(), "floor": self.floor.tolist()}

    def load(self, snapshot: Snapshot) -> None:
        self._sizes, self.floor = list(np.array(snapshot["sizes"])), np.array(snapshot["floor"])
        self.waiting = self._sizes[0] <= self.floor
        self._update()


def _ratios(sizes: Array, allowed: Array) -> list[float]:
    worst = (np.minimum(sizes * (1 / _WORST), allowed) / allowed).tolist()
    return [_WORST * max(row) for row in worst]
