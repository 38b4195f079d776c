"""This module plots norms and records against time."""

from typing import TYPE_CHECKING

import numpy as np
import numpy.typing as npt

from ..checks import Array
from . import figures
from .figures import NO_LABELS, Labels, Target, as_typed, label_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_PANEL = (5.6, 1.9)  # inches, for each of several records
_EARLY = 0.02  # of the run: if nine tenths of each record's change happen before this, time is drawn on a log axis
_PIXELS = 1000  # along the time axis, or a few more than it has
_TINY_STEP = 1e-3  # of a pixel
_JUMP = 0.05  # of a column's range, in such a step
_MOVED = 0.2  # of its largest value: a norm that has changed by this much has left its start
_LEAD = 5.0  # a decay plot begins this many times earlier
_LEAST_SPAN = 100.0  # and its last time is at least this many times its first


def curves(
    times: Array,
    columns: dict[str, Array],
    path: Target = None,
    ax: "Axes | None" = None,
    label: str | None = None,
    *,
    labels: Labels = NO_LABELS,
    managed: bool = False,
) -> "Figure":
    """Draw each column against time: in a panel of its own, since their units differ, or all on the given axes."""
    panels = _new_panels(len(columns), managed, label_of("t", labels)) if ax is None else [ax] * len(columns)
    calm = {name: _without_spikes(times, values, is_log=False) for name, values in columns.items()}
    telling = [name for name in columns if calm[name][0]] or columns  # a spike at the start would decide alone
    start = _log_start([(times[calm[name]], columns[name][calm[name]]) for name in telling])
    for panel, (name, values) in zip(panels, columns.items(), strict=True):
        alone = panels.count(panel) == 1
        legend = label if label and alone else f"{label}, {name}" if label else name
        shown = _without_spikes(times, values, is_log=True) & (times >= start) if start else calm[name]
        panel.plot(times[shown], values[shown], label=as_typed(legend))
        panel.set(xscale="log" if start else "linear", ylabel=label_of(name, labels) if alone else "")
        panel.grid(alpha=0.3)
        figures.tidy_axes(panel)
        if label or not alone:
            panel.legend(fontsize="small")
    if ax is not None:
        ax.set_xlabel(ax.get_xlabel() or "t")
    return figures.finish(panels[0], path)


def _new_panels(count: int, managed: bool, time_label: str) -> "list[Axes]":
    rows, columns = figures.grid_shape(count, _PANEL[0] / _PANEL[1])
    size = max(figures.SIZE[0], columns * _PANEL[0]), max(figures.SIZE[1], 1 + rows * _PANEL[1])
    figure, panels = figures.new_figure(managed, size), list["Axes"]()
    for place in range(count):
        panels.append(figure.add_subplot(rows, columns, place + 1, sharex=panels[0] if panels else None))
        is_lowest = place + columns >= count
        panels[-1].tick_params(which="both", labelbottom=is_lowest)
        panels[-1].set_xlabel(time_label * is_lowest)
    return panels


def _without_spikes(times: Array, values: Array, is_log: bool) -> npt.NDArray[np.bool_]:
    """Return a flag for each row that should be drawn.

    Where boundary data jumps, or differs from the initial data, a flux is infinite and a value nearby overshoots. The
    first tiny steps then show the mesh and not the model, so one pixel's width of them is left out. A short pulse is
    real if it rises with no jump, or holds its value until the next.
    """
    shown = np.ones(times.size, bool)
    seen = np.interp(np.linspace(0, times[-1], _PIXELS), times, np.nan_to_num(values))
    widths = (times if is_log else np.full(times.size, times[-1])) / _PIXELS
    changes, steps = np.abs(np.diff(np.nan_to_num(values))), np.diff(times)
    is_tiny = steps < _TINY_STEP * np.where(times > 0, times / _PIXELS, widths)[:-1]
    for jump in np.flatnonzero(is_tiny & (changes > _JUMP * np.ptp(seen))):
        after = slice(jump + 1, times.searchsorted(times[jump] + widths[jump]))
        moved = jump + np.flatnonzero(np.abs(values[after] - values[after.start]) > _JUMP * changes[jump])
        is_level = not moved.size or steps[moved[0]] < _TINY_STEP * (times[moved[0]] - times[jump])
        if shown[after.start] and not is_level and not figures.limits_of_constant(values):
            shown[after], shown[0] = False, shown[0] and jump > 0
    return shown


def _log_start(columns: list[tuple[Array, Array]]) -> float | None:
    """Return where a logarithmic time axis should begin, or None if a linear one shows what happens."""
    starts, ends = [], []
    for times, values in columns:
        times, values = times[times > 0], values[times > 0]
        change = np.abs(np.diff(np.nan_to_num(values))).cumsum()
        if change.size and change[-1] > 0 and not figures.limits_of_constant(values):
            starts.append(times[change.searchsorted(_MOVED * change[-1])] / _LEAD**2)
            ends.append(times[1:][change.searchsorted(0.9 * change[-1])] / times[-1])
    return min(starts) if ends and max(ends) < _EARLY else None


def decay(
    times: Array, norms: dict[float, Array], rate: float | None, path: Target, ax: "Axes | None", label: str | None
) -> "Figure":
    """Draw norms against time on log-log axes, with a dashed line of slope −rate beside the end of the first."""
    ax = figures.new_figure(managed=path is None).subplots() if ax is None else ax
    ax.set(xscale="log", yscale="log", xlabel=ax.get_xlabel() or "t", ylabel=ax.get_ylabel() or "norm")
    label = label and as_typed(label)
    first = max(_first_change(times, values) for values in norms.values()) / _LEAD
    first = min(first or np.inf, times[-1] / _LEAST_SPAN, ax.dataLim.minposx)  # no later than other curves there
    for number, (s, values) in enumerate(norms.items()):
        shown = np.flatnonzero(
            _without_spikes(times, values, is_log=True) & (times > 0) & (times >= first) & (values > 0)
        )
        if not shown.size:
            continue
        name = r"$L^\infty$" if s == np.inf else f"$L^{{{s:g}}}$"
        name = name if label is None else label if len(norms) == 1 else f"{label}, {name}"
        (line,) = ax.plot(times[shown], values[shown], label=name)
        if rate is not None and number == 0 and shown.size > 1:
            start, end = times[shown[[0, -1]]]
            ends = np.array([end * max((start / end) ** 0.35, 1e-100 ** (1 / max(rate, 1))), end])
            guide = values[shown[-1]] * (values[shown].max() / values[shown].min()) ** 0.04 * (end / ends) ** rate
            ax.plot(ends, guide, "--", color=line.get_color(), lw=1, label=f"predicted slope −{rate:.3g}")
    if ax.lines:
        ax.legend(fontsize="small")
    ax.grid(alpha=0.3)
    figures.tidy_axes(ax)
    return figures.finish(ax, path)


def _first_change(times: Array, norm: Array) -> float:
    """Return when a norm has left the value that it has after the first step, or 0 if it never does."""
    moved = times[1:][np.abs(norm[1:] - norm[1:2]) > _MOVED * norm.max()]
    return moved[0] if moved.size else 0.0
