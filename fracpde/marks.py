"""Numbers by which a checkpoint tells one equation from another."""

import numpy as np

from .checks import Array

AGREEMENT = 1e-9
"""Far above what another partition of the mesh changes, and below any change that is meant."""
_ROUNDING = 1e-14


class Marks:
    """For each named piece of an equation, a value for each entry of the state."""

    def __init__(self) -> None:
        self.values: dict[str, Array] = {}
        self._slack: dict[str, Array] = {}

    def add(self, name: str, values: Array, size: float | Array = 0.0) -> None:
        """`size` is that of the numbers from which the values were computed, and sets their rounding."""
        self.values[name] = np.nan_to_num(values)
        self._slack[name] = AGREEMENT * np.abs(self.values[name]) + _ROUNDING * np.nan_to_num(size)

    def agrees(self, name: str, saved: Array | float) -> bool:
        """Entry by entry, so that a small value is not hidden by a large one elsewhere."""
        return name in self.values and bool((np.abs(saved - self.values[name]) <= self._slack[name]).all())
