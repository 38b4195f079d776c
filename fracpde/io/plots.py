"""The decay plot."""

from pathlib import Path
from typing import Any

import numpy as np

from ..checks import Array
from ..parallel import world_rank


def new_axes(managed: bool = False) -> Any:
    """Axes in a new figure. Only a managed one is known to pyplot, and needs its backend."""
    if managed:
        from matplotlib.pyplot import figure
    else:
        from matplotlib.figure import Figure as figure  # type: ignore[assignment]
    return figure(figsize=(6.4, 4.4), dpi=120, layout="constrained").subplots()


def decay(times: Array, norms: dict[float, Array], rate: float | None, path: Any, ax: Any, label: str | None) -> Any:
    """Norms against time on log-log axes, with a dashed line of slope −rate beside the end of the first."""
    ax = new_axes(managed=path is None) if ax is None else ax
    ax.set(xscale="log", yscale="log", xlabel="t", ylabel=ax.get_ylabel() or "norm")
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
    if path is not None and world_rank() == 0:
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        ax.figure.savefig(path)
    return ax.figure


def _worth_showing(times: Array, values: Array) -> Any:
    """The steps that log axes can show, from a decade before the norm first moves."""
    shown = np.flatnonzero((times > 0) & (values > 0))
    moved = shown[np.abs(values[shown] - values[0]) > 0.02 * values[0]]
    return shown[times[shown] >= 0.1 * times[moved[0]]] if moved.size else shown
