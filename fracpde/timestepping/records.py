"""The step control sees the numbers that a user records through this description of them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..checks import Array

type OfStates = Callable[[Array], Array]  # it maps the rows of some states to rows of numbers, the same on every rank


class Records(NamedTuple):
    """Each record has a row in `gains`: entry (i, j) is about what record i reads where quantity j is 1 everywhere."""

    weighted: OfStates  # a weighted sum for each record: its value, or one that changes as it does
    peaks: OfStates  # the largest absolute value of each quantity
    gains: Array
    is_function: Array  # whether the record is a user's function, which may read any value of its quantity
    spread: Array  # what each would read of the differences within the initial state

    def read(self, states: Array) -> tuple[Array, Array]:
        """Return the size of each record, and the size that it would have if its quantity were all at its peak."""
        at_peak = self.peaks(states) @ self.gains.T
        return np.where(self.is_function, at_peak, np.abs(self.weighted(states))), at_peak
