"""This module plots norms and records against time."""

from collections.abc import Collection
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
_AT_ONCE = 100.0  # times that step: a user's record that has fallen by half this soon is taken for a flux
_PULSE_CUT = 0.1  # of the length of a pulse: no more of its flux is cut
_FLUSH = 3.0  # times the largest flux after the first pixel
_MOVED = 0.2  # a norm has left its start when it has lost this share of it, or gained this share of its largest value
_FAR = 0.3  # none of several may have changed by more; the early wiggle of an L∞ norm beside a jump stays below this
_LEAD = 5.0  # a decay plot begins this many times earlier
_FLAT = 1.1  # norms whose largest ratio is below this get a linear axis, since a logarithmic one has no ticks there
_DEEPEST = 1e-60  # of the largest norm: an exponential decay would else flatten all that is above this
_LEAST_SPAN = 100.0  # and its last time is at least this many times its first


def curves(
    times: Array,
    columns: dict[str, Array],
    path: Target = None,
    ax: "Axes | None" = None,
    label: str | None = None,
    *,
    fluxes: Collection[str] = (),
    labels: Labels = NO_LABELS,
    managed: bool = False,
) -> "Figure":
    """Draw each column against time: in a panel of its own, since their units differ, or all on the given axes."""
    panels = _new_panels(len(columns), managed, label_of("t", labels)) if ax is None else [ax] * len(columns)
    calm = {name: _without_spikes(times, columns[name], is_log=False, is_flux=name in fluxes) for name in columns}
    for name in calm.keys() & fluxes:
        calm[name] &= _after_first_flush(times, columns[name])
    telling = [name for name in columns if calm[name][:2].all()] or columns  # a spike at the start would decide alone
    start = _log_start([(times[calm[name]], columns[name][calm[name]]) for name in telling])
    for panel, (name, values) in zip(panels, columns.items(), strict=True):
        alone = panels.count(panel) == 1
        legend = label if label and alone else f"{label}, {name}" if label else name
        kept = _without_spikes(times, values, is_log=True, is_flux=name in fluxes) if start else calm[name]
        shown = kept & (times >= (start or 0))
        _mention_spikes(panel, values[~kept])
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


def _without_spikes(times: Array, values: Array, *, is_log: bool, is_flux: bool = False) -> npt.NDArray[np.bool_]:
    """Return a flag for each row that should be drawn.

    Where boundary data jumps, or differs from the initial data, a flux is infinite, and a value nearby starts the wrong
    way. Such a spike is at its height after one tiny step. That height shows the mesh and the step, not the model.
    """
    shown, values = np.ones(times.size, bool), np.nan_to_num(values)
    if figures.limits_of_constant(values):
        return shown
    seen = np.interp(np.linspace(0, times[-1], _PIXELS), times, values)
    widths = (times if is_log else np.full(times.size, times[-1])) / _PIXELS
    changes, steps = np.diff(values), np.diff(times)
    is_tiny = steps < _TINY_STEP * np.where(times > 0, times / _PIXELS, widths)[:-1]
    was_calm = np.abs(np.append(0, changes[:-1])) < _JUMP * np.abs(changes)
    jumps = np.flatnonzero(is_tiny & was_calm & (np.abs(changes) > _JUMP * np.ptp(seen)))
    for jump, since_last in zip(jumps, np.diff(times[jumps], prepend=-np.inf), strict=True):
        pixel = slice(jump + 1, max(times.searchsorted(times[jump] + widths[jump]), jump + 1) + 1)
        delays, heights = times[pixel] - times[jump], (values[pixel] - values[jump]) / changes[jump]
        is_infinite = is_flux or heights[delays <= _AT_ONCE * steps[jump]][-1] < 0.5
        count = _flush(delays, heights, since_last) if is_infinite else _false_start(heights)
        shown[jump + 1 : jump + 1 + count] = False
    return shown


def _false_start(heights: Array) -> int:
    """Count the rows of a spike that is followed by a larger move the other way. A real pulse only falls back."""
    count = int(np.argmax(heights <= 0))
    return count if heights.min() < -1 and heights[:count].max() <= 1 + _JUMP else 0


def _flush(delays: Array, heights: Array, since_last: float) -> int:
    """Count the rows in which a flux falls, up to the end of the pixel. A shorter pulse keeps most of its own."""
    pulse = min([since_last, *delays[heights <= 0][:1]])
    end = min(int(delays.searchsorted(_PULSE_CUT * pulse)), delays.size - 1)
    is_spike = heights[end] < 1 - _JUMP and heights[: end + 1].max() <= 1 + _JUMP
    return int(np.argmax(heights <= heights[end])) if is_spike else 0


def _after_first_flush(times: Array, flux: Array) -> npt.NDArray[np.bool_]:
    """A flux may be at its height from t = 0 on, and then has no jump to show that only the mesh keeps it finite."""
    reversed_at = times[1:][flux[1:] * flux[1:2] < 0]
    later = times >= min([times[-1] / _PIXELS, *_PULSE_CUT * reversed_at[:1]])
    return later | (np.abs(flux[:2]).max() <= _FLUSH * np.abs(flux[later]).max())


def _mention_spikes(panel: "Axes", left_out: Array) -> None:
    if left_out.size:
        text = f"spike of {left_out[np.abs(left_out).argmax()]:.2g} is cut"
        panel.set_title(text, loc="right", fontsize="x-small", color="grey")


def _log_start(columns: list[tuple[Array, Array]]) -> float | None:
    """Return where a logarithmic time axis should begin, or None if a linear one shows what happens."""
    starts, ends = [], []
    for times, values in columns:
        initial, times, values = values[0], times[times > 0], values[times > 0]
        change = np.abs(np.diff(np.nan_to_num(values))).cumsum()
        if change.size and change[-1] > 0 and not figures.limits_of_constant(values):
            start = times[change.searchsorted(_MOVED * change[-1])] / _LEAD**2
            starts.append(_before_pulses(start, times, values, initial))
            ends.append(times[1:][change.searchsorted(0.9 * change[-1])] / times[-1])
    return min(starts) if ends and max(ends) < _EARLY else None


def _before_pulses(start: float, times: Array, values: Array, initial: float) -> float:
    """Move the start of an axis back, until all that it hides lies between the initial value and the first shown."""
    margin = _JUMP * np.ptp(np.nan_to_num(values))
    while True:
        low, high = sorted((initial, np.interp(start, times, values)))
        hidden = times[(times < start) & ((values < low - margin) | (values > high + margin))]
        if not hidden.size:
            return start
        start = hidden[-1] / _LEAD**2


def decay(
    times: Array, norms: dict[float, Array], rate: float | None, path: Target, ax: "Axes | None", label: str | None
) -> "Figure":
    """Draw norms against time on log-log axes, with a dashed line of slope −rate beside the end of the first."""
    ax = figures.new_figure(managed=path is None).subplots() if ax is None else ax
    ax.set(xscale="log", yscale="log", xlabel=ax.get_xlabel() or "t", ylabel=ax.get_ylabel() or "norm")
    label = label and as_typed(label)
    first = max(_first_change(times, values, _MOVED) for values in norms.values())
    first = min([first, *filter(None, (_first_change(times, values, _FAR) for values in norms.values()))]) / _LEAD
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
    _scale_norms(ax)
    if ax.lines:
        ax.legend(fontsize="small")
    ax.grid(alpha=0.3)
    figures.tidy_axes(ax)
    return figures.finish(ax, path)


def _scale_norms(ax: "Axes") -> None:
    low, high = ax.dataLim.intervaly
    if ax.lines and high < _FLAT * low:
        ax.set_yscale("linear")
    elif ax.lines and low < _DEEPEST * high:
        ax.set_ylim(_DEEPEST * high, 10 * high)


def _first_change(times: Array, norm: Array, share: float) -> float:
    """Return when a norm has changed by a share since the first step, or 0 if it never does."""
    change = norm[1:] - norm[1:2]
    moved = times[1:][(change > share * norm.max()) | (change < -share * norm[1:2])]
    return moved[0] if moved.size else 0.0
