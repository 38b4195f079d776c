"""A coefficient that each step takes from its guess is explicit, so it can turn unstable and alternate."""

import numpy as np

from ...checks import Array

_REVERSALS = 4  # in a row, which no resolved solution shows


class Ratchet:
    """Once the value at a node has alternated from step to step, it may only rise, and so it settles."""

    def __init__(self, size: int) -> None:
        self.memory = np.zeros((3, size))  # the last accepted values, their trend, and the reversals of that in a row

    def steadied(self, values: Array) -> Array:
        """Return the values that a step should take in place of these."""
        accepted, _, reversals = self.memory
        return np.maximum(values, accepted * (reversals >= _REVERSALS))

    def accept(self, values: Array) -> None:
        """Take note of the values in a step that stands."""
        accepted, last_trend, reversals = self.memory
        trend = np.sign(values - accepted)
        goes_on = (trend * last_trend < 0) | (reversals >= _REVERSALS)
        self.memory = np.array([values, trend, (reversals + 1) * goes_on])
