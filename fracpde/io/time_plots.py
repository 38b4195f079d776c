"""This module plots norms and records against time."""

import io
import os
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import numpy.typing as npt

from ..checks import Array
from ..launcher import world_rank

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

type Target = str | os.PathLike[str] | None

_MOST_PANELS = 6
_PLAIN_POWERS = (-2, 5)  # of ten: between these, a label has at most five characters
_EARLY = 0.02  # of the run: if nine tenths of a record's change happen before this, time is drawn on a log axis


def new_figure(managed: bool = False, height: float = 4.4) -> "Figure":
    """Only a managed figure is known to pyplot, and needs its backend."""
    if managed:
        from matplotlib.pyplot import figure
    else:
        from matplotlib.figure import Figure as figure  # type: ignore[assignment]
    return figure(figsize=(6.4, height), dpi=120, layout="constrained")


def new_axes(managed: bool = False) -> "Axes":
    return new_figure(managed).subplots()


def as_typed(text: str) -> str:
    """A user's text for Matplotlib, which would set $…$ as mathematics and hide a label that starts with _."""
    return ("\u200b" if text.startswith("_") else "") + text.replace("$", r"\$")


def shorten_ticks(ax: "Axes") -> None:
    """Move a power of ten out of the labels below a linear axis, where 0.00025 would run into its neighbours."""
    from matplotlib.ticker import ScalarFormatter

    if isinstance(formatter := ax.xaxis.get_major_formatter(), ScalarFormatter):
        formatter.set_powerlimits(_PLAIN_POWERS)


def finish(ax: "Axes", path: Target) -> "Figure":
    """Return the figure of some axes, which rank 0 saves if there is a path."""
    shorten_ticks(ax)
    figure: Figure = ax.figure  # type: ignore[assignment]
    if path is not None and world_rank() == 0:
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        figure.savefig(path)
    return figure


def png(figure: "Figure") -> bytes:
    figure.savefig(buffer := io.BytesIO(), format="png")
    return buffer.getvalue()


def curves(
    times: Array, columns: dict[str, Array], path: Target, ax: "Axes | None", label: str | None, managed: bool = True
) -> "Figure":
    """Draw each column against time: in a panel of its own, since their units differ, or all on the given axes."""
    managed = managed and path is None
    if ax is not None or len(columns) > _MOST_PANELS:
        panels = [ax or new_axes(managed)] * len(columns)
    else:
        figure = new_figure(managed, max(4.4, 1 + 1.9 * len(columns)))
        panels = list(figure.subplots(len(columns), sharex=True, squeeze=False)[:, 0])
    _draw_curves(panels, times, columns, label)
    return finish(panels[0], path)


def _draw_curves(panels: "list[Axes]", times: Array, columns: dict[str, Array], label: str | None = None) -> None:
    start = _log_start(times, list(columns.values()))
    shown = times >= (start or 0)
    for panel, (name, values) in zip(panels, columns.items(), strict=True):
        alone = panels.count(panel) == 1
        legend = label if label and alone else f"{label}, {name}" if label else name
        # The value at t = 0 of a flux can be anything, and would set the scale.
        early = values[(times > 0) & (times < (start or times[-1] * 1e-3))]
        spike = early.size and np.abs(early).max() > 3 * np.abs(values[times >= (start or times[-1] * 1e-3)]).max()
        drawn = shown & (times >= times[-1] * 1e-3) if spike and not start else shown
        panel.plot(times[drawn], values[drawn], label=as_typed(legend))
        panel.set(xscale="log" if start else "linear", ylabel=as_typed(name) if alone else "")
        panel.grid(alpha=0.3)
        if label or not alone:
            panel.legend(fontsize="small")
    panels[-1].set_xlabel("t")


def _log_start(times: Array, columns: list[Array]) -> float | None:
    """Return where a logarithmic time axis should begin, or None if a linear one shows what happens."""
    late = times > times[-1] * 1e-15
    starts, ends = [], []
    for values in columns:
        change = np.abs(np.diff(np.nan_to_num(values[late]))).cumsum()
        if change.size and change[-1] > 0:
            starts.append(times[late][change.searchsorted(0.01 * change[-1])])
            ends.append(times[late][1:][change.searchsorted(0.9 * change[-1])])
    return starts[int(np.argmax(ends))] if ends and max(ends) < _EARLY * times[-1] else None


def decay(
    times: Array, norms: dict[float, Array], rate: float | None, path: Target, ax: "Axes | None", label: str | None
) -> "Figure":
    """Draw norms against time on log-log axes, with a dashed line of slope −rate beside the end of the first."""
    ax = new_axes(managed=path is None) if ax is None else ax
    ax.set(xscale="log", yscale="log", xlabel="t", ylabel=ax.get_ylabel() or "norm")
    label = label and as_typed(label)
    for number, (s, values) in enumerate(norms.items()):
        shown = _worth_showing(times, values)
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
    return finish(ax, path)


def _worth_showing(times: Array, values: Array) -> npt.NDArray[np.intp]:
    """Return the steps that log axes can show, from a decade before the norm first moves."""
    shown = np.flatnonzero((times > 0) & (values > 0))
    moved = shown[np.abs(values[shown] - values[0]) > 0.02 * values[0]]
    return shown[times[shown] >= 0.1 * times[moved[0]]] if moved.size else shown
