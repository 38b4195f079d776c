"""How far the norms and records of two results lie apart, at the requested times."""

import numpy as np

from ...checks import Array
from ...run.result import Result

_RISING = 1e-3  # of the largest value still to come: below this, a quantity that starts from zero has not yet arrived
_CROSSING = 1e-2  # of its largest value: the least size of a quantity that changes sign
_REAL_SWING = 1e-3  # of its largest value: a smaller change of sign is an undershoot
_UNDERFLOW = 1e-250


def at_times(result: Result, times: Array) -> dict[str, Array]:
    rows = result.times.searchsorted(times)
    return {name: values[rows] for name, values in result.columns().items() if name != "t"}


def scales(result: Result, times: Array, floors: dict[str, float], smallest: float, peak: float) -> dict[str, Array]:
    """What each column's error is relative to, at each time: its own size, but for the cases above and the `floors`.

    Nor is it less than the column's largest value would be if the `peak` of u were the `smallest` size that counts.
    """
    found, since, negligible = {}, result.times >= times[0] / 10, min(smallest / (peak or np.inf), 1.0)
    for name, values in at_times(result, times).items():
        size, history = np.abs(values), np.nan_to_num(result.columns()[name][since])
        floor = _RISING * np.maximum.accumulate(size[::-1])[::-1]
        amplitude = np.abs(history).max()
        floor = np.maximum(floor, negligible * amplitude)
        if min(history.max(), -history.min()) > _REAL_SWING * amplitude:
            recent = np.array([np.abs(history[result.times[since] >= t / 2]).max() for t in times])
            floor = np.maximum(floor, _CROSSING * recent)
        found[name] = np.maximum(size, floor) + floors.get(name, 0.0) + _UNDERFLOW
    return found


def differences(rough: Result, fine: Result, times: Array, scale: dict[str, Array]) -> dict[str, float]:
    """The largest relative difference in each column."""
    one, other = at_times(rough, times), at_times(fine, times)
    return {name: float(np.nan_to_num(np.abs(one[name] - other[name]) / scale[name], nan=np.inf).max()) for name in one}
