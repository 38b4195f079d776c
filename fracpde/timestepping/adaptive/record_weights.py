"""Each record joins the step control, with its error measured against its own range of change.

The norm alone would let a drawdown of 0.1 on a level of 100, or in a corner of a large domain, go with few digits.
"""

from typing import NamedTuple

import numpy as np

from ...checks import Array
from ..protocols import Discretisation

_SLACK = 3.0  # on the tolerance, since one number varies more from step to step than a mean square does
_FIELD_SLACK = 10.0  # the same, for the largest error in the field against its largest change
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
    """`spatial.records` has a row of weights for each record."""

    def __init__(self, spatial: Discretisation) -> None:
        self._spatial, self._weights, self._sizes = spatial, spatial.records, np.abs(spatial.records)
        sizes = spatial.sizes(spatial.initial)
        differences = spatial.sizes(sizes - np.abs(spatial.initial))
        level, spread = self._totals(np.array([self._sizes.dot(sizes), self._sizes.dot(differences)]))
        self._spread = np.where(spread > _STILL * level, spread, np.inf)  # of the initial field, unless that is uniform
        # Entry (i, j) is about what record i reads where quantity j has the size 1.
        reads, unit = spatial.magnitudes(self._sizes) > 0, spatial.magnitudes(np.ones_like(self._sizes[:1]))
        self._gains = self._totals(self._sizes.sum(axis=1))[:, None] * reads / unit
        self.ranges = RecordRanges(0 * level, 0 * level, _share(_FIELD_SLACK * self._spread, level))

    def errors(
        self, rows: Array, tolerance: float, solved_to: float, nearness: float, floors: Array
    ) -> tuple[Array, RecordRanges]:
        """The rows are a state, its change and its misfits. Return the largest error in each misfit, over that allowed.

        The ranges with this state come second. They are known only so far, so an error counts in proportion
        to the `nearness` of the next requested time. Quantities that start from zero are sure to reach their `floors`.
        """
        spatial, change = self._spatial, rows[0] - self._spatial.initial
        local = np.empty((len(rows) + 1, len(self._weights)))
        local[0], local[3:] = self._weights.dot(change), rows[2:].dot(self._weights.T)
        local[1], local[2] = self._sizes.dot(spatial.sizes(change)), self._sizes.dot(spatial.sizes(rows[0]))
        totals = self._totals(local)
        moved, reach, level, misfits = totals[0], totals[1], totals[2], totals[3:]
        moved, farthest = np.maximum(self.ranges.change, moved), np.maximum(self.ranges.reach, reach)
        floor = (self._gains * floors).max(axis=1)
        level = np.maximum(level, floor)
        changed = np.maximum(np.maximum(moved, floor), _UNREACHED * reach)
        scale = changed * (_SLACK / nearness)
        excused = _SOLVER_GAIN * solved_to * level + 1e-300
        errors = misfits / (tolerance * scale + excused)
        # An error elsewhere reaches the record later. So on a high level, the whole field is held to its change.
        # One that starts uneven may have done all of its changing long before the next requested time.
        field_scale = _FIELD_SLACK * np.minimum(farthest / nearness, np.maximum(farthest, self._spread))
        field_scale = np.maximum(field_scale, floor)
        share = _share(np.minimum(scale, field_scale), level)
        if (field_scale < level).any():
            anywhere = self._totals(np.array([self._sizes.dot(spatial.sizes(row)) for row in rows[2:]]))
            errors = np.maximum(errors, anywhere / (tolerance * field_scale + excused) * (field_scale < level))
        return errors.max(axis=1), RecordRanges(moved, farthest, share, _share(changed, level))

    def _totals(self, local: Array) -> Array:
        comm = self._spatial.comm
        return np.abs(comm.allreduce(local) if comm.size > 1 else local)
