"""A checkpoint tells one equation from another by these numbers."""

import numpy as np

from .checks import Array

AGREEMENT = 1e-9  # far above what another partition of the mesh changes, and below any change that is meant
_SUM_ROUND_OFF = 1e-14  # of the numbers that a value was computed from


class Fingerprint:
    """For each named piece of an equation, it holds a value for each entry of the state."""

    def __init__(self) -> None:
        self.values: dict[str, Array] = {}
        self.optional: set[str] = set()  # the pieces that an earlier release did not save
        self._slack: dict[str, Array] = {}

    def add(self, name: str, values: Array, size: float | Array = 0.0) -> None:
        """`size` is that of the numbers from which the values were computed, and sets their rounding."""
        self.values[name] = np.nan_to_num(values)
        self._slack[name] = AGREEMENT * np.abs(self.values[name]) + _SUM_ROUND_OFF * np.nan_to_num(size)

    def agrees(self, name: str, saved: Array | float) -> bool:
        """Compare entry by entry, so that a small value is not hidden by a large one elsewhere."""
        return name in self.values and bool((np.abs(saved - self.values[name]) <= self._slack[name]).all())
