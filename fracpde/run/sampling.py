"""Values between the steps of a run."""

from typing import NamedTuple

import numpy as np

from ..checks import Array

_DEGREE = 6  # one above the scheme's, so that interpolation adds little to its error
_GAIN = 0.3  # the most that the terms in log t may be, over those in t^α, for log t to be taken
_CLOSEST = 1e-3  # of the step that holds a time; two nodes nearer than this would magnify their own errors
_SMOOTH_RATIO = 1.05  # of two times, between which a straight line hardly shows


class Interpolated(NamedTuple):
    values: Array
    errors: Array  # an estimate: the size of the polynomial's last term
    roughness: Array  # the size of its last two terms, which do not both vanish by chance


def interpolate(times: Array, wanted: Array, values: Array, exponent: float) -> Interpolated:
    """Interpolate by polynomials in t^exponent or in log t, whichever the values are smoother in."""
    with np.errstate(all="ignore"):
        power = _interpolate(times**exponent, wanted**exponent, values)
        if times.size <= _DEGREE:
            return power
        logarithm = _interpolate(np.log(times[1:]), np.log(wanted), values[1:])
    better = (wanted > times[1]) & (logarithm.roughness < _GAIN * power.roughness)
    return Interpolated(*np.where(better, logarithm, power))


def filled_in[K](times: Array, columns: dict[K, Array], exponent: float) -> tuple[Array, dict[K, Array]]:
    """Add rows inside each long step, for curves without corners."""
    parts = np.ceil(np.diff(np.log(times[1:])) / np.log(_SMOOTH_RATIO)).astype(int)
    added = [np.geomspace(times[i + 1], times[i + 2], parts[i] + 1)[1:-1] for i in np.flatnonzero(parts > 1)]
    wanted = np.sort(np.concatenate([times, *added]))
    return wanted, {name: interpolate(times, wanted, values, exponent).values for name, values in columns.items()}


def _interpolate(times: Array, wanted: Array, values: Array) -> Interpolated:
    """Each polynomial grows from the step that holds its time, towards the side where the data is smoother, so that it
    does not reach across a jump or a kink (the ENO interpolation of Harten and others). It stops if its terms grow.
    """
    on_step = times.searchsorted(wanted).clip(max=times.size - 1)
    exact = times[on_step] == wanted
    if times.size == 1 or exact.all():
        return Interpolated(values[on_step], np.zeros(wanted.shape), np.zeros(wanted.shape))
    first = (times.searchsorted(wanted) - 1).clip(0, times.size - 2)
    unit, ends = times[first + 1] - times[first], np.stack((first, first + 1))
    nodes = [(times[end] - wanted) / unit for end in ends]
    # The last row of the table of divided differences, from the newest node back to the first.
    row = [values[first + 1], values[first + 1] - values[first]]
    result = values[first] - nodes[0] * row[1]
    product, sizes, live = nodes[0] * nodes[1], [np.abs(row[1])] * 2, np.ones(wanted.shape, bool)
    for _ in range(2, min(_DEGREE, times.size - 1) + 1):
        low, high = times[ends.clip(0, times.size - 1)]
        places = times.searchsorted(low - _CLOSEST * unit) - 1, times.searchsorted(high + _CLOSEST * unit, side="right")
        candidates = []
        for place in places:
            x, inside = (times[place.clip(0, times.size - 1)] - wanted) / unit, (place >= 0) & (place < times.size)
            extended = [np.where(inside, values[place.clip(0, times.size - 1)], np.nan)]
            for difference, node in zip(row, reversed(nodes), strict=True):
                extended.append((extended[-1] - difference) / (x - node))
            candidates.append((x, extended, np.nan_to_num(np.abs(extended[-1]), nan=np.inf, posinf=np.inf)))
        left = candidates[0][2] < candidates[1][2]
        row = [np.where(left, one, other) for one, other in zip(candidates[0][1], candidates[1][1], strict=True)]
        nodes.append(np.where(left, candidates[0][0], candidates[1][0]))
        ends = np.where((left, ~left), places, ends)
        term = row[-1] * product
        live &= np.abs(term) <= np.maximum(*sizes[-2:]) if len(nodes) > 3 else np.isfinite(term)
        result, product = np.where(live, result + term, result), -product * nodes[-1]
        sizes.append(np.where(live, np.abs(term), sizes[-1]))
    errors, roughness = np.where(exact, 0.0, (sizes[-1], sizes[-1] + sizes[-2]))
    return Interpolated(np.where(exact, values[on_step], result), errors, roughness)
