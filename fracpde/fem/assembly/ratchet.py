"""A coefficient that each step takes from its guess is explicit, so it can turn unstable and alternate."""

import numpy as np

from ...checks import Array

_REVERSALS = 4  # in a row, which no resolved solution shows


class Ratchet:
    """Once the value at a node has alternated from step to step, it may only rise, and so it settles."""

    def __init__(self, size: int) -> None:
        self._t, self._latest = 0.0, np.zeros(size)  # of the step that was posed last, which may yet be refused
        self._accepted, self._trend, self._reversals = np.zeros((3, size))

    def steadied(self, t: float, values: Array) -> Array:
        """Return the values for a step to time t."""
        if t > self._t:
            trend = np.sign(self._latest - self._accepted)
            goes_on = (trend * self._trend < 0) | (self._reversals >= _REVERSALS)
            self._accepted, self._trend, self._reversals = self._latest, trend, (self._reversals + 1) * goes_on
        self._t, self._latest = t, np.maximum(values, self._accepted * (self._reversals >= _REVERSALS))
        return self._latest
