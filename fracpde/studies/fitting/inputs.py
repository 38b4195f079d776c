"""The measurements and the parameters of a fit, checked."""

import math
import numbers
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ... import checks
from ...checks import Array
from ...errors import InputError
from ...io.tables.cells import is_gap, is_number

type Data = Mapping[str, ArrayLike] | Mapping[str | int, ArrayLike]
type Sigma = ArrayLike | Mapping[str, ArrayLike] | None
type Starts = Mapping[str, float | Sequence[float]]
_NUDGE = 1e-14  # of a start


class Series(NamedTuple):
    """The measurements of one column, in order of time, with no gaps."""

    t: Array
    measured: Array
    sigma: Array


class Ranges(NamedTuple):
    """An entry for each parameter."""

    names: list[str]
    start: Array
    lower: Array
    upper: Array

    @property
    def scale(self) -> Array:
        """The size of each: that of its start, or if that is 0, of its nearest other bound."""
        bounds = np.abs([self.lower, self.upper])
        nearest = np.where(bounds > 0, bounds, np.inf).min(axis=0)
        return np.where(self.start != 0, np.abs(self.start), np.where(np.isfinite(nearest), nearest, 1.0))


def read_series(data: Data, sigma: Sigma) -> dict[str, Series]:
    """Columns of text are passed over."""
    if not hasattr(data, "keys"):
        raise InputError(f'data must be a dictionary, such as {{"t": times, "mass": values}}, not {data!r:.80}')
    frame = data.to_frame() if hasattr(data, "to_frame") else data  # a Series of pandas is one column
    table = {str(name): column for name, column in frame.items()}
    if "t" not in table and "t" in getattr(index := getattr(frame, "index", None), "names", ()):
        table["t"] = index.get_level_values("t")  # type: ignore[union-attr]
    if "t" not in table:
        raise InputError(f'data needs a column "t" with the times; it has: {", ".join(table) or "none"}')
    t = _with_gaps('data["t"]', table.pop("t"))
    if t.ndim != 1:
        raise InputError(f'data["t"] must be a flat list of times, not of shape {t.shape}')
    table = {name: column for name, column in table.items() if np.asarray(column, object).size and not _is_text(column)}
    if not table:
        raise InputError('data needs a column of numbers beside "t", named like the record or component to match')
    if isinstance(sigma, Mapping) and set(sigma) != set(table):
        raise InputError(f"sigma must have an entry for each of the columns {', '.join(table)}, and no others")
    each = sigma if isinstance(sigma, Mapping) else dict.fromkeys(table, 1.0 if sigma is None else sigma)
    series = {name: _series(name, t, column, each[name]) for name, column in table.items()}
    if not any(one.t[-1] > 0 for one in series.values()):
        raise InputError("data needs a measurement after t = 0")
    return series


def _is_text(column: ArrayLike) -> bool:
    """False for numbers that are held as strings, which would be left out of the fit unnoticed."""
    entries = np.asarray(column, object).ravel()
    if not all(isinstance(entry, str) for entry in entries):
        return False
    filled = [entry.strip().rstrip("% ") for entry in entries if not is_gap(entry.strip())]
    return not (filled and all(map(is_number, filled)))


def _with_gaps(name: str, column: ArrayLike) -> Array:
    """None and a masked entry become NaN."""
    entries = np.where(np.ma.getmask(column), math.nan, np.asarray(column, object))
    listed = [math.nan if entry is None else entry for entry in entries.flat]
    if any(np.ndim(entry) for entry in listed):
        raise InputError(f"{name} must be a flat list of numbers")
    return checks.real_array(name, listed).reshape(entries.shape)


def _series(name: str, t: Array, column: ArrayLike, sigma: ArrayLike) -> Series:
    measured, spread = _with_gaps(f"data[{name!r}]", column), _with_gaps("sigma", sigma)
    if measured.shape != t.shape:
        raise InputError(f"data[{name!r}] has {measured.size} values for {t.size} times; put NaN in the gaps")
    if spread.shape not in ((), t.shape):
        raise InputError(f"sigma must be one number, or one for each of the {t.size} times")
    present, spread = ~np.isnan(measured), np.broadcast_to(spread, t.shape)
    if not present.any():
        raise InputError(f"data[{name!r}] holds nothing but gaps; leave it out")
    for good, fault in (
        (np.isfinite(measured), "is infinite; put NaN there"),
        (np.isfinite(t) & (t >= 0), "needs a time that is 0 or later"),
        (np.isfinite(spread) & (spread > 0), "needs a positive sigma"),
    ):
        if (bad := np.flatnonzero(present & ~good)).size:
            raise InputError(f"the value of {name!r} in row {bad[0] + 1} of the data {fault}")
    rows = np.flatnonzero(present)[np.argsort(t[present], kind="stable")]
    return Series(t[rows], measured[rows], spread[rows])


def read_ranges(parameters: Starts) -> Ranges:
    if not isinstance(parameters, Mapping) or not all(isinstance(name, str) for name in parameters):
        raise InputError(f'parameters must be like {{"D": 1e-3, "alpha": (0.7, 0.1, 1)}}, not {parameters!r:.80}')
    rows = np.reshape([_range(name, given) for name, given in parameters.items()], (-1, 3))
    start, lower, upper = rows.T
    # UFL drops a factor 1 and merges equal numbers, so a round start would be compiled apart from all later values.
    nudge = _NUDGE * np.arange(1, start.size + 1) * np.abs(start)
    start = np.where(start - nudge >= lower, start - nudge, np.minimum(start + nudge, upper))
    return Ranges(list(parameters), start, lower, upper)


def _range(name: str, given: float | Sequence[float]) -> tuple[float, float, float]:
    entries = [given, -math.inf, math.inf] if np.ndim(given) == 0 else list(np.asarray(given, object))
    if len(entries) != 3 or not all(isinstance(bound, numbers.Real | None) for bound in entries[1:]):
        raise InputError(f"parameter {name} must be a start, or (start, lower, upper), not {given!r:.80}")
    start = checks.number(f"the start of {name}", entries[0])
    bounds = zip(entries[1:], (-math.inf, math.inf), strict=True)
    lower, upper = (far if bound is None else float(np.asarray(bound)) for bound, far in bounds)
    if not (lower <= start <= upper and lower < upper):
        raise InputError(f"{name} starts at {start:g}, and needs lower ≤ start ≤ upper, not [{lower:g}, {upper:g}]")
    return start, lower, upper
