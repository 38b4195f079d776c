"""Above order 1, L1 does not damp the stiff modes that a jump excites. They hardly show in u, but a flux feels them."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..checks import Array

_SWINGS = 7  # in a row, and each about as large as the last, as noise never is
_HARMLESS = 0.04  # of the record's size there: one swing is twice its error


def first_ringing(times: Array, values: Array) -> int | None:
    """Return the row from which a record alternates from step to step, if it does."""
    if values.size < _SWINGS + 3:
        return None
    steps = np.diff(times)
    swings = values[1:-1] - (steps[1:] * values[:-2] + steps[:-1] * values[2:]) / (steps[1:] + steps[:-1])
    with np.errstate(all="ignore"):
        ratios = -swings[1:] / swings[:-1]
    rings = (ratios > 2 / 3) & (ratios < 3 / 2) & (np.abs(swings[1:]) > _HARMLESS * np.abs(values[2:-1]))
    rows = np.flatnonzero(sliding_window_view(rings, _SWINGS).all(axis=1))
    return rows.item(0) + 1 if rows.size else None
