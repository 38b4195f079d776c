"""The adaptive scheme's polynomials are taken in a transformed time: t^α or log t.

Near t = 0 a solution is a power series in t^α, and its tail is a sum of falling powers, which are smoothest in log t.
In the right variable the steps can be several times longer than in t.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np

from ..checks import Array
from .kernels import Caputo, Kernel

_POINTS = (1 - np.cos(np.linspace(0, np.pi, 6)[1:])) / 2  # Chebyshev's, in a step, without 0
_POWERS = np.arange(1.0, 6)
_TO_SLOPE = _POWERS[:, None] * np.linalg.inv(np.vander(np.append(0, _POINTS), increasing=True))[1:, 1:]
_SAFETY = 6.0  # on the error of that stand-in, which the error estimate does not see
_LONGEST_RATIO = 10.0  # of the times at the two ends of a step
_LOGARITHM = 1e-9  # as an exponent, since (t^ε − 1) / ε is log t
_LONGEST_IN_LOGARITHM = 1.6  # the ratio in t^α of such a step; with more, values between the steps would be wrong
_SHARE_IN_LOGARITHM = 0.5  # keeps the global error as it is in t^α, as measured on power laws


@dataclass(frozen=True)
class TimeTransform:
    """The transformed time is t^exponent."""

    exponent: float
    longest_ratio: float = _LONGEST_RATIO

    @classmethod
    def at_start(cls, kernels: Iterable[Kernel]) -> Self:
        """Choose t^α for the highest order, or plain t unless all the kernels are Caputo's, of order up to 1."""
        return cls(min(max(kernel.alpha if isinstance(kernel, Caputo) else 1.0 for kernel in kernels), 1.0))

    def logarithm(self) -> "TimeTransform":
        """Return the transformation for the tail of a run that starts on this one."""
        log_ratio = min(math.log(_LONGEST_IN_LOGARITHM) / self.exponent, math.log(_LONGEST_RATIO))
        return TimeTransform(_LOGARITHM, math.exp(log_ratio))

    @property
    def share_of_tolerance(self) -> float:
        """A step in this variable may use this share of the tolerance."""
        return _SHARE_IN_LOGARITHM if self.exponent == _LOGARITHM else 1.0

    def nodes(self, t: float, distances: list[float]) -> list[float]:
        """Return the distances back from t, in this variable and in units of the first."""
        if self.exponent < 1:
            distances = [math.expm1(self.exponent * math.log1p(-d / t)) if d < t else -1.0 for d in distances]
        return [0.0, *(distance / distances[0] for distance in distances)]

    def slope_in_time(self, slope: Array, t: float, step: float) -> Array:
        """Turn a derivative's coefficients in this variable into those of degree 4 in t, on the step ending at t."""
        if self.exponent == 1 or step >= t:
            return slope
        x = np.expm1(self.exponent * np.log1p(_POINTS * (-step / t)))
        powers = _POWERS[: len(slope)]
        return _TO_SLOPE.dot((x[:, None] / x.item(-1)) ** powers / powers).dot(slope)

    def scaled_step(self, t: float, step: float, factor: float) -> float:
        """Return the step from t that is, in this variable, `factor` times the one that ended at t."""
        if self.exponent == 1 or step >= t:
            return factor * step
        last = -math.expm1(self.exponent * math.log1p(-step / t))
        return t * math.expm1(min(math.log1p(factor * last) / self.exponent, math.log(self.longest_ratio)))

    def longest_step(self, t: float, step: float, change: float) -> float:
        """Return the longest step from t on which degree 5 in t can stand for a polynomial in this variable.

        `change` is that of the solution over the step that ended at t, in units of the error allowed. The last
        Chebyshev coefficient on a step with the ratio r is near that change per e-fold, times ((√r − 1) / (√r + 1))⁶.
        """
        if self.exponent == 1 or step >= t or not change:
            return math.inf
        root = min((-math.log1p(-step / t) / (_SAFETY * change)) ** (1 / 6), 0.9)
        return t * (((1 + root) / (1 - root)) ** 2 - 1)

    def since(self, start: float, elapsed: Array) -> Array:
        """Return how far this variable has moved from `start`, in some unit."""
        return np.expm1(self.exponent * np.log1p(elapsed / start)) if start else elapsed**self.exponent
