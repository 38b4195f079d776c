"""What all pictures share: their panels, their labels, their axes, and how they are handed over."""

import io
import math
import os
import re
import sys
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from types import MappingProxyType
from typing import TYPE_CHECKING, Literal

import numpy as np

from ..checks import Array
from ..launcher import world_rank
from .names import printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

type Target = str | os.PathLike[str] | None
type Labels = Mapping[str, str]  # what an axis says in place of a name, such as "time (h)" for "t"

NO_LABELS: Labels = MappingProxyType({})
SIZE = (6.4, 4.4)  # inches, for one panel
_DPI = 120
_PLAIN_POWERS = (-2, 5)  # of ten: between these, a label has at most five characters
_CONSTANT = 1e-9  # of their size: values that differ by less differ by rounding
_MARGIN = 0.05  # of a constant, above it and below


def new_figure(
    managed: bool = False,
    size: tuple[float, float] = SIZE,
    layout: Literal["compressed", "constrained"] = "constrained",
) -> "Figure":
    """Only a managed figure is known to pyplot, and needs its backend."""
    if managed:
        from matplotlib.pyplot import figure
    else:
        from matplotlib.figure import Figure as figure  # type: ignore[assignment]
    return figure(figsize=size, dpi=_DPI, layout=layout)


def grid_shape(panels: int, aspect: float) -> tuple[int, int]:
    """Return the rows and columns that make a page of panels, each `aspect` times as wide as high, nearly square."""
    columns = max(1, round(math.sqrt(panels / aspect)))
    return math.ceil(panels / columns), columns


def as_typed(text: str) -> str:
    """Return a user's text for Matplotlib, which would set $…$ as mathematics and hide a label that starts with _."""
    return ("\u200b" if text.startswith("_") else "") + printable(text).replace("$", r"\$")


def label_of(name: str, labels: Labels) -> str:
    return as_typed(labels.get(name, name))


def time_title(t: float, labels: Labels) -> str:
    """Return "t = 2", or "time = 2 h" if the axis of time is labelled "time (h)"."""
    label = labels.get("t", "t")
    with_unit = re.fullmatch(r"(.+?)\s*[(\[](.+)[)\]]", label)
    return f"{with_unit[1]} = {t:.6g} {with_unit[2]}" if with_unit else f"{label} = {t:.6g}"


def limits_of_constant(values: Array) -> tuple[float, float] | None:
    """Return limits for values that are constant but for rounding, which Matplotlib would magnify. Else None."""
    finite = np.asarray(values)[np.isfinite(values)]
    if not finite.any() or np.ptp(finite) > _CONSTANT * np.abs(finite).max():
        return None
    return finite[0] - _MARGIN * abs(finite[0]), finite[0] + _MARGIN * abs(finite[0])


def tidy_axes(ax: "Axes") -> None:
    """Make each tick say its value, and move a power of ten out of those that would run into their neighbours."""
    from matplotlib.ticker import ScalarFormatter

    if isinstance(formatter := ax.xaxis.get_major_formatter(), ScalarFormatter):
        formatter.set_powerlimits(_PLAIN_POWERS)
    if isinstance(formatter := ax.yaxis.get_major_formatter(), ScalarFormatter):
        formatter.set_useOffset(False)
    if limits := limits_of_constant(ax.dataLim.intervaly):
        ax.update_datalim([(0, limit) for limit in limits], updatex=False)  # so that later curves still rescale it
        ax.autoscale_view()


def finish(ax: "Axes", path: Target) -> "Figure":
    """Return the figure of some axes, which rank 0 saves if there is a path."""
    figure: Figure = ax.figure  # type: ignore[assignment]
    if path is not None and world_rank() == 0:
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        figure.savefig(path)
    return shown_once(figure)


def shown_once(figure: "Figure") -> "Figure":
    """A notebook shows a figure as the value of its cell, and then every figure that pyplot still has open."""
    if "matplotlib_inline.backend_inline" in sys.modules:
        vars(figure)["_repr_mimebundle_"] = partial(_close_if_inline, figure)
    return figure


def _close_if_inline(figure: "Figure", **formats: object) -> None:
    """IPython calls this as it shows the figure, and then draws it as usual."""
    from matplotlib import pyplot

    if pyplot.get_backend().endswith("inline"):
        pyplot.close(figure)


def png(figure: "Figure") -> bytes:
    figure.savefig(buffer := io.BytesIO(), format="png")
    return buffer.getvalue()
