"""Fitted curves, and their picture with the data and the residuals."""

import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ...checks import Array
from ...errors import AccuracyWarning
from ...io import time_plots
from ...run.result import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_CURVE_POINTS = 400
_EARLY = 0.1  # of the last time: if half of the measurements come before this, time is drawn on a log axis
_PANEL_HEIGHT = 3.6  # inches, for a column's curve and its residuals
_MOST_COLUMNS = 12


class Points(NamedTuple):
    t: Array
    measured: Array
    fitted: Array


def _log_start(points: Mapping[str, Points]) -> float | None:
    t = np.concatenate([one.t[one.t > 0] for one in points.values()])
    return t.min() if np.median(t) < _EARLY * t.max() else None


def curves(result: Result, points: Mapping[str, Points]) -> dict[str, Array]:
    """The time and the fitted columns, at enough times to draw them."""
    start, end = _log_start(points), result.times[-1]
    t = np.geomspace(start, end, _CURVE_POINTS) if start else np.linspace(0, end, _CURVE_POINTS + 1)[1:]
    with warnings.catch_warnings(action="ignore", category=AccuracyWarning):  # of norms that are not drawn
        table = result.sample(t)
    return {name: table[name] for name in ("t", *points)}


def draw(
    fits: Mapping[str, tuple[Result, Mapping[str, Points]]], path: time_plots.Target = None, managed: bool = False
) -> "Figure":
    """Some fits to the same data, by their labels. Each column has a panel, with its residuals below."""
    _, data = next(iter(fits.values()))
    names = list(data)[:_MOST_COLUMNS]
    figure = time_plots.new_figure(managed, 1 + _PANEL_HEIGHT * len(names))
    axes = figure.subplots(2 * len(names), sharex=True, height_ratios=[3, 1] * len(names))
    tables = {label: curves(*fit) for label, fit in fits.items()}
    for name, above, below in zip(names, axes[::2], axes[1::2], strict=True):
        above.plot(data[name].t, data[name].measured, "o", color="black", mfc="none", ms=4, label="data")
        below.axhline(0, color="black", lw=0.7)
        for number, (label, (_, points)) in enumerate(fits.items()):
            style, table, (t, measured, fitted) = {"color": f"C{number}"}, tables[label], points[name]
            above.plot(table["t"], table[name], "--" if number else "-", label=time_plots.as_typed(label), **style)
            below.plot(t, measured - fitted, "x" if number else "o", ms=3, **style)
        above.set_ylabel(time_plots.as_typed(name))
        below.set_ylabel("data − fit")
        above.grid(alpha=0.3)
        below.grid(alpha=0.3)
    axes[0].legend(fontsize="small")
    axes[-1].set(xlabel="t", xscale="log" if _log_start(data) else "linear")
    return time_plots.finish(axes[0], path)
