"""Fitted curves, and their picture with the data and the residuals."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ...checks import Array
from ...io import figures
from ...io.figures import NO_LABELS, Labels, Target, label_of
from ...notices import muted
from ...run.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_CURVE_POINTS = 400
_EARLY = 0.1  # of the last time: if half of the measurements come before this, time is drawn on a log axis
_MARGIN = 0.05  # of the time axis, after the last measurement
_PANEL = (4.2, 3.0)  # inches, for the curve and the residuals of each of several columns


class Points(NamedTuple):
    t: Array
    measured: Array
    fitted: Array


def _log_start(points: Mapping[str, Points]) -> float | None:
    t = np.concatenate([one.t[one.t > 0] for one in points.values()])
    return t.min() if np.median(t) < _EARLY * t.max() else None


def _scale_time(ax: "Axes", points: Mapping[str, Points]) -> None:
    """A logarithmic axis begins with a linear part if something was measured at t = 0."""
    if (start := _log_start(points)) is None:
        return
    if all(one.t.all() for one in points.values()):
        ax.set_xscale("log")
    else:
        decade, end = 10 ** np.floor(np.log10(start)), max(one.t.max() for one in points.values())
        ax.set_xscale("symlog", linthresh=decade, linscale=0.5, subs=range(2, 10))
        ax.set_xlim(-decade / 4, end * (end / decade) ** _MARGIN)


def curves(result: Result, points: Mapping[str, Points]) -> dict[str, Array]:
    """The time and the fitted columns, at enough times to draw them."""
    start, end = _log_start(points), result.times[-1]
    t = np.geomspace(start, end, _CURVE_POINTS) if start else np.linspace(0, end, _CURVE_POINTS + 1)[1:]
    with muted():  # of norms that are not drawn
        table = result.sample(t)
    return {name: table[name] for name in ("t", *points)}


def draw(
    fits: Mapping[str, tuple[Result, Mapping[str, Points]]],
    path: Target = None,
    managed: bool = False,
    labels: Labels = NO_LABELS,
) -> "Figure":
    """Draw some fits to the same data, by their labels. Each column has a panel, with its residuals below."""
    _, data = next(iter(fits.values()))
    rows, columns = figures.grid_shape(len(data), _PANEL[0] / _PANEL[1])
    size = max(figures.SIZE[0], columns * _PANEL[0]), max(figures.SIZE[1], rows * _PANEL[1])
    figure = figures.new_figure(managed, size)
    grid = figure.add_gridspec(2 * rows, columns, height_ratios=[3, 1] * rows)
    tables = {label: curves(*fit) for label, fit in fits.items()}
    for place, name in enumerate(data):
        row, column = divmod(place, columns)
        above = figure.add_subplot(grid[2 * row, column], sharex=figure.axes[0] if place else None)
        below = figure.add_subplot(grid[2 * row + 1, column], sharex=above)
        above.plot(data[name].t, data[name].measured, "o", color="black", mfc="none", ms=4, label="data")
        below.axhline(0, color="black", lw=0.7)
        for number, (label, (_, points)) in enumerate(fits.items()):
            colour, table, (t, measured, fitted) = f"C{number}", tables[label], points[name]
            above.plot(table["t"], table[name], "--" if number else "-", label=figures.as_typed(label), color=colour)
            below.plot(t, measured - fitted, "x" if number else "o", ms=3, color=colour)
        above.set_ylabel(label_of(name, labels))
        above.tick_params(which="both", labelbottom=False)
        below.set(ylabel="data − fit", xlabel=label_of("t", labels) * (place + columns >= len(data)))
        for panel in (above, below):
            panel.grid(alpha=0.3)
            figures.tidy_axes(panel)
    _scale_time(figure.axes[0], data)
    figure.axes[0].legend(fontsize="small")
    return figures.finish(figure.axes[0], path)
