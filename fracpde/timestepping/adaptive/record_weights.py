"""Each record joins the step control, with its error measured against its own range of change.

The norm alone would let a drawdown of 0.1 on a level of 100, or in a corner of a large domain, go with few digits.
"""

from typing import NamedTuple

import numpy as np

from ...checks import Array
from ..records import Records

_SLACK = 3.0  # on the tolerance, since one number varies more from step to step than a mean square does
_HIGH_LEVEL = 10.0  # times the field's largest change
_FIELD_SHARE = 0.5  # of that change: what the largest error in a field on such a level is measured against
_UNREACHED = 1e-2  # of the field's largest change: the least range, for a record that the solution has hardly reached
_STILL = 1e-7  # of its level: a record that changes by less asks for no tighter solves than that
_SOLVER_GAIN = 30.0  # extrapolation magnifies the error of the solves about this much


class RecordRanges(NamedTuple):
    """Up to some state, each record has changed by this much, and could have by its `reach` into the field's change."""

    change: Array
    reach: Array
    solver_share: float = 1.0  # the factor on the tolerance of a solve that the records need
    least: float = 1.0  # the least range, as a share of its record's level


def _share(scale: Array, level: Array) -> float:
    return max(((np.minimum(scale, level) + 1e-300) / (level + 1e-300)).min().item(), _STILL)


class RecordWeights:
    """It judges the records of a run that starts from the state `initial`."""

    def __init__(self, records: Records, initial: Array) -> None:
        self._records, self._initial = records, initial
        level, spread = records.read(initial[None])[1][0], records.spread
        self._is_uneven = spread > _STILL * level
        first = np.where(self._is_uneven, _HIGH_LEVEL * spread, level)
        self.ranges = RecordRanges(0 * level, 0 * level, _share(first, level))

    def errors(
        self, rows: Array, tolerance: float, solved_to: float, nearness: float, floors: Array
    ) -> tuple[Array, RecordRanges]:
        """The rows are a state, its change and its misfits. Return the largest error in each misfit, over that allowed.

        The ranges with this state come second. They are known only so far, so an error counts in proportion
        to the `nearness` of the next requested time. Quantities that start from zero are sure to reach their `floors`.
        """
        rows = rows.copy()
        rows[1] = rows[0] - self._initial
        sizes, at_peak = self._records.read(rows)
        moved, reach, level, misfits, anywhere = sizes[1], at_peak[1], at_peak[0], sizes[2:], at_peak[2:]
        moved, farthest = np.maximum(self.ranges.change, moved), np.maximum(self.ranges.reach, reach)
        floor = (self._records.gains * floors).max(axis=1)
        level = np.maximum(level, floor)
        changed = np.maximum(np.maximum(moved, floor), _UNREACHED * reach)
        scale = changed * (_SLACK / nearness)
        excused = _SOLVER_GAIN * solved_to * level + 1e-300
        errors = misfits / (tolerance * scale + excused)
        field_scale = np.maximum(self._field_scale(farthest, nearness, level), floor)
        share = _share(np.minimum(scale, field_scale), level)
        if (field_scale < level).any():
            errors = np.maximum(errors, anywhere / (tolerance * field_scale + excused) * (field_scale < level))
        return errors.max(axis=1), RecordRanges(moved, farthest, share, _share(changed, level))

    def _field_scale(self, farthest: Array, nearness: float, level: Array) -> Array:
        """An error elsewhere reaches a record later. So on a high level, the whole field is held to its change.

        One that starts uneven may have done all of its changing long before the next requested time.
        """
        span = np.maximum(farthest, self._records.spread * self._is_uneven)
        change = np.where(self._is_uneven, np.minimum(farthest / nearness, span), farthest / nearness)
        return np.where(_HIGH_LEVEL * np.minimum(span, change) < level, _FIELD_SHARE * change, level)
