"""Error weights compare the error of a step with the error that it is allowed."""

from operator import truediv
from typing import NamedTuple

import numpy as np

from ...checks import EPS, Array
from ..protocols import Discretisation, Snapshot, Solved

# The budget is the local error, over rtol, that leaves a global error of about 3 rtol. It is measured on the
# Mittag-Leffler function, at α near 0 and at α = 1, and is a straight line in between.
_BUDGET_WITHOUT_MEMORY, _BUDGET_AT_ORDER_ONE = 16.0, 2.0
_LOOSEST = 2e-3  # above this rtol the steps are too long for the error estimate to hold
_TIGHTEST = 3e-14  # a smaller local error is lost in rounding
MOST_REMEMBERED = 1e3  # the most steps whose errors are taken to add up
_MOST_DAMPING = 16.0  # that is allowed for; with more, values between the steps would miss the tolerance
_OLD_STATE = 0.3  # the share of an older state that sets the scale where the solution crosses zero
_ROUND_OFF_GAIN = 30.0  # extrapolation of degree 5 magnifies rounding about this much
_SHORT_STEPS = 15.0  # a low order takes this many times as many steps that are too short to show a change in u′
_UNDERFLOW = 1e-270
_LEAST_CLEAR = 1e-250  # a smaller size is near underflow
_MERE_ROUNDING = 1e-2  # the share of rounding above which a quantity is taken for 0
_WORST = 1e30  # errors are capped at this many times the allowed one, so that nothing overflows


def local_tolerance(rtol: float, alpha: float, steps_so_far: float) -> float:
    """Return the relative error allowed in one step.

    Errors add up over the steps that the kernel remembers: all of them for α ≥ 1, and hardly any for small α.
    """
    alpha = min(alpha, 1.0)
    budget = _BUDGET_WITHOUT_MEMORY + alpha * (_BUDGET_AT_ORDER_ONE - _BUDGET_WITHOUT_MEMORY)
    remembered = min(1 + steps_so_far, MOST_REMEMBERED) ** alpha
    return max(min(rtol, _LOOSEST) * budget / remembered, _TIGHTEST)


def best_accuracy(alpha: float, has_low_order: bool) -> float:
    """Return the best relative error at an order between 1 and 2, where a short step leaves its rounding in u′."""
    return _ROUND_OFF_GAIN * (_SHORT_STEPS if has_low_order else 1) * EPS ** (1 / alpha) if 1 < alpha < 2 else 0.0


class Allowance(NamedTuple):
    """These arrays judge one new state. Each has an entry for each quantity whose error is controlled."""

    size: Array
    scale: Array  # against which its error is measured
    round_off: Array
    negligible: Array | float  # the error that `atol` excuses
    allowed: Array
    rate: Array | None = None  # the size of u′, for an order above 1
    rate_change: Array | float = 0.0  # and that of its change over the step

    @property
    def excused_share(self) -> float:
        """This is the largest relative error that round-off or `atol` excuses, before extrapolation magnifies it."""
        return max(((self.round_off + self.negligible) / (self.scale + _UNDERFLOW)).tolist()) / _ROUND_OFF_GAIN


class ErrorWeights:
    """The error of each quantity is measured against its size in the last few states, or against a floor."""

    def __init__(self, spatial: Discretisation, smallest: float) -> None:
        self._magnitudes, self._peaks, self._smallest = spatial.magnitudes, spatial.peaks, smallest
        size = spatial.magnitudes(spatial.initial[None])[0]
        self._sizes = [size, size, size]  # of the last states, newest first
        self.floor = np.zeros_like(size)  # for a quantity that starts from zero: a share of the size it will reach
        self._waiting = size == 0  # the quantities that have not yet risen above their floor
        self._rates = [np.zeros_like(size)] * 2

    @property
    def rising(self) -> bool:
        return bool(np.count_nonzero(self._waiting))

    @property
    def at_zero(self) -> bool:
        return not self._sizes[0].any()

    def is_below(self, u: Array, level: float) -> bool:
        """Say whether all of the solution has fallen below some level."""
        return bool(level) and not self.rising and bool((self._peaks(u) < level).all())

    def raise_floor(self, u: Array, share: float) -> None:
        self.floor = np.maximum(self.floor, share * self._magnitudes(u[None])[0] * self._waiting)

    def reset_floor(self) -> None:
        self.floor, self._waiting = np.zeros_like(self.floor), self._waiting | self.at_zero

    def errors(self, rows: Array, tolerance: float, solved: Solved) -> tuple[list[float], Allowance]:
        """The rows are a state, its change and its misfits. Divide the size of all but the first by what is allowed."""
        sizes = self._magnitudes(rows)
        if (damped := solved.damped(rows[2:])) is not None:
            sizes[2:] = np.minimum(np.maximum(self._magnitudes(damped), sizes[2:] * (1 / _MOST_DAMPING)), sizes[2:])
        scale = np.maximum(np.maximum(sizes[0], self._sizes[0]), _OLD_STATE * self._sizes[2])
        if self.rising:
            np.maximum(scale, self.floor, out=scale)
        round_off, negligible = _ROUND_OFF_GAIN * solved.round_off + _UNDERFLOW, 0.0
        if self._smallest:  # it is meant for the peak, which in a large domain is far above the root mean square
            shares = (sizes[0] + _UNDERFLOW) / (self._peaks(rows[0]) + _UNDERFLOW)
            negligible = tolerance * self._smallest * np.minimum(shares, 1)
        allowed = tolerance * scale + (round_off + negligible)
        return _ratios(sizes[1:], allowed), Allowance(sizes[0], scale, np.asarray(round_off), negligible, allowed)

    def undamped_errors(self, rows: Array, allowance: Allowance) -> list[float]:
        """Measure more misfits of a state that `errors` has judged."""
        return _ratios(self._magnitudes(rows), allowance.allowed)

    def rate_errors(
        self,
        rows: Array,
        tolerance: float,
        allowance: Allowance,
        share: float,
        step: float,
        reach: float,
        deferred: float,
    ) -> tuple[list[float], Allowance]:
        """Do for u′ what `errors` did for u. An error in u′ that lasts a time `reach` is one in that `share` of u.

        The last row is u − b. An error in u′ changes b, and so the derivative (u − b) / β, by the step times itself.
        That is harmless if it is a small share of the derivative, as in a tail, where the distant past makes all of it.
        """
        sizes, pull = np.split(self._magnitudes(rows), [-1])
        scale = np.max([sizes[0], *self._rates, share * allowance.scale / reach, pull[0] / step], axis=0)
        round_off = allowance.round_off + (_ROUND_OFF_GAIN * EPS + deferred) * allowance.scale
        allowed = tolerance * scale + round_off / step + allowance.negligible / max(reach, step)
        return _ratios(sizes[1:], allowed), allowance._replace(rate=sizes[0], rate_change=sizes[1])

    def excused(self, allowance: Allowance, solved: Solved) -> float:
        """Return the largest relative error that was excused as round-off, in a quantity that is more than that."""
        size = allowance.scale + self._smallest
        shares = _ROUND_OFF_GAIN * solved.measured_round_off / np.where(size > _LEAST_CLEAR, size, np.inf)
        return float(shares.max(initial=0.0, where=shares < _MERE_ROUNDING))

    def accept(self, allowance: Allowance) -> None:
        """Take the state that has been judged as the present one."""
        self._sizes = [allowance.size, *self._sizes[:2]]
        if allowance.rate is not None:
            self._rates = [allowance.rate, self._rates[0]]
        if self.rising:  # a floor is dropped for good once it is passed, so that it cannot hide a later decay
            self._waiting = self._waiting & (allowance.size <= self.floor)
            self.floor = self.floor * self._waiting

    def save(self) -> Snapshot:
        return {"sizes": np.array(self._sizes).tolist(), "floor": self.floor.tolist()}

    def load(self, snapshot: Snapshot) -> None:
        self._sizes, self.floor = list(np.array(snapshot["sizes"])), np.array(snapshot["floor"])
        self._waiting = self._sizes[0] <= self.floor


def _ratios(sizes: Array, allowed: Array) -> list[float]:
    """Return the largest ratio in each row. Plain floats are quicker for a few, and overflow without a warning."""
    divisors = allowed.tolist()
    return [min(max(map(truediv, row, divisors)), _WORST) for row in sizes.tolist()]
